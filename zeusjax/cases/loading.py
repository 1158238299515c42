"""From the description of a case to its model and parameters."""

from collections.abc import Callable, Mapping
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from .. import modules
from ..core.errors import InputError, InputTypeError, unknown_name
from ..core.files import PathLike
from ..inputs.angle import model_mu
from ..inputs.axes import AXES
from ..inputs.case import CallInputs
from ..inputs.params import Cosmology, Params
from ..inputs.ranges import raise_first
from ..inputs.settings import SWITCHES, Settings
from ..inputs.trees import dotted_names, replace
from ..model import Model
from .description import PROCESSES, TABLES, Description, describe, slots_among
from .spectra import OPTIONS, read_spectrum

MODEL_NAMES = [*SWITCHES, "mu", "outputs"]


def _axis(name: str, value: Any) -> Any:
    """A list as it is, or {linear = [first, last, count]} or {log = [...]} written out."""
    if not isinstance(value, dict):
        return value
    spacings: dict[str, Callable] = {"linear": np.linspace, "log": np.geomspace}
    match list(value.items()):
        case [(kind, [int() | float() as first, int() | float() as last, int(count)])]:
            if kind not in spacings:
                raise unknown_name("spacing", kind, spacings)
            if not 0 < count <= AXES[name].longest:
                raise InputError(f"{name} has {count} values: it needs 1 to {AXES[name].longest}.")
            if not np.isfinite([first, last]).all() or (kind == "log" and min(first, last) <= 0):
                return [first, last]  # which the model refuses by name
            return spacings[kind](first, last, count)
    raise InputError(f"grid.{name} must be a list, or {{ linear = [first, last, count] }}, or log.")


def _reading_options(given: dict[str, Any]) -> dict[str, Any]:
    """Take from a module's values those that say how to read its table."""
    options: dict[str, Any] = {}
    for name in [name for name in given if name.partition(".")[0] in OPTIONS]:
        option, _, key = name.partition(".")
        options[option] = (
            {**options.get(option, {}), key: given.pop(name)} if key else given.pop(name)
        )
    return options


def _module(slot: str, given: dict[str, Any]) -> Any:
    name = given.pop("module", None)
    if name is None:
        raise InputError(f'{slot}.{next(iter(given))} needs a module: set {slot}.module = "NAME".')
    if name == "none" and not given:
        return None
    allowed = modules.FOR_SLOT["process" if slot.startswith(PROCESSES) else slot.rpartition(".")[2]]
    kind = next((kind for kind in allowed if kind.__name__ == name), None)
    if kind is None:
        raise unknown_name(f"module for {slot}:", name, [kind.__name__ for kind in allowed])
    if kind is modules.Tabulated and isinstance(given.get("path"), Path):
        options = _reading_options(given)
        given |= read_spectrum(slot, given.pop("path"), **options)
    valid = [f.name for f in fields(kind)]
    for key in given.keys() - valid:
        raise unknown_name("parameter", f"{slot}.{key}", [f"{slot}.{name}" for name in valid])
    try:
        return kind(**given)
    except InputError as error:
        raise InputError(f"{slot}: {error}") from None


def resolve(description: Description) -> tuple[dict[str, Any], Params]:
    """The arguments of Model, and the parameters. This is quick, and raises on any bad value."""
    slots = slots_among(description.values)
    in_slots = tuple(f"{slot}." for slot in slots)
    flat = {n: v for n, v in description.values.items() if not n.startswith(in_slots)}
    valid = [
        *dotted_names(Params()),
        *dotted_names(Cosmology(), "cosmology."),
        *(f"model.{name}" for name in MODEL_NAMES),
        *(f"grid.{name}" for name in AXES),
    ]
    for name, value in flat.items():
        if name in TABLES:
            raise InputTypeError(f"{name} must be a table, not {value!r}.")
        if name not in valid and not name.startswith(("class.", "nuisance.")):
            raise unknown_name("name", name, valid)
    flat |= {slot: _module(slot, given) for slot in slots if (given := description.group(slot))}

    def of(*tables: str) -> dict[str, Any]:
        return {name: value for name, value in flat.items() if name.split(".")[0] in tables}

    params = replace(Params(), of(*(f.name for f in fields(Params))))
    cosmology = Cosmology().replace(of("cosmology"))
    arguments = description.group("model")
    mu = model_mu(arguments.get("mu"), Settings.among(arguments))
    raise_first(CallInputs(params, mu, cosmology).numbers())
    arguments |= {name: _axis(name, value) for name, value in description.group("grid").items()}
    return arguments | {
        "cosmology": cosmology,
        "class_settings": description.group("class"),
    }, params


def with_keywords(
    sources: tuple[PathLike, ...], overrides: Mapping[str, Any] | None, keywords: Mapping[str, Any]
) -> tuple[Description, dict[str, Any], Params]:
    """A stack of cases under some keywords of `Model`: its description, arguments and values."""
    tables = dict.fromkeys(AXES, "grid") | dict.fromkeys(MODEL_NAMES, "model")
    whole = {"cosmology": "cosmology.", "class_settings": "class."}
    for name, value in keywords.items():
        if name not in tables | whole:
            hint = unknown_name("model setting", name, tables | whole)
            raise InputError(f'{hint} Parameters go in overrides={{"pop2.l40": 10}}.')
        dotted = whole.get(name) or f"{tables[name]}.{name}"
        for key in overrides or ():
            if key == dotted or (name in whole and key.startswith(dotted)):
                raise InputError(f"{name} = {value!r} and the override {key} cannot both be given.")
    given = {f"{tables[name]}.{name}": x for name, x in keywords.items() if name in tables}
    description = describe(sources, {**(overrides or {}), **given}, has_grid="z" in keywords)
    arguments, params = resolve(description)
    return description, arguments | {n: x for n, x in keywords.items() if n in whole}, params


def load(
    *sources: PathLike, overrides: Mapping[str, Any] | None = None, **keywords: Any
) -> tuple[Model, Params]:
    """The model and parameters of case files, presets or results, later over earlier.

    For example, `model, params = load("park19", z=[7, 8], k=[0.2])`.

    Args:
        overrides: Values by dotted name, such as `{"pop2.l40": 10}`, applied last.
        **keywords: Those of `Model`, which take the place of the files' values.
    """
    _, arguments, params = with_keywords(sources, overrides, keywords)
    return Model(**arguments), params
