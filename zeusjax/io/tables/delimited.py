"""Plain text with tabs, semicolons, bars, commas or spaces between its cells."""

import csv
import re

from ...core.errors import InputError
from .cells import is_number
from .headings import BRACKETS
from .sheet import SAMPLE, Expected, Line, Sheet, check_size, make_sheet

# A spreadsheet's error, such as #N/A, is no comment.
HASH = r"#(?!N/A|[A-Z/0]+[!?])"
COMMENT = re.compile(rf"""(?i:[\s"']*((?-i:{HASH})#*|%+|//|```)\s*((col(umn)?|unit)s?\s*[:=])?)""")
BEFORE_COMMENT = re.compile(rf'(?:"[^"]*"|\S|\s(?!{HASH}))*')
# Between spaces, a cell holds on to a unit in brackets, the sign of a limit, and an error.
SPACED_CELL = re.compile(
    rf'"[^"]*"|(?:{BRACKETS}|-)(?!\S)|(?:[<>]=?\s+(?=[-\d.]))?(?:{BRACKETS}|\S)+'
    rf"(?:\s+(?:±|\+/-)\s*\S+)?(?:\s+(?:{BRACKETS})(?!\S))*"
)
LONGEST_LINE = 100_000


def _split(line: str, separator: str) -> list[str]:
    if "#" in line:
        line = BEFORE_COMMENT.findall(line)[0]
    if separator == " ":
        return [cell.strip('"') for cell in SPACED_CELL.findall(line)]
    cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    return [cell.strip() for cell in cells]


def _separator(lines: list[str]) -> str:
    """The mark that sets the numbers apart. Spaces come last, since words have them too."""

    def numbers(separator: str) -> int:
        rows = (_split(line, separator) for line in lines)
        return sum(is_number(cell) for row in rows if len(row) > 1 for cell in row)

    best = max("\t;|,", key=numbers)
    if best == "\t" and (any("\t" in line.strip() for line in lines) or not numbers(" ")):
        words = (cell.split() for line in lines for cell in _split(line, best))
        return " " if any(len(x) > 1 and all(map(is_number, x)) for x in words) else best
    return best if 2 * numbers(best) >= numbers(" ") else " "


def _line(number: int, text: str, separator: str) -> Line:
    if not (mark := COMMENT.match(text)):
        return Line(number, _split(text, separator), text)
    text = text[mark.end() :]
    readings = [_split(text, one) for one in (separator, ",", "\t", " ")]
    return Line(number, [], text, (*readings, re.split(r"\s{2,}|\t", text.strip())))


def _only_align(rows: list[list[str]]) -> bool:
    """Whether the rows differ in their numbers of tabs, but not of values."""
    return len({len(row) - row.count("") for row in rows}) == 1 < len(set(map(len, rows)))


def read_delimited(source: str, text: str, expected: Expected) -> Sheet:
    check_size(source, text.count("\n") - SAMPLE)
    texts = [(n, line) for n, line in enumerate(text.split("\n"), 1) if line.strip(' \t,;|"')]
    for number, line in texts:
        if len(line) > LONGEST_LINE:
            raise InputError(f"{source}, row {number}: it has over {LONGEST_LINE} characters.")
    separator = _separator([line[:2000] for _, line in texts if not COMMENT.match(line)][-30:])
    lines = [_line(number, line, separator) for number, line in texts]
    if separator == "\t" and _only_align([line.cells for line in lines if len(line.cells) > 1]):
        lines = [line._replace(cells=list(filter(None, line.cells))) for line in lines]
    return make_sheet(source, lines, expected, exact=separator == " ")
