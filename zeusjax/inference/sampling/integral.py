"""The evidence, from the tries and the draws of the chains."""

import numpy as np
from arviz_stats.base import array_stats
from scipy.optimize import brentq
from scipy.special import expit, logsumexp

from ..problems.problem import Problem
from . import jumps
from .chains import HOPELESS, Chains
from .target import sharing


def _relative_variance(values: np.ndarray, count: float) -> float:
    return float(values.var() / values.mean() ** 2 / count)


def _of_tries(values: np.ndarray, group: int) -> float:
    """The relative variance of their mean. Only whole groups are independent."""
    return _relative_variance(values.reshape(-1, group).mean(axis=1), len(values) / group)


def _by_bridge(ln_tries: np.ndarray, ln_draws: np.ndarray, group: int) -> tuple[float, float]:
    """Meng and Wong (1996), with the error of Fruehwirth-Schnatter (2004)."""
    effective = float(np.nan_to_num(array_stats.ess(ln_draws, chain_axis=0, draw_axis=1), nan=1))
    odds = np.log(effective / len(ln_tries))

    def shares(ln_evidence: float) -> tuple[np.ndarray, np.ndarray]:
        return expit(ln_tries - ln_evidence + odds), expit(ln_evidence - ln_draws - odds)

    def imbalance(ln_evidence: float) -> float:
        of_tries, of_draws = shares(ln_evidence)
        return float(of_tries.sum() - effective * of_draws.mean())

    root = brentq(
        imbalance,
        min(ln_draws.min(), ln_tries.max()) - 50,
        max(ln_draws.max(), ln_tries.max()) + 50,
    )
    of_tries, of_draws = shares(root)
    return root, _of_tries(of_tries, group) + _relative_variance(of_draws, effective)


def ln_counted(problem: Problem, chains: Chains) -> np.ndarray:
    """The weights of the groups of tries, with the last of the warm-up.

    Those have met more of the rare large weights, which rule the error.
    """
    return np.append(chains.earlier, jumps.ln_means(chains.ln_weights, sharing(problem).size))


def ln_evidence(problem: Problem, chains: Chains) -> tuple[float, float]:
    """With its error. It is the mean weight of the tries, where they carry the chains.

    Elsewhere a few weights would rule that mean, and the draws of NUTS bridge to the posterior.
    """
    assert chains.draws is not None
    ln_weights, group = chains.ln_weights, sharing(problem).size
    if chains.step_size:
        u = chains.draws.u.reshape(-1, chains.u.shape[1])
        ln_ratios = jumps.ln_ratio(chains.proposal.whole, u).reshape(chains.draws.ln_like.shape)
        found, variance = _by_bridge(
            np.maximum(ln_weights, -1e300), chains.draws.ln_like + ln_ratios, group
        )
    else:
        ln_groups = ln_counted(problem, chains)
        found = float(logsumexp(ln_groups) - np.log(len(ln_groups)))
        weights = np.exp(ln_groups - found)
        # What a Pareto tail holds beyond the largest weight, which a run has seldom met.
        index = np.clip(np.nan_to_num(jumps.tail_index(ln_groups)), 0, HOPELESS)
        unseen = (weights.max() - 1) / len(weights) / (1 - index)
        variance = _relative_variance(weights, len(weights)) + unseen**2
    return found, variance**0.5
