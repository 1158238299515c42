"""The 21-cm line: one formula for T21, of the mean gas, of the walk and of maps.

With collisions and its own optical depth (Lewis and Challinor 2007):

    x_c = T_* n_H ((1 - x_e) kappa_HH + x_e kappa_eH)/(A_10 T_gamma)
    tau = (3/32 pi) A_10 lambda^3 n_H (1 - x_e) T_*/(T_s H),  x_gamma = (1 - exp(-tau))/tau
    1/T_s = (x_gamma/T_gamma + x_c/T_k + x_alpha/T_c)/(x_gamma + x_c + x_alpha)
    T21 = (T_s - T_gamma) (1 - exp(-tau))/(1 + z)

The paper's line is the same, with x_c = 0, x_gamma = 1 and a fitted amplitude.
"""

import math
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..core.constants import LYMAN_LIMIT_CM, YEAR_S
from ..cosmology.background import Background, Epoch
from ..numerics import Values
from .collisions import collision_rates

T_STAR_K, A_10, WAVELENGTH_CM = 0.06817, 2.869e-15, 21.106
DEPTH = 3 / (32 * math.pi) * A_10 * WAVELENGTH_CM**3 * T_STAR_K * YEAR_S
LYMAN_ALPHA_CM = 4 / 3 * LYMAN_LIMIT_CM
LYMAN_WIDTH_HZ = 5e7  # the half width of Lyman-alpha
# T_0 at this redshift and these densities (Munoz et al. 2022, arXiv:2110.13919, eq. 21).
T_0_MK, T_0_Z, T_0_OMEGA_M, T_0_OMEGA_B = 34.0, 15.0, 0.14, 0.022
LEAST_NEUTRAL = 1e-12


class ThickLine(eqx.Module):
    # x_alpha T_gamma, over S_alpha J_alpha (Hirata 2006).
    coupling: ClassVar[float] = (
        8 * math.pi * LYMAN_ALPHA_CM**2 * LYMAN_WIDTH_HZ * T_STAR_K / (9 * A_10)
    )
    # x_gamma is found by iteration, and each pass gains a factor of tau/2 or more.
    mean_passes: ClassVar[int] = 4  # from x_gamma = 1
    local_passes: ClassVar[int] = 3  # from that of the mean gas

    def amplitude(self, background: Background, epoch: Epoch) -> Array:
        """T21 [mK] of neutral gas of mean density, if it is thin and far hotter than the CMB."""
        return 1e3 * DEPTH * background.n_h * (1 + epoch.z) ** 2 / epoch.hubble

    def collision_rate(self, t_k: Values, x_e: Values) -> Array:
        """[cm^3/s], for each hydrogen atom."""
        atoms, electrons = collision_rates(t_k)
        return (1 - x_e) * atoms + x_e * electrons

    def escape_probability(self, tau: Values) -> Array:
        return -jnp.expm1(-tau) / tau


class ThinLine(eqx.Module):
    coupling: ClassVar[float] = 4.93785968054e11  # the value in Zeus21
    mean_passes: ClassVar[int] = 1
    local_passes: ClassVar[int] = 1

    def amplitude(self, background: Background, epoch: Epoch) -> Array:
        ratio = (1 + epoch.z) / (1 + T_0_Z) * T_0_OMEGA_M / background.omega_m
        standard = T_0_MK * jnp.sqrt(ratio) * background.omega_b / T_0_OMEGA_B
        return standard * background.brightness_ratio(epoch.z)

    def collision_rate(self, t_k: Values, x_e: Values) -> Array:
        return jnp.zeros(())

    def escape_probability(self, tau: Values) -> Array:
        return jnp.ones_like(tau)


Line = ThickLine | ThinLine


class Medium(NamedTuple):
    """The mean gas outside bubbles."""

    line: Line
    t_gamma: Values  # [K]
    x_e: Values
    scale: Values  # [mK], its T21 if it were thin and far hotter than the background
    collisions: Values  # x_c over the collision rate
    depth: Values  # tau T_s [K]
    colour: Values  # T_k/T_c
    escape: Values  # x_gamma


def bare_medium(
    line: Line, background: Background, epoch: Epoch, t_gamma: Values, x_e: Values
) -> Medium:
    """The medium before its spin temperature is known."""
    scale = line.amplitude(background, epoch) * jnp.maximum(1 - x_e, LEAST_NEUTRAL)
    collisions = T_STAR_K * background.n_h * (1 + epoch.z) ** 3 / (A_10 * t_gamma)
    one = jnp.ones_like(x_e)
    return Medium(line, t_gamma, x_e, scale, collisions, 1e-3 * scale * (1 + epoch.z), one, one)


class Parcel(NamedTuple):
    """Some gas, by how it differs from the mean. It also holds the slopes in each of these."""

    ln_density: Values
    t_k: Values  # the temperature itself
    x_alpha: Values  # likewise
    electrons: Values | float = 0.0  # its x_e, less the mean
    ln_compression: Values | float = 0.0  # minus ln of its velocity gradient over H


def brightness_per_mass(medium: Medium, parcel: Parcel) -> Array:
    """T21 over `Medium.scale`, and over the density: (1 - T_gamma/T_s) x_gamma, in the mean."""
    line, density = medium.line, jnp.exp(parcel.ln_density)
    atoms = 1 - parcel.electrons / jnp.maximum(1 - medium.x_e, LEAST_NEUTRAL)
    column = atoms * jnp.exp(parcel.ln_compression)
    rate = line.collision_rate(parcel.t_k, medium.x_e + parcel.electrons)
    x_c = density * medium.collisions * rate
    coupling, pull = x_c + parcel.x_alpha, (x_c + parcel.x_alpha * medium.colour) / parcel.t_k
    escape = medium.escape
    for _ in range(line.local_passes):
        inverse = (escape / medium.t_gamma + pull) / (escape + coupling)
        contrast = (coupling - medium.t_gamma * pull) / (escape + coupling)
        escape = line.escape_probability(medium.depth * density * column * inverse)
    return contrast * escape * column


def brightness_slopes(medium: Medium, parcel: Parcel) -> tuple[Array, Parcel]:
    """`brightness_per_mass`, and the derivatives of T21 in the same units."""
    parcel = Parcel(*jnp.broadcast_arrays(*parcel))
    value, pull_back = jax.vjp(lambda one: brightness_per_mass(medium, one), parcel)
    (slopes,) = pull_back(jnp.ones_like(value))
    return value, slopes._replace(ln_density=slopes.ln_density + value)
