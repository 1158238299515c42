"""The noise of a planned measurement as a table: from 21cmSense, from 21cmfish, or a user's own."""

import io
import re
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...core.constants import FREQUENCY_21_MHZ
from ...core.errors import InputError, unknown_name
from ...core.files import read_bytes
from ...io.tables.headings import Column, Schema
from ...io.tables.memory import as_cell, from_columns
from ...io.tables.sheet import Sheet
from ...io.tables.sources import MAX_BYTES, Source, is_path
from ...io.tables.table import read_table
from .modes import spectrum_columns
from .reading import DELTA_SQ, K
from .telescopes import TELESCOPES

ERRORS = "sample+thermal"
H_TEXT, H_HDF5 = 0.7, 0.6774  # what 21cmfish and the first 21cmSense assume, and the later ones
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
NOISE_TABLE = Schema(
    spectrum_columns(
        Column("sigma", "mK2", NAMES),
        Column("thermal", "mK2", ("thermal_noise", "sigma_thermal")),
        Column("sample", "mK2", ("sample_noise", "sigma_sample")),
        Column("modes", "", ("n_modes",)),
        DELTA_SQ,
    ),
    unnamed=("k", "sigma"),
)
ERRLIST = re.compile(r"^(?:T_)?Errlist")
# What each version of 21cmSense calls its errors: 3, 2, and the scripts before those.
KINDS = {
    ERRORS: (ERRORS, "sample+thermal_noise", "errs"),
    "thermal": ("thermal", "thermal_noise", "T_errs"),
    "sample": ("sample", "sample_noise"),
}
FOR_21CMSENSE = (
    "errors chooses within an HDF5 or .npz file of 21cmSense. For a table, use `columns`."
)
AS_GIVEN = "the errors are taken to be the same for every signal"
ITS_OWN = "the errors keep the sample variance of the file's own signal"
THERMAL = "the errors are thermal, with no sample variance"


class NoiseSource(NamedTuple):
    source: Source  # a table
    h: float | None  # of its wavenumbers
    assumes: str = AS_GIVEN  # of its errors, unless their parts are known


def _of_21cmsense(path: Path, arrays: Mapping[str, Any], k: str, errors: str) -> tuple[Sheet, str]:
    """`k` is the heading of the wavenumbers. An S/N is never offered as an error."""
    present = {kind: arrays[n] for kind, names in KINDS.items() for n in names if n in arrays}
    kind = next((kind for kind, names in KINDS.items() if errors in names), None)
    if kind not in present:
        listed = f"It has {', '.join(map(repr, present))}" if present else "It has none"
        raise InputError(f"{path} has no errors of the kind {errors!r}. {listed}.")
    columns = {k: arrays["ks" if "ks" in arrays else "k"], "sigma": present[kind]}
    if "delta_squared" in arrays:
        columns["delta_sq"] = arrays["delta_squared"]
        parts = {ERRORS: ("thermal", "sample"), "sample": ("sample",), "thermal": ()}[kind]
        columns |= {name: present[name] for name in parts if name in present}
    return from_columns(str(path), columns.items()), THERMAL if kind == "thermal" else ITS_OWN


def _hdf5(path: Path, content: bytes, errors: str, h: float | None) -> NoiseSource | None:
    """None for a file that is an ordinary table."""
    import h5py

    try:
        with h5py.File(io.BytesIO(content)) as file:
            if not any(name in file for names in KINDS.values() for name in names) or (
                "sigma" in file and errors == ERRORS
            ):
                return None
            k = f"k [{as_cell(file.attrs.get('k_unit', '1/Mpc'))}]"
            sheet, assumes = _of_21cmsense(path, file, k, errors)
    except (OSError, KeyError):
        raise InputError(f"{path} is not a sensitivity file of 21cmSense.") from None
    return NoiseSource(sheet, H_HDF5 if h is None else h, assumes)


def _archive(path: Path, content: bytes, errors: str, h: float | None) -> NoiseSource:
    """An .npz file: of 21cmSense, which has `ks` in h/Mpc, or with the columns of a table."""
    try:
        with np.load(io.BytesIO(content)) as file:
            if sum(member.file_size for member in file.zip.infolist()) > MAX_BYTES:
                raise InputError(f"{path} is larger than the limit of {MAX_BYTES / 1e6:g} MB.")
            arrays = dict(file)
    except InputError:
        raise
    except (OSError, ValueError, EOFError, zipfile.BadZipFile, zlib.error):
        raise InputError(f"Cannot read {path} as an .npz file of plain arrays.") from None
    if "ks" not in arrays and errors == ERRORS:
        return NoiseSource(from_columns(str(path), arrays.items()), h)
    if "ks" not in arrays:
        raise InputError(FOR_21CMSENSE)
    sheet, assumes = _of_21cmsense(path, arrays, "k [h/Mpc]", errors)
    return NoiseSource(sheet, (H_TEXT if "errs" in arrays else H_HDF5) if h is None else h, assumes)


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
    beside = {"delta_sq": "P21model"} if ERRLIST.match(path.name) else {}
    beside |= {"thermal": "T_Errlist"} if path.name.startswith("Errlist") else {}
    for name, start in beside.items():
        if (other := path.with_name(ERRLIST.sub(start, path.name))).exists():
            values = _one_column(other, DELTA_SQ, h)
            added |= {name: values} if len(values) == len(k) else {}
    rows = [[*row, *map(str, more)] for row, *more in zip(sheet.rows, *added.values(), strict=True)]
    units = [*sheet.units, *([] for _ in added)]
    return sheet._replace(header=[*sheet.header, *added], units=units, rows=rows)


def noise_source(
    source: Source, errors: str, k_path: Source, h: float | None, options: dict[str, Any]
) -> NoiseSource:
    """A table with k and sigma, from any of the formats."""
    if isinstance(source, str) and source.replace("-", "").isalnum() and not Path(source).exists():
        raise unknown_name("file or array", source, TELESCOPES)
    content, found = read_bytes(source, MAX_BYTES) if is_path(source) else b"", None
    if content.startswith(b"\x89HDF"):
        found = _hdf5(Path(source), content, errors, h)
    elif content.startswith(b"PK") and b".npy" in content[:300]:
        found = _archive(Path(source), content, errors, h)
    if found is not None:
        if k_path is not None:
            raise InputError(f"{source} has its own wavenumbers, so leave k_path out.")
        return found
    if errors != ERRORS:
        raise InputError(FOR_21CMSENSE)
    sheet = read_table(
        source, NOISE_TABLE, columns=options["columns"], select=options["select"]
    ).sheet
    if len(sheet.header) == 1:
        name = Path(source).name if is_path(source) else ""
        known = {"Errlist": ITS_OWN, "T_Errlist": THERMAL}
        assumes = next((said for start, said in known.items() if name.startswith(start)), AS_GIVEN)
        sheet = _with_wavenumbers(source, sheet, k_path, H_TEXT if h is None else h)
        return NoiseSource(sheet, h, assumes)
    if k_path is not None:
        raise InputError(f"{sheet.source} has several columns, so leave k_path out.")
    return NoiseSource(sheet, h)


def redshift_in_name(source: Source) -> float | None:
    """The name of a file of 21cmSense ends in its frequency: in GHz, unless it says MHz."""
    pattern = r"_(?:(0\.\d*[1-9]\d*)\.(?:txt|npz)|([1-9]\d*(?:\.\d*)?) ?MHz\.(?:h5|npz))$"
    if not is_path(source) or not (found := re.search(pattern, str(source))):
        return None
    return FREQUENCY_21_MHZ / (1e3 * float(found[1]) if found[1] else float(found[2])) - 1
