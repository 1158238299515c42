"""A few stiff equations on even steps, by backward differences of fourth order (Gear 1971).

The state is 0 until half a step before the first, and the step is the unit of time. Its first two
parts are logarithms. Any others are departures from some origins, whose size sets their tolerance.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from ..core.constants import TINY
from .passes import short_sum
from .roots import LAST_STEP, System, implicit_root

LEADING, EARLIER = 25 / 12, (-4.0, 3.0, -4 / 3, 1 / 4)  # the weights of the derivative
PREDICTED = (4.0, -6.0, 4.0, -1.0)  # those of the cubic through the last four states
LOGARITHMS = 2
LONGEST_STEP, MOST_STEPS = 2.0, 40  # of Newton's method at one time
FACTORS = 0.2, 300.0  # the least and the most by which a sweep multiplies an exponential
MOST_SWEEPS = 200  # five are usual

Vector = tuple[Array, ...]
Rate = Callable[[Vector, PyTree], Vector]  # from the state and the conditions, element by element
States = Float[Array, "part step"]
Slopes = Float[Array, "part part *step"]  # in each part, of the rate of each
Columns = Float[Array, "step part column"]


def _jacobian(
    rate: Rate, conditions: PyTree, y: Float[Array, "part *step"]
) -> tuple[Array, Slopes]:
    """The rates and their derivatives. As one array, they compile to fewer kernels."""

    def along(direction: Float[Array, " part"]) -> tuple[Array, Array]:
        moves = tuple(jnp.full_like(y[0], one) for one in direction)
        return jax.jvp(lambda *y: jnp.stack(rate(y, conditions)), tuple(y), moves)

    return jax.vmap(along, out_axes=(None, 0))(jnp.eye(len(y)))


def _implicit(slopes: Slopes) -> list[list[Array]]:
    """The inverse of `LEADING` minus the Jacobian, by Gauss-Jordan elimination in place."""
    a = [[LEADING * (i == j) - x for j, x in enumerate(row)] for i, row in enumerate(slopes)]
    for p in range(len(a)):
        inverse = 1 / a[p][p]
        a[p] = [inverse if j == p else x * inverse for j, x in enumerate(a[p])]
        for i in (i for i in range(len(a)) if i != p):
            pairs = enumerate(zip(a[i], a[p], strict=True))
            a[i] = [(0 if j == p else x) - a[i][p] * pivot for j, (x, pivot) in pairs]
    return a


def _combined(weights: PyTree, terms: PyTree) -> Array:
    first, *rest = map(jnp.multiply, weights, terms)
    return sum(rest, first)


def _derivative(y: States) -> States:
    padded, count = jnp.pad(y, ((0, 0), (len(EARLIER), 0))), y.shape[1]
    lagged = (padded[:, i : i + count] for i in range(len(EARLIER), -1, -1))
    return _combined((LEADING, *EARLIER), lagged)


def _recur(slopes: Slopes, source: Columns) -> Columns:
    def advance(history: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
        inverse, known = step[0], step[1] - _combined(EARLIER, history)
        found = _combined(inverse[..., None], known[:, None])
        history = jnp.concatenate([found[None], history[:-1]])
        return history, history[0]

    inverses = jnp.stack([x for row in _implicit(slopes) for x in row], axis=-1)
    start = jnp.zeros((len(EARLIER), *source.shape[1:]))
    return lax.scan(advance, start, (inverses.reshape(-1, *slopes.shape[:2]), source))[1]


@jax.custom_jvp
def respond(slopes: Slopes, source: Columns) -> Columns:
    """The y with dy/dt = J y + source. Its derivative is the response to another source."""
    return _recur(slopes, source)


@respond.defjvp
def _respond_jvp(primals: tuple, tangents: tuple) -> tuple[Columns, Columns]:
    y, (slopes_moved, source) = respond(*primals), tangents
    moved = (by.T[..., None] * y[:, i, None] for i, by in enumerate(slopes_moved))
    return y, _recur(primals[0], sum(moved, source))


def _solve(slopes: Slopes, source: States) -> States:
    return _recur(slopes, source.T[..., None])[..., 0].T


def _held(y: States, trusted: Bool[Array, " step"], fall: Array) -> States:
    """From the first step that is not trusted, the state is held, at most `fall` below the last."""
    places = np.arange(len(trusted))
    front = jnp.min(jnp.where(trusted, len(places), places))
    last, first = lax.dynamic_slice_in_dim(jnp.pad(y, ((0, 0), (1, 1))), front, 2, axis=1).T
    return jnp.where((places < front)[None], y, jnp.maximum(first, last - fall)[:, None])


def _sweep(system: System, guess: States) -> tuple[States, Array]:
    """Newton's method on all the steps at once, for a state of logarithms alone.

    It moves their exponentials, in which a source is linear, so a guess of 0 is good enough.
    """
    diagonal = np.eye(len(guess), dtype=bool)[..., None]

    def improve(state: tuple[States, Array, Array]) -> tuple[States, Array, Array]:
        y, _, count = state
        residual, slopes = system(y)
        stable = jnp.minimum(slopes - residual[None], jnp.maximum(slopes, 0))
        step = _solve(jnp.where(diagonal, stable, slopes), -residual)
        factor = jnp.clip(1 + step, *FACTORS)
        y = _held(y + jnp.log(factor), jnp.all(factor == 1 + step, axis=0), count / 8)
        return y, short_sum(jnp.abs(step)), count + 1

    return lax.while_loop(
        lambda state: jnp.any(state[1] > LAST_STEP) & (state[2] < MOST_SWEEPS),
        improve,
        (guess, jnp.ones(guess.shape[1]), jnp.zeros(())),
    )[:2]


def _march(rate: Rate, conditions: PyTree, origins: Vector) -> tuple[States, Array]:
    """Newton's method on one step after another, which follows any state."""

    def advance(history: tuple[Vector, ...], row: tuple) -> tuple[tuple[Vector, ...], tuple]:
        (here, origin), by_part = row, list(zip(*history, strict=True))
        known = [_combined(EARLIER, part) for part in by_part]

        def improve(state: tuple[Vector, Array, Array]) -> tuple[Vector, Array, Array]:
            y, _, count = state
            value, slopes = _jacobian(rate, here, jnp.stack(y))
            residual = [LEADING * x + k - f for x, k, f in zip(y, known, value, strict=True)]
            step = [_combined(residual, by) for by in zip(*_implicit(slopes), strict=True)]
            longest = LONGEST_STEP / (1 + count / 8)  # shrinks, which breaks any cycle
            clipped = (jnp.clip(one, -longest, longest) for one in step[:LOGARITHMS])
            y = tuple(map(jnp.subtract, y, (*clipped, *step[LOGARITHMS:])))
            own = zip(step[LOGARITHMS:], y[LOGARITHMS:], origin, strict=True)
            size = sum(jnp.abs(one) / (jnp.abs(a) + jnp.abs(b) + TINY) for one, a, b in own)
            return y, jnp.abs(step[0]) + jnp.abs(step[1]) + size, count + 1

        def near(guess: Array, last: Array) -> Array:
            return jnp.clip(guess, last - LONGEST_STEP, last + LONGEST_STEP)

        guess = [_combined(PREDICTED, part) for part in by_part]
        guess[:LOGARITHMS] = map(near, guess[:LOGARITHMS], history[0])
        y, size, _ = lax.while_loop(
            lambda state: (state[1] > LAST_STEP) & (state[2] < MOST_STEPS),
            improve,
            (tuple(guess), jnp.ones(()), jnp.zeros(())),
        )
        return (y, *history[:-1]), (y, size)

    start = (jnp.zeros(()),) * (LOGARITHMS + len(origins))
    y, last_steps = lax.scan(advance, (start,) * len(EARLIER), (conditions, origins))[1]
    return jnp.stack(y), last_steps


def integrate(
    rate: Rate, conditions: PyTree, origins: Vector = ()
) -> tuple[Vector, Float[Array, " step"]]:
    """The solution of dy/dt = rate(y, conditions), and Newton's last step at each time.

    Compare that step with `LAST_STEP`. Derivatives are those of the solution. Sweeps are several
    times faster than a march, but lose their way in the states of processes.
    """

    def system(y: States) -> tuple[States, Slopes]:
        value, slopes = _jacobian(rate, conditions, y)
        return _derivative(y) - value, slopes

    def march(*_: object) -> tuple[States, Array]:
        return _march(rate, conditions, origins)

    guess = jnp.zeros((LOGARITHMS + len(origins), len(jax.tree.leaves(conditions)[0])))
    y, last_steps = implicit_root(system, guess, march if origins else _sweep, _solve)
    return tuple(y), last_steps
