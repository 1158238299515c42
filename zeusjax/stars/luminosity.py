"""Galaxies by UV magnitude, with dust and scatter: their numbers and their bias."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import erfc
from jaxtyping import Array, Float

from ..core.constants import TINY
from ..cosmology.halos import MASS_RANGE, tabulate_halos
from ..cosmology.linear import Linear
from ..inputs.params import Params, Population, Uv
from ..inputs.settings import Settings
from ..modules.galaxies import ColourDust, LinearScatter
from ..numerics import AnyArray, with_slope
from .bias import tinker_bias
from .cooling import atomic_mass, molecular_mass, turnover_mass
from .formation import Hosts, as_hosts, ln_efficiency, with_mass_function
from .mean import Past

AB_ZERO = 51.63  # the absolute AB magnitude of 1 erg/s/Hz
PER_MAGNITUDE = 0.4 * math.log(10)  # of ln luminosity
# [Msun]. Beyond these, the duty leaves nothing brighter than M_UV = 0.
POP2_MASSES, POP3_MASSES = (1e6, MASS_RANGE[1]), (MASS_RANGE[0], 2e10)
WIDEST = 0.3  # [mag]

ByMass = Float[Array, "z mass"]
ByBin = Float[Array, "z bin"]


class UvBins(NamedTuple):
    z: Float[AnyArray, " z"]
    centre: Float[AnyArray, " bin"]
    width: Float[AnyArray, " bin"]


class UvKernel(NamedTuple):
    bins: UvBins
    hosts: Hosts  # its supply is a number of halos [1/Mpc^3]
    ln_inflow: ByMass
    settings: Settings


def uv_kernel(linear: Linear, bins: UvBins, masses: tuple, settings: Settings) -> UvKernel:
    ln_mass, step = jnp.linspace(
        jnp.log(masses[0]), jnp.log(masses[1]), settings.count(224), retstep=True
    )
    found = tabulate_halos(linear, jnp.asarray(bins.z), jnp.exp(ln_mass), settings)
    return UvKernel(
        bins, as_hosts(linear, found, step * found.number), jnp.log(found.inflow), settings
    )


def with_dust(intrinsic: ByMass, z: Float[Array, "z 1"], uv: Uv) -> ByMass:
    """The observed M that solves M = intrinsic + A(M), by Newton's method."""
    law, magnitude = uv.attenuation or ColourDust(), intrinsic
    for _ in range(6):  # the equation is nearly linear: this reaches rounding error
        dimming, slope = with_slope(lambda m: law(uv, m, z) + 0 * m, magnitude)
        magnitude -= (magnitude - intrinsic - dimming) / (1 - slope)
    return magnitude


class Galaxies(NamedTuple):
    """One population's, in the halos of each node."""

    number: ByMass  # [1/Mpc^3]
    magnitude: ByMass  # the median, as observed
    per_width: ByMass  # 1/(sqrt(2) sigma)
    bias: ByMass
    light_ratio: Float[Array, " z"]  # of their mean light, to that of their star formation

    def in_bins(self, bins: UvBins) -> Float[Array, "z bin mass"]:
        """Their numbers. Both edges are taken on the side where the tail keeps its digits."""
        offset = self.magnitude[:, None, :] - bins.centre[None, :, None]
        offset, half = jnp.where(offset < 0, -offset, offset), bins.width[None, :, None] / 2
        near, far = (erfc((offset + sign * half) * self.per_width[:, None, :]) for sign in (-1, 1))
        return (near - far) / 2 * self.number[:, None, :]

    def brighter_than(self, limit: Float[AnyArray, " bin"]) -> Float[Array, "z bin mass"]:
        offset = self.magnitude[:, None, :] - limit[None, :, None]
        return erfc(offset * self.per_width[:, None, :]) / 2 * self.number[:, None, :]

    def luminosity_function(self, bins: UvBins) -> ByBin:
        """[1/Mpc^3/mag]."""
        return self.in_bins(bins) @ jnp.ones(self.number.shape[1]) / bins.width[None, :]

    def mean_bias(self, numbers: Float[Array, "z bin mass"]) -> ByBin:
        """Where there are none at all, it is that of the heaviest halos."""
        weighted = jnp.sum(numbers * self.bias[:, None, :], axis=-1) + TINY * self.bias[:, -1:]
        return weighted / (jnp.sum(numbers, axis=-1) + TINY)


def _galaxies(kernel: UvKernel, pop: Population, ln_duty: ByMass, params: Params) -> Galaxies:
    """The magnitude is 51.63 - 2.5 log10(star-formation rate/kappa) (Munoz et al. 2023)."""
    hosts, uv, is_pop2 = (
        with_mass_function(kernel.hosts, params.mass_function),
        params.uv,
        pop is params.pop2,
    )
    ln_rate = kernel.ln_inflow + jnp.minimum(ln_efficiency(pop, hosts.mass, hosts.z), 0)
    ln_rate += jnp.log(hosts.accretion.factor(pop)) + ln_duty
    sigma = jnp.broadcast_to(
        (uv.scatter or LinearScatter())(uv, hosts.mass, hosts.z), ln_rate.shape
    )
    ln_gain = (PER_MAGNITUDE * sigma) ** 2 / 2  # of the mean light over the median
    conserved = kernel.settings.conserves_light(uv.conserve_light)
    ln_light = ln_rate - jnp.log(uv.kappa if is_pop2 else uv.kappa_pop3) - conserved * ln_gain
    magnitude = AB_ZERO - ln_light / PER_MAGNITUDE
    if uv.dust and is_pop2:
        magnitude = with_dust(magnitude, hosts.z, uv)
    # A scatter that the mass grid cannot resolve is widened until it can.
    resolved = jnp.asarray(jnp.gradient(magnitude, axis=1)) / 2
    if not is_pop2:  # where its duty plunges, more would throw galaxies back into view
        resolved = jnp.clip(resolved, -WIDEST, WIDEST)
    per_width = (2**4 * (sigma**8 + resolved**8 + 1e-24)) ** (-1 / 8)
    number = hosts.supply * hosts.mass_function
    ln_formed = jnp.log(number + TINY) + ln_rate
    ln_lit = ln_formed + (not conserved) * ln_gain
    ln_ratio = jax.nn.logsumexp(ln_lit, axis=1) - jax.nn.logsumexp(ln_formed, axis=1)
    return Galaxies(
        number, magnitude, per_width, tinker_bias(hosts.sigma), jnp.exp(jnp.minimum(ln_ratio, 100))
    )


def _ln_above(hosts: Hosts, lowest: Float[Array, "z 1"], past: Past) -> ByMass:
    """Of the duty's factor for light halos, whose turnover mass in neutral gas is `lowest`."""
    return jnp.log(past.survival(hosts.z, lowest, hosts.mass)) - lowest / hosts.mass


def pop2_galaxies(kernel: UvKernel, past: Past, params: Params) -> Galaxies:
    ln_duty = _ln_above(kernel.hosts, turnover_mass(params, kernel.hosts.z), past)
    return _galaxies(kernel, params.pop2, ln_duty, params)


def pop3_galaxies(
    kernel: UvKernel, past: Past, ln_j21: Float[Array, " z"], params: Params
) -> Galaxies:
    """Under this Lyman-Werner background and the mean relative velocity. They have no dust."""
    hosts = kernel.hosts
    lowest = molecular_mass(params.feedback, hosts.z, ln_j21[:, None])
    ln_duty = _ln_above(hosts, lowest, past) - hosts.mass / atomic_mass(hosts.z)
    return _galaxies(kernel, params.pop3, ln_duty, params)
