"""Star-formation efficiencies: `(population, mass, z) -> f`, a fraction of the accreted baryons."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..inputs.params import Population
from ..inputs.trees import Parameters

Z_PIVOT = 8.0


def at_pivot(pop: Population, z: Float[Array, "z 1"]) -> Float[Array, "z 1"]:
    return pop.epsilon * jnp.exp(jnp.log(10) * pop.dlog10_epsilon_dz * (z - Z_PIVOT))


def ln_over_pivot(
    pop: Population, mass: Float[Array, "1 mass"], z: Float[Array, "z 1"]
) -> Float[Array, "#z mass"]:
    ln_x, evolution = jnp.log(mass / pop.pivot_mass), pop.dlog10_pivot_mass_dz
    return ln_x if evolution is None else ln_x - jnp.log(10) * evolution * (z - Z_PIVOT)


def two_slopes(
    pop: Population, mass: Float[Array, "1 mass"], z: Float[Array, "z 1"]
) -> Float[Array, "#z mass"]:
    ln_x = ln_over_pivot(pop, mass, z)
    return 2 / (jnp.exp(-pop.alpha * ln_x) + jnp.exp(-pop.beta * ln_x))


class DoublePowerLaw(Parameters):
    """The built-in efficiency, with one slope each side of the pivot (Munoz 2023).

    f = 2 epsilon(z)/(x^-alpha + x^-beta), x = mass/pivot_mass, and
    epsilon(z) = epsilon 10^(dlog10_epsilon_dz (z - 8)). The pivot may evolve likewise.
    """

    def __call__(
        self, pop: Population, mass: Float[Array, "1 mass"], z: Float[Array, "z 1"]
    ) -> Float[Array, "z mass"]:
        return at_pivot(pop, z) * two_slopes(pop, mass, z)


class SinglePowerLaw(Parameters):
    """The efficiency of 21cmFAST: f = epsilon(z) (mass/pivot_mass)^alpha."""

    def __call__(
        self, pop: Population, mass: Float[Array, "1 mass"], z: Float[Array, "z 1"]
    ) -> Float[Array, "z mass"]:
        return at_pivot(pop, z) * jnp.exp(pop.alpha * ln_over_pivot(pop, mass, z))
