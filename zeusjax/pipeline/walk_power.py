"""The fluctuations with bubbles: T21 is nonlinear in every field, along a random walk."""

from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..core.status import Fault, Status
from ..igm import excursion
from ..igm.gas import Gas, Lag
from ..igm.radiation import ByField
from ..igm.reionization import Bubbles
from ..igm.spin import COLDEST_K
from ..inputs.angle import Mu, mean_mu_sq
from ..inputs.params import Params
from ..inputs.settings import Resolution
from ..spectra import power
from ..spectra.multipoles import Anisotropic, DensityCross
from ..spectra.walk import spectra, survivors
from ..spectra.walk.gas import Surroundings, lognormal_bias
from ..spectra.walk.steps import Steps, make_steps, step_means
from ..stars.sources import Stars
from .series_power import ShellSeries
from .universe import Field, Reading, directional_outputs, joined, without_spectra

ByZ = Float[Array, " z"]


def field_windows(gas: Gas, windows: ByField[Array]) -> ByField[Float[Array, "z k"]]:
    """omega, the response of x_alpha and of T_X to the density, from the radiation's windows."""
    per_growth = 1 / gas.epoch.growth[:, None]
    return jax.tree.map(lambda weight, window: (weight * per_growth) @ window, gas.weights, windows)


class WalkInputs(NamedTuple):
    """All that the walk needs at each redshift."""

    barrier: excursion.Barrier
    gas: Surroundings
    means: ByField[ByZ]
    bias: ByField[ByZ]  # g
    table: ByField[Float[Array, "z node"]]  # omega at `table_wavenumbers`

    @property
    def neutral(self) -> Array:
        return 1 - self.gas.medium.x_e

    @property
    def scale(self) -> Array:
        """[mK], the unit of the walk's T21."""
        return self.gas.medium.scale


class Walked(NamedTuple):
    """The points outside bubbles, from the start of their walk to its end."""

    given: WalkInputs
    steps: Steps
    walk: survivors.Survival
    ending: survivors.Ending

    def mean_of(self, values: Float[Array, "z node"]) -> ByZ:
        """In mK, of a function in the unit of the walk's T21."""
        return self.given.scale * survivors.mean_over(self.walk.last.mass, values)

    def lag(self, gas: Gas, mu: Mu) -> Lag:
        """What the gas's own fields add to E[H], in the unit of the walk's T21."""
        found = self.ending.value, self.ending.by_gas
        t21, slopes = jax.tree.map(partial(survivors.mean_over, self.walk.last.mass), found)
        return gas.lag(t21, slopes._replace(t_k=slopes.t_k / gas.history.t_k), mu)

    def status(self) -> Status:
        """The walk also visits gas that no X-rays have reached."""
        return Fault.COLD_GAS.unless(~(self.given.gas.t_k - self.given.gas.t_x < COLDEST_K))

    def reading(self) -> Reading:
        outputs = {
            "t21": self.mean_of(self.ending.value),
            "x_hi": self.given.neutral * excursion.neutral_mass(self.given.barrier),
            "x_hi_volume": self.given.neutral * excursion.neutral_volume(self.given.barrier),
        }
        return Reading(outputs, self.status())


class Walk(NamedTuple):
    """The global signal alone."""

    bubbles: Bubbles
    resolution: Resolution

    def walk(self, stars: Stars, gas: Gas, params: Params) -> Walked:
        history, table = gas.history, field_windows(gas, gas.light.windows("table"))
        means = ByField(lyman_alpha=gas.spin.x_alpha, xray=history.t_x)
        given = WalkInputs(
            self.bubbles.barrier(stars.photons, gas.epoch.growth, params.igm),
            Surroundings(history.t_k, history.t_x, history.c_t / history.t_k, gas.spin.medium),
            means,
            jax.tree.map(lambda mean, table: lognormal_bias(mean, table[:, 0]), means, table),
            jax.tree.map(lambda table: table[:, 1:], table),
        )
        steps = make_steps(self.bubbles.variances, params.igm.mean_free_path, self.resolution)
        to_steps = step_means(self.bubbles.variances, steps.t, self.resolution)
        windows = ByField(*(to_steps @ table.T for table in given.table))
        walk = survivors.walk_forward(
            given.barrier, steps, given.means, given.bias, windows, self.resolution
        )
        ending = survivors.brightness_ending(walk, given.barrier, given.gas)
        return Walked(given, steps, walk, ending)

    def solve(self, stars: Stars, gas: Gas, params: Params, mu: Mu) -> Field:
        return without_spectra(self.walk(stars, gas, params).reading())


class NoSeries(eqx.Module):
    """Without Pop III, the 21-cm power has no velocity part, and so needs no series."""

    def read(self, stars: Stars, gas: Gas, params: Params, slopes: ByField, lag: Lag) -> Reading:
        return Reading({"delta_sq_21_vcb": jnp.zeros_like(lag.t21)})


class VelocitySeries(NamedTuple):
    """The velocity part, of a T21 that has the walk's mean slopes in x_alpha and T_X."""

    shells: ShellSeries

    def read(self, stars: Stars, gas: Gas, params: Params, slopes: ByField, lag: Lag) -> Reading:
        sums = self.shells.sums(stars, gas, params)
        return Reading({"delta_sq_21_vcb": sums.auto(sums.field(**slopes._asdict())).velocity})


class FieldSeries(NamedTuple):
    """That velocity part, and the spectra of x_alpha, T_X and T_k."""

    shells: ShellSeries

    def read(self, stars: Stars, gas: Gas, params: Params, slopes: ByField, lag: Lag) -> Reading:
        sums = self.shells.sums(stars, gas, params)
        found = sums.auto(sums.field(**slopes._asdict()))
        outputs = {"delta_sq_21_vcb": found.velocity, **sums.gas_spectra(lag.t_k)}
        return Reading(outputs, Fault.FIELD_SERIES.unless(power.converged(found)))


class WalkSpectra(NamedTuple):
    """The global signal and the spectra."""

    walker: Walk
    kernel: spectra.WalkKernel
    series: NoSeries | VelocitySeries | FieldSeries

    def solve(self, stars: Stars, gas: Gas, params: Params, mu: Mu) -> Field:
        given, steps, walk, ending = walked = self.walker.walk(stars, gas, params)
        variances, resolution = self.walker.bubbles.variances, self.walker.resolution
        onto = spectra.projection(self.kernel, variances, steps, resolution)
        moments = survivors.brightness_moments(walk, ending, mean_mu_sq(mu))
        growth_sq, lag = gas.epoch.growth[:, None] ** 2, walked.lag(gas, mu)

        # The integrands H of T21 at this mu, and of the part of T21 that mu^2 multiplies.
        plain, flow = {"density": spectra.Window()}, {"flow": spectra.Window()}
        at_k = field_windows(gas, gas.light.windows("density"))
        t21 = plain | {
            name: spectra.Window(window, table @ onto.table_to_points)
            for name, window, table in zip(ByField._fields, at_k, given.table, strict=True)
        }
        powers = (
            spectra.walk_power(onto, moments, t21, t21, (lag.t21, lag.t21)),
            spectra.walk_power(onto, moments, t21, flow, (lag.t21, lag.flow)),
            spectra.walk_power(onto, moments, flow, flow, (lag.flow, lag.flow)),
        )
        scale, matter = given.scale[:, None], growth_sq * onto.matter
        total, linear = (
            Anisotropic(*(growth_sq * scale**2 * x for x in (value, 2 * cross, curvature)))
            for value, cross, curvature in zip(*powers, strict=True)
        )
        slopes = ByField(*map(walked.mean_of, ending.by_field))
        series = self.series.read(stars, gas, params, slopes, lag)
        total = total._replace(value=total.value + series.outputs["delta_sq_21_vcb"])

        cross = DensityCross(
            scale * (spectra.linear_response(onto, moments, t21) + lag.t21) * matter,
            scale * (spectra.linear_response(onto, moments, flow) + lag.flow) * matter,
        )
        of_x_hi = survivors.neutral_moments(walk, given.barrier)
        x_hi = spectra.walk_power(onto, of_x_hi, plain, plain).total
        outputs = {
            "delta_sq_density_21": cross.value,
            "delta_sq_density": matter,
            "delta_sq_x_hi": growth_sq * given.neutral[:, None] ** 2 * x_hi,
        }
        rest = Reading(outputs, Fault.CLOSURE.unless(survivors.closure_holds(walk, ending)))
        directional = directional_outputs(total, linear, mu)
        return Field(joined([walked.reading(), directional, series, rest]), cross)
