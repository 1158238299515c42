"""Jumps to independent points, which cross a curved posterior, and go from one mode to another.

Each is a multiple-try Metropolis step (Liu, Liang and Wong 2000), and keeps the posterior exactly.
The tries need no gradient and do not depend on the chain, so they are evaluated in batches.
Where points share a cosmology, a try is a whole group, with the mean of its weights, and the
chain's own point is given a group too (Andrieu, Doucet and Holenstein 2010).
"""

from typing import NamedTuple, Self

import numpy as np
from scipy.special import logsumexp, softmax

from .mixture import ByPosition, Mixture, Positions, effective_size, fit_mixture, truncated
from .target import ln_prior

# A share of the tries follows L^beta for a lower beta, which covers the tails and the lesser modes.
WIDE_BETA, WIDE_SHARE = 0.4, 0.2
PRIOR_SHARE = 0.01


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


def fit_proposal(pool: Pool, rng: np.random.Generator) -> Proposal:
    core, wide = (fit_mixture(pool.u, pool.weights(beta), rng) for beta in (1, WIDE_BETA))
    whole = core.joined(wide, WIDE_SHARE).joined(Mixture.prior(pool.u.shape[1]), PRIOR_SHARE)
    return Proposal(core, whole)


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
