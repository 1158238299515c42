"""Newton's method for a small system, differentiated implicitly."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from . import on_cpu

Vector = Float[Array, " n"]
MAX_STEPS = 40
LONGEST_STEP = 4.0
# Convergence is quadratic, so a step of this size leaves an error near 1e-9.
LAST_STEP = 1e-4


def newton_root(
    system: Callable[[Vector], tuple[Vector, Float[Array, "n n"]]], guess: Vector
) -> tuple[Vector, Float[Array, ""]]:
    """The x at which a residual vanishes, and the size of the last step towards it.

    `system` gives the residual and its Jacobian, which need only be exact near the root. The loop
    is bounded, so compare the step with `LAST_STEP`. Derivatives are those of the solution.
    """

    def solve(_: Callable, start: Vector) -> tuple[Vector, Array]:
        def unfinished(state: tuple[Vector, Array, Array]) -> Array:
            _, size, count = state
            return (size > LAST_STEP) & (count < MAX_STEPS)

        def improve(state: tuple[Vector, Array, Array]) -> tuple[Vector, Array, Array]:
            x, _, count = state
            step = _solve(*system(x)[::-1])
            longest = LONGEST_STEP / (1 + count / 4)  # shrinks, which breaks any cycle
            return x - jnp.clip(step, -longest, longest), jnp.max(jnp.abs(step)), count + 1

        return lax.while_loop(unfinished, improve, (start, jnp.ones(()), jnp.zeros(())))[:2]

    def tangent_solve(linear: Callable[[Vector], Vector], y: Vector) -> Vector:
        return jnp.linalg.solve(jax.vmap(linear, out_axes=1)(jnp.eye(len(y))), y)

    return lax.custom_root(
        lambda x: system(x)[0], lax.stop_gradient(guess), solve, tangent_solve, has_aux=True
    )


def _solve(matrix: Float[Array, "n n"], y: Vector) -> Vector:
    if not on_cpu():  # there, only square matrices are factored in batches
        return jnp.linalg.solve(matrix, y)
    # Factoring [matrix, y] leaves one triangular solve and no permutation to apply.
    factors = lax.linalg.lu(jnp.column_stack([matrix, y]))[0]
    return lax.linalg.triangular_solve(factors[:, :-1], factors[:, -1:], left_side=True)[:, 0]
