"""The linear density field: its spectrum, and its variance on every scale."""

from functools import cache
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..core.constants import TINY
from ..inputs.params import Cosmology
from ..inputs.trees import with_field
from ..numerics import AnyArray
from ..numerics.hankel import top_hat, top_hat_slope
from ..numerics.quadrature import running_integral
from ..numerics.splines import interpolate, lagrange, look_up, within_ends
from .background import Background, background
from .boltzmann import K_MAX
from .tables import LN_K_RS, PRIMORDIAL, SPECTRUM_NODES, SPECTRUM_SPAN, Tables

K_MIN = 2e-4
LN_K_STEP = 0.02
SHARP_K_REACH = 2.5  # a halo of top-hat radius R holds the modes up to this over R
# The window 1/(1 + (kR/c)^beta), with which halos match simulations that have a cut-off (Leo et
# al. 2018).
SMOOTH_K_REACH, SMOOTH_K_SLOPE = 3.3, 4.8
# Beyond this k [1/Mpc], a Delta^2 that falls faster than this power of k has a cut-off.
K_HALOS, STEEPEST = 1.0, -1.5


class FourierGrid(NamedTuple):
    """Wavenumbers, and windows that include the weights of an integral over ln k."""

    k: Float[AnyArray, " k"]
    dlnk: Float[AnyArray, " k"]
    ln_halo_radius: Float[AnyArray, " halo"]
    halo_windows: tuple[Float[AnyArray, "halo k"], ...]  # W^2 and -dW^2/dln R
    ln_region_radius: Float[AnyArray, " region"]
    region_windows: Float[AnyArray, "region k"]
    cut_windows: tuple[Float[AnyArray, "halo k"], ...]  # like `halo_windows`, if there are any


def wavenumbers(precision: float) -> Float[np.ndarray, " k"]:
    """The grid of every integral over ln k. It ends where the spectrum is cut."""
    step = LN_K_STEP / precision
    return K_MAX * np.exp(-np.arange(0, np.log(K_MAX / K_MIN), step))[::-1]


@cache
def fourier_grid(precision: float, halo_window: str) -> FourierGrid:
    k = wavenumbers(precision)
    step = np.log(k[1] / k[0])
    dlnk = np.append(np.full(len(k) - 1, step), step / 2)
    ln_halo = np.arange(np.log(0.002), np.log(40), 0.05 / precision)
    ln_region = np.arange(np.log(0.05), np.log(2500), 0.1 / precision)
    if halo_window == "sharp-k":
        last = (np.log(SHARP_K_REACH / k[0]) - ln_halo) / step
        below, above = (
            running_integral(len(k), np.minimum(last + shift, len(k) - 1)) for shift in (-0.1, 0.1)
        )
        windows = np.stack([step * (above + below) / 2, (above - below) / 0.2])
    else:
        x = np.outer(np.exp(ln_halo), k)
        windows = top_hat(x) * np.stack([top_hat(x), -2 * top_hat_slope(x)]) * dlnk
    regions = top_hat(np.outer(np.exp(ln_region), k)) ** 2 * dlnk
    smooth = 1 / (1 + (np.outer(np.exp(ln_halo), k) / SMOOTH_K_REACH) ** SMOOTH_K_SLOPE)
    cut = smooth**2 * dlnk, 2 * SMOOTH_K_SLOPE * smooth**2 * (1 - smooth) * dlnk
    calibrated = halo_window == "calibrated"
    return FourierGrid(k, dlnk, ln_halo, tuple(windows), ln_region, regions, cut * calibrated)


class Variance(NamedTuple):
    """A table of ln(integral/D^2), against ln R and the redshift nodes of the spectrum."""

    ln_radius: Float[Array, " radius"]
    ln_table: Float[Array, "radius node"]


class Linear(NamedTuple):
    """Linear theory in one cosmology."""

    background: Background
    tables: Tables
    cosmology: Cosmology
    matter: Float[Array, " k"]  # Delta^2_m today, on the Fourier grid
    region: Variance  # top hat
    halo: Variance
    halo_slope: Variance  # -dsigma^2/dln R

    def variance(
        self, table: Variance, radius: Float[Array, "*#shape"], z: Float[Array, "*#shape"]
    ) -> Float[Array, "*shape"]:
        """A variance at radius [Mpc] and z, from the spectrum at that z."""
        first, second = table.ln_radius[:2]
        at_nodes = look_up((jnp.log(radius) - first) / (second - first), table.ln_table)
        weights = lagrange(SPECTRUM_NODES, within_ends(jnp.log1p(z) / SPECTRUM_SPAN, 0, 1))
        return jnp.exp(jnp.sum(at_nodes * weights, axis=-1)) * self.background.at(z).growth ** 2

    def matter_at(self, k: Float[Array, " k"]) -> Float[Array, " k"]:
        """Delta^2_m today."""
        return _matter(self.tables, self.cosmology, k)[:, 0] * spectrum_shape(self.tables, k)

    def is_smooth(self, k: Float[Array, " k"]) -> Bool[Array, ""]:
        """Whether the spectrum, on its own grid, has no cut-off on the scales of halos."""
        drop = self.matter[:-1] * (k[1] / k[0]) ** STEEPEST - self.matter[1:]
        return jnp.all((drop < 0) | (k[1:] < K_HALOS))


def at_wavenumbers(
    tables: Tables, table: Float[AnyArray, "node *column"], k: Float[Array, " k"]
) -> Float[Array, "k *column"]:
    """Read a table that is sampled in k r_s."""
    ln_k_rs = jnp.log(k) + tables.ln_sound_horizon
    return interpolate(ln_k_rs, LN_K_RS, table)


def primordial_ratio(
    tables: Tables, cosmology: Cosmology, k: Float[Array, " k"]
) -> Float[Array, " k"]:
    """The primordial spectrum over that of the tables."""
    tilt = cosmology.n_s - PRIMORDIAL["n_s"]
    return cosmology.A_s / PRIMORDIAL["A_s"] * (k / tables.k_pivot) ** tilt


def _matter(tables: Tables, cosmology: Cosmology, k: Float[Array, " k"]) -> Float[Array, "k node"]:
    factor = primordial_ratio(tables, cosmology, k)
    if cosmology.modifier is not None:
        factor *= cosmology.modifier(cosmology, k)
    return jnp.exp(at_wavenumbers(tables, tables.ln_matter, k)) * factor[:, None]


def _cold_matter(tables: Tables, cosmology: Cosmology, k: Float[Array, " k"]) -> Array | None:
    """The spectrum without any cut-off. It is None where nothing could have made one."""
    if cosmology.modifier is None and tables.departures.ln_cut is None:
        return None
    found = _matter(tables, with_field(cosmology, "modifier", None), k)
    if tables.departures.ln_cut is None:
        return found
    return found * jnp.exp(-at_wavenumbers(tables, tables.departures.ln_cut, k))[:, None]


def spectrum_shape(tables: Tables, k: Float[Array, " k"]) -> Float[Array, " k"]:
    """Where growth depends on scale, today's spectrum is that of cosmic dawn, grown with D."""
    return jnp.exp(at_wavenumbers(tables, tables.departures.ln_shape, k))


def linear_theory(grid: FourierGrid, tables: Tables, cosmology: Cosmology) -> Linear:
    """Integrate the spectrum of `tables`, with the amplitude, tilt and modifier of `cosmology`.

    With `cut_windows`, the halos' variances are those of the top hat in cold dark matter, times
    what the change of the spectrum does to those of the smooth window.
    """
    k = jnp.asarray(grid.k)
    matter = _matter(tables, cosmology, k)

    def ln_integral(windows: AnyArray, spectrum: Array = matter) -> Array:
        return jnp.log(jnp.maximum(windows @ spectrum, TINY))

    ln_halos = [ln_integral(windows) for windows in grid.halo_windows]
    if grid.cut_windows and (cold := _cold_matter(tables, cosmology, k)) is not None:
        ln_halos = [
            ln_integral(plain, cold) + ln_integral(smooth) - ln_integral(smooth, cold)
            for plain, smooth in zip(grid.halo_windows, grid.cut_windows, strict=True)
        ]
    region = Variance(jnp.asarray(grid.ln_region_radius), ln_integral(grid.region_windows))
    halo, slope = (Variance(jnp.asarray(grid.ln_halo_radius), table) for table in ln_halos)
    today = matter[:, 0] * spectrum_shape(tables, k)
    return Linear(background(tables), tables, cosmology, today, region, halo, slope)
