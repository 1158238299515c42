"""A linear recursion over levels: y[i + 1] = (y[i] factor[i]) @ matrix[i] + source[i + 1].

The plain form is a `lax.scan`. Its gradient would store every level. Here the derivative is written
as the same recursion with another source, so reverse mode is one more scan, which stores nothing.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float

from . import AnyArray

ByLevel = Float[Array, "level row node"]
Matrices = Float[AnyArray, "level node node"]
Start = Float[Array, "row node"]


class Factor(NamedTuple):
    """A positive factor and its logarithm. Only the logarithm is differentiated."""

    value: ByLevel
    ln: ByLevel


def _scan(
    reverse: bool, factor: ByLevel, matrix: Matrices, start: Start, source: ByLevel | None
) -> tuple[Start, ByLevel]:
    def step(arriving: Start, level: tuple) -> tuple[Start, Start]:
        factor, matrix, source = level
        here = arriving if source is None else arriving + source
        return (here * factor) @ matrix, here

    return lax.scan(step, start, (factor, matrix, source), reverse=reverse)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def recursion(
    reverse: bool, factor: Factor, matrix: Matrices, start: Start, source: ByLevel | None
) -> tuple[Start, ByLevel]:
    """The rows that leave the last level, and y at every level. The matrices are constants.

    The rows that leave a level are (y factor) @ matrix. A level's y is its source plus the rows
    that leave the level before it, or plus `start` at the first. `reverse` starts at the last.
    """
    return _scan(reverse, factor.value, matrix, start, source)


@partial(recursion.defjvp, symbolic_zeros=True)
def _recursion_jvp(reverse: bool, primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    """The tangent of y, plus y dln(factor), obeys the same recursion with another source."""
    (left, found), factor, matrix = recursion(reverse, *primals), primals[0].value, primals[1]
    ln_factor, start, source = (
        None if isinstance(x, SymbolicZero) else x for x in (tangents[0].ln, *tangents[2:])
    )
    scaled = 0 * found if ln_factor is None else found * ln_factor
    start = jnp.zeros_like(found[0]) if start is None else start
    source = scaled if source is None else scaled + source
    left_moved, found_moved = _scan(reverse, factor, matrix, start, source)
    return (left, found), (left_moved, found_moved - scaled)
