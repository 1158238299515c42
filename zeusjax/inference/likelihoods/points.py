"""Independent points with asymmetric errors and limits, and the optical depth of the CMB."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...core.errors import InputError
from ...inputs.conversion import as_float
from ...io.tables.headings import ERROR_ROLES, Column, Schema
from ...io.tables.measurements import measurements
from ...io.tables.memory import from_columns
from ...io.tables.selection import selected
from ...io.tables.sheet import Sheet
from ...io.tables.sources import Source
from ...io.tables.table import Table, read_table
from ...signal import Signal
from .base import Needs, Rows, Shown, output
from .gaussian import Errors, Gaussian
from .reading import conclude, read_points, rows_that_count

TAU_TABLE = Schema((Column("tau", "", ("tau_e",), ("tau_reio",)),), ("tau",))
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


def one_row(kind: str, needed: Sequence[str], **cells: Any) -> Sheet:
    """Values given in place, as a table, so that one reader checks both."""
    given = {name: value for name, value in cells.items() if value is not None}
    for name in (name for name in needed if name not in given):
        raise InputError(f"{kind} needs a path, or {name}.")
    if not given.keys() & {"limit", *ERROR_ROLES}:
        raise InputError(f"{kind} needs a path, or sigma.")
    if given.keys() >= {"sigma", "sigma_low", "sigma_up"}:
        raise InputError(f"{kind} has sigma_low and sigma_up, and so cannot take sigma too.")
    for name in given.keys() - {"limit"}:
        number = float(as_float(name, getattr(given[name], "value", given[name])))
        given[name] = given[name] if hasattr(given[name], "unit") else number
    return from_columns(kind, given.items())


def refuse_beside_table(kind: str, **given: bool) -> None:
    for name in (name for name, is_given in given.items() if is_given):
        raise InputError(f"{kind} has a table, and so cannot take {name} too.")


def check_not_negative(table: Table, name: str) -> None:
    value = measurements(table, name).value
    table.require(value >= 0, f"{name} is negative. If it is a log10, name it log_{name}.")


def check_fraction(table: Table, name: str, largest: float) -> None:
    """Of a quantity that people also give in percent, or as a logarithm."""
    check_not_negative(table, name)
    table.require(
        measurements(table, name).value <= largest,
        f'{name} must be at most {largest:g}. Is it in percent? Set units = {{ {name} = "%" }}.',
    )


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
            path = one_row("tau", ["tau"], tau=tau, sigma=sigma, limit=limit)
        else:
            changed = {"tau": tau != PLANCK["tau"], "sigma": sigma != PLANCK["sigma"]}
            refuse_beside_table("tau", **changed, limit=limit is not None)
        table = read_table(
            path, TAU_TABLE, columns=columns, units=units, scale=scale, select=select
        )
        table = rows_that_count(selected(table, select))
        check_fraction(table, "tau", LARGEST_TAU)
        self.value, self.below, self.above, remark = read_points(table, "tau")
        conclude(table, remark)

    def needs(self) -> Needs:
        return Needs(("tau",))

    def predict(self, signal: Signal) -> Float[Array, " row"]:
        return jnp.full(len(self.value), output(signal, "tau"))

    def shown(self) -> Shown:
        rows = np.arange(len(self.value)) + 1.0
        return self._shown(rows, 0 * rows, "measurement", r"$\tau_e$")
