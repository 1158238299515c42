"""The number in a cell, as people and typesetters write it."""

import math
import re
from typing import NamedTuple

BLANKS = {"", "-", "--", "---", "...", "nan", "null", "none", "n/a", "na"}
TYPED_AS = str.maketrans(
    {"\u2212": "-", "\u2013": "-", "\xa0": " ", "\u202f": " ", "\u2009": " ", "\ufeff": None}
    | {"\u2264": "<", "\u2265": ">", "\xd7": "x", "\u2026": "...", "\u2014": "-"}
)
TYPED_AS |= {full_width: chr(full_width - 0xFEE0) for full_width in range(0xFF01, 0xFF5F)}
SUPERSCRIPTS = dict(zip("⁰¹²³⁴⁵⁶⁷⁸⁹⁻⁺", "0123456789-+", strict=True))
TEX = {
    r"\\(?:math|text)[a-z]*|\\(?:rm|it|bf|left|right|colhead|phantom)\b|\$": "",
    r"\\(?:times|cdot)(?![a-z])": "x",
    r"\\pm(?![a-z])|\+/-": "±",
    r"\\(?:leq?|lesssim)(?![a-z])": "<",
    r"\\(?:geq?|gtrsim)(?![a-z])": ">",
    r"\\(?:nodata|[lc]?dots)\b": "...",
    r"\\[,;:! ]|~": " ",
    r"[{}\\]": "",
}

DIGITS = r"(?:\d+\.?\d*|\.\d+)(?:[eEdD][-+]?\d+)?"
TEN = r"(?:[x*]10\^?(?P<ten>[-+]\d+|(?<=\^)\d+))?"
ERRORS = rf"±(?P<both>{DIGITS})|(?:\^?\+(?P<up>{DIGITS})|_?-(?P<low>{DIGITS})){{2}}"
ENTRY = re.compile(rf"(?P<side>[<>])?=?\(?(?P<value>[-+]?{DIGITS})(?:{ERRORS})?\)?{TEN}")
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


def untypeset(text: str) -> str:
    """Text without TeX's markup, and with superscripts after a caret."""
    if text.isascii() and not re.search(r"[\\${~]|\+/-", text):
        return text
    text = re.sub(
        f"[{''.join(SUPERSCRIPTS)}]+",
        lambda m: "^" + "".join(map(SUPERSCRIPTS.__getitem__, m[0])),
        text,
    )
    for pattern, plain in TEX.items():
        text = re.sub(pattern, plain, text)
    return text.strip()


def parse_cell(cell: str) -> Entry | None:
    """None for a cell that is no number. A comma is taken as a decimal mark."""
    try:
        return _parse_marked(cell) if "_" in cell else Entry(float(cell))
    except ValueError:
        return _parse_marked(cell)


def _parse_marked(cell: str) -> Entry | None:
    text = re.sub(r",(?=\d)", ".", untypeset(cell))
    if re.search(r"[\d.]\s+[\d.]", text) or not (found := ENTRY.fullmatch("".join(text.split()))):
        return None
    if "(" in text and not (found["both"] or found["up"]):  # spreadsheets' sign for a negative
        return None
    value, both, up, low = (
        None
        if digits is None
        else float(re.sub("[dD]", "e", digits)) * float(f"1e{found['ten'] or 0}")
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
    commas = [i for i, cell in enumerate(cells) if re.search(r",\d", cell)]
    if not commas:
        return None
    if any(re.search(r"\.\d", cell) for cell in cells):
        return commas[0], "in a table with decimal points"
    if all(THOUSANDS.fullmatch(cells[i]) for i in commas):
        return commas[0], "as its comma may mark thousands or decimals"
    return None
