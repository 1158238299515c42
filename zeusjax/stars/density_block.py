"""The halos of a finite region, given its density."""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..core.constants import DELTA_C

Grid = Float[Array, "*#shape"]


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
