"""A linear recursion over levels, whose derivative is the same recursion with another source."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float

ByLevel = Float[Array, "level row node"]
Matrices = Float[Array, "level node node"]
Start = Float[Array, "row node"]


class Family(NamedTuple):
    """Matrices that depend on one number alone.

    Reverse mode then finds one slope, where it would find one for each of their elements.
    """

    value: Matrices
    slope: Matrices
    parameter: Float[Array, ""]

    def mapped(self, linear: Callable[[Array], Array]) -> "Family":
        return Family(linear(self.value), linear(self.slope), self.parameter)


class Factor(NamedTuple):
    value: ByLevel
    ln: ByLevel  # derivatives go through this


@jax.custom_jvp
def apply(rows: ByLevel, matrix: Family) -> ByLevel:
    """rows @ matrix, at each level."""
    return rows @ matrix.value


@partial(apply.defjvp, symbolic_zeros=True)
def _apply_jvp(primals: tuple, tangents: tuple) -> tuple[ByLevel, ByLevel]:
    (rows, matrix), (moved, (_, _, parameter)) = primals, tangents
    found = apply(rows, matrix)
    slope = jnp.zeros_like(found) if isinstance(moved, SymbolicZero) else moved @ matrix.value
    if not isinstance(parameter, SymbolicZero):
        slope += parameter * (rows @ matrix.slope)
    return found, slope


def _scan(
    reverse: bool,
    factor: ByLevel,
    matrix: Matrices,
    start: Start,
    source: ByLevel | None,
    onward: ByLevel | None = None,
) -> tuple[Start, ByLevel]:
    def step(arriving: Start, level: tuple) -> tuple[Start, Start]:
        factor, matrix, source, onward = level
        here = arriving if source is None else arriving + source
        leaving = (here * factor) @ matrix
        return leaving if onward is None else leaving + onward, here

    return lax.scan(step, start, (factor, matrix, source, onward), reverse=reverse)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def recursion(
    reverse: bool, factor: Factor, matrix: Family, start: Start, source: ByLevel | None
) -> tuple[Start, ByLevel]:
    """What leaves the last level, and y at each: its source, plus what leaves the one before it.

    That is (y factor) @ matrix, and `start` arrives at the first.
    """
    return _scan(reverse, factor.value, matrix.value, start, source)


@partial(recursion.defjvp, symbolic_zeros=True)
def _recursion_jvp(reverse: bool, primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    """So reverse mode is one plain scan, which stores nothing, and a few passes over all levels."""
    (left, found), factor, matrix = recursion(reverse, *primals), primals[0].value, primals[1]
    ln_factor, moved, start, source = (
        None if isinstance(x, SymbolicZero) else x
        for x in (tangents[0].ln, tangents[1].parameter, *tangents[2:])
    )
    scaled = 0 * found if ln_factor is None else found * ln_factor
    onward = None if moved is None else moved * ((found * factor) @ matrix.slope)
    start = jnp.zeros_like(found[0]) if start is None else start
    source = scaled if source is None else scaled + source
    left_moved, found_moved = _scan(reverse, factor, matrix.value, start, source, onward)
    return (left, found), (left_moved, found_moved - scaled)
