"""The gas outside bubbles: its mean state, and how it answers to the density and the radiation."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..core.constants import Z_FIRST_HALOS, Z_LAST_SHELLS
from ..cosmology.background import Epoch
from ..cosmology.gas_fields import K_TYPICAL, GasFields, gas_fields, tracing_matter
from ..cosmology.linear import Linear
from ..inputs.angle import Mu, mean_mu_sq
from ..inputs.params import Params
from ..inputs.settings import Settings
from ..numerics import AnyArray, as_columns
from ..numerics.splines import Spline
from .history import History, HistoryKernel, TimeGrid, history_kernel, integrate_gas
from .line import Parcel, ThickLine, ThinLine
from .radiation import ByField, Light
from .spin import Spin, SpinKernel, solve_spin_temperature, spin_kernel

Response = Float[Array, "z k"]


class GasGrid(NamedTuple):
    time: TimeGrid
    z: Float[AnyArray, " z"]
    k: Float[AnyArray, " k"]  # empty in a model without spectra
    from_radiation_z: Float[AnyArray, "z radiation_z"]
    starlight: Float[AnyArray, " z"]


def gas_grid(
    time: TimeGrid, z: Float[np.ndarray, " z"], k: Float[np.ndarray, " k"], radiation_z: Spline
) -> GasGrid:
    """Above the last redshift of the radiation, ln J_alpha goes on in a straight line.

    The factor `starlight` then takes that flux smoothly to 0, by the time of the first halos.
    """
    top, ln_z = radiation_z.nodes[-1], np.log1p(np.minimum(z, Z_FIRST_HALOS))
    value, slope = (radiation_z.weights(np.minimum(ln_z, top), order) for order in (0, 1))
    t = np.clip((z - Z_LAST_SHELLS) / (Z_FIRST_HALOS - Z_LAST_SHELLS), 0, 1)
    weights = value + np.maximum(ln_z - top, 0)[:, None] * slope
    return GasGrid(time, z, k, weights, 1 - t**2 * (3 - 2 * t))


class Lag(NamedTuple):
    """Linear responses to the density of all matter, less those of a gas that traces it."""

    t21: Response  # [mK], at this mu
    flow: Response  # the part of that which mu^2 multiplies
    t_k: Response  # [K]


class Gas(NamedTuple):
    """At the model's redshifts."""

    kernel: "GasKernel"
    light: Light
    history: History
    spin: Spin
    # x_alpha and T_X, each split among the redshifts of the radiation that made it.
    weights: ByField[Float[Array, "z radiation_z"]]

    @property
    def epoch(self) -> Epoch:
        return self.kernel.history.output

    def lag(self, t21: Float[Array, " z"], slopes: Parcel, mu: Mu) -> Lag:
        """From dT21 = slopes . (delta_b, T_k delta_T, x_e delta_x, mu^2 delta_b').

        The heated part of T_k follows the baryons.
        """
        fields, adiabatic = self.kernel.fields, self.kernel.history.adiabatic
        t21, slopes, c_t, adiabatic = as_columns((t21, slopes, self.history.c_t, adiabatic))
        t_k = fields.temperature - adiabatic + (c_t - adiabatic) * (fields.baryons - 1)
        flow = slopes.ln_compression * fields.flow - t21
        at_rest = slopes.ln_density * (fields.baryons - 1) + slopes.t_k * t_k
        return Lag(at_rest + slopes.electrons * fields.electrons + mean_mu_sq(mu) * flow, flow, t_k)


class GasKernel(NamedTuple):
    grid: GasGrid
    history: HistoryKernel
    spin: SpinKernel
    fields: GasFields  # of the gas without stars

    def evolve(self, light: Light, params: Params) -> Gas:
        """Heat and ionize the gas with X-rays, and couple its spin to Lyman-alpha."""
        grid, time, fields = self.grid, self.history.grid, light.fields
        history = integrate_gas(self.history, fields.xray.ln_total, params.igm)
        flux = jnp.exp(grid.from_radiation_z @ fields.lyman_alpha.ln_total) * grid.starlight
        spin = solve_spin_temperature(self.spin, flux, history.t_k, history.x_e, params.igm)
        past = time.to_output @ (history.heat_steps[:, None] * time.from_radiation_z)
        weights = ByField(
            lyman_alpha=spin.x_alpha[:, None] * grid.from_radiation_z,
            xray=(1 + grid.z[:, None]) ** 2 * past,
        )
        return Gas(self, light, history, spin, weights)


def paper_gas(linear: Linear, grid: GasGrid, settings: Settings) -> GasKernel:
    """A gas that traces all matter, with a thin line and no collisions."""
    history = history_kernel(linear.background, grid.time, jnp.asarray(grid.z), settings)
    spin = spin_kernel(ThinLine(), linear.background, history.output, settings)
    return GasKernel(grid, history, spin, tracing_matter(history.adiabatic, jnp.asarray(grid.k)))


def full_gas(linear: Linear, grid: GasGrid, settings: Settings) -> GasKernel:
    """A gas that lags behind all matter, by an amount that depends on scale."""
    history = history_kernel(linear.background, grid.time, jnp.asarray(grid.z), settings)
    spin = spin_kernel(ThickLine(), linear.background, history.output, settings)
    fields = gas_fields(linear, history.output, jnp.append(grid.k, K_TYPICAL))
    fields = fields._replace(electrons=history.free * fields.electrons)
    history = history._replace(adiabatic=fields.temperature[:, -1])
    return GasKernel(grid, history, spin, GasFields(*(one[:, :-1] for one in fields)))
