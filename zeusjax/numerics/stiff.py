"""Two stiff equations on even steps, by backward differences of fourth order (Gear 1971).

The state is 0 before the first step, and the step is the unit of time.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

LEADING, EARLIER = 25 / 12, (-4.0, 3.0, -4 / 3, 1 / 4)  # the weights of the derivative
PREDICTED = (4.0, -6.0, 4.0, -1.0)  # those of the cubic through the last four states
LONGEST_STEP, MOST_STEPS = 2.0, 40  # of Newton's method
LAST_STEP = 1e-4  # convergence is quadratic, so a step of this size leaves an error near 1e-8

Pair = tuple[Array, Array]
Rate = Callable[[Pair, PyTree], Pair]  # from the state and the conditions, element by element
Jacobian = tuple[Pair, Pair]  # by columns


def jacobian(function: Callable[[Pair], Pair], state: Pair) -> tuple[Pair, Jacobian]:
    """The value and both columns of derivatives, of a function of each step alone."""
    value, linear = jax.linearize(function, state)
    one, zero = jnp.ones_like(state[0]), jnp.zeros_like(state[0])
    return value, (linear((one, zero)), linear((zero, one)))


def _implicit(slopes: Jacobian) -> Jacobian:
    """The inverse of `LEADING` minus the Jacobian."""
    (a, c), (b, d) = slopes
    per_determinant = 1 / ((LEADING - a) * (LEADING - d) - b * c)
    return jax.tree.map(lambda x: x * per_determinant, ((LEADING - d, c), (b, LEADING - a)))


def _times(matrix: Jacobian, vector: Pair) -> Pair:
    first, second = (a * vector[0] + b * vector[1] for a, b in zip(*matrix, strict=True))
    return first, second


def _combined(weights: tuple[float, ...], history: tuple[Pair, ...]) -> Pair:
    return jax.tree.map(lambda *past: sum(map(jnp.multiply, weights, past)), *history)


def respond(slopes: Jacobian, source: Pair) -> Pair:
    """The y with dy/dt = J y + source. Each part of `source` has steps as its first axis."""

    def advance(history: Array, step: tuple[Jacobian, Array]) -> tuple[Array, Array]:
        inverse, forced = step
        known = forced - sum(weight * past for weight, past in zip(EARLIER, history, strict=True))
        found = jnp.stack(_times(inverse, (known[0], known[1])))
        return jnp.concatenate([found[None], history[:-1]]), found

    forced = jnp.stack(source, axis=1)
    start = jnp.zeros((len(EARLIER), *forced.shape[1:]))
    found = lax.scan(advance, start, (_implicit(slopes), forced))[1]
    return found[:, 0], found[:, 1]


def _march(rate: Rate, conditions: PyTree) -> tuple[Pair, Array]:
    def advance(history: tuple[Pair, ...], here: PyTree) -> tuple[tuple[Pair, ...], tuple]:
        known = _combined(EARLIER, history)

        def improve(state: tuple[Pair, Array, Array]) -> tuple[Pair, Array, Array]:
            y, _, count = state
            value, slopes = jacobian(lambda y: rate(y, here), y)
            residual = jax.tree.map(lambda y, k, f: LEADING * y + k - f, y, known, value)
            step = _times(_implicit(slopes), residual)
            longest = LONGEST_STEP / (1 + count / 8)  # shrinks, which breaks any cycle
            y = jax.tree.map(lambda y, s: y - jnp.clip(s, -longest, longest), y, step)
            return y, jnp.abs(step[0]) + jnp.abs(step[1]), count + 1

        def near(guess: Array, last: Array) -> Array:
            return jnp.clip(guess, last - LONGEST_STEP, last + LONGEST_STEP)

        guess = jax.tree.map(near, _combined(PREDICTED, history), history[0])
        y, size, _ = lax.while_loop(
            lambda state: (state[1] > LAST_STEP) & (state[2] < MOST_STEPS),
            improve,
            (guess, jnp.ones(()), jnp.zeros(())),
        )
        return (y, *history[:-1]), (y, size)

    return lax.scan(advance, ((jnp.zeros(()), jnp.zeros(())),) * len(EARLIER), conditions)[1]


def integrate(rate: Rate, conditions: PyTree) -> tuple[Pair, Float[Array, " step"]]:
    """The solution of dy/dt = rate(y, conditions), and Newton's last step at each time.

    Compare that step with `LAST_STEP`. Derivatives are those of the solution.
    """
    count = len(jax.tree.leaves(conditions)[0])
    weights = np.array([LEADING, *EARLIER])

    def derivative(y: Array) -> Array:
        padded = jnp.pad(y, (len(EARLIER), 0))
        return jnp.asarray(
            sum(w * padded[len(EARLIER) - i :][:count] for i, w in enumerate(weights))
        )

    def residual(y: Pair) -> Pair:
        return jax.tree.map(lambda y, f: derivative(y) - f, y, rate(y, conditions))

    def tangent_solve(linear: Callable[[Pair], Pair], source: Pair) -> Pair:
        one, zero = jnp.ones(count), jnp.zeros(count)
        first, second = (
            jax.tree.map(lambda y, r: derivative(y) - r, probe, linear(probe))
            for probe in ((one, zero), (zero, one))
        )
        return respond((first, second), source)

    start = jnp.zeros(count), jnp.zeros(count)
    return lax.custom_root(
        residual, start, lambda *_: _march(rate, conditions), tangent_solve, has_aux=True
    )
