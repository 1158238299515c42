"""Redshift-space distortions in a map with bubbles: mu^2 int u dW, as in the spectra.

u = E[T21 | W] is taken as the neutral gas to expect, times the spin factor of the walk so far.
That factor is shifted to give u its exact mean.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..core.constants import FAINT
from ..igm.excursion import Barrier, neutral_mass
from ..igm.radiation import ByField
from ..inputs.settings import Resolution
from ..numerics import as_columns
from ..pipeline.walk_power import Walked
from ..spectra.walk import survivors
from ..spectra.walk.gas import spin_factor
from ..spectra.walk.steps import from_steps
from ..spectra.walk.transitions import Level


def expected_gas(barrier: Barrier, density: Array, s: Array, s_path: Array) -> Array:
    """The final rho - N to expect of a survivor at W(S) = `density`."""
    ln_ratio = (barrier.bias - 1) * (density - barrier.height(s))
    ahead = barrier._replace(ln_q=jnp.minimum(ln_ratio, 50), s_path=jnp.maximum(s_path - s, 1e-12))
    return jnp.exp(density - s / 2) * neutral_mass(ahead)


def spin_factor_shifts(
    walked: Walked, t: Float[Array, " shell"], resolution: Resolution
) -> Float[Array, "shell z"]:
    """The mean spin factor of the neutral gas at the end of the walk, less that at each t."""
    given, steps, walk, _ = walked
    barrier, gas = as_columns((given.barrier, given.gas))

    def mean_factor(
        found: survivors.Survivors, fields: ByField, lognormal: ByField, level: Level
    ) -> Array:
        density, s = walk.unit * level.w, level.t * barrier.s_last
        weight = found.mass * expected_gas(barrier, density, s, barrier.s_path)
        factor = spin_factor(gas, density, s, survivors.mean_fields(found, fields, lognormal))
        return survivors.mean_over(weight, factor) / (weight.sum(axis=1) + FAINT)

    fields, lognormal = survivors.at_steps(np.s_[:-1], (walk.fields, walk.lognormal))
    earlier = jax.vmap(mean_factor)(walk.earlier, fields, lognormal, walk.transitions.old)
    ends = survivors.at_steps(-1, (walk.fields, walk.lognormal, walk.transitions.new))
    last = mean_factor(walk.last, *ends)
    weights = from_steps(steps, jnp.log(t + FAINT), resolution)
    return weights[:, :-1] @ (last[None] - earlier)
