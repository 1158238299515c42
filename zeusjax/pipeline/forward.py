"""The physics of one call. `assembly` chooses the objects that do each stage."""

from typing import NamedTuple

from jaxtyping import Float

from ..igm.gas import GasKernel
from ..igm.radiation import RadiationKernel, shine
from ..inputs.angle import Mu
from ..inputs.params import Params
from ..numerics import AnyArray
from ..stars.sources import StarKernel, form_stars
from .faults import mean_status
from .readouts import Readout
from .series_power import Series, Smooth
from .surveys import Survey
from .thinning import EveryRedshift, FewerRedshifts
from .universe import Reading, Universe, joined
from .walk_power import Walk, WalkSpectra


class Kernels(NamedTuple):
    """All that depends on the cosmology, the grids and the switches, but not on `Params`."""

    stars: StarKernel
    shells: RadiationKernel
    gas: GasKernel
    fluctuations: Smooth | Series | Walk | WalkSpectra
    roughness: Float[AnyArray, "row radiation_z"]  # finds what the redshift nodes do not resolve
    readouts: tuple[Readout, ...]  # take outputs from the universe of `forward`
    redshifts: EveryRedshift | FewerRedshifts  # takes those outputs to the model's redshifts
    surveys: tuple[Survey, ...]  # give those that need only the halos or the expansion


def forward(kernels: Kernels, params: Params, mu: Mu) -> Universe:
    """Form the stars, spread their light, evolve the gas, and find its 21-cm field."""
    stars = form_stars(kernels.stars, params)
    light = shine(kernels.shells, stars, params)
    gas = kernels.gas.evolve(light, params)
    field = kernels.fluctuations.solve(stars, gas, params, mu)
    return Universe(stars, gas, field)


def compute_outputs(kernels: Kernels, params: Params, mu: Mu) -> Reading:
    """All the outputs that these kernels give. The compiler drops those that are not used."""
    readings, solved = [], None
    if kernels.readouts:
        stars, gas, field = universe = forward(kernels, params, mu)
        found = [readout.read(universe, params, mu) for readout in kernels.readouts]
        found += [field.reading, Reading({}, mean_status(stars, gas, kernels.roughness))]
        readings.append(kernels.redshifts.to_outputs(joined(found)))
        solved = stars.mean
    return joined([*readings, *(survey.read(params, solved) for survey in kernels.surveys)])
