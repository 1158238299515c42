"""Power spectra from the integrand H of a field that is int H dW.

    Delta^2(k) = E[H]^2 Delta^2_m(k) + int dln k' K(k, k') Var[H](k') Delta^2_m(k')

The second term is the power of the modes k' as larger ones modulate them, which spreads it.
"""

import math
from collections.abc import Mapping
from itertools import combinations_with_replacement, product
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...cosmology.linear import Linear
from ...igm.excursion import K_LAST, Variances, tabulate_variances
from ...inputs.settings import Resolution
from ...numerics import AnyArray
from ...numerics.quadrature import gauss
from .steps import K_HIGHEST, Steps, from_steps, from_table, quadrature
from .survivors import WalkMoments

# The width of K over k'. It was chosen on lattice realizations of this same model.
SPREAD = 0.7


def spreading(k: Float[Array, " k"], source: Float[Array, " point"]) -> Float[Array, "point k"]:
    """K = (k^2/(k' s sqrt(2 pi))) (exp(-(k - k')^2/2s^2) - exp(-(k + k')^2/2s^2)), s = 0.7 k'."""
    x = k[None, :] / source[:, None]
    near = jnp.exp(-((x - 1) ** 2) / (2 * SPREAD**2))
    return -(x**2) / (SPREAD * math.sqrt(2 * math.pi)) * near * jnp.expm1(-2 * x / SPREAD**2)


class WalkKernel(NamedTuple):
    """What the spectra need of cosmology, at the output wavenumbers."""

    k: Float[Array, " k"]
    ln_t: Float[Array, " k"]
    matter: Float[Array, " k"]  # Delta^2_m today
    # A rule for the modes past the end of the walk.
    ln_k_beyond: Float[Array, " point"]
    dt_beyond: Float[Array, " point"]


def walk_kernel(linear: Linear, k: Float[AnyArray, " k"], resolution: Resolution) -> WalkKernel:
    variances, k = tabulate_variances(linear), jnp.asarray(k)
    nodes, weights = gauss(resolution.count(10))
    span = math.log(K_HIGHEST / K_LAST)
    ln_k = jnp.asarray(math.log(K_LAST) + span * nodes)
    dt = span * weights * linear.matter_at(jnp.exp(ln_k)) / variances.last
    return WalkKernel(k, variances.ln_t_at(k), linear.matter_at(k), ln_k, dt)


class Projection(NamedTuple):
    """From moments at the steps to spectra today: at each k, and through the points k'."""

    matter: Float[Array, "1 k"]
    to_k: Float[Array, "step k"]
    to_points: Float[Array, "step point"]
    table_to_points: Float[Array, "node point"]
    spread: Float[Array, "point k"]  # K dS


def projection(
    kernel: WalkKernel, variances: Variances, steps: Steps, resolution: Resolution
) -> Projection:
    """Past the end of the walk, the moments keep their last values."""
    rule = quadrature(variances, steps, resolution)
    ln_k = jnp.concatenate([rule.ln_k, kernel.ln_k_beyond])
    ds = variances.last * jnp.concatenate([rule.dt, kernel.dt_beyond])
    held = np.eye(len(steps.t))[[-1] * len(kernel.dt_beyond)]
    return Projection(
        kernel.matter[None, :],
        from_steps(steps, kernel.ln_t, resolution).T,
        jnp.vstack([rule.from_steps, held]).T,
        from_table(ln_k, resolution).T,
        ds[:, None] * spreading(kernel.k, jnp.exp(ln_k)),
    )


class Window(NamedTuple):
    """What multiplies one function of the walk in H, at each k and at the points k'."""

    at_k: Float[Array, "z k"] | float = 1.0
    at_points: Float[Array, "z point"] | float = 1.0


Integrand = Mapping[str, Window]  # H, by the names of `WalkMoments`


class WalkPower(NamedTuple):
    total: Float[Array, "z k"]
    linear: Float[Array, "z k"]


def linear_response(
    onto: Projection, moments: WalkMoments, field: Integrand
) -> Float[Array, "z k"]:
    """E[H]."""
    return jnp.asarray(
        sum(w.at_k * (moments.mean[name].T @ onto.to_k) for name, w in field.items())
    )


def walk_power(
    onto: Projection,
    moments: WalkMoments,
    one: Integrand,
    other: Integrand,
    shifts: tuple = (0.0, 0.0),
) -> WalkPower:
    """Delta^2 over D^2 of two fields, which may be the same one. `shifts` add to their E[H]."""
    covariance = jnp.zeros(())
    for a, b in combinations_with_replacement(one, 2) if other is one else product(one, other):
        moment = moments.product[min(a, b), max(a, b)] - moments.mean[a] * moments.mean[b]
        twice = 2 if other is one and a != b else 1
        covariance += twice * one[a].at_points * other[b].at_points * (moment.T @ onto.to_points)
    if other is one:  # interpolation may ring where the last survivors vanish
        covariance = jnp.maximum(covariance, 0)
    first, second = (linear_response(onto, moments, field) for field in (one, other))
    linear = (first + shifts[0]) * (second + shifts[1]) * onto.matter
    return WalkPower(linear + covariance @ onto.spread, linear)
