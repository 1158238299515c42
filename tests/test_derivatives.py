"""Derivatives against finite differences, at the edges, and in batches with bad points."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose

import zeusjax as zj

from .accuracy import random_values
from .lowering import lowered_for_cuda
from .models import ionized

pytestmark = ionized

# No slope is 0, and no efficiency or escape fraction reaches its cap where it matters.
START = zj.Params().replace(
    {"pop3.alpha": 0.2, "pop3.beta": -0.3, "pop2.alpha_esc": -0.1}
    | {"pop2.dlog10_epsilon_dz": 0.01, "pop3.dlog10_epsilon_dz": -0.01}
)
VALUES, UNRAVEL = ravel_pytree(START)
SHARE = 1e-5  # of an output's largest derivative


@pytest.fixture(scope="module")
def lean():
    z = [5, 7, 10, 13, 16, 20, 25, 35]
    return zj.Model(z=z, k=[0.02, 0.1, 0.5, 2], outputs=["t21", "delta_sq_21"], physics="zeus21")


def outputs(model, params):
    signal = model(params)
    return jnp.column_stack([signal.t21, signal.delta_sq_21])


def scaled(model, x):
    return outputs(model, UNRAVEL(VALUES * (1 + x)))


@jax.jit
def pulled_back(model, params, weights):
    found, pull = jax.vjp(lambda params: outputs(model, params), params)
    return found, ravel_pytree(pull(weights)[0])[0]


def differences(function, size, step=1e-4):
    return np.stack([(function(h) - function(-h)) / (2 * step) for h in step * np.eye(size)], -1)


@pytest.fixture(scope="module")
def right(lean):
    with pytest.warns(zj.ModelWarning, match="has no effect"):  # t_star and the mean free path
        return differences(lambda x: np.asarray(scaled(lean, x)), len(VALUES))


def assert_derivatives(found, right):
    largest = np.abs(right).max(axis=-1, keepdims=True)
    assert (largest[2:] > 0).all()
    assert (np.abs(found - right) <= SHARE * largest).all()


def test_forward_mode(lean, right):
    assert_derivatives(jax.jit(jax.jacfwd(scaled, 1))(lean, 0 * VALUES), right)


@pytest.mark.quick
def test_reverse_mode(lean, right):
    units = np.eye(right[..., 0].size).reshape(-1, *right.shape[:2])
    found = np.array([pulled_back(lean, START, unit)[1] * VALUES for unit in units])
    assert_derivatives(found.reshape(right.shape), right)


def test_hessian(lean):
    """Through the fixed point, which a_lw and n_lw both move."""
    names, centre = ("feedback.a_lw", "pop3.n_lw"), np.array([2.0, 12900.0])
    weights = np.zeros((8, 5))
    weights[4, [0, 2]] = 1

    def at(x):
        return START.replace(dict(zip(names, centre * (1 + x), strict=True)))

    def gradient(x):
        slopes = UNRAVEL(pulled_back(lean, at(x), weights)[1])
        return centre * np.array([slopes.feedback.a_lw, slopes.pop3.n_lw])

    hessian = jax.hessian(lambda x, model: jnp.sum(weights * outputs(model, at(x))))
    assert_allclose(jax.jit(hessian)(jnp.zeros(2), lean), differences(gradient, 2), rtol=1e-5)


@pytest.mark.filterwarnings("ignore::zeusjax.ModelWarning")
@pytest.mark.parametrize(
    "edge",
    [
        {"feedback.a_lw": 0, "feedback.a_vcb": 0},
        {"pop2.f_esc": 0, "pop3.f_esc": 0},
        {"pop2.f_esc": 1, "pop2.epsilon": 0.5},
        {"pop2.alpha_x": -1, "pop3.alpha_x": 0},
        {"pop2.l40": 0, "pop3.l40": 0},
        {"pop2.l40": 1e4},
        {"pop2.epsilon": 0, "pop3.epsilon": 0},
        {"pop2.n_lw": 0, "pop3.n_lw": 0, "pop2.n_alpha": 0, "pop3.n_alpha": 0},
        {"igm.clumping": 0},
    ],
    ids=str,
)
@pytest.mark.quick
def test_edges_have_finite_gradients(lean, edge):
    found, gradient = pulled_back(lean, zj.Params().replace(edge), np.ones((8, 5)))
    assert np.isfinite(found).all() and np.isfinite(gradient).all()


def test_signal_and_gradient_vanish_after_reionization(lean):
    weights = np.zeros((8, 5))
    weights[0] = 1
    found, gradient = pulled_back(lean, START, weights)
    assert not found[0].any() and not gradient.any()


def test_gradients_are_finite_across_the_prior(lean):
    rng = np.random.default_rng(1)
    for i in range(100):
        params = zj.Params().replace(random_values(rng, corners=i % 2))
        found, gradient = pulled_back(lean, params, np.ones((8, 5)))
        assert np.isfinite(found).all() and np.isfinite(gradient).all()


def test_bad_points_do_not_disturb_their_batch(lean):
    """Each point shares l40, so a NaN slope at any of them would spoil its gradient."""

    def total(l40, epsilon, model):
        signal = jax.vmap(lambda e: model(START.replace({"pop2.epsilon": e, "pop2.l40": l40})))(
            epsilon
        )
        return jnp.sum(jnp.where(signal.ok, signal.t21[:, 4], 0)), signal

    epsilon, weights = jnp.array([0.1, -1.3, np.nan, np.inf]), np.zeros((8, 5))
    weights[4, 0] = 1
    slopes, signal = jax.jit(jax.grad(total, (0, 1), has_aux=True))(START.pop2.l40, epsilon, lean)
    found, gradient = pulled_back(lean, START, weights)
    assert signal.ok.tolist() == [True, False, False, False]
    assert np.isnan(signal.delta_sq_21[1:]).all()
    assert_allclose(signal.delta_sq_21[0], found[:, 1:], rtol=1e-9)
    assert_allclose(slopes[0], UNRAVEL(gradient).pop2.l40, rtol=1e-9)
    assert_allclose(slopes[1], [UNRAVEL(gradient).pop2.epsilon, 0, 0, 0], rtol=1e-9)


@pytest.mark.parametrize("gradient", [False, True])
def test_lowers_for_cuda_with_no_host_callback(lean, gradient):
    arguments = (lean, START, np.ones((8, 5))) if gradient else (lean, START)
    function = pulled_back if gradient else jax.jit(outputs)
    assert "stablehlo.while" in lowered_for_cuda(function, *arguments)
