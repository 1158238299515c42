"""The 21-cm line: one formula for T21, of the mean gas, of the walk and of maps.

With collisions and its own optical depth (Lewis and Challinor 2007):

    x_c = T_* n_H ((1 - x_e) kappa_HH + x_e kappa_eH)/(A_10 T_gamma)
    tau = (3/32 pi) A_10 lambda^3 n_H (1 - x_e) T_*/(T_s H),  x_gamma = (1 - exp(-tau))/tau
    1/T_s = (x_gamma/T_gamma + x_c/T_k + x_alpha/T_c)/(x_gamma + x_c + x_alpha)
    T21 = (T_s - T_gamma) (1 - exp(-tau))/(1 + z)

The paper's line is the same, with x_c = 0, x_gamma = 1 and a fitted amplitude. It also gives every
place the S_alpha and T_k/T_c of the mean gas.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..core.constants import A_10, LYMAN_ALPHA_CM, T_STAR_K, WAVELENGTH_CM, YEAR_S
from ..cosmology.background import Background, Epoch
from ..numerics import Values, with_slope
from ..numerics.elementary import at_least, inverse
from .collisions import collision_rates
from .scattering import Held, Hirata, Scattered

DEPTH = 3 / (32 * math.pi) * A_10 * WAVELENGTH_CM**3 * T_STAR_K * YEAR_S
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
        return -jnp.expm1(-tau) * inverse(tau)

    def local(self, scattering: Hirata, mean: Scattered) -> Hirata | Held:
        """The scattering of Lyman-alpha away from the mean gas."""
        return scattering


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

    def local(self, scattering: Hirata, mean: Scattered) -> Hirata | Held:
        return Held(mean)


Line = ThickLine | ThinLine


class Medium(NamedTuple):
    """What the line needs of one redshift."""

    line: Line
    scattering: Hirata | Held
    t_gamma: Values  # [K]
    scale: Values  # [mK], the T21 of neutral gas of mean density, if it is thin and very hot
    collisions: Values  # x_c over the collision rate, at the mean density
    depth: Values  # tau T_s [K] of that gas
    escape: Values  # the x_gamma from which the passes start


class Parcel(NamedTuple):
    """Some gas. It also holds the slopes of T21 in each of these."""

    ln_density: Values  # over the mean
    t_k: Values
    flux: Values  # J_alpha, in the units that make it x_alpha/S_alpha
    x_e: Values
    radio: Values | float = 1.0  # T_gamma, over that of the `Medium`
    ln_compression: Values | float = 0.0  # minus ln of its velocity gradient over H


class Levels(NamedTuple):
    """The solved line."""

    scattered: Scattered
    x_c: Array
    tau: Array
    escape: Array
    t_s: Array  # [K]
    brightness: Array  # T21 over `Medium.scale`, and over the density


def _one_pass(medium: Medium, parcel: Parcel) -> Callable[[Values], Levels]:
    """The line at a given x_gamma, with the x_gamma that it gives."""
    line, density = medium.line, jnp.exp(parcel.ln_density)
    column = at_least(1 - parcel.x_e, LEAST_NEUTRAL) * jnp.exp(parcel.ln_compression)
    x_c = density * medium.collisions * line.collision_rate(parcel.t_k, parcel.x_e)
    x_c, flux = (x * inverse(parcel.radio) for x in (x_c, parcel.flux))
    t_gamma, per_t_k = medium.t_gamma * parcel.radio, inverse(parcel.t_k)
    solve = medium.scattering.in_gas(flux, parcel.t_k, density * column, t_gamma, x_c)

    def levels(escape: Values) -> Levels:
        scattered = solve(escape)
        x_alpha = scattered.s_alpha * flux
        coupling, pull = x_c + x_alpha, (x_c + x_alpha * scattered.colour) * per_t_k
        share = inverse(escape + coupling)
        per_t_s = (escape * inverse(t_gamma) + pull) * share
        contrast = (coupling - t_gamma * pull) * share
        escape = line.escape_probability(tau := medium.depth * density * column * per_t_s)
        return Levels(scattered, x_c, tau, escape, 1 / per_t_s, contrast * escape * column)

    return levels


def solve_levels(medium: Medium, parcel: Parcel, passes: int) -> Levels:
    improved = _one_pass(medium, parcel)
    found = improved(medium.escape)
    for _ in range(passes - 1):
        found = improved(found.escape)
    return found


def brightness_per_mass(medium: Medium, parcel: Parcel) -> Array:
    """T21 over `Medium.scale`, and over the density: (1 - x_e) (1 - T_gamma/T_s) x_gamma."""
    return solve_levels(medium, parcel, medium.line.local_passes).brightness


def brightness_slopes(medium: Medium, parcel: Parcel) -> tuple[Array, Parcel]:
    """`brightness_per_mass`, and the derivatives of T21 in the same units.

    After the first pass, a step of Newton's method gives x_gamma and its response.
    """
    parcel = Parcel(*jnp.broadcast_arrays(*parcel))
    escape = solve_levels(medium, parcel, 1).escape

    def second_pass(parcel: Parcel, escape: Array) -> tuple[Array, Values]:
        found = _one_pass(medium, parcel)(escape)
        return found.brightness, found.escape

    _, (by_escape, gain) = with_slope(partial(second_pass, parcel), escape)
    (value, improved), pull_back = jax.vjp(partial(second_pass, escape=escape), parcel)
    by_escape *= inverse(1 - gain)
    (slopes,) = pull_back((jnp.ones_like(value), by_escape))
    value += by_escape * (improved - escape)
    return value, slopes._replace(ln_density=slopes.ln_density + value)
