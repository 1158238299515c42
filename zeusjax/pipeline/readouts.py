"""The outputs that are read from a solved universe, beside those of its 21-cm field."""

from typing import NamedTuple, Protocol

import equinox as eqx

from ..inputs.angle import Mu, Spherical, mean_mu_sq
from ..inputs.params import Params
from ..spectra.multipoles import MU_SQ_VARIANCE
from ..stars import luminosity
from .faults import mostly_neutral
from .universe import Reading, Universe


class Readout(Protocol):
    def read(self, universe: Universe, params: Params, mu: Mu) -> Reading: ...


class GasState(eqx.Module):
    """The gas outside bubbles."""

    def read(self, universe: Universe, params: Params, mu: Mu) -> Reading:
        history, spin = universe.gas.history, universe.gas.spin
        outputs = {
            "t_k": history.t_k,
            "t_x": history.t_x,
            "x_e": history.x_e,
            "t_s": spin.t_s,
            "x_alpha": spin.x_alpha,
            "x_c": spin.x_c,
            "tau_21": spin.tau,
            "t_gamma": spin.medium.t_gamma,
        }
        return Reading(universe.gas.spread.averaged(outputs))


class IonizedCheck(eqx.Module):
    """Gives no output, but doubts a 21-cm spectrum without bubbles where the gas is ionized."""

    def read(self, universe: Universe, params: Params, mu: Mu) -> Reading:
        return Reading({}, mostly_neutral(universe.field.reading.outputs["x_hi"]))


class GalaxyCross(NamedTuple):
    hosts: luminosity.UvKernel  # at the redshifts of the 21-cm signal

    def read(self, universe: Universe, params: Params, mu: Mu) -> Reading:
        """(b + f mu^2) times the linear cross spectrum of the density and T21 (Kaiser 1987)."""
        cross, epoch = universe.field.cross, universe.gas.epoch
        found = luminosity.pop2_galaxies(self.hosts, universe.stars.mean.past, params)
        bias = found.mean_bias(found.brighter_than(self.hosts.bins.centre))
        rate = ((1 + epoch.z) * epoch.growth_slope / epoch.growth)[:, None]
        spread = isinstance(mu, Spherical) * MU_SQ_VARIANCE * cross.slope
        moving = rate * (mean_mu_sq(mu) * cross.value + spread)
        at_rest = bias[:, None, :] * cross.value[..., None]
        return Reading({"delta_sq_galaxy_21": at_rest + moving[..., None]})
