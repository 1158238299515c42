"""The 21-cm line of any parcel of gas, by plain iteration of its spin temperature."""

from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline

from zeusjax.core.constants import LYMAN_LIMIT_CM, YEAR_S
from zeusjax.igm.collisions import ATOMS, ELECTRONS

T_STAR, A_10, WAVELENGTH = 0.06817, 2.869e-15, 21.106  # [K], [1/s], [cm]
LYMAN_ALPHA = 4 / 3 * LYMAN_LIMIT_CM
COLDEST = 0.5  # [K], below which the fit of Hirata (2006) fails
PASSES = 100


class Parcel(NamedTuple):
    density: np.ndarray  # over the mean
    t_k: np.ndarray
    x_e: np.ndarray
    j_alpha: np.ndarray
    compression: np.ndarray | float = 1.0  # H, over the velocity gradient along the line of sight


class Levels(NamedTuple):
    t21: np.ndarray
    t_s: np.ndarray
    x_alpha: np.ndarray


def collision_rate(table, t_k):
    """A natural spline in the logarithms, which levels off beyond its ends."""
    x, y = np.log(list(table)), np.log(list(table.values()))
    spline, inside = CubicSpline(x, y, bc_type="natural"), np.clip(np.log(t_k), x[0], x[-1])
    return np.exp(spline(inside) + 0.3 * spline(inside, 1) * np.tanh((np.log(t_k) - inside) / 0.3))


def gunn_peterson(atoms, hubble):
    """The optical depth of Lyman-alpha, for this density of neutral hydrogen [1/cm^3]."""
    return 1.5 * atoms * LYMAN_ALPHA**3 * 5e7 * YEAR_S / hubble


def solve_line(theory, z, gas):
    t_gamma, t_k = theory.t_cmb * (1 + z), np.maximum(gas.t_k, COLDEST)
    n_h, gradient = theory.n_h * (1 + z) ** 3 * gas.density, theory.hubble(z) / gas.compression
    atoms = n_h * (1 - gas.x_e)
    collisions = 1e-12 * (1 - gas.x_e) * collision_rate(ATOMS, t_k)
    collisions += 1e-9 * gas.x_e * collision_rate(ELECTRONS, t_k)
    x_c = T_STAR * n_h * collisions / (A_10 * t_gamma)
    xi = np.cbrt(1e-7 * gunn_peterson(atoms, gradient) / t_k**2)
    damping = 1 + 2.98394 * xi + 1.53583 * xi**2 + 3.8528 * xi**3
    flux = 8 * np.pi * LYMAN_ALPHA**2 * 5e7 * T_STAR * gas.j_alpha / (9 * A_10 * t_gamma)

    t_s = t_k
    for _ in range(PASSES):
        s_alpha = 1 - 0.0632 / t_k + 0.116 / t_k**2 - 0.401 / (t_s * t_k) + 0.336 / (t_s * t_k**2)
        x_alpha = flux * s_alpha / damping
        t_c = t_k / (1 + 0.405535 * (1 / t_s - 1 / t_k))
        tau = 3 / (32 * np.pi) * A_10 * YEAR_S * WAVELENGTH**3 * atoms * T_STAR / (t_s * gradient)
        x_gamma = -np.expm1(-tau) / tau
        t_s = (x_gamma + x_c + x_alpha) / (x_gamma / t_gamma + x_c / t_k + x_alpha / t_c)
    return Levels(1e3 * (t_s - t_gamma) * -np.expm1(-tau) / (1 + z), t_s, x_alpha)
