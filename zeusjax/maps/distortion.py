"""Redshift-space distortions in a map with bubbles: mu^2 int u dW, as in the spectra.

u = E[T21 | W] comes from the walk's own backward pass, as a table for each shell of modes.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..core.constants import FAINT
from ..pipeline.walk_power import Walked
from ..spectra.walk.moments import expectation

HEIGHTS = np.linspace(-4.5, 4.5, 73)  # W over its rms


def expected_brightness(
    walked: Walked, t: Float[Array, " shell"]
) -> Float[Array, "shell height z"]:
    """u over `Medium.scale`, at each of `HEIGHTS`, where the walk has come this far."""
    through, values = walked.walk.passage, expectation(walked.walk, walked.ending)
    heights = through.levels.w / jnp.sqrt(through.levels.t + FAINT)
    on_heights = jnp.vectorize(jnp.interp, signature="(h),(n),(n)->(h)")
    with jax.numpy_rank_promotion("allow"):
        tables = on_heights(HEIGHTS, heights[1:, :, ::-1], values[1:, :, ::-1])
    first = jnp.broadcast_to(values[:1, :, :1], tables[:1].shape)
    weights = through.steps.weights(jnp.log(t + FAINT))
    return jnp.einsum("sl,lzh->shz", weights, jnp.concatenate([first, tables]))


def brightness_at(table: Float[Array, "height *column"], height: Array) -> Array:
    """For each cell, from a table whose other axes broadcast with the cells."""
    place = jnp.clip((height - HEIGHTS[0]) / (HEIGHTS[1] - HEIGHTS[0]), 0, len(HEIGHTS) - 1.001)
    low, flat = place.astype(np.int32), table.reshape(len(table), -1)
    column = jnp.arange(flat.shape[1]).reshape(table.shape[1:])
    value, following = (flat.at[low + i, column].get(mode="clip") for i in (0, 1))
    return value + (place - low) * (following - value)
