"""Star formation in one region at any density and speed: the full integral, and the blocks."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..core.constants import TINY
from ..inputs.params import Params, Population
from ..numerics import Scalar
from . import density_block, velocity_block
from .bias import ResponseLaw
from .cooling import MEAN_SPEED, molecular_mass, pop2_duty, pop3_duty, turnover_mass
from .formation import Hosts, of_both, stars_per_supply

Values = Float[Array, " point"]


class Region(NamedTuple):
    hosts: Hosts  # at one redshift
    sigma: Scalar
    params: Params
    populations: tuple[Population, ...]
    response: ResponseLaw
    survival: tuple[Array | float, ...]  # the factor of each duty that photoheating leaves


def full_rates(
    region: Region, delta: Values, speed: Values, ln_j21: Values
) -> Float[Array, "2 point"]:
    """The rate density of each population, with C(delta) in its integrand."""
    hosts, params, response = region.hosts, region.params, region.response
    inside = jnp.clip(delta, -1, 1.6)[:, None]  # nothing is left beyond these
    number = density_block.conditional(hosts.sigma, region.sigma.reshape(1, 1), inside, response.a)
    number *= response.mass_function(hosts) * hosts.supply
    lowest = molecular_mass(params.feedback, hosts.z[0], ln_j21, speed)
    duties = (
        region.survival[0] * pop2_duty(turnover_mass(params, hosts.z), hosts.mass),
        region.survival[1] * pop3_duty(hosts.z, hosts.mass, lowest[:, None]),
    )
    pairs = zip(region.populations, duties, strict=False)
    rates = [jnp.sum(number * stars_per_supply(hosts, pop) * duty, 1) for pop, duty in pairs]
    return jnp.stack(of_both(jnp.stack(rates)))


def block_rates(
    region: Region,
    delta: Values,
    speed: Values,
    ln_j21: Scalar,
    block: velocity_block.VelocityBlock,
) -> Float[Array, "2 point"]:
    """exp(gamma delta), and for Pop III the velocity block, at a uniform background.

    They are scaled to the mean of `full_rates` over Gaussian densities and Maxwellian speeds.
    """

    def full(delta: Array | float, speed: Array | float) -> Array:
        points = jnp.broadcast_arrays(jnp.atleast_1d(delta), jnp.atleast_1d(speed), ln_j21[None])
        return full_rates(region, points[0], points[1], points[2]) + TINY

    def velocity(speed: Array) -> Array:
        return block.at(lambda speed: full(0.0, speed)[1], speed)

    dense, sparse = full(region.sigma * jnp.array([1, -1]), MEAN_SPEED).T
    gamma = (jnp.log(dense / sparse) / (2 * region.sigma))[:, None]
    t, t_weight = np.polynomial.hermite_e.hermegauss(9)
    u, u_weight = velocity_block.speed_rule(block.resolution.count(12), ())
    everywhere = full(region.sigma * np.repeat(t, len(u)), jnp.tile(u, len(t)))
    mean = everywhere @ np.outer(t_weight / t_weight.sum(), u_weight).ravel()
    rates = mean[:, None] * jnp.exp(gamma * delta[None, :] - (gamma * region.sigma) ** 2 / 2)
    return rates.at[1].multiply(velocity(speed) / (velocity(jnp.asarray(u)) @ u_weight[:, 0]))
