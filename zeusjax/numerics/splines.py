"""Interpolation: of tables, and as matrices that hold the weights of nodes at given points.

SciPy is imported on use: it would add a second to a run that builds no model.
"""

import math
from collections.abc import Sequence
from functools import cache, partial, reduce
from itertools import pairwise
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float
from numpy.polynomial.chebyshev import chebder, chebvander

from . import AnyArray, with_slope
from .passes import apart

DEGREE = 5
SLACK = 1e-4  # of a step: an end that was computed may be off by rounding


def within_ends(
    x: Float[AnyArray, "*shape"], first: Any, last: Any, step: Any = 1.0
) -> Float[AnyArray, "*shape"]:
    """`x` where it is on a table with these ends, and NaN where it would be extrapolated."""
    inside = (x >= first - SLACK * step) & (x <= last + SLACK * step)
    return (jnp if isinstance(inside, jax.Array) else np).where(inside, x, np.nan)


def rows_of(table: AnyArray, rows: Array) -> Array:
    return jnp.asarray(table).at[rows].get(mode="clip", wrap_negative_indices=False)


@jax.custom_jvp
def horner(coefficients: list, x: Array) -> Array:
    """From the highest power. With its own derivative, reverse mode stores no partial sums."""
    return reduce(lambda total, c: total * x + c, coefficients)


def _horner_slope(moved: Array, _: Array, coefficients: list, x: Array) -> Array:
    lower = [power * c for power, c in enumerate(coefficients[::-1])][:0:-1]
    return moved * horner(lower, x) if lower else 0 * moved


horner.defjvps(None, _horner_slope)


class Spline(NamedTuple):
    """The cardinal functions of spline interpolation. They are NaN off its ends."""

    nodes: Float[AnyArray, " node"]
    coefficients: Float[AnyArray, "power interval node"]

    def _inside(self, x: Float[AnyArray, "*shape"]) -> Float[AnyArray, "*shape"]:
        return within_ends(x, self.nodes[0], self.nodes[-1], self.nodes[1] - self.nodes[0])

    def weights(
        self, x: Float[np.ndarray, "*shape"], order: int = 0
    ) -> Float[np.ndarray, "*shape node"]:
        """At points that are known before tracing, for the derivative of this order."""
        from scipy.interpolate import PPoly

        return PPoly(self.coefficients, self.nodes)(self._inside(np.asarray(x)), order)

    def traced_weights(self, x: Float[Array, "*shape"]) -> Float[Array, "*shape node"]:
        """At points that may be traced."""
        piece = jnp.sum(x[..., None] >= self.nodes[1:-1].reshape(*[1] * x.ndim, -1), axis=-1)
        offset = (self._inside(x) - self.nodes[piece])[..., None]
        return horner([rows_of(table, piece) for table in self.coefficients], offset)


@jax.custom_jvp
def local_weights(
    nodes: Float[AnyArray, " node"], x: Float[AnyArray, "*shape"]
) -> Float[Array, "*shape node"]:
    """Those of the quintic through the six nearest nodes, which are quicker than a spline's."""
    count, nodes = DEGREE + 1, jnp.asarray(nodes)
    middles = nodes[count // 2 : len(nodes) - count // 2].reshape(*[1] * x.ndim, -1)
    first = jnp.sum(x[..., None] >= middles, axis=-1)
    near = jnp.unstack(rows_of(nodes, jnp.stack([first + i for i in range(count)])))
    weights = [math.prod((x - b) / (a - b) for b in near if b is not a) for a in near]

    def placed(weights: list[Array], first: Array) -> Array:
        row = lax.broadcasted_iota(int, (*x.shape, len(nodes)), x.ndim) - first[..., None]
        terms = (jnp.where(row == i, one[..., None], 0) for i, one in enumerate(weights))
        return jnp.asarray(sum(terms))

    return apart(placed, weights, first)


@local_weights.defjvp
def _local_weights_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """Reverse mode then stores one table. The nodes never move."""
    nodes, x = primals
    slopes = with_slope(partial(local_weights.fun, nodes), jnp.asarray(x))[1]
    return local_weights(nodes, x), slopes * tangents[1][..., None]


@cache
def _to_slopes(nodes: tuple[float, ...]) -> Float[np.ndarray, "node node"]:
    from scipy.interpolate import CubicSpline

    return CubicSpline(nodes, np.eye(len(nodes)))(nodes, 1)


def interpolate(
    x: Float[Array, " point"],
    nodes: Float[np.ndarray, " node"],
    table: Float[AnyArray, "node *column"],
) -> Float[Array, "point *column"]:
    """The cubic spline through a table, along its first axis. NaN off its ends.

    Its system is solved before tracing, which halves the compilation of a kernel that uses it.
    """
    slopes = jnp.tensordot(_to_slopes(tuple(nodes.tolist())), table, 1)
    piece = jnp.searchsorted(nodes[1:-1], x, side="right")
    start, step = (rows_of(one, piece) for one in (nodes, np.diff(nodes)))
    t = (within_ends(x, nodes[0], nodes[-1], step) - start) / step
    t, step = (one.reshape(-1, *[1] * (table.ndim - 1)) for one in (t, step))
    a, b, da, db = (rows_of(one, piece + i) for one in (table, slopes) for i in (0, 1))
    return a + t * (b - a + (1 - t) * ((1 - t) * (step * da + a - b) - t * (step * db + a - b)))


@jax.jit
def look_up(place: Float[Array, "*shape"], table: Float[Array, "node *column"]) -> Array:
    """The cubic through the four rows of a fine, even table nearest to a fractional row number.

    It is NaN off the ends.
    """
    first = jnp.clip(jnp.floor(place).astype(int) - 1, 0, len(table) - 4)
    t = within_ends(place, 0, len(table) - 1) - first
    t = t.reshape(place.shape + (1,) * (table.ndim - 1))
    # One gather, so that reverse mode has one scatter.
    a, b, c, d = rows_of(table, first[None] + np.arange(4).reshape(4, *[1] * place.ndim))
    return a + t * (b - a + (t - 1) / 2 * (c - 2 * b + a + (t - 2) / 3 * (d - 3 * (c - b) - a)))


def row_weights(place: Float[Array, "*shape"], count: int) -> Float[Array, "*shape node"]:
    """Those of `look_up`, for a table of this many rows."""
    first = jnp.clip(jnp.floor(place) - 1, 0, count - 4)[..., None]
    t, row = (
        place[..., None] - first,
        np.expand_dims(np.arange(count), tuple(range(place.ndim))) - first,
    )
    weights = [math.prod((t - j) / (i - j) for j in range(4) if j != i) for i in range(4)]
    return jnp.asarray(sum(jnp.where(row == i, weight, 0) for i, weight in enumerate(weights)))


def spline_through(nodes: Float[np.ndarray, " node"], degree: int = DEGREE) -> Spline:
    from scipy.interpolate import make_interp_spline

    piece = make_interp_spline(nodes, np.eye(len(nodes)), k=degree)
    taylor = [
        piece(nodes[:-1], nu=order) / math.factorial(order) for order in range(degree, -1, -1)
    ]
    return Spline(nodes, np.stack(taylor))


def even_spline(edges: Sequence[float], step: float) -> Spline:
    """Nodes at most `step` apart, and a separate spline between each pair of `edges`."""
    counts = [max(int(np.ceil((b - a) / step)), DEGREE) for a, b in pairwise(edges)]
    nodes = np.empty(sum(counts) + 1)
    coefficients = np.zeros((DEGREE + 1, len(nodes) - 1, len(nodes)))
    first = 0
    for (a, b), n in zip(pairwise(edges), counts, strict=True):
        x = nodes[first : first + n + 1] = np.linspace(a, b, n + 1)
        coefficients[:, first : first + n, first : first + n + 1] = spline_through(x).coefficients
        first += n
    return Spline(nodes, coefficients)


def _clenshaw(series: np.ndarray, t: AnyArray) -> AnyArray:
    b1, b2 = series[-1] + 0 * t, 0.0
    for coefficient in series[-2:0:-1]:
        b1, b2 = 2 * t * b1 - b2 + coefficient, b1
    return t * b1 - b2 + series[0] if len(series) > 1 else b1


def _chebyshev(series: np.ndarray, t: AnyArray) -> AnyArray:
    """With its own derivative, reverse mode stores none of the recurrence."""
    if isinstance(t, np.ndarray):
        return _clenshaw(series, t)
    traced = jax.custom_jvp(partial(_clenshaw, series))
    traced.defjvps(lambda moved, _, t: moved * _chebyshev(chebder(series), t))
    return traced(t)


def lagrange(
    nodes: Float[np.ndarray, " node"], x: Float[AnyArray, "*shape"], axis: int = -1
) -> AnyArray:
    """Weights of the polynomial through `nodes`, which are spread over [0, 1], on a new axis."""
    series, axis = np.linalg.inv(chebvander(2 * nodes - 1, len(nodes) - 1)), axis % (x.ndim + 1)
    series = series.reshape(len(nodes), *[1] * axis, -1, *[1] * (x.ndim - axis))
    return _chebyshev(series, 2 * x.reshape(*x.shape[:axis], 1, *x.shape[axis:]) - 1)
