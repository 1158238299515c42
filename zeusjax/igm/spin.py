"""The spin temperature (Hirata 2006), the global signal, and its slopes in each field."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..core.constants import FAINT, LYMAN_LIMIT_CM, YEAR_S
from ..cosmology.background import Background, Epoch
from ..inputs.params import Igm
from ..inputs.settings import Settings
from ..numerics import Values
from . import line

LYMAN_ALPHA_CM = 4 / 3 * LYMAN_LIMIT_CM
LINE_WIDTH_HZ = 5e7
LINE_TEMPERATURE_K = 0.0682  # h nu/k_B of the 21-cm line
EINSTEIN_A = 2.85e-15  # [1/s]
SPIN_EXCHANGE_K = 0.405535  # Hirata (2006), eq. 42
# x_alpha T_gamma, over S_alpha J_alpha.
COUPLING = 8 * math.pi * LYMAN_ALPHA_CM**2 * LINE_WIDTH_HZ * LINE_TEMPERATURE_K / (9 * EINSTEIN_A)
COUPLING_21CMFAST = 1.66e11  # x_alpha (1 + z), over S_alpha J_alpha, in that code
# Hirata's fit: S_alpha = (1 + A(1/T_k) + B(1/T_k)/T_s)/(1 + C(xi)), xi^3 = 1e-7 tau_GP/T_k^2.
# These are the coefficients of A, B and C, from the first power.
S_ALPHA_A, S_ALPHA_B, S_ALPHA_C = (-0.0632, 0.116), (-0.401, 0.336), (2.98394, 1.53583, 3.8528)
XI_SCALE = 1e-7
# T_0 at this redshift and these densities (Munoz et al. 2022, arXiv:2110.13919, eq. 21).
T_0_MK, T_0_Z, T_0_OMEGA_M, T_0_OMEGA_B = 34.0, 15.0, 0.14, 0.022
COLDEST_K = 0.5  # the fit for S_alpha and T_c turns unphysical just below
ITERATIONS = 4  # of the line's optical depth


class ThickLine(NamedTuple):
    """What `dark_ages` adds."""

    medium: line.Medium
    x_c: Values
    tau: Values
    slopes: line.Parcel  # of T21 [mK]


class Spin(NamedTuple):
    x_alpha: Values
    t_s: Values  # [K]
    t21: Values  # [mK]
    by_x_alpha: Values  # B_alpha = dT21/dx_alpha
    by_t_k: Values  # B_X = dT21/dT_k
    colour: Values  # T_gamma/T_c
    thick: ThickLine | None = None


def _polynomial(coefficients: tuple[float, ...], x: Values) -> Array:
    """With these coefficients, from the first power."""
    first, *rest = coefficients
    return x * (first + _polynomial(tuple(rest), x) if rest else first)


def brightness_scale(background: Background, z: Values) -> Array:
    """T_0 [mK], the brightness of neutral gas of mean density that is far hotter than the CMB."""
    ratio = (1 + z) / (1 + T_0_Z) * T_0_OMEGA_M / background.omega_m
    standard = T_0_MK * jnp.sqrt(ratio) * background.omega_b / T_0_OMEGA_B
    return standard * background.brightness_ratio(z)


def solve_spin_temperature(
    background: Background,
    epoch: Epoch,
    flux: Values,
    t_k: Values,
    x_e: Values,
    x_hi: Values,
    igm: Igm,
    settings: Settings,
) -> Spin:
    """Solve for the spin temperature, given the Lyman-alpha flux J_alpha (Hirata 2006).

        1/T_s = (1/T_gamma + x_alpha/T_c)/(1 + x_alpha)
        1/T_c = (1 + 0.405535 (1/T_s - 1/T_k))/T_k
        T21 = T_0 x_HI (x_alpha/(1 + x_alpha)) (1 - T_gamma/T_c)

    S_alpha and 1/T_c are both linear in 1/T_s, which is therefore the root of a quadratic.
    With `dark_ages` the line is that of `line`, and its optical depth is found by iteration.
    """
    z, emulate = epoch.z, settings.lyman_coupling == "21cmfast"
    t_cmb = background.t_cmb * (1 + z)
    t_gamma = t_cmb if igm.radio_background is None else t_cmb + igm.radio_background(z, t_cmb)

    # A floor, since the compiler would fold an added FAINT into the 1.
    atoms = background.n_h * (1 + z) ** 3 * jnp.maximum(1 - x_e, FAINT)
    depth = 1.5 * atoms * LYMAN_ALPHA_CM**3 * LINE_WIDTH_HZ * YEAR_S / epoch.hubble
    if emulate:
        depth *= 1 + background.x_he
    cold = 1 / t_k
    xi = jnp.cbrt(XI_SCALE * depth * cold**2)
    coupling = COUPLING_21CMFAST / (1 + z) * t_cmb if emulate else COUPLING
    drive = coupling / t_gamma * flux / (1 + _polynomial(S_ALPHA_C, xi))
    constant = drive * (1 + _polynomial(S_ALPHA_A, cold))
    slope = drive * _polynomial(S_ALPHA_B, cold)

    pull, gap, at_t_k = 1 - SPIN_EXCHANGE_K * cold, 1 / t_gamma - cold, constant + slope * cold

    def solve(x_gamma: Values | float, x_c: Values | float) -> Array:
        """d = 1/T_s - 1/T_k, from (x_alpha (1 - 0.405535/T_k) + x_c + x_gamma) d = x_gamma gap."""
        b = x_gamma + x_c + pull * at_t_k
        return 2 * x_gamma * gap / (b + jnp.sqrt(b**2 + 4 * pull * slope * x_gamma * gap))

    if not settings.dark_ages:
        x_alpha = at_t_k + slope * (d := solve(1.0, 0.0))
        colour = t_gamma * cold * (1 + SPIN_EXCHANGE_K * d)  # T_gamma/T_c
        scale = brightness_scale(background, z) * x_hi / (1 + x_alpha)
        t21, by_x_alpha = scale * x_alpha * (1 - colour), scale * (1 - colour) / (1 + x_alpha)
        return Spin(
            x_alpha, 1 / (cold + d), t21, by_x_alpha, scale * x_alpha * colour * cold, colour
        )

    medium = line.bare_medium(background, epoch, t_gamma, x_e)
    x_c, escape = line.collisional_coupling(medium, t_k, x_e), medium.escape
    for _ in range(ITERATIONS):
        d = solve(escape, x_c)
        escape = line.escape_probability(tau := medium.depth * (cold + d))
    medium = medium._replace(colour=1 + SPIN_EXCHANGE_K * d, escape=escape)
    x_alpha = at_t_k + slope * d
    share = medium.scale(z) * x_hi / jnp.maximum(1 - x_e, line.LEAST_NEUTRAL)
    found = line.brightness_slopes(medium, line.Parcel(0 * t_k, t_k, x_alpha))
    t21, slopes = jax.tree.map(lambda x: share * x, found)
    colour, thick = t_gamma * cold * medium.colour, ThickLine(medium, x_c, tau, slopes)
    return Spin(x_alpha, 1 / (cold + d), t21, slopes.x_alpha, slopes.t_k, colour, thick)
