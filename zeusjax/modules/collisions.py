"""Processes: dark matter that scatters on baryons, with a cross section sigma_0 (v/c)^n.

The equations are those of Munoz, Kovetz and Ali-Haimoud (2015), for any n as in Boddy et al.
(2018). With the bulk velocity V, the thermal one u^2 = T_k/m + T_dm/m_dm, and x = V^2/2u^2,

    A = <v^(n+1) v.V>/V^2 = N u^(n+1) 1F1(-(n + 1)/2; 5/2; -x)
    B = <v^(n+3)> = 3 N u^(n+3) 1F1(-(n + 3)/2; 3/2; -x)
    N = 2^((n+5)/2) Gamma(3 + n/2)/(3 sqrt(pi))

With R = n n_dm sigma_0 m m_dm/(m + m_dm), the drag on a unit volume is R A V, and the gas gains the
heat R (A V^2 m_dm + (B - A V^2) (T_dm - T_k)/u^2)/(m + m_dm). The two fluids together gain R A V^2.
"""

import math
from functools import cache
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Float

from ..core.constants import BOLTZMANN_EV_K, C_KM_S, COMPTON_RATE, PROTON_GEV, YEAR_S
from ..core.errors import InputError
from ..inputs.trees import Parameters, number
from ..numerics import Scalar
from ..numerics.splines import look_up
from .processes import LocalGas, Rates

ELECTRON_GEV, FINE_STRUCTURE, HBAR_C_GEV_CM = 0.51099895e-3, 1 / 137.035999, 1.973269804e-14
GEV_PER_K, C_CM_YR = 1e-9 * BOLTZMANN_EV_K, 1e5 * C_KM_S * YEAR_S
TABLE_STEP, TABLE_ROWS = 0.025, 1000  # in ln(1 + x)
INDICES = (-4, 4)
# Where a cross section grows as the fluids slow down, they lock together at once, which no step can
# follow. The rates level off at these multiples of the expansion rate, and of the Compton rate.
FASTEST_DRAG, FASTEST_EXCHANGE = 15.0, 50.0


@cache
def _ln_means(index: float) -> Float[np.ndarray, "row 2"]:
    """ln of A and B, without their powers of u."""
    x = np.expm1(TABLE_STEP * np.arange(TABLE_ROWS))
    norm = 2 ** ((index + 5) / 2) * math.gamma(3 + index / 2) / (3 * math.sqrt(math.pi))
    a = scipy.special.hyp1f1(-(index + 1) / 2, 2.5, -x)
    b = scipy.special.hyp1f1(-(index + 3) / 2, 1.5, -x)
    return np.log(norm * np.column_stack([a, 3 * b]))


def _resolved(rate: Array, fastest: Array) -> Array:
    """The factor that keeps a rate below `fastest`, and leaves a slower one as it is."""
    return 1 / jnp.sqrt(jnp.sqrt(1 + (rate / fastest) ** 4))


class DarkFluid(NamedTuple):
    """The state of the dark matter that scatters."""

    temperature: Array  # [K]
    slip: Array  # its velocity through the gas, over that without drag


class Target(NamedTuple):
    number: Array  # [1/cm^3]
    mass: float  # [GeV]
    cross_section: Array  # sigma_0 [cm^2]


class Collisions(Parameters):
    mass: Scalar
    fraction: Scalar  # of the dark matter

    def targets(self, gas: LocalGas) -> tuple[float, list[Target]]:
        """The power n of the velocity, and the particles of the gas that are struck."""
        raise NotImplementedError

    def start(self, gas: LocalGas) -> DarkFluid:
        """The gas has warmed it by the share of the expansion rate that its collisions have."""
        warming = self(gas._replace(velocity=0 * gas.z), DarkFluid(0 * gas.z, 0 * gas.z)).state
        rate = warming.temperature / gas.t_k
        return DarkFluid(gas.t_k * rate / (rate + gas.hubble), jnp.ones_like(rate))

    def __call__(self, gas: LocalGas, state: DarkFluid) -> Rates:
        index, struck = self.targets(gas)
        v_sq = (state.slip * gas.velocity / C_KM_S) ** 2
        dark = GEV_PER_K * jnp.maximum(state.temperature, 0) / self.mass
        count = self.fraction * gas.dark_matter / self.mass
        # For one particle of dark matter: the drag over V, the gas's part, and the conductance.
        drag = on_gas = conductance = jnp.zeros(())
        for targets, mass, cross_section in struck:
            u_sq = GEV_PER_K * gas.t_k / mass + dark
            place = jnp.minimum(jnp.log1p(v_sq / (2 * u_sq)) / TABLE_STEP, TABLE_ROWS - 1)
            ln_means = jnp.unstack(look_up(place, jnp.asarray(_ln_means(index))), axis=-1)
            a, b = (jnp.exp(one + (index + 1) / 2 * jnp.log(u_sq)) for one in ln_means)
            share = self.mass / (mass + self.mass)
            rate = targets * cross_section * C_CM_YR * mass * share
            drag, on_gas = drag + rate * a, on_gas + rate * a * share
            conductance += 2 / 3 * rate * (b - a * v_sq / u_sq) / (mass + self.mass)

        per_drag = 1 / self.mass + count / (gas.n_h * PROTON_GEV * (1 + 4 * gas.x_he))
        slowed = _resolved(drag * per_drag, FASTEST_DRAG * gas.hubble)
        compton = COMPTON_RATE * gas.t_cmb**4 * gas.x_e
        relaxing = conductance * (1 + count / gas.particles)
        conductance *= _resolved(relaxing, FASTEST_EXCHANGE * (gas.hubble + compton))
        exchange = conductance * (state.temperature - gas.t_k)
        friction = 2 / 3 / GEV_PER_K * slowed * v_sq
        change = DarkFluid(
            friction * (drag - on_gas) - exchange - 2 * gas.hubble * state.temperature,
            -slowed * drag * per_drag * state.slip,
        )
        return Rates(heating=(friction * on_gas + exchange) * count / gas.particles, state=change)


class ScatteringDarkMatter(Collisions):
    """It strikes hydrogen, neutral or not, with sigma = cross_section (v/c)^index."""

    cross_section: Scalar = number(1e-42, (0, 1e20), unit="cm^2")
    mass: Scalar = number(0.1, (1e-6, 1e6), unit="GeV")
    fraction: Scalar = number(1.0, (0, 1))
    index: float = eqx.field(default=-4.0, static=True, kw_only=True)

    def targets(self, gas: LocalGas) -> tuple[float, list[Target]]:
        if not INDICES[0] <= self.index <= INDICES[1]:
            raise InputError(f"index must be {INDICES[0]} to {INDICES[1]}, not {self.index:g}.")
        return self.index, [Target(gas.n_h, PROTON_GEV, self.cross_section)]


class MillichargedDarkMatter(Collisions):
    """It strikes free protons and electrons (Munoz and Loeb 2018). `charge` is in units of e.

    sigma = 2 pi alpha^2 charge^2 xi/(mu^2 v^4), xi = ln(9 T_k^3/(4 pi charge^2 alpha^3 n_e)).
    """

    charge: Scalar = number(1e-5, (0, 1))
    mass: Scalar = number(0.01, (1e-6, 1e6), unit="GeV")
    fraction: Scalar = number(0.004, (0, 1))

    def targets(self, gas: LocalGas) -> tuple[float, list[Target]]:
        electrons, coupling = gas.x_e * gas.n_h, (FINE_STRUCTURE * self.charge) ** 2
        thermal = 9 * (GEV_PER_K * gas.t_k / HBAR_C_GEV_CM) ** 3 / electrons
        screening = jnp.log1p(thermal / (4 * math.pi * FINE_STRUCTURE * (coupling + 1e-60)))
        scale = 2 * math.pi * coupling * screening * HBAR_C_GEV_CM**2
        masses = PROTON_GEV, ELECTRON_GEV
        return -4.0, [Target(electrons, m, scale * (1 / m + 1 / self.mass) ** 2) for m in masses]
