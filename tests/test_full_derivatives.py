"""The derivatives of the full model, against finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose

import zeusjax as zj

from .accuracy import random_values, ranges
from .full_cases import unusual
from .lowering import lowered_for_cuda

# No parameter is 0 here, so each has a step in proportion to itself.
START = zj.Params().replace(
    {"pop3.alpha": 0.2, "pop3.beta": -0.3, "pop2.alpha_esc": -0.1, "pop2.turnover_mass": 2e8}
    | {"igm.mean_free_path_index": -2, "feedback.turnover_floor": 2e6}
)
NEW = ["igm.mean_free_path_index", "igm.lyman_alpha_heating", "feedback.photoheating"]


def outputs(model, params, cosmology=None):
    signal = model(params, cosmology=cosmology)
    return jnp.column_stack([signal.t21, signal.delta_sq_21])


@jax.jit
def pulled_back(model, params, weights):
    found, pull = jax.vjp(lambda params: outputs(model, params), params)
    return found, ravel_pytree(pull(weights)[0])[0]


@pytest.fixture(scope="module")
def ones(full):
    return np.ones((len(full.z), 1 + len(full.k)))


def test_reverse_mode(full, ones):
    values, unravel = ravel_pytree(START)
    weights = np.random.default_rng(0).normal(size=ones.shape)

    def total(x):
        return np.sum(weights * pulled_back(full, unravel(x), weights)[0])

    steps = 1e-5 * np.diag(values)
    right = np.array([(total(values + h) - total(values - h)) / 2e-5 for h in steps])
    found = pulled_back(full, START, weights)[1] * values
    assert_allclose(found, right, rtol=1e-3, atol=1e-6 * np.abs(right).max())
    slopes = unravel(found / np.abs(right).max())
    new = slopes.igm.mean_free_path_index, slopes.igm.lyman_alpha_heating
    assert np.abs([*new, slopes.feedback.photoheating, slopes.feedback.turnover_floor]).min() > 1e-4


@unusual
def test_outputs_and_gradients_are_finite_across_the_prior_and_at_its_edges(full, ones):
    rng, spans = np.random.default_rng(0), ranges(("igm.mean_free_path", "pop2.turnover_mass"))
    edges = [
        {"pop2.f_esc": 0, "pop3.f_esc": 0},
        {"pop2.l40": 0, "pop3.l40": 0},
        {"pop2.epsilon": 0, "pop3.epsilon": 0},
        {"pop2.n_alpha": 0, "pop3.n_alpha": 0, "igm.clumping": 0},
        dict.fromkeys(NEW, 0),
        {"pop2.l40": 1e4},
        {"igm.mean_free_path": 5},
        {"igm.mean_free_path": 1000},
    ]
    for point in [*edges, *(random_values(rng, i % 2, spans=spans) for i in range(60))]:
        found, gradient = pulled_back(full, START.replace(point), ones)
        assert np.isfinite(found).all() and np.isfinite(gradient).all(), point
        assert (found[:, 1:] >= 0).all(), point


def test_signal_and_gradient_fall_smoothly_to_zero(full, ones):
    weights, n_ion = 0 * ones, np.geomspace(5e3, 1e5, 100)
    weights[1, 2] = 1
    found = [pulled_back(full, START.replace({"pop2.n_ion": n}), weights) for n in n_ion]
    power = np.array([one[1, 2] for one, _ in found])
    slope = n_ion * [ravel_pytree(START)[1](gradient).pop2.n_ion for _, gradient in found]
    assert power.max() > 1 and power[-1] < 1e-6
    # A kink or a step would set the mean slope in an interval apart from that at its ends.
    differences, mean = np.diff(power) / np.diff(np.log(n_ion)), (slope[1:] + slope[:-1]) / 2
    assert_allclose(differences, mean, atol=0.01 * np.abs(slope).max())


def test_value_and_gradient_lower_for_cuda_with_no_host_callback(full, ones):
    assert "stablehlo.while" in lowered_for_cuda(pulled_back, full, START, ones)
