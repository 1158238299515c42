"""The fluctuations with bubbles: T21 is nonlinear in every field, along a random walk."""

import math
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..core.status import Fault, Status
from ..cosmology.linear import Linear
from ..igm import excursion
from ..igm.gas import Driven, Gas, Lag
from ..inputs.angle import Mu, mean_mu_sq
from ..inputs.params import Params
from ..spectra.multipoles import Anisotropic, DensityCross
from ..spectra.walk import spectra, survivors
from ..spectra.walk.gas import Surroundings, mixture
from ..spectra.walk.moments import brightness_moments, neutral_moments, staircase_error
from ..spectra.walk.spectra import Lognormal, Projection, Window
from ..spectra.walk.steps import step_windows
from ..spectra.walk.transitions import Track, passage
from ..stars.sources import Stars
from .series_power import FieldSums, ShellSeries
from .universe import Field, Reading, directional_outputs, joined, without_spectra

ByZ = Float[Array, " z"]
Spectrum = Float[Array, "z k"]


class WalkInputs(NamedTuple):
    """All that the walk needs at each redshift."""

    barrier: excursion.Barrier
    gas: Surroundings
    neutral: ByZ  # 1 - x_e
    means: Driven[ByZ]
    bias: Driven[ByZ]  # g
    table: Driven[Float[Array, "z node"]]  # omega at `table_wavenumbers`

    @property
    def scale(self) -> Array:
        """[mK], the unit of the walk's T21."""
        return self.gas.medium.scale


class Walked(NamedTuple):
    """The points outside bubbles, from the start of their walk to its end."""

    given: WalkInputs
    walk: survivors.Survival
    ending: survivors.Ending

    def mean_of(self, values: Float[Array, "z node"]) -> ByZ:
        """In mK, of a function in the unit of the walk's T21."""
        return self.given.scale * survivors.mean_over(self.walk.mass, values)

    def lag(self, gas: Gas, mu: Mu) -> Lag:
        """What the gas's own fields add to E[H], in the unit of the walk's T21."""
        found = self.ending.value, self.ending.by_gas
        t21, slopes = jax.tree.map(partial(survivors.mean_over, self.walk.mass), found)
        return gas.lag(t21, slopes._replace(t_k=slopes.t_k / gas.history.t_k), mu)

    def neutral_means(self) -> tuple[ByZ, ByZ]:
        return survivors.neutral_means(self.walk.passage, self.given.barrier, self.walk.mass)

    def status(self) -> Status:
        """The walk also visits gas that the sources have not heated."""
        return Fault.COLD_GAS.unless(~(self.given.gas.unheated <= 0))

    def reading(self, gas: Gas) -> Reading:
        outside, _ = means = self.neutral_means()
        by_mass, by_volume = (self.given.neutral * one for one in means)
        outputs = {
            "t21": self.mean_of(self.ending.value) + gas.spread.t21(outside),
            "x_hi": by_mass,
            "x_hi_volume": by_volume,
        }
        return Reading(outputs, self.status())


class Walk(NamedTuple):
    """The global signal alone."""

    track: Track
    to_steps: Float[Array, "level node"]  # from the table of windows

    def walk(self, stars: Stars, gas: Gas, params: Params) -> Walked:
        history, epoch, track = gas.history, gas.epoch, self.track
        barrier = track.barrier(stars.photons, epoch.z, epoch.growth, params.igm)
        table = Driven(*(one / epoch.growth[:, None] for one in gas.windows("table")))
        means = gas.means
        even = jnp.stack(gas.windows("mean"))[..., 0] / epoch.growth[None]
        driven = mixture(
            jnp.stack(means), even, jnp.tensordot(self.to_steps, jnp.stack(table), (1, 2))
        )
        surroundings = Surroundings(
            history.t_k - history.heated,
            history.heated,
            history.c_t / history.t_k,
            history.electrons,
            gas.spin.medium,
            tuple(1 - share for share in gas.spin.radio),
        )
        bias = Driven(*driven.bias)
        given = WalkInputs(barrier, surroundings, 1 - history.x_e, means, bias, table)
        walk = survivors.walk_forward(passage(track, barrier), barrier, driven)
        return Walked(given, walk, survivors.brightness_ending(walk, barrier, surroundings))

    def solve(self, stars: Stars, gas: Gas, params: Params, mu: Mu) -> Field:
        return without_spectra(self.walk(stars, gas, params).reading(gas))


def tabulate_walk(linear: Linear, track: Track) -> Walk:
    return Walk(track, step_windows(track.variances, track.steps))


class AtRest(eqx.Module):
    """Without Pop III, no spectrum has a velocity part."""

    def parts(self, stars: Stars, gas: Gas, params: Params) -> "AtRest":
        return self

    def power(self, slopes: Driven) -> Spectrum | float:
        return 0.0

    def by_eta(self, slopes: Driven) -> Spectrum | float:
        return 0.0

    def cross(self, slopes: Driven, curvature: Float[Array, "z point"]) -> Spectrum | float:
        return 0.0


class VelocityParts(NamedTuple):
    """Those of the spectra of any sum of the driven fields with these slopes."""

    sums: FieldSums
    squared: Float[Array, "point k"]

    def power(self, slopes: Driven) -> Spectrum | float:
        return self.sums.auto(self.sums.field(0.0, *slopes)).velocity

    def by_eta(self, slopes: Driven) -> Spectrum | float:
        return self.sums.field(0.0, *slopes).windows["eta"]

    def cross(self, slopes: Driven, curvature: Float[Array, "z point"]) -> Spectrum | float:
        """Twice the cross spectrum with a field that has this curvature in the density."""
        by_eta = -math.sqrt(1.5) * self.by_eta(slopes)
        return 2 * by_eta * self.sums.gas.epoch.growth[:, None] ** 2 * (curvature @ self.squared)


class VelocitySeries(NamedTuple):
    shells: ShellSeries
    squared: Float[Array, "point k"]  # the cross spectrum of eta and the square of the density

    def parts(self, stars: Stars, gas: Gas, params: Params) -> VelocityParts:
        return VelocityParts(self.shells.sums(stars, gas, params), self.squared)


class WalkSpectra(NamedTuple):
    """The global signal and the spectra."""

    walker: Walk
    onto: Projection
    series: AtRest | VelocitySeries

    def solve(self, stars: Stars, gas: Gas, params: Params, mu: Mu) -> Field:
        given, walk, ending = walked = self.walker.walk(stars, gas, params)
        moments = brightness_moments(walk, ending, mean_mu_sq(mu))
        onto, growth, lag = self.onto, gas.epoch.growth[:, None], walked.lag(gas, mu)

        # The integrands H of T21 at this mu, and of the part of T21 that mu^2 multiplies.
        pairs = zip(gas.windows("density"), given.table, strict=True)
        windows = Driven(*(Window(at_k / growth, x @ onto.table_to_points) for at_k, x in pairs))
        plain, flow = {"density": Window()}, {"flow": Window()}
        t21 = plain | windows.by_name()
        shift = lag.t21 - staircase_error(walk, moments).T @ onto.to_k
        powers = (
            spectra.walk_power(onto, moments, t21, t21, (shift, shift)),
            spectra.walk_power(onto, moments, t21, flow, (shift, lag.flow)),
            spectra.walk_power(onto, moments, flow, flow, (lag.flow, lag.flow)),
        )
        scale, matter = given.scale[:, None], growth**2 * onto.matter
        total, linear = (
            Anisotropic(*((growth * scale) ** 2 * x for x in (value, 2 * cross, curvature)))
            for value, cross, curvature in zip(*powers, strict=True)
        )
        velocity = self.series.parts(stars, gas, params)
        slopes = Driven(*map(walked.mean_of, ending.by_field))
        correlated, moving = (
            velocity.cross(slopes, scale * spectra.curvature(onto, moments, x)) for x in (t21, flow)
        )
        streaming = velocity.power(slopes) + correlated + jnp.zeros_like(matter)
        streaming += gas.spread.power(walked.neutral_means()[0], velocity.by_eta(slopes))
        total = Anisotropic(total.value + streaming, total.slope + moving, total.curvature)

        cross = DensityCross(
            scale * (spectra.linear_response(onto, moments, t21) + shift) * matter,
            scale * (spectra.linear_response(onto, moments, flow) + lag.flow) * matter,
        )
        of_x_hi = neutral_moments(walk, given.barrier)
        x_hi = spectra.walk_power(onto, of_x_hi, plain, plain).total
        outputs = {
            "delta_sq_21_vcb": streaming,
            "delta_sq_density_21": cross.value,
            "delta_sq_density": matter,
            "delta_sq_x_hi": (growth * given.neutral[:, None]) ** 2 * x_hi,
            **self._gas_spectra(gas, walked, windows, lag, velocity),
        }
        readings = walked.reading(gas), directional_outputs(total, linear, mu), Reading(outputs)
        return Field(joined(readings), cross)

    def _gas_spectra(
        self,
        gas: Gas,
        walked: Walked,
        windows: Driven[Window],
        lag: Lag,
        velocity: AtRest | VelocityParts,
    ) -> dict[str, Array]:
        """Over all the gas, as if it had no bubbles. That of x_alpha is at the mean S_alpha."""
        given, unit, c_t = walked.given, walked.walk.unit, gas.history.c_t[:, None]
        pairs = zip(windows, given.bias, strict=True)
        flux, t_x, *_ = (Lognormal(window, bias[:, None] * unit) for window, bias in pairs)
        compressed = Lognormal(Window(c_t + lag.t_k, c_t), given.gas.compression[:, None] * unit)

        def power(slopes: Driven, *terms: Lognormal) -> Array:
            curvature = sum(term.window.at_points * term.width / unit for term in terms)
            streaming = velocity.power(slopes) + velocity.cross(slopes, jnp.asarray(curvature))
            return (
                gas.epoch.growth[:, None] ** 2 * spectra.lognormal_power(self.onto, *terms)
                + streaming
            )

        return {
            "delta_sq_x_alpha": gas.spin.s_alpha[:, None] ** 2 * power(Driven(1.0, 0.0), flux),
            "delta_sq_t_x": power(Driven(0.0, 1.0), t_x),
            "delta_sq_t_k": power(Driven(0.0, 1.0), t_x, compressed),
        }
