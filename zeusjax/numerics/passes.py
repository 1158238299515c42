"""The forms of sums and products that XLA runs fastest on a CPU."""

from collections.abc import Callable
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jaxtyping import Array, PyTree

from . import on_cpu


def apart(function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """A call that XLA fuses with nothing around it: too long a fused loop is not vectorised.

    Reverse mode would store every step of a long function here. For that, use `fenced`.
    """
    if not on_cpu():
        return function(*arguments)

    def unmarked(*arguments: PyTree) -> PyTree:  # or the calls within it would inherit the mark
        with set_xla_metadata(inlineable="true"):
            return function(*arguments)

    with set_xla_metadata(inlineable="false"):
        return jax.jit(unmarked)(*arguments)


def fenced(tree: PyTree) -> PyTree:
    """The same arrays, each stored once, and so are their derivatives."""
    return apart(lambda given: jax.tree.map(jnp.copy, given), tree)


def elementwise(function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """A long formula, on arguments that broadcast. Flat and `fenced`, its loops are vectorised."""
    shape = jnp.broadcast_shapes(*map(jnp.shape, jax.tree.leaves(arguments)))
    flat = fenced(jax.tree.map(lambda x: jnp.broadcast_to(x, shape).ravel(), arguments))
    return jax.tree.map(lambda x: x.reshape(shape), fenced(function(*flat)))


def exp_of(exponent: Callable[..., Array], *arguments: PyTree) -> Array:
    """exp(exponent(*arguments)), in one pass of its own, which XLA would repeat in every user."""
    return _exp_of(arguments, exponent=exponent)


@eqx.filter_custom_jvp
def _exp_of(arguments: tuple, *, exponent: Callable[..., Array]) -> Array:
    return apart(lambda *given: jnp.exp(exponent(*given)), *arguments)


@_exp_of.def_jvp
def _exp_of_jvp(primals: tuple, tangents: tuple, *, exponent: Callable) -> tuple[Array, Array]:
    value = _exp_of(*primals, exponent=exponent)
    return value, value * eqx.filter_jvp(exponent, primals[0], tangents[0])[1]


def short_sum(terms: Array, axis: int = 0) -> Array:
    """The sum over an axis of a few terms. Written out, it fuses with what is around it."""
    first, *rest = jnp.unstack(terms, axis=axis)
    return sum(rest, first)


@jax.custom_jvp
def row_sums(arrays: PyTree) -> PyTree:
    """Each array summed over its last axis, all in one pass, so that none of them is stored."""
    zeros = jax.tree.map(lambda x: np.zeros((), x.dtype), arrays)
    last = jax.tree.leaves(arrays)[0].ndim - 1
    return lax.reduce(arrays, zeros, partial(jax.tree.map, lax.add), (last,))


@row_sums.defjvp
def _row_sums_jvp(primals: tuple[PyTree], tangents: tuple[PyTree]) -> tuple[PyTree, PyTree]:
    return row_sums(*primals), jax.tree.map(partial(jnp.sum, axis=-1), *tangents)
