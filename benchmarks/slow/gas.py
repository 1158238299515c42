"""The gas outside bubbles. Its responses are differences between slightly different regions."""

from typing import NamedTuple

import numpy as np
from scipy.integrate import solve_ivp
from scipy.special import erfc

from zeusjax.core.constants import (
    BOLTZMANN_EV_K,
    C_KM_S,
    EV_ERG,
    LYMAN_LIMIT_EV,
    PROTON_MASS_G,
    YEAR_S,
)

from .light import Z_LIT, Light
from .line import LYMAN_ALPHA, gunn_peterson
from .theory import Z, gauss

C_CM_S = 1e5 * C_KM_S
LINE_HZ, LINE_EV = C_CM_S / LYMAN_ALPHA, 3 / 4 * LYMAN_LIMIT_EV
CONTRAST = 1e-6  # the linear density today, of a region that is not the mean one


def lyman_integrals(beta):
    """I_c and I_i, by quadrature in the root of t."""
    nodes, weights = gauss(60)
    t, dt = (3 * nodes) ** 2, 18 * nodes * weights
    damped = np.exp(-np.multiply.outer(beta, t))
    shared = dt * np.sqrt(np.pi / t) * np.exp(-(t**3) / 12)
    g = damped @ (dt * np.exp(-(t**3) / 3))
    injected = beta / 2 * (damped @ (shared * erfc(t**1.5 / 2))) - (1 - beta * g) * g
    return beta * (damped @ shared), injected


def lyman_heat(t_k, x_e, n_h, hubble):
    """The energy [eV/yr] that each hydrogen atom gains from a unit J_c, and from a unit J_i."""
    rest = PROTON_MASS_G * C_CM_S**2 / EV_ERG
    doppler = LINE_HZ * np.sqrt(2 * BOLTZMANN_EV_K * t_k / rest)
    voigt = 6.265e8 / (4 * np.pi * doppler)
    s = np.cbrt(voigt * gunn_peterson(n_h * (1 - x_e), hubble) / (2 * np.pi))
    beta = 2 * s * LINE_EV * LINE_HZ / (rest * doppler)
    scale = 4 * np.pi * hubble * LINE_HZ / (C_CM_S * n_h) * LINE_EV / LINE_HZ * doppler * s
    return [scale * one for one in lyman_integrals(beta)]


def recombination(t_k):
    """[cm^3/yr] (Pequignot et al. 1991)."""
    t = t_k / 1e4
    return 1.14 * 4.309e-13 * YEAR_S * t**-0.6166 / (1 + 0.6703 * t**0.53)


class Region(NamedTuple):
    """What acts on the gas of each region at one redshift."""

    density: np.ndarray
    compression: np.ndarray  # ddelta/dt
    t_ad: np.ndarray
    x_rec: np.ndarray
    light: Light


def gas_rates(theory, igm, z, region, excess_t, excess_x):
    """In a year: the changes of both excesses, and the sources' gifts over T_k and over x_e."""
    light, hubble, t_cmb = region.light, theory.hubble(z), theory.t_cmb * (1 + z)
    n_h = theory.n_h * (1 + z) ** 3 * region.density
    t_k, x = region.t_ad + excess_t, region.x_rec + excess_x

    def compton(t_k, x):
        return 4.9147e-22 * YEAR_S * t_cmb**4 * x / (1 + theory.x_he + x) * (t_cmb - t_k)

    f_heat = 0.9971 * (1 - (1 - x**0.2663) ** 1.3163)
    f_ion = 0.3908 * (1 - x**0.4092) ** 1.7592 / 13.6 + 0.0554 * (1 - x**0.4614) ** 1.666 / 24.59
    ionizing = (1 - x) * (light.primary + f_ion * light.absorbed)
    pairs = recombination(t_k) * x**2 - recombination(region.t_ad) * region.x_rec**2
    dx = ionizing - 2 * n_h * pairs

    per_ev, scale = 2 / (3 * BOLTZMANN_EV_K * (1 + x)), igm.lyman_alpha_heating / (1 + theory.x_he)
    continuum, injected = lyman_heat(t_k, x, n_h, hubble)
    heating = per_ev * (f_heat * (1 - x) * light.absorbed + scale * continuum * light.continuum)
    dt = (2 / 3 * region.compression - 2 * hubble) * excess_t - t_k * dx / (1 + x)
    dt += compton(t_k, x) - compton(region.t_ad, region.x_rec)
    dt += heating + per_ev * scale * injected * light.injected
    return np.array([dt, dx, heating / t_k, ionizing / x])


class Response(NamedTuple):
    """To the linear density at the same redshift, at each wavenumber."""

    t_k: np.ndarray
    x_e: np.ndarray


class Gas(NamedTuple):
    """At one redshift."""

    t_k: float
    x_e: float
    j_alpha: float
    heated: float  # the part of t_k that the sources gave
    freed: float  # the share of the electrons that they gave
    by_density: Response  # at the wavenumbers of `Theory.gas_fields`
    by_sources: Response  # at those of the light's windows
    j_alpha_by_sources: np.ndarray


class History:
    """The regions are the mean one, then a denser one for each wavenumber, then a brighter one."""

    def __init__(self, theory, igm, light, windows):
        self.theory, self.light, self.windows = theory, light, windows
        dense, bright = theory.gas_fields(Z_LIT).shape[1], len(windows(Z_LIT).absorbed)
        self.dense, self.bright = np.s_[1 : 1 + dense], np.s_[1 + dense :]
        self.count = 1 + dense + bright

        def slopes(z, state):
            excess_t, excess_x, *_ = state.reshape(4, -1)
            rates = gas_rates(theory, igm, z, self._regions(z), excess_t, excess_x)
            return -rates.ravel() / (theory.hubble(z) * (1 + z))

        start, accuracy = np.zeros(4 * self.count), {"rtol": 1e-7, "atol": 1e-14, "max_step": 0.1}
        found = solve_ivp(slopes, (Z_LIT, Z[0]), start, dense_output=True, **accuracy)
        if not found.success:
            raise RuntimeError(found.message)
        self._state = found.sol

    def _regions(self, z):
        theory, fields, windows = self.theory, *np.zeros((2, 4, self.count))
        fields[:, self.dense] = CONTRAST * theory.growth(z) * theory.gas_fields(z)
        windows[:, self.bright] = CONTRAST * np.array(self.windows(z))
        baryons, flow, temperature, electrons = fields
        t = min((Z_LIT - z) / 3, 1)  # the sources are turned on smoothly
        light = t**3 * (10 - 15 * t + 6 * t**2) * np.array(self.light(z))[:, None] * (1 + windows)
        unlit = theory.t_ad(z) + temperature, theory.x_rec(z) + electrons
        return Region(1 + baryons, theory.hubble(z) * flow, *unlit, Light(*light))

    def at(self, z):
        theory, regions = self.theory, self._regions(z)
        excess_t, excess_x, heat, ions = self._state(z).reshape(4, -1)
        t_k, x_e = regions.t_ad + excess_t, regions.x_rec + excess_x
        growth, light, windows = theory.growth(z), self.light(z), self.windows(z)

        def response(which, *values):
            return Response(*((x[which] - x[0]) / (CONTRAST * growth) for x in values))

        # X-rays make Lyman-alpha on the spot, in proportion to the density.
        f_alpha = 0.4766 * (1 - x_e[0] ** 0.2735) ** 1.5221
        made = (
            f_alpha * (1 - x_e[0]) * light.absorbed * theory.n_h * (1 + z) ** 3 * (1 + theory.x_he)
        )
        excited = C_CM_S * made / (4 * np.pi * theory.hubble(z) * LINE_HZ * LINE_EV)
        starlight = light.continuum * windows.continuum + light.injected * windows.injected
        return Gas(
            t_k[0],
            x_e[0],
            light.continuum + light.injected + excited,
            t_k[0] * min(-np.expm1(-heat[0]), t_k[0] / (t_k[0] + theory.t_ad(z))),
            -np.expm1(-ions[0]),
            response(self.dense, t_k, x_e),
            response(self.bright, excess_t, excess_x),
            (starlight + excited * (windows.absorbed + growth)) / growth,
        )
