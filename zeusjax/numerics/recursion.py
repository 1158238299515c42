"""A linear recursion over levels, whose derivative is the same recursion with another source."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float

ByLevel = Float[Array, "level row node"]
Matrices = Float[Array, "level node node"]
Start = Float[Array, "row node"]


def _scan(
    reverse: bool,
    factor: ByLevel,
    matrix: Matrices,
    start: Start,
    source: ByLevel | None,
    onward: ByLevel | None = None,
) -> ByLevel:
    def step(arriving: Start, level: tuple) -> tuple[Start, Start]:
        factor, matrix, source, onward = level
        here = arriving if source is None else arriving + source
        leaving = (here * factor) @ matrix
        return leaving if onward is None else leaving + onward, here

    return lax.scan(step, start, (factor, matrix, source, onward), reverse=reverse)[1]


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def recursion(
    reverse: bool, ln_factor: ByLevel, matrix: Matrices, start: Start, source: ByLevel | None
) -> ByLevel:
    """y at each level: its source, plus (y exp(ln_factor)) @ matrix of the level before it.

    The first has `start` in place of that product. The last matrix is not used.
    """
    return _scan(reverse, jnp.exp(ln_factor), matrix, start, source)


@partial(recursion.defjvp, symbolic_zeros=True)
def _recursion_jvp(reverse: bool, primals: tuple, tangents: tuple) -> tuple[ByLevel, ByLevel]:
    """So reverse mode is one plain scan, which stores nothing, and a few passes over all levels."""
    found, factor, matrix = recursion(reverse, *primals), jnp.exp(primals[0]), primals[1]
    ln_factor, moved, start, source = (None if isinstance(x, SymbolicZero) else x for x in tangents)
    scaled = 0 * found if ln_factor is None else found * ln_factor
    onward = None if moved is None else (found * factor) @ moved
    start = jnp.zeros_like(found[0]) if start is None else start
    source = scaled if source is None else scaled + source
    return found, _scan(reverse, factor, matrix, start, source, onward) - scaled
