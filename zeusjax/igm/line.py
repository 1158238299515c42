"""The 21-cm line with collisions and its own optical depth (Lewis and Challinor 2007).

x_c = T_* n_H ((1 - x_e) kappa_HH + x_e kappa_eH)/(A_10 T_gamma)
tau = (3/32 pi) A_10 lambda^3 n_H (1 - x_e) T_*/(T_s H),  x_gamma = (1 - exp(-tau))/tau
1/T_s = (x_gamma/T_gamma + x_c/T_k + x_alpha/T_c)/(x_gamma + x_c + x_alpha)
T21 = (T_s - T_gamma) (1 - exp(-tau))/(1 + z)
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..core.constants import YEAR_S
from ..cosmology.background import Background, Epoch
from ..numerics import Values
from .collisions import collision_rates

T_STAR_K, A_10, WAVELENGTH_CM = 0.06817, 2.869e-15, 21.106
DEPTH = 3 / (32 * math.pi) * A_10 * WAVELENGTH_CM**3 * T_STAR_K * YEAR_S
LEAST_NEUTRAL = 1e-12
ITERATIONS = 2  # of x_gamma, from the mean gas's. Each gains a factor of tau/2 or more


class Medium(NamedTuple):
    """The mean gas outside bubbles."""

    t_gamma: Values  # [K]
    x_e: Values
    collisions: Values  # x_c/kappa
    depth: Values  # tau T_s [K]
    colour: Values  # T_k/T_c
    escape: Values  # x_gamma

    def scale(self, z: Values) -> Array:
        """[mK], T21 where it is thin and far hotter than the background."""
        return 1e3 * self.depth / (1 + z)


def bare_medium(background: Background, epoch: Epoch, t_gamma: Values, x_e: Values) -> Medium:
    """Before the spin temperature is known."""
    density, one = background.n_h * (1 + epoch.z) ** 3, jnp.ones_like(x_e)
    depth = DEPTH * density * jnp.maximum(1 - x_e, LEAST_NEUTRAL) / epoch.hubble
    return Medium(t_gamma, x_e, T_STAR_K * density / (A_10 * t_gamma), depth, one, one)


def collisional_coupling(medium: Medium, t_k: Values, x_e: Values) -> Array:
    """x_c, at the mean density."""
    atoms, electrons = collision_rates(t_k)
    return medium.collisions * ((1 - x_e) * atoms + x_e * electrons)


def escape_probability(tau: Values) -> Array:
    return -jnp.expm1(-tau) / tau


class Parcel(NamedTuple):
    """Some gas, by how it differs from the mean. It also holds the slopes in each of these."""

    ln_density: Values
    t_k: Values  # the temperature itself
    x_alpha: Values  # likewise
    electrons: Values | float = 0.0  # its x_e, less the mean
    ln_compression: Values | float = 0.0  # minus ln of its velocity gradient over H


def brightness_per_mass(medium: Medium, parcel: Parcel) -> Array:
    """T21 over `Medium.scale`, and over the density: (1 - T_gamma/T_s) x_gamma, in the mean."""
    density = jnp.exp(parcel.ln_density)
    atoms = 1 - parcel.electrons / jnp.maximum(1 - medium.x_e, LEAST_NEUTRAL)
    column = atoms * jnp.exp(parcel.ln_compression)
    x_c = density * collisional_coupling(medium, parcel.t_k, medium.x_e + parcel.electrons)
    coupling, pull = x_c + parcel.x_alpha, (x_c + parcel.x_alpha * medium.colour) / parcel.t_k
    escape = medium.escape
    for _ in range(ITERATIONS + 1):
        inverse = (escape / medium.t_gamma + pull) / (escape + coupling)
        contrast = (coupling - medium.t_gamma * pull) / (escape + coupling)
        escape = escape_probability(medium.depth * density * column * inverse)
    return contrast * escape * column


def brightness_slopes(medium: Medium, parcel: Parcel) -> tuple[Array, Parcel]:
    """`brightness_per_mass`, and the derivatives of T21 in the same units."""
    parcel = Parcel(*jnp.broadcast_arrays(*parcel))
    value, pull_back = jax.vjp(lambda one: brightness_per_mass(medium, one), parcel)
    (slopes,) = pull_back(jnp.ones_like(value))
    return value, slopes._replace(ln_density=slopes.ln_density + value)
