"""What decides a galaxy's observed magnitude, its X-rays, and its escaping ionizing photons."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..core.constants import FAINT
from ..inputs.params import Population, Uv
from ..inputs.trees import Parameters, number
from ..numerics import Scalar
from .efficiencies import Z_PIVOT

# The colour of galaxies at M_UV = -19.5, and its slope (Bouwens et al. 2014).
COLOUR_Z = (2.5, 3.8, 5.0, 5.9, 7.0, 8.0)
COLOUR = (-1.7, -1.85, -1.91, -2.0, -2.05, -2.13)
COLOUR_SLOPE = (-0.2, -0.11, -0.14, -0.2, -0.2, -0.15)
BLUEST = -2.33
COLOUR_PIVOT, COLOUR_SCATTER = -19.5, 0.34
SCATTER_PIVOT = 1e10  # [Msun]
SCATTER_KNEE = 0.2  # [mag], below which it levels off to half of this
# The metallicity [solar] of Davies, Mesinger and Murray (2025), eqs. 14 and 15: its limit, its
# knee [Msun] at 1 Msun/yr with that mass's slope, and the two powers below the knee.
SATURATED, KNEE_MASS, KNEE_SLOPE, SHARPNESS, DEPLETION = 1.23, 1.28825e10, 0.56, 2.1, 0.148
ENRICHMENT = (0.064, -0.056)  # log10 of its factor at z = 0, and the slope of that in z

Mass = Float[Array, "1 mass"]
Redshift = Float[Array, "z 1"]
ByMass = Float[Array, "z mass"]


class LinearScatter(Parameters):
    """The built-in scatter of magnitudes: `(uv, mass, z) -> sigma`.

    sigma + dsigma_dlog10_mass log10(M/1e10 Msun) + dsigma_dz (z - 8). Below 0.2, or below `sigma`
    if that is less, it levels off smoothly to half of that.
    """

    def __call__(self, uv: Uv, mass: Mass, z: Redshift) -> ByMass:
        change = uv.dsigma_dlog10_mass * jnp.log10(mass / SCATTER_PIVOT) + uv.dsigma_dz * (
            z - Z_PIVOT
        )
        line, floor = uv.sigma + change, jnp.minimum(uv.sigma, SCATTER_KNEE) / 2
        t = jnp.clip((line - 2 * floor) / (floor + FAINT), -30, 0)
        return jnp.where(line >= 2 * floor, line, floor * (1 + jnp.exp(t - t**2 / 2)))


class ColourDust(Parameters):
    """The built-in attenuation: `(uv, magnitude, z) -> A`, at the observed magnitude.

    A = max(0, dust_intercept + dust_slope beta), with the mean effect of the scatter in the colour
    beta. Above z = 8, where no colours are tabulated, it is times 10^(dlog10_dust_dz (z - 8)).
    """

    def __call__(self, uv: Uv, magnitude: ByMass, z: Redshift) -> ByMass:
        nodes = jnp.array(COLOUR_Z)
        pivot, slope = (jnp.interp(z, nodes, jnp.array(table)) for table in (COLOUR, COLOUR_SLOPE))
        d = slope * (magnitude - COLOUR_PIVOT)
        bend = jnp.exp(jnp.where(d > 0, 0, d) / (pivot - BLUEST))
        colour = jnp.where(d > 0, pivot + d, (pivot - BLUEST) * bend + BLUEST)
        offset = uv.dust_intercept + 0.2 * np.log(10) * (uv.dust_slope * COLOUR_SCATTER) ** 2
        fading = jnp.exp(np.log(10) * uv.dlog10_dust_dz * jnp.maximum(z - Z_PIVOT, 0))
        return fading * jnp.maximum(offset + uv.dust_slope * colour, 0)


class EvolvingEscape(Parameters):
    """The escape fraction f_esc (M/pivot_mass)^alpha_esc ((1 + z)/9)^index."""

    index: Scalar = number(0.0, (-10, 10))
    pivot_mass: Scalar = number(1e10, (1e3, 1e18), unit="Msun")

    def __call__(self, pop: Population, mass: Mass, z: Redshift) -> ByMass:
        return (
            pop.f_esc
            * (mass / self.pivot_mass) ** pop.alpha_esc
            * ((1 + z) / (1 + Z_PIVOT)) ** self.index
        )


class MetalPoorXrays(Parameters):
    """X-rays that fade with metallicity: `(star_formation, stellar_mass, z) -> factor of l40`.

    The factor is 1/(1 + (Z/pivot)^index), as in 21cmFAST 4 (Davies, Mesinger and Murray 2025,
    arXiv:2504.17254, eqs. 13 to 15). With the stellar mass M in Msun and its rate in Msun/yr,

        Z = 1.23 (1 + (M/M_0)^-2.1)^-0.148 10^(0.064 - 0.056 z),  M_0 = 1.28825e10 rate^0.56.
    """

    pivot: Scalar = number(0.05, (1e-6, 100), unit="solar")
    index: Scalar = number(0.64, (0, 10))

    def __call__(self, star_formation: ByMass, stellar_mass: ByMass, z: Redshift) -> ByMass:
        ln_knee = np.log(KNEE_MASS) + KNEE_SLOPE * jnp.log(star_formation + FAINT)
        below = jnp.logaddexp(0, SHARPNESS * (ln_knee - jnp.log(stellar_mass + FAINT)))
        evolution = np.log(10) * (ENRICHMENT[0] + ENRICHMENT[1] * z)
        ln_metallicity = np.log(SATURATED) - DEPLETION * below + evolution
        return 1 / (1 + jnp.exp(self.index * (ln_metallicity - jnp.log(self.pivot))))
