"""A step of blackjax's NUTS for every chain, for posteriors that jumps alone do not cross.

A chain picks a component j of the mixture by its share r_j(u) there, and then moves in the
posterior times r_j, with that component's matrix. That is a Gibbs step, so the posterior is kept,
and each part of a curved one has its own metric.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..problems.problem import Problem
from ..running.batches import batch
from .mixture import MOST_COMPONENTS, Mixture, Positions
from .target import ln_likelihood

DEEPEST = 7  # doublings of a trajectory


class Trajectory(NamedTuple):
    energy: Any
    diverging: Any
    n_steps: Any
    acceptance_rate: Any


def _step(shared: tuple, chain: tuple[Array, Array]) -> tuple[Array, Array, Trajectory]:
    import blackjax

    problem, (ln_heights, mean, root, inverse), degrees, step_size = shared
    u, (for_part, for_tree) = chain[0], jax.random.split(chain[1])

    def ln_shares(u: Array) -> Array:
        distance = jnp.sum(jnp.einsum("kij,kj->ki", inverse, u[None] - mean) ** 2, axis=1)
        return jax.nn.log_softmax(
            ln_heights - (degrees + len(u)) / 2 * jnp.log1p(distance / degrees)
        )

    part = jax.random.categorical(for_part, ln_shares(u))

    def ln_rest(u: Array) -> Array:
        return ln_shares(u)[part] - u @ u / 2

    def ln_density(u: Array) -> Array:
        return ln_likelihood(problem, u) + ln_rest(u)

    kernel = blackjax.nuts(
        ln_density, step_size, root[part] @ root[part].T, max_num_doublings=DEEPEST
    )
    state, info = kernel.step(for_tree, kernel.init(u))
    found = Trajectory(
        info.energy, info.is_divergent, info.num_integration_steps, info.acceptance_rate
    )
    return state.position, state.logdensity - ln_rest(state.position), found


def nuts_step(
    problem: Problem, mixture: Mixture, u: Positions, step_size: float, rng: np.random.Generator
) -> tuple[Positions, np.ndarray, Trajectory]:
    """The new points, their ln L, and how the trajectories went."""
    rows = np.arange(MOST_COMPONENTS) % len(mixture.share)  # one size, for one compilation
    ln_heights = np.where(rows == np.arange(MOST_COMPONENTS), mixture.ln_heights()[rows], -1e30)
    parts = ln_heights, mixture.mean[rows], mixture.root[rows], np.linalg.inv(mixture.root)[rows]
    keys = rng.integers(2**32, size=(len(u), 2), dtype=np.uint32)
    with jax.numpy_rank_promotion("allow"):
        found = batch(_step, (problem, parts, mixture.degrees, float(step_size)), (u, keys))
    return jax.device_get(found)
