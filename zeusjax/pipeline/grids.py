"""The first stage: nodes, weights and matrices that depend on the grids alone, made in NumPy."""

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ..core.constants import Z_END, Z_END_UV, Z_FIRST_HALOS, Z_LAST_SHELLS, Z_START
from ..core.errors import InputError
from ..core.resources import require_memory
from ..cosmology.linear import FourierGrid, fourier_grid
from ..igm.history import TimeGrid, time_grid
from ..igm.reionization import IonizationGrid, ionization_grid
from ..igm.shells import CellWindows, cell_windows
from ..inputs.axes import Z_USUAL, checked_axis
from ..inputs.settings import Settings
from ..modules.mass_functions import Z_YUNG
from ..numerics import AnyArray
from ..numerics.roughness import roughness_rows
from ..numerics.splines import Spline, even_spline
from ..spectra.kernels import (
    Basis,
    OutputTransforms,
    PairGrid,
    output_transforms,
    pair_grid,
    peak_bytes,
)
from ..spectra.walk.steps import table_wavenumbers
from ..stars.formation import MassGrid, mass_grid
from ..stars.luminosity import UvBins
from ..stars.radii import RadialGrid, radial_grid
from .outputs import Part

SOURCE_STEP, RADIATION_STEP, RATE_STEP, YUNG_STEP = 0.045, 0.048, 0.018, 0.025  # in ln(1 + z)
UNCHECKED_BYTES = 1e8
Z_PROMISED, MEMORY = 30.0, 0.3  # the second is in ln(1 + z)


def uv_bins(z: Any, centre: Any, width: Any) -> UvBins | None:
    """The checked grid of the luminosity function, if magnitudes are given."""
    if centre is None:
        return None
    centre, width = checked_axis("m_uv", centre), checked_axis("m_uv_width", width)
    if len(width) not in (1, len(centre)):
        raise InputError(f"m_uv_width has {len(width)} values, for {len(centre)} of m_uv.")
    return UvBins(checked_axis("z_uv", z), centre, np.broadcast_to(width, centre.shape))


def bubble_radii(radii: Any, settings: Settings) -> Float[np.ndarray, " radius"] | None:
    """The checked grid of the sizes of bubbles, if one is given."""
    if radii is not None and not settings.bubbles:
        raise InputError("r_bubble has no meaning without bubbles = true.")
    return None if radii is None else checked_axis("r_bubble", radii)


class Grids(NamedTuple):
    """Those that may be None are so where their outputs are not wanted."""

    fourier: FourierGrid
    radial: RadialGrid
    masses: MassGrid
    source_z: Spline  # where star formation is computed, in ln(1 + z)
    radiation_z: Spline  # and where the radiation is
    z: Float[AnyArray, " z"]
    from_radiation_z: Float[AnyArray, "z radiation_z"]
    time: TimeGrid
    ionization: IonizationGrid
    windows: CellWindows
    k: Float[AnyArray, " k"] | None
    r_bubble: Float[AnyArray, " radius"] | None
    pairs: PairGrid | None
    transforms: OutputTransforms | None
    uv: UvBins | None
    roughness: Float[AnyArray, "row radiation_z"]
    # Its nodes, the weights from them, and their roughness.
    fine_rates: tuple[Spline, Float[AnyArray, "z node"], Float[AnyArray, "row node"]] | None
    starlight: Float[AnyArray, " z"] | None
    pop3_feedback: tuple[Spline, Float[AnyArray, "z_uv node"]] | None
    tracers: UvBins | None
    basis: Basis | None = None  # found at the model's own cosmology, and kept for any other


def redshift_spline(edges: list[float], step: float, settings: Settings) -> Spline:
    if settings.mass_function == "yung":  # its fit bends sharply, and then stops
        edges, step = sorted([*edges, Z_YUNG]), min(step, YUNG_STEP)
    return even_spline(np.log1p(edges).tolist(), step / settings.precision)


def _from_radiation_z(
    z: Float[np.ndarray, " z"], radiation_z: Spline
) -> Float[np.ndarray, "z radiation_z"]:
    """Past `Z_LAST_SHELLS` it goes on in a straight line."""
    top, ln_z = radiation_z.nodes[-1], np.log1p(np.minimum(z, Z_FIRST_HALOS))
    value, slope = (radiation_z.weights(np.minimum(ln_z, top), order) for order in (0, 1))
    return value + np.maximum(ln_z - top, 0)[:, None] * slope


def _roughness(spline: Spline, z: Float[np.ndarray, " z"], settings: Settings) -> np.ndarray:
    """As far back as the outputs feel it, and as accuracy is promised."""
    joints = [Z_YUNG] * (settings.mass_function == "yung") + [Z_START] * settings.dark_ages
    last = min(math.log1p(z.max()) + MEMORY, math.log1p(Z_PROMISED))
    return roughness_rows(np.asarray(spline.nodes), last, np.log1p(joints).tolist())


def _starlight(z: Float[np.ndarray, " z"]) -> Float[np.ndarray, " z"]:
    """Takes Lyman-alpha smoothly to 0, from the last shells to the first halos."""
    t = np.clip((z - Z_LAST_SHELLS) / (Z_FIRST_HALOS - Z_LAST_SHELLS), 0, 1)
    return 1 - t**2 * (3 - 2 * t)


def _pop3_feedback(uv: UvBins | None, settings: Settings) -> tuple[Spline, np.ndarray]:
    assert uv is not None
    lowest = float(np.clip(math.floor(uv.z.min()), Z_END_UV, Z_USUAL))
    spline = redshift_spline([lowest, Z_FIRST_HALOS], SOURCE_STEP, settings)
    return spline, spline.weights(np.log1p(np.asarray(uv.z)))


def make_grids(
    z: Float[np.ndarray, " z"],
    k: Float[np.ndarray, " k"] | None,
    uv: UvBins | None,
    r_bubble: Float[np.ndarray, " radius"] | None,
    parts: Part,
    settings: Settings,
) -> Grids:
    """The grids that these parts of the model need."""
    k = k if Part.SPECTRA in parts else None
    # With bubbles, the series gives only the velocity part of the 21-cm power.
    series_k = k if Part.SERIES in parts or settings.pop3 else None
    if series_k is not None and (needed := peak_bytes(len(series_k), settings)) > UNCHECKED_BYTES:
        what = f"A model with precision = {settings.precision:g} and {len(series_k)} wavenumbers"
        require_memory(what, needed, "Lower `precision`, or ask for fewer wavenumbers.")
    walks = settings.bubbles and Part.BRIGHTNESS in parts
    lowest = Z_END if Part.LATE in parts else float(np.clip(math.floor(z.min()), Z_END, Z_USUAL))
    source_z = redshift_spline([lowest, Z_FIRST_HALOS], SOURCE_STEP, settings)
    # A spline of its own for the earliest light, so that later values do not depend on the grid.
    early = [Z_LAST_SHELLS] * bool(settings.dark_ages and z.max() > Z_START)
    radiation_z = redshift_spline([lowest, Z_START, *early], RADIATION_STEP, settings)
    fine_rates = redshift_spline([lowest, Z_FIRST_HALOS], RATE_STEP, settings)
    heated, ln_lit = np.minimum(z, Z_START), np.log1p(np.minimum(z, Z_FIRST_HALOS))
    time = time_grid(heated, lowest, radiation_z, settings.count(4))
    return Grids(
        fourier_grid(settings.precision, settings.halo_window),
        radial_grid(settings),
        mass_grid(settings.count(80)),
        source_z,
        radiation_z,
        z,
        _from_radiation_z(z, radiation_z),
        time,
        ionization_grid(heated, time, source_z, settings),
        cell_windows(
            np.empty(0) if k is None else k,
            table_wavenumbers(settings) if walks else np.empty(0),
            settings,
        ),
        k,
        r_bubble if Part.SIZES in parts else None,
        None if series_k is None else pair_grid(settings),
        None if series_k is None else output_transforms(series_k, settings),
        uv if Part.GALAXIES in parts else None,
        _roughness(radiation_z, z, settings),
        (fine_rates, fine_rates.weights(ln_lit), _roughness(fine_rates, z, settings))
        if Part.RATES in parts
        else None,
        _starlight(z) if settings.dark_ages else None,
        _pop3_feedback(uv, settings) if Part.FIRST_GALAXIES in parts and settings.pop3 else None,
        uv._replace(z=z) if uv and Part.TRACERS in parts else None,
    )
