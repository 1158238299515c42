"""Any source of a table, told by its contents. A library is imported only for its own format."""

import io
import os
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any

from ...core.errors import InputError, unknown_column
from ...core.files import decoded, read_bytes
from .cells import as_typed
from .delimited import read_delimited
from .memory import as_cell, from_astropy, from_xarray, read_memory
from .sheet import SAMPLE, Expected, Line, Sheet, check_size, make_sheet

MAX_BYTES = 200_000_000
Source = Any  # a path, or a table in memory
Parts = Mapping[str, Callable[[], Sheet]]  # the tables of one file, by name

# Astropy's name for each format of text, and what marks it.
MARKS = {
    "ecsv": r"\A\s*#\s*%ECSV",
    "mrt": r"(?im)^\s*Byte-by-byte Description",
    "ipac": r"(?im)^\|([\s-]*(double|float|real|int|long|char|date|[dfrilc])[\s-]*\|)+\s*$",
    "latex": r"\\begin\{(tabular|deluxetable)",
}
TEX_TABLE = re.compile(r"\\begin\{(tabular|deluxetable)\*?\}.*?\\end\{\1\*?\}", re.DOTALL)


def is_path(source: Source) -> bool:
    return isinstance(source, str | os.PathLike)


@contextmanager
def _reading(source: str, kind: str) -> Iterator[None]:
    """A library's many ways to fail on a damaged file, as one message."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of units that it does not know, which we check
            yield
    except InputError:
        raise
    except Exception as error:
        reason = " ".join(str(error).split())[:200].rstrip(".")
        raise InputError(f"Cannot read {source} as {kind}: {reason}.") from None


def _excel(source: str, data: bytes, expected: Expected) -> Parts:
    import openpyxl

    if sum(entry.file_size for entry in zipfile.ZipFile(io.BytesIO(data)).infolist()) > MAX_BYTES:
        raise InputError(f"{source} is larger than the limit of {MAX_BYTES / 1e6:g} MB, unpacked.")
    book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)

    def read(page: Any) -> Sheet:
        lines: list[Line] = []
        page.reset_dimensions()  # some programs state them wrongly
        for number, row in enumerate(page.iter_rows(values_only=True), 1):
            check_size(source, len(lines) - SAMPLE)
            cells = [as_cell(value) for value in row]
            if cells and cells[0].startswith("# "):
                cells[0] = cells[0][1:].strip()
                lines.append(Line(number, [], " ".join(cells), (cells,)))
            elif any(cells):
                lines.append(Line(number, cells, " ".join(cells)))
        return make_sheet(source, lines, expected)

    return {page.title: partial(read, page) for page in book.worksheets}


def _fits(source: str, data: bytes, expected: Expected) -> Parts:
    from astropy.io import fits
    from astropy.table import Table

    def read(unit: Any) -> Sheet:
        check_size(source, unit.header["NAXIS2"])
        return from_astropy(source, Table.read(unit, unit_parse_strict="silent"))

    units = enumerate(fits.open(io.BytesIO(data)))
    tables = ((i, u) for i, u in units if isinstance(u, fits.BinTableHDU | fits.TableHDU))
    return {f"{unit.name or place}": partial(read, unit) for place, unit in tables}


def _netcdf(source: str, data: bytes, expected: Expected) -> Parts:
    import xarray

    dataset = xarray.open_dataset(io.BytesIO(data), engine="h5netcdf")
    return {"1": partial(from_xarray, source, dataset, expected)}


def _tex(source: str, text: str, expected: Expected) -> Parts:
    from astropy.io import ascii

    outside = TEX_TABLE.sub("", text).split("\n")

    def read(table: re.Match) -> Sheet:
        code = re.sub(r"\\(?:hline|toprule|midrule|bottomrule)|(?<=\\\\)\[[^\]]*\]", "", table[0])
        code = re.sub(r"(\\(?:begin|end)\{\w+)\*", r"\1", code)
        if parts := re.search(r"(?s)\\tablehead\{(.*)\}\s*\\startdata(.*)\\enddata", code):
            # Astropy's own reader of AASTeX takes no second row of headings.
            body = re.split(r"\\\\", "\\\\".join(parts.groups()))
            body = [" ".join(row.split()) + r" \\" for row in body if row.strip()]
            code = "\n".join([r"\begin{tabular}{c}", *body, r"\end{tabular}"])
        found = ascii.read(code.split("\n"), format="latex", guess=False, converters={"*": str})
        plain = from_astropy(source, found)
        rows = enumerate([plain.header, *plain.rows], 1)
        sheet = make_sheet(source, [Line(n, cells, " ".join(cells)) for n, cells in rows], expected)
        return sheet._replace(notes=sheet.notes + outside)

    return {str(n): partial(read, table) for n, table in enumerate(TEX_TABLE.finditer(text), 1)}


def _ascii(kind: str, source: str, text: str, expected: Expected) -> Parts:
    from astropy.io import ascii

    if kind == "latex":
        return _tex(source, text, expected)
    check_size(source, text.count("\n") - SAMPLE)
    table = ascii.read(text.rstrip().split("\n"), format=kind, guess=False)
    return {"1": partial(from_astropy, source, table)}


def _chosen(source: str, parts: Parts, expected: Expected, wanted: object) -> Sheet:
    """The table that was asked for, or else the only one with most of the known columns."""
    if wanted is not None:
        if str(wanted) not in parts:
            raise unknown_column(f"sheet of {source}:", wanted, parts)
        return parts[str(wanted)]()
    sheets, failures = {}, [InputError(f"{source} has no table.")]
    for name, read in parts.items():
        try:
            sheets[name] = read()
        except InputError as error:
            if "no rows of numbers" not in str(error):
                raise
            failures.append(error)
    if not sheets:
        raise failures[-1]
    most = max(expected.known(sheet.header) for sheet in sheets.values())
    names = [name for name, sheet in sheets.items() if expected.known(sheet.header) == most]
    if len(names) > 1:
        raise InputError(
            f"{source} has several tables: {', '.join(names)}. Choose one, with "
            f'select = {{ sheet = "{names[0]}" }}.'
        )
    return sheets[names[0]]


BINARY = {
    b"PK\x03\x04": ("an .xlsx workbook", _excel),
    b"SIMPLE  =": ("FITS", _fits),
    b"\x89HDF": ("NetCDF", _netcdf),
}


def read_sheet(source: Source, expected: Expected, wanted: object = None) -> Sheet:
    """`wanted` names one of the tables of a file that has several."""
    if isinstance(source, Sheet):
        return source
    if not is_path(source):
        return _chosen("the data", {"1": partial(read_memory, source, expected)}, expected, wanted)
    name, data = str(source), read_bytes(source, MAX_BYTES)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{name} is an old .xls workbook: save it as .xlsx or as CSV.")
    for start, (kind, reader) in BINARY.items():
        if data.startswith(start):
            with _reading(name, kind):
                return _chosen(name, reader(name, data, expected), expected, wanted)
    if "\0" in (text := as_typed(decoded(data, name))):
        raise InputError(f"{name} is not a text file in UTF-8.")
    for kind, mark in MARKS.items():
        if re.search(mark, text[:100_000]):
            with _reading(name, kind):
                return _chosen(name, _ascii(kind, name, text, expected), expected, wanted)
    return _chosen(name, {"1": partial(read_delimited, name, text, expected)}, expected, wanted)
