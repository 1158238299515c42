"""The formats of upper limits on the power, and which of their rows are independent."""

import io
import re
import zipfile
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ...core.errors import InputError
from ...core.files import read_bytes, read_text
from ...inputs.axes import checked_axis
from ...io.tables.headings import Column, Schema
from ...io.tables.memory import IN_MEMORY, from_columns
from ...io.tables.sheet import Sheet
from ...io.tables.sources import Source, is_path
from ...io.tables.table import Table
from .bands import edges, redshifts
from .modes import spectrum_columns
from .reading import DELTA_SQ

LARGEST_FILE = 20_000_000
EDGES = ("k_lower", "k_upper", "z_lower", "z_upper")
LIMITS_TABLE = Schema(
    spectrum_columns(DELTA_SQ, Column("delta", "mK"), Column("tag", None, ("z_tags",), ("field",))),
    ("delta_sq", "delta"),
)
ROUNDING = 1.5e-3  # [1/Mpc], of the edges of bins


class HeraRows(NamedTuple):
    sheet: Sheet
    nodes: np.ndarray  # z and k
    window: np.ndarray  # a row for each of the sheet's


def read_hera(source: Source) -> HeraRows:
    """From HERA_H1C_IDR3.npz, or a mapping with its arrays."""
    from scipy.linalg import block_diag

    name = str(source) if is_path(source) else IN_MEMORY
    content = read_bytes(source, LARGEST_FILE) if is_path(source) else None
    rows, fields, nodes, windows = [], [], [], []
    try:
        file = source if content is None else np.load(io.BytesIO(content))
        for z, band in zip(np.asarray(file["z_bands"]), ("band10", "band8"), strict=True):
            bins, k = np.asarray(file[band]), checked_axis("k", np.asarray(file[f"kwf{band}"]))
            used = ~np.isnan(bins[..., 0])
            rows.append(np.column_stack([np.full(used.sum(), z), bins[used]]))
            fields += [chr(ord("A") + field) for field in np.nonzero(used)[0]]
            nodes.append(np.stack([np.full_like(k, z), k]))
            windows.append(np.asarray(file[f"wf{band}"])[used])
        names = "z", "k [1/Mpc]", "delta_sq [mK2]", "variance"
        columns = [*zip(names, np.vstack(rows).T, strict=True), ("field", fields)]
    except (KeyError, ValueError, IndexError, TypeError, EOFError, zipfile.BadZipFile):
        raise InputError(
            f"{name} does not have the layout of HERA_H1C_IDR3.npz. Other upper limits, such as a "
            'YAML file of eor_limits, have kind = "limits".'
        ) from None
    return HeraRows(from_columns(name, columns), np.hstack(nodes), block_diag(*windows))


def _flattened(name: str, data: Mapping[str, Any]) -> Sheet:
    """A row for each limit, from the ragged lists of eor_limits."""
    key = (
        "delta"
        if data.get("delta_squared") is None or not len(data["delta_squared"])
        else "delta_squared"
    )
    z = np.ravel(data["z"]).tolist()
    is_flat = not np.iterable(data[key][0])  # one row in all, or one number for each redshift

    def rows(values: Any) -> list:
        if np.iterable(values[0]):
            return list(values)
        return [[value] for value in values] if is_flat and len(z) > 1 else [values] * len(z)

    def given(name: str) -> bool:
        return data.get(name) is not None and len(data[name]) > 0

    by_bin = {n: rows(data[n]) for n in (key, "k", *filter(given, EDGES[:2]))}
    by_z = {"z": z} | {n: np.ravel(data[n]).tolist() for n in filter(given, (*EDGES[2:], "z_tags"))}
    columns: dict[str, list] = {name: [] for name in (*by_z, *by_bin)}
    places = []
    for place, entry in enumerate(zip(*by_z.values(), *by_bin.values(), strict=True), 1):
        limits, k = entry[len(by_z) :][:2]
        if len(k) != len(limits):
            raise InputError(
                f"{name}, row {place}: it has {len(k)} wavenumbers for {len(limits)} limits."
            )
        for values in zip(*entry[len(by_z) :], strict=True):
            if values[0] is not None and np.isfinite(float(values[0])):
                places.append(place)
                for column, value in zip(
                    columns.values(), (*entry[: len(by_z)], *values), strict=True
                ):
                    column.append(value)
    if not places:
        raise InputError(f"{name} has no limits.")
    return from_columns(name, columns.items())._replace(lines=places)


def as_limits_table(source: Source) -> Source:
    """The layout of eor_limits as a table. Any other source is one already."""
    import yaml

    name, document = str(source) if is_path(source) else IN_MEMORY, source
    try:
        if is_path(source):
            named = name.lower().endswith((".yaml", ".yml"))
            if not named and not re.search(rb"(?m)^\W*data\W?:", read_bytes(source, LARGEST_FILE)):
                return source
            document = yaml.safe_load(read_text(source, LARGEST_FILE // 10).expandtabs(4))
        elif not isinstance(source, Mapping):
            return source
        elif "data" not in source:
            values = source.get("delta_squared", source.get("delta", 0))
            if not isinstance(values, list) or not isinstance(values[0], list):
                return source
            document = {"data": source}
        return _flattened(name, document["data"])
    except InputError:
        raise
    except (yaml.YAMLError, KeyError, TypeError, ValueError, AttributeError, IndexError) as error:
        raise InputError(
            f"{name} is not in the eor_limits format, with z, k, and delta_squared or delta under "
            f"`data`, one row for each redshift ({' '.join(str(error).split())})."
        ) from None


def _words(tag: str) -> set[str]:
    return set(re.findall(r"[\w-]+", tag.lower()))


def _parts_of_others(tags: set[str]) -> set[str]:
    """The tags whose data another tag has too, such as "Pol N-S" beside "Pol N-S, E-W"."""
    whole = {tag for tag in tags if _words(tag) & {"combined", "all", "both", "total"}}
    within = {tag for tag in tags if tag and any(_words(tag) < _words(other) for other in tags)}
    return tags - whole if whole else within


def independent_rows(
    table: Table, k: np.ndarray, mu: np.ndarray | None, limit: np.ndarray, per_h: str
) -> tuple[np.ndarray, list[str]]:
    """The rows to keep, and why others go. It warns where the table cannot show which."""
    z, keep, remarks = redshifts(table), np.ones(len(table), bool), []
    tags = np.array(table.cells("tag") if table.has("tag") else [""] * len(table))
    for one in np.unique(z):
        keep &= (z != one) | ~np.isin(tags, list(_parts_of_others(set(tags[z == one]))))
    if not keep.all():
        remarks.append(f"{np.sum(~keep)} left out for their combination")
    angle = np.zeros(len(table)) if mu is None else mu.round(6)
    groups = [
        np.flatnonzero(keep & (z == a) & (tags == b) & (angle == c))
        for a, b, c in sorted(set(zip(z[keep], tags[keep], angle[keep], strict=True)))
    ]
    groups = [rows[np.argsort(k[rows], kind="stable")] for rows in groups]

    repeated = [z[rows[0]] for rows in groups if (np.diff(k[rows]) < 1e-3 * k[rows[1:]]).any()]
    for one in np.unique(z):
        found = set(tags[keep & (z == one)])
        fields = table.has("tag") and table.heading("tag").name == "field"
        if len(found) > 1 and not (fields or all(tag.lower().startswith("field") for tag in found)):
            repeated.append(one)
    if table.has("z_min"):
        first = np.unique(z, return_index=True)[1]
        low, high = edges(table, "z")[:, first]
        repeated += list(z[first][1:][high[:-1] - low[1:] > 0.1 * (high - low)[1:]])
    if repeated:
        table.warn(
            f"at z = {repeated[0]:g} it has several limits that may be from the same data, and all "
            "are counted. Choose with `select`, by tag or z, or set independent = true."
        )

    if table.has("k_min"):
        low, high = edges(table, "k", per_h)
        crowded = [rows for rows in groups if (high[rows[:-1]] - low[rows[1:]] > ROUNDING).any()]
        for rows in crowded:
            keep[rows[1 - limit[rows].argmin() % 2 :: 2]] = False
        if crowded:
            remarks.append("every other bin left out where they overlap")
            table.warn(
                "its bins of k overlap, so every other one is used. Their errors are still not "
                'known, and the limits may bind too tightly. For HERA Phase I, use kind = "hera".'
            )
    return keep, remarks
