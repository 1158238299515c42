"""Plain text with commas, semicolons, bars, tabs or spaces between its cells."""

import csv
import re

from ...core.errors import InputError
from .cells import is_number
from .headings import BRACKETS
from .sheet import SAMPLE, Count, Line, Sheet, check_size, make_sheet

# A row that starts with a spreadsheet's error, such as #N/A, is no comment.
COMMENT = re.compile(r"""\s*["']?\s*(#(?!N/A|[A-Z/0]+[!?])#*|%+|//|```)""")
TRAILING_COMMENT = re.compile(r"\s#(?!N/A|[A-Z/0]+[!?])")
DELIMITERS = ";|\t, "
# Between spaces, a cell holds on to a unit in brackets, the sign of a limit, and an error.
SPACED_CELL = re.compile(
    rf'"[^"]*"|(?:{BRACKETS})(?!\S)|(?:[<>]=?\s+(?=[-\d.]))?(?:{BRACKETS}|\S)+'
    rf"(?:\s+(?:±|\+/-)\s*\S+)?(?:\s+(?:{BRACKETS})(?!\S))*"
)
LONGEST_LINE = 200_000


def _split(line: str, delimiter: str) -> list[str]:
    if '"' not in line:
        line = TRAILING_COMMENT.split(line)[0] if "#" in line else line
        if delimiter != " ":
            return [cell.strip() for cell in line.split(delimiter)]
    if delimiter != " ":
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        return [cell.strip() for cell in cells]
    if not re.search(r'[\[("<>±/]', line):
        return line.split()
    line = TRAILING_COMMENT.split(line)[0]
    if re.fullmatch(rf"(?:\s*(?:{BRACKETS}|-))+\s*", line):  # a row of units
        return re.findall(rf"{BRACKETS}|-", line)
    return [cell.strip('"') for cell in SPACED_CELL.findall(line)]


def _delimiter(lines: list[str]) -> str:
    """The one that sets most numbers apart in the last lines, and leaves fewest stuck together."""

    def merit(cell: str) -> int:
        if is_number(cell):
            return 1
        stuck = sum(map(is_number, re.split(r"[\s,;|]+", cell)))
        return -stuck if stuck > 1 else 0

    def total(delimiter: str) -> int:
        rows = (re.sub(r'"[^"]*"', "0", line[:2000]) for line in lines[-30:])
        return sum(merit(cell) for row in rows for cell in _split(row, delimiter))

    return max(DELIMITERS, key=total)


def _line(number: int, text: str, delimiter: str) -> Line:
    if not (mark := COMMENT.match(text)):
        return Line(number, _split(text, delimiter), text)
    names = re.sub(r"(?i)^\s*(?:col(?:umn)?s?|units?)\s*[:=]", "", text[mark.end() :])
    readings = [_split(names, one) for one in dict.fromkeys([delimiter, ",", " "])]
    readings.append(re.split(r"\s{2,}|\t", names.strip()))
    return Line(number, [], text[mark.end() :], tuple(readings))


def read_delimited(source: str, text: str, count: Count) -> Sheet:
    check_size(source, text.count("\n") - SAMPLE)
    texts = [(n, line) for n, line in enumerate(text.split("\n"), 1) if line.strip(' \t,;|"')]
    for number, line in texts:
        if len(line) > LONGEST_LINE:
            raise InputError(f"{source}, row {number}: it has over {LONGEST_LINE} characters.")
    try:
        delimiter = _delimiter([line for _, line in texts if not COMMENT.match(line)])
        lines = [_line(number, line, delimiter) for number, line in texts]
        if delimiter == "\t" and _are_for_alignment(lines):
            delimiter, lines = " ", [_line(number, line, " ") for number, line in texts]
    except csv.Error as error:
        raise InputError(f"{source} is not a table: {error}.") from None
    return make_sheet(source, lines, count, exact=delimiter == " ")


def _are_for_alignment(lines: list[Line]) -> bool:
    """Whether tabs only line the columns up, and so differ in number from row to row."""
    rows = [line.cells for line in lines[:SAMPLE] if sum(map(bool, line.cells)) > 1]
    rows = [row for row in rows if any(map(is_number, row))] + rows[:1]
    filled = {sum(map(bool, row)) for row in rows}
    return len(filled) == 1 and len({len(row) for row in rows}) > 1
