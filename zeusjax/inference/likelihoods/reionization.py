"""The course of reionization, as quasars and galaxies measure it: x_HI and Gamma_HI."""

import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ...core.constants import TINY
from ...core.errors import InputTypeError, ModelWarning
from ...io.tables.headings import Column, Schema
from ...io.tables.measurements import has_logarithmic_errors, measurements
from ...io.tables.selection import selected
from ...io.tables.sources import Source
from ...io.tables.table import Table, read_table
from ...io.tables.units import GAMMA_12
from ...numerics import AnyArray
from ...signal import Signal
from .base import Needs, Rows, Shown, place, read
from .points import Points, check_fraction, check_not_negative, one_row, refuse_beside_table
from .reading import Z, conclude, in_range, read_points, rows_that_count

X_HI = Column("x_hi", "", (), ("neutral_fraction", "x_hi_volume", "f_hi"))
GAMMA_HI = Column(
    "gamma_hi",
    "1/s",
    ("gamma",),
    ("photoionization_rate", "photoionisation_rate", "hi_photoionization_rate"),
    tuple((name, GAMMA_12) for name in ("gamma_12", "gamma_hi_12", "gamma_hi,_12")),
)
RESIDUAL_X_HI = 1e-4  # below this, the forest sees the atoms left within the ionized gas
LEAST_BARE_LIMIT = 0.05  # under this, a half Gaussian from x_HI = 1 says nearly nothing
PLAUSIBLE_GAMMA = 1e-18, 1e-9  # [1/s], for a rate or an error. The forest has 1e-13 to 1e-12
WIDEST_LINEAR = 30  # data that span a larger factor are drawn on a logarithmic axis


class Quantity(NamedTuple):
    kind: str  # of the data, in a problem file
    column: Column
    output: str  # that it is compared with
    largest: float
    label: str


class ByRedshift(Points):
    """Points of one positive output. Each is Gaussian in that output, or in its logarithm.

    For a measured v, the second kind compares v (1 + ln(model/v)) with v, within v times the error
    of the logarithm. So both kinds are in the model's units, as densities of the data, and share
    one chi^2 and one Fisher matrix.
    """

    quantity: ClassVar[Quantity]
    z: Rows
    in_log: Bool[AnyArray, " row"]

    def _read(
        self, path: Source, row: dict[str, Any], logarithmic: bool | None, **options: Any
    ) -> None:
        """`row` has the values given in place of a table, and `options` say how to read one."""
        kind, column, _, largest, _ = self.quantity
        name, z = column.name, row["z"]
        if not isinstance(logarithmic, bool | None):
            raise InputTypeError(f"logarithmic must be true or false, not {logarithmic!r}.")
        if path is None:
            path, z = one_row(kind, ["z", name], **row), None
        else:
            refuse_beside_table(kind, **{n: x is not None for n, x in row.items() if n != "z"})
        table = read_table(path, Schema((Z, column), (name,)), **options)
        table.fill("z", z)
        table = rows_that_count(selected(table, options["select"]))
        self.z = in_range(table, "z", table.values("z"))
        self._check(table)
        _, below, above, side, _ = measurements(table, name)
        if logarithmic is None:
            logarithmic = has_logarithmic_errors(table, name)
        has_error = (side == 0) | (np.where(side == 1, above, below) > 0)  # a limit may have none
        self.in_log = in_log = logarithmic & has_error
        found = read_points(table, name, (0, largest), in_log=in_log)
        self.value, self.below, self.above, remark = found
        conclude(table, remark, "Gaussian in the logarithm" * bool(in_log.any()))

    def _check(self, table: Table) -> None:
        """Refuse values that no survey could give, and warn of those that the model cannot."""
        raise NotImplementedError

    def needs(self) -> Needs:
        return Needs((self.quantity.output,), np.asarray(self.z))

    def _model(self, signal: Signal) -> Float[Array, " row"]:
        return read(signal, self.quantity.output, place(signal.z, self.z))

    def _scale(self) -> Float[Array, " row"]:
        return jnp.where(self.in_log, self.value, 1.0)

    def predict(self, signal: Signal) -> Float[Array, " row"]:
        """On the scale on which each row is Gaussian."""
        model, scale = self._model(signal), self._scale()
        ln_ratio = jnp.log(jnp.maximum(model, TINY) / scale)
        return jnp.where(self.in_log, scale * (1 + ln_ratio), model)

    def as_rows(self, predicted: Float[Array, " row"]) -> Float[Array, " row"]:
        scale = self._scale()
        return jnp.where(self.in_log, scale * jnp.exp(predicted / scale - 1), predicted)

    def review(self, signal: Signal) -> None:
        model = self._model(signal)
        if isinstance(model, jax.core.Tracer) or not signal.ok:
            return
        if (empty := np.asarray(self.in_log & (model <= 0))).any():
            warnings.warn(
                f"{self.quantity.output} is 0 at z = {self.z[empty.argmax()]:.3g}, where the data "
                "are compared with its logarithm. Without bubbles, reionization ends abruptly.",
                ModelWarning,
                stacklevel=3,
            )

    def shown(self) -> Shown:
        value, (below, above) = np.asarray(self.value), self.errors.bars()
        low, high = (self.as_rows(jnp.asarray(x)) for x in (value - below, value + above))
        wide = bool(value.max() > WIDEST_LINEAR * value.min() > 0)
        found = self._shown(self.z, 0 * self.z, "redshift $z$", self.quantity.label)
        return found._replace(error=np.abs([value - low, high - value]), logarithmic=wide)


class NeutralFraction(ByRedshift):
    """A table with columns z, x_hi, and errors and limits as for `Uvlf`, or one such point.

    It is compared with `x_hi_volume`, which is what quasars and galaxies measure.

    Args:
        path: The table: a file, or in memory.
        logarithmic: Whether the errors are Gaussian in ln x_hi. By default they are so if the
            table gives them in a logarithm, such as dex.
        columns, units, scale, select: How to read the table, and which of its rows.
    """

    quantity = Quantity("neutral_fraction", X_HI, "x_hi_volume", 1.0, r"$x_\mathrm{HI}$")

    def __init__(
        self,
        path: Source = None,
        *,
        z: float | None = None,
        x_hi: float | None = None,
        sigma: float | None = None,
        sigma_low: float | None = None,
        sigma_up: float | None = None,
        limit: str | None = None,
        logarithmic: bool | None = None,
        columns: Mapping[str, Any] | Sequence[str] | None = None,
        units: Mapping[str, str] | None = None,
        scale: float | Mapping[str, float] | None = None,
        select: Mapping[str, Any] | None = None,
    ) -> None:
        errors = {"sigma": sigma, "sigma_low": sigma_low, "sigma_up": sigma_up}
        row = {"z": z, "x_hi": x_hi, **errors, "limit": limit}
        self._read(path, row, logarithmic, columns=columns, units=units, scale=scale, select=select)

    def _check(self, table: Table) -> None:
        check_fraction(table, "x_hi", 1)
        value, below, _, side, _ = measurements(table, "x_hi")
        if (faint := (side != 1) & (below < value) & (value < RESIDUAL_X_HI)).any():
            table.warn(
                f"x_hi = {value[faint][0]:.3g} is as low as the neutral fraction within ionized "
                "gas, which the model takes to be 0. Mark such rows as upper limits, or leave "
                f"them out with select = {{ x_hi = [{RESIDUAL_X_HI:g}, 1] }}."
            )
        if (weak := (side == -1) & ~(below > 0) & (value < LEAST_BARE_LIMIT)).any():
            table.warn(
                f"the lower limit x_hi > {value[weak][0]:.3g} has no error, so it is a half "
                "Gaussian that falls from 1, and excludes nothing. Give it an error."
            )


class PhotoionizationRate(ByRedshift):
    """A table with columns z, gamma_hi [1/s], and errors and limits, or one such point.

    It is compared with `gamma_hi`, the rate in the ionized gas, which needs `bubbles`. A column
    named Gamma12 is in 1e-12/s.

    Args:
        path: The table: a file, or in memory.
        logarithmic: Whether the errors are Gaussian in ln gamma_hi. By default they are so if the
            table gives them in a logarithm, such as dex.
        columns, units, scale, select: How to read the table, and which of its rows.
    """

    quantity = Quantity(
        "photoionization_rate", GAMMA_HI, "gamma_hi", math.inf, r"$\Gamma_\mathrm{HI}$ [1/s]"
    )

    def __init__(
        self,
        path: Source = None,
        *,
        z: float | None = None,
        gamma_hi: float | None = None,
        sigma: float | None = None,
        sigma_low: float | None = None,
        sigma_up: float | None = None,
        limit: str | None = None,
        logarithmic: bool | None = None,
        columns: Mapping[str, Any] | Sequence[str] | None = None,
        units: Mapping[str, str] | None = None,
        scale: float | Mapping[str, float] | None = None,
        select: Mapping[str, Any] | None = None,
    ) -> None:
        errors = {"sigma": sigma, "sigma_low": sigma_low, "sigma_up": sigma_up}
        row = {"z": z, "gamma_hi": gamma_hi, **errors, "limit": limit}
        self._read(path, row, logarithmic, columns=columns, units=units, scale=scale, select=select)

    def _check(self, table: Table) -> None:
        check_not_negative(table, "gamma_hi")
        value, below, above, *_ = measurements(table, "gamma_hi")
        low, high = PLAUSIBLE_GAMMA
        for what, role, x in (
            ("gamma_hi", "gamma_hi", value),
            *(("its error", "sigma", error) for error in (below, above)),
        ):
            if (odd := np.isfinite(x) & (x > 0) & ((x < low) | (x > high))).any():
                table.require(
                    ~odd,
                    f"{what} would be {x[odd][0]:.3g}/s, which no survey could give. State the "
                    f'unit once, as in units = {{ {role} = "{GAMMA_12}" }}, "1/s" or "dex".',
                )
