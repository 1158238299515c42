"""How another code's linear theory differs from that of CLASS."""

from typing import NamedTuple

from jaxtyping import Array, Float

from ..core.constants import Z_ADIABATIC, Z_START
from ..inputs.settings import Settings

DRIFT_Z = 5.0  # the redshift from which the growth factor drifts


class LinearConvention(NamedTuple):
    variance: float  # the variance of halos, over CLASS's
    drift: float  # the fall of the growth factor, for each unit of redshift
    t_ad: float  # the adiabatic temperature, over CLASS's
    z_adiabatic: float  # the redshift from which compression heats the gas

    def variance_ratio(self, z: Float[Array, "*z"]) -> Float[Array, "*z"]:
        return self.variance * (1 - self.drift * (z - DRIFT_Z)) ** 2


CONVENTIONS = {
    "standard": LinearConvention(1.0, 0.0, 1.0, Z_ADIABATIC),
    # Zeus21's match to 21cmFAST 3 (Cruz et al. 2024).
    "21cmfast": LinearConvention(0.975, 0.000248, 0.95, Z_START),
}


def linear_convention(settings: Settings) -> LinearConvention:
    return CONVENTIONS[settings.linear_theory]
