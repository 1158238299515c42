"""Which halos can cool, and so the duty cycle of each population."""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..inputs.params import Feedback, Params

MEAN_SPEED = math.sqrt(8 / (3 * math.pi))  # in units of the rms
# M_atom at this redshift, and M_mol at z = 0 without feedback (Cruz et al. 2024).
COOLING_MASS, ATOMIC_Z = 3.3e7, 20.0
# M_mol/M_atom levels off here, where Pop III is suppressed by e^-63. Its integrand then stays on
# the mass grid and above underflow, so that the response is defined under any feedback.
LARGEST_RATIO = 1e3
# A mass meets `turnover_floor` as a norm of this order, which is at most 2% above the larger one.
# The plain maximum would put a kink in redshift, which the splines could not follow.
FLOOR_ORDER = 32

Grid = Float[Array, "*#shape"]
ByZ = Float[Array, " z"]
Masses = Float[Array, " mass"]


def atomic_mass(z: Float[Array, "*z"]) -> Float[Array, "*z"]:
    """M_atom = 3.3e7 ((1 + z)/21)^-1.5 Msun."""
    x = (1 + ATOMIC_Z) / (1 + z)
    return COOLING_MASS * x * jnp.sqrt(x)


def molecular_mass(
    feedback: Feedback, z: Grid, ln_j21: Grid, speed: Grid | float = MEAN_SPEED
) -> Array:
    """M_mol = 3.3e7 (1 + z)^-1.5 (1 + a_lw J21^beta_lw) (1 + a_vcb speed)^beta_vcb Msun."""
    radiation = 1 + feedback.a_lw * jnp.exp(feedback.beta_lw * ln_j21)
    streaming = jnp.exp(feedback.beta_vcb * jnp.log1p(feedback.a_vcb * speed))
    ratio = radiation * streaming / (1 + ATOMIC_Z) ** 1.5
    mass = atomic_mass(z) * ratio / jnp.sqrt(jnp.sqrt(1 + (ratio / LARGEST_RATIO) ** 4))
    return _with_floor(feedback, mass)


def _with_floor(feedback: Feedback, mass: Array) -> Array:
    if (floor := feedback.turnover_floor) is None:
        return mass
    ln_norm = jnp.logaddexp(FLOOR_ORDER * jnp.log(mass), FLOOR_ORDER * jnp.log(floor))
    return jnp.exp(ln_norm / FLOOR_ORDER)


def turnover_mass(params: Params, z: Grid) -> Array:
    """The mass below which Pop II is suppressed: M_atom, unless the population sets another."""
    given = params.pop2.turnover_mass
    return _with_floor(
        params.feedback, atomic_mass(z) if given is None else jnp.full_like(z, given)
    )


def turnovers(params: Params, z: Grid, ln_j21: Grid) -> tuple[Array, Array]:
    """The turnover mass of each population in neutral gas, at the mean relative velocity."""
    return turnover_mass(params, z), molecular_mass(params.feedback, z, ln_j21)


def pop2_duty(lowest: Grid, mass: Grid) -> Array:
    """exp(-M_turn/M), where M_turn is `lowest`."""
    return jnp.exp(-lowest / mass)


def below_atomic(z: Grid, mass: Grid) -> Array:
    """exp(-M/M_atom)."""
    return jnp.exp(-mass / atomic_mass(z))


def above_molecular(lowest: Float[Array, "*row"], per_mass: Masses) -> Float[Array, "*row mass"]:
    """exp(-M_mol/M), where M_mol is `lowest`. As a matrix product, it is quick to differentiate."""
    return jnp.exp(-lowest[..., None] @ per_mass[None, :])


def pop3_duty(z: Grid, mass: Grid, lowest: Grid) -> Array:
    """exp(-M/M_atom) exp(-M_mol/M), on any grid."""
    return below_atomic(z, mass) * jnp.exp(-lowest / mass)


def duties(
    survival: Callable, params: Params, z: Grid, mass: Grid, ln_j21: Grid
) -> tuple[Array, Array]:
    """Of each population, with the `survival` that reionization leaves."""
    pop2, pop3 = turnovers(params, z, ln_j21)
    return (
        pop2_duty(pop2, mass) * survival(z, pop2, mass),
        pop3_duty(z, mass, pop3) * survival(z, pop3, mass),
    )


def cooled(
    table: Float[Array, "*kind z mass"], lowest: ByZ, per_mass: Masses
) -> tuple[Float[Array, "*kind z"], Float[Array, "*kind z"]]:
    """The sum of `table` exp(-M_mol/M) over the masses, and its derivative in M_mol."""
    terms = table * jnp.broadcast_to(above_molecular(lowest, per_mass), table.shape)
    return terms @ jnp.ones_like(per_mass), -(terms @ per_mass)
