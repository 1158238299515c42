"""Derivatives of a compiled function that are taken outside `jit`.

JAX would split the function in two, and pass thousands of arrays between the halves through Python.
Here the value keeps its own compiled code, and the derivative is one program that starts afresh.
"""

from collections.abc import Callable
from functools import partial

import equinox as eqx
import jax
from jax.extend.core import get_opaque_trace_state
from jaxtyping import PyTree

with jax.core.eval_context():
    UNTRANSFORMED = get_opaque_trace_state()

Settled = tuple[Callable, tuple]  # a function, and its static arguments by name


def call(function: Callable, *arguments: PyTree, **static: object) -> PyTree:
    """`function(*arguments, **static)`."""
    plain = get_opaque_trace_state() == UNTRANSFORMED
    if plain or isinstance(jax.device_put(0.0), jax.core.Tracer):  # as all values are under `jit`
        return function(*arguments, **static)
    return _whole(arguments, settled=(function, tuple(static.items())))


def _applied(settled: Settled, arguments: tuple) -> PyTree:
    return settled[0](*arguments, **dict(settled[1]))


@eqx.filter_custom_jvp
def _whole(arguments: tuple, *, settled: Settled) -> PyTree:
    return _applied(settled, arguments)


@_whole.def_jvp
def _whole_jvp(primals: tuple, tangents: tuple, *, settled: Settled) -> tuple[PyTree, PyTree]:
    return _whole(*primals, settled=settled), _moved(settled, primals, tangents)


@partial(jax.jit, static_argnums=0)
@partial(jax.checkpoint, prevent_cse=False, static_argnums=(0,))
def _moved(settled: Settled, primals: tuple, tangents: tuple) -> PyTree:
    return eqx.filter_jvp(partial(_applied, settled), primals, tangents)[1]
