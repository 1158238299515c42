"""The barrier whose first crossings are bubbles.

With its modes added in order of k, the linear density at a point is a Brownian motion W(S). The
gas is rho = exp(W - S/2), and the photons N = Q exp(b W - b^2 S/2), of which a share eta is not
absorbed on the way (Davies and Furlanetto 2022). A point is in a bubble if eta N >= rho at any S
up to S_c. This joins the excursion set of Furlanetto, Zaldarriaga and Hernquist (2004) to the
lognormal sources of Munoz (2023).
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..core.constants import FAINT
from ..cosmology.variances import SharpK, Variances
from ..inputs.params import Igm
from ..numerics import Scalar, Values, polynomial
from ..stars.photons import BIAS_RANGE, Photons, mean_free_path

# Below this R/lambda the closed form of eta cancels, and its series is right to 1e-12.
SHORT = 0.2
SERIES = [3 * (-1) ** n / (math.factorial(n) * (n + 3)) for n in range(9)]

ByZ = Float[Array, " z"]


def ln_unabsorbed(y: Values) -> Array:
    """ln eta, for y = R/lambda: eta = 3 (2 - exp(-y) (y^2 + 2 y + 2))/y^3."""
    long = jnp.maximum(y, SHORT)
    closed = 3 * (2 - jnp.exp(-long) * (long * (long + 2) + 2)) / long**3
    return jnp.log(jnp.where(y < SHORT, polynomial(SERIES, jnp.minimum(y, SHORT)), closed))


class Barrier(NamedTuple):
    """At some redshifts."""

    window: SharpK
    ln_q: Values
    bias: Values  # b, Eulerian
    path: Values  # lambda [Mpc]
    s_last: Values  # S_c
    ln_last: Values  # ln eta, of the photons that a survivor keeps
    spacing: Values  # of the nodes in W, over sqrt(S_c)

    def height(self, s: Values | float, radius: Values | float) -> Array:
        """(-ln(Q eta) + (b^2 - 1) S/2)/(b - 1), where S is the variance on this radius [Mpc]."""
        level = self._level(s, ln_unabsorbed(radius / self.path))
        return level + self.window.overshoot * jnp.sqrt(s)

    def _level(self, s: Values | float, ln_eta: Values) -> Array:
        return -(self.ln_q + ln_eta) / (self.bias - 1) + (self.bias + 1) / 2 * s

    def neutral_fraction(self, density: Values) -> Array:
        """1 - eta N/rho, of a survivor that ends at W = `density`."""
        ln_ratio = (self.bias - 1) * (density - self._level(self.s_last, self.ln_last))
        spacing = (self.bias - 1) * jnp.sqrt(self.s_last) * self.spacing
        return self.window.neutral_fraction(ln_ratio, spacing)

    def neutral_gas(self, density: Values) -> Array:
        """rho - eta N, likewise."""
        return jnp.exp(density - self.s_last / 2) * self.neutral_fraction(density)


def find_barrier(
    variances: Variances, spacing: Scalar, photons: Photons, z: ByZ, growth: ByZ, igm: Igm
) -> Barrier:
    window, filling = variances.window, jnp.maximum(photons.filling, FAINT)
    bias = 1 + jnp.clip(photons.clustered / (filling * growth), *BIAS_RANGE)
    path, s_last = mean_free_path(igm, z), variances.last * growth**2
    ln_last = window.absorbs_in_last * ln_unabsorbed(variances.radius_at(variances.k_last) / path)
    return Barrier(window, jnp.log(filling), bias, path, s_last, ln_last, spacing + 0 * growth)
