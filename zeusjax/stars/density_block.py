"""The lognormal block: how star formation in a region follows its density."""

from collections.abc import Sequence
from functools import partial
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..core.constants import DELTA_C, TINY
from ..inputs.settings import Settings
from ..modules.mass_functions import SHETH_TORMEN_A
from .formation import Hosts

Grid = Float[Array, "*#shape"]


class ResponseLaw(eqx.Module):
    """The mass function that responds to density: that of Sheth and Tormen (1999)."""

    a: ClassVar[float] = SHETH_TORMEN_A  # the factor of (delta_c/sigma)^2 in its exponent

    def mass_function(self, hosts: Hosts) -> Float[Array, "z mass"]:
        """The one that `conditional` multiplies."""
        return hosts.mass_function


class PressSchechter(ResponseLaw):
    a = 1.0

    def mass_function(self, hosts: Hosts) -> Float[Array, "z mass"]:
        nu = DELTA_C / hosts.sigma
        return jnp.sqrt(2 / jnp.pi) * nu * jnp.exp(-(nu**2) / 2)


def response_of(settings: Settings) -> ResponseLaw:
    return {"sheth-tormen": ResponseLaw, "press-schechter": PressSchechter}[settings.response]()


def conditional(sigma: Grid, sigma_region: Grid, delta: Grid, a: float) -> Array:
    """The factor by which a region of density delta changes the number of halos (Munoz 2023).

    C = (1 + delta) (1 - delta/delta_c) (sigma/s)^3
        exp(-(a/2) ((delta_c - delta)^2/s^2 - delta_c^2/sigma^2)),  s^2 = sigma^2 - sigma_region^2,
    and 0 for a halo that does not fit in the region.
    """
    return (1 + delta) * (1 - delta / DELTA_C) * _peaks(a, sigma, sigma_region, delta)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _peaks(a: float, sigma: Grid, sigma_region: Grid, delta: Grid) -> Array:
    fits, per_gap = _gap(sigma, sigma_region)
    exponent = jnp.where(fits, (DELTA_C - delta) ** 2 * per_gap - DELTA_C**2 / sigma**2, 0)
    return jnp.where(fits, sigma**3 * per_gap * jnp.sqrt(per_gap) * jnp.exp(-a / 2 * exponent), 0)


@_peaks.defjvp
def _peaks_jvp(a: float, primals: tuple, tangents: tuple) -> tuple:
    """Through its logarithm, so that reverse mode stores two arrays."""
    (sigma, region, delta), (sigma_moved, region_moved, delta_moved) = primals, tangents
    value, per_gap = _peaks(a, *primals), _gap(sigma, region)[1]
    height = (DELTA_C - delta) * per_gap
    by_gap = a * height**2 - 3 * per_gap
    by_sigma = by_gap * sigma + (3 - a * DELTA_C**2 / sigma**2) / sigma
    return value, value * (
        by_sigma * sigma_moved - by_gap * region * region_moved + a * height * delta_moved
    )


def _gap(sigma: Grid, sigma_region: Grid) -> tuple[Array, Array]:
    """Whether the halo fits, and there 1/s^2."""
    fits = sigma > sigma_region * (1 + 1e-9)
    return fits, 1 / jnp.where(fits, sigma**2 - sigma_region**2, sigma**2)


class Regions(NamedTuple):
    """C(delta) at the three densities that the blocks use."""

    sigma: Float[Array, "z radius"]
    dense_and_sparse: Float[Array, "z mass two_radius"]  # at delta = sigma, then -sigma
    average: Float[Array, "z light radius"]  # at delta = 0, for the hosts of Pop III
    response: ResponseLaw


def regions(hosts: Hosts, sigma: Float[Array, "z radius"], response: ResponseLaw) -> Regions:
    region = sigma[:, None, :]
    both, deltas = (jnp.concatenate([region, sign * region], axis=-1) for sign in (1, -1))
    return Regions(
        sigma,
        conditional(hosts.sigma[:, :, None], both, deltas, response.a),
        conditional(hosts.lightest().sigma[:, :, None], region, 0 * region, response.a),
        response,
    )


def lognormal_slope(
    regions: Regions, integrands: Sequence[Float[Array, "z _"]]
) -> Float[Array, "pop z radius"]:
    """gamma = ln(rate(delta = sigma)/rate(delta = -sigma))/(2 sigma), for each population."""
    # Apart, these are products with a vector. Together, their transpose is ten times as slow.
    rates = jnp.stack(
        [jnp.einsum("zm,zmr->zr", one, regions.dense_and_sparse) for one in integrands]
    )
    dense, sparse = jnp.split(rates + TINY, 2, axis=-1)
    return jnp.log(dense / sparse) / (2 * regions.sigma[None])
