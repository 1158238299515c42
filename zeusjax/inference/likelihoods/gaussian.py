"""Gaussian errors: of each row, with a width on each side, or a covariance matrix."""

import io
import itertools
from pathlib import Path
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...core.errors import InputError
from ...core.files import read_bytes
from ...io.tables.headings import Schema
from ...io.tables.measurements import measurements
from ...io.tables.sources import MAX_BYTES, Source, is_path
from ...io.tables.table import Table, read_table
from ...io.tables.units import conversion, units_in_prose
from ...numerics import AnyArray, Scalar
from .base import Rows, Term
from .reading import Readings

LARGEST_COVARIANCE = 3000  # rows
LN_ROOT_2_PI = float(np.log(2 * np.pi) / 2)


class Errors(NamedTuple):
    """Widths along the principal axes. Without a `rotation`, those are the rows."""

    below: Float[AnyArray, " row"]
    above: Float[AnyArray, " row"]
    rotation: Float[AnyArray, "row row"] | None = None

    def rotated(self, values: Float[AnyArray, "row *column"]) -> Float[AnyArray, "row *column"]:
        return values if self.rotation is None else self.rotation @ values

    def residuals(self, excess: Float[AnyArray, " row"]) -> Float[Array, " row"]:
        """Of the model over the data, in units of the errors. They are independent."""
        along = jnp.asarray(self.rotated(excess))
        return along * jnp.where(along > 0, 1 / self.above, 1 / self.below)

    def ln_scales(self) -> Float[Array, " row"]:
        """ln of the area under each Gaussian. A limit has none: it is 1 where it is met."""
        width = jnp.asarray(self.below + self.above) / 2
        finite = jnp.isfinite(width)
        return jnp.where(finite, jnp.log(jnp.where(finite, width, 1)) + LN_ROOT_2_PI, 0)

    def pointwise(
        self, excess: Float[AnyArray, " row"], basis: Float[AnyArray, "row term"] | None = None
    ) -> Float[Array, " row"]:
        """ln of the density of each row, given the others (Buerkner et al. 2021).

        With the precision matrix P, less its part along a `basis` that is marginalised, that is a
        Gaussian in (P excess)_i, of variance P_ii.
        """
        if self.rotation is None and basis is None:
            return -(self.residuals(excess) ** 2) / 2 - self.ln_scales()

        def precision(x: AnyArray) -> Array:
            x = self.rotated(x) / self.above[:, None] ** 2
            return jnp.asarray(x if self.rotation is None else self.rotation.T @ x)

        pull, diagonal = precision(excess[:, None])[:, 0], jnp.asarray(self.above**-2.0)
        if self.rotation is not None:
            diagonal = diagonal @ self.rotation**2
        if basis is not None:
            along = precision(basis)
            back = jnp.linalg.solve(basis.T @ along, along.T).T
            pull, diagonal = pull - back @ (along.T @ excess), diagonal - jnp.sum(back * along, 1)
        return (jnp.log(diagonal) - pull**2 / diagonal) / 2 - LN_ROOT_2_PI

    def p_value(self, chi_sq: np.ndarray, fitted: int = 0) -> np.ndarray:
        """A limit adds to chi^2 half the time, if the truth is right on it."""
        from scipy import stats

        limits = int(np.isinf(np.asarray(self.below + self.above)).sum())
        active = np.arange(limits + 1)[:, None]
        degrees = len(self.above) - limits - fitted + active
        tails = np.where(degrees > 0, stats.chi2.sf(chi_sq, np.maximum(degrees, 1)), chi_sq <= 0)
        return np.sum(stats.binom.pmf(active, limits, 0.5) * tails, axis=0)

    def bars(self) -> Float[np.ndarray, "2 row"]:
        widths = np.nan_to_num(np.stack([self.below, self.above]), posinf=0)
        return (
            widths if self.rotation is None else np.sqrt(widths**2 @ np.asarray(self.rotation) ** 2)
        )


class Gaussian(Term):
    """Data with Gaussian errors about the prediction."""

    def gaussian(self) -> tuple[Rows, Errors]:
        """The values and their errors."""
        raise NotImplementedError

    def compare(self, predicted: Float[Array, " row"]) -> Scalar:
        value, errors = self.gaussian()
        return -jnp.sum(errors.residuals(predicted - value) ** 2) / 2

    def ln_constant(self) -> float:
        return -float(self.gaussian()[1].ln_scales().sum())

    def pointwise(self, predicted: Float[Array, " row"]) -> Float[Array, " row"]:
        value, errors = self.gaussian()
        return errors.pointwise(predicted - value)

    def p_value(self, chi_sq: np.ndarray) -> np.ndarray:
        return self.gaussian()[1].p_value(chi_sq)


def read_matrix(source: Source) -> tuple[np.ndarray, list[str]]:
    """With whatever may state its unit."""
    if is_path(source) and Path(source).suffix != ".npy":
        table = read_table(source, Schema(()))
        return table.matrix(), [
            *table.sheet.notes,
            *table.sheet.header,
            *itertools.chain(*table.sheet.units),
        ]
    try:
        array = np.load(io.BytesIO(read_bytes(source, MAX_BYTES))) if is_path(source) else source
        return np.asarray(array, float), []
    except (ValueError, TypeError, EOFError) as error:
        raise InputError(f"Cannot read the matrix {_name(source)} as an array: {error}") from None


def _name(source: Source) -> str:
    return str(source) if is_path(source) else "in memory"


def _factor(source: Source, notes: list[str], table: Table, name: str) -> float:
    """The square of the column's, unless the matrix has a unit of its own."""
    wanted = f"({table.wanted_unit(name)})^2"
    unit = getattr(source, "unit", None) or getattr(source, "attrs", {}).get("units")
    found = conversion(str(unit), wanted) if unit else None
    if unit and found is None:
        raise InputError(f"The covariance is in {unit}, which does not convert to {wanted}.")
    found = found or next((to for _, to in units_in_prose(notes, wanted)), None)
    return table.factor(name) ** 2 if found is None else found.factor


def with_covariance(table: Table, name: str, source: Source) -> tuple[Readings, Errors]:
    """A column, and a square matrix with a row for each of the table's, selected or not."""
    total, label = len(table.sheet.rows), f"The covariance {_name(source)}"
    if total > LARGEST_COVARIANCE:
        raise InputError(f"{label} may have at most {LARGEST_COVARIANCE} rows.")
    value, below, above, side, _ = measurements(table, name, with_errors=False)
    table.require(side == 0, "a limit cannot have a covariance. Give it as a data set of its own.")
    matrix, notes = read_matrix(source)
    if matrix.shape != (total, total):
        raise InputError(f"{label} has shape {matrix.shape}, but its table has {total} rows.")
    matrix = _factor(source, notes, table, name) * matrix[np.ix_(table.kept, table.kept)]
    size = np.sqrt(np.abs(np.outer(np.diag(matrix), np.diag(matrix))))
    if not (np.abs(matrix - matrix.T) <= 1e-4 * size).all():
        raise InputError(f"{label} is not finite and symmetric.")
    try:  # through the Cholesky factor, which keeps small variances beside large ones
        vectors, root, _ = np.linalg.svd(np.linalg.cholesky((matrix + matrix.T) / 2))
    except np.linalg.LinAlgError:
        raise InputError(f"{label} is not positive definite.") from None
    remark = f"errors from the covariance {_name(source)}"
    return Readings(value, below, above, remark), Errors(root, root, vectors.T)
