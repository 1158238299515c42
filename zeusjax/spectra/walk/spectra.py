"""Power spectra from the integrand H of a field that is int H dW.

    Delta^2(k) = E[H]^2 Delta^2_m(k) + int dln k' K(k, k') Var[H](k') Delta^2_m(k')

The second term is the power of the modes k' as larger ones modulate them, which spreads it.
"""

import math
from collections.abc import Mapping
from itertools import combinations_with_replacement, product
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ...cosmology.linear import Linear
from ...numerics import AnyArray
from ...numerics.quadrature import gauss
from .moments import WalkMoments
from .steps import K_HIGHEST, STRETCH, from_table
from .transitions import Track

POINTS, POINTS_BEYOND = 28, 10  # of the Gauss rules over k': within the walk, and past its end
# The width of K over k'. It was chosen on lattice realizations of this same model.
SPREAD = 0.7


def spreading(k: Float[Array, " k"], source: Float[Array, " point"]) -> Float[Array, "point k"]:
    """K = (k^2/(k' s sqrt(2 pi))) (exp(-(k - k')^2/2s^2) - exp(-(k + k')^2/2s^2)), s = 0.7 k'."""
    x = k[None, :] / source[:, None]
    near = jnp.exp(-((x - 1) ** 2) / (2 * SPREAD**2))
    return -(x**2) / (SPREAD * math.sqrt(2 * math.pi)) * near * jnp.expm1(-2 * x / SPREAD**2)


class Projection(NamedTuple):
    """From moments at the levels to spectra today: at each k, and through the points k'."""

    matter: Float[Array, "1 k"]
    to_k: Float[Array, "level k"]
    to_points: Float[Array, "level point"]
    table_to_points: Float[Array, "node point"]
    spread: Float[Array, "point k"]  # K dS
    t: Float[Array, "1 point"]


def projection(linear: Linear, track: Track, k: Float[AnyArray, " k"]) -> Projection:
    """Past the end of the walk, the moments keep their last values."""
    variances, steps, k = track.variances, track.steps, jnp.asarray(k)
    (x, dx), (y, dy) = (gauss(steps.resolution.count(n)) for n in (POINTS, POINTS_BEYOND))
    ln_t, span = jnp.log(x) / STRETCH, jnp.log(K_HIGHEST / variances.k_last)
    beyond = jnp.log(variances.k_last) + span * y
    ln_k = jnp.concatenate([variances.ln_k_at(ln_t), beyond])
    within = variances.last * jnp.exp(ln_t) * dx / (STRETCH * x)
    ds = jnp.concatenate([within, span * dy * linear.matter_at(jnp.exp(beyond))])
    ln_t = jnp.pad(ln_t, (0, len(y)))
    return Projection(
        linear.matter_at(k)[None, :],
        steps.weights(variances.ln_t_at(k)).T,
        steps.weights(ln_t).T,
        from_table(ln_k, steps.resolution).T,
        ds[:, None] * spreading(k, jnp.exp(ln_k)),
        jnp.exp(ln_t)[None, :],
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
    spread = covariance @ onto.spread
    if other is one:  # interpolation may ring where the last survivors vanish
        spread = jnp.maximum(spread, 0)
    first, second = (linear_response(onto, moments, field) for field in (one, other))
    linear = (first + shifts[0]) * (second + shifts[1]) * onto.matter
    return WalkPower(linear + spread, linear)


def curvature(onto: Projection, moments: WalkMoments, field: Integrand) -> Float[Array, "z point"]:
    """The mean slope of H(k') in the larger modes. The field's second order is this W^2/2."""

    def at_points(slope: Float[Array, "level z"]) -> Array:
        return jnp.concatenate([slope[1:2], slope[1:]]).T @ onto.to_points

    return jnp.asarray(sum(w.at_points * at_points(moments.slope[n]) for n, w in field.items()))


class Lognormal(NamedTuple):
    """A term int omega exp(g W - g^2 S/2) dW, over all the gas."""

    window: Window
    width: Float[Array, "z 1"]  # g sqrt(S_c)


def lognormal_power(onto: Projection, *terms: Lognormal) -> Float[Array, "z k"]:
    """Delta^2 over D^2 of a sum of such terms, whose moments need no walk."""
    variance = sum(
        a.window.at_points * b.window.at_points * jnp.expm1(a.width * b.width * onto.t)
        for a, b in product(terms, terms)
    )
    return sum(term.window.at_k for term in terms) ** 2 * onto.matter + variance @ onto.spread
