"""The steps of the walk in t = S/S_c, and interpolation between them.

There is a step at t_p, where the barrier starts. Every moment has a square-root cusp there, so
each side is interpolated in a root of the distance from it. The steps follow the mean free path.
"""

import math
from functools import cache, partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...igm.excursion import K_FIRST, K_LAST, RADIUS_TIMES_K, Variances
from ...inputs.settings import Resolution
from ...numerics import AnyArray, Scalar, with_slope
from ...numerics.quadrature import gauss
from ...numerics.splines import look_up, row_weights, spline_through

K_HIGHEST = 20.0  # [1/Mpc]: smaller modes add no power
TABLE_STEP = 0.25  # in ln k, of the radiation's windows
STEPS_BEFORE, STEPS_AFTER = 4, 18  # on each side of t_p
# After t_p the steps are about even in t^STRETCH. The barrier would have them even in ln t, and the
# most biased sources even in t.
STRETCH = 0.6
CROWDING_BEFORE, CROWDING_AFTER = 0.7, 0.5  # towards t_p, as far as the nodes in W resolve
POINTS = (8, 22)  # of the Gauss rules on each side
INTERPOLATED = 128  # intervals, in the table of interpolation weights


def table_wavenumbers(resolution: Resolution) -> Float[np.ndarray, " node"]:
    count = math.ceil(math.log(K_HIGHEST / K_FIRST) / TABLE_STEP * resolution.precision) + 1
    return np.geomspace(K_FIRST, K_HIGHEST, count)


def from_table(ln_k: Float[Array, "*shape"], resolution: Resolution) -> Float[Array, "*shape node"]:
    """Weights that interpolate from `table_wavenumbers`."""
    count = len(table_wavenumbers(resolution))
    place = (ln_k - math.log(K_FIRST)) / math.log(K_HIGHEST / K_FIRST)
    return row_weights(jnp.clip(place, 0, 1) * (count - 1), count)


def _roots_before(resolution: Resolution) -> Float[np.ndarray, " step"]:
    """sqrt(1 - t/t_p), from t_p back to 0."""
    return np.linspace(0, 1, resolution.count(STEPS_BEFORE) + 1) ** CROWDING_BEFORE


def _stretched(ln_t: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    return -jnp.expm1(STRETCH * ln_t)


def _first_slope(ln_t_path: Scalar) -> Scalar:
    """The first step over the mean one. A long path crowds the steps more towards its cusp."""
    return jnp.exp(CROWDING_AFTER * ln_t_path)


def _ln_t_after(ln_t_path: Scalar, x: Float[AnyArray, " n"]) -> Float[Array, " n"]:
    """For x from 0 at t_p to 1. t^STRETCH is a quadratic in x."""
    first = _first_slope(ln_t_path)
    return jnp.log1p(-_stretched(ln_t_path) * (1 - x * (first + (1 - first) * x))) / STRETCH


class Steps(NamedTuple):
    t: Float[Array, " step"]  # from 0 to 1
    slope: Float[Array, " step"]  # of that, in ln t_p
    ln_t_path: Scalar
    first_barrier: int  # the place of t_p


def make_steps(variances: Variances, mean_free_path: Scalar, resolution: Resolution) -> Steps:
    ln_t_path, before = (
        variances.ln_t_at(RADIUS_TIMES_K / mean_free_path),
        _roots_before(resolution),
    )

    def places(ln_t_path: Scalar) -> Float[Array, " step"]:
        after = _ln_t_after(ln_t_path, np.linspace(0, 1, resolution.count(STEPS_AFTER) + 1))
        return jnp.concatenate([jnp.exp(ln_t_path) * (1 - before[:0:-1] ** 2), jnp.exp(after)])

    return Steps(*with_slope(places, ln_t_path), ln_t_path, len(before) - 1)


@cache
def _interpolation(resolution: Resolution) -> Float[np.ndarray, "2 place step"]:
    """Weights of the steps, on even tables in sqrt(1 - t/t_p) before t_p, and in sqrt(x) after it.

    Past the first steps after t_p, a spline in x takes over from that in its root.
    """
    root, count = np.linspace(0, 1, INTERPOLATED + 1), resolution.count(STEPS_AFTER)
    x, nodes = root**2, np.linspace(0, 1, count + 1)
    early = spline_through(_roots_before(resolution), 3).weights(root)
    near = spline_through(np.sqrt(nodes), 3).weights(root)
    far = np.pad(spline_through(nodes[1:]).weights(np.maximum(x, nodes[1])), ((0, 0), (1, 0)))
    late = near + (far - near) * np.sin(np.pi / 2 * np.clip(x * count / 2 - 1, 0, 1))[:, None] ** 2
    before, after = early.shape[1] - 1, count
    return np.stack(
        [np.pad(early[:, ::-1], ((0, 0), (0, after))), np.pad(late, ((0, 0), (before, 0)))]
    )


def _weights(
    side: int, root: Float[AnyArray, " n"], resolution: Resolution
) -> Float[Array, "n step"]:
    return look_up(jnp.asarray(root * INTERPOLATED), jnp.asarray(_interpolation(resolution)[side]))


def from_steps(
    steps: Steps, ln_t: Float[Array, " k"], resolution: Resolution
) -> Float[Array, "k step"]:
    """Weights that interpolate a moment to any t."""
    distance, first = ln_t - steps.ln_t_path, _first_slope(steps.ln_t_path)
    done = jnp.maximum(1 - _stretched(ln_t) / _stretched(steps.ln_t_path), 0)
    x = 2 * done / (first + jnp.sqrt(first**2 + 4 * (1 - first) * done))
    # The floor keeps the slope finite on the cusp.
    early, late = (
        _weights(side, jnp.sqrt(jnp.maximum(square, 1e-10)), resolution)
        for side, square in enumerate((-jnp.expm1(jnp.minimum(distance, 0)), x))
    )
    return jnp.where((distance < 0)[:, None], early, late)


class Quadrature(NamedTuple):
    """A rule for integrals over the walk."""

    ln_k: Float[Array, " point"]
    dt: Float[Array, " point"]
    from_steps: Float[Array, "point step"]


def quadrature(variances: Variances, steps: Steps, resolution: Resolution) -> Quadrature:
    """Gauss rules in the root of the distance from the cusp, on each side of it."""
    (a, da), (b, db) = (gauss(resolution.count(n)) for n in POINTS)
    after, slope = with_slope(partial(_ln_t_after, steps.ln_t_path), jnp.asarray(b**2))
    return Quadrature(
        variances.ln_k_at(jnp.concatenate([steps.ln_t_path + np.log1p(-(a**2)), after])),
        2 * jnp.concatenate([jnp.exp(steps.ln_t_path) * a * da, jnp.exp(after) * slope * b * db]),
        jnp.vstack([_weights(0, a, resolution), _weights(1, b, resolution)]),
    )


def step_means(
    variances: Variances, t: Float[Array, " edge"], resolution: Resolution
) -> Float[Array, "edge node"]:
    """Weights of the table for a window's mean over each step, weighted by S, and then at k_c."""
    nodes, weights = gauss(3)
    inside = t[:-1, None] + jnp.diff(t)[:, None] * nodes[None, :]
    means = weights @ from_table(variances.ln_k_at(jnp.log(inside)), resolution)
    return jnp.vstack([means, from_table(jnp.log(jnp.array([K_LAST])), resolution)])
