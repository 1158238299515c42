"""The wavevectors that each row of a spectrum holds: a point, a bin, or a window function."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ...core.errors import InputError
from ...io.tables.headings import Column, Schema, squeezed
from ...io.tables.sources import Source, is_path
from ...io.tables.table import Table, read_table
from ...numerics import AnyArray
from ...numerics.quadrature import gauss
from .bands import BAND_COLUMNS, Bands, edge_columns, edges, frequencies, read_bands, redshifts
from .gaussian import read_matrix
from .reading import K, in_range

ACROSS = ("k_perp", "k_perpendicular", "k⊥", "k⟂", "kpr")
ALONG = ("k_par", "k_parallel", "k_para", "k_los", "k∥", "k||", "kpl")
MODE_COLUMNS = (
    K,
    Column("mu"),
    *(Column(names[0], K.unit, names[1:]) for names in (ACROSS, ALONG)),
    *edge_columns(K.unit, "k"),
    *edge_columns("", "mu"),
    *edge_columns(K.unit, *ACROSS[:2]),
    *edge_columns(K.unit, *ALONG[:3]),
)
WINDOW_TABLE = Schema(MODE_COLUMNS[:4], unnamed=("k",))
POWER_OF_MODES = {"k": 2, "k_perp": 1, "k_par": 0, "mu": 0}  # the modes number k^2 dk, and so on
NODES_IN_BIN = {"k": 8, "k_perp": 4, "k_par": 4, "mu": 3}
USUAL_SUMS = (0.3, 1.5)  # of a window's row. HERA's are 0.85 to 1
MOST_WEIGHTS = 20_000_000


class Mixing(NamedTuple):
    """A sparse matrix from points to rows."""

    row: Int[AnyArray, " entry"]
    point: Int[AnyArray, " entry"]
    weight: Float[AnyArray, " entry"]


class Modes(NamedTuple):
    """The points at which the model is wanted. Without a `mixing`, they are the rows."""

    bands: Bands  # its `of_row` is by point
    k: Float[np.ndarray, " point"]
    mu: Float[np.ndarray, " point"] | None  # or else the model's
    mixing: Mixing | None = None


def spectrum_columns(*own: Column) -> tuple[Column, ...]:
    """A reader's own, among those that place a row. Messages list the first ones."""
    z, *bands = BAND_COLUMNS
    return z, K, *own, *MODE_COLUMNS[1:4], *bands, *MODE_COLUMNS[4:]


def _has(table: Table, name: str) -> bool:
    return any(table.has(name + end) for end in ("", "_min", "_max"))


def _axes(table: Table) -> tuple[str, ...]:
    """The coordinates that place a row."""
    given = [name for name in POWER_OF_MODES if _has(table, name)]
    if "k_perp" in given and "k_par" in given:
        return "k_perp", "k_par"
    if "k" not in given and (one := {"k_perp", "k_par"} & set(given)):
        other = ({"k_perp", "k_par"} - one).pop()
        table.heading(other)
    return "k", *[name for name in ("mu", "k_par", "k_perp") if name in given][:1]


def _assumed(name: str, per_h: bool) -> str:
    return "h/Mpc" if per_h and name != "mu" else ""


def _centre(table: Table, name: str, per_h: bool) -> np.ndarray:
    if not table.has(name):
        middle = edges(table, name, _assumed(name, per_h)).mean(axis=0)
        if np.isfinite(middle).all():
            return middle
    return table.values(name, assumed=_assumed(name, per_h))


def _spherical(found: Mapping[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray | None]:
    """k and mu, from any two of the coordinates or from k alone."""
    k = found["k"] if "k" in found else np.hypot(found["k_perp"], found["k_par"])
    length = np.where(k > 0, k, 1)
    if "k_par" in found:
        return k, np.abs(found["k_par"]) / length
    if "k_perp" in found:
        return k, np.sqrt(np.abs(1 - (found["k_perp"] / length) ** 2))
    return k, found.get("mu")


def wavevectors(table: Table, per_h: bool) -> tuple[np.ndarray, np.ndarray | None]:
    """k [1/Mpc] and mu of each row. `per_h` is for columns that state no unit."""
    found = {name: _centre(table, name, per_h) for name in _axes(table)}
    k, mu = _spherical(found)
    if mu is None:
        return k, None
    if "k_perp" in found:
        table.require(found["k_perp"] >= 0, "k_perp cannot be negative.")
    for name in found.keys() & {"k_perp", "k_par"}:
        table.require(np.abs(found[name]) <= k * (1 + 1e-9), f"{name} cannot exceed k.")
    table.require(np.abs(mu) <= 1 + 1e-9, "mu must be between -1 and 1.")
    implied = {"k": k, "mu": np.abs(mu), "k_par": k * np.abs(mu)}
    implied["k_perp"] = k * np.sqrt(np.abs(1 - mu**2))
    for name in implied.keys() - found.keys():
        # A reader that takes k by its place may have taken any other column for it.
        guessed = name == "k" and table.has("k") and not _is_named_k(table)
        if table.has(name) and not guessed:
            slack = 0.1 * (1 if name == "mu" else k)
            close = np.abs(np.abs(_centre(table, name, per_h)) - implied[name]) <= slack
            table.require(close, f"{name} does not agree with {' and '.join(found)}.")
    return k, mu


def _is_named_k(table: Table) -> bool:
    return squeezed(table.heading("k").name) in map(squeezed, K.names)


def derived_columns(per_h: bool) -> dict[str, Callable[[Table], np.ndarray]]:
    """What `select` may name, whichever coordinates a table has."""

    def directed(name: str) -> Callable[[Table], np.ndarray]:
        def column(table: Table) -> np.ndarray:
            k, mu = wavevectors(table, per_h)
            if _has(table, name) or mu is None:
                return _centre(table, name, per_h)
            return {"mu": mu, "k_par": k * mu, "k_perp": k * np.sqrt(np.abs(1 - mu**2))}[name]

        return column

    plain = {"z": redshifts, "frequency": frequencies, "k": lambda t: wavevectors(t, per_h)[0]}
    return plain | {name: directed(name) for name in ("mu", "k_perp", "k_par")}


def _within_bins(table: Table, name: str, per_h: bool) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights by row, for the mean over the modes along one coordinate."""
    centre, (low, high) = _centre(table, name, per_h), edges(table, name, _assumed(name, per_h))
    if np.isnan(low).all():
        return centre[:, None], np.ones((len(table), 1))
    slack = 0.01 * np.abs(centre) + 1e-3
    table.require(
        ~((centre < low - slack) | (centre > high + slack)), f"{name} is outside its bin."
    )
    table.require(~(low < 0) | (name in ("mu", "k_par")), f"{name}_min cannot be negative.")
    table.require(~(np.maximum(-low, high) > 1) | (name != "mu"), "mu must be between -1 and 1.")
    (x, weight), (low, high) = (
        gauss(NODES_IN_BIN[name]),
        np.where(np.isnan(low), centre, [low, high]),
    )
    nodes = low[:, None] + np.outer(high - low, x)
    weights = weight[None] * np.where(high > low, nodes.T ** POWER_OF_MODES[name], 1).T
    return nodes, weights / weights.sum(axis=1, keepdims=True)


def _binned(table: Table, per_h: bool, taper: str) -> Modes:
    bands, axes = read_bands(table, taper), _axes(table)
    in_range(table, "k", wavevectors(table, per_h)[0])
    for name in (name for name in POWER_OF_MODES if name not in axes):
        if table.has(f"{name}_min") or table.has(f"{name}_max"):
            raise InputError(f"{table.source} has bins of {name}, but is in {' and '.join(axes)}.")
    nodes: dict[str, np.ndarray] = {}
    weight = np.ones((len(table), 1))
    for name in axes:  # each adds an axis to the rule of those before it
        at, along = _within_bins(table, name, per_h)
        nodes = {other: np.repeat(x, at.shape[1], axis=1) for other, x in nodes.items()}
        nodes[name] = np.tile(at, weight.shape[1])
        weight = (weight[:, :, None] * along[:, None, :]).reshape(len(table), -1)
    k, mu = _spherical(nodes)
    for end in (k.min(axis=1), k.max(axis=1)):
        in_range(table, "k", end, "within the bin, k")
    row = np.repeat(np.arange(len(table)), k.shape[1])
    mixing = Mixing(row, np.arange(len(row)), weight.ravel()) if k.shape[1] > 1 else None
    mu = None if mu is None else np.clip(mu, -1, 1).ravel()
    return Modes(bands._replace(of_row=bands.of_row[row]), k.ravel(), mu, mixing)


def _window_matrix(table: Table, window: Source, columns: int, meaning: str) -> np.ndarray:
    """The rows that count. The file has one for each of the table's, as a covariance does."""
    matrix, shape = np.atleast_2d(read_matrix(window)[0]), (len(table.sheet.rows), columns)
    if matrix.shape != shape:
        raise InputError(
            f"The window has shape {matrix.shape}, and needs {shape}: a row for each of those of "
            f"{table.source}, and a column for each {meaning}."
        )
    sums = (matrix := matrix[table.kept]).sum(axis=1)
    table.require(np.isfinite(sums) & matrix.any(axis=1), "its window is empty or not finite.")
    if (odd := (sums < USUAL_SUMS[0]) | (sums > USUAL_SUMS[1])).any():
        table.warn(f"a row of its window sums to {sums[odd][0]:.3g}. It is not renormalised.")
    return matrix


def through_window(bands: Bands, k: np.ndarray, mu: np.ndarray | None, matrix: np.ndarray) -> Modes:
    """Each row is a sum over the same wavevectors, in its own band."""
    row, node = np.nonzero(matrix)
    used, point = np.unique(bands.of_row[row] * len(k) + node, return_inverse=True)
    band, at = np.divmod(used, len(k))
    mixing = Mixing(row, point, matrix[row, node])
    return Modes(bands._replace(of_row=band), k[at], None if mu is None else mu[at], mixing)


def read_modes(
    table: Table, whole: Table, *, h: float | None, per_h: bool, taper: str, window: Any, nodes: Any
) -> Modes:
    """Those of the rows of `table`. A square window may also draw on the others of `whole`."""
    if window is None:
        if nodes is not None:
            raise InputError("window_k gives the wavenumbers of a window: give that too.")
        return _binned(table, per_h, taper)
    if nodes is None:
        total = len(whole.sheet.rows)
        matrix = _window_matrix(table, window, total, "row too, unless window_k is given")
        found = _binned(whole.where(used := np.abs(matrix).sum(axis=0) > 0), per_h, taper)
        points = np.arange(len(found.k))
        own, _, weight = found.mixing or Mixing(points, points, np.ones(len(points)))
        if len(matrix) * len(points) > MOST_WEIGHTS:
            raise InputError(f"The window and its bins may have at most {MOST_WEIGHTS} weights.")
        row, point = np.nonzero(matrix := matrix[:, used][:, own] * weight[None])
        return found._replace(mixing=Mixing(row, point, matrix[row, point]))
    is_list = not is_path(nodes) and not hasattr(nodes, "keys") and np.ndim(nodes) == 1
    axis = read_table({"k": nodes} if is_list else nodes, WINDOW_TABLE, h=h)
    k, mu = wavevectors(axis, per_h)
    matrix = _window_matrix(table, window, len(k), "wavenumber of window_k")
    in_range(axis.where(used := np.abs(matrix).sum(axis=0) > 0), "k", k[used])
    found = through_window(read_bands(table, taper), k, mu, matrix)
    if mu is not None or (own_mu := wavevectors(table, per_h)[1]) is None:
        return found
    raise InputError(
        f"{table.source} gives each row a direction, such as mu = {own_mu[0]:.2g}, so window_k "
        "needs two columns too: k and mu, or k_perp and k_par."
    )
