"""Lyman-alpha and X-rays, and their windows, as direct sums over thin shells."""

from typing import NamedTuple

import numpy as np
from scipy.special import sici

from zeusjax.core.constants import (
    C_KM_S,
    EV_ERG,
    LYMAN_LIMIT_CM,
    MPC_CM,
    PROTON_MASS_G,
    SOLAR_MASS_G,
    YEAR_S,
)
from zeusjax.igm.xrays import HELIUM, HYDROGEN

from .stars import ionized_share
from .theory import Z, of_z

Z_LIT = 42.0  # the sources act on the gas from here
OBSERVERS = np.geomspace(1 + Z[0], 1 + Z_LIT, 81) - 1
EDGES = np.append(0, np.geomspace(0.01, 2000, 900))  # [Mpc]
RADIUS, WIDTH = (EDGES[1:] + EDGES[:-1]) / 2, np.diff(EDGES)
LN_ENERGY, LN_ENERGY_STEP = np.linspace(np.log(13.6), np.log(1.1e4), 300, retstep=True)  # [eV]
# The share of the photons of each line, from n = 2, that end as Lyman-alpha.
RECYCLED = (
    1, 0, 0.2609, 0.3078, 0.3259, 0.3353, 0.3410, 0.3448, 0.3476, 0.3496, 0.3512, 0.3524, 0.3535,
    0.3543, 0.3550, 0.3556, 0.3561, 0.3565, 0.3569, 0.3572, 0.3575,
)  # fmt: skip
# For Pop II and Pop III: the share of the photons below Lyman-beta, and the slopes on either side.
BANDS = ((0.68, 0.14, -8.0), (0.56, 1.29, 0.2))


class Light(NamedTuple):
    """One thing for each kind of light."""

    continuum: np.ndarray  # J_c [1/cm^2/s/Hz/sr]
    injected: np.ndarray  # J_i
    absorbed: np.ndarray  # Gamma [eV/yr]
    primary: np.ndarray  # Gamma_1 [1/yr]


def cross_section(energy, fit):
    """[cm^2] (Verner et al. 1996)."""
    scale, sigma_0, y_a, p, y_w, y_0, y_1 = fit
    x = energy / scale - y_0
    y = np.sqrt(x**2 + y_1**2)
    return sigma_0 * ((x - 1) ** 2 + y_w**2) * y ** (p / 2 - 5.5) / (1 + np.sqrt(y / y_a)) ** p


def power_law(x, slope, low, high):
    """With a unit integral from `low` to `high`."""
    if slope == -1:
        return 1 / (x * np.log(high / low))
    return x**slope * (slope + 1) / (high ** (slope + 1) - low ** (slope + 1))


def within(theory, z, z_far):
    """The width of each shell that lies in front of this redshift, and of the first halos."""
    return np.clip(theory.distance(min(z_far, Z[-1])) - theory.distance(z) - EDGES[:-1], 0, WIDTH)


def lyman_lines(theory, pop, z, stretch):
    """The flux from each shell in each line, for a unit rate density."""
    share, low, high = BANDS[pop.is_pop3]
    baryon = PROTON_MASS_G * (1 + 4 * theory.x_he) / (1 + theory.x_he)
    photons = pop.values.n_alpha * SOLAR_MASS_G / baryon / YEAR_S / MPC_CM**2
    lyman_beta = 8 / 9 * 1e5 * C_KM_S / LYMAN_LIMIT_CM
    found = []
    for n, recycled in enumerate(RECYCLED, 2):
        x = 9 / 8 * (1 - n**-2) * stretch
        if n == 2:
            spectrum = share * power_law(x, low, 27 / 32, 1)
        else:
            spectrum = (1 - share) * power_law(x, high, 1, 9 / 8)
        horizon = (1 + z) * (1 - (n + 1) ** -2) / (1 - n**-2) - 1
        found.append(recycled * spectrum * within(theory, z, horizon))
    return (1 + z) ** 2 / (4 * np.pi) * photons / lyman_beta * np.array(found)


def xrays(theory, pops, z, stretch, neutral):
    """Gamma and Gamma_1 from each shell, for a unit rate density of each population."""
    energy, ln_emitted = np.exp(LN_ENERGY), LN_ENERGY[:, None] + np.log(stretch)
    fine = np.geomspace(13.6, 1e5, 3000)
    opacity = cross_section(fine, HYDROGEN) + theory.x_he * cross_section(fine, HELIUM)
    depth = np.interp(ln_emitted, np.log(fine), opacity)
    depth *= theory.n_h * ((1 + z) * stretch) ** 2 * neutral * WIDTH * MPC_CM
    passed = np.exp(depth / 2 - np.cumsum(depth, axis=1))

    hydrogen = cross_section(energy, HYDROGEN)
    helium = theory.x_he * cross_section(energy, HELIUM) * (energy > 24.59)
    kinds = np.array([hydrogen * (energy - 13.6) + helium * (energy - 24.59), hydrogen + helium])
    scale = (1 + z) ** 2 * 1e40 / EV_ERG * YEAR_S / MPC_CM**2 / (1 + theory.x_he)
    for values in (pop.values for pop in pops):
        inside = np.minimum(ln_emitted - np.log(values.e0), np.log(1e4) - ln_emitted)
        weight = np.clip(inside + LN_ENERGY_STEP / 2, 0, LN_ENERGY_STEP)  # dE/E
        spectrum = np.outer(
            power_law(energy, values.alpha_x, values.e0, 2e3), stretch ** (values.alpha_x - 1)
        )
        yield scale * values.l40 * within(theory, z, Z[-1]) * (kinds @ (weight * spectrum * passed))


def shine(theory, stars, k):
    """As functions of z: each mean, and the response of its logarithm to the density today.

    The wavenumbers may include 0.
    """
    phase = np.outer(EDGES, np.maximum(k, 1e-12))
    mean_j0 = np.diff(sici(phase)[0], axis=0) / np.diff(phase, axis=0)
    neutral = of_z(1 - ionized_share(stars.filling))
    means, windows = [], []
    for z in OBSERVERS:
        z_source = theory.behind(z, RADIUS)
        stretch = (1 + z_source) / (1 + z)
        rates, bias = stars.on_shells(z_source, RADIUS)
        lines = np.array([lyman_lines(theory, pop, z, stretch) for pop in stars.pops])
        hard = np.array(list(xrays(theory, stars.pops, z, stretch, neutral(z_source))))
        terms = rates * np.array([lines[:, 0], lines[:, 1:].sum(axis=1), hard[:, 0], hard[:, 1]])
        means.append(terms.sum(axis=(1, 2)))
        window = np.sum(terms * bias, axis=1) @ mean_j0 / means[-1][:, None]
        windows.append(window[[0, 1, 2, 2]])  # the primary ions fluctuate as the heat does
    ln_mean, window = of_z(np.log(means), OBSERVERS), of_z(windows, OBSERVERS)
    return lambda z: Light(*np.exp(ln_mean(z))), lambda z: Light(*window(z))
