"""The spin temperature (Hirata 2006), the global signal, and its slopes in each field."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..core.constants import FAINT, LYMAN_LIMIT_CM, YEAR_S
from ..cosmology.background import Background, Epoch
from ..inputs.params import Igm
from ..inputs.settings import Settings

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

Values = Float[Array, "*#shape"]


class Spin(NamedTuple):
    x_alpha: Values
    t_s: Values  # [K]
    t21: Values  # [mK]
    by_x_alpha: Values  # B_alpha = dT21/dx_alpha
    by_t_k: Values  # B_X = dT21/dT_k
    colour: Values  # T_gamma/T_c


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

    # In d = 1/T_s - 1/T_k: x_alpha (1 - 0.405535/T_k) d + d = 1/T_gamma - 1/T_k.
    pull, gap = 1 - SPIN_EXCHANGE_K * cold, 1 / t_gamma - cold
    at_t_k = constant + slope * cold
    b = 1 + pull * at_t_k
    d = 2 * gap / (b + jnp.sqrt(b**2 + 4 * pull * slope * gap))
    x_alpha = at_t_k + slope * d
    colour = t_gamma * cold * (1 + SPIN_EXCHANGE_K * d)  # T_gamma/T_c

    scale = brightness_scale(background, z) * x_hi / (1 + x_alpha)
    t21 = scale * x_alpha * (1 - colour)
    by_x_alpha = scale * (1 - colour) / (1 + x_alpha)
    return Spin(x_alpha, 1 / (cold + d), t21, by_x_alpha, scale * x_alpha * colour * cold, colour)
