"""Whether the mean universe has an answer at this point, and whether the grids resolve it.

The thresholds of roughness are just below the least value at which a tolerance was missed, in
`benchmarks/prior.py`. Errors fall faster with `precision` than these measures do.
"""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..core.constants import Z_START
from ..core.status import MOST_IONIZED, Fault, Status
from ..cosmology.halos import built_in_mass_function
from ..igm.gas import Gas
from ..igm.scattering import COLDEST_K
from ..inputs.settings import Resolution, Settings
from ..numerics import AnyArray
from ..numerics.roughness import roughness_rows
from ..numerics.splines import Spline
from ..stars.sources import Stars

ROUGHEST_RADIATION, ROUGHEST_RATE = 1e-3, 4e-3  # in their logarithms
WALK_LEEWAY = 15.0  # the factor of the first of those, for the tolerances that hold with bubbles
LEAST_SHARE = 2e-3  # of Pop III, below which its tolerance is a share of Pop II's rate
Z_PROMISED = 30.0  # the tolerances hold below this redshift
MEMORY = 0.3  # an output feels the sources up to this far behind it, in ln(1 + z)

Rows = Float[AnyArray, "row node"]


def roughness(spline: Spline, z: Float[np.ndarray, " z"], settings: Settings) -> Rows:
    """Differences that estimate the spline's error, at the nodes that matter to these redshifts."""
    joints = [*built_in_mass_function(settings).kinks, Z_START]
    last = min(math.log1p(z.max()) + MEMORY, math.log1p(Z_PROMISED))
    return roughness_rows(np.asarray(spline.nodes), last, np.log1p(joints).tolist())


def _smooth(roughness: Array, largest: float, resolution: Resolution) -> Status:
    return Fault.ROUGH.unless(~(jnp.abs(roughness) > largest * resolution.precision**2.5))


def mean_status(stars: Stars, gas: Gas, rows: Rows) -> Status:
    """The faults of the mean universe. A NaN is left for the check of the outputs to name."""
    spin, light = gas.spin, gas.light
    # A kink, as where an evolving efficiency reaches its cap, shows in all that the stars emit.
    kinks = jnp.stack([rows @ field.ln_total for field in light.fields])
    return (
        Fault.VARIANCE.unless(stars.kernel.response.is_linear())
        | Fault.FEEDBACK.unless(~stars.mean.unsolved)
        | _smooth(kinks, ROUGHEST_RADIATION, light.kernel.shells.resolution)
        | gas.history.status
        | Fault.COLD_GAS.unless(~(gas.history.t_k < COLDEST_K))
        | Fault.UNPHYSICAL.unless((spin.x_alpha >= 0) & (spin.t_s > 0) & jnp.isfinite(spin.t21))
    )


def rate_status(rows: Rows, ln_rate: Float[Array, "pop node"], resolution: Resolution) -> Status:
    ratio = jnp.exp(ln_rate - ln_rate[:1]) @ jnp.abs(rows.T)
    kinks = ln_rate @ rows.T * jnp.minimum(ratio / LEAST_SHARE, 1)
    return _smooth(kinks, ROUGHEST_RATE, resolution)


def mostly_neutral(x_hi: Float[Array, " z"]) -> Status:
    """Whether fluctuations that leave out the bubbles can be trusted."""
    return Fault.IONIZED.unless(~(x_hi < 1 - MOST_IONIZED))
