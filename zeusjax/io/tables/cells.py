"""The number in a cell, as people and typesetters write it."""

import math
import re
import unicodedata
from typing import NamedTuple

BLANKS = {"", "-", "--", "---", "...", "nan", "null", "none", "n/a", "na"}
TYPED_AS = str.maketrans("\u2212\u2013\u2014\u2264\u2265\xd7", "---<>x", "\ufeff\x1a")
# TeX's commands that mean something in a number, or nothing. Any other stands for its own name.
TEX = {"times": "x", "cdot": "x", "pm": "±"}
TEX |= dict.fromkeys(("le", "leq", "lesssim"), "<") | dict.fromkeys(("ge", "geq", "gtrsim"), ">")
TEX |= dict.fromkeys(("nodata", "dots", "ldots", "cdots"), "...") | dict.fromkeys(",;:! ", " ")
TEX |= dict.fromkeys(("rm", "it", "bf", "left", "right", "colhead", "phantom"), "")
COMMAND = re.compile(r"\\(?:(?:math|text)[a-z]*|([A-Za-z]+|.))")
GROUPING = str.maketrans("~", " ", "${}")

DIGITS = r"(?:\d+\.?\d*|\.\d+)(?:[eEdD][-+]?\d+)?"
TEN = r"(?:[x*]10\^?(?P<ten>[-+]\d+|(?<=\^)\d+))?"
ERRORS = rf"±(?P<both>{DIGITS})|(?:\^?\+(?P<up>{DIGITS})|_?-(?P<low>{DIGITS})){{2}}"
ENTRY = re.compile(rf"(?P<side>[<>])?=?\(?(?P<value>[-+]?{DIGITS})(?:{ERRORS})?\)?{TEN}")
DECIMAL_COMMA = re.compile(r",(?=\d)")
THOUSANDS = re.compile(r"[<>=\s]*[-+]?[1-9]\d{0,2}(,\d{3})+")


class Entry(NamedTuple):
    """A number, with any errors and sign of a limit that its own cell gives."""

    value: float
    below: float = math.nan
    above: float = math.nan
    side: int = 0  # 1 for an upper limit, and -1 for a lower one

    @property
    def is_plain(self) -> bool:
        return not self.side and math.isnan(self.below) and math.isnan(self.above)


def as_typed(text: str) -> str:
    """With plain digits, signs and spaces, and with superscripts after a caret."""
    if text.isascii():
        return text.rstrip("\x1a")
    text = re.sub("[⁰¹²³⁴-⁹⁻⁺]+", r"^\g<0>", text)
    return unicodedata.normalize("NFKC", text).translate(TYPED_AS)


def untypeset(text: str) -> str:
    """Text without TeX's markup."""
    text = COMMAND.sub(lambda found: TEX.get(found[1] or "rm", found[1]), as_typed(text))
    return text.translate(GROUPING).replace("+/-", "±").strip()


def parse_cell(cell: str) -> Entry | None:
    """None for a cell that is no number. A comma is taken as a decimal mark."""
    try:
        return _parse_marked(cell) if "_" in cell else Entry(float(cell))
    except ValueError:
        return _parse_marked(cell)


def _parse_marked(cell: str) -> Entry | None:
    text = DECIMAL_COMMA.sub(".", untypeset(cell))
    if re.search(r"[\d.]\s+[\d.]", text) or not (found := ENTRY.fullmatch("".join(text.split()))):
        return None
    if "(" in text and not (found["both"] or found["up"]):  # spreadsheets' sign for a negative
        return None
    value, both, up, low = (
        None
        if digits is None
        else float(digits.lower().replace("d", "e")) * float(f"1e{found['ten'] or 0}")
        for digits in found.group("value", "both", "up", "low")
    )
    assert value is not None
    below, above = (both, both) if both is not None else (low, up)
    side = {"<": 1, ">": -1, None: 0}[found["side"]]
    if below is None or above is None:  # a date, such as 2025-01-02, has two minus signs
        return Entry(value, side=side) if below is above else None
    return Entry(value, below, above, side)


def is_number(cell: str) -> bool:
    return bool(cell) and (parse_cell(cell) is not None or bool(THOUSANDS.fullmatch(cell)))


def is_blank(cell: str) -> bool:
    return untypeset(cell).lower() in BLANKS


def ambiguous_comma(cells: list[str]) -> tuple[int, str] | None:
    """The first of these numbers whose comma might not be a decimal mark, and why."""
    commas = [i for i, cell in enumerate(cells) if DECIMAL_COMMA.search(cell)]
    if not commas:
        return None
    if any("." in cell for cell in cells):
        return commas[0], "in a table with decimal points"
    if all(THOUSANDS.fullmatch(cells[i]) for i in commas):
        return commas[0], "as its comma may mark thousands or decimals"
    return None
