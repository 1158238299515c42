"""A measured global signal, under a foreground that is marginalised analytically."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...core.constants import FREQUENCY_21_MHZ
from ...core.errors import InputError, unknown_name
from ...inputs.conversion import as_count, as_float
from ...inputs.trees import number
from ...io.tables.headings import Column, Schema
from ...io.tables.measurements import measurements
from ...io.tables.selection import selected
from ...io.tables.sources import Source
from ...io.tables.table import Table, read_table
from ...numerics import AnyArray, Scalar
from ...signal import Signal
from .bands import BAND_COLUMNS, Bands, centres, fill_band, frequencies, read_bands, redshifts
from .base import Needs, Rows, Shown, Term, place, read
from .gaussian import LN_ROOT_2_PI, Errors, read_matrix, with_covariance
from .reading import Readings, conclude, has_errors, read_points, rows_that_count

GLOBAL_TABLE = Schema(
    (
        *BAND_COLUMNS[:2],
        Column("t21", "mK", (), ("t_b", "delta_t_b", "dt_b")),
        Column("tsky", "mK"),
        Column("weight"),
        *BAND_COLUMNS[2:],
    ),
    ("t21", "tsky"),
)
# Below these [mK], a table with no unit is more likely to be in K: for the line, and for the sky at
# 75 MHz, which is at some 2e6.
FAINTEST_LINE, FAINTEST_SKY = 1.0, 5e4
FOREGROUNDS = ("none", "edges", "polynomial", "log-polynomial")


def foreground_basis(kind: str, z: np.ndarray, terms: int) -> Float[np.ndarray, "row term"]:
    """Orthonormal combinations of the foreground's terms, which are functions of nu/75 MHz."""
    x = FREQUENCY_21_MHZ / (1 + z[:, None]) / 75
    if kind == "edges":  # Bowman et al. (2018): synchrotron and its curvature, and the ionosphere
        basis = np.hstack([x**-2.5 * np.log(x) ** np.arange(3), x**-4.5, x**-2.0])
    else:
        t = (x if kind == "polynomial" else np.log(x))[:, 0]
        scaled = 2 * (t - t.min()) / (np.ptp(t) or 1) - 1
        basis = x**-2.5 * np.polynomial.chebyshev.chebvander(scaled, terms - 1)
    return np.linalg.qr(basis)[0]


def _check_unit(
    table: Table, name: str, z: np.ndarray, value: np.ndarray, bars: np.ndarray
) -> None:
    if name == "tsky":
        faint = np.median(np.abs(value) * (FREQUENCY_21_MHZ / (1 + z) / 75) ** 2.5) < FAINTEST_SKY
    else:
        faint = value.any() and max(np.abs(value).max(), 10 * bars.max()) < FAINTEST_LINE
    if faint and not table.is_stated(name):
        raise InputError(
            f"{table.source}: {name} has no unit, and is too small for mK. Is it in K? State it: "
            f'units = {{ {name} = "K" }}, or "mK".'
        )


def _with_errors(
    table: Table, name: str, covariance: Source, has_noise: bool
) -> tuple[Readings, Errors]:
    if covariance is not None:
        return with_covariance(table, name, covariance)
    if has_errors(table, name):
        found = read_points(table, name, (0, 0))  # a limit on the depth or the height of the line
    elif has_noise:
        value, _, _, side, _ = measurements(table, name)
        widths = (np.where(side == sign, np.inf, 0.0) for sign in (1, -1))
        found = Readings(value, next(widths), next(widths), "errors from noise")
    else:
        raise InputError(
            f"{table.source}: there is no column 'sigma' in the header before row "
            f"{table.sheet.lines[0]}. Name it in `columns`, or give `noise` in mK, or free that."
        )
    return found, Errors(found.below, found.above)


def _own_basis(table: Table, given: Any) -> Float[np.ndarray, "row term"]:
    total = len(table) if callable(given) else len(table.sheet.rows)
    basis = read_matrix(given(frequencies(table)) if callable(given) else given)[0]
    basis = basis[:, None] if basis.ndim == 1 else basis
    if basis.ndim != 2 or len(basis) != total:
        raise InputError(
            f"The basis has shape {basis.shape}: it needs {total} rows, and a column for each term."
        )
    basis = basis if callable(given) else basis[table.kept]
    lengths = np.linalg.norm(basis, axis=0)
    if not (np.isfinite(lengths) & (lengths > 0)).all() or np.linalg.matrix_rank(
        basis / lengths
    ) < len(lengths):
        raise InputError("The terms of the basis must be finite, and independent at these rows.")
    return np.linalg.qr(basis / lengths)[0]


class Global(Term):
    """A table with columns z or frequency [MHz], t21 or tsky, and sigma.

    Temperatures are in mK, unless a unit is stated. Rows of weight 0 are dropped.

    Args:
        path: The table: a file, or in memory.
        covariance: That of the rows, as a file or an array, in place of sigma.
        noise: An error [mK] added in quadrature to every row. It stands in for sigma.
        bandwidth: Of each channel [MHz], over which T21 is averaged. Columns may give it, or
            edges such as z_min and z_max.
        foreground: "none", "edges", or x^-2.5 times a "polynomial" or "log-polynomial" in
            x = nu/75 MHz. A table with tsky uses that column and "edges", unless this is "none".
        terms: The number of terms of a polynomial.
        basis: In place of `foreground`, its terms as columns, with a row for each of the table's:
            a file, an array, or a function of the frequencies [MHz].
        columns, units, scale, select: How to read the table, and which of its rows.
    """

    z: Rows
    bands: Bands
    t21: Rows  # less the foreground that fits it best alone, which keeps rounding errors small
    errors: Errors
    basis: Float[AnyArray, "row term"] | None
    noise: Scalar = number(0.0, (0, 1e9), unit="mK")

    def __init__(
        self,
        path: Source,
        *,
        covariance: Source = None,
        noise: float | None = None,
        bandwidth: Any = None,
        foreground: str | None = None,
        terms: int = 5,
        basis: Source | Callable[[np.ndarray], Any] = None,
        columns: Mapping[str, Any] | Sequence[str] | None = None,
        units: Mapping[str, str] | None = None,
        scale: float | Mapping[str, float] | None = None,
        select: Mapping[str, Any] | None = None,
    ) -> None:
        table = read_table(
            path, GLOBAL_TABLE, columns=columns, units=units, scale=scale, select=select
        )
        fill_band(table, None, None, bandwidth)
        table = selected(table, select, {"z": redshifts, "frequency": frequencies})
        if basis is not None and foreground is not None:
            raise InputError("Give either a foreground by name, or a basis of your own.")
        foreground = (
            ("edges" if table.has("tsky") else "none") if foreground is None else foreground
        )
        if foreground not in FOREGROUNDS:
            raise unknown_name("foreground", foreground, FOREGROUNDS)
        foreground = foreground if basis is None else "of your own"
        if terms != 5 and "polynomial" not in foreground:
            raise InputError(f"terms is for a polynomial, and the foreground is {foreground!r}.")
        name = "tsky" if table.has("tsky") and foreground != "none" else "t21"
        if table.has("weight"):
            weight = table.values("weight")
            table.require(np.isin(weight, (0, 1)), "weight must be 0 or 1: give errors as sigma.")
            table = rows_that_count(table, weight == 1)
        table = table if covariance is not None else rows_that_count(table)
        found, self.errors = _with_errors(table, name, covariance, bool(noise))
        self.noise, self.t21, self.basis = as_float("noise", noise or 0.0), found.value, None
        self.z, self.bands = centres(table), read_bands(table)
        _check_unit(table, name, self.z, self.t21, self.errors.bars())
        if foreground != "none":
            table.require(
                np.asarray(self.errors.below == self.errors.above),
                "under a foreground, a row can have no limit and no unequal errors.",
            )
            if basis is None:
                self.basis = foreground_basis(foreground, self.z, as_count("terms", terms, 1, 20))
            else:
                self.basis = _own_basis(table, basis)
            if len(np.unique(self.z)) <= self.basis.shape[1]:
                raise InputError(f"{table.source} needs more rows than the foreground has terms.")
            self.t21 = self._without_foreground(self.t21)
        conclude(table, found.remark, "" if self.basis is None else f"foreground {foreground}")

    def _without_foreground(self, values: AnyArray) -> AnyArray:
        return values if self.basis is None else values - self.basis @ (self.basis.T @ values)

    def needs(self) -> Needs:
        return Needs(("t21",), self.bands.needed())

    def predict(self, signal: Signal) -> Float[Array, " row"]:
        z, weight, of_row = self.bands
        t21 = jnp.sum(weight * read(signal, "t21", place(signal.z, z)), axis=1)[of_row]
        return jnp.asarray(self._without_foreground(t21))

    def _widened(self) -> Errors:
        below, above, rotation = self.errors

        def widen(width: AnyArray) -> Array:  # a limit's infinite width must stay out of the slope
            finite = jnp.isfinite(width)
            return jnp.where(finite, jnp.hypot(jnp.where(finite, width, 1), self.noise), jnp.inf)

        return Errors(widen(below), widen(above), rotation)

    def _whitened_basis(self, errors: Errors) -> Float[Array, "row term"]:
        assert self.basis is not None
        return jnp.asarray(errors.rotated(self.basis) / errors.above[:, None])

    def _ln_volume(self, errors: Errors) -> Scalar:
        """ln of the area under the Gaussian, in the directions that the foreground leaves free."""
        found = jnp.sum(errors.ln_scales())
        if self.basis is None:
            return found
        basis = self._whitened_basis(errors)
        return found + jnp.linalg.slogdet(basis.T @ basis)[1] / 2 - basis.shape[1] * LN_ROOT_2_PI

    def ln_constant(self) -> float:
        return -float(self._ln_volume(self._stated()))

    def pointwise(self, predicted: Float[Array, " row"]) -> Float[Array, " row"]:
        return self._widened().pointwise(predicted - self.t21, self.basis)

    def p_value(self, chi_sq: np.ndarray) -> np.ndarray:
        return self.errors.p_value(chi_sq, 0 if self.basis is None else self.basis.shape[1])

    def chi_sq(self, predicted: Float[Array, " row"]) -> Scalar:
        errors = self._widened()
        residual = errors.residuals(predicted - self.t21)
        if self.basis is not None:
            basis = self._whitened_basis(errors)
            residual -= basis @ jnp.linalg.solve(basis.T @ basis, basis.T @ residual)
        return jnp.sum(residual**2)

    def _stated(self) -> Errors:
        below, above = (jnp.where(width > 0, width, 1.0) for width in self.errors[:2])
        return Errors(below, above, self.errors.rotation)

    def compare(self, predicted: Float[Array, " row"]) -> Scalar:
        """Normalised so that it is -chi^2/2 where there is no `noise`."""
        volume = self._ln_volume(self._widened()) - self._ln_volume(self._stated())
        return -self.chi_sq(predicted) / 2 - volume

    def shown(self) -> Shown:
        z, label = (
            np.asarray(self.z),
            "$T_{21}$" + ("" if self.basis is None else " less foreground"),
        )
        bars = np.hypot(self.errors.bars(), self.noise)
        return Shown(z, np.asarray(self.t21), bars, 0 * z, "redshift $z$", f"{label} [mK]")
