"""Whether the grids resolve this point of the parameters.

The thresholds are just below the least value at which a tolerance was missed, in
`benchmarks/prior.py`. Errors fall faster with `precision` than these measures do.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..core.status import Fault, Status
from ..igm.radiation import ByField, Radiation
from ..inputs.settings import Settings
from ..numerics import AnyArray

ROUGHEST_RADIATION, ROUGHEST_RATE = 1e-3, 4e-3  # in their logarithms
LEAST_SHARE = 2e-3  # of Pop III, below which its tolerance is a share of Pop II's rate


def _smooth(roughness: Array, largest: float, settings: Settings) -> Status:
    return Fault.ROUGH.unless(~(jnp.abs(roughness) > largest * settings.precision**2.5))


def radiation_status(
    rows: Float[AnyArray, "row radiation_z"], light: ByField[Radiation], settings: Settings
) -> Status:
    """A kink, as where an evolving efficiency reaches its cap, shows in all that stars emit."""
    return _smooth(
        jnp.stack([rows @ field.ln_total for field in light]), ROUGHEST_RADIATION, settings
    )


def rate_status(
    rows: Float[AnyArray, "row node"], ln_rate: Float[Array, "pop node"], settings: Settings
) -> Status:
    ratio = jnp.exp(ln_rate - ln_rate[:1]) @ jnp.abs(rows.T)
    return _smooth(ln_rate @ rows.T * jnp.minimum(ratio / LEAST_SHARE, 1), ROUGHEST_RATE, settings)
