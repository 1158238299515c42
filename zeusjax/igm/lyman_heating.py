"""The heat that Lyman-alpha photons give to the gas, as they redshift through the line.

Photons from the continuum heat it. Those that cascades inject at the line's centre cool it, unless
it is very cold (Chen and Miralda-Escude 2004; Furlanetto and Pritchard 2006). For each atom,

    epsilon = (4 pi H nu/(c n)) h dnu_D s (J_c I_c(beta) + J_i I_i(beta)),

where s = (a tau_GP/2 pi)^(1/3) for the Voigt parameter a, and beta = 2 s h nu^2/(m c^2 dnu_D).
"""

import math
from functools import cache

import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Float

from ..core.constants import BOLTZMANN_EV_K, C_KM_S, EV_ERG, LYMAN_LIMIT_EV, PROTON_MASS_G
from ..numerics import Values
from ..numerics.elementary import at_most, inverse, ln
from ..numerics.quadrature import gauss
from ..numerics.splines import horner
from .line import LYMAN_ALPHA_CM

LINE_EV, LINE_HZ = 3 / 4 * LYMAN_LIMIT_EV, 1e5 * C_KM_S / LYMAN_ALPHA_CM
DECAY_HZ = 6.265e8
REST_EV = PROTON_MASS_G * (1e5 * C_KM_S) ** 2 / EV_ERG
DOPPLER = math.sqrt(2 * BOLTZMANN_EV_K / REST_EV)  # dnu_D/nu at 1 K
# The integrals are polynomials in beta/(beta + SCALE), to 1e-4, and are held beyond LARGEST.
SCALE, LARGEST, DEGREE = 2.0, 10.0, 10


def integrals(beta: Float[np.ndarray, " beta"]) -> tuple[np.ndarray, np.ndarray]:
    """I_c and I_i, the areas of the distortions of the two spectra.

    I_c = beta int dt sqrt(pi/t) exp(-beta t - t^3/12)
    I_i = (beta/2) int dt sqrt(pi/t) erfc(t^1.5/2) exp(-beta t - t^3/12) - (1 - beta G) G
    G = int dt exp(-beta t - t^3/3)
    """
    nodes, weights = gauss(100)
    root, step = 3 * nodes, 6 * weights  # t is the square of `root`
    t, damped = root**2, np.exp(-np.outer(beta, root**2))
    shared = math.sqrt(math.pi) * step * np.exp(-(t**3) / 12)
    g = damped @ (step * root * np.exp(-(t**3) / 3))
    injected = beta / 2 * (damped @ (shared * scipy.special.erfc(root**3 / 2)))
    return beta * (damped @ shared), injected - (1 - beta * g) * g


@cache
def _polynomials() -> list[list[float]]:
    """For I_c/beta and for I_i."""
    x = LARGEST / (LARGEST + SCALE) * (1 + np.polynomial.chebyshev.chebpts1(4 * DEGREE)) / 2
    continuum, injected = integrals(beta := SCALE * x / (1 - x))
    fits = (np.polynomial.polynomial.polyfit(x, y, DEGREE) for y in (continuum / beta, injected))
    return [fit.tolist() for fit in fits]


def heat_per_flux(t_k: Values, n_h: Values, hubble: Values, depth: Values) -> tuple[Array, Array]:
    """epsilon [eV/yr] for a unit J_c, and for a unit J_i [1/cm^2/s/Hz/sr].

    Args:
        n_h: Proper [1/cm^3].
        depth: The Gunn-Peterson optical depth.
    """
    width = DOPPLER * jnp.sqrt(t_k)
    per_width = inverse(width)
    s = jnp.exp(ln(DECAY_HZ / (8 * math.pi**2 * LINE_HZ) * depth * per_width) * (1 / 3))
    beta = at_most(2 * LINE_EV / REST_EV * s * per_width, LARGEST)
    share = beta * inverse(beta + SCALE)
    continuum, injected = (horner(one[::-1], share) for one in _polynomials())
    scale = 4 * math.pi / LYMAN_ALPHA_CM * LINE_EV * hubble * inverse(n_h) * width * s
    return scale * beta * continuum, scale * injected
