"""The grids that several stages share. They depend on no cosmology, and are made in NumPy."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ..core.constants import FREQUENCY_21_MHZ, Z_END, Z_FIRST_HALOS, Z_START
from ..core.errors import InputError
from ..cosmology.halos import built_in_mass_function
from ..cosmology.linear import FourierGrid
from ..igm.shells import CellWindows, cell_windows
from ..inputs.axes import LARGEST_SPECTRUM, Z_USUAL, checked_axis, checked_bands
from ..inputs.settings import Settings
from ..numerics import AnyArray
from ..numerics.splines import Spline, even_spline
from ..stars.formation import MassGrid, mass_grid
from ..stars.radii import RadialGrid, radial_grid

# The largest steps in ln(1 + z) between the nodes of star formation and of the radiation.
SOURCE_STEP, RADIATION_STEP = 0.045, 0.048
KINKED_STEP = 0.025  # a mass function with a kink also bends sharply on the way to it
Z_LAST_HEATED = Z_START * (1 + 1e-7)  # an end that was computed may be off by rounding

Axes = Mapping[str, Float[np.ndarray, " _"]]


def checked_axes(settings: Settings, m_uv_width: Any, **given: Any) -> Axes:
    """The axes that a user gave, by name. `m_uv` brings `z_uv` and `m_uv_width` with it."""
    z, z_uv = checked_axis("z", given.pop("z")), given.pop("z_uv")
    axes = {"z": z} | {name: checked_axis(name, x) for name, x in given.items() if x is not None}
    if z.max() > Z_LAST_HEATED and (switch := settings.lacks({"dark_ages": True})):
        raise InputError(
            f"z = {z.max():g} ({FREQUENCY_21_MHZ / (1 + z.max()):.3g} MHz) is outside the "
            f"supported range, {Z_END:g} to {Z_START:g}. Set {switch}, to reach z = 200."
        )
    if (size := len(z) * len(axes.get("k", ()))) > LARGEST_SPECTRUM:
        raise InputError(f"z times k has {size} values: the limit is a million.")
    if "r_bubble" in axes and (switch := settings.lacks({"bubbles": True})):
        raise InputError(f"r_bubble has no meaning without {switch}.")
    checked_bands(*(axes.get(name, np.empty(0)) for name in ("xray_min", "xray_max")))
    if (centre := axes.get("m_uv")) is not None:
        width = checked_axis("m_uv_width", m_uv_width)
        if len(width) not in (1, len(centre)):
            raise InputError(f"m_uv_width has {len(width)} values, for {len(centre)} of m_uv.")
        axes["m_uv_width"] = np.broadcast_to(width, centre.shape)
        axes["z_uv"] = checked_axis("z_uv", z[z <= Z_LAST_HEATED] if z_uv is None else z_uv)
    return axes


class Grids(NamedTuple):
    z: Float[AnyArray, " z"]  # of the outputs
    k: Float[AnyArray, " k"]  # likewise. It is empty if no spectrum is wanted
    fourier: FourierGrid
    radial: RadialGrid
    masses: MassGrid
    source_z: Spline  # in ln(1 + z), through the redshifts at which star formation is computed
    radiation_z: Spline  # through those at which the radiation is computed
    windows: CellWindows


def lowest_redshift(z: Float[np.ndarray, " z"], end: float = Z_END) -> float:
    """Where the internal grids stop. It is a whole number, so that models share their nodes."""
    return float(np.clip(math.floor(z.min()), end, Z_USUAL))


def redshift_spline(edges: list[float], step: float, settings: Settings) -> Spline:
    """A separate spline in ln(1 + z) between each two edges or kinks of the mass function."""
    if kinks := built_in_mass_function(settings).kinks:
        edges, step = sorted([*edges, *kinks]), min(step, KINKED_STEP)
    return even_spline(np.log1p(edges).tolist(), step / settings.precision)


def make_grids(
    z: Float[np.ndarray, " z"],
    k: Float[np.ndarray, " k"],
    table_k: Float[np.ndarray, " node"],
    lowest: float,
    start: float,
    fourier: FourierGrid,
    settings: Settings,
) -> Grids:
    """The radiation's windows are tabulated at `k` and at `table_k`. Either may be empty.

    The radiation is summed from the redshift `start` down to `lowest`.
    """
    return Grids(
        z,
        k,
        fourier,
        radial_grid(settings),
        mass_grid(settings.count(80)),
        redshift_spline([lowest, Z_FIRST_HALOS], SOURCE_STEP, settings),
        redshift_spline([lowest, start], RADIATION_STEP, settings),
        cell_windows(k, table_k, settings),
    )
