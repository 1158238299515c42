"""Processes: dark matter that decays or annihilates, and the fate of its energy in the gas."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from ..core.constants import BOLTZMANN_EV_K, LYMAN_LIMIT_EV, YEAR_S
from ..inputs.trees import Parameters, number, slot
from ..numerics import Scalar
from .emission import LYMAN_ALPHA_EV
from .processes import LocalGas, Rates


class Deposition(NamedTuple):
    """The shares of the injected energy that end in each channel."""

    heating: Any
    ionization: Any
    lyman_alpha: Any


def chen_kamionkowski(gas: LocalGas) -> Deposition:
    """On the spot (Chen and Kamionkowski 2004), as CLASS has it by default."""
    return Deposition((1 + 2 * gas.x_e) / 3, (1 - gas.x_e) / 3, (1 - gas.x_e) / 3)


class Injection(Parameters):
    efficiency: Scalar = number(1.0, (0, 1))  # the share of the energy that the gas absorbs
    deposition: Callable | None = slot("gas")

    def deposited(self, gas: LocalGas, power: Array) -> Rates:
        """Of this many GeV in each cm^3 and year."""
        shares = (chen_kamionkowski if self.deposition is None else self.deposition)(gas)
        heat, ions, excited = (1e9 * self.efficiency * power * share for share in shares)
        return Rates(
            heating=2 / 3 / BOLTZMANN_EV_K * heat / gas.particles,
            ionization=ions / (LYMAN_LIMIT_EV * gas.n_h),
            lyman_alpha=gas.flux_of(excited / LYMAN_ALPHA_EV),
        )


class DecayingDarkMatter(Injection):
    """dE/dV dt = fraction rho c^2 exp(-t/lifetime)/lifetime (Chen and Kamionkowski 2004)."""

    lifetime: Scalar = number(1e26, (1e12, 1e60), unit="s")
    fraction: Scalar = number(1.0, (0, 1))  # of the dark matter

    def __call__(self, gas: LocalGas) -> Rates:
        rate = YEAR_S / self.lifetime
        left = self.fraction * jnp.exp(-rate * gas.age)
        return self.deposited(gas, left * rate * gas.dark_matter)


class AnnihilatingDarkMatter(Injection):
    """dE/dV dt = rho^2 c^2 <sigma v>/m, outside halos (Padmanabhan and Finkbeiner 2005)."""

    cross_section: Scalar = number(3e-26, (0, 1e-10), unit="cm^3/s")
    mass: Scalar = number(100.0, (1e-6, 1e9), unit="GeV")

    def __call__(self, gas: LocalGas) -> Rates:
        return self.deposited(gas, gas.dark_matter**2 * self.cross_section * YEAR_S / self.mass)
