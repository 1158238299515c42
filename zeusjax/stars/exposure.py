"""The star formation that halos keep, where the gas around them was ionized at some earlier time.

In gas that was ionized at z_i, the turnover mass is at least (Sobacchi and Mesinger 2013)

    M = 3e9 Msun (2 Gamma/1e-12)^0.17 ((1 + z)/10)^-2.1 (1 - ((1 + z)/(1 + z_i))^2)^2.5.

The duty exp(-max(M_0, M)/m) of a halo of mass m is averaged over z_i, by parts:

    duty = exp(-M_0/m) int_{M_0} (dM/m) exp(-(M - M_0)/m) N(z_i(M)),

where N(z_i) is the share of the halos' sites that were still neutral at z_i.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax.scipy.special import erfc
from jaxtyping import Array, Float

from ..core.constants import FAINT
from ..inputs.params import Feedback
from ..inputs.settings import Resolution
from ..numerics import Values
from ..numerics.passes import exp_of
from ..numerics.quadrature import gauss
from ..numerics.splines import Spline, local_weights
from .photons import ln_ionized_share

# The fit's mass [Msun], its unit of Gamma [1/s] with its power, and its pivot with its power.
HEATED_MASS, GAMMA_UNIT, GAMMA_INDEX, Z_PIVOT, Z_INDEX = 3e9, 0.5e-12, 0.17, 9.0, -2.1
DELAY_INDEX = 2.5
LAGS = 12  # the nodes of the mean over z_i
LEAST_NEUTRAL = 1e-9  # of the sites, which keeps the rounding of a difference out of its logarithm

Column = Float[Array, "z 1"]


def ln_heated_mass(feedback: Feedback, z: Values, ln_gamma: Values) -> Array:
    """Of M [Msun] in gas that was ionized long ago."""
    ln_scale = jnp.log((feedback.photoheating + FAINT) * HEATED_MASS)
    ln_age = Z_INDEX * jnp.log((1 + z) / (1 + Z_PIVOT))
    return ln_scale + GAMMA_INDEX * (ln_gamma - jnp.log(GAMMA_UNIT)) + ln_age


def ln_neutral_sites(ln_filling: Values, width: Values, overshoot: float) -> Array:
    """ln N: the chance that a walk which is weighted by the sources never meets the barrier.

    For a straight barrier that starts a gap a away, with `width` w = (b - 1) sqrt(S_c),
    N = Phi(a/w - w/2) - exp(a) Phi(-a/w - w/2). Absorbers keep the gap open after Q passes 1.
    """
    gap = overshoot * width - ln_ionized_share(ln_filling)
    direct, image = erfc(jnp.stack([width / 2 - gap / width, width / 2 + gap / width]) / 2**0.5) / 2
    return jnp.log(direct - jnp.exp(gap) * image + LEAST_NEUTRAL)


class Exposure(NamedTuple):
    """The factor of the duty is a sum over the lags of a weight times N, plus `untouched`."""

    # The weight is the product of these three, which is never formed.
    by_lag: Float[Array, "z lag"]
    by_mass: Float[Array, "z mass"]
    by_both: Float[Array, "z lag mass"]
    untouched: Float[Array, "z mass"]  # what halos keep even in gas that was ionized long ago
    to_lags: Float[Array, "z lag node"]  # interpolates ln N

    def survival(self, neutral: Float[Array, "z lag"]) -> Float[Array, "z mass"]:
        exposed = jnp.einsum("zl,zlm->zm", neutral * self.by_lag, self.by_both)
        return self.untouched + self.by_mass * exposed

    def neutral(self, ln_neutral: Float[Array, " node"]) -> Float[Array, "z lag"]:
        return jnp.exp(self.to_lags @ ln_neutral)

    def parts(
        self, integrands: Float[Array, "kind z mass"]
    ) -> tuple[Float[Array, "kind z"], Float[Array, "kind z lag"]]:
        """Their sums over the masses: the untouched part, and the factor of each lag's N."""
        exposed = jnp.einsum("kzm,zlm->kzl", integrands * self.by_mass[None], self.by_both)
        untouched = (integrands * self.untouched[None]) @ jnp.ones(integrands.shape[2])
        return untouched, self.by_lag[None] * exposed


def exposure(
    spline: Spline,
    z: Column,
    ln_heated: Column,
    lowest: Column,
    mass: Float[Array, "1 mass"],
    resolution: Resolution,
) -> Exposure:
    """A Gauss rule in ln M, from the turnover mass in neutral gas up to `ln_heated`."""
    nodes, weights = gauss(resolution.count(LAGS))
    span = jnp.maximum(ln_heated - jnp.log(lowest), 0)
    turnover = lowest * jnp.exp(span * nodes[None, :])
    share = jnp.minimum(jnp.exp(span * (nodes[None, :] - 1) / DELAY_INDEX), 1 - 1e-6)
    ln_z = jnp.minimum(jnp.log1p(z) - jnp.log1p(-share) / 2, spline.nodes[-1])

    above, by_lag = turnover[:, :1] - turnover, turnover * weights[None, :]
    by_both = exp_of(jnp.multiply, above[..., None], 1 / mass[None])
    untouched = jnp.exp(-lowest * jnp.expm1(span) / mass)
    by_mass = (1 - untouched) / jnp.einsum("zl,zlm->zm", by_lag, by_both)
    return Exposure(by_lag, by_mass, by_both, untouched, local_weights(spline.nodes, ln_z))


class IonizedPast(NamedTuple):
    """The solved course of reionization, at the redshifts of the sources."""

    spline: Spline
    ln_neutral: Float[Array, " node"]
    ln_heated: Float[Array, " node"]
    bias_shift: Float[Array, "pop node"]  # negative, since dense regions are ionized first
    resolution: Resolution

    def survival(self, z: Column, lowest: Column, mass: Float[Array, "1 mass"]) -> Array:
        ln_heated = self.spline.traced_weights(jnp.log1p(z)) @ self.ln_heated
        found = exposure(self.spline, z, ln_heated, lowest, mass, self.resolution)
        return found.survival(found.neutral(self.ln_neutral))

    def biased(self, bias: Float[Array, "pop z ..."]) -> Float[Array, "pop z ..."]:
        """To first order it gains `bias_shift`. A lognormal would exaggerate a negative one."""
        shift = jnp.expand_dims(self.bias_shift, range(2, bias.ndim))
        return bias * jnp.exp(shift / bias)
