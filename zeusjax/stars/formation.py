"""The integrand of the star-formation rate density, on a grid of redshift and halo mass."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..core.constants import FAINT, TINY
from ..cosmology.accretion import Accretion
from ..cosmology.halos import MASS_RANGE, HaloTable, tabulate_halos
from ..cosmology.linear import Linear
from ..inputs.params import Population
from ..inputs.settings import Settings
from ..modules.efficiencies import at_pivot, two_slopes
from ..numerics import AnyArray
from ..numerics.quadrature import capped_at_one, integral_weights

ESCAPE_PIVOTS = (1e10, 1e7)  # [Msun], of Pop II and Pop III
POP3_FRACTION = 0.69  # of the mass nodes, which reach 2e10 Msun: 100 M_atom at z = 5

ByMass = Float[Array, "z mass"]


class MassGrid(NamedTuple):
    mass: Float[AnyArray, " mass"]
    dlnm: Float[AnyArray, " mass"]


def mass_grid(nodes: int) -> MassGrid:
    """The step doubles from the first node, where the integrand is cut sharply, to the last."""
    low, high = np.log(MASS_RANGE)
    t = np.linspace(0, 1, nodes)
    span = (high - low) / 1.5
    dlnm = span * (1 + t) * integral_weights(nodes) / (nodes - 1)
    return MassGrid(np.exp(low + span * (t + t**2 / 2)), dlnm)


class Hosts(NamedTuple):
    """What star formation needs of cosmology."""

    z: Float[Array, "z 1"]
    mass: Float[Array, "1 mass"]
    sigma: ByMass
    supply: ByMass  # [Msun/yr/Mpc^3] of baryons into each node's halos, over the mass function
    mass_function: ByMass  # the built-in one
    accretion: Accretion
    inflow: ByMass  # [Msun/yr] of baryons into one halo
    baryons: Float[Array, "1 mass"]  # [Msun] in one halo

    def lightest(self) -> "Hosts":
        """The halos that can hold Pop III."""
        count = round(POP3_FRACTION * self.mass.shape[1])
        return jax.tree.map(lambda table: table[:, :count], self)


def tabulate_hosts(
    linear: Linear, z: Float[Array, " z"], grid: MassGrid, settings: Settings
) -> Hosts:
    found = tabulate_halos(linear, z, jnp.asarray(grid.mass), settings)
    return as_hosts(linear, found, found.number * found.inflow * grid.dlnm[None, :])


def as_hosts(linear: Linear, found: HaloTable, supply: ByMass) -> Hosts:
    baryons = linear.background.omega_b / linear.background.omega_m * found.mass
    halos = found.z, found.mass, found.sigma, supply, found.mass_function
    return Hosts(*halos, found.accretion, found.inflow, baryons)


def with_mass_function(hosts: Hosts, module: Callable | None) -> Hosts:
    """The same halos under a user's mass function, if there is one."""
    if module is None:
        return hosts
    values = jnp.broadcast_to(module(hosts.sigma, hosts.z), hosts.sigma.shape)
    return hosts._replace(mass_function=values)


def _ln_factors(
    pop: Population, mass: Float[Array, "1 mass"], z: Float[Array, "z 1"]
) -> tuple[Array, ...]:
    """Of the efficiency. The built-in one has a factor for each axis."""
    if pop.efficiency is None:
        return jnp.log(at_pivot(pop, z) + FAINT), jnp.log(two_slopes(pop, mass, z) + FAINT)
    return (jnp.log(jnp.broadcast_to(pop.efficiency(pop, mass, z), (z.size, mass.size)) + FAINT),)


def ln_efficiency(pop: Population, mass: Float[Array, "1 mass"], z: Float[Array, "z 1"]) -> ByMass:
    """Of the fraction of accreted baryons that form stars, before the cap at 1 and the duty."""
    return jnp.asarray(sum(_ln_factors(pop, mass, z)))


def stars_per_supply(hosts: Hosts, pop: Population) -> ByMass:
    """What turns `hosts.supply` into the population's star formation, before the duty."""
    efficiency = capped_at_one(*_ln_factors(pop, hosts.mass, hosts.z))
    return hosts.accretion.factor(pop) * efficiency


def escape_fraction(pop: Population, hosts: Hosts, pivot: float) -> ByMass:
    """min(1, f_esc (M/pivot)^alpha_esc), or a user's law, as a factor of the integrand."""
    if pop.escape is None:
        ln_f = jnp.log(pop.f_esc + FAINT) + pop.alpha_esc * jnp.log(hosts.mass / pivot)
    else:
        ln_f = jnp.log(
            jnp.broadcast_to(pop.escape(pop, hosts.mass, hosts.z), hosts.sigma.shape) + FAINT
        )
    return jnp.broadcast_to(capped_at_one(ln_f), hosts.sigma.shape)


def at_each_redshift(hosts: Hosts, pop: Population, pivot: float) -> tuple[ByMass, ByMass]:
    """`stars_per_supply` and `escape_fraction`, where the redshifts are not the nodes of a grid."""

    def one(z: Float[Array, " 1"]) -> tuple[Array, Array]:
        alone = hosts._replace(z=z[None], sigma=hosts.sigma[:1])
        return stars_per_supply(alone, pop)[0], escape_fraction(pop, alone, pivot)[0]

    return jax.vmap(one)(hosts.z)


def xray_factor(pop: Population, hosts: Hosts, formed: ByMass) -> ByMass | float:
    """Each halo's X-rays for each unit of its star formation, over `l40`."""
    if pop.xray_efficiency is None:
        return 1.0
    share = formed / (hosts.supply + TINY)  # of the accreted baryons that form stars
    stars = share / hosts.accretion.factor(pop) * hosts.baryons
    return jnp.broadcast_to(pop.xray_efficiency(share * hosts.inflow, stars, hosts.z), formed.shape)


def of_both(values: Float[Array, "pop *rest"]) -> tuple[Array, Array]:
    """Those of Pop II and of Pop III. The second are 0 in a model without Pop III."""
    return values[0], jnp.sum(values[1:], axis=0)


def ln_total(integrand: Float[Array, "*rest mass"]) -> Float[Array, "*rest"]:
    return jnp.log(integrand @ jnp.ones(integrand.shape[-1]) + TINY)
