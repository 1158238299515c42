"""Mass functions: `(sigma, z) -> f`, with dn/dln M = f (rho_m/M) |dln sigma/dln M|."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..core.constants import DELTA_C
from ..inputs.trees import Parameters, number
from ..numerics import Scalar

SHETH_TORMEN_A = 0.707  # Sheth and Tormen (1999)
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
