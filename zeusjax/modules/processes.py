"""Processes: `(gas) -> Rates`. What they see and give, and heating by the CMB through the line."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from ..core.constants import A_10, LYMAN_ALPHA_CM, T_STAR_K, YEAR_S
from ..inputs.trees import Parameters, number
from ..numerics import Scalar


class LocalGas(NamedTuple):
    """The gas of one place and time, outside bubbles, and the stars around it."""

    z: Array
    hubble: Array  # [1/yr]
    age: Array  # of the universe [yr]
    t_k: Array  # [K]
    t_cmb: Array
    t_gamma: Array  # of all the radiation at 21 cm
    t_s: Array
    tau_21: Array
    x_e: Array
    x_he: Array  # helium atoms for each hydrogen atom
    n_h: Array  # proper [1/cm^3]
    density: Array  # of the baryons, over their mean
    dark_matter: Array  # its proper density [GeV/cm^3]
    velocity: Array  # of the baryons through the dark matter, if nothing drags them [km/s]
    j_alpha: Array  # of starlight [1/cm^2/s/Hz/sr]
    sfrd_pop2: Array  # comoving [Msun/yr/Mpc^3]
    sfrd_pop3: Array

    @property
    def particles(self) -> Array:
        """Those that share any heat [1/cm^3]."""
        return self.n_h * (1 + self.x_he + self.x_e)

    def flux_of(self, photons: Array) -> Array:
        """The J_alpha of this many Lyman-alpha photons, made in each cm^3 and year."""
        return photons * LYMAN_ALPHA_CM / (4 * math.pi * self.hubble)


class Rates(NamedTuple):
    """What a process does to the gas."""

    heating: Any = None  # dT_k/dt [K/yr]
    ionization: Any = None  # dx_e/dt [1/yr]
    lyman_alpha: Any = None  # adds to the J_alpha that couples the spin [1/cm^2/s/Hz/sr]
    state: Any = None  # the rate of change of its own state [1/yr], in the shape of that


class CmbHeating(Parameters):
    """The heat that the radio background gives the gas through the line (Venumadhav et al. 2018).

    dT/dt = (A_10/2) x_HI x_gamma (T_gamma/T_s - 1) T_*/(1 + x_He + x_e)

    Meiksin (2021) disputes it.
    """

    scale: Scalar = number(1.0, (0, 100))

    def __call__(self, gas: LocalGas) -> Rates:
        atoms = (1 - gas.x_e) * gas.n_h / gas.particles
        escape = -jnp.expm1(-gas.tau_21) / gas.tau_21
        flips = A_10 * YEAR_S / 2 * escape * (gas.t_gamma / gas.t_s - 1)
        return Rates(heating=self.scale * atoms * flips * T_STAR_K)
