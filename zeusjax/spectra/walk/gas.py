"""The gas at the end of a walk: its radiation fields, and its T21.

A radiation field is a = mean + int omega(k(S)) E dW, with E = exp(g W - g^2 S/2). So it has its
linear spectrum, and is lognormal where its window omega is flat. By parts,
a = floor + (omega/g) E, where the floor starts at 0 and gains -E domega/g.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from ...core.constants import FAINT
from ...igm.excursion import Barrier
from ...igm.line import Medium, Parcel, brightness_per_mass
from ...igm.radiation import ByField
from ...numerics import Values

LEAST_BIAS = 0.1  # of g, by which the fields are divided


class Surroundings(NamedTuple):
    """The mean gas outside the bubbles."""

    t_k: Values  # [K]
    t_x: Values
    compression: Values  # c_T/T_k
    medium: Medium


def parcel_at(gas: Surroundings, density: Values, s: Values, fields: ByField[Values]) -> Parcel:
    """T_k = (T_ad + T_X) exp(c W - c^2 S/2), where W(S) = `density`."""
    t_k = (gas.t_k - gas.t_x + fields.xray) * lognormal_factor(gas.compression, density, s)
    return Parcel(density - s / 2, t_k, fields.lyman_alpha)


def spin_factor(gas: Surroundings, density: Values, s: Values, fields: ByField[Values]) -> Array:
    """T21 over `Medium.scale`, for each unit of the mean density of neutral gas."""
    return brightness_per_mass(gas.medium, parcel_at(gas, density, s, fields))


def local_brightness(
    barrier: Barrier, gas: Surroundings, density: Values, fields: ByField[Values]
) -> Array:
    """T21 over T_0 (1 - x_e), at the end of a survivor's walk: (rho - N) times `spin_factor`."""
    return neutral_gas(barrier, density) * spin_factor(gas, density, barrier.s_last, fields)


def neutral_gas(barrier: Barrier, density: Values) -> Array:
    """rho - N."""
    return jnp.exp(density - barrier.s_last / 2) * local_neutral_fraction(barrier, density)


def local_neutral_fraction(barrier: Barrier, density: Values) -> Array:
    """1 - N/rho."""
    return -jnp.expm1((barrier.bias - 1) * (density - barrier.height(barrier.s_last)))


def ln_lognormal(bias: Array, density: Array, variance: Array) -> Array:
    """ln E = g W - g^2 S/2."""
    return bias * (density - bias * variance / 2)


def lognormal_factor(bias: Array, density: Array, variance: Array) -> Array:
    return jnp.exp(ln_lognormal(bias, density, variance))


def lognormal_bias(mean: Values, window_at_zero: Values) -> Array:
    """g = omega(0)/mean. A field that is 0 has the least."""
    return jnp.maximum(window_at_zero / (mean + FAINT**2), LEAST_BIAS)
