"""A model with bubbles walks at only so many redshifts, and interpolates to any more."""

import math
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..cosmology.linear import Linear
from ..inputs.settings import Resolution
from ..numerics import AnyArray
from ..numerics.splines import DEGREE, local_weights
from .outputs import OUTPUTS
from .universe import Reading

STEP = 0.008  # in ln(1 + z), which resolves the quickest end of reionization


def solved_redshifts(z: Float[np.ndarray, " z"], resolution: Resolution) -> np.ndarray:
    """`z` itself, or even nodes over its span if those are fewer."""
    span = math.log1p(z.max()) - math.log1p(z.min())
    count = max(math.ceil(span / STEP * resolution.precision), DEGREE) + 1
    if count >= len(np.unique(z)):
        return z
    return np.clip(np.geomspace(1 + z.min(), 1 + z.max(), count) - 1, z.min(), z.max())


class EveryRedshift(eqx.Module):
    def to_outputs(self, reading: Reading) -> Reading:
        return reading


class FewerRedshifts(NamedTuple):
    weights: Float[Array, "z node"]

    def to_outputs(self, reading: Reading) -> Reading:
        def filled(values: Array) -> Array:
            """What is nowhere negative stays so, where it falls steeply to 0."""
            least = jnp.where(jnp.all(values >= 0, axis=0, keepdims=True), 0, -jnp.inf)
            return jnp.maximum(jnp.tensordot(self.weights, values, 1), least)

        by_z = {n: filled(x) for n, x in reading.outputs.items() if OUTPUTS[n].dims[:1] == ("z",)}
        return Reading(reading.outputs | by_z, reading.status)


def fewer_redshifts(
    linear: Linear, nodes: Float[AnyArray, " node"], z: Float[AnyArray, " z"]
) -> FewerRedshifts:
    return FewerRedshifts(local_weights(jnp.log1p(nodes), jnp.log1p(z)))
