"""The radio background of the galaxies, and the path along which distant sources add to one."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..core.constants import BOLTZMANN_EV_K, C_KM_S, EV_ERG, FAINT, MPC_CM, Z_FIRST_HALOS
from ..cosmology.background import Background
from ..inputs.params import Population
from ..numerics import Values
from ..numerics.quadrature import gauss
from ..numerics.splines import Spline

# The temperature [K] at 1 MHz, of 1 W/Hz in each Mpc^2 of sources.
RAYLEIGH_JEANS = (
    1e7 / (4 * math.pi * MPC_CM**2) * (C_KM_S / 10) ** 2 / (2 * BOLTZMANN_EV_K * EV_ERG)
)


class Sightline(NamedTuple):
    """Nodes from some redshifts back to the first halos."""

    z: Float[Array, "*row node"]
    dr: Float[Array, "*row node"]  # comoving [Mpc]
    from_sources: Float[Array, "*row node source"]

    def column(self, ln_rate: Float[Array, "pop source"]) -> Float[Array, "pop *row node"]:
        """The star formation at each node [Msun/yr/Mpc^2]."""
        return jnp.exp(jnp.tensordot(ln_rate, self.from_sources, (1, -1))) * self.dr[None]


def sightline(
    background: Background, nearest: Float[Array, "*row 1"], source_z: Spline, count: int
) -> Sightline:
    start = jnp.log1p(jnp.minimum(nearest, Z_FIRST_HALOS))
    nodes, weights = (jnp.expand_dims(x, range(start.ndim - 1)) for x in gauss(count))
    span = math.log1p(Z_FIRST_HALOS) - start
    z = jnp.expm1(ln_z := start + span * nodes)
    dr = span * weights * (1 + z) * background.at(z).dchi_dz
    return Sightline(z, dr, source_z.traced_weights(ln_z))


def has_radio(populations: Sequence[Population]) -> bool:
    return any(pop.radio is not None for pop in populations)


def radio_per_rate(
    populations: Sequence[Population], frequency: Values | float, z: Values, z_source: Values
) -> Float[Array, "pop ..."]:
    """The temperature [K] at this frequency [MHz] and z, from 1 Msun/yr/Mpc^2 at z_source.

    T = (c^2/2 k nu^2) ((1 + z)^3/4 pi) int dR S L(nu (1 + z_R)/(1 + z))/(1 + z_R)
    """
    emitted = frequency * (1 + z_source) / (1 + z)
    scale = RAYLEIGH_JEANS / frequency**2 * (1 + z) ** 3 / (1 + z_source)
    return jnp.stack(
        [scale * (FAINT + (0 if p.radio is None else p.radio(emitted))) for p in populations]
    )
