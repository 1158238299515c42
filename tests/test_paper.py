"""The paper's claims, and the table from 21cmFAST."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import zeusjax as zj

from .reference_tables import table

RUNS, VARIATIONS = table("21cmfast/main"), table("21cmfast/variations")
Z, K = np.unique(RUNS["z"]), np.unique(RUNS["k"])
ROWS, RESOLVED = np.searchsorted(Z, [13, 16, 19]), (K > 0.14) & (K < 0.6)
# What version 3.3 does otherwise than the version that the paper's conventions follow.
AS_IN_3_3 = {"model.lyman_coupling": "standard", "model.fixed_x_e": "none"}


def mode(*presets, **changes):
    outputs = ["t21", "delta_sq_21", "delta_sq_density"]
    grid = {"grid.z": Z, "grid.k": K, "model.outputs": outputs}
    return zj.load("21cmfast3-dawn", *presets, overrides=grid | changes)


def simulated(name):
    return RUNS[RUNS["population"] == name].reshape(len(Z), len(K))


def error_of_the_mean(signal, run):
    return np.abs(signal.t21 - run["t21"][:, 0]).max() / -run["t21"].min()


def test_preset_and_its_acausal_switch():
    plain, acausal = (model(params) for model, params in (mode(), mode("acausal")))
    assert abs(Z[plain.t21.argmin()] - 15) < 1
    assert error_of_the_mean(plain, simulated("both")) < 0.125
    column = np.abs(K - 0.2).argmin()
    change = (acausal.delta_sq_21 / plain.delta_sq_21)[ROWS, column]
    assert_allclose(change, [1.09, 1.11, 1.01], atol=0.01)


@pytest.mark.parametrize("name", ["pop2", "both"])
def test_agreement_with_21cmfast(name):
    model, params = mode(**AS_IN_3_3)
    if name == "pop2":  # next to no Pop III, as in the simulation
        params = params.replace({"pop3.epsilon": 1e-5, "pop3.pivot_mass": 1e8, "pop3.alpha": 1})
    signal, run = model(params), simulated(name)
    assert error_of_the_mean(signal, run) < 0.1

    # Over the box's own density spectrum, which cancels most of the sample variance.
    box = VARIATIONS[VARIATIONS["run"] == name].reshape(3, len(K))
    right = signal.delta_sq_21[ROWS] / signal.delta_sq_density[ROWS] * box["delta_sq_density"]
    _, at_16, at_19 = (box["delta_sq_21"] / right)[:, RESOLVED]
    assert_allclose(at_16, 1, atol=0.2)
    assert_allclose(at_19, 1, atol=0.43 if name == "pop2" else 0.25)  # it has more halos
    # At z = 13 its T21 saturates in the hot cells, so only its first order can agree.
    first_order = (box["delta_sq_21_first_order"] / right)[0, (K > 0.25) & (K < 0.6)]
    assert_allclose(first_order, 1, atol=0.2)


def test_preset_is_differentiable():
    model, params = mode("acausal", **{"model.outputs": ["t21"]})

    @jax.jit
    def with_slope(e0, model):
        return jax.jvp(lambda x: model(params.replace({"pop2.e0": x})).t21, (e0,), (1.0,))

    (low, _), (_, slope), (high, _) = (with_slope(e0, model) for e0 in (499.9, 500.0, 500.1))
    assert_allclose(slope, (high - low) / 0.2, atol=1e-5 * np.abs(slope).max())
    assert np.abs(slope).max() > 0.01
