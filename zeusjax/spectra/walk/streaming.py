"""The correlation of the relative velocity with the square of the density.

The same primordial modes cause both. With the cross spectrum P of the density and the velocity
over its rms, a field m W^2/2 has this cross spectrum with eta = v^2/sigma_v^2 - 1:

    int d^3k_1/(2 pi)^3 m P(k_1) P(k_2) (k_1^2 + k_2^2 - k^2)/(2 k_1 k_2),  k_2 = |k - k_1|.

The curvature m is taken at the larger of k_1 and k_2, as it is in the walk.
"""

import math

import jax.numpy as jnp
from jaxtyping import Array, Float

from ...cosmology.linear import Linear
from ...cosmology.variances import K_FIRST
from ...cosmology.velocity import relative_velocity
from ...numerics import AnyArray
from ...numerics.quadrature import gauss
from ...numerics.splines import lagrange, look_up
from .spectra import POINTS, POINTS_BEYOND
from .steps import STRETCH
from .transitions import Track

FINE_NODES = 400  # even in ln k, which resolve the acoustic peaks of the velocity


def squared_density_cross(
    linear: Linear, track: Track, k: Float[AnyArray, " k"]
) -> Float[Array, "point k"]:
    """Delta^2 today, for a unit curvature at each point k' of the walk's `Projection`."""
    resolution = track.steps.resolution
    count = resolution.count(FINE_NODES)
    ends = math.log(K_FIRST), jnp.log(track.variances.k_last)
    ln_fine, step = jnp.linspace(*ends, count, retstep=True)
    fine = jnp.exp(ln_fine)
    cross = jnp.sqrt(linear.matter_at(fine)) * relative_velocity(linear, fine)
    terms = step * jnp.column_stack([cross / fine**2, cross])
    running = jnp.cumsum(terms, axis=0) - terms / 2

    # The smaller wavenumber runs from |k - k_1| to k_1, which leaves two running integrals.
    k, larger = jnp.asarray(k)[None, :], fine[:, None]
    least = jnp.clip(jnp.abs(k - larger), K_FIRST, larger)
    place = jnp.clip((jnp.log(least) - ln_fine[0]) / step, 0, count - 1)
    plain, squared = jnp.unstack(running[:, None, :] - look_up(place, running), axis=-1)
    by_larger = k**2 / 2 * terms[:, :1] * ((larger**2 - k**2) * plain + squared)
    by_larger = by_larger.at[-1].divide(2)  # the trapezoid rule ends with the walk

    x = jnp.exp(STRETCH * track.variances.ln_t_at(fine))
    within = lagrange(gauss(resolution.count(POINTS))[0], x).T @ by_larger
    return jnp.pad(within, ((0, resolution.count(POINTS_BEYOND)), (0, 0)))
