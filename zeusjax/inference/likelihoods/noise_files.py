"""The noise of a planned measurement as a table: from 21cmSense, from 21cmfish, or a user's own."""

import io
import re
from pathlib import Path
from typing import Any

import numpy as np

from ...core.constants import FREQUENCY_21_MHZ
from ...core.errors import InputError, unknown_name
from ...core.files import read_bytes
from ...io.tables.headings import Column, Schema
from ...io.tables.memory import as_cell, from_columns
from ...io.tables.sheet import Sheet
from ...io.tables.sources import MAX_BYTES, Source, is_path
from ...io.tables.table import read_table
from .reading import DELTA_SQ, K, Z

ERRORS = "sample+thermal"
H_TEXT, H_HDF5 = 0.7, 0.6774  # what 21cmfish and 21cmSense assume
NAMES = (
    "error",
    "err",
    "std",
    "uncertainty",
    "noise",
    "sensitivity",
    "delta_sq_err",
    "sigma_delta_sq",
)
NOISE_TABLE = Schema((Z, K, Column("sigma", "mK2", NAMES), DELTA_SQ), unnamed=("k", "sigma"))
ERRLIST = re.compile(r"^(?:T_)?Errlist")


def _hdf5(path: Path, content: bytes, errors: str) -> Sheet | None:
    """None for a file that is an ordinary table."""
    import h5py

    try:
        with h5py.File(io.BytesIO(content)) as file:
            if "sigma" in file and errors == ERRORS:
                return None
            if errors not in file:
                kinds = [name for name in file if name not in ("k", "delta_squared")]
                raise unknown_name(f"errors in {path}:", errors, kinds)
            unit = file.attrs.get("k_unit", "1/Mpc")
            columns = {f"k [{as_cell(unit)}]": file["k"], "sigma": file[errors]}
            columns |= {"delta_sq": file["delta_squared"]} if "delta_squared" in file else {}
            return from_columns(str(path), columns.items())
    except (OSError, KeyError):
        raise InputError(f"{path} is not a sensitivity file of 21cmSense.") from None


def _one_column(path: Source, column: Column, h: float) -> np.ndarray:
    table = read_table(path, Schema((column,), unnamed=(column.name,)), h=h)
    if len(table.headings) != 1:
        raise InputError(f"{table.source} must have one column, not {len(table.headings)}.")
    return table.values(column.name, infinite=True, assumed="h/Mpc" if column is K else "")


def _wavenumbers(path: Path, k_path: Source, h: float) -> tuple[Source, np.ndarray]:
    """21cmfish has one list for all frequencies, foreground models and kinds of error."""
    if k_path is not None:
        return k_path, _one_column(k_path, K, h)
    rest, lists = ERRLIST.sub("", path.name), sorted(path.parent.glob("klist*"))
    stems = rest, re.sub(r"[\d.]+txt$", "", rest), re.sub(r"(mod|opt|pess)?_?[\d.]+txt$", "", rest)
    for stem in stems:
        if found := {p: _one_column(p, K, h) for p in lists if p.name.startswith(f"klist{stem}")}:
            (first, k), *others = found.items()
            for other in (other for other, values in others if not np.array_equal(values, k)):
                raise InputError(f"{first} and {other} differ: give k_path.")
            return first, k
    raise InputError(f"There is no klist file for {path} beside it: give k_path.")


def _with_wavenumbers(source: Source, sheet: Sheet, k_path: Source, h: float) -> Sheet:
    """A column of errors, joined by its wavenumbers and any signal from the files beside it."""
    if not is_path(source) and k_path is None:
        raise InputError("A column of errors needs its wavenumbers: add k, or give k_path.")
    path = Path(source if is_path(source) else "")
    k_path, k = _wavenumbers(path, k_path, h)
    if len(k) != len(sheet.rows):
        raise InputError(f"{sheet.source} has {len(sheet.rows)} rows, but {k_path} has {len(k)}.")
    added = {"k [1/Mpc]": k}
    if (
        ERRLIST.match(path.name)
        and (fiducial := path.with_name(ERRLIST.sub("P21model", path.name))).exists()
    ):
        signal = _one_column(fiducial, DELTA_SQ, h)
        added |= {"delta_sq": signal} if len(signal) == len(k) else {}
    rows = [[*row, *map(str, more)] for row, *more in zip(sheet.rows, *added.values(), strict=True)]
    units = [*sheet.units, *([] for _ in added)]
    return sheet._replace(header=[*sheet.header, *added], units=units, rows=rows)


def noise_source(
    source: Source, errors: str, k_path: Source, h: float | None, options: dict[str, Any]
) -> tuple[Source, float | None]:
    """A table with k and sigma, and the h of its k."""
    content = read_bytes(source, MAX_BYTES) if is_path(source) else b""
    if content.startswith(b"\x89HDF") and (sheet := _hdf5(Path(source), content, errors)):
        if k_path is not None:
            raise InputError(f"{source} has its own wavenumbers, so leave k_path out.")
        return sheet, H_HDF5 if h is None else h
    if errors != ERRORS:
        raise InputError("errors names a dataset of an HDF5 file. For a table, use `columns`.")
    sheet = read_table(
        source, NOISE_TABLE, columns=options["columns"], select=options["select"]
    ).sheet
    if len(sheet.header) == 1:
        return _with_wavenumbers(source, sheet, k_path, H_TEXT if h is None else h), h
    if k_path is not None:
        raise InputError(f"{sheet.source} has several columns, so leave k_path out.")
    return sheet, h


def redshift_in_name(source: Source) -> float | None:
    """The name of a text file of 21cmSense ends in its frequency, in GHz."""
    ghz = re.search(r"_(0\.\d*[1-9]\d*)\.txt$", str(source)) if is_path(source) else None
    return FREQUENCY_21_MHZ / (1e3 * float(ghz[1])) - 1 if ghz else None
