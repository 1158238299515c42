"""From the prior to the posterior, by sequential Monte Carlo in L^beta (Del Moral et al. 2006).

Its particles start all over the prior, and so find the modes that a climb from one point misses.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import ndtri
from scipy.stats import qmc

from .mixture import ByPosition, Positions, Sharing, fit_mixture

LnLikelihood = Callable[[Positions], ByPosition]

KEPT = 0.5  # of the effective size, by each rise in beta
FEWEST_MOVES, MOST_MOVES = 2, 30
RENEWED = 0.7  # the particles move until they have forgotten this much of where they were
LOCAL_ACCEPTANCE = 0.3
FEWEST_LEAPS, MOST_LEAPS = 0.1, 0.8  # of the time that the moves take
GROUP_COST = 3  # of a whole group, in single points, where they share a cosmology


class Particles(NamedTuple):
    u: Positions
    ln_like: ByPosition
    weights: ByPosition
    beta: float
    ln_evidence: float
    variance: float  # of that, if the moves made the particles independent
    step: float  # of the local moves


@jax.jit
def _rise(ln_like: jax.Array, room: float) -> jax.Array:
    """The rise in beta that keeps enough of the points where the model has an answer."""
    from blackjax.smc import ess

    finite = jnp.isfinite(ln_like)
    shifted = jnp.where(finite, ln_like - ln_like.max(), -1e200)
    return ess.ess_solver(lambda x: x, shifted, KEPT * finite.mean(), room, _in_logarithms)


def _in_logarithms(excess: Callable, _: float, room: float) -> jax.Array:
    """The first rises may be 1e-30, far below what a bisection from zero resolves."""
    from blackjax.smc import solver

    return jnp.minimum(
        jnp.exp(solver.dichotomy(lambda x: excess(jnp.exp(x)), -300.0, jnp.log(room))), room
    )


def _moved(
    evaluate: LnLikelihood,
    sharing: Sharing,
    old: Particles,
    start: tuple[Positions, ByPosition],
    rng: np.random.Generator,
) -> tuple[Positions, ByPosition, float]:
    """Metropolis steps, half of them to independent points of a mixture and half to near ones."""
    (u, ln_like), step = map(np.array, start), old.step
    mixture = fit_mixture(old.u, old.weights, rng)

    def ln_weight(u: Positions, ln_like: ByPosition) -> ByPosition:
        return old.beta * ln_like - np.sum(u**2, axis=1) / 2 - mixture.ln_density(u)

    memory, far = np.ones(len(u)), 0.5
    cost = min(GROUP_COST / sharing.size, 1)  # of a leap
    for move in range(1, MOST_MOVES + 1):
        leaps = rng.random(len(u)) < far / (far + (1 - far) * cost)
        distant = mixture.draw_groups(-(-len(u) // sharing.size), sharing, rng)
        if sharing.size > 1:  # whole groups, and not to the copies of one particle
            distant, groups = np.empty_like(u), distant
            distant[rng.permutation(np.flatnonzero(leaps))] = groups[: leaps.sum()]
        tried = np.where(leaps[:, None], distant, mixture.near(u, step, rng))
        found = evaluate(tried)
        taken = ln_weight(tried, found) - ln_weight(u, ln_like) > -rng.exponential(size=len(u))
        u[taken], ln_like[taken] = tried[taken], found[taken]
        memory[taken] *= np.where(leaps[taken], 0, np.sqrt(1 - step**2))
        near = taken[~leaps].mean() if not leaps.all() else LOCAL_ACCEPTANCE
        gains = taken[leaps].mean() / cost, near * (1 - np.sqrt(1 - step**2))
        far = np.clip(gains[0] / (sum(gains) + 1e-9), FEWEST_LEAPS, MOST_LEAPS)
        step = min(step * np.exp(near - LOCAL_ACCEPTANCE), 0.9)
        if move >= FEWEST_MOVES and 1 - memory.mean() > RENEWED:
            break
    return u, ln_like, step


def prior_points(count: int, size: int, rng: np.random.Generator) -> Positions:
    return ndtri(qmc.LatinHypercube(size, rng=rng).random(count))


def from_prior(
    evaluate: LnLikelihood, count: int, size: int, rng: np.random.Generator
) -> Particles:
    u = prior_points(count, size, rng)
    return Particles(u, evaluate(u), np.full(count, 1 / count), 0.0, 0.0, 0.0, 0.5)


def cooled(
    evaluate: LnLikelihood, sharing: Sharing, old: Particles, rng: np.random.Generator
) -> Particles:
    """One stage: resample, move, and weigh for a higher beta."""
    from blackjax import smc

    found = {"step": old.step}

    def move(_: jax.Array, start: tuple, __: None) -> tuple[tuple, None]:
        if old.beta == 0:
            return (old.u, old.ln_like), None
        u, ln_like, found["step"] = _moved(evaluate, sharing, old, start, rng)
        return (u, ln_like), None

    def ln_weights(particles: tuple) -> np.ndarray:
        found["rise"] = float(_rise(particles[1], 1 - old.beta))
        return found["rise"] * particles[1]

    key, state = (
        jax.random.key(rng.integers(2**32)),
        smc.base.SMCState((old.u, old.ln_like), old.weights, None),
    )
    ((u, ln_like), weights, _), info = smc.base.step(
        key, state, move, ln_weights, smc.resampling.systematic
    )
    weights, beta = np.asarray(weights), old.beta + found["rise"]
    return Particles(
        u,
        ln_like,
        weights,
        1.0 if beta > 1 - 1e-9 else beta,
        old.ln_evidence + float(info.log_likelihood_increment),
        old.variance + weights @ weights - 1 / len(u),
        found["step"],
    )
