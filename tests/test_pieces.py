"""The public pieces add up to the model's outputs."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import zeusjax as zj


@pytest.mark.quick
def test_populations_share_the_background(model):
    parts = zj.pieces.j21(model, zj.Params())
    assert_allclose(parts.pop2 + parts.pop3, model(zj.Params()).j21_lw, rtol=1e-3)


def test_efficiency_and_halos_integrate_to_the_rate_density(model):
    mass, params, signal = np.geomspace(1e5, 1e14, 400), zj.Params(), model(zj.Params())
    hubble = signal.hubble / 9.77792e11  # [1/yr]
    inflow = (
        np.outer(0.79 * (1 + model.z) * hubble, mass) * zj.pieces.halos(model, params, mass).dn_dlnm
    )
    found = [
        np.trapezoid(inflow * f, np.log(mass)) for f in zj.pieces.efficiency(model, params, mass)
    ]
    assert_allclose(found, [signal.sfrd_pop2, signal.sfrd_pop3], rtol=2e-3)


def test_a_large_region_has_the_mean_rate_and_the_slope_gamma(model):
    params, signal = zj.Params(), model(zj.Params())
    response = jax.tree.map(lambda x: x[6, 0], zj.pieces.response(model, params, 200))
    delta = response.sigma * np.array([-1, 0, 1])
    pop2, pop3 = zj.pieces.sfrd(model, params, z=16, radius=200, delta=delta)
    assert_allclose([pop2[1], pop3[1]], [signal.sfrd_pop2[6], signal.sfrd_pop3[6]], rtol=2e-3)
    slopes = [np.log(rate[2] / rate[0]) / (2 * response.sigma) for rate in (pop2, pop3)]
    assert_allclose(slopes, [response.gamma_pop2, response.gamma_pop3 - response.lw_shift], 1e-3)


def test_no_background_is_no_lyman_werner_feedback(model):
    dark = zj.pieces.sfrd(model, zj.Params(), z=16, radius=200, j21=0).pop3
    assert_allclose(dark, model(zj.Params().replace({"feedback.a_lw": 0})).sfrd_pop3[6], 2e-3)
