"""The relative velocity of baryons and dark matter, and the field eta = v^2/sigma_v^2 - 1."""

from functools import cache
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..core.constants import C_KM_S
from ..numerics import AnyArray, Scalar
from ..numerics.hankel import to_correlation, to_spectrum
from .boltzmann import K_MAX_VELOCITY
from .linear import K_MIN, Linear, at_wavenumbers, primordial_ratio, wavenumbers

Z_DRAG = 1060.0  # it moves by 1% if omega_b moves by 20%


class VelocityGrid(NamedTuple):
    """The wavenumbers up to the velocity's cut, and transforms to and from separations."""

    k: Float[AnyArray, " k"]
    r: Float[AnyArray, " r"]
    to_rho: tuple[Float[AnyArray, "k r"], ...]  # orders 0 and 2
    to_spectrum: Float[AnyArray, "r k"]


@cache
def velocity_grid(precision: float) -> VelocityGrid:
    k = wavenumbers(precision)
    k = k[k <= K_MAX_VELOCITY]
    r = np.exp(np.arange(np.log(1e-3), np.log(3000), np.log(k[1] / k[0])))
    to_rho = tuple(to_correlation(k, r, order) for order in (0, 2))
    return VelocityGrid(k, r, to_rho, to_spectrum(r, k))


def velocity_spectrum(linear: Linear, k: Float[Array, " k"]) -> Float[Array, " k"]:
    """Delta^2_v at the drag redshift, in units of c^2."""
    tables = linear.tables
    amplitude = at_wavenumbers(tables, tables.velocity, k)
    return amplitude**2 * primordial_ratio(tables, linear.cosmology, k)


def _variance(linear: Linear) -> Scalar:
    k = jnp.geomspace(K_MIN, K_MAX_VELOCITY, 1200)
    return jnp.trapezoid(velocity_spectrum(linear, k), jnp.log(k))


def rms_velocity(linear: Linear, z: Float[Array, " z"]) -> Float[Array, " z"]:
    """[km/s]. It falls as 1 + z from the drag redshift on."""
    return C_KM_S * jnp.sqrt(_variance(linear)) * (1 + z) / (1 + Z_DRAG)


def relative_velocity(linear: Linear, k: Float[Array, " k"]) -> Float[Array, " k"]:
    """The root of Delta^2_v/sigma_v^2, with the sign of its transfer function."""
    tables = linear.tables
    ratio = primordial_ratio(tables, linear.cosmology, k)
    return at_wavenumbers(tables, tables.velocity, k) * jnp.sqrt(ratio / _variance(linear))


def eta_correlation(grid: VelocityGrid, linear: Linear) -> Float[Array, " r"]:
    """xi_eta = (2/3) rho_0^2 + (4/3) rho_2^2, rho_l = int dln k Delta^2_v j_l(kr)/sigma_v^2."""
    spectrum = velocity_spectrum(linear, jnp.asarray(grid.k))
    variance = jnp.sum(spectrum) * jnp.log(grid.k[1] / grid.k[0])
    rho_0, rho_2 = (spectrum @ matrix / variance for matrix in grid.to_rho)
    return (2 * rho_0**2 + 4 * rho_2**2) / 3
