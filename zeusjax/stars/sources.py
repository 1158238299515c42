"""Both populations on the source redshifts: their mean rates and their response."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..core.constants import FAINT
from ..cosmology.linear import FourierGrid, Linear
from ..inputs.params import Params
from ..inputs.settings import Settings
from ..numerics import AnyArray
from . import lyman_werner
from .bias import response_of
from .cooling import above_molecular, molecular_mass
from .formation import ln_total, xray_factor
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
from .response import DensityResponse, mean_of, peaks, regions


class StarKernel(NamedTuple):
    mean: MeanKernel
    response: DensityResponse
    overlap: Float[Array, "z radius point_radius"]
    growth: Float[Array, " z"]
    photons: IonizationKernel
    to_output: Float[AnyArray, "output step"]  # from the steps of the photons


def star_kernel(
    respond: Callable[..., DensityResponse],
    linear: Linear,
    mean: MeanKernel,
    fourier: FourierGrid,
    radial: RadialGrid,
    ionization: IonizationGrid,
    to_output: Float[AnyArray, "output step"],
    settings: Settings,
) -> StarKernel:
    variance = linear.variance(linear.region, jnp.asarray(radial.radius)[None, :], mean.hosts.z)
    response = respond(mean.hosts, jnp.sqrt(variance), response_of(settings))
    radial = radial._replace(basis=response.distinct(radial.basis))
    return StarKernel(
        mean,
        response,
        lyman_werner.overlap(linear, fourier, radial, mean.paths),
        linear.background.at(mean.hosts.z[:, 0]).growth,
        ionization_kernel(linear.background, ionization, settings),
        to_output,
    )


class Emitters(NamedTuple):
    """The sources of one kind of light, as a rate of star formation."""

    ln_rate: Float[Array, "pop z"]
    gamma: Float[Array, "pop z radius"]  # that of Pop III includes `Stars.lw_shift`


class Stars(NamedTuple):
    """Star formation at the source redshifts, and the ionizing photons that it has made."""

    kernel: StarKernel
    mean: Mean
    starlight: Emitters
    xrays: Emitters  # the same object, unless a module weights the halos' X-rays
    lw_shift: Float[Array, "z radius"]
    photon_steps: Photons  # at the steps of the time grid
    photons: Photons  # at the model's redshifts


def form_stars(kernel: StarKernel, params: Params) -> Stars:
    """Solve for the mean star formation, its response to density, and its ionizing photons."""
    mean = kernel.mean.solve(params)
    gamma = density_response(mean, kernel.response)
    shift = lw_shift(mean, kernel.mean.paths, kernel.overlap, gamma)
    starlight = xrays = Emitters(mean.ln_rate, _shifted(gamma, shift))
    if any(pop.xray_efficiency is not None for pop in mean.populations):
        pairs = zip(mean.populations, mean.padded(), strict=True)
        bright = mean._replace(formed=tuple(f * xray_factor(p, mean.hosts, f) for p, f in pairs))
        ln_rate = ln_total(jnp.stack(bright.formed) * mean.hosts.mass_function[None])
        xrays = Emitters(ln_rate, _shifted(density_response(bright, kernel.response), shift))
    steps = integrate_photons(kernel.photons, mean.populations, _escaping(kernel, mean), params.igm)
    photons = jax.tree.map(lambda history: kernel.to_output @ history, steps)
    return Stars(kernel, mean, starlight, xrays, shift, steps, photons)


def density_response(mean: Mean, response: DensityResponse) -> Float[Array, "pop z radius"]:
    """gamma, under a uniform Lyman-Werner background."""
    return mean.past.biased(response.slopes(mean.hosts, mean.padded()))


def _shifted(gamma: Array, shift: Array) -> Array:
    return jnp.stack([gamma[0], *(pop3 + shift for pop3 in gamma[1:])])


def _escaping(kernel: StarKernel, mean: Mean) -> Escaping:
    escaping = mean.padded() * mean.hosts.mass_function[None] * mean.escape_fractions()
    bias = mean.past.biased(mean_of(kernel.response.halo_bias(mean.hosts), escaping))
    return Escaping(ln_total(escaping), (bias - 1) * kernel.growth[None, :])


def lw_shift(
    mean: Mean,
    paths: lyman_werner.Paths,
    overlap: Float[Array, "z region point_radius"],
    gamma: Float[Array, "pop z radius"],
) -> Float[Array, "z region"]:
    """The change of Pop III's gamma, because a dense region also has a brighter background."""
    ln_n_lw = jnp.log(jnp.stack([pop.n_lw for pop in mean.populations]) + FAINT)
    distinct = gamma[..., : overlap.shape[2] // paths.weight.shape[1]]
    response = lyman_werner.background_response(
        paths, overlap, ln_n_lw[:, None] + mean.ln_rate, distinct
    )
    return (jnp.exp(-mean.ln_j21) * mean.pop3_slope)[:, None] * response


def by_speed(
    mean: Mean, response: DensityResponse, params: Params, speeds: Float[Array, " speed"]
) -> Float[Array, "z radius speed"]:
    """F, the rate of Pop III at each relative velocity."""
    light = mean.hosts.lightest()
    lowest = molecular_mass(params.feedback, light.z, mean.ln_j21[:, None], speeds[None, :])
    duty = above_molecular(lowest, 1 / light.mass[0])
    return response.by_speed(light, duty * mean.pop3_unhindered[:, None, :])


# Each is one object, so that models share its compiled code.
paper_stars, biased_stars = (partial(star_kernel, respond) for respond in (regions, peaks))
