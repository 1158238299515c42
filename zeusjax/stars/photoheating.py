"""Star formation under the feedback of reionization, solved with the Lyman-Werner background.

The unknowns are the ionizing emissivity and J21 at each redshift. The turnover mass in ionized gas
goes as only the 0.17th power of Gamma_HI, so that rate and the photons' bias are taken from the
solution without photoheating.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..core.constants import FAINT, TINY
from ..cosmology.linear import Linear
from ..cosmology.variances import SharpK, tabulate_variances
from ..inputs.params import Feedback, Params, Population
from ..inputs.settings import Resolution, Settings
from ..numerics import with_slope
from ..numerics.elementary import ln
from ..numerics.passes import short_sum
from ..numerics.roots import LAST_STEP, newton_root
from ..numerics.splines import Spline
from . import lyman_werner
from .bias import response_of
from .cooling import cooled, molecular_mass, turnovers
from .exposure import Exposure, IonizedPast, exposure, ln_heated_mass, ln_neutral_sites
from .formation import Hosts
from .mean import Mean, MeanKernel
from .photons import (
    BIAS_RANGE,
    IonizationGrid,
    IonizationKernel,
    ionization_kernel,
    mean_free_path,
    rate_per_path,
)
from .response import mean_of

ByZ = Float[Array, " z"]
# A row is a population at a redshift. The kinds are its star formation, and the part of that whose
# ionizing photons escape.
ByRow = Float[Array, "kind row"]


class Yields(NamedTuple):
    """The logarithms of the rates, and their derivatives."""

    ln: ByRow
    by_j21: ByRow  # in ln J21 at the same redshift
    by_lag: Float[Array, "kind row lag"]  # in each lag's ln N


class Sources(NamedTuple):
    """What stays fixed while the feedback is solved."""

    light: Hosts
    feedback: Feedback
    lags: Exposure
    untouched: ByRow
    by_lag: Float[Array, "kind row lag"]  # the factor of each lag's N, in the first background
    # Of any Pop III: the integrands if M_mol were 0, and their sums in that background.
    unhindered: tuple[Float[Array, "kind z light"], Float[Array, "kind z"]] | None

    def rates(self, ln_j21: ByZ, ln_neutral: ByZ) -> Yields:
        """A change of J21 acts only where M_mol is still the turnover mass: at the first lag."""
        neutral, (change, slope) = self.lags.neutral(ln_neutral), [0 * self.untouched] * 2
        if self.unhindered is not None:
            lightest_host = partial(molecular_mass, self.feedback, self.light.z[:, 0])
            (lowest, raised), (table, first) = with_slope(lightest_host, ln_j21), self.unhindered
            total, falling = cooled(table, lowest, 1 / self.light.mass[0])
            of_pop3 = total - first, raised[None] * falling
            change, slope = (jnp.pad(x, ((0, 0), (len(ln_j21), 0))) for x in of_pop3)
        is_first = np.eye(neutral.shape[1])[:1, None]
        terms = (self.by_lag + change[..., None] * is_first) * neutral[None]
        ln_total = ln(self.untouched + jnp.sum(terms, axis=2) + TINY)
        per_total = jnp.exp(-ln_total)
        return Yields(ln_total, slope * neutral.T[:1] * per_total, terms * per_total[..., None])

    def slopes(
        self, rates: Yields, photons: Float[Array, "pop z"], light: Float[Array, "pop z point z"]
    ) -> Float[Array, "two_z two_z"]:
        """Those of the emissivity and of J21, in ln N and in ln J21.

        `photons` and `light` are their derivatives in the logarithms of the two kinds of rate.
        """
        count, size = photons.shape
        by_neutral = short_sum(rates.by_lag[..., None] * self.lags.to_lags[None], 2)
        by_j21 = rates.by_j21[..., None] * np.tile(np.eye(size), (1, count, 1))
        stars, escaping = jnp.unstack(jnp.concatenate([by_neutral, by_j21], axis=2))
        of_photons = short_sum(photons[..., None] * escaping.reshape(count, size, -1))
        return jnp.vstack([of_photons, jnp.hstack(jnp.unstack(short_sum(light, 2))) @ stars])


class Photoheated(NamedTuple):
    unheated: MeanKernel
    spline: Spline
    photons: IonizationKernel  # whose steps are the nodes of that spline, from the highest
    bias: Float[Array, "z mass"]
    rms: ByZ  # of the density, at the end of the walk
    window: SharpK
    rate_per_path: ByZ
    resolution: Resolution

    @property
    def hosts(self) -> Hosts:
        return self.unheated.hosts

    @property
    def paths(self) -> lyman_werner.Paths:
        return self.unheated.paths

    def populations(self, params: Params) -> tuple[Population, ...]:
        return self.unheated.populations(params)

    def _ln_filling(self, ln_emissivity: ByZ, params: Params) -> ByZ:
        """ln Q. It starts from the photons of one step, so that it is smooth enough to spline."""
        kernel, clumping = self.photons, params.igm.clumping
        made = kernel.made(ln_emissivity, clumping) * kernel.emission.rise(ln_emissivity)
        start = jnp.exp(ln_emissivity[-1]) * jnp.sum(kernel.dt[:, 0])
        return jnp.log(jnp.maximum(kernel.accumulated(made, clumping)[::-1], 0) + start + TINY)

    def _sources(self, first: Mean, params: Params, escapes: Array, ln_heated: ByZ) -> Sources:
        hosts, count = first.hosts, len(escapes)
        lowest = jnp.vstack(turnovers(params, hosts.z, first.ln_j21[:, None])[:count])
        z, ln_heated = (jnp.tile(x, (count, 1)) for x in (hosts.z, ln_heated[:, None]))
        lags = exposure(self.spline, z, ln_heated, lowest, hosts.mass, self.resolution)
        numbers = hosts.mass_function[None, None] * jnp.stack([jnp.ones_like(escapes), escapes])
        integrands, pop3 = numbers * first.padded()[None], None
        if count > 1:
            table = numbers[:, 1, :, : first.formed[1].shape[1]] * first.pop3_unhindered[None]
            pop3 = table, integrands[:, 1] @ jnp.ones(hosts.mass.size)
        parts = lags.parts(integrands.reshape(2, len(z), -1))
        return Sources(hosts.lightest(), params.feedback, lags, *parts, pop3)

    def solve(self, params: Params) -> Mean:
        first = self.unheated.solve(params)
        pops, z, escapes = first.populations, first.hosts.z[:, 0], first.escape_fractions()
        numbers = [(pop.n_ion, pop.n_lw, self.photons.emission.scale(pop)) for pop in pops]
        n_ion, n_lw, scale = jnp.array(numbers).T[..., None] + FAINT
        ionizing = n_ion[..., None] * first.padded() * escapes * first.hosts.mass_function[None]
        excess = jnp.clip(mean_of(self.bias, short_sum(ionizing)) - 1, *BIAS_RANGE)
        totals = jnp.sum(ionizing, axis=2) + TINY
        gamma = self.rate_per_path * mean_free_path(params.igm, z) * short_sum(totals)
        ln_heated = ln_heated_mass(params.feedback, z, jnp.log(gamma))
        sources = self._sources(first, params, escapes, ln_heated)
        sites = partial(ln_neutral_sites, width=excess * self.rms, overshoot=self.window.overshoot)

        def by_population(rows: Array) -> Array:
            return rows.reshape(len(pops), len(z), *rows.shape[1:])

        def system(unknowns: Array) -> tuple[Array, Array]:
            ln_emissivity, ln_j21 = jnp.split(unknowns, 2)
            filling = partial(self._ln_filling, params=params)
            ln_neutral, by_filling = with_slope(sites, filling(ln_emissivity))
            rates = sources.rates(ln_j21, ln_neutral)
            ln_stars, ln_escaping = map(by_population, jnp.unstack(rates.ln))
            photons = scale * n_ion * jnp.exp(ln_escaping)
            parts = jax.vmap(partial(lyman_werner.intensity, self.paths))(jnp.log(n_lw) + ln_stars)
            ln_made = ln(jnp.concatenate([short_sum(photons), jnp.sum(parts, axis=(0, 2))]))
            slopes = sources.slopes(rates, photons, parts[..., None] * self.paths.rate_at[None])
            by_neutral, by_j21 = jnp.hsplit(slopes * jnp.exp(-ln_made)[:, None], 2)
            by_emissivity = by_neutral @ (by_filling[:, None] * jax.jacfwd(filling)(ln_emissivity))
            return unknowns - ln_made, jnp.eye(len(unknowns)) - jnp.hstack([by_emissivity, by_j21])

        guess = jnp.concatenate([jnp.log(short_sum(scale * totals)), first.ln_j21])
        root, last_step = newton_root(system, guess)

        ln_emissivity, ln_j21 = jnp.split(root, 2)
        ln_neutral, by_filling = with_slope(sites, self._ln_filling(ln_emissivity, params))
        stars = Yields(*(by_population(x[0]) for x in sources.rates(ln_j21, ln_neutral)))
        at_lags = by_population(sources.lags.to_lags @ by_filling)
        shift = jnp.sum(stars.by_lag * at_lags, axis=2) * excess[None]
        neutral = sources.lags.neutral(ln_neutral)
        kept, spared = map(by_population, (sources.lags.survival(neutral), neutral[:, :1]))
        old, new = first.padded(), first.on_all_masses(first.formed_under(params, ln_j21))
        return first._replace(
            formed=tuple(old * kept + (new - old) * spared),
            ln_rate=stars.ln,
            ln_j21=ln_j21,
            unsolved=first.unsolved | (last_step > LAST_STEP),
            pop3_unhindered=first.pop3_unhindered * kept[-1, :, : first.pop3_unhindered.shape[1]],
            pop3_slope=stars.by_j21[-1],
            past=IonizedPast(self.spline, ln_neutral, ln_heated, shift, self.resolution),
        )


def photoheated(
    linear: Linear, unheated: MeanKernel, spline: Spline, grid: IonizationGrid, settings: Settings
) -> Photoheated:
    background, hosts = linear.background, unheated.hosts
    variances = tabulate_variances(linear, settings)
    return Photoheated(
        unheated,
        spline,
        ionization_kernel(background, grid, settings),
        response_of(settings).bias(hosts.sigma),
        jnp.sqrt(variances.last) * background.at(hosts.z[:, 0]).growth,
        variances.window,
        rate_per_path(background, hosts.z[:, 0]),
        settings.resolution,
    )
