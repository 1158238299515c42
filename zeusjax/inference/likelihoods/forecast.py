"""The noise of a planned measurement, around a fiducial signal."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...core.errors import InputError
from ...inputs.conversion import as_float
from ...inputs.trees import with_field
from ...io.tables.reporting import report
from ...io.tables.selection import selected
from ...io.tables.sources import Source
from ...io.tables.table import read_table
from ...signal import Signal
from .base import Rows, Shown
from .gaussian import Errors, Gaussian
from .geometry import Stretchable
from .noise_files import NOISE_TABLE, noise_source, redshift_in_name
from .power import K_LABEL, POWER_LABEL, check_power, read_k
from .reading import in_range, rows_that_count


class Forecast(Stretchable, Gaussian):
    """Gaussian noise around the model itself, at the problem's own parameter values.

    Args:
        path: An HDF5 file of 21cmSense 3, an Errlist text file, or a table of k and sigma.
        z: The redshift, unless a column gives it, or the GHz that end a text file's name.
        errors: The dataset of an HDF5 file to use.
        k_path: An Errlist's wavenumbers, if they are not in a klist file beside it.
        h: Converts k in h/Mpc. The default is 0.7 for a klist, and 0.6774 for HDF5.
        k_min, k_max: Leave out other wavenumbers [1/Mpc]. Infinite errors are always left out.
        model_error: A fraction of the fiducial signal, added to the errors in quadrature.
        cosmology: The one that gave the data their k, as `{"h": 0.7, "Omega_m": 0.3}`
            or a `Cosmology`. The model's own H(z) and distances then stretch its spectrum.
        columns, units, scale, select: How to read the table, and which of its rows.
    """

    sigma: Rows = eqx.field(kw_only=True)
    # The fiducial signal: the file's, until `around` gives the model's.
    delta_sq: Rows | None = eqx.field(kw_only=True)
    model_error: float = eqx.field(static=True, kw_only=True)

    def __init__(
        self,
        path: Source,
        *,
        z: float | None = None,
        errors: str = "sample+thermal",
        k_path: Source = None,
        h: float | None = None,
        k_min: float = 0.0,
        k_max: float = np.inf,
        model_error: float = 0.0,
        cosmology: Any = None,
        columns: Mapping[str, Any] | Sequence[str] | None = None,
        units: Mapping[str, str] | None = None,
        scale: float | Mapping[str, float] | None = None,
        select: Mapping[str, Any] | None = None,
    ) -> None:
        options = {"columns": columns, "units": units, "scale": scale, "select": select}
        source, h = noise_source(path, errors, k_path, h, options)
        table = read_table(source, NOISE_TABLE, h=h, **options)
        table.fill("z", redshift_in_name(path) if z is None and not table.has("z") else z)
        if not table.has("z"):
            raise InputError(f"{table.source} does not say its redshift: give z.")
        table = selected(table, select, {"k": partial(read_k, per_h=h is not None)})
        k, low, high = (
            read_k(table, h is not None),
            as_float("k_min", k_min),
            as_float("k_max", k_max),
        )
        table = rows_that_count(table, (k >= float(low)) & (k <= float(high)))
        table = rows_that_count(table, np.isfinite(table.values("sigma", infinite=True)))
        self.sigma = table.values("sigma")
        table.require(self.sigma > 0, "the error must be positive.")
        check_power(table, "sigma", self.sigma)
        self.z = in_range(table, "z", table.values("z"))
        self.k = in_range(table, "k", read_k(table, h is not None))
        self.delta_sq = table.values("delta_sq") if table.has("delta_sq") else None
        self.model_error, self.mu = float(as_float("model_error", model_error)), None
        self._set_geometry(table.source, cosmology, 1.0, 1.0)
        report(table)

    def around(self, signal: Signal) -> Self:
        """The same noise around this signal."""
        return with_field(self, "delta_sq", self.predict(signal))

    def _total_error(self) -> Array:
        if self.delta_sq is None:
            raise InputError("This forecast has no fiducial signal: call around(signal).")
        return jnp.hypot(self.sigma, self.model_error * self.delta_sq)

    def signal_to_noise(self) -> float:
        """Of the fiducial signal, over all wavenumbers."""
        return float(jnp.sqrt(-2 * self.compare(jnp.zeros(len(self.k)))))

    def gaussian(self) -> tuple[Rows, Errors]:
        error = self._total_error()
        return jnp.asarray(self.delta_sq), Errors(error, error)

    def shown(self) -> Shown:
        k, power, z = map(np.asarray, (self.k, self.delta_sq, self.z))
        return Shown(k, power, np.stack([self._total_error()] * 2), z, K_LABEL, POWER_LABEL, True)
