"""A linear recursion over levels: y[i + 1] = (y[i] factor[i]) @ matrix[i] + source[i + 1].

The plain form is a `lax.scan`. Its gradient would store every level, and find a slope for every
element of every matrix. Here the derivative is written as the same recursion with another source,
so reverse mode is one more scan, which stores nothing.
"""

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
    """Matrices that depend on one number alone, with their derivative in that `parameter`.

    Reverse mode then finds one slope, where it would find one for each of their elements.
    """

    value: Matrices
    slope: Matrices
    parameter: Float[Array, ""]

    def mapped(self, linear: Callable[[Array], Array]) -> "Family":
        return Family(linear(self.value), linear(self.slope), self.parameter)


class Factor(NamedTuple):
    """A positive factor and its logarithm. Only the logarithm is differentiated."""

    value: ByLevel
    ln: ByLevel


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
    """The rows that leave the last level, and y at every level.

    The rows that leave a level are (y factor) @ matrix. A level's y is its source plus the rows
    that leave the level before it, or plus `start` at the first. `reverse` starts at the last.
    """
    return _scan(reverse, factor.value, matrix.value, start, source)


@partial(recursion.defjvp, symbolic_zeros=True)
def _recursion_jvp(reverse: bool, primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    """The tangent of y, plus y dln(factor), obeys the same recursion with another source."""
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
