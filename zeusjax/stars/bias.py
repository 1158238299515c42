"""The laws that give a halo's bias, by which the switch `response` is read."""

import math
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..core.constants import DELTA_C
from ..inputs.settings import Settings
from ..modules.mass_functions import BARRIER_A, SHETH_TORMEN_A, barrier_rise
from .formation import Hosts

LOG_OVERDENSITY = math.log10(200)  # of halos, in the fit of their bias
RARE = 3.0  # the peak height above which that fit is capped

ByMass = Float[Array, "z mass"]


def tinker_bias(sigma: ByMass) -> ByMass:
    """Tinker et al. (2010), eq. 6 and table 2."""
    y, nu = LOG_OVERDENSITY, DELTA_C / sigma
    cut, a = math.exp(-((4 / y) ** 4)), 0.44 * y - 0.88
    low = (1 + 0.24 * y * cut) * nu**a / (nu**a + DELTA_C**a)
    return 1 - low + 0.183 * nu**1.5 + (0.019 + 0.107 * y + 0.19 * cut) * nu**2.4


class ResponseLaw(eqx.Module):
    """The peak-background split of Sheth and Tormen (1999), for rare halos."""

    a: ClassVar[float] = SHETH_TORMEN_A  # the factor of (delta_c/sigma)^2 in its exponent

    def bias(self, sigma: ByMass) -> ByMass:
        """The Eulerian bias, 1 + (a nu^2 - 1)/delta_c."""
        return 1 + self.a * DELTA_C / sigma**2 - 1 / DELTA_C

    def mass_function(self, hosts: Hosts) -> ByMass:
        """The one that the density of a finite region modulates."""
        return hosts.mass_function


class PressSchechter(ResponseLaw):
    a = 1.0

    def mass_function(self, hosts: Hosts) -> ByMass:
        nu = DELTA_C / hosts.sigma
        return jnp.sqrt(2 / jnp.pi) * nu * jnp.exp(-(nu**2) / 2)


class Tinker(ResponseLaw):
    def bias(self, sigma: ByMass) -> ByMass:
        """The fit to N-body halos. Far past its data it would outgrow the bias of peaks."""
        fitted, peaks = tinker_bias(sigma), PressSchechter().bias(sigma)
        return jnp.where(RARE * sigma < DELTA_C, jnp.minimum(fitted, peaks), fitted)


class MovingBarrier(ResponseLaw):
    a = BARRIER_A

    def bias(self, sigma: ByMass) -> ByMass:
        """1 + (sqrt(a) (1 + b (a nu^2)^-c) nu^2 - 1/sqrt(a))/delta_c (Sheth and Tormen 2002)."""
        root = math.sqrt(self.a)
        return 1 + root * (1 + barrier_rise(sigma)) * DELTA_C / sigma**2 - 1 / (root * DELTA_C)


RESPONSES = {
    "tinker": Tinker,
    "moving-barrier": MovingBarrier,
    "sheth-tormen": ResponseLaw,
    "press-schechter": PressSchechter,
}


def response_of(settings: Settings) -> ResponseLaw:
    return RESPONSES[settings.response]()
