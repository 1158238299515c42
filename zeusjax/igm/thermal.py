"""The equations of the gas outside bubbles, for its departures from the gas without stars.

With dT = T_k - T_ad, dx = x_e - x_rec, and the proper density n:

    d(dx)/dt = (1 - x_e) (Gamma_1 + f_ion Gamma) - C n (alpha(T_k) x_e^2 - alpha(T_ad) x_rec^2)
    d(dT)/dt = ((2/3) ddelta/dt - 2 H) dT + Compton(T_k, x_e) - Compton(T_ad, x_rec)
               + ((2/3 k_B) (f_heat (1 - x_e) Gamma + epsilon/(1 + x_He)) - T_k d(dx)/dt)/(1 + x_e)

The state is ln(T_k/T_ad), and the like for the odds x_e/(1 - x_e), so that the temperature stays
positive and the fraction stays below 1. Gas without sources keeps a state of 0.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..core.constants import BOLTZMANN_EV_K, COMPTON_RATE, LYMAN_ALPHA_CM, YEAR_S
from ..cosmology.gas_history import (
    RECOMBINATION_B,
    RECOMBINATION_C,
    RECOMBINATION_D,
)
from ..numerics import Values
from ..numerics.elementary import inverse, ln, ln_1p
from ..numerics.stiff import Vector
from .lyman_heating import LINE_EV, heat_per_flux
from .xrays import HELIUM_EV, HYDROGEN_EV

NEUTRAL_CLUMPING = 2.0  # as in 21cmFAST
# The amplitude of Pequignot et al. (1991) [cm^3/yr], times the factor of RECFAST.
RECFAST = 1.14
RECOMBINATION_A = RECFAST * 4.309e-13 * YEAR_S
# The shares of a fast electron's energy, C (1 - x_e^a)^b (Shull and van Steenberg 1985). That of
# the heat is C less this.
HEAT = (0.9971, 0.2663, 1.3163)
EXCITATION = (0.4766, 0.2735, 1.5221)
HYDROGEN_IONS, HELIUM_IONS = (0.3908, 0.4092, 1.7592), (0.0554, 0.4614, 1.666)


class Unlit(NamedTuple):
    """The gas without stars, at each step. Its rates are for a year."""

    step: Values  # [yr]
    hubble: Values
    n_h: Values  # proper [1/cm^3]
    lyman_depth: Values  # tau_GP, if it is neutral
    x_he: Values
    t_cmb: Values
    t_ad: Values
    t_rate: Values  # dT_ad/dt
    x_rec: Values
    x_rate: Values  # dx_rec/dt
    expansion: Values  # the rate at which any excess temperature falls: 2 H - (2/3) ddelta/dt
    free: Values  # 1 where the electrons evolve, and 0 where they are fixed


class Forcing(NamedTuple):
    """What the sources do to the gas, at each step."""

    absorbed: Values  # Gamma [eV/yr], of X-rays
    primary: Values  # Gamma_1 [1/yr], their own ionizations
    continuum: Values  # J_c [1/cm^2/s/Hz/sr], times the scale of its heating
    injected: Values  # J_i, likewise


class State(NamedTuple):
    t_k: Array
    ln_x: Array
    x_e: Array
    neutral: Array  # 1 - x_e, with its own digits


def state_of(y: Vector, t_ad: Values, x_rec: Values) -> State:
    odds = jnp.exp(y[1]) * (x_rec * inverse(1 - x_rec))
    neutral = inverse(1 + odds)
    return State(t_ad * jnp.exp(y[0]), -ln_1p(inverse(odds)), odds * neutral, neutral)


def _shares(ln_x: Array, *fits: tuple[float, float, float]) -> tuple[Array, ...]:
    amplitude, a, b = np.expand_dims(np.transpose(fits), tuple(range(2, 2 + ln_x.ndim)))
    return jnp.unstack(amplitude * jnp.exp(b * ln(-jnp.expm1(a * ln_x[None]))))


def recombination(t_k: Values) -> Array:
    """The case B coefficient [cm^3/yr]."""
    ln_t = ln(1e-4 * t_k)
    falling = 1 + RECOMBINATION_C * jnp.exp(RECOMBINATION_D * ln_t)
    return RECOMBINATION_A * jnp.exp(RECOMBINATION_B * ln_t) * inverse(falling)


def clumped(t_k: Values, unlit: Unlit) -> Array:
    return NEUTRAL_CLUMPING * recombination(t_k)


def smooth(t_k: Values, unlit: Unlit) -> Array:
    """The coefficient in gas that does not clump, which is that of CLASS's history at T_ad.

    The CMB raises it above case B. Along that history, the excess goes as (T_gamma/T_k)^(1/3).
    """
    of_class = -unlit.x_rate / (unlit.n_h * unlit.x_rec**2)
    excess = of_class * RECFAST / recombination(unlit.t_ad) - 1
    return recombination(t_k) / RECFAST * (1 + excess * jnp.cbrt(unlit.t_ad / t_k))


def _compton(unlit: Unlit, t_k: Values, x_e: Values) -> Array:
    return COMPTON_RATE * unlit.t_cmb**4 * x_e * inverse(1 + unlit.x_he + x_e) * (unlit.t_cmb - t_k)


class Terms(NamedTuple):
    """The sources' terms in the two equations, for a year."""

    ionizing: Array
    heating: Array  # [K], by X-rays and by the Lyman-alpha continuum
    injected: Array  # [K], which is negative in all but the coldest gas


def source_terms(gas: State, unlit: Unlit, forcing: Forcing) -> Terms:
    hydrogen, helium, unheated = _shares(gas.ln_x, HYDROGEN_IONS, HELIUM_IONS, HEAT)
    secondary = hydrogen * (1 / HYDROGEN_EV) + helium * (1 / HELIUM_EV)
    xrays = (HEAT[0] - unheated) * gas.neutral * forcing.absorbed
    continuum, injected = heat_per_flux(
        gas.t_k, unlit.n_h * (1 + unlit.x_he), unlit.hubble, unlit.lyman_depth * gas.neutral
    )
    per_ev = 2 / 3 / BOLTZMANN_EV_K * inverse(1 + gas.x_e)
    return Terms(
        unlit.free * gas.neutral * (forcing.primary + secondary * forcing.absorbed),
        per_ev * (xrays + continuum * forcing.continuum),
        per_ev * injected * forcing.injected,
    )


def lit_rates(y: Vector, unlit: Unlit, forcing: Forcing, *added: Values) -> Vector:
    """`rates` under the sources. `added` is any further heating and ionization."""
    sources = source_terms(state_of(y, unlit.t_ad, unlit.x_rec), unlit, forcing)
    heating = sum(added[:1], sources.heating + sources.injected)
    return rates(y, unlit, heating, sum(added[1:], sources.ionizing), clumped)


def rates(y: Vector, unlit: Unlit, heating: Values, ionizing: Values, alpha: Callable) -> Vector:
    """The change of the state in one step, for heating [K/yr], ionization [1/yr] and C alpha."""
    t_ad, x_rec = unlit.t_ad, unlit.x_rec
    gas = state_of(y, t_ad, x_rec)
    pairs = alpha(gas.t_k, unlit) * gas.x_e**2 - alpha(t_ad, unlit) * x_rec**2
    freed = unlit.free * (ionizing - unlit.n_h * pairs)
    excess = jnp.expm1(y[0])  # dT/T_ad
    warmed = heating + _compton(unlit, gas.t_k, gas.x_e) - _compton(unlit, t_ad, x_rec)
    warmed -= unlit.expansion * t_ad * excess + gas.t_k * freed * inverse(1 + gas.x_e)

    odds = (freed + unlit.x_rate) * inverse(gas.x_e * gas.neutral)
    odds -= unlit.x_rate * inverse(x_rec * (1 - x_rec))
    return unlit.step * (warmed - unlit.t_rate * excess) * inverse(gas.t_k), unlit.step * odds


def excited_flux(gas: State, absorbed: Values, atoms: Values, hubble: Values) -> Array:
    """The J_alpha [1/cm^2/s/Hz/sr] that X-rays make on the spot, among `atoms` [1/cm^3]."""
    photons = _shares(gas.ln_x, EXCITATION)[0] * gas.neutral * absorbed * atoms / LINE_EV
    return photons * LYMAN_ALPHA_CM / (4 * math.pi * hubble)
