"""The paper's fluctuations: T21 is linear in the density, x_alpha and T_X, and has no bubbles.

The radiation fields themselves are nonlinear, and their spectra come from `spectra.series`.
"""

from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..core.status import Fault
from ..igm.gas import Driven, Gas
from ..igm.line import Parcel
from ..igm.shells import at_shells
from ..inputs.angle import Mu, mean_mu_sq
from ..inputs.params import Params
from ..spectra import power
from ..spectra.kernels import PowerKernel
from ..spectra.multipoles import Anisotropic, DensityCross
from ..stars.radii import nonlinear_count
from ..stars.sources import Stars, by_speed
from ..stars.velocity_block import VelocityBlock
from .universe import Field, Reading, directional_outputs, joined, without_spectra

ByZ = Float[Array, " z"]


class LinearDensity(eqx.Module):
    def field(
        self, radiation: power.FieldFactors, kernel: PowerKernel, growth: ByZ, slope: ByZ
    ) -> power.FieldFactors:
        """`radiation`, plus `slope` times the density."""
        return radiation.plus_density((slope * growth)[:, None])

    def spectrum(self, terms: power.PowerTerms) -> Array:
        """The terms of a cross spectrum with the density that are not 0."""
        return terms.linear


class LognormalDensity(LinearDensity):
    def field(
        self, radiation: power.FieldFactors, kernel: PowerKernel, growth: ByZ, slope: ByZ
    ) -> power.FieldFactors:
        series = radiation.series + power.lognormal_density(kernel, growth) * slope[None, :]
        return super().field(radiation._replace(series=series), kernel, growth, slope)

    def spectrum(self, terms: power.PowerTerms) -> Array:
        return terms.total


class Streaming(NamedTuple):
    """Pop III feels the relative velocity of baryons and dark matter."""

    block: VelocityBlock

    def coefficients(self, stars: Stars, gas: Gas, params: Params) -> Float[Array, "order z near"]:
        """v_m on each nonlinear shell, at the redshifts of the radiation."""
        shells = gas.light.kernel.shells
        found = self.block.coefficients(
            partial(by_speed, stars.mean, stars.kernel.response, params)
        )
        return at_shells(shells, jnp.moveaxis(found, 0, -1)[: nonlinear_count(shells.resolution)])


class NoStreaming(eqx.Module):
    def coefficients(self, stars: Stars, gas: Gas, params: Params) -> Float[Array, "order z near"]:
        shells = gas.light.kernel.shells
        return jnp.zeros((0, len(shells.z), nonlinear_count(shells.resolution)))


class ShellSeries(NamedTuple):
    """The correlations of the shells of sources."""

    kernel: PowerKernel
    streaming: Streaming | NoStreaming
    density: LinearDensity

    def sums(self, stars: Stars, gas: Gas, params: Params) -> "FieldSums":
        velocity = self.streaming.coefficients(stars, gas, params)
        moments = power.moments(self.kernel, gas.light, velocity)
        return FieldSums(self, gas, moments, gas.windows("density"))


class FieldSums(NamedTuple):
    """Makes any sum of the density and the driven fields, and gives the spectra of such sums."""

    series: ShellSeries
    gas: Gas
    moments: power.Moments
    windows: Driven[Float[Array, "z k"]]

    def field(self, density: ByZ | float, *driven: ByZ | float) -> power.FieldFactors:
        """The sum with these slopes: in the density, and in as many driven fields as are given."""
        growth = self.gas.epoch.growth
        slopes = Driven(*(jnp.reshape(slope, (-1, 1)) for slope in driven or [0.0]))
        window, *others = map(jnp.multiply, slopes, self.windows)
        window = sum(others, window)
        radiation = power.field(self.moments, self.gas.coupling.mixed(slopes), window)
        return self.series.density.field(
            radiation, self.series.kernel, growth, density + 0 * growth
        )

    def with_lag(self, field: power.FieldFactors, lag: Float[Array, "z k"]) -> power.FieldFactors:
        return field.plus_density(lag * self.gas.epoch.growth[:, None])

    def cross(self, one: power.FieldFactors, other: power.FieldFactors) -> power.PowerTerms:
        return power.cross_power(self.series.kernel, one, other)

    def auto(self, field: power.FieldFactors) -> power.PowerTerms:
        return self.cross(field, field)

    def gas_spectra(self, t_k_lag: Float[Array, "z k"]) -> dict[str, Array]:
        t_k = self.with_lag(self.field(self.gas.history.c_t, 0.0, 1.0), t_k_lag)
        return {
            "delta_sq_x_alpha": self.auto(self.field(0.0, self.gas.spin.s_alpha)).total,
            "delta_sq_t_x": self.auto(self.field(0.0, 0.0, 1.0)).total,
            "delta_sq_t_k": self.auto(t_k).total,
        }


class LinearSignal(NamedTuple):
    """The mean T21 [mK] of a gas that is ionized evenly, and its slopes."""

    x_hi: ByZ
    t21: ByZ
    slopes: Parcel
    outside: ByZ  # the share of the gas that the photons have not ionized

    def by_density(self, gas: Gas, mu: Mu) -> ByZ:
        """B_delta = T21 (1 + mu^2) + B_X c_T, for a gas that traces matter."""
        at_rest = self.slopes.ln_density + self.slopes.t_k * gas.history.c_t
        return at_rest + self.t21 * mean_mu_sq(mu)

    def reading(self, gas: Gas) -> Reading:
        t21 = self.t21 + gas.spread.t21(self.outside)
        return Reading({"t21": t21, "x_hi": self.x_hi, "x_hi_volume": self.x_hi})


def linear_signal(stars: Stars, gas: Gas) -> LinearSignal:
    neutral = 1 - jnp.clip(stars.photons.filling, 0, 1)
    slopes = Parcel(*(neutral * slope for slope in gas.spin.slopes))
    return LinearSignal(neutral * (1 - gas.history.x_e), neutral * gas.spin.t21, slopes, neutral)


class Smooth(eqx.Module):
    """The global signal alone."""

    def solve(self, stars: Stars, gas: Gas, params: Params, mu: Mu) -> Field:
        return without_spectra(linear_signal(stars, gas).reading(gas))


class Series(NamedTuple):
    """The global signal and the spectra."""

    shells: ShellSeries

    def solve(self, stars: Stars, gas: Gas, params: Params, mu: Mu) -> Field:
        signal, sums = linear_signal(stars, gas), self.shells.sums(stars, gas, params)
        slopes, lag = signal.slopes, gas.lag(signal.t21, signal.slopes, mu)
        t21 = sums.field(signal.by_density(gas, mu), *gas.driven_slopes(slopes))
        t21, density = sums.with_lag(t21, lag.t21), sums.field(1.0)
        main, crossed, matter = sums.auto(t21), sums.cross(density, t21), sums.auto(density)
        spread = gas.spread.power(signal.outside, t21.windows.get("eta", 0.0))
        main = main._replace(total=main.total + spread, velocity=main.velocity + spread)

        # The direction enters T21 as mu^2 (T21 delta + lag.flow delta_linear). The power is
        # therefore a quadratic in mu^2, whose coefficients are spectra with the density.
        mean, of_density = signal.t21[:, None], self.shells.density.spectrum
        lag_slope = 2 * lag.flow * crossed.linear
        lag_curvature = lag.flow * (2 * mean + lag.flow) * matter.linear
        total, linear = (
            Anisotropic(value, 2 * mean * cross + lag_slope, mean**2 * auto + lag_curvature)
            for value, cross, auto in (
                (main.total, of_density(crossed), of_density(matter)),
                (main.linear, crossed.linear, matter.linear),
            )
        )
        outputs = {
            "delta_sq_21_vcb": main.velocity,
            "delta_sq_density_21": of_density(crossed),
            "delta_sq_density": of_density(matter),
            **sums.gas_spectra(lag.t_k),
        }
        spectra = Reading(outputs, Fault.SERIES.unless(power.converged(main)))
        return Field(
            joined([signal.reading(gas), directional_outputs(total, linear, mu), spectra]),
            DensityCross(crossed.linear, (mean + lag.flow) * matter.linear),
        )
