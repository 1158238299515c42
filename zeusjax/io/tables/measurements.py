"""A measured column with its errors and limits, wherever and however the table gives them."""

import math
from typing import NamedTuple

import numpy as np

from ...core.errors import InputError
from .cells import parse_cell
from .headings import ERROR_ROLES, LIMIT_ROLES
from .matching import NO, SIDES, YES, mark
from .table import BASES, Table


class Measurements(NamedTuple):
    """A measured column. An error that the table does not give is NaN."""

    value: np.ndarray
    below: np.ndarray
    above: np.ndarray
    side: np.ndarray  # 1 for an upper limit, and -1 for a lower one
    level: float  # of the limits, in sigma, or 0 if it is not stated


def unmeasured(table: Table) -> np.ndarray:
    """The rows with an infinite error, whose other cells need not be numbers."""
    columns = (table.cells(role) for role in ("sigma", "variance") if table.has(role))
    marks = [[parse_cell(cell) for cell in cells] for cells in columns]
    return np.any(
        [[bool(e and e.value == math.inf) for e in m] for m in marks] or [[False] * len(table)], 0
    )


def measurements(table: Table, name: str, *, with_errors: bool = True) -> Measurements:
    """A column with its errors and limits, wherever the table puts them."""
    raw, low, up, side = np.array(table.entries(name, table.cells(name), False, False)).T
    value, heading = table.linear(name, raw), table.heading(name)
    low, up = low / (heading.level or 1), up / (heading.level or 1)  # the errors in the same cells
    below, above = value - table.linear(name, raw - low), table.linear(name, raw + up) - value
    for role in ERROR_ROLES if with_errors else ():
        if table.has(role):
            under, over = _errors(table, role, name, value)
            below = below if role == "sigma_up" else np.where(np.isnan(below), under, below)
            above = above if role == "sigma_low" else np.where(np.isnan(above), over, above)
    for marks in (
        np.full(len(table), heading.side),
        *(_sides(table, role) for role in LIMIT_ROLES),
    ):
        table.require(marks * side >= 0, "it is marked as an upper limit and as a lower one.")
        side = np.where(marks == 0, side, marks)
    levels = (table.heading(r).level for r in ("upper_limit", "lower_limit") if table.has(r))
    return Measurements(value, below, above, side, max([heading.level, *levels]))


def _logarithm(table: Table, role: str, name: str) -> str:
    """The one that a column of errors is in, if any. Unless it says, it is that of the values."""
    unit, match = table.unit(role), table.matches[role][1]
    own = "log10" if unit in ("dex", "log10") else match.heading.logarithm
    return own if own or unit or match.names_value else table.heading(name).logarithm


def has_logarithmic_errors(table: Table, name: str) -> bool:
    """Whether the table gives the errors of a column as factors."""
    stated = [_logarithm(table, role, name) for role in ERROR_ROLES if table.has(role)]
    return any(stated or [table.heading(name).logarithm])


def _errors(table: Table, role: str, name: str, value: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One column of errors, as distances below and above the values."""
    cells = [cell.removeprefix("±") for cell in table.cells(role)]
    errors, heading = table.plain(role, cells, True, True), table.heading(role)
    if role == "sigma_low":  # it is often written with its sign
        errors = np.abs(errors)
    table.require(~(errors < 0), f"{role} must be positive.")
    power, unit, wanted = 2 if role == "variance" else 1, table.unit(role), table.wanted_unit(name)
    errors = (errors * table.scales.get(role, 1.0)) ** (1 / power) / (heading.level or 1)
    place, logarithm = table.matches[role][0], _logarithm(table, role, name)
    table.taken[place] = f"{role} [{logarithm or unit}]" if logarithm or unit else role
    if logarithm:
        with np.errstate(over="ignore"):
            ratio = BASES[logarithm] ** errors
        return value * (1 - 1 / ratio), value * (ratio - 1)
    if unit in ("%", "percent") and table.unit(name) != unit:
        if not wanted:
            raise InputError(
                f"{table.source}: {role} in % may be a share of {name}, or of 1. For the "
                f'second, set units = {{ {role} = "0.01" }}.'
            )
        return errors * np.abs(value) / 100, errors * np.abs(value) / 100
    if not unit or (unit == table.unit(name) and power == 1):
        factor = table.factor(name) / (table.scales.get(name, 1) if role in table.scales else 1)
    else:
        squared = f"({wanted})^2" if power == 2 and wanted else wanted
        factor = table.converted(role, unit, squared or "") ** (1 / power)
        if not table.is_stated(name) and not math.isclose(factor, 1):
            table.warn(f"{role} is in {unit}, but {name} has no unit, and is taken in {wanted}.")
        factor *= 1.0 if role in table.scales else table.scales.get(name, 1.0)
    return errors * factor, errors * factor


def _sides(table: Table, role: str) -> np.ndarray:
    if not table.has(role):
        return np.zeros(len(table))
    known = dict.fromkeys(NO, 0) | dict.fromkeys(YES, -1 if role == "lower_limit" else 1) | SIDES
    marks = list(map(mark, table.cells(role)))
    table.require(np.isin(marks, list(known)), f'{role} must be "upper", "lower" or empty.')
    return np.array([known[one] for one in marks])
