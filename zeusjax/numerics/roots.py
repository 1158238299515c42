"""Roots by Newton's method, differentiated implicitly."""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PyTree

from . import on_cpu

Vector = Float[Array, " n"]
MAX_STEPS = 40
LONGEST_STEP = 4.0
# Convergence is quadratic, so a step of this size leaves an error near 1e-9.
LAST_STEP = 1e-4

System = Callable[[Array], tuple[Array, PyTree]]  # gives the residual, and its derivatives


def frozen(function: Callable) -> Callable:
    """A function from `eqx.filter_closure_convert`, with no derivatives in what it closed over."""
    arrays, rest = eqx.partition(function, eqx.is_array)
    return eqx.combine(lax.stop_gradient(arrays), rest)


def implicit_root(
    system: System,
    guess: Array,
    search: Callable[[System, Array], tuple[Array, Array]],
    solve: Callable[[PyTree, Array], Array],
) -> tuple[Array, Array]:
    """The root and the last step of `search(system, guess)`, with the derivatives of the root.

    `solve(derivatives, y)` inverts the Jacobian, which `lax.custom_root` would have to build again.
    """
    closed = eqx.filter_closure_convert(system, guess)
    root, last_step = search(frozen(closed), lax.stop_gradient(guess))
    return _following(closed, root, solve=solve), last_step


@eqx.filter_custom_jvp
def _following(system: System, root: Array, *, solve: Callable) -> Array:
    return root


@_following.def_jvp
def _following_jvp(primals: tuple, tangents: tuple, *, solve: Callable) -> tuple[Array, Array]:
    root = _following(*primals, solve=solve)
    (_, derivatives), (moved, _) = eqx.filter_jvp(lambda f: f(root), primals[:1], tangents[:1])
    return root, solve(derivatives, -moved)


def newton_root(
    system: Callable[[Vector], tuple[Vector, Float[Array, "n n"]]], guess: Vector
) -> tuple[Vector, Float[Array, ""]]:
    """The x at which a residual vanishes, and the size of the last step towards it.

    `system` gives the residual and its Jacobian, whose error must be of second order in the
    residual. The loop is bounded, so compare the step with `LAST_STEP`.
    """
    return implicit_root(system, guess, _newton, jnp.linalg.solve)


def _newton(system: System, guess: Vector) -> tuple[Vector, Array]:
    def unfinished(state: tuple[Vector, Array, Array]) -> Array:
        _, size, count = state
        return (size > LAST_STEP) & (count < MAX_STEPS)

    def improve(state: tuple[Vector, Array, Array]) -> tuple[Vector, Array, Array]:
        x, _, count = state
        step = _solve(*system(x)[::-1])
        longest = LONGEST_STEP / (1 + count / 4)  # shrinks, which breaks any cycle
        return x - jnp.clip(step, -longest, longest), jnp.max(jnp.abs(step)), count + 1

    return lax.while_loop(unfinished, improve, (guess, jnp.ones(()), jnp.zeros(())))[:2]


def _solve(matrix: Float[Array, "n n"], y: Vector) -> Vector:
    if not on_cpu():  # there, only square matrices are factored in batches
        return jnp.linalg.solve(matrix, y)
    # Factoring [matrix, y] leaves one triangular solve and no permutation to apply.
    factors = lax.linalg.lu(jnp.column_stack([matrix, y]))[0]
    return lax.linalg.triangular_solve(factors[:, :-1], factors[:, -1:], left_side=True)[:, 0]
