"""Choosing rows by a range or a tag."""

from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any

import numpy as np

from ...core.errors import InputError, InputTypeError, unknown_column, unknown_name
from .cells import is_number
from .matching import find_column
from .measurements import measurements
from .table import Table, as_mapping


def selected(
    table: Table, select: Any, derived: Mapping[str, Callable[[Table], np.ndarray]] | None = None
) -> Table:
    """The rows within each range, ends included, or with each tag.

    Args:
        derived: How to find those of the reader's columns that are not just `values`.
    """
    derived = derived or {}
    for name, given in as_mapping("select", select, "{ z = [low, high] }").items():
        wanted = list(given) if isinstance(given, list | tuple | np.ndarray) else [given]
        if name == "sheet":
            continue
        if wanted and all(isinstance(tag, str) for tag in wanted):
            keep, asked = _tagged(table, name, wanted), " or ".join(map(repr, wanted))
        elif len(wanted) in (1, 2) and all(isinstance(end, Real) for end in wanted):
            values = derived[name](table) if name in derived else _numbers_of(table, name)
            low, high, slack = min(wanted), max(wanted), 1e-9 * np.abs(values)
            keep = (values >= low - slack) & (values <= high + slack)
            asked = f"{low:g} to {high:g}"
        else:
            raise InputTypeError(
                f"select.{name} must be [low, high], a number, or text, not {given!r}."
            )
        if not keep.any():
            raise InputError(f"{table.source} has no selected row with {name} = {asked}.")
        table = table.where(keep)
    return table


def _place(table: Table, name: str) -> int:
    if name in table.matches:
        return table.matches[name][0]
    try:
        return find_column(table.source, table.headings, name)
    except InputError:
        names = dict.fromkeys([*table.matches, *table.constants, *filter(None, table.sheet.header)])
        raise unknown_column("column to select by", name, names) from None


def _numbers_of(table: Table, name: str) -> np.ndarray:
    if name in table.schema.measured:
        return measurements(table, name, with_errors=False).value
    if table.has(name) and any(column.name == name for column in table.schema.columns):
        return table.values(name, blank=True)
    table.taken.setdefault(place := _place(table, name), name)
    return table.plain(name, table.cells_at(place), True, True)


def _tagged(table: Table, name: str, tags: list[str]) -> np.ndarray:
    """Without a column of that name, a `tag` may be in any."""
    anywhere = name == "tag" and "tag" not in (heading.name for heading in table.headings)
    places = range(len(table.headings)) if anywhere else [_place(table, name)]
    lowered = [tag.strip().lower() for tag in tags]
    found = {i: np.isin([cell.lower() for cell in table.cells_at(i)], lowered) for i in places}
    for place in (place for place, hits in found.items() if hits.any()):
        table.taken.setdefault(place, table.headings[place].text)
    seen = {cell for place in places for cell in table.cells_at(place) if not is_number(cell)}
    seen |= {cell for place, hits in found.items() if hits.any() for cell in table.cells_at(place)}
    for tag in tags:
        if not any(cell.lower() == tag.strip().lower() for cell in seen) and not is_number(tag):
            raise unknown_name(f"{name} in {table.source}:", tag, sorted(seen - {""}))
    return np.any(list(found.values()), axis=0)
