"""Both populations on the source redshifts: their mean rates and their response."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..core.constants import DELTA_C, FAINT
from ..cosmology.linear import FourierGrid, Linear
from ..inputs.params import Params
from ..inputs.settings import Settings
from ..numerics import product
from . import density_block, lyman_werner
from .cooling import above_molecular, molecular_mass
from .formation import ESCAPE_PIVOTS, escape_fraction, ln_total
from .mean import Mean, MeanKernel
from .photons import (
    Escaping,
    IonizationGrid,
    IonizationKernel,
    Photons,
    integrate_photons,
    ionization_kernel,
)
from .radii import RadialGrid


class StarKernel(NamedTuple):
    mean: MeanKernel
    regions: density_block.Regions
    overlap: Float[Array, "z radius point_radius"]
    growth: Float[Array, " z"]
    photons: IonizationKernel


def star_kernel(
    linear: Linear,
    mean: MeanKernel,
    fourier: FourierGrid,
    radial: RadialGrid,
    ionization: IonizationGrid,
    settings: Settings,
) -> StarKernel:
    variance = linear.variance(linear.region, jnp.asarray(radial.radius)[None, :], mean.hosts.z)
    return StarKernel(
        mean,
        density_block.regions(mean.hosts, jnp.sqrt(variance), density_block.response_of(settings)),
        lyman_werner.overlap(linear, fourier, radial, mean.paths),
        linear.background.at(mean.hosts.z[:, 0]).growth,
        ionization_kernel(linear.background, ionization, settings),
    )


class Stars(NamedTuple):
    """Star formation at the source redshifts, and the ionizing photons that it has made."""

    kernel: StarKernel
    mean: Mean
    gamma: Float[Array, "pop z radius"]  # that of Pop III includes `lw_shift`
    lw_shift: Float[Array, "z radius"]
    photon_steps: Photons  # at the steps of the time grid
    photons: Photons  # at the model's redshifts


def form_stars(kernel: StarKernel, params: Params) -> Stars:
    """Solve for the mean star formation, its response to density, and its ionizing photons."""
    mean = kernel.mean.solve(params)
    gamma = density_response(mean, kernel.regions)
    shift = lw_shift(mean, kernel.mean.paths, kernel.overlap, gamma)
    gamma = jnp.stack([gamma[0], *(pop3 + shift for pop3 in gamma[1:])])
    steps = integrate_photons(kernel.photons, mean.populations, _escaping(kernel, mean), params.igm)
    photons = jax.tree.map(lambda history: kernel.photons.to_output @ history, steps)
    return Stars(kernel, mean, gamma, shift, steps, photons)


def density_response(mean: Mean, regions: density_block.Regions) -> Float[Array, "pop z radius"]:
    """gamma, under a uniform Lyman-Werner background."""
    responding = regions.response.mass_function(mean.hosts)
    integrands = [one * responding for one in jnp.unstack(stacked(mean), axis=1)]
    return density_block.lognormal_slope(regions, integrands)


def _escaping(kernel: StarKernel, mean: Mean) -> Escaping:
    hosts, pairs = mean.hosts, zip(mean.populations, ESCAPE_PIVOTS, strict=False)
    escape = jnp.stack([escape_fraction(pop, hosts, pivot) for pop, pivot in pairs], axis=1)
    integrand = stacked(mean) * hosts.mass_function[:, None, :] * escape
    ln_rate = ln_total(integrand)
    mean_inverse = jnp.exp(ln_total(integrand / hosts.sigma[:, None, :] ** 2) - ln_rate)
    bias = kernel.regions.response.a * DELTA_C * mean_inverse - 1 / DELTA_C
    return Escaping(ln_rate.T, bias.T * kernel.growth[None, :])


def stacked(mean: Mean) -> Float[Array, "z pop mass"]:
    """The populations' integrands, over the mass function, on all the masses."""
    count = mean.hosts.mass.size
    return jnp.stack([jnp.pad(one, ((0, 0), (0, count - one.shape[1]))) for one in mean.formed], 1)


def lw_shift(
    mean: Mean,
    paths: lyman_werner.Paths,
    overlap: Float[Array, "z region point_radius"],
    gamma: Float[Array, "pop z radius"],
) -> Float[Array, "z region"]:
    """The change of Pop III's gamma, because a dense region also has a brighter background."""
    ln_n_lw = jnp.log(jnp.stack([pop.n_lw for pop in mean.populations]) + FAINT)
    response = lyman_werner.background_response(
        paths, overlap, ln_n_lw[:, None] + mean.ln_rate, gamma
    )
    return (jnp.exp(-mean.ln_j21) * mean.pop3_slope)[:, None] * response


def by_speed(
    mean: Mean,
    regions: density_block.Regions,
    params: Params,
    speeds: Float[Array, " speed"],
) -> Float[Array, "z radius speed"]:
    """F, the rate of Pop III in a region of mean density."""
    light = mean.hosts.lightest()
    lowest = molecular_mass(params.feedback, light.z, mean.ln_j21[:, None], speeds[None, :])
    formed = regions.response.mass_function(light) * mean.pop3_unhindered
    duty = above_molecular(lowest, 1 / light.mass[0])
    return product(duty * formed[:, None, :], regions.average).mT
