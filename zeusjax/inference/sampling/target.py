"""The likelihood as the samplers see it: in u, where the prior is a standard normal.

A new cosmology costs as much as ten calls or more. So where it is free, the samplers propose groups
of points that share one, and its kernels are built once for each.
"""

from collections import defaultdict
from collections.abc import Callable
from functools import partial
from operator import itemgetter

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from ...numerics import Scalar
from ...numerics.compiling import compiled_lightly
from ..problems.problem import Problem, summed
from ..running.batches import batch, points_at_once
from .mixture import ByPosition, Positions, Sharing

BLOCK = 256  # points in one compiled call, so that every number of them shares it
SLOPES_EACH = 8  # gradients in one, for each device
DIFFERENCE = 1e-7  # in u, where there is no gradient
GROUP = 16  # points with one cosmology
GROUPS_EACH = 8  # in one compiled call, for each device


def sharing(problem: Problem) -> Sharing:
    shared = problem._priors.setting("cosmology.")
    return Sharing(shared, GROUP if shared.any() and not shared.all() else 1)


def ln_likelihood(problem: Problem, u: Float[Array, " free"]) -> Scalar:
    scaled = problem._priors.from_normal(u)
    found = problem.log_likelihood(problem._priors.from_scale(scaled))
    return found + problem._priors.ln_excess(scaled)


def _in_one_cosmology(
    problem: Problem, group: tuple[Float[Array, "member free"], Int[Array, ""]]
) -> Float[Array, " member"]:
    """ln L of the first so many members."""
    (u, count), priors = group, problem._priors
    scaled = priors.from_normal(u)
    values = priors.from_scale(scaled)
    model, ok = problem.model._in_cosmology(problem._at(values[0])[2])  # type: ignore[arg-type]

    def with_member(i: Array, found: Array) -> Array:
        params, _, _, mu = problem._at(values[i])
        terms = problem._terms(values[i], model(params, mu=mu))
        return found.at[i].set(summed(terms) + priors.ln_excess(scaled[i]))

    return jnp.where(ok, jax.lax.fori_loop(0, count, with_member, jnp.zeros(len(u))), -jnp.inf)


def _in_blocks(
    function: Callable, problem: Problem, points: PyTree, size: int, run: Callable = batch
) -> PyTree:
    count = len(jax.tree.leaves(points)[0])
    rows = np.minimum(np.arange(count + -count % size), count - 1).reshape(-1, size)
    blocks = (jax.tree.map(itemgetter(block), points) for block in rows)
    found = [run(function, problem, block) for block in blocks]
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *found)


def ln_likelihoods(problem: Problem, u: Positions) -> ByPosition:
    """Of any points. Those that have the same cosmology are evaluated together."""
    shared, size = sharing(problem)
    if size == 1:
        return _in_blocks(ln_likelihood, problem, u, BLOCK)
    by_cosmology = defaultdict(list)
    for row, key in enumerate(u[:, shared]):
        by_cosmology[key.tobytes()].append(row)
    groups = [
        rows[i : i + size] for rows in by_cosmology.values() for i in range(0, len(rows), size)
    ]
    groups.sort(key=len)  # so that the devices have equal work
    counts = np.array([len(rows) for rows in groups])
    rows = np.array([np.resize(rows, size) for rows in groups])
    block = max(GROUPS_EACH * jax.local_device_count(), points_at_once())
    found, real = np.empty(len(u)), np.arange(size) < counts[:, None]
    found[rows[real]] = _in_blocks(_in_one_cosmology, problem, (u[rows], counts), block)[real]
    return found


@partial(jax.value_and_grad, argnums=1)
def _with_slope(problem: Problem, u: Float[Array, " free"]) -> Scalar:
    return ln_likelihood(problem, u) - u @ u / 2


def _exact_slopes(problem: Problem, u: Positions) -> tuple[ByPosition, Positions]:
    block = max(SLOPES_EACH * jax.local_device_count(), points_at_once())
    return _in_blocks(_with_slope, problem, u, block, compiled_lightly(batch, 0))


def _slopes_by_differences(problem: Problem, u: Positions) -> tuple[ByPosition, Positions]:
    size = u.shape[1]
    points = (u[:, None] + DIFFERENCE * np.eye(size + 1, size, -1)).reshape(-1, size)
    found = (ln_likelihoods(problem, points) - np.sum(points**2, axis=1) / 2).reshape(len(u), -1)
    with np.errstate(invalid="ignore"):
        return found[:, 0], (found[:, 1:] - found[:, :1]) / DIFFERENCE


def has_gradient(problem: Problem) -> bool:
    """A user's likelihood may have none, if it calls out of JAX or has a loop of unknown length."""
    try:
        _exact_slopes(problem, np.zeros((1, len(problem.names))))
    except (ValueError, TypeError, NotImplementedError):
        return False
    return True


def slopes(problem: Problem, exact: bool, u: Positions) -> tuple[ByPosition, Positions]:
    """ln L - u^2/2, and its gradient. Where either is not finite, they are -inf and 0."""
    value, gradient = (_exact_slopes if exact else _slopes_by_differences)(problem, u)
    good = np.isfinite(value) & np.isfinite(gradient).all(axis=1)
    return np.where(good, value, -np.inf), np.where(good[:, None], gradient, 0)


def ln_prior(u: Positions) -> ByPosition:
    return -np.sum(u**2 + np.log(2 * np.pi), axis=1) / 2


def values_at(
    problem: Problem, u: Float[np.ndarray, "*batch free"]
) -> Float[np.ndarray, "*batch free"]:
    return np.asarray(_values(problem, jnp.asarray(u)))


def ln_priors(problem: Problem, u: Float[np.ndarray, "*batch free"]) -> Float[np.ndarray, "*batch"]:
    """What turns `ln_likelihood` into `Problem.log_posterior`."""
    return np.asarray(_ln_priors(problem, u.reshape(-1, u.shape[-1]))).reshape(u.shape[:-1])


@jax.jit
@partial(jax.vmap, in_axes=(None, 0))
def _ln_priors(problem: Problem, u: Float[Array, " free"]) -> Scalar:
    scaled = problem._priors.from_normal(u)
    return problem.log_prior(problem._priors.from_scale(scaled)) - problem._priors.ln_excess(scaled)


@jax.jit
def _values(problem: Problem, u: Float[Array, "*batch free"]) -> Float[Array, "*batch free"]:
    return problem._priors.from_scale(problem._priors.from_normal(u))
