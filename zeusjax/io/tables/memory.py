"""Tables that are already in memory: mappings, and those of pandas, astropy, xarray and NumPy."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from ...core.errors import InputError, InputTypeError
from .cells import as_typed, is_blank
from .sheet import Expected, Sheet, check_size

IN_MEMORY = "the table in memory"


def as_cell(value: Any) -> str:
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    text = "" if value is None else str(value)
    return "" if text in ("<NA>", "NaT") else as_typed(text).strip()


def _unit(values: Any) -> str:
    """Of astropy, of xarray, or of pint and unyt."""
    attached = getattr(values, "attrs", {})
    found = [attached.get("units"), attached.get("unit")]
    found += [getattr(values, name, None) for name in ("unit", "units")]
    return next((str(unit) for unit in found if unit is not None), "")


def _cells(source: str, name: str, values: Any) -> tuple[list[str], str]:
    unit = _unit(values)
    if isinstance(values, list | tuple) and any(map(_unit, values)):
        from astropy.units import Quantity

        try:
            return _cells(source, name, Quantity(values))
        except (TypeError, ValueError):
            raise InputError(f"{source}: the units within {name!r} do not agree.") from None
    mask = np.ma.getmaskarray(values) if hasattr(values, "filled") else False
    try:
        array = np.asarray(values, object if isinstance(values, list | tuple) else None)
    except (TypeError, ValueError):
        raise InputTypeError(f"{source}: {name!r} is not a list of values.") from None
    if array.ndim > 1:
        raise InputTypeError(f"{source}: {name!r} has shape {array.shape}, and so is no column.")
    check_size(source, array.size)
    listed = np.where(mask, "", array.astype(object))
    return [as_cell(value) for value in listed.ravel().tolist()], unit


def from_columns(
    source: str, columns: Iterable[tuple[Any, Any]], notes: Iterable[str] = ()
) -> Sheet:
    """A single value stands for a whole column."""
    named = [(as_cell(name), values) for name, values in columns]
    check_size(source, 0, len(named))
    found = [_cells(source, name, values) for name, values in named]
    single = [not isinstance(v, list | tuple) and np.ndim(v) == 0 for _, v in named]
    lengths = {len(cells) for (cells, _), one in zip(found, single, strict=True) if not one}
    if len(lengths) > 1:
        raise InputError(f"{source} has columns of different lengths: {sorted(lengths)}.")
    length = max(lengths, default=1)
    filled = (
        cells * length if one else cells for (cells, _), one in zip(found, single, strict=True)
    )
    rows = [
        (number, list(row))
        for number, row in enumerate(zip(*filled, strict=True), 1)
        if not all(map(is_blank, row))
    ]
    if not rows:
        raise InputError(f"{source} has no rows of numbers.")
    header, units = [name for name, _ in named], [[unit] if unit else [] for _, unit in found]
    return Sheet(source, header, units, [r for _, r in rows], [n for n, _ in rows], list(notes))


def from_astropy(source: str, table: Any) -> Sheet:
    notes = [getattr(table[name].info, "description", None) for name in table.colnames]
    notes += [table.meta.get(key) for key in ("comments", "COMMENT", "notes")]
    columns = [(name, table[name]) for name in table.colnames if table[name].ndim == 1]
    columns += [(name, "array") for name in table.colnames if table[name].ndim > 1]
    return from_columns(source, columns, map(str, filter(None, notes)))


def _from_pandas(frame: Any) -> Sheet:
    units = frame.attrs.get("units")
    frame = frame.reset_index() if any(frame.index.names) else frame
    columns = []
    for name, values in frame.items():
        name, *beside = name if isinstance(name, tuple) else (name,)  # two rows of headings
        beside += [units.get(name, "")] if isinstance(units, Mapping) else []
        stated = (f" [{unit}]" for unit in beside if unit and not str(unit).startswith("Unnamed"))
        columns.append((f"{name}{''.join(stated)}", values.to_numpy()))
    return from_columns(IN_MEMORY, columns)


def from_xarray(source: str, data: Any, expected: Expected) -> Sheet:
    """A row for each point of the known variables. Any other axis would repeat the rows."""
    data = data if hasattr(data, "data_vars") else data.to_dataset(name=data.name or "value")
    known = [data[name] for name in data.data_vars if expected.known([str(name)])]
    sizes = {dim: size for one in known or data.values() for dim, size in one.sizes.items()}
    check_size(source, int(np.prod(list(sizes.values()))))
    columns: list[tuple[Any, Any]] = []
    for name, variable in data.variables.items():
        unit, fits = _unit(variable) or _unit(variable.data), set(variable.dims) <= set(sizes)
        values = np.ravel(variable.set_dims(sizes).values) if fits else "array"
        columns.append((f"{name} [{unit}]" if unit else name, values))
    return from_columns(source, columns)


def read_memory(data: Any, expected: Expected) -> Sheet:
    if hasattr(data, "colnames"):
        return from_astropy(IN_MEMORY, data)
    if hasattr(data, "dims") and hasattr(data, "coords"):
        return from_xarray(IN_MEMORY, data, expected)
    if hasattr(data, "reset_index") and hasattr(data, "columns"):
        return _from_pandas(data)
    if isinstance(data, Mapping):
        return from_columns(IN_MEMORY, data.items())
    if names := getattr(getattr(data, "dtype", None), "names", None):
        return from_columns(IN_MEMORY, ((name, data[name]) for name in names))
    if getattr(data, "ndim", 0) in (1, 2):
        return from_columns(IN_MEMORY, (("", values) for values in data.reshape(len(data), -1).T))
    raise InputTypeError(
        "Data must be a path, a dict of columns, a DataFrame, an astropy Table or an xarray "
        f"Dataset, not {type(data).__name__}."
    )
