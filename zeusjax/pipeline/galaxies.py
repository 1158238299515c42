"""The outputs of galaxies: their luminosity functions, bias, and cross spectrum with T21."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..core.constants import C_KM_S
from ..core.status import Fault, Status
from ..inputs.angle import Mu, Spherical, mean_mu_sq
from ..inputs.params import Params
from ..inputs.settings import Settings
from ..spectra.multipoles import MU_SQ_VARIANCE, DensityCross
from ..stars import luminosity, mean
from .kernels import Kernels


def galaxy_outputs(
    kernels: Kernels, params: Params, settings: Settings
) -> tuple[dict[str, Array], Status]:
    assert kernels.uv is not None
    bins, found = kernels.uv.bins, luminosity.pop2_galaxies(kernels.uv, params, settings)
    pop2, epoch = found.luminosity_function(bins), kernels.background.at(jnp.asarray(bins.z))
    pop3, status = jnp.zeros_like(pop2), jnp.asarray(0)
    if kernels.first_galaxies is not None:
        hosts, feedback, to_output = kernels.first_galaxies
        solved = mean.mean_rates(feedback, params, settings)
        first = luminosity.pop3_galaxies(hosts, jnp.dot(to_output, solved.ln_j21), params, settings)
        pop3, status = first.luminosity_function(bins), Fault.FEEDBACK.unless(~solved.unsolved)
    return {
        "uvlf": pop2,
        "uvlf_pop3": pop3,
        "uvlf_total": pop2 + pop3,
        "uv_bias": found.mean_bias(found.in_bins(bins)),
        "uv_bias_brighter": found.mean_bias(found.brighter_than(bins.centre)),
        "uv_light_ratio": found.light_ratio,
        "uv_hubble": C_KM_S / epoch.dchi_dz,
        "uv_distance": kernels.background.transverse_distance(epoch),
    }, status


def galaxy_cross(
    kernels: Kernels, cross: DensityCross, params: Params, mu: Mu, settings: Settings
) -> Float[Array, "z k m_uv"]:
    """(b + f mu^2) times the linear cross spectrum of the density (Kaiser 1987)."""
    assert kernels.tracers is not None
    found, epoch = (
        luminosity.pop2_galaxies(kernels.tracers, params, settings),
        kernels.history.output,
    )
    bias = found.mean_bias(found.brighter_than(kernels.tracers.bins.centre))
    rate = ((1 + epoch.z) * epoch.growth_slope / epoch.growth)[:, None]
    spread = isinstance(mu, Spherical) * MU_SQ_VARIANCE * cross.slope
    moving = rate * (mean_mu_sq(mu) * cross.value + spread)
    return bias[:, None, :] * cross.value[..., None] + moving[..., None]
