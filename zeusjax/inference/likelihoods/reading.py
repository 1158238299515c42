"""What the readers of data share: their columns, the model's ranges, errors and limits."""

import math
import re
from typing import NamedTuple

import numpy as np

from ...core.errors import InputError
from ...inputs.axes import AXES
from ...io.tables.headings import ERROR_ROLES, Column
from ...io.tables.measurements import Measurements, measurements, unmeasured
from ...io.tables.reporting import report
from ...io.tables.table import Table

Z = Column("z", "", ("redshift",), ("z_mean", "z_eff", "z_centre", "z_center"))
K = Column("k", "1/Mpc", (), ("wavenumber", "k_centre", "k_center"))
DELTA_SQ = Column(
    "delta_sq",
    "mK2",
    ("delta_sq_21", "delta_squared", "delta2"),
    ("delta2_21", "delta_21_2", "delta_squared_21"),
)
CAUSES = {  # of a value outside the model's range
    "m_uv": " Magnitudes are absolute.",
    "z": " Leave such rows out, with select = { z = [low, high] }.",
    "k": " Leave such rows out, with select = { k = [low, high] }.",
}


def in_range(table: Table, axis: str, values: np.ndarray, name: str | None = None) -> np.ndarray:
    """`values`, if the model supports them all."""
    low, high, _, unit = AXES[axis]
    if (outside := (values < low) | (values > high)).any():
        found, limits = f"{name or axis} = {values[outside][0]:g}", f"{low:g} to {high:g}{unit}"
        cause = CAUSES.get("z" if axis == "z_uv" else axis, "")
        table.require(~outside, f"{found} is outside the model's range, {limits}.{cause}")
    return values


def has_errors(table: Table, name: str) -> bool:
    if any(map(table.has, ERROR_ROLES)):
        return True
    found = measurements(table, name)
    return bool(found.side.all() or np.isfinite(found.above).any())


def rows_that_count(table: Table, keep: np.ndarray | None = None) -> Table:
    """By default, those without an infinite error."""
    if not (keep := ~unmeasured(table) if keep is None else keep).any():
        raise InputError(f"{table.source} has no row with a finite error.")
    return table.where(keep)


class Readings(NamedTuple):
    """A Gaussian of one width below each value, and another above. A limit has an infinite one."""

    value: np.ndarray
    below: np.ndarray
    above: np.ndarray
    remark: str = ""


def _limits_in_words(side: np.ndarray, bare: np.ndarray, level: float) -> str:
    counts = {"upper": np.sum(side == 1), "lower": np.sum(side == -1)}
    said = " and ".join(f"{n} {kind} limit{'s' * int(n > 1)}" for kind, n in counts.items() if n)
    taken = f", {bare.sum()} with no error and so taken as {level:.3g} sigma" if bare.any() else ""
    return said + taken if said else "no limits"


def _as_logarithms(
    table: Table, name: str, found: Measurements, rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The errors below and above. Those of these rows become the value times the error of ln."""
    value, below, above, side, _ = found
    table.require(
        ~rows | ((value > 0) & ~((side != 1) & (below >= value))),
        f"{name} less its error is not positive, so it has no logarithm. Set logarithmic = false.",
    )
    with np.errstate(divide="ignore", invalid="ignore"):
        under, over = -value * np.log1p(-below / value), value * np.log1p(above / value)
    return np.where(rows, under, below), np.where(rows, over, above)


def read_points(
    table: Table,
    name: str,
    ends: tuple[float, float] = (0, math.inf),
    level: float = 1.0,
    in_log: np.ndarray | None = None,
) -> Readings:
    """A measured column. A limit with an error is a half Gaussian beyond its value.

    Args:
        ends: What the quantity can be. A limit with no error is `level` sigma from the end on
            its allowed side, and a value at an end needs no error beyond it.
        in_log: The rows that are Gaussian in ln. Their widths are the value times those of ln.
    """
    value, _, _, side, stated = found = measurements(table, name)
    in_log = np.zeros(len(table), bool) if in_log is None else in_log
    below, above = _as_logarithms(table, name, found, in_log)
    if not has_errors(table, name):
        table.heading("sigma")
    for one, other in (("sigma_low", "sigma_up"), ("sigma_up", "sigma_low")):
        if table.has(one) and not (table.has("sigma") or side.all()):
            table.heading(other)
    error = np.where(side == 1, above, below)
    bare, end = (side != 0) & ~(error > 0), np.where(side == 1, *ends)
    table.require(
        ~bare | (np.isfinite(end) & np.where(side == 1, value > end, value < end)),
        f"this limit on {name} needs an error, which says how sharp it is.",
    )
    error = np.where(bare, np.abs(value - end) / (stated or level), error)
    inward = np.where(side != 0, -side * stated * error, 0)  # to where the half Gaussian starts
    factor = np.exp(np.divide(inward, value, out=np.zeros(len(table)), where=in_log))
    value = np.where(bare, end, np.where(in_log, value * factor, value + inward))
    error = error * factor
    open_below = (side == 1) | ((value == ends[0]) & ~(below > 0) & (above > 0))
    open_above = (side == -1) | ((value == ends[1]) & ~(above > 0) & (below > 0))
    below = np.where(open_below, np.inf, np.where(side == -1, error, below))
    above = np.where(open_above, np.inf, np.where(side == 1, error, above))
    table.require(~np.isnan(below + above), "sigma is empty.")
    table.require((below > 0) & (above > 0), "sigma must be positive.")
    speaks = any(re.search(r"(?i)(upper|lower)[ -]limit", note) for note in table.sheet.notes)
    if speaks and not side.any() and len(table) == len(table.sheet.rows):
        table.warn("a note speaks of limits, but no row is marked as one, by < or in `limit`.")
    return Readings(value, below, above, _limits_in_words(side, bare, stated or level))


def conclude(table: Table, *remarks: str, **options: object) -> None:
    """Say what was read, and warn of a row that stands twice."""
    first: dict[tuple[str, ...], int] = {}
    for row in table.kept.tolist():
        if first.setdefault(cells := tuple(table.sheet.rows[row]), row) != row:
            lines = table.sheet.lines
            table.warn(f"row {lines[row]} repeats row {lines[first[cells]]}, and is counted again.")
            break
    report(table, *remarks, **options)  # type: ignore[arg-type]
