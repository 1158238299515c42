"""The linear density field: its spectrum, and its variance on every scale."""

from functools import cache
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..core.constants import TINY
from ..inputs.params import Cosmology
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
    return FourierGrid(k, dlnk, ln_halo, tuple(windows), ln_region, regions)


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


def spectrum_shape(tables: Tables, k: Float[Array, " k"]) -> Float[Array, " k"]:
    """Where growth depends on scale, today's spectrum is that of cosmic dawn, grown with D."""
    return jnp.exp(at_wavenumbers(tables, tables.departures.ln_shape, k))


def linear_theory(grid: FourierGrid, tables: Tables, cosmology: Cosmology) -> Linear:
    """Integrate the spectrum of `tables`, with the amplitude, tilt and modifier of `cosmology`."""
    matter = _matter(tables, cosmology, jnp.asarray(grid.k))

    def variance(ln_radius: AnyArray, windows: AnyArray) -> Variance:
        return Variance(jnp.asarray(ln_radius), jnp.log(jnp.maximum(windows @ matter, TINY)))

    region = variance(grid.ln_region_radius, grid.region_windows)
    halo, slope = (variance(grid.ln_halo_radius, windows) for windows in grid.halo_windows)
    today = matter[:, 0] * spectrum_shape(tables, jnp.asarray(grid.k))
    return Linear(background(tables), tables, cosmology, today, region, halo, slope)
