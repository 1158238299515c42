"""Mass functions: `(sigma, z) -> f`, with dn/dln M = f (rho_m/M) |dln sigma/dln M|."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..core.constants import DELTA_C
from ..inputs.trees import Parameters, number
from ..numerics import Scalar

SHETH_TORMEN_A = 0.707  # Sheth and Tormen (1999)
# The barrier of Sheth and Tormen (2002), with the constants of Jenkins et al. (2001).
BARRIER_A, BARRIER_B, BARRIER_C = 0.73, 0.34, 0.81
Z_YUNG = 20.0  # the fit is held constant above
YUNG = (
    (0.137657725, -0.0100382125, 0.00102963559),
    (1.06641384, 0.0247557563, -0.00283342017),
    (4.86693806, 0.0921235623, -0.0142628278),
    # The plus on the second is the sign that agrees with the same paper's fit for z < 19.
    (1.19837952, 0.00142966892, -0.00033074046),
)


class ShethTormen(Parameters):
    """The mass function of Sheth and Tormen (1999).

    f = amplitude sqrt(2/pi) nu (1 + nu^-2p) exp(-nu^2/2), nu = sqrt(a) delta_c/sigma.
    """

    amplitude: Scalar = number(0.3222, (1e-3, 10))
    a: Scalar = number(SHETH_TORMEN_A, (0.1, 10))
    p: Scalar = number(0.3, (-2, 2))
    delta_c: Scalar = number(DELTA_C, (0.5, 5))

    def __call__(self, sigma: Float[Array, "z mass"], z: Float[Array, "z 1"]) -> Array:
        nu = jnp.sqrt(self.a) * self.delta_c / sigma
        shape = nu * (1 + nu ** (-2 * self.p)) * jnp.exp(-(nu**2) / 2)
        return self.amplitude * jnp.sqrt(2 / jnp.pi) * shape


class Yung(Parameters):
    """The fit of Yung et al. (2024, arXiv:2309.14408), eq. A2.

    f = A ((sigma/b)^-a + 1) exp(-c/sigma^2), with each coefficient quadratic in z.
    """

    def __call__(self, sigma: Float[Array, "z mass"], z: Float[Array, "z 1"]) -> Array:
        u = jnp.minimum(z, Z_YUNG)
        amplitude, a, b, c = (c0 + c1 * u + c2 * u**2 for c0, c1, c2 in YUNG)
        return amplitude * ((sigma / b) ** -a + 1) * jnp.exp(-c / sigma**2)


def barrier_rise(sigma: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The moving barrier is B = sqrt(a) delta_c (1 + this), where this is b (a nu^2)^-c."""
    return BARRIER_B * (BARRIER_A * (DELTA_C / sigma) ** 2) ** -BARRIER_C


def moving_barrier(sigma: Float[Array, "z mass"], cell: Float[Array, "z 1"] | float) -> Array:
    """The conditional mass function of Sheth and Tormen (2002), averaged over Gaussian cells.

        f = sqrt(2/pi) (B + (T - B)/x) exp(-B^2/2 sigma^2)/sigma,  x = 1 - cell/sigma^2

    `cell` is their variance, and T is the barrier's Taylor series to fifth order, taken from
    sigma^2 back to that variance. Halos that outweigh a cell have x = 0.
    """
    x, rise = jnp.maximum(1 - cell / sigma**2, 0), barrier_rise(sigma)
    term = series = -BARRIER_C + 0 * x
    for order in range(2, 6):
        term = -term * x * (BARRIER_C - order + 1) / order
        series += term
    height = BARRIER_A**0.5 * DELTA_C / sigma
    falloff = jnp.exp(-((height * (1 + rise)) ** 2) / 2)
    return jnp.sqrt(2 / jnp.pi) * height * (1 + rise * (1 + series)) * falloff
