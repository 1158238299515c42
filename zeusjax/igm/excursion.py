"""Bubbles as the first crossings of a random walk, and what follows in closed form.

With its modes added in order of k, the linear density at a point is a Brownian motion W(S). The
gas is rho = exp(W - S/2), and the photons N = Q exp(b W - b^2 S/2). A point is in a bubble if
N >= rho at any S from that of the mean free path, S_p, to S_c. This joins the excursion set of
Furlanetto, Zaldarriaga and Hernquist (2004) to the lognormal sources of Munoz (2023).
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jax.scipy.stats import norm
from jaxtyping import Array, Float

from ..core.constants import FAINT
from ..cosmology.linear import Linear
from ..numerics import AnyArray, Scalar, Values, as_columns
from ..numerics.quadrature import gauss, running_integral
from ..numerics.splines import look_up
from ..stars.photons import Photons

K_LAST = 1.2  # [1/Mpc], where the walk ends
K_FIRST = 1e-3  # of the tables
RADIUS_TIMES_K = 2.418  # (9 pi/2)^(1/3): a top hat with the volume of a sharp cut in k
BIAS_RANGE = (0.5, 100.0)  # of b - 1
TABLE_NODES = 256
GAP_REACH = 6.0  # of the quadrature over W(S_p), in units of its rms


class Variances(NamedTuple):
    """S(k) today, as t = S/S_c. That does not depend on redshift."""

    last: Scalar  # S_c
    ln_t: Float[Array, " node"]  # even in ln k
    ln_k: Float[Array, " node"]  # even in ln t

    def ln_t_at(self, k: Float[AnyArray, "*shape"]) -> Float[Array, "*shape"]:
        """It is held beyond the ends of the walk."""
        place = jnp.clip(jnp.log(k / K_FIRST) / math.log(K_LAST / K_FIRST), 0, 1)
        return look_up(place * (TABLE_NODES - 1), self.ln_t)

    def ln_k_at(self, ln_t: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        return look_up(jnp.clip(1 - ln_t / self.ln_t[0], 0, 1) * (TABLE_NODES - 1), self.ln_k)


def tabulate_variances(linear: Linear) -> Variances:
    """S = int dln k Delta^2_m. Below the tables, Delta^2_m goes as k^4."""
    ln_k, step = np.linspace(np.log(K_FIRST), np.log(K_LAST), TABLE_NODES, retstep=True)
    matter = linear.matter_at(jnp.exp(ln_k))
    running = step * running_integral(TABLE_NODES, np.arange(float(TABLE_NODES)))
    variance = matter[0] / 4 + running @ matter
    ln_t = jnp.log(variance / variance[-1])
    inverse = jnp.interp(ln_t[0] * np.linspace(1, 0, TABLE_NODES), ln_t, ln_k)
    return Variances(variance[-1], ln_t, inverse)


class Barrier(NamedTuple):
    """N >= rho, which is W >= (-ln Q + (b^2 - 1) S/2)/(b - 1), at some redshifts."""

    ln_q: Values
    bias: Values  # b, Eulerian
    s_path: Values  # S_p
    s_last: Values  # S_c

    @property
    def slope(self) -> Array:
        return (self.bias + 1) / 2

    def height(self, s: Values | float) -> Array:
        return -self.ln_q / (self.bias - 1) + self.slope * s


def find_barrier(
    variances: Variances, photons: Photons, growth: Float[Array, " z"], mean_free_path: Scalar
) -> Barrier:
    filling = jnp.maximum(photons.filling, FAINT)
    bias = 1 + jnp.clip(photons.clustered / (filling * growth), *BIAS_RANGE)
    s_last = variances.last * growth**2
    t_path = jnp.exp(variances.ln_t_at(RADIUS_TIMES_K / mean_free_path))
    return Barrier(jnp.log(filling), bias, t_path * s_last, s_last)


def neutral_mass(barrier: Barrier) -> Array:
    """E[rho - N] over the survivors. It is a martingale, so no photon is lost after S_p.

    Phi(-ln Q/w + w/2) - Q Phi(-ln Q/w - w/2), with w = (b - 1) sqrt(S_p).
    """
    w = (barrier.bias - 1) * jnp.sqrt(barrier.s_path)
    centre = -barrier.ln_q / w
    return jnp.maximum(ndtr(centre + w / 2) - jnp.exp(barrier.ln_q) * ndtr(centre - w / 2), 0)


def _survival(gap: Values, drift: Values, span: Values, ln_factor: Values) -> Array:
    """exp(`ln_factor`) times the chance that a gap with this drift stays open while S grows."""
    root = jnp.sqrt(span)
    direct, image = (ndtr((drift * span + sign * gap) / root) for sign in (1, -1))
    return jnp.exp(ln_factor) * direct - jnp.exp(ln_factor - 2 * drift * gap) * image


def neutral_volume_from(barrier: Barrier, gap: Values, span: Values) -> Array:
    """E[1 - N/rho] at S_c, of the walks that are `gap` below the barrier at S_c - `span`."""
    excess = barrier.bias - 1  # N/rho = exp(-(b - 1) gap), which tilts the drift
    ionized = _survival(gap, barrier.slope - excess, span, -excess * (gap + span))
    return _survival(gap, barrier.slope, span, 0 * gap) - ionized


def _over_first_gaps(barrier: Barrier, function: Callable[[Barrier, Array], Array]) -> Array:
    """The mean of a function of the gap at S_p, which is 0 for the walks already above."""
    nodes, weights = gauss(32)
    barrier = jax.tree.map(lambda x: x[..., None], barrier)
    rms = jnp.sqrt(barrier.s_path)
    centre = barrier.height(barrier.s_path) / rms
    low, high = -GAP_REACH, jnp.clip(centre, -GAP_REACH, GAP_REACH)
    w = low + (high - low) * jnp.expand_dims(nodes, range(centre.ndim - 1))
    gap = rms * jnp.maximum(centre - w, 0)
    return ((high - low) * norm.pdf(w) * function(barrier, gap)) @ weights


def neutral_volume(barrier: Barrier) -> Array:
    """E[1 - N/rho] over the survivors."""
    found = _over_first_gaps(
        barrier, lambda b, gap: neutral_volume_from(b, gap, b.s_last - b.s_path)
    )
    return jnp.maximum(found, 0)


class Sizes(NamedTuple):
    """What the distribution of sizes needs of cosmology."""

    radius: Float[Array, " radius"]  # [Mpc]
    t: Float[Array, " radius"]
    t_slope: Float[Array, " radius"]  # -dt/dln R


def tabulate_sizes(linear: Linear, radius: Float[AnyArray, " radius"]) -> Sizes:
    variances, radius = tabulate_variances(linear), jnp.asarray(radius)
    k = RADIUS_TIMES_K / radius
    slope = (k <= K_LAST) * linear.matter_at(k) / variances.last
    return Sizes(radius, jnp.exp(variances.ln_t_at(k)), slope)


def bubble_sizes(
    barrier: Barrier, sizes: Sizes, mean_free_path: Scalar
) -> tuple[Float[Array, "z radius"], Float[Array, "z radius"]]:
    """The fraction of the volume in bubbles of at least each radius, and -d/dln R of that.

    The bubbles that are already there at S_p have the radius of the mean free path. They are in
    the first, and would be a delta function in the second.
    """
    barrier = as_columns(barrier)
    span = jnp.maximum(barrier.s_last * sizes.t[None, :] - barrier.s_path, 1e-12 * barrier.s_path)
    s = barrier.s_path + span

    def crossing(b: Barrier, gap: Array) -> Array:
        return 1 - _survival(gap, b.slope, span[..., None], 0 * gap)

    at_once = ndtr(-barrier.height(barrier.s_path) / jnp.sqrt(barrier.s_path))
    larger = jnp.clip(at_once + _over_first_gaps(barrier, crossing), 0, 1)
    # Given a first crossing at S, the gap at S_p is a Gaussian of this mean and rms, cut at 0.
    mean, rms = barrier.height(0.0) * span / s, jnp.sqrt(barrier.s_path * span / s)
    gap = jnp.maximum(mean * ndtr(mean / rms) + rms * norm.pdf(mean / rms), 0)
    rate = norm.pdf(barrier.height(s), scale=jnp.sqrt(s)) * gap / span
    radius = sizes.radius[None, :]
    per_ln_r = rate * barrier.s_last * sizes.t_slope[None, :]
    return larger * (radius <= mean_free_path), per_ln_r * (radius < mean_free_path)
