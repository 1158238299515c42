"""Calls with another cosmology, against the reference cases and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import zeusjax as zj
from zeusjax.cases.description import describe
from zeusjax.cases.loading import resolve
from zeusjax.cosmology.linear import linear_theory
from zeusjax.cosmology.tables import expand
from zeusjax.cosmology.velocity import eta_correlation, velocity_grid
from zeusjax.numerics.hankel import to_spectrum

from .accuracy import assert_close
from .cosmologies import CENTRE, NAMES, main_outputs, moved, slope
from .models import ionized
from .reference_tables import REFERENCE, converged


@pytest.mark.parametrize("case", ["tilted-cosmology", "near-cosmology"])
@ionized
@pytest.mark.quick
def test_reference_case_from_the_default_model(model, case):
    arguments, params = resolve(describe((REFERENCE / "cases" / f"{case}.toml",), None))
    assert_close(model(params, cosmology=arguments["cosmology"]), converged(case))


def test_derivatives_are_those_of_the_call(model):
    for step in 1e-4 * np.eye(len(NAMES)):
        up, down = (main_outputs(model(zj.Params(), cosmology=moved(x))) for x in (step, -step))
        right = np.asarray(up - down) / 2
        assert (np.abs(slope(model, step) - right) <= 1e-3 * np.abs(right).max(axis=0)).all()


def test_reverse_mode_and_batches_with_a_point_out_of_reach():
    model = zj.Model(z=16, outputs="t21", physics="zeus21", pop3=False)

    def t21(fractions, model):
        signal = model(zj.Params(), cosmology=moved(fractions))
        return jnp.where(signal.ok, signal.t21[0], 0)

    points = np.vstack([np.zeros(5), 1e-5 * np.eye(5), -1e-5 * np.eye(5), [0, 0.06, 0, 0, 0]])
    found, slopes = jax.jit(jax.vmap(jax.value_and_grad(t21), (0, None)))(points, model)
    right = (found[1:6] - found[6:11]) / 2e-5
    assert_allclose(slopes[0], right, atol=1e-5 * np.abs(right).max())
    assert found[-1] == 0 and not slopes[-1].any()


@ionized
def test_amplitude_and_tilt_rescale_the_spectrum_exactly(model):
    tilted = model(zj.Params(), cosmology=zj.Cosmology(A_s=2.5e-9, n_s=1.0))
    ratio = 2.5e-9 / CENTRE[3] * (model.k / 0.05) ** (1 - CENTRE[4])
    assert_allclose(tilted.delta_sq_density[3], ratio * model(zj.Params()).delta_sq_density[3])


@pytest.mark.quick
def test_beyond_the_box_is_not_ok(model):
    with pytest.warns(zj.ModelWarning, match="about a nearer cosmology"):
        signal = model(zj.Params(), cosmology=zj.Cosmology(h=0.76))
    assert not signal.ok and np.isnan(signal.t21).all()


def test_acoustic_peaks_move_with_the_sound_horizon(model):
    k, grid, theory = np.geomspace(0.06, 0.25, 1500), velocity_grid(1.0), model._theory

    def peaks(fractions):
        tables = expand(theory.tables, theory.expansion, jnp.log1p(fractions[:3]))
        linear = jax.jit(linear_theory)(
            model._kernel_inputs.grids.fourier, tables, moved(fractions)
        )
        eta = np.asarray(jax.jit(eta_correlation)(grid, linear) @ to_spectrum(grid.r, k))
        highest = (eta[1:-1] > eta[2:]) & (eta[1:-1] > eta[:-2])
        return k[1:-1][highest][:2], np.exp(tables.ln_sound_horizon)

    (one, first), (other, second) = (peaks(np.array([x, x, 0, 0, 0])) for x in (-0.05, 0.05))
    assert len(one) == 2 and first / second > 1.03
    assert_allclose(other / one, first / second, rtol=0.01)
