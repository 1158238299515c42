"""A user's own points in parameter space, from a table or from memory."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ...core.errors import InputError, unknown_name
from ...inputs.conversion import as_float
from ...io.tables.cells import is_number
from ...io.tables.headings import Column, Schema
from ...io.tables.reporting import report
from ...io.tables.table import read_table
from .problem import Problem, require_values

LABELS = (
    "",
    "id",
    "index",
    "row",
    "run",
    "sample",
    "name",
    "label",
)  # may be numbers, and no parameter


def _columns(problem: Problem, points: Any) -> dict[str, np.ndarray]:
    bounds = problem._bounds()
    if isinstance(points, Mapping) and not any(hasattr(one, "unit") for one in points.values()):
        require_values(points, problem._inputs())
        for name in points.keys() - bounds.keys():
            raise unknown_name("parameter", name, bounds)
        return {name: np.asarray(as_float(name, column, None)) for name, column in points.items()}
    table = read_table(points, Schema(tuple(Column(n, one.unit) for n, one in bounds.items())))
    require_values([heading.name for heading in table.headings], problem._inputs())
    read = {place: name for name, (place, _) in table.matches.items()}
    for place, heading in enumerate(table.headings):
        numeric = any(map(is_number, table.cells_at(place)))
        if place not in read and ("." in heading.name or (numeric and heading.name not in LABELS)):
            raise InputError(f"{table.source}: {unknown_name('parameter', heading.text, bounds)}")
    if not read:
        raise InputError(f"{table.source} needs a header that names parameters, such as pop2.l40.")
    columns = {read[place]: table.values(read[place]) for place in sorted(read)}
    report(table)
    return columns


def at_points(problem: Problem, points: Any) -> tuple[Problem, np.ndarray]:
    """The problem whose free parameters are the columns of `points`, and their values."""
    columns = _columns(problem._with_cosine(), points)
    problem = problem._with_cosine() if "model.mu" in columns else problem
    shapes = {column.shape for column in columns.values()}
    if len(shapes) != 1 or len(shape := shapes.pop()) != 1 or not shape[0]:
        raise InputError("The points must be lists of one length, by name.")
    return problem._with_free(tuple(columns)), np.column_stack(list(columns.values()))
