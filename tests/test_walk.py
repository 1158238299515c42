"""The walk on made-up inputs, against plain random walks and direct integrals."""

from itertools import pairwise

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.integrate import cumulative_simpson, quad
from scipy.special import spherical_jn

import zeusjax as zj
from zeusjax.cosmology.linear import Linear
from zeusjax.cosmology.velocity import relative_velocity
from zeusjax.igm.excursion import ln_unabsorbed
from zeusjax.igm.gas import Driven, Electrons
from zeusjax.igm.line import Medium, ThinLine
from zeusjax.igm.scattering import Held, Scattered
from zeusjax.inputs.settings import Settings
from zeusjax.spectra.walk import gas, spectra, steps, streaming, survivors, transitions
from zeusjax.spectra.walk.moments import brightness_moments, neutral_moments
from zeusjax.stars.photons import Photons

GROWTH, WALKS = 0.14, 100_000  # the growth factor is that of z = 8
K = np.geomspace(1e-3, 1.2, 2001)  # the modes of the walk [1/Mpc]
MEANS, BIAS = Driven(1.5, 6.0), Driven(3.0, 4.0)
MEDIUM = Medium(ThinLine(), Held(Scattered(1, 1)), 24.0, scale=1, collisions=0, depth=1, escape=1)
GAS = gas.Surroundings(2.0, MEANS.t_x, 0.2, Electrons(0, 0, 0), MEDIUM)


def arrays(tree):
    return jax.tree.map(lambda x: jnp.full(1, x, float), tree)


@pytest.fixture(scope="module")
def linear(model):
    return model._kernel_inputs.linear


@pytest.fixture(scope="module")
def matter(linear):
    return power_at(linear, K)


def power_at(linear, k):
    """Delta^2_m at the redshift of the walks."""
    return GROWTH**2 * np.asarray(jax.jit(Linear.matter_at)(linear, k))


def track_of(linear, **switches):
    settings = Settings(**switches)
    return jax.jit(transitions.tabulate_track)(
        linear, steps.make_steps(settings.resolution), settings
    )


@pytest.fixture(scope="module")
def track(linear):
    return track_of(linear)


def passage(track, q, b, path):
    photons, igm = Photons(q, (b - 1) * q * GROWTH), zj.Params().igm
    igm = igm.replace({"mean_free_path": path})
    barrier = track.barrier(*arrays((photons, 8.0, GROWTH)), igm)
    return barrier, transitions.passage(track, barrier)


@jax.jit
def crossed(track, q, b, path):
    """The share of the walks that have met the barrier, at each level."""
    through = passage(track, q, b, path)[1]
    return 1 - jnp.sum(through.survivors()[1], axis=2)[:, 0]


@jax.jit
def solved(track, q, b, path, shape):
    """Each field's window is its value at k = 0, times `shape` in each step and at the end."""
    barrier, through = passage(track, q, b, path)
    omega = jax.tree.map(jnp.multiply, MEANS, BIAS)
    mean, even = (jnp.array(one)[:, None] for one in (MEANS, omega))
    driven = gas.mixture(mean, even, shape[:, None, None] * even[None])
    walk = survivors.walk_forward(through, barrier, driven)
    fields = Driven(*(walk.floors + walk.fields.amplitude[-1, ..., None] * walk.lognormal))
    ending = survivors.brightness_ending(walk, barrier, arrays(GAS))
    ends = {"t21": ending.value, **fields.by_name()}
    means = {name: survivors.mean_over(walk.mass, x)[0] for name, x in ends.items()}
    by_mass, by_volume = survivors.neutral_means(through, barrier, walk.mass)
    means |= {"mass": by_mass[0], "volume": by_volume[0]}

    # Variances are integrals over S of E[h^2], and covariances with W are those of E[h].
    t = (np.arange(400) + 0.5) / 400
    integral = barrier.s_last[0] * jnp.mean(track.steps.weights(jnp.log(t)), axis=0)
    neutral = neutral_moments(walk, barrier)
    means["volume_variance"] = integral @ neutral.product["density", "density"][:, 0]
    means["volume_with_density"] = integral @ neutral.mean["density"][:, 0]
    moments = brightness_moments(walk, ending, jnp.zeros(()))
    flat = {"density": 1.0, **omega.by_name()}
    squares = (
        flat[a] * flat[b] * moments.product[min(a, b), max(a, b)] for a in flat for b in flat
    )
    means["t21_variance"] = integral @ sum(squares)[:, 0]
    means["t21_with_density"] = integral @ sum(x * moments.mean[a] for a, x in flat.items())[:, 0]
    return means, fields, moments.mean["flow"][:, 0]


def window_shape(track, fall):
    """Linear in t, so that its mean over a step is its value in the middle."""
    t = np.asarray(track.steps.t)
    return 1 - fall * np.append((t[1:] + t[:-1]) / 2, 1)


def unabsorbed(y):
    return 3 * (2 - np.exp(-y) * (y**2 + 2 * y + 2)) / y**3


@given(st.floats(-4, 3))
@pytest.mark.quick
def test_the_share_of_photons_that_arrive_is_their_mean_over_the_sphere(log10_y):
    y = 10**log10_y
    right = quad(lambda x: 3 * x**2 * np.exp(-x * y), 0, min(1, 50 / y), epsabs=0)[0]
    assert jnp.exp(ln_unabsorbed(jnp.asarray(y))) == pytest.approx(right, rel=1e-9)


@given(st.floats(-6, -0.7), st.floats(1.5, 10))
@pytest.mark.quick
def test_no_photon_is_lost_where_none_is_absorbed(track, ln_q, b):
    means, _, _ = solved(track, np.exp(ln_q), b, 1e9, window_shape(track, 0))
    assert means["mass"] == pytest.approx(1 - np.exp(ln_q), abs=5e-4)


@given(st.floats(-6, 0.4), st.floats(1.5, 10), st.floats(10, 200), st.integers(0, 10**6))
@pytest.mark.quick
def test_fields_are_positive_for_any_window(track, ln_q, b, path, seed):
    shape = np.random.default_rng(seed).uniform(-1, 1.5, len(track.steps.t))
    means, fields, expected = solved(track, np.exp(ln_q), b, path, shape)
    assert all((field >= 0).all() for field in fields)
    assert_allclose(expected, means["t21"], rtol=2e-3, atol=1e-3)  # u is a martingale


def random_walks(matter, q, b, path, fall):
    """Each crosses between two steps with the chance that a Brownian bridge does."""
    variance = cumulative_simpson(matter, x=np.log(K), initial=matter[0] / 4)
    s_last, rng = variance[-1], np.random.default_rng(0)
    levels = list(
        zip(variance[400::10], np.log(q * unabsorbed(2.418 / K[400::10] / path)), strict=True)
    )
    w, crossed_at = np.zeros(WALKS), np.full(WALKS, np.inf)
    fields, lognormals = [np.full(WALKS, mean) for mean in MEANS], [1.0, 1.0]

    def ln_photons_over_gas(w, s, ln_photons):
        return ln_photons + b * w - b**2 * s / 2 - (w - s / 2)

    for (old, ln_old), (new, ln_new) in pairwise([(0, -100), *levels]):
        moved = w + np.sqrt(new - old) * rng.standard_normal(WALKS)
        for i, (mean, g) in enumerate(zip(MEANS, BIAS, strict=True)):  # omega E dW = omega dE/g
            earlier, lognormals[i] = lognormals[i], np.exp(g * moved - g**2 * new / 2)
            fields[i] += mean * (1 - fall * (old + new) / 2 / s_last) * (lognormals[i] - earlier)
        before, after = ln_photons_over_gas(w, old, ln_old), ln_photons_over_gas(moved, new, ln_new)
        met = rng.exponential(size=WALKS) > 2 * before * after / ((b - 1) ** 2 * (new - old))
        w, crossed_at = moved, np.minimum(crossed_at, np.where(met, new / s_last, np.inf))

    (flux, t_x), c, survives = fields, GAS.compression, np.isinf(crossed_at)
    volume = survives * -np.expm1(after)
    mass = volume * np.exp(w - s_last / 2)
    t_k = (GAS.unheated + t_x) * np.exp(c * w - c**2 * s_last / 2)
    t21 = mass * flux / (1 + flux) * (1 - MEDIUM.t_gamma / t_k)
    found = {"mass": mass, "flux": flux * survives, "t_x": t_x * survives}
    for name, values in (("t21", t21), ("volume", volume)):
        found |= {name: values, f"{name}_variance": (values - values.mean()) ** 2}
        found[f"{name}_with_density"] = (values - values.mean()) * w
    return found, variance[400::10] / s_last, crossed_at


def assert_within_noise(found, samples, name):
    """To four standard errors, and the 0.5% that the steps of the model may leave."""
    noise = 4 * samples.std() / np.sqrt(WALKS) + 1 / WALKS
    assert found == pytest.approx(samples.mean(), abs=noise + 5e-3 * abs(samples.mean())), name


@pytest.mark.parametrize(("q", "b", "path"), [(0.4, 3.5, 50.0), (1.3, 5.0, 15.0)])
def test_means_and_variances_are_those_of_random_walks(track, matter, q, b, path):
    """With flat windows the fields depend on the end alone, so the closure is exact."""
    means, _, _ = solved(track, q, b, path, window_shape(track, 0))
    samples, _, _ = random_walks(matter, q, b, path, 0.0)
    assert samples.keys() == means.keys()
    for name, values in samples.items():
        assert_within_noise(means[name], values, name)


def test_fields_of_the_survivors_and_first_crossings_are_those_of_random_walks(track, matter):
    means, _, _ = solved(track, 0.9, 3.5, 30.0, window_shape(track, 0.8))
    samples, t, crossed_at = random_walks(matter, 0.9, 3.5, 30.0, 0.8)
    for name in Driven.names[:2]:
        assert_within_noise(means[name], samples[name], name)

    limits = t[[70, 90, 110, 130, -1]]
    larger = track.steps.weights(jnp.log(limits)) @ crossed(track, 0.9, 3.5, 30.0)
    for found, limit in zip(larger, limits, strict=True):
        assert_within_noise(found, crossed_at <= limit, limit)


def test_the_top_hat_filter_finds_the_bubbles_of_top_hat_walks(linear, matter):
    """Those walks are smooth, so they are drawn from their covariance, at many radii."""
    k, radius = np.geomspace(1e-3, 15, 1500), np.geomspace(200, 1, 80)
    power = power_at(linear, k)
    window = 3 * spherical_jn(1, np.outer(radius, k)) / np.outer(radius, k)
    covariance = (window * power * np.log(k[1] / k[0])) @ window.T
    inside = np.diag(covariance) <= np.trapezoid(matter, np.log(K))
    covariance, radius = covariance[np.ix_(inside, inside)], radius[inside]
    rng = np.random.default_rng(0)
    walks = rng.multivariate_normal(0 * radius, covariance, WALKS, method="eigh")

    smooth, sharp = track_of(linear, bubble_filter="top-hat"), track_of(linear)
    for b in (3.0, 5.0, 8.0):
        for q in (0.1, 0.3, 0.6, 1.0, 1.5):
            photons = np.log(q * unabsorbed(radius / 37))
            barrier = -photons / (b - 1) + (b + 1) / 2 * np.diag(covariance)
            right = np.mean((walks > barrier).any(axis=1))
            found, brownian = (crossed(one, q, b, 37.0)[-1] for one in (smooth, sharp))
            assert abs(found - right) < min(0.03, abs(brownian - right) + 1e-3), (b, q)


@pytest.mark.parametrize("power", [0, 1])
def test_the_velocity_follows_the_square_of_the_density(linear, track, matter, power):
    """The curvature is this power of t, at the larger of the two wavenumbers."""
    k = np.array([0.02, 0.06, 0.1, 0.3, 0.7])
    by_point = jax.jit(streaming.squared_density_cross)(linear, track, k)
    found = jax.jit(spectra.projection)(linear, track, k).t[0] ** power @ by_point

    variance = cumulative_simpson(matter, x=np.log(K), initial=matter[0] / 4)
    cross = np.sqrt(matter) / GROWTH * np.asarray(jax.jit(relative_velocity)(linear, K))
    cosine, weights = np.polynomial.legendre.leggauss(400)
    first, right = K[:, None], []
    for one in k:
        # The pair is symmetric, so the smaller wavenumber is taken first, and counted twice.
        second = np.sqrt(one**2 + first**2 - 2 * one * first * cosine)
        opposed = (first - one * cosine) / second
        curvature = np.interp(second, K, variance / variance[-1]) ** power * (second > first)
        integrand = curvature * opposed * np.interp(second, K, cross, right=0) / second**3
        right.append(one**3 * np.trapezoid(cross * (integrand @ weights), np.log(K)))
    assert_allclose(found, right, rtol=0.01, atol=3e-3 * np.abs(right).max())


def test_that_cross_spectrum_is_the_transform_of_its_correlation(linear, track, matter):
    """By Wick's theorem, the correlation of W^2/2 and eta is the square of that of W and v."""
    k, r = np.array([0.02, 0.06, 0.1, 0.3]), np.arange(0.5, 600, 1.0)
    found = jax.jit(streaming.squared_density_cross)(linear, track, k).sum(axis=0)
    cross = np.sqrt(matter) / GROWTH * np.asarray(jax.jit(relative_velocity)(linear, K))
    xi = np.trapezoid(cross * spherical_jn(1, np.outer(r, K)), np.log(K)) ** 2
    right = 2 * k**3 / np.pi * (np.sinc(np.outer(k, r) / np.pi) @ (r**2 * xi))
    assert_allclose(found, right, rtol=0.01, atol=3e-3 * np.abs(right).max())
