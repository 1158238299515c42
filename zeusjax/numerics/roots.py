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
    find = eqx.filter_closure_convert(lambda: search(closed, lax.stop_gradient(guess)))
    return _root(closed, find, solve=solve)


@eqx.filter_custom_jvp
def _root(system: System, find: Callable, *, solve: Callable) -> tuple[Array, Array]:
    """The search stays differentiable, since a second derivative of a scan drops the rule below."""
    return find()


@_root.def_jvp
def _root_jvp(primals: tuple, tangents: tuple, *, solve: Callable) -> tuple[tuple, tuple]:
    root, last_step = _root(*primals, solve=solve)
    (_, derivatives), (moved, _) = eqx.filter_jvp(lambda f: f(root), primals[:1], tangents[:1])
    return (root, last_step), (None if moved is None else solve(derivatives, -moved), None)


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
