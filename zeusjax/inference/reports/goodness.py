"""How well the draws of a chain fit each data set."""

import warnings
from collections.abc import Iterator

import jax
import numpy as np
import xarray

from ...core.errors import InputError, ModelWarning
from ...core.files import PathLike
from ...io.netcdf import write_netcdf
from ..problems.problem import Problem, assess
from .stored import Chain, open_chain, parameters, thinned

PREDICTIONS, BLOCK = 200, 256
LARGEST_POINTWISE = 1e8  # draws times points


def _assessed(problem: Problem, points: np.ndarray) -> Iterator[tuple]:
    """The predictions, chi^2 and pointwise ln L of each. It waits once for each block of them."""
    for start in range(0, len(points), BLOCK):
        block = jax.device_put(list(points[start : start + BLOCK]))
        yield from jax.device_get([assess(problem, point)[2:] for point in block])


def data_groups(problem: Problem, values: np.ndarray) -> dict[str, xarray.Dataset]:
    """The groups of a chain that depend on the data. `values` is by chain, draw and parameter."""
    flat, names = values.reshape(-1, values.shape[-1]), list(problem.data)
    distinct, back = np.unique(flat, axis=0, return_inverse=True)
    shown = back[thinned(len(flat), PREDICTIONS)]
    counts = {name: len(x) for name, x in assess(problem, flat[0]).pointwise.items()}
    keeps_points = len(flat) * sum(counts.values()) <= LARGEST_POINTWISE
    predicted: dict[int, dict[str, np.ndarray]] = {}
    chi_sq, points = [], []
    for place, found in enumerate(_assessed(problem, distinct)):
        predicted |= {place: found[0]} if place in shown else {}
        chi_sq.append([found[1][name] for name in names])
        points += [np.concatenate([found[2][name] for name in names])] * keeps_points
    by_draw = np.array(chi_sq)[back]
    p_values = [problem.data[n].p_value(x).mean() for n, x in zip(names, by_draw.T, strict=True)]
    table = {
        "points": [counts[name] for name in names],
        "chi_sq": by_draw[by_draw.sum(axis=1).argmin()],
        "mean_chi_sq": by_draw.mean(axis=0),
        "p_value": p_values,
    }
    groups = {
        "prediction": xarray.Dataset(
            {n: (("sample", f"{n}_row"), np.stack([predicted[i][n] for i in shown])) for n in names}
        ),
        "goodness": xarray.Dataset(
            {n: ("data_set", x) for n, x in table.items()}, {"data_set": names}
        ),
    }
    if not keeps_points:
        warnings.warn(
            "The data have too many points to store log_likelihood.", ModelWarning, stacklevel=2
        )
        return groups
    coords = {"chain": np.arange(values.shape[0]), "draw": np.arange(values.shape[1])}
    coords["data_set"] = ("point", np.repeat(names, table["points"]))  # type: ignore[assignment]
    pointwise = np.array(points)[back].reshape(*values.shape[:2], -1)
    return groups | {
        "log_likelihood": xarray.Dataset({"data": (("chain", "draw", "point"), pointwise)}, coords)
    }


def _is_the_chains_own(problem: Problem, chain: xarray.DataTree, values: np.ndarray) -> bool:
    """Whether it gives the ln posterior that the chain stored."""
    rows = thinned(len(values), 12)
    scaled = problem._priors.to_scale(jax.numpy.asarray(values[rows]))
    u = np.asarray(problem._priors.to_normal(scaled))
    ln_like = [sum(assess(problem, x).terms.values()) for x in values[rows]]
    ln_like = np.array(ln_like) + np.asarray(jax.vmap(problem._priors.ln_excess)(scaled))
    stored = np.ravel(chain["sample_stats"]["lp"])[rows]
    return bool(np.allclose(ln_like - np.sum(u**2, axis=1) / 2, stored, rtol=1e-3, atol=0.05))


def check(chain: Chain, problem: Problem, out: PathLike | None = None) -> xarray.DataTree:
    """The chain with the groups `goodness`, `log_likelihood` and `prediction`, for these data.

    `sample` stores them already. This is for an older chain, or for data that it did not see.
    """
    tree = open_chain(chain, out)
    draws, shape = parameters(tree), tuple(tree["posterior"].sizes[n] for n in ("chain", "draw"))
    for name in set(problem.names) - draws.keys():
        raise InputError(f"{name} is free in the problem, but the chain has no draws of it.")
    for name in (draws.keys() - problem.names) & problem._bounds().keys():
        raise InputError(f"The chain draws {name}, which is not free in the problem.")
    problem._require_free()
    values = np.column_stack([draws[name] for name in problem.names])
    if not _is_the_chains_own(problem, tree, values):
        warnings.warn(
            "This is not the problem that the chain was drawn for. The p-values then test a "
            "prediction, and log_likelihood is not for leaving points out.",
            ModelWarning,
            stacklevel=2,
        )
    for name, group in data_groups(problem, values.reshape(*shape, -1)).items():
        tree[name] = xarray.DataTree(group)
    if out is not None:
        write_netcdf(out, tree)
    return tree
