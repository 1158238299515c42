"""The model over the draws of a chain: any output with its bands, and derived parameters."""

import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
import xarray

from ...core.errors import InputError, InputTypeError, ModelWarning, unknown_name
from ...core.files import PathLike
from ...core.resources import require_memory
from ...inputs.conversion import as_count, as_float
from ...io.netcdf import attributes, write_netcdf
from ...pipeline.doubts import warn_if_ionized
from ...pipeline.outputs import GRID_NAMES, OUTPUTS, PAIRED, coordinates, described
from ..likelihoods.base import grid_arguments, merged
from ..likelihoods.own import Custom, call_with
from ..problems.problem import Problem, Vector, outputs_at
from ..running.batches import batch
from .stored import Chain, model_of, open_chain, thinned

QUANTILES = (0.025, 0.16, 0.5, 0.84, 0.975)
Quantity = str | Callable
QUANTITY = re.compile(r"\s*(\w+)\s*(?:\((.*)\))?\s*")


def _warn_of_failures(ok: np.ndarray) -> None:
    if not ok.all():
        message = (
            f"The model has no answer on this grid for {np.sum(~ok)} of {len(ok)} "
            "draws, which are NaN."
        )
        warnings.warn(message, ModelWarning, stacklevel=3)


def bands(problem: Problem, values: np.ndarray, most: Any) -> xarray.Dataset:
    """Of the problem's outputs, over at most this many of these points."""
    values = values[thinned(len(values), as_count("draws", most, 1))]
    each = sum(8 * x.size for x in jax.eval_shape(outputs_at, problem, values[0]).values())
    require_memory(
        f"A prediction of {len(values)} draws", 3 * each * len(values), "Take fewer draws."
    )
    found = jax.device_get(batch(outputs_at, problem, values))
    if not (ok := found.pop("ok")).any():
        problem._check(values[0])
    _warn_of_failures(ok)
    warn_if_ionized(found.pop("_status"))
    variables = {"ok": ("sample", ok), "resolved": ("sample", found.pop("resolved"))} | {
        n: ("sample", x) for n, x in zip(problem.names, values.T, strict=True)
    }
    for name, x in found.items():
        variables[name] = described(name, x, ("sample",))
        variables[f"{name}_bands"] = described(
            name, np.quantile(x[ok], QUANTILES, axis=0), ("quantile",)
        )
    coords = coordinates(problem.model._grid()) | {"quantile": list(QUANTILES)}
    return xarray.Dataset(variables, coords, attributes("prediction", problem._case_text()))


def write_bands(found: xarray.Dataset, out: PathLike | None, plot: PathLike | None) -> None:
    if out is not None:
        write_netcdf(out, found)
    if plot is not None:
        from ...io.figures import save_figure
        from .figure import bands_figure

        save_figure(bands_figure(found), plot)


def predict(
    chain: Chain,
    out: PathLike | None = None,
    *,
    plot: PathLike | None = None,
    draws: int = 1000,
    problem: Problem | None = None,
    **grid: Any,
) -> xarray.Dataset:
    """Outputs over the draws of a chain. Each has `NAME_bands`: its median, 68% and 95%.

    Args:
        chain: A file of `sample` or `evidence`, or what they give.
        out, plot: A NetCDF file and an image file to write.
        draws: The most that are used, evenly spread.
        problem: Needed only for physics of your own, which a chain cannot store.
        **grid: `outputs`, and any grids of `Model`. The default is those of the chain's case.
    """
    if plot is not None:
        from ...io.figures import check_format

        check_format(plot)
    found = bands(*model_of(open_chain(chain, out, plot), problem, grid), draws)
    write_bands(found, out, plot)
    return found


def _at_point(text: str) -> tuple[str, Custom]:
    """The output that "delta_sq_21(z=8, k=0.2)" names, and what reads it from a signal."""
    if not (found := QUANTITY.fullmatch(text)) or found[1] not in OUTPUTS:
        raise unknown_name("output", found[1] if found else text, OUTPUTS)
    name, dims = found[1], OUTPUTS[found[1]].dims
    pairs = [part.partition("=") for part in (found[2] or "").split(",") if part.strip()]
    alias = {"z": "z_uv"} if "z_uv" in dims else {}
    try:
        axes = {alias.get(key.strip(), key.strip()): float(value) for key, _, value in pairs}
    except ValueError:
        axes = {"": 0.0}
    if axes.keys() - {PAIRED.get(dim) for dim in dims} != set(dims):
        form = f"{name}({', '.join(f'{dim}=VALUE' for dim in dims)})" if dims else name
        raise InputError(f"Write {text!r} as {form}.")
    return name, Custom(lambda signal: getattr(signal, name), outputs=name, **axes)  # type: ignore[arg-type]


def _named(quantities: Any) -> dict[str, Quantity]:
    if not isinstance(quantities, Mapping):
        listed = [quantities] if isinstance(quantities, str) or callable(quantities) else quantities
        quantities = {
            "".join(x.split()) if isinstance(x, str) else getattr(x, "__name__", ""): x
            for x in listed
        }
    for name, quantity in quantities.items():
        if not isinstance(quantity, str) and not callable(quantity):
            raise InputTypeError(f"A derived parameter is text or a function, not {quantity!r}.")
        if (
            not isinstance(name, str)
            or not re.fullmatch(r"[^/<]+", name)
            or name in ("chain", "draw")
        ):
            raise InputError(f"{name!r} cannot name a derived parameter: give a mapping of names.")
    if not quantities:
        raise InputError("Name a derived parameter, such as tau or t21(z=17).")
    return dict(quantities)


def _over_draws(compute: Callable, problem: Problem, values: np.ndarray) -> dict[str, np.ndarray]:
    def at(problem: Problem, point: Vector) -> tuple[dict[str, Any], Any, Any]:
        signal = problem.signal(point)
        return compute(signal), signal.ok, signal._status

    distinct, back = np.unique(values, axis=0, return_inverse=True)
    found, ok, status = jax.device_get(batch(at, problem, distinct))
    _warn_of_failures(ok[back])
    warn_if_ionized(status)
    return {name: np.where(ok, x, np.nan)[back] for name, x in found.items()}


def derive(
    chain: Chain,
    quantities: Quantity | Sequence[Quantity] | Mapping[str, Quantity],
    out: PathLike | None = None,
    *,
    problem: Problem | None = None,
    **grid: Any,
) -> xarray.DataTree:
    """The chain with derived parameters beside the free ones, in its `posterior`.

    Args:
        quantities: Each is an output at a point, such as "tau", "z_midpoint", "t21(z=17)" or
            "delta_sq_21(z=8, k=0.2)", or a JAX function that gives one number. That gets a signal,
            and `params` and `cosmology` if it has those arguments. A mapping names them.
        out, problem: As for `predict`.
        **grid: Of the signal that the functions get, as for `predict`.
    """
    tree, named = open_chain(chain, out), _named(quantities)
    posterior = tree["posterior"].to_dataset()
    for name in (n for n in named if n in posterior and not posterior[n].attrs.get("derived")):
        raise InputError(f"{name} is a free parameter of the chain.")
    points = {name: _at_point(text) for name, text in named.items() if isinstance(text, str)}
    functions = {name: function for name, function in named.items() if callable(function)}
    if grid and not functions:
        raise InputError("A grid is for functions. An output has its point in brackets: t21(z=17).")

    def of_points(signal: Any) -> dict[str, Any]:
        return {
            name: reader.compare(reader.predict(signal)) for name, (_, reader) in points.items()
        }

    def of_functions(signal: Any) -> dict[str, Any]:
        given = {"params": signal._case.params, "cosmology": signal._case.cosmology}
        return {n: as_float(n, call_with(f, signal, **given)) for n, f in functions.items()}

    found: dict[str, np.ndarray] = {}
    if points:
        needed = grid_arguments(merged(reader.needs() for _, reader in points.values()))
        found |= _over_draws(
            of_points, *model_of(tree, problem, dict.fromkeys(GRID_NAMES) | needed)
        )
    if functions:
        found |= _over_draws(of_functions, *model_of(tree, problem, grid))
    shape = posterior.sizes["chain"], posterior.sizes["draw"]
    for name in named:
        attrs = OUTPUTS[points[name][0]].attributes if name in points else {}
        posterior[name] = ("chain", "draw"), found[name].reshape(shape), attrs | {"derived": 1}
    tree["posterior"] = xarray.DataTree(posterior)
    if out is not None:
        write_netcdf(out, tree)
    return tree
