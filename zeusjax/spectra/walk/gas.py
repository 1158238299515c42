"""The gas at the end of a walk: the fields that the sources drive, and its T21.

A driven field is a = mean + int omega(k(S)) E dW, with E = exp(g W - g^2 S/2). So it has its
linear spectrum, and is lognormal where its window omega is flat. By parts,
a = floor + (omega/g) E, where the floor starts at 0 and gains -E domega/g.

The floor would lose where a window rises with k. So the walk takes the least falling window that
is nowhere below the true one, which makes the field a sum of positive lognormals. The spectra add
the difference of the two windows to first order.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ...core.constants import FAINT
from ...igm.gas import Driven, Electrons
from ...igm.line import Medium, Parcel, brightness_per_mass
from ...numerics import Values
from ...numerics.elementary import inverse, ln

BIAS_LIMITS = (0.1, 100.0)  # of g


class Surroundings(NamedTuple):
    """The mean gas outside the bubbles."""

    unheated: Values  # [K], the part of T_k that does not follow the sources
    heated: Values
    compression: Values  # c_T/T_k
    electrons: Electrons
    medium: Medium
    uniform: tuple[
        Values, ...
    ] = ()  # the share of T_gamma that is not the galaxies', if they have one


def parcel_at(gas: Surroundings, density: Values, s: Values, fields: Driven[Values]) -> Parcel:
    """T_k = (T_ad + T_X) exp(c W - c^2 S/2), where W(S) = `density`."""
    t_k = (gas.unheated + fields.t_x) * lognormal_factor(gas.compression, density, s)
    x_e = gas.electrons.at(ln(fields.t_x * inverse(gas.heated) + FAINT))
    return Parcel(density - s / 2, t_k, fields.flux, x_e, *map(jnp.add, gas.uniform, fields.radio))


def spin_factor(gas: Surroundings, density: Values, s: Values, fields: Driven[Values]) -> Array:
    """T21 over `Medium.scale`, for each unit of the mean density of gas outside bubbles."""
    return brightness_per_mass(gas.medium, parcel_at(gas, density, s, fields))


def ln_lognormal(bias: Array, density: Array, variance: Array) -> Array:
    """ln E = g W - g^2 S/2."""
    return bias * (density - bias * variance / 2)


def lognormal_factor(bias: Array, density: Array, variance: Array) -> Array:
    return jnp.exp(ln_lognormal(bias, density, variance))


class Lognormals(NamedTuple):
    """The driven fields, each as a sum of lognormals."""

    bias: Float[Array, "*field z"]  # g
    amplitude: Float[Array, "edge *field z"]  # the field's mean, and then omega/g in each step


def mixture(
    mean: Float[Array, "*field z"],
    at_zero: Float[Array, "*field z"],
    windows: Float[Array, "step *field z"],
) -> Lognormals:
    """From the window at k = 0, and in each step."""
    windows = jnp.maximum(jnp.concatenate([at_zero[None], windows]), 0)
    falling = lax.cummax(windows, reverse=True) + FAINT**2
    bias = jnp.clip(falling[0] / (mean + FAINT), *BIAS_LIMITS)
    return Lognormals(bias, mean[None] * (falling / falling[:1]))
