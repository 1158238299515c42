"""The points outside bubbles: forward to their gas, and to their T21.

T21 depends on the whole path, through the floors of the driven fields. Among the survivors that
end at the same W, the floors are taken as lognormal, with their true means and variances, and as
fully correlated. T21 is averaged over that spread, and is linear in the floors about it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from ...core.constants import FAINT
from ...igm.excursion import Barrier
from ...igm.gas import Driven
from ...igm.line import Parcel, brightness_slopes
from ...numerics import Values, as_columns, with_slope
from ...numerics.elementary import inverse
from ...numerics.passes import elementwise, fenced
from .gas import Lognormals, Surroundings, ln_lognormal, parcel_at
from .transitions import Nodes, Passage, tilted

ByField = Float[Array, "level field z"]


class Irradiation(NamedTuple):
    """The driven fields along the walk. At each level, a window changes to the next step's."""

    tilts: Float[Array, "level field z 2"]  # of E
    window: ByField  # omega
    amplitude: ByField  # omega/g
    gain: ByField  # of the floor, over E


class Survival(NamedTuple):
    unit: Float[Array, "z 1"]  # sqrt(S_c)
    passage: Passage
    fields: Irradiation
    carried: Float[Array, "level _ z node"]  # as `Passage.forward` gives them
    # At the last level:
    mass: Nodes  # the probability of each node
    lognormal: Float[Array, "field z node"]  # E
    floors: Float[Array, "field z node"]  # their means
    spread: Float[Array, "field z node"]  # the rms of their logarithms


def at_steps(place: int | slice, tree: PyTree) -> PyTree:
    return jax.tree.map(lambda x: x[place], tree)


def per_mass(mass: Array) -> Array:
    return inverse(mass + FAINT**4)


def walk_forward(through: Passage, barrier: Barrier, driven: Lognormals) -> Survival:
    """The survivors' distribution, and their mean floors, from S = 0 to S_c."""
    unit, levels = jnp.sqrt(barrier.s_last)[:, None], through.levels
    width = (driven.bias * unit.T)[None, ..., None]
    offset = ln_lognormal(width, levels.top[:, None], levels.t[:, None])
    fields = Irradiation(
        jnp.concatenate(jnp.broadcast_arrays(-width, offset), axis=-1),
        driven.bias[None] * driven.amplitude[1:],
        driven.amplitude[1:],
        -jnp.diff(driven.amplitude, axis=0),
    )
    last, carried = through.forward(fields.tilts, fields.gain)
    floors, square = jnp.split(last[1:] * per_mass(last[:1]), 2)
    spread = jnp.sqrt(jnp.log(jnp.maximum(square / (floors**2 + FAINT**2), 1 + 1e-12)))
    lognormal = tilted(fields.tilts[-1], through.steps.basis[-1])
    return Survival(unit, through, fields, carried, last[0], lognormal, floors, spread)


def last_densities(through: Passage, barrier: Barrier) -> Nodes:
    """W at the nodes of the last level."""
    return jnp.sqrt(barrier.s_last)[:, None] * at_steps(-1, through.levels).w


def neutral_means(through: Passage, barrier: Barrier, mass: Nodes) -> tuple[Array, Array]:
    """E[n] and E[n/rho]: the share outside bubbles, by mass and by volume."""
    density, columns = last_densities(through, barrier), as_columns(barrier)
    by_mass, by_volume = (
        jnp.minimum(mean_over(mass, local(density)), 1)
        for local in (columns.neutral_gas, columns.neutral_fraction)
    )
    return by_mass, by_volume


class Ending(NamedTuple):
    """T21 over `Medium.scale` at the end of the walk, and its partial derivatives."""

    value: Nodes
    by_density: Nodes
    by_field: Driven[Nodes]
    by_gas: Parcel  # its `t_k` is the slope in ln T_k


def _local(gas: Surroundings, s: Values, density: Values, fields: Driven[Values]) -> Ending:
    """For each unit of neutral gas, with the slopes in the fields themselves."""
    moving = 4 + len(fields.radio)  # the parts of a parcel that the walk sets

    def parcel_of(density: Values, fields: Driven[Values]) -> tuple:
        return parcel_at(gas, density, s, fields)[:moving]

    parcel, pull_back = jax.vjp(parcel_of, density, fields)
    per_mass, slopes = brightness_slopes(gas.medium, parcel := Parcel(*fenced(parcel)))
    by_gas = slopes._replace(t_k=slopes.t_k * parcel.t_k)
    by_density, by_field = pull_back(fenced(slopes[:moving]))
    return Ending(per_mass, by_density, by_field, by_gas)


def brightness_ending(walk: Survival, barrier: Barrier, gas: Surroundings) -> Ending:
    """The mean over two values of the floors, one rms of their logarithms to each side."""
    last, density = at_steps(-1, walk.fields), last_densities(walk.passage, barrier)
    amplitude, window = (one[..., None] * walk.lognormal for one in (last.amplitude, last.window))
    swing = jnp.stack([swing := jnp.tanh(walk.spread), -swing], axis=1)
    fields = Driven(*(walk.floors[:, None] * (1 + swing) + amplitude[:, None]))
    barrier, gas = as_columns((barrier, gas))
    local = elementwise(_local, gas, barrier.s_last, density, fields)

    # `by_field` becomes the slope in the mean floor, and h_W keeps the sum h as it is.
    moved = Driven(*map(jnp.multiply, swing, local.by_field))
    local, moved = jax.tree.map(lambda both: (both[0] + both[1]) / 2, (local, moved))
    neutral, rising = with_slope(barrier.neutral_gas, density)
    by_density = local.by_density - local.value - sum(map(jnp.multiply, window, moved))
    by_floor = Driven(*map(jnp.add, local.by_field, moved))
    found = local._replace(by_density=by_density, by_field=by_floor)
    found = jax.tree.map(lambda x: neutral * x, found)
    return found._replace(by_density=found.by_density + rising * local.value)


def mean_over(
    mass: Float[Array, "*row node"], values: Float[Array, "*row node"]
) -> Float[Array, "*row"]:
    return (mass * values) @ jnp.ones(mass.shape[-1])
