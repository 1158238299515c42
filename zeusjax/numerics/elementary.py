"""Elementary functions whose derivatives hold no division.

XLA gives each division in a derivative a kernel of its own, and repeats in it all the products that
lead there. In a long formula, that takes most of the time to compile and to run.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from . import Values


@jax.custom_jvp
def inverse(x: Values) -> Array:
    return 1 / jnp.asarray(x)


@jax.custom_jvp
def ln(x: Values) -> Array:
    return jnp.log(x)


@jax.custom_jvp
def ln_1p(x: Values) -> Array:
    return jnp.log1p(x)


inverse.defjvps(lambda moved, value, _: -(moved * value) * value)
ln.defjvps(lambda moved, _, x: moved * inverse(x))
ln_1p.defjvps(lambda moved, _, x: moved * inverse(1 + x))


def at_least(x: Values, least: Values | float) -> Array:
    return jnp.where(x < least, least, x)


def at_most(x: Values, most: Values | float) -> Array:
    return jnp.where(x > most, most, x)
