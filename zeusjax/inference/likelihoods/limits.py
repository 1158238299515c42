"""Upper limits on the power spectrum: HERA Phase I, and any file of the eor_limits format."""

from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import log_ndtr
from jaxtyping import Array, Float

from ...core.errors import InputError, InputTypeError
from ...inputs.conversion import as_float
from ...inputs.trees import number
from ...io.tables.measurements import measurements
from ...io.tables.reporting import report
from ...io.tables.selection import selected
from ...io.tables.sources import Source
from ...io.tables.table import read_table
from ...numerics import AnyArray, Scalar
from .bands import fill_band, read_bands
from .base import Rows, Shown
from .downloads import named_or_source
from .limit_files import LIMITS_TABLE, as_limits_table, independent_rows, read_hera
from .modes import derived_columns, through_window, wavevectors
from .power import K_LABEL, POWER_LABEL, check_power
from .view import Instrument, OfPower, Once, View

TAIL = -19.0


def ln_normal_cdf(x: Float[Array, " row"]) -> Float[Array, " row"]:
    """In the tail, the asymptotic series itself: the slope of `log_ndtr` loses its digits there."""
    far = jnp.where(x < TAIL, x, TAIL)
    u = far**-2
    series = 1 - u * (1 - 3 * u * (1 - 5 * u * (1 - 7 * u * (1 - 9 * u))))
    tail = jnp.log(series / -far) - (far**2 + np.log(2 * np.pi)) / 2
    return jnp.where(x < TAIL, tail, log_ndtr(jnp.where(x < TAIL, TAIL, x)))


class UpperLimits(OfPower):
    """ln L = sum ln Phi((d - m)/s), s^2 = variance + (model_error m)^2.

    Systematics can only add power, and are marginalised over all positive values.
    """

    measured: Rows
    variance: Rows
    model_error: Scalar = number(0.2, (0, 10))

    def pointwise(self, predicted: Float[Array, " row"]) -> Float[Array, " row"]:
        width = jnp.sqrt(self.variance + (self.model_error * predicted) ** 2)
        return ln_normal_cdf((self.measured - predicted) / width)

    def compare(self, predicted: Float[Array, " row"]) -> Scalar:
        return jnp.sum(self.pointwise(predicted))

    def p_value(self, chi_sq: np.ndarray) -> np.ndarray:
        """With no systematics each Phi is uniform, and so -2 ln Phi has two degrees of freedom."""
        from scipy import stats

        return stats.chi2.sf(chi_sq, 2 * len(self.measured))

    def shown(self) -> Shown:
        limit = np.asarray(self.measured + 2 * np.sqrt(self.variance))
        return Shown(
            np.asarray(self.k), limit, None, np.asarray(self.z), K_LABEL, POWER_LABEL, True
        )


class Hera(UpperLimits):
    """The HERA Phase I limits (HERA Collaboration 2023), with their window functions.

    Args:
        path: HERA_H1C_IDR3.npz, a mapping with its arrays, or "hera" to download it.
        model_error: The error of the model, as a fraction of it.
        bandwidth, taper: Of both bands, as for `Power`. The file gives only their centres.
        thomson: Whether the power is damped by exp(-2 tau(z)). By default, in the full model.
        select: Ranges of `z` and `k`, and a `field` from "A" to "E".
    """

    nodes: Float[AnyArray, "2 node"] = eqx.field(kw_only=True)  # z and k
    window: Float[AnyArray, "row node"] = eqx.field(kw_only=True)

    def __init__(
        self,
        path: Source = "hera",
        *,
        model_error: float = 0.2,
        bandwidth: Any = None,
        taper: str = "none",
        thomson: bool | None = None,
        select: Mapping[str, Any] | None = None,
    ) -> None:
        sheet, nodes, window = read_hera(named_or_source(path, "hera"))
        table = selected(read_table(sheet, LIMITS_TABLE), select)
        self.z, self.k, self.measured = map(table.values, ("z", "k", "delta_sq"))
        self.variance = table.plain("variance", table.cells("variance"), False, False)
        table.require(self.variance > 0, "the variance must be positive.")
        used = np.isin(nodes[0], self.z)
        self.nodes, self.window = nodes[:, used], window[np.ix_(table.kept, used)]
        self.model_error, self.warned = as_float("model_error", model_error), Once()
        fill_band(table, None, None, bandwidth)
        modes = through_window(read_bands(table, taper), self.nodes[1], None, self.window)
        self.mu, self.view = None, View(modes, len(table), thomson)
        table.cells("tag")
        report(table, "all upper limits, through their window functions")


class Limits(UpperLimits):
    """2-sigma upper limits: in the YAML format of eor_limits, or a table of z, k and delta_sq.

    Each is taken as a measurement of 0 with an error of half the limit.

    Args:
        path: A file, in memory, or "hera2026" (HERA Phase II) or "mertens2025" (LOFAR).
        h: Converts a k in h/Mpc, as it is beside the names of eor_limits, delta_squared and delta.
        z, frequency, bandwidth, taper, window, window_k: As for `Power`, whose columns it takes.
        thomson: Whether the power is damped by exp(-2 tau(z)). By default, in the full model.
        k_max: Leaves out larger wavenumbers [1/Mpc].
        model_error: The error of the model, as a fraction of it.
        independent: Counts every row, even where the file shows that they share their data.
        columns, units, scale, select: How to read the table, and which of its rows.
    """

    def __init__(
        self,
        path: Source,
        *,
        h: float = 0.6774,
        z: float | None = None,
        frequency: Any = None,
        bandwidth: Any = None,
        taper: str = "none",
        window: Source = None,
        window_k: Source = None,
        thomson: bool | None = None,
        k_max: float = np.inf,
        model_error: float = 0.2,
        independent: bool = False,
        columns: Mapping[str, Any] | Sequence[str] | None = None,
        units: Mapping[str, str] | None = None,
        scale: float | Mapping[str, float] | None = None,
        select: Mapping[str, Any] | None = None,
    ) -> None:
        if not isinstance(independent, bool):
            raise InputTypeError(f"independent must be true or false, not {independent!r}.")
        source = as_limits_table(named_or_source(path, "hera2026", "mertens2025"))
        whole = read_table(
            source, LIMITS_TABLE, h=h, columns=columns, units=units, scale=scale, select=select
        )
        fill_band(whole, z, frequency, bandwidth)
        name = "delta" if whole.has("delta") and not whole.has("delta_sq") else "delta_sq"
        per_h = whole.heading(name).name in ("delta", "delta_squared") or h != 0.6774
        table = selected(whole, select, derived_columns(per_h))
        if not (near := wavevectors(table, per_h)[0] <= float(as_float("k_max", k_max))).any():
            raise InputError(f"{table.source} has no limits up to k_max = {k_max:g}.")
        table = table.where(near)
        limit, _, error, side, level = measurements(table, name)
        table.require(limit > 0, "a limit must be positive.")
        table.require(
            (side >= 0) & np.isnan(error), 'a lower limit or an error needs kind = "power".'
        )
        limit = limit ** (2 if name == "delta" else 1)
        remarks: list[str] = []
        if not independent:
            k, mu = wavevectors(table, per_h)
            keep, remarks = independent_rows(table, k, mu, limit, "h/Mpc" if per_h else "")
            table, limit = table.where(keep), limit[keep]
        self._set_view(table, whole, per_h, Instrument(taper, window, window_k, thomson), h)
        check_power(table, name, limit)
        self.measured, self.variance = np.zeros_like(limit), (limit / (level or 2)) ** 2
        self.model_error = as_float("model_error", model_error)
        report(table, f"all upper limits at {level or 2:.3g} sigma", *remarks, self.view.remark())
