"""The spin temperature of the mean gas, with the Lyman-alpha coupling of Hirata (2006)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..core.constants import FAINT, YEAR_S
from ..cosmology.background import Background, Epoch
from ..inputs.params import Igm
from ..inputs.settings import Settings
from ..numerics import Values
from .line import (
    LYMAN_ALPHA_CM,
    LYMAN_WIDTH_HZ,
    Line,
    Medium,
    Parcel,
    bare_medium,
    brightness_slopes,
)

SPIN_EXCHANGE_K = 0.405535  # Hirata (2006), eq. 42
COUPLING_21CMFAST = 1.66e11  # x_alpha (1 + z), over S_alpha J_alpha, in that code
# Hirata's fit: S_alpha = (1 + A(1/T_k) + B(1/T_k)/T_s)/(1 + C(xi)), xi^3 = 1e-7 tau_GP/T_k^2.
# These are the coefficients of A, B and C, from the first power.
S_ALPHA_A, S_ALPHA_B, S_ALPHA_C = (-0.0632, 0.116), (-0.401, 0.336), (2.98394, 1.53583, 3.8528)
XI_SCALE = 1e-7
COLDEST_K = 0.5  # the fit for S_alpha and T_c turns unphysical just below this temperature


class SpinKernel(NamedTuple):
    line: Line
    background: Background
    epoch: Epoch
    coupling: Values  # x_alpha T_gamma, over S_alpha J_alpha
    lyman_depth: Values  # the Gunn-Peterson optical depth tau_GP of neutral gas


def spin_kernel(line: Line, background: Background, epoch: Epoch, settings: Settings) -> SpinKernel:
    atoms = background.n_h * (1 + epoch.z) ** 3
    depth = 1.5 * atoms * LYMAN_ALPHA_CM**3 * LYMAN_WIDTH_HZ * YEAR_S / epoch.hubble
    coupling = jnp.asarray(line.coupling)
    if settings.lyman_coupling == "21cmfast":  # that code also counts helium among the atoms
        coupling, depth = COUPLING_21CMFAST * background.t_cmb, depth * (1 + background.x_he)
    return SpinKernel(line, background, epoch, coupling, depth)


class Spin(NamedTuple):
    """The line in the mean gas outside bubbles."""

    medium: Medium
    x_alpha: Values
    x_c: Values
    tau: Values
    t_s: Values  # [K]
    t21: Values  # [mK]
    slopes: Parcel  # of that T21


def _polynomial(coefficients: tuple[float, ...], x: Values) -> Array:
    """The polynomial with these coefficients, from the first power."""
    first, *rest = coefficients
    return x * (first + _polynomial(tuple(rest), x) if rest else first)


def solve_spin_temperature(
    kernel: SpinKernel, flux: Values, t_k: Values, x_e: Values, igm: Igm
) -> Spin:
    """Solve for the spin temperature, given the Lyman-alpha flux J_alpha (Hirata 2006).

        1/T_s = (x_gamma/T_gamma + x_c/T_k + x_alpha/T_c)/(x_gamma + x_c + x_alpha)
        1/T_c = (1 + 0.405535 (1/T_s - 1/T_k))/T_k

    S_alpha and 1/T_c are both linear in 1/T_s. At a given x_gamma, the difference
    d = 1/T_s - 1/T_k is therefore the root of a quadratic:

        (x_alpha (1 - 0.405535/T_k) + x_c + x_gamma) d = x_gamma (1/T_gamma - 1/T_k).
    """
    line, z = kernel.line, kernel.epoch.z
    t_cmb = kernel.background.t_cmb * (1 + z)
    t_gamma = t_cmb if igm.radio_background is None else t_cmb + igm.radio_background(z, t_cmb)
    medium = bare_medium(line, kernel.background, kernel.epoch, t_gamma, x_e)

    # The cube root needs a positive argument. The compiler would fold FAINT + 1 - x_e to 1 - x_e.
    per_t_k, neutral = 1 / t_k, jnp.maximum(1 - x_e, FAINT)
    xi = jnp.cbrt(XI_SCALE * kernel.lyman_depth * neutral * per_t_k**2)
    drive = kernel.coupling / t_gamma * flux / (1 + _polynomial(S_ALPHA_C, xi))
    # x_alpha = at_t_k + slope d.
    slope = drive * _polynomial(S_ALPHA_B, per_t_k)
    at_t_k = drive * (1 + _polynomial(S_ALPHA_A, per_t_k)) + slope * per_t_k

    pull, gap = 1 - SPIN_EXCHANGE_K * per_t_k, 1 / t_gamma - per_t_k
    x_c, x_gamma = medium.collisions * line.collision_rate(t_k, x_e), medium.escape
    for _ in range(line.mean_passes):
        b = x_gamma + x_c + pull * at_t_k
        d = 2 * x_gamma * gap / (b + jnp.sqrt(b**2 + 4 * pull * slope * x_gamma * gap))
        x_gamma = line.escape_probability(tau := medium.depth * (per_t_k + d))
    medium = medium._replace(colour=1 + SPIN_EXCHANGE_K * d, escape=x_gamma)
    x_alpha = at_t_k + slope * d
    found = brightness_slopes(medium, Parcel(0 * t_k, t_k, x_alpha))
    t21, slopes = jax.tree.map(lambda x: medium.scale * x, found)
    return Spin(medium, x_alpha, x_c, tau, 1 / (per_t_k + d), t21, slopes)
