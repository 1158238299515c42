"""The likelihood as the samplers see it: in u, where the prior is a standard normal."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...numerics import Scalar
from ..problems.problem import Problem
from ..running.batches import batch
from .mixture import ByPosition, Positions

BLOCK = 256  # points in one compiled call, so that every number of them shares it


def ln_likelihood(problem: Problem, u: Float[Array, " free"]) -> Scalar:
    scaled = problem._priors.from_normal(u)
    found = problem.log_likelihood(problem._priors.from_scale(scaled))
    return found + problem._priors.ln_excess(scaled)


def ln_likelihoods(problem: Problem, u: Positions) -> ByPosition:
    blocks = np.pad(u, ((0, -len(u) % BLOCK), (0, 0))).reshape(-1, BLOCK, u.shape[1])
    return np.concatenate([batch(ln_likelihood, problem, block) for block in blocks])[: len(u)]


def ln_prior(u: Positions) -> ByPosition:
    return -np.sum(u**2 + np.log(2 * np.pi), axis=1) / 2


def values_at(
    problem: Problem, u: Float[np.ndarray, "*batch free"]
) -> Float[np.ndarray, "*batch free"]:
    return np.asarray(_values(problem, jnp.asarray(u)))


@jax.jit
def _values(problem: Problem, u: Float[Array, "*batch free"]) -> Float[Array, "*batch free"]:
    return problem._priors.from_scale(problem._priors.from_normal(u))
