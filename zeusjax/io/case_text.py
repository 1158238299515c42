"""Writing a whole case as TOML, from which it can be run again."""

from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import numpy as np
import tomli_w

from .. import modules
from ..inputs.angle import Spherical
from ..inputs.case import Case
from ..inputs.trees import Processes, fields_of
from .formats import CASE_FORMAT


def _table(node: Any) -> dict[str, Any]:
    table: dict[str, Any] = {}
    for name, field in fields_of(node).items():
        value = getattr(node, name)
        if isinstance(value, eqx.Module | Processes):
            named = _module_name(value) if field.metadata.get("slot") else {}
            table |= {name: found} if (found := named | _table(value)) else {}
        elif eqx.is_array(value):
            table[name] = np.asarray(value).tolist()
        elif value is not None:
            table[name] = value if isinstance(value, str | int | float) else repr(value)
    return table


def _module_name(module: Any) -> dict[str, str]:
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
    params = _table(case.params)
    params["uv"]["conserve_light"] = case.settings.conserves_light(case.params.uv.conserve_light)
    document = {
        "format_version": CASE_FORMAT,
        **params,
        "cosmology": _table(case.cosmology),
        "class": dict(case.class_settings),
        "model": model,
        "grid": {name: np.asarray(v).tolist() for name, v in grid.items() if v is not None},
    }
    return tomli_w.dumps({name: value for name, value in document.items() if value != {}})
