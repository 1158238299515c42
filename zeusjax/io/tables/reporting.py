"""Saying what was read from a table, and what was not."""

import logging
from collections.abc import Callable

from .headings import squeezed
from .matching import may_matter
from .table import Table

LOG = logging.getLogger("zeusjax")


def _left_out(table: Table) -> dict[int, list[str]]:
    """The cells of each column that has some, and was neither read nor set aside."""
    places = set(range(len(table.headings))) - table.taken.keys() - table.ignored
    return {place: cells for place in sorted(places) if any(cells := table.cells_at(place))}


def _label(table: Table, place: int) -> str:
    return table.headings[place].text or f"column {place + 1}"


def report(table: Table, *remarks: str, suspect: Callable[[list[str]], bool] | None = None) -> None:
    """Log what was read, and warn of what was left out and may matter.

    Args:
        suspect: Whether the cells of any other column might be ones that the reader lacks.
    """
    left, matched = _left_out(table), {place for place, _ in table.matches.values()}
    for place, cells in left.items():
        matters = may_matter(table.headings[place], cells) or (suspect and suspect(cells))
        if matters and place not in matched:
            given = f'"{_label(table, place)}"' if table.headings[place].text else place + 1
            table.warn(
                f"the column {_label(table, place)!r} was not understood, and may change the "
                f"meaning. Say what it is, with columns = {{ NAME = {given} }} and one of "
                f"{', '.join(table.schema.roles[:12])}. Or set columns = {{ ignore = {given} }}."
            )
    columns = [
        said
        if squeezed(table.headings[i].name) in ("", squeezed(said.split()[0]))
        else f"{said} from {_label(table, i)!r}"
        for i, said in sorted(table.taken.items())
    ]
    columns += [f"{name} = {value:g}" for name, value in table.constants.items()]
    total = len(table.sheet.rows)
    rows = (
        f"{total} row{'s' * (total > 1)}"
        if len(table) == total
        else f"{len(table)} of {total} rows"
    )
    parts = [f"{rows} of {', '.join(columns)}", *filter(None, remarks)]
    if names := [_label(table, place) for place in sorted({*left, *table.ignored})]:
        parts.append(f"left out {', '.join(names)}")
    LOG.info("Read %s: %s.", table.source, "; ".join(parts))
