"""The spectra of the radiation fields, and of a T21 that is linear in them."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..igm.radiation import ByField
from ..inputs.angle import Mu, mean_mu_sq
from ..inputs.settings import Settings
from ..spectra import power
from ..spectra.multipoles import Anisotropic, DensityCross, in_direction, multipoles
from .gas_response import Lag
from .kernels import Kernels
from .mean_state import MeanState, radiation_weights


def by_density(state: MeanState, mu: Mu) -> Float[Array, " z"]:
    """B_delta = T21 (1 + mu^2) + B_X c_T, for a gas that traces matter."""
    line = state.spin
    at_rest = line.t21 if line.thick is None else line.thick.slopes.ln_density
    return at_rest + line.t21 * mean_mu_sq(mu) + line.by_t_k * state.gas.c_t


def directional_outputs(total: Anisotropic, linear: Anisotropic, mu: Mu) -> dict[str, Array]:
    """The 21-cm power at `mu`, its linear part, and its multipoles."""
    l0, l2, l4 = multipoles(total, mu)
    return {
        "delta_sq_21": in_direction(total, mu),
        "delta_sq_21_linear": in_direction(linear, mu),
        "delta_sq_21_l0": l0,
        "delta_sq_21_l2": l2,
        "delta_sq_21_l4": l4,
    }


class Series:
    """Sums of the density and the radiation fields, and their spectra."""

    def __init__(self, kernels: Kernels, state: MeanState, settings: Settings) -> None:
        assert kernels.power is not None
        self.kernel, self.settings = kernels.power, settings
        self.growth, self.weights = kernels.history.output.growth, radiation_weights(kernels, state)
        self.moments = power.moments(
            kernels.radiation, kernels.power, state.shells, state.radiation, settings
        )

    def field(
        self, density: Array | None = None, lag: Array | None = None, **slopes: Array
    ) -> power.Field:
        """The sum of the density and the named radiation fields, with these slopes.

        `lag` adds a linear response to the density, at each wavenumber.
        """
        zero = jnp.zeros_like(self.growth)
        scaled = (slopes.get(name, zero)[:, None] * w for name, w in self.weights._asdict().items())
        density = zero if density is None else density
        found = power.field(self.kernel, self.moments, ByField(*scaled), density, self.growth)
        return (
            found
            if lag is None
            else found._replace(density=found.density + lag * self.growth[:, None])
        )

    def cross(self, one: power.Field, other: power.Field) -> power.PowerTerms:
        return power.cross_power(self.kernel, one, other, self.settings)

    def auto(self, field: power.Field) -> power.PowerTerms:
        return self.cross(field, field)


def series_outputs(
    series: Series, state: MeanState, lag: Lag | None, mu: Mu
) -> tuple[dict[str, Array], DensityCross, Bool[Array, "z k"]]:
    """The spectra, what galaxies need of them, and where the series has converged."""
    line, one = state.spin, jnp.ones_like(state.x_hi)
    t21_lag, _, t_k_lag = lag or (None,) * 3
    t21 = series.field(
        by_density(state, mu), t21_lag, lyman_alpha=line.by_x_alpha, xray=line.by_t_k
    )
    density, main, mean = series.field(one), series.auto(t21), line.t21[:, None]

    def with_density(other: power.Field) -> tuple[Array, Array]:
        found = series.cross(density, other)
        return found.total if series.settings.nonlinear_density else found.linear, found.linear

    # The direction enters only through the term T21 mu^2 delta.
    crossed, matter = with_density(t21), with_density(density)
    total, linear = (
        Anisotropic(value, 2 * mean * cross, mean**2 * auto)
        for value, cross, auto in zip((main.total, main.linear), crossed, matter, strict=True)
    )
    if lag is not None:
        extra = 0 * mean, 2 * lag.flow * crossed[1], lag.flow * (2 * mean + lag.flow) * matter[1]
        total, linear = (Anisotropic(*map(jnp.add, one, extra)) for one in (total, linear))
    outputs = directional_outputs(total, linear, mu) | {
        "delta_sq_21_vcb": main.velocity,
        "delta_sq_x_alpha": series.auto(series.field(lyman_alpha=one)).total,
        "delta_sq_t_x": series.auto(series.field(xray=one)).total,
        "delta_sq_t_k": series.auto(series.field(state.gas.c_t, t_k_lag, xray=one)).total,
        "delta_sq_density_21": crossed[0],
        "delta_sq_density": matter[0],
    }
    cross = DensityCross(crossed[1], (mean if lag is None else mean + lag.flow) * matter[1])
    return outputs, cross, power.converged(main) | ~jnp.isfinite(main.total)
