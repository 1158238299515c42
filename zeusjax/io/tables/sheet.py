"""Finding the header, the units and the rows among lines of cells."""

import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

from ...core.errors import InputError
from .cells import is_blank, is_number
from .units import NO_UNIT, UNIT_LIKE

MAX_ROWS, MAX_COLUMNS = 1_000_000, 5000
SAMPLE = 2000  # lines in which the header and the first row are sought
# Below a header, these are no units: the numbers of the columns, their types, and rules.
DECORATION = re.compile(r"[(\[]\d+[)\]]|(?:float|int|str|double|char|real)\d*|[-=:_+\s]*")


class Expected(NamedTuple):
    """What a reader and its user know of a table before it is read."""

    known: Callable[[Sequence[str]], int]  # the number of names in a line that they know
    listed: int = 0  # the number of columns, if the user lists them all


class Line(NamedTuple):
    number: int
    cells: list[str]  # none for a comment
    text: str = ""
    readings: tuple[list[str], ...] = ()  # of a comment, as cells


class Sheet(NamedTuple):
    """A table as text. Every row has a cell for each column."""

    source: str
    header: list[str]  # empty names, where there is none
    units: list[list[str]]  # of each column, from outside its name
    rows: list[list[str]]
    lines: list[int]  # where each row is in the source
    notes: list[str]  # titles, comments and footnotes


def check_size(source: object, rows: int, columns: int = 0) -> None:
    if rows > MAX_ROWS:
        raise InputError(f"{source} has more than the limit of {MAX_ROWS} rows.")
    if columns > MAX_COLUMNS:
        raise InputError(f"{source} has more than the limit of {MAX_COLUMNS} columns.")


def _filled(cells: list[str]) -> int:
    """Up to the last cell that is not empty."""
    return next((len(cells) - i for i, cell in enumerate(reversed(cells)) if cell), 0)


def _numbers(cells: list[str]) -> int:
    return sum(map(is_number, cells))


def _look_like_units(cells: list[str]) -> bool:
    """Each is a unit, stands in brackets, or says that there is none."""
    units = [bool(UNIT_LIKE.search(cell)) and not is_number(cell) for cell in cells]
    marked = [cell[:1] in "[(" or cell.lower() in NO_UNIT for cell in cells]
    return any(units) and all(map(max, units, marked))


def _header(lines: list[Line], row: list[str], expected: Expected) -> tuple[int, list[str]]:
    """The last line with most known names, or else the last words with a name for each column.

    A comment, which may be prose, counts only if it has as many cells as this row.
    """
    best, found = (0, False), (-1, list[str]())
    for place, line in enumerate(lines):
        for cells in line.readings or [line.cells]:
            known, fits = expected.known(cells), _filled(row) <= _filled(cells) <= len(row)
            if line.cells and (len(cells) > len(row) or expected.listed != _filled(row)):
                fits |= known > 1 or (known == 1 and len(cells) > len(row) > expected.listed)
            near = place >= len(lines) - 2 and not (_numbers(cells) or _look_like_units(cells))
            if fits and (known or near) and (rank := (known, bool(line.cells))) >= best:
                best, found = rank, (place, cells)
    return found


def make_sheet(source: str, lines: list[Line], expected: Expected, exact: bool = False) -> Sheet:
    """No line with a number in it is left out, but for comments and titles above the header.

    Args:
        exact: Whether a row cannot leave a cell empty.
    """
    lines = [x for x in lines if x.readings or not all(map(DECORATION.fullmatch, x.cells))]
    check_size(source, len(lines) - SAMPLE, max((len(line.cells) for line in lines), default=0))
    counts = [_numbers(line.cells) for line in lines[:SAMPLE]]
    if not (most := max(counts, default=0)):
        raise InputError(f"{source} has no rows of numbers.")
    first = next(place for place, count in enumerate(counts) if 2 * count > most)
    place, header = _header(lines[:first], lines[first].cells, expected)
    if not header:  # a title then has no number, or another width than the rows
        width = max(_filled(line.cells) for line in lines[first:])
        place = next(i for i, x in enumerate(lines) if i == first or _is_like(x.cells, width)) - 1
        header = [""] * width
    notes = [line.text for line in lines[: place + (not any(header))]]
    sheet = Sheet(source, header, [[] for _ in header], [], [], notes)
    last, unit_rows = next(x.number for x in reversed(lines) if _numbers(x.cells)), []
    for line in lines[place + 1 :]:
        if not (sheet.rows and line.cells and line.cells[0][:1].isdigit()):  # the usual row
            if header in (line.readings or [line.cells]):
                continue
            _refuse_header(sheet, line, expected)
            if units := _units_in(sheet, line):
                if sheet.rows and units not in unit_rows:
                    raise InputError(f"{source}, row {line.number}: the units change here.")
                unit_rows += [units] * (units not in unit_rows)
                continue
        if line.cells and line.number <= last and (sheet.rows or _numbers(line.cells)):
            _add_row(sheet, line, exact)
        else:
            notes.append(line.text)
    for units in unit_rows:
        for stated, unit in zip(sheet.units, units, strict=False):
            stated += [] if is_blank(unit) else [unit]
    if not sheet.rows:
        raise InputError(f"{source} has no rows of numbers below its header.")
    labels = [next(filter(None, row), "").lower().rstrip("s:") for row in sheet.rows]
    if labels[-1] in ("total", "sum") and labels.index(labels[-1]) == len(labels) - 1 > 0:
        raise InputError(f"{source}, row {sheet.lines[-1]}: it is a total. Start it with #.")
    check_size(source, len(sheet.rows))
    return sheet


def _is_like(cells: list[str], width: int) -> bool:
    return _filled(cells) == width and _numbers(cells) > 0


def _refuse_header(sheet: Sheet, line: Line, expected: Expected) -> None:
    """Among the rows, a line of known names may change what the columns are."""
    for cells in (line.readings or [line.cells]) if sheet.rows else ():
        fits = line.cells or _filled(cells) == _filled(sheet.header)
        if fits and not _numbers(cells) and expected.known(cells) > 1:
            raise InputError(
                f"{sheet.source}, row {line.number}: it is a second header, which differs from "
                "the first. Split the file in two."
                if expected.known(sheet.header)
                else f"{sheet.source}, row {sheet.lines[0]}: it has numbers, but is above the "
                f"header in row {line.number}. If it is a title, start it with #."
            )


def _units_in(sheet: Sheet, line: Line) -> list[str] | None:
    """Any words between the header and the rows are units, unless they are a comment or a title."""
    width = len(sheet.header)
    are_words = not sheet.rows and any(line.cells[1:]) and not _numbers(line.cells)
    if are_words and _filled(line.cells) <= width <= len(line.cells):
        return line.cells
    for cells in line.readings or [line.cells]:
        if _look_like_units(cells):
            if _filled(cells) <= width <= len(cells):
                return cells
            if line.cells:
                raise InputError(
                    f"{sheet.source}, row {line.number}: it has {len(cells)} units, for {width} "
                    "columns. Write - for a column that has none."
                )
    return None


def _add_row(sheet: Sheet, line: Line, exact: bool) -> None:
    cells, width = line.cells, len(sheet.header)
    if any(cells[width:]) or (exact and len(cells) < width):
        raise InputError(
            f"{sheet.source}, row {line.number}: it has {sum(map(bool, cells))} values, for "
            f"{width} columns."
        )
    sheet.rows.append([*cells, *[""] * width][:width])
    sheet.lines.append(line.number)
    if " #" in line.text or "\t#" in line.text:
        sheet.notes.append(line.text.partition("#")[2])
