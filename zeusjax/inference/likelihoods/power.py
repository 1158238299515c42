"""A measured power spectrum, with Gaussian errors."""

from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import numpy as np

from ...core.errors import InputError
from ...io.tables.headings import Schema
from ...io.tables.selection import selected
from ...io.tables.sources import Source
from ...io.tables.table import Table, read_table
from ...numerics import AnyArray
from .bands import fill_band
from .base import Rows, Shown
from .gaussian import Errors, Gaussian, with_covariance
from .geometry import Stretchable
from .modes import derived_columns, spectrum_columns
from .reading import DELTA_SQ, conclude, read_points, rows_that_count
from .view import Instrument

POWER_TABLE = Schema(spectrum_columns(DELTA_SQ), ("delta_sq",))
FAINTEST_MK2 = 1e-4  # no survey has all its values and errors below this
K_LABEL, POWER_LABEL = "$k$ [1/Mpc]", r"$\Delta^2_{21}$ [mK$^2$]"


def check_power(table: Table, name: str, *sizes: AnyArray) -> None:
    largest = max(np.abs(size).max() for size in sizes)
    if largest < FAINTEST_MK2 and not table.is_stated(name):
        raise InputError(
            f"{table.source}: no {name} is above {largest:.2g} mK^2, which no survey could see. "
            f'Is it in K^2? State it: units = {{ {name} = "K2" }}, or "mK2".'
        )


class Power(Stretchable, Gaussian):
    """A table with columns z, k [1/Mpc], delta_sq and sigma [mK^2].

    It may have mu too, or k_perp and k_par in place of k, and frequency [MHz] in place of z. The
    model is averaged over any bandwidth, and between any edges such as z_min and z_max.

    Args:
        path: The table: a file, or in memory.
        covariance: That of the rows, as a file or an array, in place of sigma.
        h: Converts a k in h/Mpc. With it, a k that has no unit is taken to be in h/Mpc.
        z, frequency, bandwidth: For a table that has no such column. The last two are in MHz.
        taper: Of the band: "none", "hann", "blackman" or "blackman-harris".
        window: A matrix that takes the model's delta_sq to the rows, as a file or an array.
        window_k: The wavevectors of its columns, as a list of k or a table. Without them the
            matrix is square, and mixes the table's own rows.
        thomson: Whether the power is damped by exp(-2 tau(z)). Set it for the real sky. Mock
            data from `delta_sq_21` or from a simulation have no such damping.
        cosmology: The one that gave the data their k, as `{"h": 0.7, "Omega_m": 0.3}`
            or a `Cosmology`. The model's own H(z) and distances then stretch its spectrum.
        alpha_par, alpha_perp: True distances over assumed ones, along and across the line of
            sight. `alpha_par` is the assumed H(z) over the true one.
        columns, units, scale, select: How to read the table, and which of its rows.
    """

    delta_sq: Rows = eqx.field(kw_only=True)
    errors: Errors = eqx.field(kw_only=True)

    def __init__(
        self,
        path: Source,
        *,
        covariance: Source = None,
        h: float | None = None,
        z: float | None = None,
        frequency: Any = None,
        bandwidth: Any = None,
        taper: str = "none",
        window: Source = None,
        window_k: Source = None,
        thomson: bool = False,
        cosmology: Any = None,
        alpha_par: float = 1.0,
        alpha_perp: float = 1.0,
        columns: Mapping[str, Any] | Sequence[str] | None = None,
        units: Mapping[str, str] | None = None,
        scale: float | Mapping[str, float] | None = None,
        select: Mapping[str, Any] | None = None,
    ) -> None:
        whole = read_table(
            path, POWER_TABLE, h=h, columns=columns, units=units, scale=scale, select=select
        )
        fill_band(whole, z, frequency, bandwidth)
        table = selected(whole, select, derived_columns(h is not None))
        if covariance is None:
            table = rows_that_count(table)
            found = read_points(table, "delta_sq", level=2.0)
            self.errors = Errors(found.below, found.above)
        else:
            found, self.errors = with_covariance(table, "delta_sq", covariance)
        self.delta_sq = found.value
        self._set_view(table, whole, h is not None, Instrument(taper, window, window_k, thomson), h)
        check_power(table, "delta_sq", self.delta_sq, self.errors.bars())
        conclude(table, found.remark, self.view.remark())
        self._set_geometry(table.source, cosmology, alpha_par, alpha_perp)

    def gaussian(self) -> tuple[Rows, Errors]:
        return self.delta_sq, self.errors

    def shown(self) -> Shown:
        k, power, z = map(np.asarray, (self.k, self.delta_sq, self.z))
        return Shown(k, power, self.errors.bars(), z, K_LABEL, POWER_LABEL, True)
