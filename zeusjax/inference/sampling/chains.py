"""The chains: their start from the tempered particles, their warm-up, and their draws."""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.special import logsumexp

from ..problems.problem import Problem
from . import jumps
from .jumps import Pool, Proposal
from .mixture import ByPosition, Mixture, Positions, effective_size, truncated
from .nuts import Trajectory, nuts_step
from .peaks import new_peaks
from .target import has_gradient, ln_likelihoods, sharing, slopes
from .tempering import Particles, prior_points

STAGES = 4  # of the warm-up, each of which ends with a new mixture
STAGE_TRIES = 4096  # at least
RUN = 50  # draws of each chain between checkpoints, or 5% of a long one
FEWEST_TRIES, MOST_TRIES = 4, 48  # points for one jump, and groups
# The effective share of the tries. Jumps carry the chains above it, and below it NUTS helps.
CARRYING = 0.02
FIRST_STEP = 0.3
KEPT_TRIES = 3 * STAGE_TRIES  # of the warm-up, which count toward the evidence
# Of the tail index of the weights: above the first the warm-up goes on, and above the second it
# ends by calling on NUTS.
HEAVY, HOPELESS, MOST_EXTRA_STAGES = 0.5, 0.7, 4
CLIMBS_IN_COSMOLOGY = 0.25  # for each particle, in place of 1, since a new cosmology is costly
OUTWEIGHED = 1.0  # in ln Z, by which new modes make the particles useless


class Draws(NamedTuple):
    """By chain and draw. The last four are NaN or 0 for a draw without NUTS."""

    u: Any
    ln_like: Any
    jumped: Any
    step_size: Any
    energy: Any
    diverging: Any
    n_steps: Any
    acceptance_rate: Any


class Chains(NamedTuple):
    pool: Pool  # all that the next mixture will be fitted to
    peaks: Mixture  # the optima that the tempering had lost
    proposal: Proposal
    u: Positions
    ln_like: ByPosition
    efficiency: float  # of the last tries
    earlier: np.ndarray  # ln of the weights of the last tries before the present ones, by group
    step_size: float  # of NUTS, or 0 without it
    has_gradient: bool  # which NUTS needs
    stages_left: int
    extra_stages: int  # that heavy tails have added
    restarts: int
    draws: Draws | None  # since the warm-up
    tried: tuple[Positions, ByPosition, ByPosition]  # likewise: u, ln L and ln (prior/mixture)

    @property
    def length(self) -> int:
        return 0 if self.draws is None else self.draws.u.shape[1]

    @property
    def ln_weights(self) -> ByPosition:
        """Of the tries. Their mean weight is the evidence."""
        return self.tried[1] + self.tried[2]


def start(
    problem: Problem,
    pool: Pool,
    particles: Particles,
    count: int,
    with_nuts: bool,
    rng: np.random.Generator,
) -> Chains:
    """Each chain starts at a point of its own, and so in any of the modes."""
    empty = Pool.empty(pool.u.shape[1])
    proposal = jumps.fit_proposal(pool, Mixture.empty(pool.u.shape[1]), rng)
    share = CLIMBS_IN_COSMOLOGY if sharing(problem).shared.any() else 1
    starts = prior_points(math.ceil(share * len(particles.u)), pool.u.shape[1], rng)
    slope = partial(slopes, problem, smooth := has_gradient(problem))
    peaks = new_peaks(slope, starts, proposal.whole, particles.ln_evidence)
    if len(peaks.share):
        both, groups = proposal.whole.joined(peaks, 0.5), sharing(problem)
        u = both.draw_groups(STAGE_TRIES // groups.size, groups, rng)
        ln_like, ln_ratio = ln_likelihoods(problem, u), jumps.ln_ratio(both, u)
        gain = logsumexp(ln_like + ln_ratio) - np.log(len(u)) - particles.ln_evidence
        pool = (empty if gain > OUTWEIGHED else pool).with_set(u, ln_like, ln_ratio)
        proposal = jumps.fit_proposal(pool, peaks, rng)
    weights = pool.weights(1)
    chosen = rng.choice(len(weights), count, p=weights / weights.sum())
    return Chains(
        pool,
        peaks,
        proposal,
        pool.u[chosen],
        pool.ln_like[chosen],
        efficiency=1.0,
        earlier=np.empty(0),
        step_size=FIRST_STEP * with_nuts,
        has_gradient=smooth,
        stages_left=STAGES,
        extra_stages=0,
        restarts=0,
        draws=None,
        tried=empty[:3],
    )


def _ln_own(
    problem: Problem, mixture: Mixture, u: Positions, ln_like: ByPosition, rng: np.random.Generator
) -> ByPosition:
    """The weight of each chain's own group, whose other members are drawn afresh."""
    groups = sharing(problem)
    if groups.size > 1:
        u = mixture.groups(u, groups, rng)
        ln_like = ln_likelihoods(problem, u)
    return jumps.ln_means(ln_like + jumps.ln_ratio(mixture, u), groups.size)


def _run(
    problem: Problem,
    old: Chains,
    length: int,
    rng: np.random.Generator,
    acceptance: float | None = None,
) -> Chains:
    """More draws. With an `acceptance` to aim for, they are of the warm-up, and tune the step."""
    from blackjax.adaptation.step_size import dual_averaging_adaptation

    mixture, count, groups = old.proposal.whole, len(old.u), sharing(problem)
    fewest = max(FEWEST_TRIES, STAGE_TRIES / (count * length) if acceptance else 0)
    tries = max(int(min(2 / old.efficiency, MOST_TRIES)), math.ceil(fewest / groups.size))
    points = mixture.draw_groups(length * count * tries, groups, rng)
    ln_likes, ln_ratios = ln_likelihoods(problem, points), jumps.ln_ratio(mixture, points)
    ln_groups = jumps.ln_means(ln_likes + ln_ratios, groups.size)
    chosen, ln_sum, ln_others = jumps.choose(ln_groups.reshape(length, count, tries), rng)
    offers = chosen + tries * np.arange(length * count).reshape(length, count)
    if groups.size > 1:
        members = (ln_likes + ln_ratios).reshape(-1, groups.size)[offers]
        offers = groups.size * offers + jumps.choose(members, rng)[0]

    u, ln_like, step_size, rows = old.u, old.ln_like, old.step_size, []
    ln_own = _ln_own(problem, mixture, u, ln_like, rng)
    begin, tune, settle = dual_averaging_adaptation(acceptance or 0.5)
    tuning = begin(step_size) if step_size and acceptance else None
    for offer, *sums in zip(offers, ln_sum, ln_others, strict=True):
        chance = jumps.chance(sums[0], sums[1], ln_own)
        jumped = rng.random(count) < chance
        u, ln_like = (
            np.where(jumped[:, None], points[offer], u),
            np.where(jumped, ln_likes[offer], ln_like),
        )
        ln_own = np.where(jumped, ln_groups[offer // groups.size], ln_own)
        found = Trajectory(
            np.full(count, np.nan), np.zeros(count, bool), np.zeros(count, int), chance
        )
        if step_size:
            u, ln_like, found = nuts_step(problem, old.proposal.core, u, step_size, rng)
            ln_own = _ln_own(problem, mixture, u, ln_like, rng)
        rows.append(Draws(u, ln_like, jumped, np.full(count, step_size or np.nan), *found))
        if tuning is not None:
            tuning = tune(tuning, found.acceptance_rate.mean())
            step_size = float(np.exp(tuning.log_step_size))
    new = Draws(*map(partial(np.stack, axis=1), zip(*rows, strict=True)))
    return old._replace(
        u=u,
        ln_like=ln_like,
        step_size=step_size if tuning is None else float(settle(tuning)),
        draws=new
        if old.draws is None
        else Draws(*map(np.hstack, zip(old.draws, new, strict=True))),
        tried=tuple(
            map(np.concatenate, zip(old.tried, (points, ln_likes, ln_ratios), strict=True))
        ),  # type: ignore[arg-type]
    )


def _refitted(problem: Problem, old: Chains, rng: np.random.Generator) -> Chains:
    """All the draws so far become warm-up."""
    assert old.draws is not None
    ln_weights = jumps.ln_means(old.ln_weights, sharing(problem).size)
    weights = truncated(np.exp(ln_weights - max(ln_weights.max(), -1e300)) + 1e-300)
    pool, kept = old.pool.with_set(*old.tried), KEPT_TRIES // sharing(problem).size
    if old.step_size:
        u, ln_like = old.draws.u.reshape(-1, old.u.shape[1]), old.draws.ln_like.ravel()
        pool = pool.with_set(u, ln_like, -ln_like)
    return old._replace(
        pool=pool,
        proposal=jumps.fit_proposal(pool, old.peaks, rng, old.proposal),
        earlier=np.append(old.earlier, ln_weights)[-max(kept, len(ln_weights)) :],
        efficiency=effective_size(weights / weights.max()) / len(weights),
        draws=None,
        tried=Pool.empty(old.u.shape[1])[:3],
    )


def restarted(problem: Problem, old: Chains, with_nuts: bool, rng: np.random.Generator) -> Chains:
    """For chains that stick, where the mixture has missed a part of the posterior."""
    new = _refitted(problem, old, rng)._replace(restarts=old.restarts + 1)
    return (
        new._replace(step_size=FIRST_STEP, stages_left=2)
        if with_nuts and old.has_gradient and not old.step_size
        else new
    )


def advanced(
    problem: Problem, old: Chains, warm_up: int, acceptance: float, rng: np.random.Generator
) -> Chains:
    """A stage of the warm-up, or some more draws."""
    if not old.stages_left:
        return _run(problem, old, max(RUN, old.length // 20), rng)
    length = (warm_up + old.stages_left - 1) // STAGES
    drawn = _run(problem, old, length, rng, acceptance)
    new, left = _refitted(problem, drawn, rng), old.stages_left - 1
    if new.step_size or old.stages_left == STAGES:
        return new._replace(stages_left=left)
    fails = new.efficiency < CARRYING and new.has_gradient
    if not left and jumps.tail_index(drawn.ln_weights) > HEAVY:
        if old.extra_stages < MOST_EXTRA_STAGES and not fails:
            return new._replace(extra_stages=old.extra_stages + 1)
        fails |= new.has_gradient and jumps.tail_index(new.earlier) > HOPELESS
    return new._replace(step_size=FIRST_STEP * fails, stages_left=max(left, 2 * fails))
