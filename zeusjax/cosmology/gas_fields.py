"""The linear fields of the gas without stars, each over the density of all matter."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..numerics.splines import interpolate, lagrange, within_ends
from .background import Epoch
from .linear import Linear, spectrum_shape
from .tables import GAS_ENDS, GAS_LN_K_RS, GAS_NODES

K_TYPICAL = 1.0  # [1/Mpc], past the acoustic peaks. It stands for all scales in nonlinear terms

Transfer = Float[Array, "z k"]


class GasFields(NamedTuple):
    baryons: Transfer  # delta_b
    flow: Transfer  # its derivative in ln a
    temperature: Transfer  # T_ad delta_T [K]
    electrons: Transfer  # x_rec delta_x


def tracing_matter(adiabatic: Float[Array, " z"], k: Float[Array, " k"]) -> GasFields:
    """The fields of a gas that follows all matter, given its dT_ad/ddelta [K]."""
    one = jnp.ones((len(adiabatic), len(k)))
    return GasFields(one, one, adiabatic[:, None] * one, 0 * one)


def gas_fields(linear: Linear, epoch: Epoch, k: Float[Array, " k"]) -> GasFields:
    tables = linear.tables
    at_k = interpolate(jnp.log(k) + tables.ln_sound_horizon, GAS_LN_K_RS, tables.gas)
    place = within_ends((jnp.log1p(epoch.z) - GAS_ENDS[0]) / (GAS_ENDS[1] - GAS_ENDS[0]), 0, 1)
    weights = lagrange(GAS_NODES, place) / ((1 + epoch.z) * epoch.growth)[:, None]
    shape = jnp.broadcast_to(spectrum_shape(tables, k) ** -0.5, k.shape)
    baryons, flow, temperature, electrons = jnp.einsum("zn,knf,k->fzk", weights, at_k, shape)
    return GasFields(
        baryons, flow, epoch.t_ad[:, None] * temperature, epoch.x_rec[:, None] * electrons
    )
