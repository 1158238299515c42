"""Independent points with asymmetric errors and limits: tau and x_HI."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...core.errors import InputError
from ...inputs.conversion import as_float
from ...io.tables.headings import Column, Schema
from ...io.tables.measurements import measurements
from ...io.tables.memory import from_columns
from ...io.tables.selection import selected
from ...io.tables.sheet import Sheet
from ...io.tables.sources import Source
from ...io.tables.table import Table, read_table
from ...signal import Signal
from .base import Needs, Rows, Shown, output, place, read
from .gaussian import Errors, Gaussian
from .reading import Readings, Z, conclude, in_range, read_points, rows_that_count

TAU_TABLE = Schema((Column("tau", "", ("tau_e",), ("tau_reio",)),), ("tau",))
NEUTRAL_TABLE = Schema((Z, Column("x_hi", "", (), ("neutral_fraction",))), ("x_hi",))
LARGEST_TAU = 0.5
PLANCK = {"tau": 0.0544, "sigma": 0.0073}


class Points(Gaussian):
    """A Gaussian of one width above each value and another below. A limit has an infinite one."""

    value: Rows
    below: Rows
    above: Rows

    @property
    def errors(self) -> Errors:
        return Errors(self.below, self.above)

    def gaussian(self) -> tuple[Rows, Errors]:
        return self.value, self.errors

    def _shown(self, x: Rows, group: Rows, *labels: str, logarithmic: bool = False) -> Shown:
        x, y, group = map(np.asarray, (x, self.value, group))
        return Shown(x, y, self.errors.bars(), group, labels[0], labels[1], logarithmic)


def _one_row(kind: str, **cells: object) -> Sheet:
    """Values given in place, as a table, so that one reader checks both."""
    for name, value in cells.items():
        if value is None and name != "limit" and not (name == "sigma" and cells.get("limit")):
            raise InputError(f"{kind} needs a path, or {name}.")
        if value is not None and name != "limit":
            cells[name] = float(as_float(name, value))
    return from_columns(kind, cells.items())


def _refuse_beside_table(kind: str, **given: bool) -> None:
    for name in (name for name, is_given in given.items() if is_given):
        raise InputError(f"{kind} has a table, and so cannot take {name} too.")


def _fractions(table: Table, name: str, ends: tuple[float, float], largest: float) -> Readings:
    """Of a quantity that people also give in percent, or as a logarithm."""
    value = measurements(table, name).value
    table.require(value >= 0, f"{name} is negative. If it is a log10, name it log_{name}.")
    table.require(
        value <= largest,
        f'{name} must be at most {largest:g}. Is it in percent? Set units = {{ {name} = "%" }}.',
    )
    return read_points(table, name, ends)


class Tau(Points):
    """The optical depth of the CMB: Planck 2018, these numbers, or a table of tau and sigma.

    Args:
        path: The table: a file, or in memory.
        limit: "upper" or "lower", if `tau` is one.
        columns, units, scale, select: How to read the table, and which of its rows.
    """

    def __init__(
        self,
        path: Source = None,
        *,
        tau: float = PLANCK["tau"],
        sigma: float = PLANCK["sigma"],
        limit: str | None = None,
        columns: Mapping[str, Any] | Sequence[str] | None = None,
        units: Mapping[str, str] | None = None,
        scale: float | Mapping[str, float] | None = None,
        select: Mapping[str, Any] | None = None,
    ) -> None:
        if path is None:
            path = _one_row("tau", tau=tau, sigma=sigma, limit=limit)
        else:
            changed = {"tau": tau != PLANCK["tau"], "sigma": sigma != PLANCK["sigma"]}
            _refuse_beside_table("tau", **changed, limit=limit is not None)
        table = read_table(
            path, TAU_TABLE, columns=columns, units=units, scale=scale, select=select
        )
        table = rows_that_count(selected(table, select))
        self.value, self.below, self.above, remark = _fractions(
            table, "tau", (0, np.inf), LARGEST_TAU
        )
        conclude(table, remark)

    def needs(self) -> Needs:
        return Needs(("tau",))

    def predict(self, signal: Signal) -> Float[Array, " row"]:
        return jnp.full(len(self.value), output(signal, "tau"))

    def shown(self) -> Shown:
        rows = np.arange(len(self.value)) + 1.0
        return self._shown(rows, 0 * rows, "measurement", r"$\tau_e$")


class NeutralFraction(Points):
    """A table with columns z, x_hi, and errors and limits as for `Uvlf`, or one such point.

    It is compared with `x_hi_volume`, which is what quasars and galaxies measure.

    Args:
        path: The table: a file, or in memory.
        columns, units, scale, select: How to read the table, and which of its rows.
    """

    z: Rows

    def __init__(
        self,
        path: Source = None,
        *,
        z: float | None = None,
        x_hi: float | None = None,
        sigma: float | None = None,
        limit: str | None = None,
        columns: Mapping[str, Any] | Sequence[str] | None = None,
        units: Mapping[str, str] | None = None,
        scale: float | Mapping[str, float] | None = None,
        select: Mapping[str, Any] | None = None,
    ) -> None:
        if path is None:
            path, z = _one_row("neutral_fraction", z=z, x_hi=x_hi, sigma=sigma, limit=limit), None
        else:
            given = {"x_hi": x_hi is not None, "sigma": sigma is not None}
            _refuse_beside_table("neutral_fraction", **given, limit=limit is not None)
        table = read_table(
            path, NEUTRAL_TABLE, columns=columns, units=units, scale=scale, select=select
        )
        table.fill("z", z)
        table = rows_that_count(selected(table, select))
        self.z = in_range(table, "z", table.values("z"))
        self.value, self.below, self.above, remark = _fractions(table, "x_hi", (0, 1), 1)
        conclude(table, remark)

    def needs(self) -> Needs:
        return Needs(("x_hi_volume",), np.asarray(self.z))

    def predict(self, signal: Signal) -> Float[Array, " row"]:
        return read(signal, "x_hi_volume", place(signal.z, self.z))

    def shown(self) -> Shown:
        return self._shown(self.z, 0 * self.z, "redshift $z$", r"$x_\mathrm{HI}$")
