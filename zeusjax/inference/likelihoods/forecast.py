"""The noise of a planned measurement, around a fiducial signal."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ...core.errors import InputError, ModelWarning
from ...inputs.conversion import as_float
from ...inputs.trees import with_field
from ...io.tables.reporting import report
from ...io.tables.selection import selected
from ...io.tables.sources import Source
from ...io.tables.table import Table, read_table
from ...numerics import AnyArray, Scalar
from ...signal import Signal
from .bands import fill_band, in_megahertz
from .base import Rows, Shown
from .gaussian import LN_ROOT_2_PI, Errors, Gaussian
from .geometry import Stretchable
from .modes import derived_columns, wavevectors
from .noise import Noise, read_noise
from .noise_files import ERRORS, ITS_OWN, NOISE_TABLE, NoiseSource, noise_source, redshift_in_name
from .power import K_LABEL, POWER_LABEL, check_power
from .reading import rows_that_count
from .telescopes import Campaign, array_noise, is_telescope
from .view import Instrument

FOLLOWS = "the sample variance follows the model"
MOST_BRIGHTER = 2.0  # than a file's own signal, in S/N, where its sample variance is kept


def _refuse(what: str, **given: Any) -> None:
    for name in (name for name, value in given.items() if value is not None):
        raise InputError(f"{name} has no meaning for {what}: leave it out.")


def _error_column(table: Table) -> str:
    return "thermal" if table.has("thermal") and not table.has("sigma") else "sigma"


def _within(table: Table, per_h: bool, k_min: Any, k_max: Any) -> Table:
    """The rows in this range of k that have a finite error."""
    k, low, high = wavevectors(table, per_h)[0], as_float("k_min", k_min), as_float("k_max", k_max)
    table = rows_that_count(table, (k >= float(low)) & (k <= float(high)))
    return rows_that_count(table, np.isfinite(table.values(_error_column(table), infinite=True)))


def _shells(table: Table, whole: Table) -> np.ndarray:
    """The spherical bin of each cell of an array. A bin is one step of k_par wide."""
    k_par, of_all, band = (
        whole.values("k_par"),
        whole.values("frequency"),
        table.values("frequency"),
    )
    steps = {x: np.diff(np.unique(k_par[of_all == x]), prepend=0).min() for x in np.unique(band)}
    places = np.round(wavevectors(table, False)[0] / [steps[x] for x in band])
    return np.unique(np.column_stack([band, places]), axis=0, return_inverse=True)[1]


class Forecast(Stretchable, Gaussian):
    """Gaussian noise around the model itself, at the problem's own parameter values.

    Args:
        path: An array: "ska-low", "hera", "mwa", or a profile, a YAML file or an object of
            21cmSense. Or its noise: an HDF5 or .npz file of 21cmSense, an Errlist, or a table.
        z, frequency: The centres of an array's bands, the second in MHz. For a file, its one
            redshift or frequency, unless a column or the end of its name gives that.
        hours: An array's whole time on the sky. The default of 21cmSense is 180 nights of 6.
        foregrounds: "pessimistic", "moderate" (the default), "optimistic" or "none".
        track: The hours for which an array follows one field. By default it lets the sky drift.
        bandwidth: [MHz], over which the model is averaged. An array has 8 by default.
        errors: Which of a file's errors to use: "sample+thermal", "thermal" or "sample".
        k_path: An Errlist's wavenumbers, if they are not in a klist file beside it.
        h: Converts k in h/Mpc. The default is 0.7 for a klist or `errs`, and otherwise 0.6774.
        k_min, k_max: Leave out other wavenumbers [1/Mpc]. Infinite errors are always left out.
        model_error: A fraction of the fiducial signal, added to the errors in quadrature. The
            cells of an array share one such error in each spherical bin.
        thomson: Whether the power is damped by exp(-2 tau(z)). By default, in the full model.
        taper, window, window_k, cosmology: As for `Power`.
        columns, units, scale, select: How to read the table, and which of its rows.
    """

    noise: Noise = eqx.field(kw_only=True)
    # The fiducial signal: the file's, until `around` gives the model's.
    delta_sq: Rows | None = eqx.field(kw_only=True)
    shell: Int[AnyArray, " row"] = eqx.field(kw_only=True)  # rows that share their model error
    # The file's signal, where its sample variance is within an error that cannot be taken apart.
    kept_signal: Rows | None = eqx.field(kw_only=True)
    model_error: float = eqx.field(static=True, kw_only=True)
    assumes: str = eqx.field(static=True, kw_only=True)  # of the sample variance, in words

    def __init__(
        self,
        path: Source,
        *,
        z: Any = None,
        frequency: Any = None,
        hours: Any = None,
        foregrounds: str | None = None,
        track: Any = None,
        bandwidth: Any = None,
        taper: str = "none",
        window: Source = None,
        window_k: Source = None,
        thomson: bool | None = None,
        errors: str = ERRORS,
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
        options: dict[str, Any] = {"columns": columns, "units": units, "scale": scale}
        frequency, remark = in_megahertz("frequency", frequency), ""
        if is_array := is_telescope(path):
            _refuse("an array", **options, k_path=k_path, h=h, window=window)
            _refuse("an array", taper=None if taper == "none" else taper)
            _refuse("an array", errors=None if errors == ERRORS else errors)
            sheet, remark = array_noise(
                path, z, frequency, Campaign(hours, foregrounds, track, bandwidth)
            )
            found, z, frequency, bandwidth = NoiseSource(sheet, None), None, None, None
        else:
            options["select"] = select
            found = noise_source(path, errors, k_path, h, options)
            _refuse("a table of noise", hours=hours, foregrounds=foregrounds, track=track)
        whole, per_h = read_table(found.source, NOISE_TABLE, h=found.h, **options), bool(found.h)
        fill_band(whole, z, frequency, bandwidth)
        if not any(map(whole.has, ("z", "frequency", "z_min", "frequency_min"))):
            if (named := redshift_in_name(path)) is None:
                raise InputError(f"{whole.source} does not say its redshift: give z.")
            whole.fill("z", named)
        table = _within(selected(whole, select, derived_columns(per_h)), per_h, k_min, k_max)

        self.noise, follows = read_noise(table)
        has_signal = table.has("delta_sq") and not is_array
        self.delta_sq = table.values("delta_sq") if has_signal else None
        check_power(table, name := _error_column(table), table.values(name))
        self.assumes = FOLLOWS if follows else found.assumes
        self.kept_signal = self.delta_sq if not follows and found.assumes == ITS_OWN else None
        self._set_view(table, whole, per_h, Instrument(taper, window, window_k, thomson), found.h)
        self._set_geometry(table.source, cosmology, 1.0, 1.0)
        self.model_error = float(as_float("model_error", model_error))
        self.shell = _shells(table, whole) if is_array else np.arange(len(table))
        report(table, remark, self.assumes, self.view.remark())

    @property
    def sigma(self) -> Rows:
        """The error of each row [mK^2] around the fiducial signal, without `model_error`."""
        return self.noise.thermal if self.delta_sq is None else self.noise.at(self.delta_sq)

    def around(self, signal: Signal) -> Self:
        """The same measurement of this signal, whose sample variance it then has.

        A `Problem` does this itself, with the signal at its own values.
        """
        return self._centred(self.predict(signal))

    def _centred(self, power: Rows) -> Self:
        if self.kept_signal is not None and not isinstance(power, jax.core.Tracer):
            ours, theirs = (
                np.linalg.norm(x / self.noise.thermal) for x in (power, self.kept_signal)
            )
            if ours > MOST_BRIGHTER * theirs > 0:
                warnings.warn(
                    f"The model is {ours / theirs:.2g} times as bright as the signal whose sample "
                    f"variance {self.path} has, so its errors are too small. Give the thermal part "
                    'too, or name the array, as Forecast("hera", z=...).',
                    ModelWarning,
                    stacklevel=3,
                )
        return with_field(self, "delta_sq", power)

    def _fiducial(self) -> Array:
        if self.delta_sq is None:
            raise InputError("This forecast has no fiducial signal: call around(signal).")
        return jnp.asarray(self.delta_sq)

    def signal_to_noise(self) -> float:
        """sqrt(sum (delta_sq/sigma)^2), of the fiducial signal, without any `model_error`."""
        return float(jnp.linalg.norm(self._fiducial() / self.sigma))

    def gaussian(self) -> tuple[Rows, Errors]:
        error = jnp.hypot(self.sigma, self.model_error * self._fiducial())
        return self._fiducial(), Errors(error, error)

    def _in_shells(self, values: Array) -> Array:
        return jax.ops.segment_sum(values, self.shell, len(self.shell))

    def _model_errors(self) -> tuple[Array, Array]:
        """u of each row and 1 + u.u of each shell, whose covariance is sigma (1 + u u) sigma."""
        shift = self.model_error * self._fiducial() / self.sigma
        return shift, 1 + self._in_shells(shift**2)

    def _misfit(self, predicted: Array) -> tuple[Array, Array]:
        """In sigma: the residuals that the likeliest model errors leave, and those errors."""
        residual, (shift, load) = (predicted - self._fiducial()) / self.sigma, self._model_errors()
        likeliest = self._in_shells(shift * residual) / load
        return residual - shift * likeliest[self.shell], likeliest

    def compare(self, predicted: Float[Array, " row"]) -> Scalar:
        left, likeliest = self._misfit(predicted)
        return -(left @ left + likeliest @ likeliest) / 2

    def ln_constant(self) -> float:
        ln_widths = jnp.log(self.sigma) + jnp.log(self._model_errors()[1]) / 2
        return -float(jnp.sum(ln_widths + LN_ROOT_2_PI))

    def pointwise(self, predicted: Float[Array, " row"]) -> Float[Array, " row"]:
        left, (shift, load) = self._misfit(predicted)[0], self._model_errors()
        precision = (1 + (self._in_shells(shift**2)[self.shell] - shift**2)) / load[self.shell]
        return (jnp.log(precision / self.sigma**2) - left**2 / precision) / 2 - LN_ROOT_2_PI

    def shown(self) -> Shown:
        k, power, z = map(np.asarray, (self.k, self.delta_sq, self.z))
        return Shown(k, power, self.gaussian()[1].bars(), z, K_LABEL, POWER_LABEL, True)
