"""The gas outside bubbles: its mean state, and how it answers to the density and the radiation."""

from typing import NamedTuple, Protocol, TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..core.constants import Z_FIRST_HALOS, Z_LAST_SHELLS
from ..core.status import Status
from ..cosmology.background import Epoch
from ..cosmology.gas_fields import GasFields
from ..inputs.angle import Mu, mean_mu_sq
from ..inputs.params import Params
from ..numerics import AnyArray, as_columns
from ..numerics.named import Named
from ..numerics.splines import Spline
from .history import TimeGrid
from .line import Parcel
from .radiation import ByField, Light, WindowKind, Windows
from .spin import Spin
from .streaming import NoSpread, Spread

T = TypeVar("T")
ByZ = Float[Array, " z"]
Response = Float[Array, "z k"]
Weights = Float[Array, "z radiation_z"]


class GasGrid(NamedTuple):
    time: TimeGrid
    z: Float[AnyArray, " z"]
    k: Float[AnyArray, " k"]  # empty in a model without spectra
    from_radiation_z: Float[AnyArray, "z radiation_z"]
    starlight: Float[AnyArray, " z"]
    slope_at_steps: Float[AnyArray, "step radiation_z"]  # in ln(1 + z)

    def totals(self, light: Light) -> ByField[ByZ]:
        """The mean of each radiation field."""
        ln_totals = (self.from_radiation_z @ field.ln_total for field in light.fields)
        return ByField(*(jnp.exp(one) * self.starlight for one in ln_totals))


def gas_grid(
    time: TimeGrid, z: Float[np.ndarray, " z"], k: Float[np.ndarray, " k"], radiation_z: Spline
) -> GasGrid:
    """Above the last redshift of the radiation, its logarithm goes on in a straight line.

    The factor `starlight` then takes it smoothly to 0, by the time of the first halos.
    """
    top, ln_z = radiation_z.nodes[-1], np.log1p(np.minimum(z, Z_FIRST_HALOS))
    value, slope = (radiation_z.weights(np.minimum(ln_z, top), order) for order in (0, 1))
    t = np.clip((z - Z_LAST_SHELLS) / (Z_FIRST_HALOS - Z_LAST_SHELLS), 0, 1)
    weights = value + np.maximum(ln_z - top, 0)[:, None] * slope
    at_steps = radiation_z.weights(np.log1p(time.z), 1)
    return GasGrid(time, z, k, weights, 1 - t**2 * (3 - 2 * t), at_steps)


class Driven(Named[T]):
    """One thing for each field that the sources drive in the gas.

    They are J_alpha in the units of `Parcel.flux`, the temperature that the sources add [K], and,
    if they have a radio background, its share of the mean T_gamma.
    """

    names = ("flux", "t_x", "radio")

    @property
    def flux(self) -> T:
        return self[0]

    @property
    def t_x(self) -> T:
        return self[1]

    @property
    def radio(self) -> tuple[T, ...]:
        """It is empty without that field."""
        return self[2:]


class Electrons(NamedTuple):
    """A place's free electrons follow the temperature that the sources add to it.

    -ln(1 - x_e) = `depth` (1 + `share` ((T_X/mean T_X)^`power` - 1)), which keeps x_e below 1.
    """

    depth: ByZ
    share: ByZ
    power: ByZ

    def at(self, ln_ratio: Array) -> Array:
        return -jnp.expm1(-self.depth * (1 + self.share * jnp.expm1(self.power * ln_ratio)))


class History(NamedTuple):
    """The mean gas."""

    t_k: ByZ  # [K]
    t_x: ByZ  # its excess over the gas without stars
    x_e: ByZ
    heated: ByZ  # the part of t_k that fluctuates with the sources, which is never negative
    electrons: Electrons
    c_t: ByZ  # dT_k/ddelta, with the sources held fixed
    x_e_steps: Float[Array, " step"]
    status: Status | int


class Lag(NamedTuple):
    """Linear responses to the density of all matter, less those of a gas that traces it."""

    t21: Response  # [mK], at this mu
    flow: Response  # the part of that which mu^2 multiplies
    t_k: Response  # [K]


class Coupling(Protocol):
    """The linear response of the driven fields to the radiation, at each of its redshifts."""

    def mixed(self, slopes: Driven[Array]) -> ByField[Weights]:
        """For a sum of the driven fields with these slopes, the weight of each ln radiation."""

    def windows(self, light: Light) -> Driven[Windows]:
        """The response of each driven field to the density today."""


class Gas(NamedTuple):
    """At the model's redshifts."""

    time: TimeGrid
    steps: Epoch
    epoch: Epoch
    light: Light
    history: History
    spin: Spin
    coupling: Coupling
    # The response to the density with the sources held fixed, as it depends on scale.
    fields: GasFields
    spread: Spread | NoSpread  # of its state, if that depends on the relative velocity

    @property
    def means(self) -> Driven[ByZ]:
        return Driven(self.spin.flux, self.history.heated, *self.spin.radio)

    def windows(self, kind: WindowKind) -> Driven[Response]:
        return Driven(*(x[:, self.light.columns(kind)] for x in self.coupling.windows(self.light)))

    def driven_slopes(self, slopes: Parcel) -> Driven[ByZ]:
        """The slopes of T21 in the driven fields, from those in a parcel of the mean gas."""
        history = self.history
        depth, share, power = history.electrons
        freed = (1 - history.x_e) * depth * share * power / history.heated
        radio = (jnp.asarray(slopes.radio) for _ in self.spin.radio)
        return Driven(slopes.flux, slopes.t_k + slopes.x_e * freed, *radio)

    def lag(self, t21: ByZ, slopes: Parcel, mu: Mu) -> Lag:
        """From dT21 = slopes . (delta_b, T_k delta_T, x_e delta_x, mu^2 delta_b')."""
        fields, (t21, slopes, c_t) = self.fields, as_columns((t21, slopes, self.history.c_t))
        t_k, flow = fields.temperature - c_t, slopes.ln_compression * fields.flow - t21
        at_rest = slopes.ln_density * (fields.baryons - 1) + slopes.t_k * t_k
        return Lag(at_rest + slopes.x_e * fields.electrons + mean_mu_sq(mu) * flow, flow, t_k)


class GasKernel(Protocol):
    @property
    def output(self) -> Epoch: ...

    def evolve(self, light: Light, params: Params) -> Gas:
        """Heat and ionize the gas, and couple its spin to Lyman-alpha."""
