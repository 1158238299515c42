"""Trees of arrays as text, with their values."""

import dataclasses
from collections.abc import Mapping
from textwrap import indent
from typing import Any

import equinox as eqx
import jax
import numpy as np

WIDTH = 88


def _array(value: Any) -> str:
    if isinstance(value, jax.core.Tracer):
        return f"<traced, of shape {value.shape}>"
    value = np.asarray(value)
    shown = {"float_kind": "{:.7g}".format if value.ndim == 0 else "{:.4g}".format}
    if value.ndim > 1 and value.size > 12:
        return f"<shape {value.shape}, from {value.min():.4g} to {value.max():.4g}>"
    text = np.array2string(value, separator=", ", threshold=12, formatter=shown)  # type: ignore[arg-type]
    return " ".join(text.split()) + (f" ({value.size} values)" if "..." in text else "")


def listed(title: str, values: Mapping[str, Any], units: Mapping[str, str] | None = None) -> str:
    """`title(name=value, ...)`, on one line if that fits. A value of None is left out."""
    items = []
    for name, value in values.items():
        unit = (units or {}).get(name, "1") if eqx.is_array(value) else "1"
        if value is not None and not (isinstance(value, dict) and not value):
            items.append(f"{name}={_text(value)}" + ("" if unit == "1" else f" {unit}"))
    line = f"{title}({', '.join(items)})"
    if len(line) <= WIDTH and "\n" not in line:
        return line
    return f"{title}(\n" + indent("".join(f"{item},\n" for item in items), "  ") + ")"


def readable(module: eqx.Module, units: Mapping[str, str] | None = None) -> str:
    """Any Module, with the values of its arrays where equinox shows their types."""
    names = [field.name for field in dataclasses.fields(module) if field.repr]
    return listed(type(module).__name__, {name: getattr(module, name) for name in names}, units)


def _text(value: Any) -> str:
    if eqx.is_array(value):
        return _array(value)
    if isinstance(value, dict) and type(value) is not dict:
        return listed(type(value).__name__, value)
    plain = isinstance(value, eqx.Module) and type(value).__repr__ is eqx.Module.__repr__
    return readable(value) if plain else repr(value)
