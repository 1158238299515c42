"""A few stiff equations on even steps, by backward differences of fourth order (Gear 1971).

The state is 0 until half a step before the first, and the step is the unit of time. Its first two
parts are logarithms. Any others are departures from some origins, whose size sets their tolerance.
"""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PyTree

from ..core.constants import TINY

LEADING, EARLIER = 25 / 12, (-4.0, 3.0, -4 / 3, 1 / 4)  # the weights of the derivative
PREDICTED = (4.0, -6.0, 4.0, -1.0)  # those of the cubic through the last four states
LOGARITHMS = 2
LONGEST_STEP, MOST_STEPS = 2.0, 40  # of Newton's method
LAST_STEP = 1e-4  # convergence is quadratic, so a step of this size leaves an error near 1e-8

Vector = tuple[Array, ...]
Rate = Callable[[Vector, PyTree], Vector]  # from the state and the conditions, element by element
Matrix = tuple[Vector, ...]  # by columns


def _unit_vectors(like: Vector) -> list[Vector]:
    one, zero = jnp.ones_like(like[0]), jnp.zeros_like(like[0])
    return [tuple(one if i == j else zero for i in range(len(like))) for j in range(len(like))]


def _jacobian(function: Callable[[Vector], Vector], state: Vector) -> tuple[Vector, Matrix]:
    """The value and the derivatives at one step. As one array, they compile to fewer kernels."""

    def stacked(y: Array) -> tuple[Array, Array]:
        return (jnp.stack(function(tuple(y))),) * 2

    slopes, value = jax.jacfwd(stacked, has_aux=True)(jnp.stack(state))
    return tuple(value), tuple(map(tuple, slopes.T))


def _implicit(slopes: Matrix) -> Matrix:
    """The inverse of `LEADING` minus the Jacobian, by Gauss-Jordan elimination in place."""
    a = [[LEADING * (i == j) - x for j, x in enumerate(row)] for i, row in enumerate(slopes)]
    for p in range(len(a)):
        inverse = 1 / a[p][p]
        a[p] = [inverse if j == p else x * inverse for j, x in enumerate(a[p])]
        for i in (i for i in range(len(a)) if i != p):
            pairs = enumerate(zip(a[i], a[p], strict=True))
            a[i] = [(0 if j == p else x) - a[i][p] * pivot for j, (x, pivot) in pairs]
    return tuple(map(tuple, a))


def _combined(weights: Sequence, vectors: Sequence[Vector]) -> Vector:
    def part(*entries: Array) -> Array:
        first, *rest = map(jnp.multiply, weights, entries)
        return sum(rest, first)

    return tuple(map(part, *vectors))


def _derivative(y: Array) -> Array:
    padded = jnp.pad(y, (len(EARLIER), 0))
    terms = (w * padded[len(EARLIER) - i :][: len(y)] for i, w in enumerate((LEADING, *EARLIER)))
    return jnp.asarray(sum(terms))


def respond(slopes: Matrix, source: Vector) -> Vector:
    """The y with dy/dt = J y + source. Each part of `source` has steps as its first axis."""

    def advance(history: tuple[Vector, ...], step: tuple[Matrix, Vector]) -> tuple[tuple, Vector]:
        inverse, forced = step
        known = tuple(map(jnp.subtract, forced, _combined(EARLIER, history)))
        found = _combined(known, inverse)
        return (found, *history[:-1]), found

    start = (tuple(jnp.zeros(part.shape[1:]) for part in source),) * len(EARLIER)
    return lax.scan(advance, start, (_implicit(slopes), source))[1]


def _march(rate: Rate, conditions: PyTree, origins: Vector) -> tuple[Vector, Array]:
    def advance(history: tuple[Vector, ...], row: tuple) -> tuple[tuple[Vector, ...], tuple]:
        (here, origin), known = row, _combined(EARLIER, history)

        def units(y: Vector) -> tuple:
            pairs = zip(y[LOGARITHMS:], origin, strict=True)
            return (1.0,) * LOGARITHMS + tuple(jnp.abs(a) + jnp.abs(b) + TINY for a, b in pairs)

        def improve(state: tuple[Vector, Array, Array]) -> tuple[Vector, Array, Array]:
            y, _, count = state
            value, slopes = _jacobian(lambda y: rate(y, here), y)
            residual = jax.tree.map(lambda y, k, f: LEADING * y + k - f, y, known, value)
            step = _combined(residual, _implicit(slopes))
            longest = LONGEST_STEP / (1 + count / 8)  # shrinks, which breaks any cycle
            clipped = (jnp.clip(one, -longest, longest) for one in step[:LOGARITHMS])
            y = tuple(map(jnp.subtract, y, (*clipped, *step[LOGARITHMS:])))
            size = sum(jnp.abs(one) / unit for one, unit in zip(step, units(y), strict=True))
            return y, jnp.asarray(size), count + 1

        def near(guess: Array, last: Array) -> Array:
            return jnp.clip(guess, last - LONGEST_STEP, last + LONGEST_STEP)

        guess = _combined(PREDICTED, history)
        y, size, _ = lax.while_loop(
            lambda state: (state[1] > LAST_STEP) & (state[2] < MOST_STEPS),
            improve,
            (
                (*map(near, guess[:LOGARITHMS], history[0]), *guess[LOGARITHMS:]),
                jnp.ones(()),
                jnp.zeros(()),
            ),
        )
        return (y, *history[:-1]), (y, size)

    start = (jnp.zeros(()),) * (LOGARITHMS + len(origins))
    return lax.scan(advance, (start,) * len(EARLIER), (conditions, origins))[1]


def integrate(
    rate: Rate, conditions: PyTree, origins: Vector = ()
) -> tuple[Vector, Float[Array, " step"]]:
    """The solution of dy/dt = rate(y, conditions), and Newton's last step at each time.

    Compare that step with `LAST_STEP`. Derivatives are those of the solution.
    """
    count = len(jax.tree.leaves(conditions)[0])

    def residual(y: Vector) -> Vector:
        return jax.tree.map(lambda y, f: _derivative(y) - f, y, rate(y, conditions))

    def tangent_solve(linear: Callable[[Vector], Vector], source: Vector) -> Vector:
        slopes = (
            jax.tree.map(lambda y, r: _derivative(y) - r, probe, linear(probe))
            for probe in _unit_vectors(start)
        )
        return respond(tuple(slopes), source)

    start = (jnp.zeros(count),) * (LOGARITHMS + len(origins))
    return lax.custom_root(
        residual, start, lambda *_: _march(rate, conditions, origins), tangent_solve, has_aux=True
    )
