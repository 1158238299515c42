"""Today's X-ray and radio backgrounds. Later sources add to both, so each is an upper limit."""

from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from ...core.errors import InputError, InputTypeError
from ...inputs.axes import checked_bands
from ...io.tables.headings import Column, Schema
from ...io.tables.measurements import measurements
from ...io.tables.selection import selected
from ...io.tables.sources import Source
from ...io.tables.table import Table, read_table
from ...signal import Signal
from .base import Needs, Rows, Shown, output, place, read
from .points import Points, check_not_negative
from .reading import conclude, in_range, read_points, rows_that_count

T_CMB_K = 2.7255
# What Chandra's deep fields leave unresolved (Hickox and Markevitch 2006).
CHANDRA = {
    "xray_min": [1.0, 2.0],
    "xray_max": [2.0, 8.0],
    "flux": [1.04e-12, 3.4e-12],
    "sigma": [0.14e-12, 1.7e-12],
}
# The sky without the Galaxy: LWA1, ARCADE 2 and four surveys (Dowell and Taylor 2018, table 2).
LWA_ARCADE = {
    "frequency": [22, 40, 46, 50, 60, 70, 80, 408, 1419, 3150, 3410, 7970, 8330, 9720, 10490],
    "temperature": [19212, 5792, 4090, 3443, 2362, 1505, 1188, 15.2, 3.276, 2.788, 2.768, 2.764,
                    2.741, 2.731, 2.731],
    "sigma": [4095, 963, 691, 526, 365, 208, 112, 2.37, 0.167, 0.045, 0.045, 0.06, 0.062, 0.062,
              0.065],
}  # fmt: skip
XRAY_TABLE = Schema(
    (
        Column("xray_min", "keV", ("e_min", "energy_min"), ("e_low",)),
        Column("xray_max", "keV", ("e_max", "energy_max"), ("e_high",)),
        Column("flux", "erg/s/cm2/deg2", ("xray_background",), ("intensity",)),
    ),
    ("flux",),
)
RADIO_TABLE = Schema(
    (
        Column("frequency", "MHz", ("radio_frequency", "freq", "nu")),
        Column("temperature", "K", ("radio_background",), ("t", "t_b", "t_sky")),
    ),
    ("temperature",),
)


class Ceiling(Points):
    """Each row is a half Gaussian above its value."""

    def _read(self, source: Source, schema: Schema, **options: Any) -> Table:
        (name,) = schema.measured
        table = read_table(source, schema, **options)
        table = rows_that_count(selected(table, options["select"]))
        check_not_negative(table, name)
        table.require(measurements(table, name).side >= 0, "a lower limit bounds no early source.")
        self.value, below, self.above, _ = read_points(table, name)
        self.below = np.full_like(below, np.inf)
        conclude(table, "all upper limits")
        return table


class XrayBackground(Ceiling):
    """The unresolved X-ray background: Chandra's at 1 to 2 and 2 to 8 keV, or a table.

    Args:
        path: A table of xray_min and xray_max [keV], flux [erg/s/cm^2/deg^2], and sigma.
        columns, units, scale, select: How to read the table, and which of its rows.
    """

    low: Rows
    high: Rows

    def __init__(
        self,
        path: Source = None,
        *,
        columns: Mapping[str, Any] | Sequence[str] | None = None,
        units: Mapping[str, str] | None = None,
        scale: float | Mapping[str, float] | None = None,
        select: Mapping[str, Any] | None = None,
    ) -> None:
        options = {"columns": columns, "units": units, "scale": scale, "select": select}
        table = self._read(CHANDRA if path is None else path, XRAY_TABLE, **options)
        ends = (in_range(table, name, table.values(name)) for name in ("xray_min", "xray_max"))
        self.low, self.high = checked_bands(*ends)

    def needs(self) -> Needs:
        return Needs(("xray_background",), bands=np.column_stack([self.low, self.high]))

    def predict(self, signal: Signal) -> Float[Array, " row"]:
        bands = output(signal, "xray_min") + 1j * output(signal, "xray_max")
        return read(signal, "xray_background", place(bands, self.low + 1j * self.high))

    def shown(self) -> Shown:
        labels = "energy [keV]", "flux [erg/s/cm$^2$/deg$^2$]"
        return self._shown(np.sqrt(self.low * self.high), 0 * self.low, *labels, logarithmic=True)


class RadioBackground(Ceiling):
    """The radio background: that of LWA1 and ARCADE 2, from 22 MHz to 10 GHz, or a table.

    Args:
        path: A table of frequency [MHz], temperature [K], and sigma.
        with_cmb: Whether its temperatures include the CMB's. A table must say.
        columns, units, scale, select: How to read the table, and which of its rows.
    """

    frequency: Rows
    with_cmb: bool = eqx.field(static=True)

    def __init__(
        self,
        path: Source = None,
        *,
        with_cmb: bool | None = None,
        columns: Mapping[str, Any] | Sequence[str] | None = None,
        units: Mapping[str, str] | None = None,
        scale: float | Mapping[str, float] | None = None,
        select: Mapping[str, Any] | None = None,
    ) -> None:
        if path is None and with_cmb is False:
            raise InputError("The published temperatures include the CMB's: leave with_cmb out.")
        if not isinstance(with_cmb := True if path is None else with_cmb, bool):
            raise InputTypeError("Do these temperatures include the CMB's? Set with_cmb.")
        options = {"columns": columns, "units": units, "scale": scale, "select": select}
        table = self._read(LWA_ARCADE if path is None else path, RADIO_TABLE, **options)
        self.frequency = in_range(table, "radio_frequency", table.values("frequency"), "frequency")
        self.with_cmb = with_cmb

    def needs(self) -> Needs:
        return Needs(("radio_background",), radio_frequency=np.asarray(self.frequency))

    def predict(self, signal: Signal) -> Float[Array, " row"]:
        excess = read(signal, "radio_background", place(signal.radio_frequency, self.frequency))
        return excess + self.with_cmb * T_CMB_K

    def shown(self) -> Shown:
        labels = "frequency [MHz]", "temperature [K]"
        return self._shown(self.frequency, 0 * self.frequency, *labels, logarithmic=True)
