"""The Lyman-Werner background, which Pop III both makes and suffers."""

import math
from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..core.constants import EV_ERG, MPC_CM, PROTON_MASS_G, SOLAR_MASS_G, YEAR_S
from ..cosmology.background import Background
from ..cosmology.linear import FourierGrid, Linear
from ..inputs.settings import Settings
from ..numerics import product
from ..numerics.quadrature import gauss
from ..numerics.roots import LAST_STEP, newton_root
from ..numerics.splines import Spline, lagrange
from .radii import RadialGrid, cell_centres

HORIZON = 1.04  # (1 + z_R)/(1 + z), where a photon has shifted into a line (Visbal et al. 2014)
PHOTON_EV, BAND_HZ = 11.9, 5.8e14  # the mean energy of the band, and its width
# J21 for one photon a baryon, from a column of 1 Msun/yr/Mpc^2.
BRIGHTNESS = (
    (PHOTON_EV * EV_ERG / (4 * math.pi * PROTON_MASS_G * BAND_HZ))
    * (SOLAR_MASS_G / YEAR_S / MPC_CM**2)
    / 1e-21
)

ByZ = Float[Array, " z"]


class Paths(eqx.Module):
    """A Gauss rule along the path from each redshift node to its horizon."""

    horizon: Float[Array, "z 1"]  # [Mpc]
    weight: Float[Array, "z point"]  # J21 for a unit rate density and one photon a baryon
    along: Float[Array, "z point z"]  # interpolates to the points
    rate_at: Float[Array, "z point z"]  # the same, unless feedback is acausal
    acausal: bool = eqx.field(static=True)  # whether Pop III feels the observer's background


def paths(background: Background, spline: Spline, settings: Settings) -> Paths:
    z = jnp.expm1(spline.nodes)[:, None]
    nodes, weights = gauss(settings.count(3))
    horizon = background.distance(z, HORIZON * (1 + z) - 1)
    ln_z = jnp.log1p(background.behind(z, horizon * nodes[None, :]))
    # The rate runs on past the first halos, which changes nothing below `Z_START`. It does so in
    # a straight line, since the spline's own extrapolation would amplify every step of the solver.
    before, last = spline.nodes[-2:]
    beyond = jnp.maximum(ln_z - last, 0)[..., None] / (last - before)
    rise = np.diff(np.eye(len(z))[-2:], axis=0)[None]
    along = spline.traced_weights(jnp.minimum(ln_z, last)) + beyond * rise
    here = jnp.broadcast_to(jnp.eye(len(z))[:, None, :], along.shape)
    weight = BRIGHTNESS * (1 + z) ** 2 * horizon * weights[None, :]
    acausal = settings.acausal_feedback
    return Paths(horizon, weight, along, here if acausal else along, acausal)


def overlap(
    linear: Linear, fourier: FourierGrid, radial: RadialGrid, paths: Paths
) -> Float[Array, "z region point_radius"]:
    """Weights for the mean of O(R, R') f(R', z_R') over a path, relative to its Gauss rule.

    O = 1 for R' <= R, and otherwise xi(R, R')/xi(R, R) at zero separation.
    """
    smoothed = radial.window * (linear.matter * fourier.dlnk)[None, :]
    shared = product(smoothed, radial.cell_window) / jnp.sum(
        smoothed * radial.window, 1, keepdims=True
    )
    cells = shared.shape[1]
    outside = cell_centres(radial.edges)[None, :cells] > radial.radius[:, None]
    across = jnp.where(outside, shared, 1).T[:, :, None] * radial.basis[:cells, None, :]
    nodes, weights = gauss(paths.weight.shape[1])
    edges = jnp.minimum(radial.edges[None, : cells + 1] / paths.horizon, 1)
    along = lagrange(nodes, (edges[:, 1:] + edges[:, :-1]) / 2, axis=1) / weights[None, :, None]
    integral = product(along * jnp.diff(edges)[:, None, :], across.reshape(cells, -1))
    integral = integral.reshape(*along.shape[:2], *across.shape[1:]).swapaxes(1, 2)
    return integral.reshape(*integral.shape[:2], -1)


def intensity(paths: Paths, ln_photons: ByZ) -> Float[Array, "z point"]:
    """The terms of J21 = K (1 + z)^2 int dR n_lw rate(z_R), from ln(n_lw rate)."""
    return paths.weight * jnp.exp(paths.rate_at @ ln_photons)


def solve_background(
    paths: Paths, from_pop2: ByZ, pop3_photons: Callable[[ByZ], tuple[ByZ, ByZ]]
) -> tuple[ByZ, Bool[Array, ""]]:
    """ln J21 at which Pop III makes the background that it feels, and whether that failed.

    `pop3_photons` maps ln J21 to ln(n_lw rate) and its derivative.
    """

    def system(ln_j21: ByZ) -> tuple[ByZ, Float[Array, "z z"]]:
        ln_photons, slope = pop3_photons(ln_j21)
        parts = intensity(paths, ln_photons)
        points = range(parts.shape[1])  # written out, these sums fuse with what follows
        total = sum((parts[:, i] for i in points), from_pop2)
        residual = ln_j21 - jnp.log(total)
        # Strong feedback with a delay is unstable, and would throw the steps about. So far from
        # the solution, a redshift is taken to answer to its local stars alone.
        near = 1 / (1 + residual**2)
        delayed = sum(parts[:, i, None] * paths.rate_at[:, i] for i in points)
        local = (1 - near) * (1 - from_pop2 / total)
        coupling = delayed * (near / total)[:, None] + local[:, None] * np.eye(len(slope))
        return residual, -coupling * slope[None, :] + np.eye(len(slope))

    lowest = jnp.log(from_pop2)
    highest = lowest - system(lowest)[0]  # with all the stars that Pop II's light allows
    ln_j21, last_step = newton_root(system, highest)
    return ln_j21, last_step > LAST_STEP


def background_response(
    paths: Paths,
    overlap: Float[Array, "z region point_radius"],
    ln_photons: Float[Array, "pop z"],
    gamma: Float[Array, "pop z radius"],
) -> Float[Array, "z region"]:
    """dJ21/ddelta in a region of each radius: K (1 + z)^2 int dR' O n_lw rate gamma.

    This is the Lyman-Werner correction of Cruz et al. (2024).
    """
    seen = jnp.split(paths.along @ jnp.hstack(list(gamma)), len(gamma), axis=-1)
    weighted = sum(
        intensity(paths, ln_one)[:, :, None] * gamma_one
        for ln_one, gamma_one in zip(ln_photons, seen, strict=True)
    )
    return jnp.einsum("zrq,zq->zr", overlap, jnp.reshape(weighted, (len(overlap), -1)))
