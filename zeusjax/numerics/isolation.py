"""Keeps a failed evaluation from spoiling the derivatives of the batch it is in."""

from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ..core.status import Status, failures


def isolated(
    function: Callable[[Any], tuple[PyTree, Status]], inputs: PyTree
) -> tuple[PyTree, Status]:
    """Call `function`. Where its status is a failure, outputs are NaN and derivatives are 0.

    A `where` on the outputs is not enough, since a zero cotangent times a NaN is NaN. The
    tangents are therefore also cut at the inputs, which reverse mode reaches last. That covers
    every kind of failure, even one inside a user's module.
    """

    @partial(jax.jit, inline=True)  # so that the derivative need not trace it again
    def masked(inputs: PyTree) -> tuple[PyTree, Status]:
        outputs, status = function(inputs)
        return jax.tree.map(lambda x: jnp.where(failures(status) == 0, x, jnp.nan), outputs), status

    call = jax.custom_jvp(masked)

    def jvp(primals: tuple[PyTree], tangents: tuple[PyTree]) -> tuple[Any, Any]:
        moves = jax.tree.map(
            lambda t: not isinstance(t, jax.custom_derivatives.SymbolicZero), tangents[0]
        )
        moving, fixed = eqx.partition(primals[0], moves)
        outputs, linear, status = jax.linearize(
            lambda part: masked(eqx.combine(part, fixed)), moving, has_aux=True
        )
        cut = jax.tree.map(
            lambda t: jnp.where(failures(status) == 0, t, 0), eqx.filter(tangents[0], moves)
        )
        return (outputs, status), (linear(cut), np.zeros((), jax.dtypes.float0))

    call.defjvp(jvp, symbolic_zeros=True)
    return call(inputs)
