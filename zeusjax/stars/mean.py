"""The mean star formation of both populations, with the background that Pop III feels."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple, Protocol

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..core.constants import FAINT, TINY
from ..cosmology.linear import Linear
from ..inputs.params import Params, Population
from ..inputs.settings import Settings
from ..numerics import with_slope
from ..numerics.splines import Spline
from . import formation, lyman_werner
from .cooling import (
    above_molecular,
    atomic_mass,
    below_atomic,
    cooled,
    molecular_mass,
    pop2_duty,
    turnover_mass,
)
from .formation import Hosts, MassGrid, ln_total, stars_per_supply

ByZ = Float[Array, " z"]


class Past(Protocol):
    """What reionization has done to the gas around halos."""

    def survival(
        self, z: Float[Array, "z 1"], lowest: Float[Array, "z 1"], mass: Float[Array, "1 mass"]
    ) -> Float[Array, "z mass"] | float:
        """The factor of the duty, for halos whose turnover mass in neutral gas is `lowest`."""

    def biased(self, bias: Float[Array, "pop z ..."]) -> Float[Array, "pop z ..."]:
        """The bias of the sources, given that which they would have in neutral gas."""


class NeutralPast(eqx.Module):
    """Reionization does not act on star formation."""

    def survival(self, z: Array, lowest: Array, mass: Array) -> float:
        return 1.0

    def biased(self, bias: Array) -> Array:
        return bias


class Mean(NamedTuple):
    """The mean star formation. Without Pop III, `pop` has length 1 and its own fields are 0."""

    populations: tuple[Population, ...]
    hosts: Hosts  # under the mass function in use
    formed: tuple[Float[Array, "z _"], ...]  # each population's integrand, over the mass function
    ln_rate: Float[Array, "pop z"]  # [Msun/yr/Mpc^3]
    ln_j21: ByZ
    unsolved: Bool[Array, ""]  # whether the fixed point failed
    pop3_unhindered: Float[Array, "z light"]  # `formed`, if M_mol were 0
    pop3_slope: ByZ  # dln rate/dln J21
    past: Past = NeutralPast()

    def formed_under(self, params: Params, ln_j21: ByZ) -> tuple[Float[Array, "z _"], ...]:
        """`formed`, in another Lyman-Werner background."""
        light = self.hosts.lightest()
        lowest = molecular_mass(params.feedback, light.z[:, 0], ln_j21)
        pop3 = self.pop3_unhindered * above_molecular(lowest, 1 / light.mass[0])
        return (self.formed[0], pop3)[: len(self.formed)]

    def on_all_masses(self, tables: Sequence[Array]) -> Float[Array, "pop z mass"]:
        count = self.hosts.mass.size
        return jnp.stack([jnp.pad(one, ((0, 0), (0, count - one.shape[1]))) for one in tables])

    def padded(self) -> Float[Array, "pop z mass"]:
        return self.on_all_masses(self.formed)

    def escape_fractions(self) -> Float[Array, "pop z mass"]:
        pairs = zip(self.populations, formation.ESCAPE_PIVOTS, strict=False)
        return jnp.stack([formation.escape_fraction(pop, self.hosts, m) for pop, m in pairs])


class MeanKernel(Protocol):
    @property
    def hosts(self) -> Hosts: ...

    @property
    def paths(self) -> lyman_werner.Paths: ...

    def populations(self, params: Params) -> tuple[Population, ...]: ...

    def solve(self, params: Params) -> Mean: ...


class Pop2Alone(NamedTuple):
    hosts: Hosts
    supply: Float[Array, "z mass"]  # with its duty, if no turnover mass is set
    paths: lyman_werner.Paths

    def populations(self, params: Params) -> tuple[Population, ...]:
        return (params.pop2,)

    def solve(self, params: Params) -> Mean:
        """rate = int dln M (dn/dln M) (dM/dt) f_* f_duty (Munoz 2023)."""
        hosts = formation.with_mass_function(self.hosts, params.mass_function)
        supply = self.supply
        if params.feedback.turnover_floor is not None:
            supply = hosts.supply * pop2_duty(turnover_mass(params, hosts.z), hosts.mass)
        elif params.pop2.turnover_mass is not None:
            supply = hosts.supply * pop2_duty(params.pop2.turnover_mass, hosts.mass)
        formed = supply * stars_per_supply(hosts, params.pop2)
        ln_rate = ln_total(formed * hosts.mass_function)
        ln_photons = jnp.log(params.pop2.n_lw + FAINT) + ln_rate
        ln_j21 = jnp.log(jnp.sum(lyman_werner.intensity(self.paths, ln_photons), axis=1))
        no_pop3 = jnp.zeros_like(hosts.lightest().sigma), jnp.zeros_like(ln_j21)
        return Mean(
            (params.pop2,), hosts, (formed,), ln_rate[None], ln_j21, jnp.array(False), *no_pop3
        )


class BothPopulations(NamedTuple):
    pop2: Pop2Alone
    supply: Float[Array, "z light"]  # of Pop III, with the part of its duty that no feedback moves

    @property
    def hosts(self) -> Hosts:
        return self.pop2.hosts

    @property
    def paths(self) -> lyman_werner.Paths:
        return self.pop2.paths

    def populations(self, params: Params) -> tuple[Population, ...]:
        return params.pop2, params.pop3

    def solve(self, params: Params) -> Mean:
        """Add Pop III, at the fixed point of the Lyman-Werner background (Cruz et al. 2024)."""
        pop2 = self.pop2.solve(params)
        light = pop2.hosts.lightest()
        unhindered = self.supply * stars_per_supply(light, params.pop3)
        table, per_mass = unhindered * light.mass_function, 1 / light.mass[0]
        ln_n_lw = jnp.log(params.pop3.n_lw + FAINT)
        lightest_host = partial(molecular_mass, params.feedback, light.z[:, 0])

        def pop3(ln_j21: ByZ) -> tuple[Array, ByZ, ByZ]:
            lowest, raised = with_slope(lightest_host, ln_j21)
            duty, (rate, slope) = above_molecular(lowest, per_mass), cooled(table, lowest, per_mass)
            return unhindered * duty, jnp.log(rate + TINY), raised * slope / (rate + TINY)

        def photons(ln_j21: ByZ) -> tuple[ByZ, ByZ]:
            _, ln_rate, slope = pop3(ln_j21)
            return ln_n_lw + ln_rate, slope

        ln_j21, unsolved = lyman_werner.solve_background(self.paths, jnp.exp(pop2.ln_j21), photons)
        formed, ln_rate, slope = pop3(ln_j21)
        both = (*pop2.formed, formed), jnp.vstack([pop2.ln_rate, ln_rate])
        return Mean(
            self.populations(params), pop2.hosts, *both, ln_j21, unsolved, unhindered, slope
        )


def pop2_kernel(linear: Linear, masses: MassGrid, spline: Spline, settings: Settings) -> Pop2Alone:
    hosts = formation.tabulate_hosts(linear, jnp.expm1(spline.nodes), masses, settings)
    supply = hosts.supply * pop2_duty(atomic_mass(hosts.z), hosts.mass)
    return Pop2Alone(hosts, supply, lyman_werner.paths(linear.background, spline, settings))


def both_kernel(
    linear: Linear, masses: MassGrid, spline: Spline, settings: Settings
) -> BothPopulations:
    pop2 = pop2_kernel(linear, masses, spline, settings)
    light = pop2.hosts.lightest()
    return BothPopulations(pop2, light.supply * below_atomic(light.z, light.mass))
