"""The levels of the walk in t = S/S_c, its nodes in W, and the matrices between the levels.

Lengths are in units of sqrt(S_c). At each level, the nodes hang at fixed depths y below a top: the
barrier, or else a height that no walk reaches, and which may as well absorb. Between two levels
the survivors' transition density is then

    N(W' - W; dt) (1 - exp(-2 y y'/dt)).

That is a matrix in the depths, which depends on the precision alone, between two diagonal factors
that hold the rise of the top (Girsanov's weight).
"""

import math
from functools import cache
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...cosmology.variances import K_FIRST, Variances
from ...inputs.settings import Resolution
from ...numerics import AnyArray
from ...numerics.quadrature import gauss
from ...numerics.splines import Spline, row_weights, spline_through

K_HIGHEST = 20.0  # [1/Mpc]: smaller modes add no power
TABLE_STEP = 0.25  # in ln k, of the radiation's windows
# The levels are even in t^STRETCH. The barrier would have them even in ln t, and the most biased
# sources even in t.
STEPS, STRETCH = 20, 0.28
NODES = 24
DEGREE = 3  # of the splines through the levels
HIGHEST, DEPTH = 6.0, 11.7  # the top without a barrier, and the grid's extent, in rms
CLUSTERED = 1.5  # the nodes that it costs to crowd the grid against its top

Matrices = Float[AnyArray, "step node node"]


def table_wavenumbers(resolution: Resolution) -> Float[np.ndarray, " node"]:
    count = math.ceil(math.log(K_HIGHEST / K_FIRST) / TABLE_STEP * resolution.precision) + 1
    return np.geomspace(K_FIRST, K_HIGHEST, count)


def from_table(ln_k: Float[Array, "*shape"], resolution: Resolution) -> Float[Array, "*shape node"]:
    """Weights that interpolate from `table_wavenumbers`."""
    count = len(table_wavenumbers(resolution))
    place = (ln_k - math.log(K_FIRST)) / math.log(K_HIGHEST / K_FIRST)
    return row_weights(jnp.clip(place, 0, 1) * (count - 1), count)


def _depths(resolution: Resolution) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights of the midpoint rule in u, for the depth u - c tanh(u/c), in rms.

    Even nodes resolve a Gaussian best, and the map removes the rule's error at the barrier.
    """
    count, crowded = round(NODES * resolution.precision**1.25), CLUSTERED * resolution.precision
    u, extent = np.arange(count) + 0.5, DEPTH + 2 * (resolution.precision - 1) ** 0.5
    step, bend = extent / (count - crowded), np.tanh(u / crowded)
    return step * (u - crowded * bend), step * bend**2


class Steps(NamedTuple):
    """The matrices include the weights of the new nodes. All but `onward` go back from those."""

    t: Float[AnyArray, " level"]  # from 0 to 1
    depth: Float[AnyArray, "level node"]
    highest: Float[AnyArray, " level"]  # the top where the barrier is out of reach
    survived: Matrices
    image: Matrices  # what the top takes away
    with_slope: Float[AnyArray, "step node two_node"]  # `survived`, and its slope in the old W
    onward: Float[AnyArray, "level node node"]  # `survived`, and then one that keeps its rows
    basis: Float[AnyArray, "level 2 node"]  # the depths, and ones
    spline: Spline  # through the levels, in t^STRETCH
    resolution: Resolution

    def weights(self, ln_t: Float[Array, " point"]) -> Float[Array, "point level"]:
        """Those that interpolate a moment to any t."""
        return self.spline.traced_weights(jnp.exp(STRETCH * ln_t))


@cache
def make_steps(resolution: Resolution) -> Steps:
    even = np.linspace(0, 1, resolution.count(STEPS) + 1)
    t, (x, dx) = even ** (1 / STRETCH), _depths(resolution)
    rms, dt = np.sqrt(t)[:, None], np.diff(t)[:, None, None]
    old, new = (rms[:-1] * x)[:, :, None], (rms[1:] * x)[:, None, :]
    weight = (rms[1:] * dx)[:, None, :] / np.sqrt(2 * np.pi * dt)
    direct, image = (weight * np.exp(-((old + sign * new) ** 2) / (2 * dt)) for sign in (-1, 1))
    image[0] = 0  # the walk starts infinitely far below the barrier
    sloped = ((old - new) * direct - (old + new) * image) / dt
    highest = (HIGHEST + (resolution.precision - 1) ** 0.5) * rms[:, 0]
    back = (direct - image).mT, image.mT, np.hstack([direct - image, sloped]).mT
    onward, depth = np.concatenate([direct - image, np.eye(len(x))[None]]), rms * x
    basis = np.stack([depth, np.ones_like(depth)], axis=1)
    return Steps(t, depth, highest, *back, onward, basis, spline_through(even, DEGREE), resolution)


def step_means(
    variances: Variances, t: Float[AnyArray, " edge"], resolution: Resolution
) -> Float[Array, "edge node"]:
    """Weights of the table for a window's mean over each step, weighted by S, and then at k_c."""
    nodes, weights = gauss(3)
    inside = t[:-1, None] + jnp.diff(t)[:, None] * nodes[None, :]
    means = weights @ from_table(variances.ln_k_at(jnp.log(inside)), resolution)
    return jnp.vstack([means, from_table(jnp.log(variances.k_last)[None], resolution)])


def step_windows(variances: Variances, steps: Steps) -> Float[Array, "level node"]:
    """Weights of the table for the window that the walk holds in each step, and then at k_c.

    The floor of a field is an integral of E over the fall of its window. These weights make that
    the integral of the spline through the levels, where plain means would give straight lines.
    """
    count, (nodes, weights) = len(steps.t) - 1, gauss(3)
    x = ((np.arange(count)[:, None] + nodes) / count).ravel()
    rising = spline_through(np.linspace(0, 1, count + 1), DEGREE).weights(x, 1)
    later = np.cumsum(rising[:, :0:-1], axis=1)[:, ::-1] * np.tile(weights / count, count)[:, None]
    ln_k = jnp.append(variances.ln_k_at(jnp.log(x) / STRETCH), jnp.log(variances.k_last))
    table = from_table(ln_k, steps.resolution)
    return jnp.vstack([later.T @ table[:-1], table[-1]])
