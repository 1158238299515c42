"""Jumps to independent points, which cross a curved posterior, and go from one mode to another.

Each is a multiple-try Metropolis step (Liu, Liang and Wong 2000), and keeps the posterior exactly.
The tries need no gradient and do not depend on the chain, so they are evaluated in batches.
Where points share a cosmology, a try is a whole group, with the mean of its weights, and the
chain's own point is given a group too (Andrieu, Doucet and Holenstein 2010).
"""

from typing import NamedTuple, Self

import numpy as np
from arviz_stats.base import array_stats
from scipy.special import logsumexp, softmax

from .mixture import ByPosition, Mixture, Positions, effective_size, fit_mixture, truncated
from .target import ln_prior

# A share of the tries follows L^beta for a lower beta, which covers the tails and the lesser modes.
WIDE_BETA, WIDE_SHARE = 0.4, 0.2
PRIOR_SHARE, PEAK_SHARE = 0.01, 0.05
LAST_SHARE = 0.35  # of the fit before, since two fits seldom have the same gaps
# Another share goes where those fall short: to about so many points with the largest weights.
GAP_SHARE, GAP_POINTS = 0.25, 200
EVEN = 10.0  # weights have no tail to speak of, if none is so many times their mean


class Pool(NamedTuple):
    """Sets of points whose likelihood is known. Each set is a weighted sample of any L^beta."""

    u: Positions
    ln_like: ByPosition
    ln_base: ByPosition  # the weight at beta = 0
    group: np.ndarray

    @classmethod
    def empty(cls, size: int) -> Self:
        return cls(np.empty((0, size)), np.empty(0), np.empty(0), np.empty(0, int))

    def with_set(self, u: Positions, ln_like: ByPosition, ln_base: ByPosition) -> "Pool":
        finite = np.isfinite(ln_like)
        new = u[finite], ln_like[finite], ln_base[finite], np.full(finite.sum(), len(self.u))
        return Pool(*map(np.concatenate, zip(self, new, strict=True)))

    def weights(self, beta: float) -> ByPosition:
        """Each set counts by its effective size."""
        found = np.empty(len(self.u))
        for group in np.unique(self.group):
            rows = self.group == group
            weights = softmax(self.ln_base[rows] + beta * self.ln_like[rows])
            size, cut = effective_size(weights), truncated(weights)
            found[rows] = cut * max(size, effective_size(cut) * cut.sum())
        return found


class Proposal(NamedTuple):
    core: Mixture  # fitted to the posterior
    whole: Mixture  # with the wider parts


def fit_proposal(
    pool: Pool, peaks: Mixture, rng: np.random.Generator, last: Proposal | None = None
) -> Proposal:
    """The gaps are where the posterior is far above the rest of the proposal."""
    weights = pool.weights(1)
    core, wide = (fit_mixture(pool.u, x, rng) for x in (weights, pool.weights(WIDE_BETA)))
    whole = core if last is None else core.joined(last.core, LAST_SHARE)
    whole = whole.joined(wide, WIDE_SHARE).joined(peaks, PEAK_SHARE)
    whole = whole.joined(Mixture.prior(pool.u.shape[1]), PRIOR_SHARE)
    ln_weights = pool.ln_like + ln_ratio(whole, pool.u)
    excess = weights * np.exp(np.maximum(2 * (ln_weights - ln_weights.max()), -200))
    rows = np.argsort(-excess)[: 5 * GAP_POINTS]
    excess = np.minimum(excess[rows], excess[rows[:GAP_POINTS]][-1] + 1e-100 * excess.max())
    return Proposal(core, whole.joined(fit_mixture(pool.u[rows], excess, rng), GAP_SHARE))


def tail_index(ln_weights: np.ndarray) -> float:
    """Pareto's k of the largest weights (Vehtari et al. 2024). Above 0.5 they have no variance."""
    weights = np.exp(ln_weights - max(ln_weights.max(), -1e300))
    if weights.max() <= EVEN * weights.mean():
        return 0.0
    return float(array_stats.pareto_khat(weights[None], tail="right", r_eff=1.0))


def ln_ratio(mixture: Mixture, u: Positions) -> ByPosition:
    """ln of the prior over the density of the tries."""
    return ln_prior(u) - mixture.ln_density(u)


def ln_means(ln_weights: ByPosition, size: int) -> np.ndarray:
    """The weight of each group."""
    return logsumexp(ln_weights.reshape(-1, size), axis=1) - np.log(size)


def choose(
    ln_weights: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """One of each set of tries, along the last axis, by its weight w.

    With W their sum, a chain whose own weight is w' takes it with probability W/(W - w + w').

    Returns:
        Its place, ln W, and ln (W - w).
    """
    ln_weights = np.maximum(ln_weights, -1e300)
    chosen = np.argmax(ln_weights + rng.gumbel(size=ln_weights.shape), axis=-1)
    others = np.where(np.arange(ln_weights.shape[-1]) == chosen[..., None], -np.inf, ln_weights)
    return chosen, logsumexp(ln_weights, axis=-1), logsumexp(others, axis=-1)


def chance(ln_sum: np.ndarray, ln_others: np.ndarray, ln_own: np.ndarray) -> np.ndarray:
    return np.exp(np.minimum(ln_sum - np.logaddexp(ln_others, ln_own), 0))
