"""Today's X-ray and radio backgrounds, of the sources that shine before z = 5."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..core.constants import FREQUENCY_21_MHZ, MPC_CM, Z_END
from ..cosmology.linear import Linear
from ..igm.radio import Sightline, has_radio, radio_per_rate, sightline
from ..igm.spin import uniform_background
from ..igm.xrays import BAND_TOP_EV, spectrum_of
from ..inputs.angle import Mu
from ..inputs.params import Params, Population
from ..inputs.settings import Resolution
from ..modules.emission import span
from ..numerics import AnyArray, Scalar, Values
from ..numerics.quadrature import gauss
from ..numerics.splines import Spline
from .universe import Reading, Universe

REDSHIFTS, ENERGIES = 32, 48
PER_L40 = 1e40 / (4 * math.pi * MPC_CM**2) * (math.pi / 180) ** 2  # [erg/s/cm^2/deg^2], of 1/Mpc^2


def _luminosity(pop: Population, low: Values, high: Values, resolution: Resolution) -> Array:
    """The integral of the spectrum between these energies [eV], where it is emitted."""
    spectrum = spectrum_of(pop)
    first, last = span(spectrum)
    low = jnp.log(jnp.maximum(jnp.maximum(low, pop.e0), first))
    extent = jnp.maximum(jnp.log(jnp.minimum(high, last)) - low, 0)
    nodes, weights = gauss(resolution.count(ENERGIES))
    energy = jnp.exp(low[..., None] + jnp.tensordot(extent, nodes, 0))
    return extent * ((energy * spectrum(energy.ravel()).reshape(energy.shape)) @ weights)


class Backgrounds(NamedTuple):
    path: Sightline
    bands: Float[AnyArray, "2 band"]  # [keV]
    frequency: Float[AnyArray, " frequency"]  # [MHz]
    t_cmb: Scalar
    resolution: Resolution

    def read(self, universe: Universe, params: Params, mu: Mu) -> Reading:
        stars, z = universe.stars, self.path.z[None, :]
        pops = stars.mean.populations
        low, high = (1e3 * edge[:, None] * (1 + z) for edge in self.bands)
        xrays = jnp.zeros(len(low))
        for pop, column in zip(pops, self.path.column(stars.xrays.ln_rate), strict=True):
            whole = _luminosity(pop, pop.e0, jnp.asarray(BAND_TOP_EV), self.resolution)
            in_band = pop.l40 * _luminosity(pop, low, high, self.resolution) / whole
            xrays += PER_L40 * (in_band / (1 + z) ** 2) @ column

        # A uniform module gives the temperature at the time when this frequency was at 21 cm.
        stretch = FREQUENCY_21_MHZ / jnp.asarray(self.frequency)
        t_cmb = self.t_cmb * stretch
        radio = (uniform_background(params.igm, stretch - 1, t_cmb) - t_cmb) / stretch
        if has_radio(pops):
            per_rate = radio_per_rate(pops, jnp.asarray(self.frequency)[:, None], jnp.zeros(()), z)
            radio += jnp.einsum("pfn,pn->f", per_rate, self.path.column(stars.starlight.ln_rate))
        return Reading({"xray_background": xrays, "radio_background": radio})


def backgrounds(
    linear: Linear,
    source_z: Spline,
    bands: Float[AnyArray, "2 band"],
    frequency: Float[AnyArray, " frequency"],
    resolution: Resolution,
) -> Backgrounds:
    background = linear.background
    path = sightline(background, jnp.array([Z_END]), source_z, resolution.count(REDSHIFTS))
    return Backgrounds(path, bands, frequency, background.t_cmb, resolution)
