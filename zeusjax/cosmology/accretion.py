"""The laws by which halos grow (Cruz et al. 2024). Each gives dM/dt over H M."""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from ..core.constants import DELTA_C
from ..inputs.params import T_STAR, Population
from ..inputs.settings import Settings
from ..numerics import Scalar
from .background import Epoch

EXPONENTIAL_GROWTH = 0.79  # -dln M/dz (Schneider et al. 2020, eq. 5)
PROGENITOR = 0.6  # the mass ratio in the extended Press-Schechter rate

Slope = Callable[[float], Array]  # -dsigma^2/dln R, at this fraction of each halo's mass


class Accretion(eqx.Module):
    def rate(self, epoch: Epoch, slope: Slope) -> Array:
        raise NotImplementedError

    def factor(self, pop: Population) -> Scalar | float:
        """The population's accretion rate over `rate`."""
        return 1.0


class Exponential(Accretion):
    def rate(self, epoch: Epoch, slope: Slope) -> Array:
        """0.79 (1 + z)."""
        return EXPONENTIAL_GROWTH * (1 + epoch.z)


class ExtendedPressSchechter(Accretion):
    def rate(self, epoch: Epoch, slope: Slope) -> Array:
        """(1 + z) sqrt(2/pi) delta_c (-dln D/dz)/sqrt(sigma^2(0.6 M) - sigma^2(M))."""
        # The gap is the integral of the slope, which stays exact where a cut-off flattens sigma.
        simpson = (slope(1.0) + 4 * slope(PROGENITOR**0.5) + slope(PROGENITOR)) / 6
        gap = -jnp.log(PROGENITOR) / 3 * simpson
        growing = (1 + epoch.z) * epoch.growth_slope / epoch.growth
        return DELTA_C * growing * jnp.sqrt(2 / jnp.pi / gap)


class HubbleTime(Accretion):
    def rate(self, epoch: Epoch, slope: Slope) -> Array:
        """1/t_star, at the default of that parameter."""
        return jnp.full_like(epoch.z, 1 / T_STAR)

    def factor(self, pop: Population) -> Scalar:
        return T_STAR / pop.t_star


LAWS = {"exponential": Exponential, "eps": ExtendedPressSchechter, "hubble": HubbleTime}


def accretion_law(settings: Settings) -> Accretion:
    return LAWS[settings.accretion]()
