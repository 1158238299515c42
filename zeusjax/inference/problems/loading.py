"""Problem files: case files with a [free] table and [[data]] tables."""

import dataclasses
import inspect
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ...cases.description import PATHS, Description
from ...cases.loading import with_keywords
from ...core.errors import InputError, InputTypeError, unknown_name
from ...core.files import PathLike
from ...inputs.ranges import Bounds
from ..likelihoods.backgrounds import RadioBackground, XrayBackground
from ..likelihoods.base import Term
from ..likelihoods.downloads import SOURCES
from ..likelihoods.forecast import Forecast
from ..likelihoods.galaxies import Bias, Uvlf
from ..likelihoods.global_signal import Global
from ..likelihoods.limits import Hera, Limits
from ..likelihoods.points import Tau
from ..likelihoods.power import Power
from ..likelihoods.reionization import NeutralFraction, PhotoionizationRate
from ..likelihoods.telescopes import TELESCOPES
from .priors import flat_priors, names_in
from .problem import Problem, default_names, nuisance

KINDS: dict[str, type[Term]] = {
    "power": Power,
    "global": Global,
    "hera": Hera,
    "limits": Limits,
    "forecast": Forecast,
    "uvlf": Uvlf,
    "bias": Bias,
    "tau": Tau,
    "neutral_fraction": NeutralFraction,
    "photoionization_rate": PhotoionizationRate,
    "xray_background": XrayBackground,
    "radio_background": RadioBackground,
}


def nuisance_bounds() -> dict[str, Bounds]:
    """Those of the parameters of all these kinds of data, by their short names."""
    found = (field for kind in KINDS.values() for field in dataclasses.fields(kind))
    return {field.name: field.metadata["bounds"] for field in found if "bounds" in field.metadata}


def _likelihood(kind: str, options: dict[str, Any], folder: Path) -> Term:
    for key in PATHS:
        if key in options and not isinstance(options[key], str):
            raise InputTypeError(f"{key} must be a file's name in quotes, not {options[key]!r}.")
        if key not in options:
            continue
        is_name = options[key] in SOURCES or (
            kind == "forecast" and options[key].lower() in TELESCOPES
        )
        if not is_name or (folder / options[key]).is_file():
            options[key] = folder / Path(options[key]).expanduser()
    accepted = dict(list(inspect.signature(KINDS[kind].__init__).parameters.items())[1:])
    for key in options.keys() - accepted:
        raise unknown_name(f"option of {kind} data:", key, [*accepted, "kind", "name"])
    if "path" not in options and accepted["path"].default is inspect.Parameter.empty:
        raise InputError(f"Data of kind {kind} need a path.")
    return KINDS[kind](**options)


def data_names(description: Description) -> list[str]:
    entries = [entry for entry, _ in description.data]
    for entry in entries:
        kind = entry.get("kind") if isinstance(entry, dict) else None
        if not isinstance(kind, str) or kind not in KINDS:
            raise unknown_name("kind of data", kind, KINDS)
    defaults = default_names(entry["kind"] for entry in entries)
    return [
        str(entry.get("name", default)) for entry, default in zip(entries, defaults, strict=True)
    ]


def load_problem(
    *sources: PathLike, overrides: Mapping[str, Any] | None = None, **keywords: Any
) -> Problem:
    """The problem of these files and presets. Values stack, later over earlier, and data add up.

    Args:
        overrides: Values by dotted name, applied last. Those of a data set start with "nuisance.".
        **keywords: Those of `Model`, which take the place of the files' values.
    """
    description, arguments, params = with_keywords(sources, overrides, keywords)
    data: dict[str, Term] = {}
    for (entry, folder), name in zip(description.data, data_names(description), strict=True):
        kind, options = (
            entry["kind"],
            {key: x for key, x in entry.items() if key not in ("kind", "name")},
        )
        if name in data:
            raise InputError(f"Two data sets are named {name!r}.")
        noise = f"{name}.noise"
        if (
            noise in names_in(flat_priors(description.free))
            or f"nuisance.{noise}" in description.values
        ):
            options.setdefault("noise", description.values.get(f"nuisance.{noise}", 25.0))
        data[name] = _likelihood(kind, options, folder)
    known = [number.name for number in nuisance(data)]
    for dotted, value in description.group("nuisance").items():
        if dotted not in known:
            raise unknown_name("nuisance parameter", dotted, known)
        name, _, field = dotted.partition(".")
        data[name] = data[name].with_values({field: value})
    return Problem(data=data, free=description.free, params=params, **arguments)
