"""A table whose columns are known: its numbers, in the reader's units."""

import math
import re
import warnings
from collections.abc import Mapping
from copy import copy
from numbers import Real
from typing import Any, Self

import numpy as np

from ...core.errors import InputError, InputTypeError, ModelWarning
from .cells import THOUSANDS, Entry, ambiguous_comma, is_blank, is_number, parse_cell
from .headings import Heading, Schema, parse_heading, squeezed
from .matching import expectation, find_column, match_columns
from .sheet import Sheet
from .sources import Source, read_sheet
from .units import NO_UNIT, Conversion, conversion, units_in_prose

ARGUMENTS = {"z", "k", "M", "M_UV", "nu", "E"}  # as in "phi(M)"
BASES = {"log10": 10.0, "ln": math.e}


def as_mapping(option: str, given: Any, example: str) -> dict[str, Any]:
    if given is not None and not isinstance(given, Mapping):
        raise InputTypeError(f"{option} must be like {example}, not {given!r}.")
    return dict(given or {})


def _positive(name: str, value: Any) -> float:
    if (
        isinstance(value, bool | str)
        or np.ndim(value)
        or not isinstance(np.asarray(value).item(), Real)
    ):
        raise InputTypeError(f"{name} must be a number, not {value!r}.")
    if not 0 < value < math.inf:
        raise InputError(f"{name} must be positive, not {value!r}.")
    return float(value)


class Table:
    """Columns go by the names of the reader's schema. Every error names the source and the row."""

    def __init__(
        self, sheet: Sheet, schema: Schema, columns: Any, units: Any, scale: Any, h: Any
    ) -> None:
        self.source, self.sheet, self.schema = sheet.source, sheet, schema
        self.kept = np.arange(len(sheet.rows))  # the rows that count
        self.headings = [
            parse_heading(a, *b) for a, b in zip(sheet.header, sheet.units, strict=True)
        ]
        self.matches, self.ignored = match_columns(sheet, self.headings, schema, columns)
        self._h = None if h is None else _positive("h", h)
        self.constants: dict[str, float] = {}
        self.taken: dict[int, str] = {}  # how each column that was used was taken
        self._units = self._by_role("units", as_mapping("units", units, '{ k = "h/Mpc" }'))
        for name in self._units.keys() & {column.name for column in schema.columns}:
            self._take_logarithm(name)
        if scale is not None and not isinstance(scale, Mapping):
            scale = {
                name: scale for name in schema.measured or schema.unnamed[-1:] if self.has(name)
            }
        scales = self._by_role("scale", scale or {})
        self.scales = {name: _positive("scale", value) for name, value in scales.items()}
        self._check_commas()

    def _by_role(self, option: str, given: Mapping[str, Any]) -> dict[str, Any]:
        roles = {place: role for role, (place, _) in self.matches.items()}
        found = {}
        for name, value in given.items():
            role = (
                name if self.has(name) else roles.get(find_column(self.source, self.headings, name))
            )
            if role is None:
                raise InputError(f"{option} names {name!r}, which is not read. Name it in columns.")
            found[role] = value
        return found

    def _take_logarithm(self, name: str) -> None:
        """A user's unit may be "log10" or "dex", alone or of a unit, as a file's may."""
        said = parse_heading("", str(self._units[name]))
        if said.logarithm:
            place, match = self.matches[name]
            heading = match.heading._replace(logarithm=said.logarithm)
            self.matches[name] = place, match._replace(heading=heading)
            del self._units[name]
            if said.units:
                self._units[name] = said.units[0]

    def _check_commas(self) -> None:
        places = sorted(place for place, _ in self.matches.values())
        cells = [row[place] for row in self.sheet.rows for place in places]
        if any("," in cell for cell in cells):
            cells = [cell if is_number(cell) else "" for cell in cells]
            if found := ambiguous_comma(cells):
                place, why = found
                marks = ("", ".") if THOUSANDS.fullmatch(cells[place]) else (".",)
                plain = " or ".join(cells[place].replace(",", mark) for mark in marks)
                raise self.fail(
                    place // len(places), f"{cells[place]!r} is ambiguous, {why}. Write {plain}."
                )

    def __len__(self) -> int:
        return len(self.kept)

    def has(self, name: str) -> bool:
        return name in self.matches or name in self.constants

    def fail(self, row: int, message: str) -> InputError:
        return InputError(f"{self.source}, row {self.sheet.lines[self.kept[row]]}: {message}")

    def require(self, good: np.ndarray, message: str) -> None:
        """Raise for the first row that is not good."""
        if not good.all():
            raise self.fail(int(np.argmin(good)), message)

    def warn(self, message: str) -> None:
        warnings.warn(f"{self.source}: {message}", ModelWarning, stacklevel=4)

    def where(self, keep: np.ndarray) -> Self:
        """Some of the rows."""
        table = copy(self)
        table.kept = self.kept[keep]
        return table

    def fill(self, name: str, value: Any) -> None:
        """Give every row this value, in a column that the table lacks. None does nothing."""
        if value is not None:
            if self.has(name):
                raise InputError(
                    f"{self.source} has a column for {name}, so leave that option out."
                )
            self.constants[name] = _positive(name, value)

    def heading(self, name: str) -> Heading:
        if name not in self.matches:
            if not any(self.sheet.header):
                raise InputError(
                    f"{self.source} needs a header, before row {self.sheet.lines[0]}, that names "
                    f'its columns. Or list them: columns = ["{self.schema.roles[0]}", ...].'
                )
            listed = ", ".join(map(repr, filter(None, self.sheet.header)))
            raise InputError(
                f"{self.source}: there is no column {name!r} in the header before row "
                f"{self.sheet.lines[0]}. It has {listed}. If one of them is {name}, say so: "
                f'columns = {{ {name} = "NAME" }}.'
            )
        return self.matches[name][1].heading

    def cells(self, name: str) -> list[str]:
        self.heading(name)
        self.taken.setdefault(place := self.matches[name][0], name)
        return self.cells_at(place)

    def cells_at(self, place: int) -> list[str]:
        return [self.sheet.rows[row][place] for row in self.kept.tolist()]

    def unit(self, name: str) -> str:
        """What the user or the table states, or "" if neither does."""
        if name in self._units:
            return str(self._units[name]) or "1"
        known = {squeezed(n) for c in self.schema.columns for n in c.names}
        own = {
            squeezed(n) for c in self.schema.columns if c.name == name for n in (c.name, *c.aliases)
        }
        stated = [
            unit
            for unit in self.heading(name).units
            if unit.lower() not in NO_UNIT
            and not (unit in ARGUMENTS and squeezed(unit) in known)
            and (unit.lower() not in own or unit.lower() in ("mhz", "mag"))
        ]
        if len({conversion(unit, stated[0], False) for unit in stated}) > 1:
            raise InputError(
                f"{self.source}: {name} is said to be in {' and in '.join(stated)}. Settle it, "
                f'with units = {{ {name} = "{stated[0]}" }}.'
            )
        return stated[0] if stated else ""

    def is_stated(self, name: str) -> bool:
        """Whether the size of a column's numbers is known, and not assumed."""
        return bool(self.unit(name)) or name in self.scales

    def wanted_unit(self, name: str) -> str | None:
        return next(column.unit for column in self.schema.columns if column.name == name)

    def converted(self, name: str, unit: str, wanted: str) -> float:
        found = conversion(unit, wanted)
        if found is None and "/mag" in wanted and (found := conversion(unit, wanted[:-4])):
            self.warn(f"{name} is in {unit}, with no magnitude. It is taken to be per magnitude.")
        if found is None:
            kind = f"converts to {wanted}" if wanted else "is a pure number"
            raise InputError(
                f"{self.source}: {name} is marked {unit!r}, which is no unit that {kind}. State "
                f'its unit: units = {{ {name} = "{wanted or 1}" }}.'
            )
        return found.factor * self._h_power(name, unit, found)

    def _h_power(self, name: str, unit: str, found: Conversion) -> float:
        if found.h_power and self._h is None:
            raise InputError(
                f"{self.source} has {name} in {unit}: give the value of h that it assumes."
            )
        return float((self._h or 1.0) ** found.h_power)

    def factor(self, name: str, assumed: str = "") -> float:
        """From a column's numbers to the reader's unit. `assumed` is for one that states none."""
        wanted, unit = self.wanted_unit(name), self.unit(name)
        if wanted and wanted != "mag" and not self.is_stated(name):
            self._check_notes(name, assumed or wanted)
        unit = unit or assumed
        shown = " ".join(filter(None, [self.heading(name).logarithm, unit or wanted]))
        shown += f" x {self.scales[name]:g}" if name in self.scales else ""
        self.taken[self.matches[name][0]] = f"{name} [{shown.strip()}]" if shown else name
        factor = 1.0 if wanted is None else self.converted(name, unit, wanted)
        return factor * self.scales.get(name, 1.0)

    def _check_notes(self, name: str, assumed: str) -> None:
        """Refuse to assume a unit where a title or a comment speaks only of others."""
        found = dict(units_in_prose(self.sheet.notes, assumed))
        if name not in self.schema.measured:  # a bare factor is that of the measurement
            found = {unit: to for unit, to in found.items() if re.search("[A-Za-df-z]", unit)}
        if found and not any(np.allclose(to, (1, 0)) for to in found.values()):
            unit = next(iter(found))
            raise InputError(
                f"{self.source}: {name} has no unit, and a note speaks of {unit}. State it: "
                f'units = {{ {name} = "{unit}" }}, or "{assumed}".'
            )

    def entries(self, name: str, cells: list[str], blank: bool, infinite: bool) -> list[Entry]:
        entries = []
        for row, cell in enumerate(cells):
            entry = parse_cell(cell)
            if entry is None or not math.isfinite(entry.value):
                if blank and is_blank(cell):
                    entry = Entry(math.nan)
                elif not (entry and infinite and entry.value == math.inf):
                    found = repr(cell[:40]) if cell else "empty"
                    raise self.fail(row, f"{name} is {found}, which is not a finite number.")
            entries.append(entry)
        return entries

    def plain(self, name: str, cells: list[str], blank: bool, infinite: bool) -> np.ndarray:
        entries = self.entries(name, cells, blank, infinite)
        for row, entry in enumerate(entries):
            if not entry.is_plain:
                raise self.fail(row, f"{name} is {cells[row]!r}, but can have no error or limit.")
        return np.array([entry.value for entry in entries])

    def linear(self, name: str, values: np.ndarray, assumed: str = "") -> np.ndarray:
        heading, factor = self.heading(name), self.factor(name, assumed)
        if heading.less_5_log_h:
            values = values + 5 * math.log10(self._h_power(name, "mag - 5 log h", Conversion(1, 1)))
        with np.errstate(over="ignore"):
            found = factor * (BASES[heading.logarithm] ** values if heading.logarithm else values)
        self.require(np.isfinite(found) | ~np.isfinite(values), f"{name} is too large.")
        return found

    def values(
        self, name: str, *, blank: bool = False, infinite: bool = False, assumed: str = ""
    ) -> np.ndarray:
        """A column, in the reader's unit. With `blank`, an empty cell is NaN, and not an error."""
        if name in self.constants:
            return np.full(len(self), self.constants[name])
        heading = self.heading(name)
        if heading.side:
            raise InputError(f"{self.source}: {name} cannot be a limit, as {heading.text!r} says.")
        found = self.linear(name, self.plain(name, self.cells(name), blank, infinite), assumed)
        return found / (heading.level or 1)

    def matrix(self) -> np.ndarray:
        """Every column as it stands, in order."""
        self.matches = {str(i): (i, None) for i in range(len(self.headings))}  # type: ignore[misc]
        self._check_commas()
        columns = (self.cells_at(place) for place in range(len(self.headings)))
        return np.column_stack(
            [self.plain(f"column {i}", cells, False, False) for i, cells in enumerate(columns, 1)]
        )


def read_table(
    source: Source,
    schema: Schema,
    *,
    columns: Any = None,
    units: Any = None,
    scale: Any = None,
    select: Any = None,
    h: Any = None,
) -> Table:
    """The table of a file or of an object in memory, with a user's options for reading it.

    Of `select`, only `sheet` is taken here: pass it on to `selected`.
    """
    wanted = as_mapping("select", select, "{ z = [low, high] }").get("sheet")
    sheet = read_sheet(source, expectation(schema, columns), wanted)
    return Table(sheet, schema, columns, units, scale, h)
