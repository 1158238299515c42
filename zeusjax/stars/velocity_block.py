"""The log-chi^2 block: how Pop III follows the relative velocity, as Laguerre coefficients."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Float

from ..core.constants import TINY
from ..inputs.settings import Resolution, Settings
from ..numerics.quadrature import gauss, gauss_nodes_of
from ..numerics.splines import lagrange
from .cooling import MEAN_SPEED

FIT_SPEEDS = MEAN_SPEED * np.array([0.2, 0.7, 1.25, 2.0])

Speeds = Float[Array, " speed"]  # in units of the rms
Rate = Callable[[Array], Array]  # F, with a last axis for the speeds that it is given


def orders(resolution: Resolution) -> tuple[int, ...]:
    """The m at which v_m is computed. The series interpolates between them."""
    top = resolution.count(16)
    return tuple(
        np.unique(np.geomspace(1, top, resolution.count(4) + 1).round()).astype(int).tolist()
    )


def laguerre_norm(m: np.ndarray) -> np.ndarray:
    """N_m = sqrt((3/2)_m/m!)."""
    return np.sqrt(scipy.special.binom(m + 0.5, m))


@cache
def speed_rule(nodes: int, orders: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Speeds u, and weights for E[F L_m(3 u^2/2)]/N_m with m = 0 and each of `orders`.

    The weights integrate the polynomial through F in ln(1 + u). The nodes lean towards small
    speeds, which hold all the stars when feedback is strong.
    """
    t, dt = gauss(400)
    u = 6 * t
    maxwell = dt * u**2 * np.exp(-1.5 * u**2)
    x = np.log1p(u) / np.log(7)
    points = gauss_nodes_of(x, maxwell * np.exp(-2 * u) / u, nodes)
    m = np.array([0, *orders])[:, None]
    laguerre = scipy.special.eval_genlaguerre(m, 0.5, 1.5 * u**2) / laguerre_norm(m)
    weights = laguerre * maxwell / maxwell.sum() @ lagrange(points / points[-1], x / points[-1])
    return 7**points - 1, weights.T


class Exponentials(NamedTuple):
    """F = sum of amplitude exp(-3 decay u^2)."""

    amplitude: Float[Array, "*shape 2"]
    decay: Float[Array, "*shape 2"]


def fit_exponentials(rate: Float[Array, "*shape 4"]) -> Exponentials:
    """A slow exponential through the last two of `FIT_SPEEDS`, and a fast one through the rest."""
    u_sq = 3 * FIT_SPEEDS**2
    f = [one + TINY for one in jnp.unstack(rate, axis=-1)]
    slow = jnp.log(f[2] / f[3]) / (u_sq[3] - u_sq[2])
    slow_amplitude = f[2] * jnp.exp(slow * u_sq[2])
    first, second = ((f[i] - slow_amplitude * jnp.exp(-slow * u_sq[i])) / f[0] for i in (0, 1))
    # Without velocity feedback nothing is left to fit, and the ratio would be 0/0.
    ratio = jnp.clip(first * second / (second**2 + 1e-24), 1.0, 1e30)
    fast = jnp.log(ratio) / (u_sq[1] - u_sq[0])
    fast_amplitude = first * f[0] * jnp.exp(fast * u_sq[0])
    return Exponentials(
        jnp.stack([slow_amplitude, fast_amplitude], axis=-1), jnp.stack([slow, fast], axis=-1)
    )


def fitted(fit: Exponentials, speed: Float[Array, " speed"]) -> Float[Array, "*shape speed"]:
    u_sq = jnp.expand_dims(speed**2, range(fit.decay.ndim))
    return jnp.sum(fit.amplitude[..., None] * jnp.exp(-3 * fit.decay[..., None] * u_sq), axis=-2)


class Laguerre(eqx.Module):
    """The exact response of the rate F to the speed u."""

    resolution: Resolution

    def at(self, rate: Rate, speed: Speeds) -> Array:
        """F, as this block has it."""
        return rate(speed)

    def coefficients(self, rate: Rate) -> Array:
        """v_m = E[F L_m(3 u^2/2)]/(N_m E[F]), along a last axis for each of `orders`."""
        speeds, weights = speed_rule(self.resolution.count(12), orders(self.resolution))
        return _over_mean(rate(jnp.asarray(speeds)) @ weights)


class TwoExponentials(eqx.Module):
    """The fit of Cruz et al. (2024) to that response."""

    resolution: Resolution

    def at(self, rate: Rate, speed: Speeds) -> Array:
        return fitted(fit_exponentials(rate(jnp.asarray(FIT_SPEEDS))), speed)

    def coefficients(self, rate: Rate) -> Array:
        """v_m = N_m sum b (2 decay/(1 + 2 decay))^m/sum b, with b = amplitude (1 + 2 decay)^-1.5.

        Their series sums to eq. A12 of that paper.
        """
        amplitude, decay = fit_exponentials(rate(jnp.asarray(FIT_SPEEDS)))
        weight, base = amplitude * (1 + 2 * decay) ** -1.5, 2 * decay / (1 + 2 * decay)
        every_m = (0, *orders(self.resolution))
        sums = [laguerre_norm(np.array(m)) * jnp.sum(weight * base**m, -1) for m in every_m]
        return _over_mean(jnp.stack(sums, axis=-1))


VelocityBlock = Laguerre | TwoExponentials


def _over_mean(moments: Array) -> Array:
    return moments[..., 1:] / (moments[..., :1] + TINY)


def velocity_block_of(settings: Settings) -> VelocityBlock:
    kind = Laguerre if settings.velocity_block == "laguerre" else TwoExponentials
    return kind(settings.resolution)
