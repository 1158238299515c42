"""Which share of the gas the ionizing photons leave neutral: evenly, or outside bubbles."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..cosmology.linear import Linear
from ..inputs.params import Igm
from ..numerics import Scalar
from ..stars.photons import Photons
from . import excursion, optical_depth

ByZ = Float[Array, " z"]
ByStep = Float[Array, " step"]


class Uniform(eqx.Module):
    """Photons ionize all the gas alike, as in the paper."""

    def neutral(self, photons: Photons) -> ByZ:
        return 1 - jnp.clip(photons.filling, 0, 1)

    def course(
        self,
        kernel: optical_depth.DepthKernel,
        photons: Photons,
        growth: ByStep,
        x_e: ByStep,
        igm: Igm,
    ) -> tuple[Scalar, ByStep]:
        """The optical depth of the CMB, and x_HI at the steps of the time grid."""
        tau = optical_depth.uniform_depth(kernel, photons.filling, x_e)
        return tau, (1 - photons.filling) * (1 - x_e)


class Bubbles(NamedTuple):
    """Photons ionize the regions in which they outnumber the baryons."""

    variances: excursion.Variances

    def barrier(self, photons: Photons, growth: ByZ, igm: Igm) -> excursion.Barrier:
        return excursion.find_barrier(self.variances, photons, growth, igm.mean_free_path)

    def course(
        self,
        kernel: optical_depth.DepthKernel,
        photons: Photons,
        growth: ByStep,
        x_e: ByStep,
        igm: Igm,
    ) -> tuple[Scalar, ByStep]:
        def neutral(columns: tuple[Photons, Array, Array]) -> Array:
            photons, growth, x_e = columns
            return (1 - x_e) * excursion.neutral_mass(self.barrier(photons, growth, igm))

        columns = photons, growth, x_e
        return optical_depth.bubbly_depth(kernel, columns, neutral), neutral(columns)


def tabulate_bubbles(linear: Linear) -> Bubbles:
    return Bubbles(excursion.tabulate_variances(linear))
