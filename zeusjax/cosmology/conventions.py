"""How another code's linear theory differs from that of CLASS."""

from typing import NamedTuple

from jaxtyping import Array, Float

from ..core.constants import Z_ADIABATIC, Z_START
from ..inputs.settings import Settings
from ..numerics import Scalar, Values
from .linear import Linear, Variance

DRIFT_Z = 5.0  # the redshift from which the growth factor drifts
RADIATION_21CMFAST = 8.6e-5  # that code's Omega_r, whatever the cosmology


class Drifting(NamedTuple):
    """The variance of the spectrum at each redshift, times a factor that drifts."""

    ratio: float
    drift: float  # the fall of the growth factor, for each unit of redshift

    def variance(self, linear: Linear, table: Variance, radius: Values, z: Values) -> Array:
        scale = self.ratio * (1 - self.drift * (z - DRIFT_Z)) ** 2
        return scale * linear.variance(table, radius, z)


class GrownFromToday(NamedTuple):
    """Today's variance, with the growth of Carroll, Press and Turner (1992) on every scale."""

    radiation: float  # Omega_r

    def variance(self, linear: Linear, table: Variance, radius: Values, z: Values) -> Array:
        today = linear.background.omega_m / linear.cosmology.h**2
        matter = today * (1 + z) ** 3
        share = matter / (1 - today + matter + self.radiation * (1 + z) ** 4)
        growth = _suppression(share) / (_suppression(today) * (1 + z))
        return growth**2 * linear.variance(table, radius, 0 * z)


def _suppression(omega_m: Float[Array, "*z"] | Scalar) -> Array:
    return omega_m / (1 / 70 + omega_m * (209 - omega_m) / 140 + omega_m ** (4 / 7))


class LinearConvention(NamedTuple):
    halos: Drifting | GrownFromToday
    t_ad: float = 1.0  # the adiabatic temperature, over CLASS's
    x_rec: float = 1.0  # the residual electron fraction, likewise
    z_adiabatic: float = Z_ADIABATIC  # the redshift from which compression heats the paper's gas


CONVENTIONS = {
    "standard": LinearConvention(Drifting(1.0, 0.0)),
    # Zeus21's match to 21cmFAST 3 (Cruz et al. 2024).
    "21cmfast": LinearConvention(Drifting(0.975, 0.000248), t_ad=0.95, z_adiabatic=Z_START),
    # Version 4 starts its gas at z = 35 from one table of RECFAST, which has these ratios.
    "21cmfast-4": LinearConvention(GrownFromToday(RADIATION_21CMFAST), t_ad=0.97, x_rec=0.91),
}


def linear_convention(settings: Settings) -> LinearConvention:
    return CONVENTIONS[settings.linear_theory]
