"""The walk on made-up inputs, against its closed forms and against plain random walks."""

from itertools import pairwise

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from zeusjax.igm import excursion
from zeusjax.igm.line import Medium, ThinLine
from zeusjax.igm.radiation import ByField
from zeusjax.inputs.settings import Settings
from zeusjax.numerics import as_columns
from zeusjax.spectra.walk import gas, steps, survivors

SETTINGS = Settings(bubbles=True)
S_LAST, WALKS, FINE_STEPS = 0.1, 200_000, 200
MEANS, BIAS = ByField(lyman_alpha=1.5, xray=6.0), ByField(lyman_alpha=3.0, xray=4.0)
MEDIUM = Medium(ThinLine(), t_gamma=24.0, x_e=0, scale=1, collisions=0, depth=0, colour=1, escape=1)
GAS = gas.Surroundings(t_k=8.0, t_x=MEANS.xray, compression=0.2, medium=MEDIUM)


def window_shape(t, fall):
    """Linear in t, so that its mean over a step is its value in the middle."""
    return 1 - fall * t


def arrays(tree):
    return jax.tree.map(lambda x: jnp.full(1, x, float), tree)


@pytest.fixture(scope="module")
def variances(model):
    return jax.jit(excursion.tabulate_variances)(model._kernel_inputs.linear)


@jax.jit
def solved(variances, q, b, path, fall=0.0):
    found = steps.make_steps(variances, path, SETTINGS)
    barrier = excursion.Barrier(*arrays((jnp.log(q), b, S_LAST * jnp.exp(found.ln_t_path), S_LAST)))
    shape = window_shape(jnp.append((found.t[1:] + found.t[:-1]) / 2, 1), fall)[:, None]
    windows = jax.tree.map(lambda mean, g: mean * g * shape, MEANS, BIAS)
    walk = survivors.walk_forward(barrier, found, arrays(MEANS), arrays(BIAS), windows, SETTINGS)
    level = survivors.at_steps(-1, walk.transitions.new)
    w, ending = walk.unit * level.w, survivors.brightness_ending(walk, barrier, arrays(GAS))
    fraction = gas.local_neutral_fraction(as_columns(barrier), w)
    fields = survivors.mean_fields(
        walk.last, survivors.at_steps(-1, walk.fields), walk.last_lognormal
    )
    ends = {"mass": fraction * jnp.exp(w - S_LAST / 2), "volume": fraction, "t21": ending.value}
    ends |= {name: field * fraction for name, field in fields._asdict().items()}
    means = {name: survivors.mean_over(walk.last.mass, x)[0] for name, x in ends.items()}

    rule = steps.quadrature(variances, found, SETTINGS)
    integral = S_LAST * rule.dt @ rule.from_steps
    neutral = survivors.neutral_moments(walk, barrier)
    means["volume_variance"] = integral @ neutral.product["density", "density"][:, 0]
    means["volume_with_density"] = integral @ neutral.mean["density"][:, 0]
    # With flat windows, h = h_W + the sum of omega_a h_a.
    moments = survivors.brightness_moments(walk, ending, jnp.zeros(()))
    omega = {"density": 1.0, **jax.tree.map(jnp.multiply, MEANS, BIAS)._asdict()}
    squares = (
        omega[a] * omega[b] * moments.product[min(a, b), max(a, b)] for a in omega for b in omega
    )
    means["t21_variance"] = integral @ sum(squares)[:, 0]
    means["t21_with_density"] = integral @ sum(x * moments.mean[a] for a, x in omega.items())[:, 0]
    closed = {"mass": excursion.neutral_mass(barrier), "volume": excursion.neutral_volume(barrier)}
    return means, closed, barrier, moments.mean["flow"][:, 0]


@given(st.floats(-6, 0.4), st.floats(1.5, 10), st.floats(10, 200))
@pytest.mark.quick
def test_survivors_have_the_closed_forms(variances, ln_q, b, path):
    means, closed, _, expected = solved(variances, np.exp(ln_q), b, path, 0.5)
    for name, right in closed.items():
        assert_allclose(means[name], right[0], atol=5e-4, err_msg=name)
    assert_allclose(expected, means["t21"], rtol=2e-3, atol=1e-4)  # u is a martingale


def random_walks(barrier, fall):
    """Each crosses between two steps with the chance that a Brownian bridge does."""
    rng, (ln_q, b, s_path, _) = np.random.default_rng(0), np.ravel(barrier)
    edges = np.append(np.linspace(0, s_path, 20), np.linspace(s_path, S_LAST, FINE_STEPS)[1:])
    w, crossed_at = np.zeros(WALKS), np.full(WALKS, np.inf)
    fields = [np.full(WALKS, mean) for mean in MEANS]

    def ln_photons_over_gas(w, s):
        return ln_q + b * w - b**2 * s / 2 - (w - s / 2)

    for old, new in pairwise(edges):
        moved = w + np.sqrt(new - old) * rng.standard_normal(WALKS)
        for field, mean, g in zip(fields, MEANS, BIAS, strict=True):  # omega E dW = omega dE/g
            change = np.exp(g * moved - g**2 * new / 2) - np.exp(g * w - g**2 * old / 2)
            field += mean * window_shape((old + new) / 2 / S_LAST, fall) * change
        before, after = (ln_photons_over_gas(*end) / (b - 1) for end in ((w, old), (moved, new)))
        crossed = (after >= 0) & (new >= s_path)
        if old >= s_path:
            crossed |= rng.exponential(size=WALKS) > 2 * before * after / (new - old)
        w, crossed_at = moved, np.minimum(crossed_at, np.where(crossed, new, np.inf))

    (x_alpha, t_x), c = fields, GAS.compression
    volume = np.isinf(crossed_at) * -np.expm1(ln_photons_over_gas(w, S_LAST))
    mass = volume * np.exp(w - S_LAST / 2)
    t_k = (GAS.t_k - GAS.t_x + t_x) * np.exp(c * w - c**2 * S_LAST / 2)
    t21 = mass * x_alpha / (1 + x_alpha) * (1 - MEDIUM.t_gamma / t_k)
    found = {"mass": mass, "volume": volume, "lyman_alpha": x_alpha * volume, "xray": t_x * volume}
    for name, values in (("t21", t21), ("volume", volume)):
        found |= {name: values, f"{name}_variance": (values - values.mean()) ** 2}
        found[f"{name}_with_density"] = (values - values.mean()) * w
    return found, edges, crossed_at


def assert_within_noise(found, samples, name):
    """To four standard errors, and the 0.5% that the steps of the model may leave."""
    noise = 4 * samples.std() / np.sqrt(WALKS) + 1 / WALKS
    assert found == pytest.approx(samples.mean(), abs=noise + 5e-3 * abs(samples.mean())), name


@pytest.mark.parametrize(("q", "b", "path"), [(0.4, 3.5, 50.0), (1.05, 5.0, 15.0)])
def test_means_and_variances_are_those_of_random_walks(variances, q, b, path):
    """With flat windows the fields depend on the end alone, so the closure is exact."""
    means, _, barrier, _ = solved(variances, q, b, path, 0.0)
    samples, _, _ = random_walks(barrier, 0.0)
    assert samples.keys() == means.keys()
    for name, values in samples.items():
        assert_within_noise(means[name], values, name)


def test_fields_of_the_survivors_and_sizes_of_the_bubbles_are_those_of_random_walks(variances):
    means, _, barrier, _ = solved(variances, 0.4, 3.5, 50.0, 0.8)
    samples, edges, crossed_at = random_walks(barrier, 0.8)
    for name in ByField._fields:
        assert_within_noise(means[name], samples[name], name)

    s = edges[[19, 25, 60, 120, -1]]
    sizes = excursion.Sizes(jnp.ones(len(s)), jnp.asarray(s / S_LAST), jnp.ones(len(s)))
    larger, _ = jax.jit(excursion.bubble_sizes)(barrier, sizes, jnp.asarray(50.0))
    for found, limit in zip(larger[0], s, strict=True):
        assert_within_noise(found, crossed_at <= limit, limit)
