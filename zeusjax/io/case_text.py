"""Writing a whole case as TOML, from which it can be run again."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import numpy as np
import tomli_w

from .. import modules
from ..inputs.angle import Spherical
from ..inputs.case import Case
from .formats import CASE_FORMAT


def _table(node: Any) -> dict[str, Any]:
    table: dict[str, Any] = {}
    for field in dataclasses.fields(node):
        value = getattr(node, field.name)
        if isinstance(value, eqx.Module):
            table[field.name] = _module_name(value) if field.metadata.get("slot") else {}
            table[field.name] |= _table(value)
        elif eqx.is_array(value):
            table[field.name] = np.asarray(value).tolist()
        elif value is not None:
            table[field.name] = value if isinstance(value, str | int | float) else repr(value)
    return table


def _module_name(module: eqx.Module) -> dict[str, str]:
    """A user's own module is recorded by its full name, though no case file can load it."""
    kind = type(module)
    shipped = getattr(modules, kind.__name__, None) is kind
    return {"module": kind.__name__ if shipped else f"{kind.__module__}.{kind.__qualname__}"}


def case_text(case: Case, grid: Mapping[str, Any], outputs: Sequence[str] | None = None) -> str:
    """Every value and every switch, defaults too."""
    model = (
        {name: "none" if x is None else x for name, x in vars(case.settings).items()}
        | {"mu": str(case.mu) if isinstance(case.mu, Spherical) else float(case.mu)}
        | ({"outputs": outputs} if outputs else {})
    )
    document = {
        "format_version": CASE_FORMAT,
        **_table(case.params),
        "cosmology": _table(case.cosmology),
        "class": dict(case.class_settings),
        "model": model,
        "grid": {name: np.asarray(v).tolist() for name, v in grid.items() if v is not None},
    }
    return tomli_w.dumps({name: value for name, value in document.items() if value != {}})
