"""Halos: their variance, number and accretion rate."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..inputs.settings import Settings
from ..modules.mass_functions import Z_YUNG, ShethTormen, Yung, moving_barrier
from .accretion import Accretion, accretion_law
from .conventions import linear_convention
from .linear import Linear, Variance
from .variances import cell_size

MASS_RANGE = (1e5, 1e14)  # [Msun]


class MassFunction(NamedTuple):
    law: Callable  # of sigma, z, and the variance of the cells in which halos are drawn
    kinks: tuple[float, ...] = ()  # the redshifts at which it is not smooth


MASS_FUNCTIONS = {
    "sheth-tormen": MassFunction(lambda sigma, z, cell: ShethTormen()(sigma, z)),
    "yung": MassFunction(lambda sigma, z, cell: Yung()(sigma, z), (Z_YUNG,)),
    "moving-barrier": MassFunction(lambda sigma, z, cell: moving_barrier(sigma, cell)),
}


def built_in_mass_function(settings: Settings) -> MassFunction:
    return MASS_FUNCTIONS[settings.mass_function]


class HaloTable(NamedTuple):
    """Halos on a grid. dn/dln M is `number` times a mass function f(sigma)."""

    z: Float[Array, "z 1"]
    mass: Float[Array, "1 mass"]  # [Msun]
    sigma: Float[Array, "z mass"]
    number: Float[Array, "z mass"]  # (rho_m/M) |dln sigma/dln M| [1/Mpc^3]
    mass_function: Float[Array, "z mass"]  # the built-in one
    inflow: Float[Array, "z mass"]  # of baryons [Msun/yr]
    accretion: Accretion


def tabulate_halos(
    linear: Linear, z: Float[Array, " z"], mass: Float[Array, " mass"], settings: Settings
) -> HaloTable:
    """Halos of each mass at each redshift."""
    background, accretion = linear.background, accretion_law(settings)
    z, mass = z[:, None], mass[None, :]
    epoch, growing = background.at(z), linear_convention(settings).halos

    def variance(table: Variance, fraction: float = 1.0) -> Array:
        radius = jnp.cbrt(3 * fraction * mass / (4 * jnp.pi * background.rho_m))
        return growing.variance(linear, table, radius, z)

    sigma = jnp.sqrt(sigma_sq := variance(linear.halo))
    rate = accretion.rate(epoch, lambda fraction: variance(linear.halo_slope, fraction))
    inflow = background.omega_b / background.omega_m * rate * epoch.hubble * mass
    number = background.rho_m / mass * variance(linear.halo_slope) / (6 * sigma_sq)
    cell: Array | float = 0.0
    if (side := cell_size(settings)) is not None:
        radius = jnp.full((1, 1), side * (3 / (4 * jnp.pi)) ** (1 / 3))
        cell = growing.variance(linear, linear.region, radius, z)
    mass_function = built_in_mass_function(settings).law(sigma, z, cell)
    return HaloTable(z, mass, sigma, number, mass_function, inflow, accretion)
