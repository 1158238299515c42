"""The outputs that need no gas: the expansion, the star formation, and the galaxies."""

from typing import NamedTuple, Protocol

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..core.constants import C_KM_S, FREQUENCY_21_MHZ, Z_FIRST_HALOS
from ..core.status import Fault, Status
from ..cosmology.linear import Linear
from ..inputs.params import Params
from ..inputs.settings import Resolution, Settings
from ..numerics import AnyArray
from ..stars import cooling, luminosity
from ..stars.formation import (
    ESCAPE_PIVOTS,
    Hosts,
    MassGrid,
    at_each_redshift,
    of_both,
    tabulate_hosts,
    with_mass_function,
)
from ..stars.luminosity import UvKernel
from ..stars.mean import Mean, MeanKernel, NeutralPast, Past
from ..stars.photons import mean_free_path, rate_per_path
from .faults import Rows, rate_status
from .universe import Reading

ByZ = Float[AnyArray, " z"]


class Survey(Protocol):
    def read(self, params: Params, solved: Mean | None) -> Reading:
        """`solved` is the star formation that lights the gas, in a model that has gas."""


class Geometry(NamedTuple):
    """The smooth universe at some redshifts."""

    hubble: ByZ  # [km/s/Mpc]
    t_cmb: ByZ  # [K]
    frequency: ByZ  # [MHz]
    distance: ByZ  # [Mpc]

    def read(self, params: Params, solved: Mean | None) -> Reading:
        return Reading(self._asdict())


def tabulate_geometry(linear: Linear, z: ByZ) -> Geometry:
    background, epoch = linear.background, linear.background.at(jnp.asarray(z))
    return Geometry(
        C_KM_S / epoch.dchi_dz,
        background.t_cmb * (1 + z),
        FREQUENCY_21_MHZ / (1 + z),
        background.transverse_distance(epoch),
    )


class SplinedRates(NamedTuple):
    """The mean star formation, on finer redshift nodes than the radiation needs.

    It shows the kink where the efficiency reaches its cap, which integrals over the past smooth.
    """

    mean: MeanKernel
    to_output: Float[AnyArray, "z node"]
    lit: ByZ  # 1 after the first halos, and 0 before them
    roughness: Rows
    resolution: Resolution

    def read(self, params: Params, solved: Mean | None) -> Reading:
        found = self.mean.solve(params)
        pop2, pop3 = of_both(jnp.exp(found.ln_rate @ self.to_output.T) * self.lit[None])
        j21 = jnp.exp(self.to_output @ found.ln_j21) * self.lit
        status = Fault.FEEDBACK.unless(~found.unsolved)
        status |= rate_status(self.roughness, found.ln_rate, self.resolution)
        return Reading({"j21_lw": j21, "sfrd_pop2": pop2, "sfrd_pop3": pop3}, status)


class Hindrance(NamedTuple):
    """The feedback on star formation, at some redshifts."""

    past: Past
    ln_j21: Float[Array, " z"] | float
    status: Status | int


class SolvedFeedback(NamedTuple):
    mean: MeanKernel
    to_output: Float[AnyArray, "z node"]

    def solve(self, params: Params, solved: Mean | None) -> Hindrance:
        return SharedFeedback(self.to_output).solve(params, self.mean.solve(params))


class SharedFeedback(NamedTuple):
    """That of the stars which light the gas, where their redshifts reach far enough."""

    to_output: Float[AnyArray, "z node"]

    def solve(self, params: Params, solved: Mean | None) -> Hindrance:
        assert solved is not None
        ln_j21 = jnp.dot(self.to_output, solved.ln_j21)
        return Hindrance(solved.past, ln_j21, Fault.FEEDBACK.unless(~solved.unsolved))


class NoFeedback(eqx.Module):
    """Without bubbles, nothing acts on Pop II."""

    def solve(self, params: Params, solved: Mean | None) -> Hindrance:
        return Hindrance(NeutralPast(), 0.0, 0)


Feedback = SolvedFeedback | SharedFeedback | NoFeedback


class ExactRates(NamedTuple):
    """The mean star formation at the model's own redshifts, under feedback that is interpolated.

    No kink in the efficiency can spoil it, and the feedback needs fewer nodes than `SplinedRates`.
    """

    feedback: SolvedFeedback
    hosts: Hosts
    rate_per_path: ByZ
    lit: ByZ

    def read(self, params: Params, solved: Mean | None) -> Reading:
        felt, pops = self.feedback.solve(params, solved), self.feedback.mean.populations(params)
        hosts = with_mass_function(self.hosts, params.mass_function)
        ln_j21 = jnp.asarray(felt.ln_j21)
        duties = cooling.duties(felt.past.survival, params, hosts.z, hosts.mass, ln_j21[:, None])
        rates, photons = [], jnp.zeros(())
        for pop, duty, pivot in zip(pops, duties, ESCAPE_PIVOTS, strict=False):
            efficiency, escape = at_each_redshift(hosts, pop, pivot)
            formed = hosts.supply * hosts.mass_function * efficiency * duty
            rates.append(jnp.sum(formed, axis=1))
            photons += pop.n_ion * jnp.sum(formed * escape, axis=1)
        pop2, pop3 = of_both(jnp.stack(rates))
        gamma = self.rate_per_path * mean_free_path(params.igm, hosts.z[:, 0]) * photons
        found = {"j21_lw": jnp.exp(ln_j21), "sfrd_pop2": pop2, "sfrd_pop3": pop3, "gamma_hi": gamma}
        return Reading({name: x * self.lit for name, x in found.items()}, felt.status)


def exact_rates(
    linear: Linear, feedback: SolvedFeedback, z: ByZ, masses: MassGrid, settings: Settings
) -> ExactRates:
    within = jnp.minimum(z, Z_FIRST_HALOS)
    hosts = tabulate_hosts(linear, within, masses, settings)
    per_path = rate_per_path(linear.background, within)
    return ExactRates(feedback, hosts, per_path, 1.0 * (z <= Z_FIRST_HALOS))


class FirstGalaxies(NamedTuple):
    """Those of Pop III."""

    hosts: UvKernel

    def luminosity_function(self, felt: Hindrance, params: Params) -> Array:
        found = luminosity.pop3_galaxies(self.hosts, felt.past, jnp.asarray(felt.ln_j21), params)
        return found.luminosity_function(self.hosts.bins)


class NoFirstGalaxies(eqx.Module):
    def luminosity_function(self, felt: Hindrance, params: Params) -> Array:
        return jnp.zeros(())


class GalaxySurvey(NamedTuple):
    hosts: UvKernel
    feedback: Feedback
    first: FirstGalaxies | NoFirstGalaxies
    geometry: Geometry

    def read(self, params: Params, solved: Mean | None) -> Reading:
        bins, felt = self.hosts.bins, self.feedback.solve(params, solved)
        found = luminosity.pop2_galaxies(self.hosts, felt.past, params)
        pop2, pop3 = found.luminosity_function(bins), self.first.luminosity_function(felt, params)
        outputs = {
            "uvlf": pop2,
            "uvlf_pop3": jnp.broadcast_to(pop3, pop2.shape),
            "uvlf_total": pop2 + pop3,
            "uv_bias": found.mean_bias(found.in_bins(bins)),
            "uv_bias_brighter": found.mean_bias(found.brighter_than(bins.centre)),
            "uv_light_ratio": found.light_ratio,
            "uv_hubble": jnp.asarray(self.geometry.hubble),
            "uv_distance": jnp.asarray(self.geometry.distance),
        }
        return Reading(outputs, felt.status)
