"""Which column is for what: as the user says, or else as its heading does."""

import re
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any

from ...core.errors import InputError, InputTypeError, unknown_column
from .cells import is_number
from .headings import (
    LIMIT_ROLES,
    Column,
    Heading,
    Match,
    Schema,
    parse_heading,
    recognise,
    squeezed,
)
from .sheet import Expected, Sheet

IGNORE = "ignore"
YES = {"1", "1.0", "1,0", "true", "yes", "t", "y"}
NO = {"", "0", "0.0", "0,0", "false", "no", "f", "n", "none", "nan", "="}
# The words for a measured point, and for each kind of limit, as `mark` spells them.
NO |= {"value", "val", "measurement", "measured", "meas", "detection", "detected", "det", "point"}
NO |= {"data", "datapoint", "constraint", "estimate", "bestfit", "mean", "median", "nolimit", "na"}
SIDES = dict.fromkeys(("upper", "<", "<=", "ul", "upperlimit", "upperbound", "uplim"), 1)
SIDES |= dict.fromkeys(("lower", ">", ">=", "ll", "lowerlimit", "lowerbound", "lolim"), -1)
NOT_IN_MARKS = str.maketrans("", "", "$ _-/.")
# A column that has one of these in its name, and is left out, may have changed the meaning.
TELLING = re.compile(
    r"err|sig|unc|std|var|rms|nois|lim|bound|flag|mask|valid|detect|weight|width|step|size|scale|"
    r"unit|factor|norm|^d(?:elta)?_?(?:z|k|m|nu|f)|^(?:[edlfu]|delta)_|"
    r"(?:^|_)(?:upper|upp|up|hi|high|max|plus|lower|low|lo|min|minus|down|ul|ll|bin|h)(?:_|$)|"
    r"^(?:z|k|m|muv|nu|phi)(?:min|max|lo|hi|low|high|up|\d)$|^(?:ell|l|pole|multipole|order)$"
)
# Columns with these names hold another quantity than their place would say: any, and the first.
NOT_BY_PLACE = re.compile(r"snr|s_?(to|over)_?n|signal_?to|significance|perp|par\b")
NOT_FIRST = re.compile(r"wave(?!n)|lambda|λ|freq|^nu\b|log")


def mark(cell: str) -> str:
    """A cell that says whether its row is a limit, in lower case and as one word."""
    return cell if is_number(cell) else cell.lower().translate(NOT_IN_MARKS)


def same_name(heading: Heading, given: object) -> bool:
    return heading.text == given or squeezed(heading.name) == squeezed(
        parse_heading(str(given)).name
    )


def _pairs(columns: Any, schema: Schema) -> list[tuple[str, Any]]:
    """Each role with the column that the user gave it. A mapping may be either way round."""
    if isinstance(columns, list | tuple):
        columns = {role: place for place, role in enumerate(columns, 1)} | {
            IGNORE: [place for place, role in enumerate(columns, 1) if role == IGNORE]
        }
    if not isinstance(columns, Mapping):
        raise InputTypeError(f'columns must be like {{ z = "redshift" }}, not {columns!r}.')
    roles, pairs = (*schema.roles, IGNORE), []
    for key, value in columns.items():
        if key == IGNORE:
            pairs += [(key, one) for one in (value if isinstance(value, list | tuple) else [value])]
        elif key in roles and value != IGNORE:
            pairs.append((key, value))
        elif isinstance(value, str) and value in roles:
            pairs.append((value, key))
        else:
            raise unknown_column("name in columns:", key, roles)
    return pairs


def expectation(schema: Schema, columns: Any) -> Expected:
    pairs = _pairs(columns or {}, schema)

    @lru_cache(maxsize=4096)
    def role(cell: str) -> str | None:
        if not cell or len(cell) > 200 or is_number(cell):
            return None
        heading = parse_heading(cell)
        given = (f"{name}" for _, name in pairs if same_name(heading, name))
        return next(given, None) or ((match := recognise(heading, schema)) and match.role) or None

    listed = len(columns) if isinstance(columns, list | tuple) else 0
    return Expected(lambda cells: len(set(map(role, cells)) - {None}), listed)


def find_column(source: str, headings: Sequence[Heading], given: Any) -> int:
    """By its name, or by its place from 1."""
    if isinstance(given, int) and not isinstance(given, bool):
        if not 1 <= given <= len(headings):
            raise InputError(f"{source} has {len(headings)} columns, and so no column {given}.")
        return given - 1
    exact = [i for i, heading in enumerate(headings) if heading.text == given]
    found = exact or [i for i, heading in enumerate(headings) if same_name(heading, given)]
    if len(found) > 1:
        raise InputError(f"{source} has two columns named {given!r}: give its number, from 1.")
    if not found:
        raise unknown_column(f"column of {source}:", given, (h.text for h in headings if h.text))
    return found[0]


def _holds_marks(sheet: Sheet, place: int) -> bool:
    cells = {mark(row[place]) for row in sheet.rows} - YES - NO
    return not any(map(is_number, cells))


def _by_heading(sheet: Sheet, schema: Schema, free: dict[int, Heading]) -> dict[int, Match]:
    found = {i: match for i, heading in free.items() if (match := recognise(heading, schema))}
    has_value = any(match.role in schema.measured for match in found.values())
    for place, match in list(found.items()):
        if match.role in LIMIT_ROLES and not _holds_marks(sheet, place):
            del found[place]
            if not has_value and match.role != "limit":  # the limits are the values
                heading = match.heading._replace(side=1 if match.role == "upper_limit" else -1)
                found[place] = Match(schema.measured[0], heading, 1)
    # In the convention of CDS, e_x is the lower error if there is an E_x.
    capital = [
        i for i, m in found.items() if m.heading.text.startswith("E_") and m.role == "sigma_up"
    ]
    small = [i for i, m in found.items() if m.heading.text.startswith("e_") and m.role == "sigma"]
    for place in small if capital and small else capital:
        found[place] = found[place]._replace(role="sigma_low" if small else "sigma")
    return found


def match_columns(
    sheet: Sheet, headings: Sequence[Heading], schema: Schema, columns: Any
) -> tuple[dict[str, tuple[int, Match]], set[int]]:
    """The column for each role that has one, and the columns that the user set aside."""
    chosen: dict[str, tuple[int, Match]] = {}
    ignored, free = set(), dict(enumerate(headings))
    for role, given in _pairs(columns or {}, schema):
        if role in chosen:
            raise InputError(f"columns gives {role} twice.")
        place = find_column(sheet.source, headings, given)
        free.pop(place, None)
        if role == IGNORE:
            ignored.add(place)
        else:  # its name may still hold a unit or a logarithm
            known = recognise(headings[place], schema)
            said = known.heading if known and known.role == role else _read_as(headings[place])
            chosen[role] = place, Match(role, said, 0)
    found = _by_heading(sheet, schema, free)
    for role in dict.fromkeys(match.role for match in found.values() if match.role not in chosen):
        rivals = {place: match for place, match in found.items() if match.role == role}
        least = min(match.doubt for match in rivals.values())
        first, *others = (place for place, match in rivals.items() if match.doubt == least)
        if others:
            both = f"{headings[first].text!r} and {headings[others[0]].text!r}"
            raise InputError(
                f"{sheet.source}: the columns {both} both give {role}. Choose one, with "
                f'columns = {{ {role} = "{headings[first].text}" }}.'
            )
        chosen[role] = first, rivals[first]
    filled = [i for i in free if i not in found and any(is_number(row[i]) for row in sheet.rows)]
    missing = [role for role in schema.unnamed if role not in chosen]
    if len(filled) == len(missing):
        for role, place in zip(missing, filled, strict=True):
            name, is_first = headings[place].name, role == schema.unnamed[0]
            if not NOT_BY_PLACE.search(name) and not (is_first and NOT_FIRST.search(name)):
                chosen[role] = place, Match(role, _read_as(headings[place]), 0)
    return chosen, ignored


def _read_as(heading: Heading) -> Heading:
    """An unknown name, with any logarithm at its start and unit at its end."""
    words = re.sub(r"^(log_?10|log|lg|ln)_?", "", heading.name).split("_")
    for cut in range(1, len(words) + 1):
        match = recognise(heading, Schema((Column("_".join(words[:cut])),)))
        if match:
            return match.heading
    return heading


def may_matter(heading: Heading, cells: Sequence[str]) -> bool:
    """Whether a column that was not understood may be a width, a limit, an error or a unit."""
    values = {cell.lower() for cell in cells} - {"", "-", "--"}
    if set(map(mark, values)) & SIDES.keys() or (
        values & (YES - {"1", "1.0"}) and values <= YES | NO
    ):
        return True
    if values <= {"0", "1"} and len(values) == 2 and len(cells) > 2:
        return True
    has_numbers = any(map(is_number, values))
    return bool(TELLING.search(heading.name)) and (
        has_numbers or "unit" in heading.name or "flag" in heading.name
    )
