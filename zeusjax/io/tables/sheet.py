"""Finding the header, the units and the rows among lines of cells."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple

from ...core.errors import InputError
from .cells import is_blank, is_number, untypeset
from .units import NO_UNIT, UNIT_LIKE

MAX_ROWS, MAX_COLUMNS = 1_000_000, 5000
SAMPLE = 2000  # lines in which the header is sought, and from which the width is taken
# Below a header, these are no units: the numbers of the columns, their types, and rules.
DECORATION = re.compile(r"[(\[]\d+[)\]]|(?:float|int|str|double|char|real)\d*|[-=:_+\s]*")

Count = Callable[[Sequence[str]], int]  # the number of names in a line that the reader knows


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


class Shape(NamedTuple):
    """What the rows of numbers are like."""

    filled: int
    length: int
    numbers: int
    exact: bool  # whether a row cannot leave a cell empty

    def fits(self, cells: list[str], in_comment: bool = False) -> bool:
        if self.exact or in_comment:
            return self.filled <= _filled(cells) <= self.length
        return len(cells) >= self.filled

    def is_row(self, cells: list[str]) -> bool:
        return self.fits(cells) and 2 * _numbers(cells) > self.numbers


def _shape(source: str, lines: list[Line], exact: bool) -> Shape:
    found = ((_filled(x.cells), len(x.cells), _numbers(x.cells)) for x in lines[-SAMPLE:])
    counts = Counter(shape for shape in found if shape[2])
    if not counts:
        raise InputError(f"{source} has no rows of numbers.")
    return Shape(*max(counts, key=lambda s: (counts[s] * s[2] ** 2, s)), exact)


def _find_header(lines: list[Line], shape: Shape, count: Count) -> tuple[int, list[str]] | None:
    """The line with most known names. Of two, the later, unless numbers come between them."""
    best, found, closed = (False, 0, False), None, False
    for place, line in enumerate(lines[:SAMPLE]):
        if shape.is_row(line.cells):
            closed = found is not None
            continue
        for cells in line.readings or [line.cells]:
            if known := count(cells):
                fits = shape.fits(cells, bool(line.readings))
                rank = (fits or (known > 1 and not line.readings), known, fits + bool(line.cells))
                if rank > best or (rank == best and not closed):
                    best, found, closed = rank, (place, cells), False  # type: ignore[assignment]
    return found if best[0] or best[1] > 1 else None


def _guess_header(lines: list[Line], shape: Shape) -> tuple[int, list[str]]:
    """Without known names, the rows start with the first that could be one."""

    def could_be_row(cells: list[str]) -> bool:
        return shape.is_row(cells) or (_filled(cells) == shape.filled and _numbers(cells) > 0)

    first = next(place for place, line in enumerate(lines) if could_be_row(line.cells))
    for place in range(first - 1, max(first - 3, -1), -1):
        for cells in lines[place].readings or [lines[place].cells]:
            is_units = place == first - 1 and place and _are_units(cells, True)
            if shape.fits(cells, True) and not _numbers(cells) and not is_units:
                return place, cells
    return first - 1, []


def _are_units(cells: list[str], in_comment: bool) -> bool:
    """In a comment they must look the part, as most comments are prose."""
    bare = [untypeset(cell).strip("[]() ") for cell in cells]
    alike = [bool(UNIT_LIKE.search(cell)) for cell in bare]
    if any(is_number(cell) and cell != "1" and not UNIT_LIKE.match(cell) for cell in cells):
        return False
    if not in_comment and not _numbers(cells):
        return True
    marked = (c[:1] in "[(" or b.lower() in NO_UNIT for c, b in zip(cells, bare, strict=True))
    names = [like and not is_number(cell) for like, cell in zip(alike, cells, strict=True)]
    return any(names) and all(a or b for a, b in zip(alike, marked, strict=True))


def _units_of(line: Line, width: int, exact: bool) -> list[str] | None:
    for cells in line.readings or [line.cells]:
        fits = len(cells) == width if exact or line.readings else _filled(cells) <= width
        if fits and _are_units(cells, bool(line.readings)):
            return [*cells, *[""] * width][:width]
    return None


def make_sheet(source: str, lines: list[Line], count: Count, exact: bool = False) -> Sheet:
    """No line with a number in it is left out, but for comments and titles above the header."""
    lines = [x for x in lines if x.readings or not all(map(DECORATION.fullmatch, x.cells))]
    check_size(source, len(lines) - SAMPLE, max((len(line.cells) for line in lines), default=0))
    shape = _shape(source, [line for line in lines if line.cells], exact)
    place, header = _find_header(lines, shape, count) or _guess_header(lines, shape)
    for line in lines[: max(place, 0)]:
        if shape.is_row(line.cells) and _filled(line.cells) == shape.filled:
            raise InputError(
                f"{source}, row {line.number}: it has numbers, but is above the header in row "
                f"{lines[place].number}. If it is a title, start it with #."
            )
    body, known = lines[place + 1 :], count(header)
    width = len(header) or max(_filled(line.cells) for line in body)
    sheet = Sheet(source, header or [""] * width, [[] for _ in range(width)], [], [], [])
    sheet.notes.extend(line.text for line in lines[: place + (not header)])
    last = next((x.number for x in reversed(body) if _numbers(x.cells)), None)
    if last is None:
        raise InputError(f"{source} has no rows of numbers below its header.")
    unit_rows: list[list[str]] = []
    for line in body:
        readings = line.readings or [line.cells]
        if header in readings:
            continue
        is_row = bool(sheet.rows and line.cells) and line.number <= last
        if is_row and line.cells[0][:1].isdigit():  # the usual case
            _add_row(sheet, line, exact)
        elif known and any(count(x) >= max(known, 2) and not _numbers(x) for x in readings):
            if not any(shape.fits(x, True) for x in readings) or not sheet.rows:
                sheet.notes.append(line.text)
                continue
            raise InputError(
                f"{source}, row {line.number}: it is a second header, which differs from the "
                f"first in row {lines[place].number}. Split the file in two."
            )
        elif (units := _units_of(line, width, exact)) and (
            not sheet.rows or units in unit_rows or _are_units(units, True)
        ):
            if sheet.rows and units not in unit_rows:
                raise InputError(f"{source}, row {line.number}: the units change here.")
            unit_rows += [] if units in unit_rows else [units]
        elif is_row or _numbers(line.cells):
            _add_row(sheet, line, exact)
        else:
            sheet.notes.append(line.text)
    for units in unit_rows:
        if sum(map(bool, units)) == 1 < width and units[0] and not UNIT_LIKE.search(units[0]):
            sheet.notes.append(units[0])  # a subtitle
            continue
        for stated, unit in zip(sheet.units, units, strict=True):
            stated += [] if is_blank(unit) else [unit]
    if not sheet.rows:
        raise InputError(f"{source} has no rows of numbers below its header.")
    check_size(source, len(sheet.rows))
    return sheet


def _add_row(sheet: Sheet, line: Line, exact: bool) -> None:
    cells, width = line.cells, len(sheet.header)
    if any(cells[width:]) or (exact and len(cells) < width):
        raise InputError(
            f"{sheet.source}, row {line.number}: it has {sum(map(bool, cells))} values, for "
            f"{width} columns."
        )
    sheet.rows.append(cells if len(cells) == width else [*cells, *[""] * width][:width])
    sheet.lines.append(line.number)
    if " #" in line.text or "\t#" in line.text:
        sheet.notes.append(line.text.partition("#")[2])
