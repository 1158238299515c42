"""Star formation under the feedback of reionization, solved with the Lyman-Werner background.

The unknowns are the ionizing emissivity and J21 at each redshift. The turnover mass in ionized gas
goes as only the 0.17th power of Gamma_HI, so that rate and the photons' bias are taken from the
solution without photoheating.
"""

from collections.abc import Sequence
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
from ..numerics.roots import LAST_STEP, newton_root
from ..numerics.splines import Spline
from . import lyman_werner
from .bias import response_of
from .cooling import cooled, cooled_slope, molecular_mass, turnovers
from .exposure import Exposure, IonizedPast, exposure, ln_heated_mass, ln_neutral_sites
from .formation import ESCAPE_PIVOTS, Hosts, escape_fraction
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
Square = Float[Array, "z z"]


class Rate(NamedTuple):
    """The logarithm of one population's rate, and its derivatives."""

    ln: ByZ
    by_j21: ByZ  # in ln J21 at the same redshift
    by_neutral: Square  # in ln N at every redshift


class Yield(NamedTuple):
    """A population's star formation, or the part of it whose ionizing photons escape."""

    untouched: ByZ
    by_lag: Float[Array, "z lag"]  # the factor of each lag's N, in the first background
    # Of Pop III alone: the integrand if M_mol were 0, and its sum in that background.
    unhindered: tuple[Float[Array, "z light"], ByZ] | None


class Sources(NamedTuple):
    """What stays fixed while the feedback is solved."""

    light: Hosts
    feedback: Feedback
    exposures: Sequence[Exposure]
    yields: Sequence[Sequence[Yield]]  # for each population

    def rates(self, ln_j21: ByZ, ln_neutral: ByZ) -> list[list[Rate]]:
        """A change of J21 acts only where M_mol is still the turnover mass: at the first lag."""
        lightest_host = partial(molecular_mass, self.feedback, self.light.z[:, 0])
        (lowest, raised), per_mass = with_slope(lightest_host, ln_j21), 1 / self.light.mass[0]

        def rate(made: Yield, lags: Exposure, neutral: Array) -> Rate:
            by_lag, by_j21 = made.by_lag, jnp.zeros_like(ln_j21)
            if made.unhindered is not None:
                table, first = made.unhindered
                change = cooled(table, lowest, per_mass) - first
                by_lag += jnp.pad(change[:, None], ((0, 0), (0, by_lag.shape[1] - 1)))
                by_j21 = neutral[:, 0] * raised * cooled_slope(table, lowest, per_mass)
            terms = by_lag * neutral
            ln_total = jnp.log(made.untouched + jnp.sum(terms, axis=1) + TINY)
            per_total = jnp.exp(-ln_total)
            by_neutral = jnp.einsum("zl,zln->zn", terms * per_total[:, None], lags.to_lags)
            return Rate(ln_total, by_j21 * per_total, by_neutral)

        pairs = zip(self.yields, self.exposures, strict=True)
        return [[rate(x, lags, lags.neutral(ln_neutral)) for x in both] for both, lags in pairs]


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

    def solve(self, params: Params) -> Mean:
        first = self.unheated.solve(params)
        pops, hosts, z = first.populations, first.hosts, first.hosts.z
        escapes = [escape_fraction(p, hosts, m) for p, m in zip(pops, ESCAPE_PIVOTS, strict=False)]
        triples = zip(pops, first.padded(), escapes, strict=True)
        ionizing = [(pop.n_ion + FAINT) * f * e * hosts.mass_function for pop, f, e in triples]
        excess = jnp.clip(mean_of(self.bias, sum(ionizing[1:], ionizing[0])) - 1, *BIAS_RANGE)
        totals = [jnp.sum(one, axis=1) + TINY for one in ionizing]
        ln_per_photon = jnp.log(self.rate_per_path * mean_free_path(params.igm, z[:, 0]))
        ln_heated = ln_heated_mass(params.feedback, z[:, 0], ln_per_photon + jnp.log(sum(totals)))

        exposures, yields = [], []
        lowest, unhindered = turnovers(params, z, first.ln_j21[:, None]), first.pop3_unhindered
        for formed, escape, turnover, free in zip(
            first.formed, escapes, lowest, (None, unhindered), strict=False
        ):
            light = np.s_[:, : formed.shape[1]]
            masses = ln_heated[:, None], turnover, hosts.mass[light]
            exposures.append(lags := exposure(self.spline, z, *masses, self.resolution))
            numbers = hosts.mass_function[light], (hosts.mass_function * escape)[light]
            yields.append([_yield(lags, number, formed, free) for number in numbers])
        sources = Sources(hosts.lightest(), params.feedback, exposures, yields)
        sites = partial(ln_neutral_sites, width=excess * self.rms, overshoot=self.window.overshoot)
        scales = [self.photons.emission.scale(pop) for pop in pops]

        def filling(ln_emissivity: ByZ) -> tuple[ByZ, ByZ]:
            return (self._ln_filling(ln_emissivity, params),) * 2

        def system(unknowns: Array) -> tuple[Array, Array]:
            ln_emissivity, ln_j21 = jnp.split(unknowns, 2)
            by_emissivity, ln_filling = jax.jacfwd(filling, has_aux=True)(ln_emissivity)
            ln_neutral, by_filling = with_slope(sites, ln_filling)
            by_emissivity *= by_filling[:, None]
            of_photons, of_j21 = [], []
            for pop, scale, (stars, escaping) in zip(
                pops, scales, sources.rates(ln_j21, ln_neutral), strict=True
            ):
                photons = scale * (pop.n_ion + FAINT) * jnp.exp(escaping.ln)
                of_photons.append((photons, jnp.diag(photons), escaping))
                parts = lyman_werner.intensity(self.paths, jnp.log(pop.n_lw + FAINT) + stars.ln)
                delayed = jnp.einsum("zp,zpn->zn", parts, self.paths.rate_at)
                of_j21.append((jnp.sum(parts, axis=1), delayed, stars))
            sums = (_summed(parts, by_emissivity) for parts in (of_photons, of_j21))
            made, slopes = zip(*sums, strict=True)
            return unknowns - jnp.concatenate(made), jnp.eye(len(unknowns)) - jnp.vstack(slopes)

        emitted = sum(scale * total for scale, total in zip(scales, totals, strict=True))
        root, last_step = newton_root(system, jnp.concatenate([jnp.log(emitted), first.ln_j21]))

        ln_emissivity, ln_j21 = jnp.split(root, 2)
        ln_neutral, by_filling = with_slope(sites, self._ln_filling(ln_emissivity, params))
        stars = [rates[0] for rates in sources.rates(ln_j21, ln_neutral)]
        shift = jnp.stack([one.by_neutral @ by_filling * excess for one in stars])
        kept = [lags.survival(lags.neutral(ln_neutral)) for lags in exposures]
        spared = [lags.neutral(ln_neutral)[:, :1] for lags in exposures]
        parts = zip(first.formed_under(params, ln_j21), first.formed, kept, spared, strict=True)
        return first._replace(
            formed=tuple(old * share + (new - old) * free for new, old, share, free in parts),
            ln_rate=jnp.stack([one.ln for one in stars]),
            ln_j21=ln_j21,
            unsolved=first.unsolved | (last_step > LAST_STEP),
            pop3_unhindered=first.pop3_unhindered * (kept[1] if kept[1:] else 1),
            pop3_slope=stars[-1].by_j21,
            past=IonizedPast(self.spline, ln_neutral, ln_heated, shift, self.resolution),
        )


def _yield(lags: Exposure, number: Array, formed: Array, unhindered: Array | None) -> Yield:
    first = (number * formed) @ jnp.ones(formed.shape[1])
    pop3 = None if unhindered is None else (number * unhindered, first)
    return Yield(*lags.parts(number * formed), pop3)


def _summed(
    parts: Sequence[tuple[ByZ, Square, Rate]], by_emissivity: Square
) -> tuple[ByZ, Float[Array, "z unknown"]]:
    """The logarithm of a sum over the populations, and its derivatives in both unknowns.

    Each part is a term, the derivatives of that term in ln of a rate, and that rate.
    """
    ln_total = jnp.log(sum(term for term, _, _ in parts))
    by_neutral = sum(coupling @ rate.by_neutral for _, coupling, rate in parts)
    by_j21 = sum(coupling * rate.by_j21[None, :] for _, coupling, rate in parts)
    return ln_total, jnp.hstack([by_neutral @ by_emissivity, by_j21]) * jnp.exp(-ln_total)[:, None]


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
