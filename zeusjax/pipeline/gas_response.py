"""With `dark_ages`, the gas lags behind all matter by an amount that depends on scale."""

from typing import NamedTuple

from jaxtyping import Array, Float

from ..igm.line import Parcel
from ..inputs.angle import Mu, mean_mu_sq
from ..numerics import as_columns
from .kernels import Kernels
from .mean_state import MeanState

Response = Float[Array, "z k"]


class Lag(NamedTuple):
    """Linear responses to the density, less those of a gas that traces it."""

    t21: Response  # [mK], at this mu
    flow: Response  # the part of that which mu^2 multiplies
    t_k: Response  # [K]


def gas_lag(
    kernels: Kernels, state: MeanState, t21: Float[Array, " z"], slopes: Parcel, mu: Mu
) -> Lag:
    """From dT21 = slopes . (delta_b, T_k delta_T, x_e delta_x, mu^2 delta_b').

    The heated part of T_k follows the baryons.
    """
    assert kernels.gas_fields is not None
    fields = kernels.gas_fields
    t21, slopes, c_t, adiabatic = as_columns(
        (t21, slopes, state.gas.c_t, kernels.history.adiabatic)
    )
    t_k = fields.temperature + (c_t - adiabatic) * fields.baryons - c_t
    flow = slopes.ln_compression * fields.flow - t21
    at_rest = slopes.ln_density * (fields.baryons - 1) + slopes.t_k * t_k
    return Lag(at_rest + slopes.electrons * fields.electrons + mean_mu_sq(mu) * flow, flow, t_k)


def mean_lag(kernels: Kernels, state: MeanState, mu: Mu) -> Lag | None:
    """For a T21 that is linear about the mean gas."""
    thick = state.spin.thick
    return None if thick is None else gas_lag(kernels, state, state.spin.t21, thick.slopes, mu)
