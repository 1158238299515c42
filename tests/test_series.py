"""The separated series against the closed forms, summed directly over pairs of shells."""

from functools import partial

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import zeusjax as zj
from zeusjax.cosmology.linear import wavenumbers
from zeusjax.igm.radiation import shine
from zeusjax.inputs.settings import Settings
from zeusjax.numerics import hankel
from zeusjax.spectra import series
from zeusjax.stars import radii, velocity_block
from zeusjax.stars.sources import form_stars

SETTINGS = Settings.checked(physics="zeus21")
SHELLS = 7


@jax.jit(static_argnums=0)
def nonlinear_terms(truncation, weight, bias, velocity, xi_delta, xi_eta):
    factors = series.term_factors(weight, bias, velocity, truncation)
    term = partial(
        series.term_correlation,
        xi_delta,
        series.velocity_terms(xi_eta, truncation),
        truncation=truncation,
    )
    pairs = jax.vmap(term)(*np.array(series.terms(truncation)).T[:2])
    return jax.numpy.einsum("ta,tb,tab->", factors, factors, pairs)


def correlation(rng, largest):
    root = rng.random((SHELLS, 3))
    return largest * root @ root.T / np.max(root @ root.T)


@pytest.mark.parametrize(("precision", "rtol"), [(1, 3e-3), (3, 1e-5)])
@given(st.integers(0, 10**6), st.floats(0, 2))
def test_series_sums_to_the_lognormal_and_the_log_chi_square(precision, rtol, seed, strength):
    """With correlations and feedback far stronger than the default."""
    rng, truncation = np.random.default_rng(seed), series.Truncation(precision=precision)
    weight, bias = rng.random((2, SHELLS)), rng.uniform(-0.2, 1, (2, SHELLS))
    xi_delta, xi_eta = correlation(rng, 3.0), correlation(rng, 0.55)
    decay = strength * rng.random(SHELLS)  # F = exp(-3 decay u^2)
    base, m = 2 * decay / (1 + 2 * decay), np.array(velocity_block.orders(truncation))[:, None]
    velocity = velocity_block.laguerre_norm(m) * base**m

    direct = 0.0
    for i, j in np.ndindex(2, 2):
        exponent = np.outer(bias[i], bias[j]) * xi_delta
        block = (1 - 1.5 * np.outer(base, base) * xi_eta) ** -1.5 if i == j == 1 else 1
        direct += weight[i] @ (np.exp(exponent) * block - 1 - exponent) @ weight[j]
    linear_in_eta = 1.5 * (weight[1] * velocity[0]) @ xi_eta @ (weight[1] * velocity[0])
    found = nonlinear_terms(truncation, weight, bias, velocity, xi_delta, xi_eta) + linear_in_eta
    assert_allclose(found, direct, rtol=rtol)


@given(st.floats(0.01, 1))
def test_both_velocity_blocks_give_the_coefficients_of_one_exponential(decay):
    m = np.array(velocity_block.orders(SETTINGS))
    right = velocity_block.laguerre_norm(m) * (2 * decay / (1 + 2 * decay)) ** m
    for name in ("laguerre", "two-exponential"):
        block = velocity_block.velocity_block_of(Settings(velocity_block=name))
        found = block.coefficients(lambda speed: jax.numpy.exp(-3 * decay * speed**2))
        assert_allclose(found, right, atol=2e-3)


@pytest.mark.quick
def test_coupling_spectrum_is_the_transform_of_the_direct_sum(model):
    """At z = 10, which is one of the radiation's redshifts, and without velocity feedback."""
    params, kernels = zj.Params().replace({"feedback.a_vcb": 0}), model._kernels
    light = jax.jit(lambda k: shine(k.shells, form_stars(k.stars, params), params))(kernels)
    linear, near = model._kernel_inputs.linear, radii.nonlinear_count(SETTINGS)
    sums = kernels.shells.sums.fields.lyman_alpha
    fraction = np.asarray(light.fields.lyman_alpha.fraction)[:, 0]
    bias = np.asarray(light.fields.lyman_alpha.bias)[:, 0]
    weight = (fraction * np.asarray(sums.mean)[:, 0])[:, :near].ravel()
    window = np.ravel(fraction * bias) @ sums.density[0, :, 1:]

    k, r = wavenumbers(1.0), np.exp(np.arange(-5, 7.3, 0.03))
    smoothing = np.tile(np.maximum(radii.response_radii(SETTINGS)[:near], 2), 2)
    top_hat, g = hankel.top_hat(np.outer(smoothing, k)), bias[:, :near].ravel()
    xi = (top_hat[:, None] * top_hat * np.asarray(linear.matter)) @ hankel.to_correlation(k, r)
    exponent = np.outer(g, g)[..., None] * xi
    direct = np.einsum("a,b,abr->r", weight, weight, np.expm1(exponent) - exponent)

    signal = model(params)
    total = np.asarray(signal.delta_sq_x_alpha[0] / signal.x_alpha[0] ** 2)
    nonlinear = total - window**2 * zj.pieces.linear_spectra(model, model.k).delta_sq_m
    # These few shells alias the kernels' ripples in R, which the model averages over.
    assert_allclose(nonlinear, direct @ hankel.to_spectrum(r, np.asarray(model.k)), rtol=0.02)
