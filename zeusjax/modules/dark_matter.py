"""Modifiers of the matter spectrum: `(cosmology, k) -> T^2`, with k in 1/Mpc."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..core.errors import InputError
from ..inputs.conversion import as_float
from ..inputs.params import Cosmology
from ..inputs.trees import Parameters, number
from ..numerics import Scalar

# The fit of Viel et al. (2005): the length [Mpc/h] at 1 keV, and its slopes about these pivots.
NU, LENGTH = 1.12, 0.049
MASS_INDEX, DENSITY_INDEX, H_INDEX = -1.11, 0.11, 1.22
DENSITY_PIVOT, H_PIVOT = 0.25, 0.7
FUZZY_PIVOT_EV, FUZZY_SCALE, JEANS_K, LAST_RIPPLE = 1e-22, 1.61, 9.0, 2.2


class WarmDarkMatter(Parameters):
    """The cut-off of a thermal relic (Viel et al. 2005).

    T = (1 + (a k)^2nu)^(-5/nu), nu = 1.12,
    a = 0.049 (mass/keV)^-1.11 (Omega_cdm/0.25)^0.11 (h/0.7)^1.22 Mpc/h.
    """

    mass: Scalar = number(5.0, (0.1, 1e12), unit="keV")

    def __call__(self, cosmology: Cosmology, k: Float[Array, " k"]) -> Float[Array, " k"]:
        h = cosmology.h
        density = cosmology.omega_cdm / h**2
        length = LENGTH * self.mass**MASS_INDEX * (density / DENSITY_PIVOT) ** DENSITY_INDEX
        length = length * (h / H_PIVOT) ** H_INDEX / h
        return jnp.exp(-10 / NU * jnp.log1p((length * k) ** (2 * NU)))


class FuzzyDarkMatter(Parameters):
    """The cut-off of an ultralight boson (Hu, Barkana and Gruzinov 2000).

    T = cos(x^3)/(1 + x^8), x = 1.61 m^(1/18) k/k_J, k_J = 9 sqrt(m)/Mpc, m = mass/1e-22 eV.
    """

    mass: Scalar = number(1e-20, (1e-25, 1.0), unit="eV")

    def __call__(self, cosmology: Cosmology, k: Float[Array, " k"]) -> Float[Array, " k"]:
        m = self.mass / FUZZY_PIVOT_EV
        x = FUZZY_SCALE * m ** (1 / 18) * k / (JEANS_K * jnp.sqrt(m))
        # The ripples are below 1e-3 from x = 1.6 on, and no grid resolves them: they fade to 1/2.
        ripples = jnp.cos(2 * x**3) * jnp.exp(-((x / LAST_RIPPLE) ** 16))
        return (1 + ripples) / (2 * (1 + x**8) ** 2)


class TabulatedRatio(Parameters):
    """T^2 through given points: a power law between them, and constant beyond them."""

    k: Float[Array, " point"] = number(None, (1e-9, 1e9), unit="1/Mpc")
    value: Float[Array, " point"] = number(None, (1e-100, 1e100))

    def __post_init__(self) -> None:
        self.k, self.value = as_float("k", self.k, None), as_float("value", self.value, None)
        if self.k.ndim != 1 or self.k.shape != self.value.shape or len(self.k) < 2:
            raise InputError("k and value must be lists of one length, of two or more.")
        if not isinstance(self.k, jax.core.Tracer) and not (np.diff(self.k) > 0).all():
            raise InputError("k must rise from each point to the next.")

    def __call__(self, cosmology: Cosmology, k: Float[Array, " k"]) -> Float[Array, " k"]:
        return jnp.exp(jnp.interp(jnp.log(k), jnp.log(self.k), jnp.log(self.value)))
