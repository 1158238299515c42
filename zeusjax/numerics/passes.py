"""Sums and products in the forms that XLA runs fastest on a CPU, in reverse mode too."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jax.experimental.xla_metadata import set_xla_metadata
from jaxtyping import Array, Float, PyTree

Left = Float[Array, "*batch row inner"]
Right = Float[Array, "*batch inner column"]
Product = Float[Array, "*batch row column"]


def apart(function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """A call that XLA fuses with nothing around it: too long a fused loop is not vectorised."""
    with set_xla_metadata(inlineable="false"):
        return jax.jit(function)(*arguments)


@jax.custom_jvp
def row_sums(arrays: PyTree) -> PyTree:
    """Each array summed over its last axis, all in one pass, so that none of them is stored."""
    zeros = jax.tree.map(lambda x: np.zeros((), x.dtype), arrays)
    last = jax.tree.leaves(arrays)[0].ndim - 1
    return lax.reduce(arrays, zeros, partial(jax.tree.map, lax.add), (last,))


@row_sums.defjvp
def _row_sums_jvp(primals: tuple[PyTree], tangents: tuple[PyTree]) -> tuple[PyTree, PyTree]:
    return row_sums(*primals), jax.tree.map(partial(jnp.sum, axis=-1), *tangents)


@jax.custom_jvp
def matmul(a: Left, b: Right) -> Product:
    """a @ b, for a small `a`. Reverse mode stores a.T, which halves the time of its product."""
    return a @ b


@partial(matmul.defjvp, symbolic_zeros=True)
def _matmul_jvp(primals: tuple, tangents: tuple) -> tuple[Product, Product]:
    (a, b), (a_moved, b_moved) = primals, tangents
    terms = [] if isinstance(a_moved, SymbolicZero) else [a_moved @ b]
    if not isinstance(b_moved, SymbolicZero):
        stored = map(lax.optimization_barrier, (a.mT, b_moved))
        terms.append(jnp.einsum("...ji,...jk->...ik", *stored))
    return matmul(a, b), sum(terms[1:], terms[0])
