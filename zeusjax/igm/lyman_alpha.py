"""The weight of each shell in the Lyman-alpha flux."""

import math
from collections.abc import Callable, Sequence
from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..core.constants import (
    C_KM_S,
    LYMAN_LIMIT_CM,
    LYMAN_LIMIT_EV,
    MPC_CM,
    PROTON_MASS_G,
    SOLAR_MASS_G,
    YEAR_S,
)
from ..cosmology.background import Background
from ..inputs.settings import Resolution
from ..modules.emission import LYMAN_BANDS, span
from ..numerics.quadrature import gauss

# Of the photons in line n = 2, 3, ..., those that end in Lyman-alpha (Pritchard, Furlanetto 2006).
RECYCLED = np.array([
    1, 0, 0.2609, 0.3078, 0.3259, 0.3353, 0.3410, 0.3448, 0.3476, 0.3496, 0.3512,
    0.3524, 0.3535, 0.3543, 0.3550, 0.3556, 0.3561, 0.3565, 0.3569, 0.3572, 0.3575,
])  # fmt: skip
LINES_EV = LYMAN_LIMIT_EV * (1 - np.arange(2.0, len(RECYCLED) + 3) ** -2)
EVERY_LINE, HIGHER_LINES = slice(None), slice(1, None)
SHIFT_STEPS = 300
HZ_PER_EV = C_KM_S * 1e5 / LYMAN_LIMIT_CM / LYMAN_LIMIT_EV


@cache
def _shifts(steps: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Steps in y = ln((1 + z_R)/(1 + z)) that end on every horizon.

    Returns their edges, and for each step and line the energy emitted and f_n dy.
    """
    horizons = np.diff(np.log(LINES_EV))
    edges = np.unique([0, *horizons, *np.geomspace(1e-4, horizons[0], steps, endpoint=False)])
    middle = (edges[1:, None] + edges[:-1, None]) / 2
    energy = LINES_EV[:-1] * np.exp(np.minimum(middle, horizons))
    return edges, energy, (middle < horizons) * RECYCLED * np.diff(edges)[:, None]


def _cumulative(spectrum: Callable, lines: slice, resolution: Resolution) -> Float[Array, " edge"]:
    """int dy sum_n f_n phi [1/Hz] over these lines, up to each edge of `_shifts`."""
    _, energy, dy = _shifts(resolution.count(SHIFT_STEPS))
    nodes, weights = gauss(resolution.count(200))
    band = np.concatenate([low + (high - low) * nodes for low, high in LYMAN_BANDS])
    de = np.concatenate([(high - low) * weights for low, high in LYMAN_BANDS])
    everywhere = jnp.asarray(np.concatenate([band, energy.ravel()]))
    first, last = span(spectrum)
    # The margin lets a table start at the rounded 10.2 eV.
    values = spectrum(everywhere) * (everywhere > 0.999 * first) * (everywhere < 1.001 * last)
    in_step = jnp.sum((dy * values[len(band) :].reshape(dy.shape))[:, lines], axis=1)
    return jnp.cumulative_sum(in_step, include_initial=True) / (
        de @ values[: len(band)] * HZ_PER_EV
    )


def cell_weights(
    background: Background,
    z: Float[Array, "z 1"],
    edges: Float[Array, "z edge"],
    spectra: Sequence[Callable],
    resolution: Resolution,
    lines: slice = EVERY_LINE,
) -> Float[Array, "pop z cell"]:
    """J_alpha [1/cm^2/s/Hz/sr] from each cell, for a unit rate density and one photon a baryon.

    J_alpha = ((1 + z)^2/4 pi) int dR S (n_alpha/mu_b) sum_n f_n phi(nu_n (1 + z_R)/(1 + z)),
    where phi has unit integral over the Lyman series, and each line ends at the next (Munoz 2023).
    """
    y = jnp.log((1 + background.behind(z, edges)) / (1 + z))
    tables = jnp.stack([_cumulative(spectrum, lines, resolution) for spectrum in spectra])
    cumulative = jax.vmap(partial(jnp.interp, y, _shifts(resolution.count(SHIFT_STEPS))[0]))(tables)
    baryon = PROTON_MASS_G * (1 + 4 * background.x_he) / (1 + background.x_he)
    flux = (1 + z) ** 2 / (4 * math.pi) * (SOLAR_MASS_G / YEAR_S / MPC_CM**2) / baryon
    return jnp.diff(cumulative) * (flux * jnp.diff(edges) / jnp.maximum(jnp.diff(y), 1e-14))[None]
