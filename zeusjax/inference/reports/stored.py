"""A chain from a file or from memory, and the model that it was drawn with."""

import tomllib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w
import xarray

from ...cases.description import CaseText, describe
from ...cases.loading import resolve
from ...core.errors import InputError, InputTypeError, unknown_name
from ...core.files import PathLike, check_writable, protect, same_file
from ...io.netcdf import ENGINE, stored_case
from ...io.tables.sources import is_path
from ...pipeline.outputs import GRID_NAMES
from ..problems.priors import flat_priors
from ..problems.problem import RESERVED, Problem, with_evolution

Chain = xarray.DataTree | PathLike


def open_chain(chain: Any, *outputs: PathLike | None) -> xarray.DataTree:
    """A copy that can be added to. `outputs` are checked before any work is done."""
    check_writable(*filter(None, outputs))
    for out in filter(None, outputs):
        if is_path(chain) and same_file(chain, out):
            raise InputError(f"Cannot write {out}: it is the chain that is read.")
    tree = chain
    if is_path(chain):
        stored_case(chain)  # checks its format
        protect(chain)
        with xarray.open_datatree(chain, engine=ENGINE) as stored:
            tree = stored.load()
    if not isinstance(tree, xarray.DataTree):
        raise InputTypeError(
            f"A chain is a path, or what `sample` gives, not {type(chain).__name__}."
        )
    if "posterior" not in tree.children or "priors" not in tree.attrs:
        raise InputError(
            f"{chain if is_path(chain) else 'This'} is not a result of sample or evidence."
        )
    inputs = tree.attrs.get("inputs", "").split("\n")
    for out in (Path(out) for out in filter(None, outputs)):
        if out.exists() and out.resolve().name in inputs:
            raise InputError(f"Cannot write {out}: it is an input of the chain's problem.")
    return tree.copy()


def priors_of(chain: xarray.DataTree) -> dict[str, Any]:
    return flat_priors(tomllib.loads(chain.attrs["priors"])["free"])


def parameters(chain: xarray.DataTree, derived: bool = False) -> dict[str, np.ndarray]:
    """The draws of each free parameter, from all the chains in turn."""
    found = chain["posterior"].to_dataset().items()
    return {str(n): x.values.ravel() for n, x in found if derived or not x.attrs.get("derived")}


def model_of(
    chain: xarray.DataTree,
    problem: Problem | None,
    grid: Mapping[str, Any],
    sources: Sequence[PathLike] = (),
    overrides: Mapping[str, Any] | None = None,
) -> tuple[Problem, np.ndarray]:
    """A problem with no data, on this grid, and the values of its free parameters at each draw.

    Args:
        problem: Gives the case, where the stored one has physics of the user's own.
    """
    for name in grid.keys() - {*GRID_NAMES, "outputs"}:
        raise unknown_name("grid", name, [*GRID_NAMES, "outputs"])
    draws, stored = parameters(chain), CaseText(chain.attrs["case"])
    if problem is None:
        changed, original = (
            describe((stored, *sources), overrides),
            describe((stored,), None).values,
        )
        for name in (n for n in draws if changed.values.get(n) != original.get(n)):
            raise InputError(f"{name} cannot be set, since the chain draws it.")
        try:
            arguments, params = resolve(changed)
        except InputError as error:
            if "module for" not in str(error):
                raise
            raise InputError(f"{error} For your own physics, pass `problem` in Python.") from None
    else:
        arguments, params = problem._arguments(), problem.params
    plain = Problem(params=with_evolution(params, draws), **arguments | dict(grid))
    ties = {n: x["same_as"] for n, x in priors_of(chain).items() if list(x) == ["same_as"]}
    for name in list(ties) * len(ties):
        draws |= {name: draws[ties[name]]} if ties[name] in draws else {}
    draws = {name: x for name, x in draws.items() if name.partition(".")[0] in RESERVED}
    for name in draws.keys() - plain._bounds().keys():
        raise InputError(f"The chain draws {name}, which this model does not have.")
    count = chain["posterior"].sizes["chain"] * chain["posterior"].sizes["draw"]
    return plain._with_free(tuple(draws)), np.reshape(list(draws.values()), (-1, count)).T


def thinned(count: int, most: int) -> np.ndarray:
    """The places of at most this many draws, evenly spread."""
    return np.unique(np.linspace(0, count - 1, min(count, most)).round().astype(int))


def case_for(chain: xarray.DataTree, data_sets: Sequence[str]) -> CaseText:
    """The stored case, with the nuisance parameters of only these data sets."""
    case = tomllib.loads(chain.attrs["case"])
    kept = {n: x for n, x in case.pop("nuisance", {}).items() if n.partition(".")[0] in data_sets}
    return CaseText(tomli_w.dumps(case | {"nuisance": kept}))
