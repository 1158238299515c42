"""Both populations on the source redshifts: their mean rates and their response."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..core.constants import DELTA_C, FAINT
from ..cosmology.linear import FourierGrid, Linear
from ..inputs.params import Params
from ..inputs.settings import Settings
from ..numerics import product
from ..numerics.splines import Spline
from . import density_block, lyman_werner, velocity_block
from .cooling import above_molecular, molecular_mass
from .formation import ESCAPE_PIVOTS, MassGrid, escape_fraction, ln_total, populations
from .mean import Mean, MeanKernel, mean_kernel, mean_rates
from .radii import RadialGrid


class StarKernel(NamedTuple):
    mean: MeanKernel
    regions: density_block.Regions
    overlap: Float[Array, "z radius point_radius"]
    growth: Float[Array, " z"]


def star_kernel(
    linear: Linear,
    fourier: FourierGrid,
    radial: RadialGrid,
    masses: MassGrid,
    spline: Spline,
    settings: Settings,
) -> StarKernel:
    mean = mean_kernel(linear, masses, spline, settings)
    variance = linear.variance(linear.region, jnp.asarray(radial.radius)[None, :], mean.hosts.z)
    regions = density_block.regions(mean.hosts, jnp.sqrt(variance), settings)
    overlap = lyman_werner.overlap(linear, fourier, radial, mean.paths)
    return StarKernel(mean, regions, overlap, linear.background.at(mean.hosts.z[:, 0]).growth)


class Escaping(NamedTuple):
    """The rate with the escape fraction in its integrand, and the bias of that."""

    ln_rate: Float[Array, "pop z"]
    bias: Float[Array, "pop z"]  # the mean of (a delta_c/sigma^2 - 1/delta_c) D


class Sources(NamedTuple):
    """Without Pop III, `pop` has length 1 and the last two are None."""

    mean: Mean
    escaping: Escaping
    gamma: Float[Array, "pop z radius"]  # that of Pop III includes `lw_shift`
    lw_shift: Float[Array, "z radius"] | None = None
    velocity: Float[Array, "z radius order"] | None = None  # v_m


def solve_sources(
    kernel: StarKernel, params: Params, settings: Settings, fluctuations: bool = True
) -> Sources:
    """Solve for the mean star formation, and find its response in every region.

    The mean signal depends on the response to density. Only `fluctuations` need that to velocity.
    """
    mean = mean_rates(kernel.mean, params, settings)
    hosts, pops = mean.hosts, populations(params, settings)
    formed = stacked(mean)
    pairs = zip(pops, ESCAPE_PIVOTS, strict=False)
    escape = jnp.stack([escape_fraction(pop, hosts, pivot) for pop, pivot in pairs], axis=1)
    escaping = _escaping(kernel, formed * hosts.mass_function[:, None, :] * escape, settings)
    responding = density_block.responding(hosts, settings)
    gamma = density_block.lognormal_slope(
        kernel.regions, [one * responding for one in jnp.unstack(formed, axis=1)]
    )
    if not settings.pop3:
        return Sources(mean, escaping, gamma)

    shift = lw_shift(mean, kernel.mean.paths, kernel.overlap, gamma, params)
    gamma = jnp.stack([gamma[0], gamma[1] + shift])
    if not fluctuations:
        return Sources(mean, escaping, gamma, shift)
    rates = by_speed(
        mean, kernel.regions, jnp.asarray(velocity_block.speeds(settings)), params, settings
    )
    return Sources(mean, escaping, gamma, shift, velocity_block.coefficients(rates, settings))


def _escaping(
    kernel: StarKernel, integrand: Float[Array, "z pop mass"], settings: Settings
) -> Escaping:
    ln_rate = ln_total(integrand)
    mean_inverse = jnp.exp(ln_total(integrand / kernel.mean.hosts.sigma[:, None, :] ** 2) - ln_rate)
    bias = density_block.response_a(settings) * DELTA_C * mean_inverse - 1 / DELTA_C
    return Escaping(ln_rate.T, bias.T * kernel.growth[None, :])


def stacked(mean: Mean) -> Float[Array, "z pop mass"]:
    """The populations' integrands, over the mass function, on all the masses."""
    count = mean.hosts.mass.size
    return jnp.stack([jnp.pad(one, ((0, 0), (0, count - one.shape[1]))) for one in mean.formed], 1)


def lw_shift(
    mean: Mean,
    paths: lyman_werner.Paths,
    overlap: Float[Array, "z region point_radius"],
    gamma: Float[Array, "2 z radius"],
    params: Params,
) -> Float[Array, "z region"]:
    """The change of Pop III's gamma, because a dense region also has a brighter background."""
    assert mean.pop3_slope is not None
    ln_n_lw = jnp.log(jnp.stack([params.pop2.n_lw, params.pop3.n_lw]) + FAINT)
    response = lyman_werner.background_response(
        paths, overlap, ln_n_lw[:, None] + mean.ln_rate, gamma
    )
    return (jnp.exp(-mean.ln_j21) * mean.pop3_slope)[:, None] * response


def by_speed(
    mean: Mean,
    regions: density_block.Regions,
    speeds: Float[Array, " speed"],
    params: Params,
    settings: Settings,
) -> Float[Array, "z radius speed"]:
    """F, the rate of Pop III in a region of mean density."""
    assert mean.pop3_unhindered is not None
    light = mean.hosts.lightest()
    lowest = molecular_mass(params.feedback, light.z, mean.ln_j21[:, None], speeds[None, :])
    formed = density_block.responding(light, settings) * mean.pop3_unhindered
    duty = above_molecular(lowest, 1 / light.mass[0])
    return product(duty * formed[:, None, :], regions.average).mT
