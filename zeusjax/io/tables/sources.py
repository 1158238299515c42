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

from ...core.errors import InputError, unknown_name
from ...core.files import decoded, read_bytes
from .cells import TYPED_AS
from .delimited import read_delimited
from .memory import as_cell, from_astropy, from_xarray, read_memory
from .sheet import SAMPLE, Count, Line, Sheet, check_size, make_sheet

MAX_BYTES = 200_000_000
Source = Any  # a path, or a table in memory
Parts = Mapping[str, Callable[[], Sheet]]  # the tables of one file, by name

# Astropy's name for each format of text, and what marks it.
MARKS = {
    "ecsv": r"\A\s*#\s*%ECSV",
    "mrt": r"(?im)^\s*Byte-by-byte Description",
    "ipac": r"(?im)^\|.*\|\s*\n"
    r"\|(?:[\s-]*(?:double|float|real|int|long|char|date|[dfrilc])[\s-]*\|)+\s*$",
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


def _excel(source: str, data: bytes, count: Count) -> Parts:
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
            if cells and re.match(r"#\s", cells[0]):
                cells[0] = cells[0][1:].strip()
                lines.append(Line(number, [], " ".join(cells), (cells,)))
            elif any(cells):
                lines.append(Line(number, cells, " ".join(cells)))
        return make_sheet(source, lines, count)

    return {page.title: partial(read, page) for page in book.worksheets}


def _fits(source: str, data: bytes, count: Count) -> Parts:
    from astropy.io import fits
    from astropy.table import Table

    def read(unit: Any) -> Sheet:
        check_size(source, unit.header["NAXIS2"])
        return from_astropy(source, Table.read(unit, unit_parse_strict="silent"))

    units = enumerate(fits.open(io.BytesIO(data)))
    tables = ((i, u) for i, u in units if isinstance(u, fits.BinTableHDU | fits.TableHDU))
    return {f"{unit.name or place}": partial(read, unit) for place, unit in tables}


def _netcdf(source: str, data: bytes, count: Count) -> Parts:
    import xarray

    dataset = xarray.open_dataset(io.BytesIO(data), engine="h5netcdf")
    return {"1": partial(from_xarray, source, dataset, count)}


def _tex(source: str, text: str, count: Count) -> Parts:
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
        sheet = make_sheet(source, [Line(n, cells, " ".join(cells)) for n, cells in rows], count)
        return sheet._replace(notes=sheet.notes + outside)

    return {str(n): partial(read, table) for n, table in enumerate(TEX_TABLE.finditer(text), 1)}


def _ascii(kind: str, source: str, text: str, count: Count) -> Parts:
    from astropy.io import ascii

    check_size(source, text.count("\n") - SAMPLE)
    table = ascii.read(text.rstrip().split("\n"), format=kind, guess=False)
    return {"1": partial(from_astropy, source, table)}


def _chosen(source: str, parts: Parts, count: Count, wanted: object) -> Sheet:
    """The table that was asked for, or else the only one with most of the known columns."""
    if wanted is not None:
        if str(wanted) not in parts:
            raise unknown_name(f"sheet of {source}:", wanted, parts)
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
    most = max(count(sheet.header) for sheet in sheets.values())
    names = [name for name, sheet in sheets.items() if count(sheet.header) == most]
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


def read_sheet(source: Source, count: Count, wanted: object = None) -> Sheet:
    """`wanted` names one of the tables of a file that has several."""
    if isinstance(source, Sheet):
        return source
    if not is_path(source):
        return _chosen("the data", {"1": partial(read_memory, source, count)}, count, wanted)
    name, data = str(source), read_bytes(source, MAX_BYTES)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{name} is an old .xls workbook: save it as .xlsx or as CSV.")
    for start, (kind, reader) in BINARY.items():
        if data.startswith(start):
            with _reading(name, kind):
                return _chosen(name, reader(name, data, count), count, wanted)
    text = decoded(data, name).translate(TYPED_AS)
    formats: dict[str, Callable] = {k: partial(_ascii, k) for k in MARKS}
    for kind, mark in (MARKS | {"LaTeX": r"\\begin\{(tabular|deluxetable)"}).items():
        if re.search(mark, text[:100_000]):
            with _reading(name, kind.upper() if kind in MARKS else kind):
                return _chosen(name, formats.get(kind, _tex)(name, text, count), count, wanted)
    return _chosen(name, {"1": partial(read_delimited, name, text, count)}, count, wanted)
