"""Where the switches choose the objects of a model, and its outputs choose which are needed."""

from collections.abc import Callable, Iterator

import numpy as np

from ..core.constants import Z_END, Z_END_UV, Z_FIRST_HALOS, Z_START
from ..core.resources import require_memory
from ..cosmology.linear import Linear, fourier_grid, linear_theory
from ..cosmology.tables import Tables
from ..igm.excursion import tabulate_sizes
from ..igm.gas import full_gas, gas_grid, paper_gas
from ..igm.history import time_grid
from ..igm.optical_depth import depth_kernel
from ..igm.radiation import radiation_kernel
from ..igm.reionization import Bubbles, Uniform, tabulate_bubbles
from ..inputs.params import Cosmology
from ..inputs.settings import Settings
from ..spectra import kernels as series
from ..spectra.series import Truncation
from ..spectra.walk.spectra import walk_kernel
from ..spectra.walk.steps import table_wavenumbers
from ..stars.luminosity import POP2_MASSES, POP3_MASSES, UvBins, uv_kernel
from ..stars.mean import MeanKernel, both_kernel, pop2_kernel
from ..stars.photons import ionization_grid
from ..stars.sources import star_kernel
from ..stars.velocity_block import velocity_block_of
from . import readouts, surveys
from .deferred import compiled_quickly, deferred
from .faults import roughness
from .forward import Kernels
from .grids import SOURCE_STEP, Axes, Grids, lowest_redshift, make_grids, redshift_spline
from .outputs import Part
from .series_power import (
    LinearDensity,
    LognormalDensity,
    NoStreaming,
    Series,
    ShellSeries,
    Smooth,
    Streaming,
)
from .walk_power import FieldSeries, NoSeries, VelocitySeries, Walk, WalkSpectra

RATE_STEP = 0.018  # in ln(1 + z), between the nodes of the outputs `sfrd_pop2` and `sfrd_pop3`
UNCHECKED_BYTES = 1e8  # less memory than this is taken to be free


class Assembly:
    """The plan of a model's kernels, each `deferred` until there is a cosmology.

    The basis of the series alone is found at once, in the model's own cosmology, and is kept.
    """

    def __init__(
        self, axes: Axes, parts: Part, settings: Settings, tables: Tables, cosmology: Cosmology
    ) -> None:
        self.axes, self.parts, self.settings = axes, parts, settings
        fourier = fourier_grid(settings.precision, settings.halo_window)
        self.linear: Linear = compiled_quickly(linear_theory)(fourier, tables, cosmology)
        self.has_pop3, self.has_bubbles = settings.pop3, settings.bubbles
        self.z = z = axes["z"]
        self.k = axes["k"] if Part.SPECTRA in parts else np.empty(0)
        self.lowest = Z_END if Part.LATE in parts else lowest_redshift(z)
        table_k = table_wavenumbers(settings) if self.has_bubbles else np.empty(0)
        self.grids: Grids = make_grids(z, self.k, table_k, self.lowest, fourier, settings)
        self.heated = np.minimum(z, Z_START)
        self.time = time_grid(self.heated, self.lowest, self.grids.radiation_z, settings.count(4))
        self.mean_kernel: Callable[..., MeanKernel] = both_kernel if self.has_pop3 else pop2_kernel

    def kernels(self) -> Kernels:
        g, settings = self.grids, self.settings
        mean = deferred(self.mean_kernel, g.masses, g.source_z, settings)
        photons = ionization_grid(self.heated, np.asarray(self.time.z), g.source_z)
        spectra = [None] * (1 + self.has_pop3)  # the built-in one of each population
        gas = full_gas if settings.dark_ages else paper_gas
        return Kernels(
            stars=deferred(star_kernel, mean, g.fourier, g.radial, photons, settings),
            shells=deferred(
                radiation_kernel, g.radiation_z, g.source_z, g.radial, g.windows, spectra, settings
            ),
            gas=deferred(gas, gas_grid(self.time, self.z, self.k, g.radiation_z), settings),
            fluctuations=self._walk() if self.has_bubbles else self._series(),
            roughness=roughness(g.radiation_z, self.z, settings),
            readouts=tuple(self._readouts()),
            surveys=tuple(self._surveys()),
        )

    def _series(self) -> Smooth | Series:
        return Series(self._shell_series()) if len(self.k) else Smooth()

    def _walk(self) -> Walk | WalkSpectra:
        walk = Walk(deferred(tabulate_bubbles), self.settings.resolution)
        if not len(self.k):
            return walk
        kernel = deferred(walk_kernel, self.k, self.settings.resolution)
        if Part.SERIES in self.parts:
            return WalkSpectra(walk, kernel, FieldSeries(self._shell_series()))
        velocities = VelocitySeries(self._shell_series()) if self.has_pop3 else NoSeries()
        return WalkSpectra(walk, kernel, velocities)

    def _shell_series(self) -> ShellSeries:
        settings, count = self.settings, len(self.k)
        cut = Truncation(precision=settings.precision, velocities=self.has_pop3)
        if (needed := series.peak_bytes(count, cut)) > UNCHECKED_BYTES:
            what = f"A model with precision = {settings.precision:g} and {count} wavenumbers"
            require_memory(what, needed, "Lower `precision`, or ask for fewer wavenumbers.")
        pairs, transforms = series.pair_grid(cut), series.output_transforms(self.k, cut)
        fiducial = compiled_quickly(series.correlations)(self.linear, pairs)
        basis = compiled_quickly(series.shell_basis)(fiducial, pairs, cut)
        correlations = deferred(series.correlations, pairs)
        return ShellSeries(
            deferred(series.power_kernel, correlations, basis, transforms, cut),
            Streaming(velocity_block_of(settings)) if self.has_pop3 else NoStreaming(),
            LognormalDensity() if settings.nonlinear_density else LinearDensity(),
        )

    def _readouts(self) -> Iterator[readouts.Readout]:
        parts = self.parts
        bubbles: Bubbles = deferred(tabulate_bubbles)
        if Part.HISTORY in parts:
            yield readouts.GasState()
        if Part.LINE_POWER in parts and not self.has_bubbles:
            yield readouts.IonizedCheck()
        if Part.LATE in parts:
            reionization = bubbles if self.has_bubbles else Uniform()
            yield readouts.Course(reionization, deferred(depth_kernel, self.time))
        if Part.SIZES in parts:
            yield readouts.BubbleSizes(bubbles, deferred(tabulate_sizes, self.axes["r_bubble"]))
        if Part.TRACERS in parts:
            bins = self._uv_bins()._replace(z=self.z)
            yield readouts.GalaxyCross(deferred(uv_kernel, bins, POP2_MASSES, self.settings))

    def _surveys(self) -> Iterator[surveys.Survey]:
        z, settings = self.z, self.settings
        if Part.GEOMETRY in self.parts:
            yield deferred(surveys.tabulate_geometry, z)
        if Part.RATES in self.parts:
            spline = redshift_spline([self.lowest, Z_FIRST_HALOS], RATE_STEP, settings)
            yield surveys.Rates(
                deferred(self.mean_kernel, self.grids.masses, spline, settings),
                spline.weights(np.log1p(np.minimum(z, Z_FIRST_HALOS))),
                1.0 * (z <= Z_FIRST_HALOS),
                roughness(spline, z, settings),
                settings.resolution,
            )
        if Part.GALAXIES in self.parts:
            wanted = self.has_pop3 and Part.FIRST_GALAXIES in self.parts
            yield surveys.GalaxySurvey(
                deferred(uv_kernel, self._uv_bins(), POP2_MASSES, settings),
                self._first_galaxies() if wanted else surveys.NoFirstGalaxies(),
                deferred(surveys.tabulate_geometry, self.axes["z_uv"]),
            )

    def _first_galaxies(self) -> surveys.FirstGalaxies:
        z, settings = self.axes["z_uv"], self.settings
        spline = redshift_spline(
            [lowest_redshift(z, Z_END_UV), Z_FIRST_HALOS], SOURCE_STEP, settings
        )
        return surveys.FirstGalaxies(
            deferred(uv_kernel, self._uv_bins(), POP3_MASSES, settings),
            deferred(self.mean_kernel, self.grids.masses, spline, settings),
            spline.weights(np.log1p(z)),
        )

    def _uv_bins(self) -> UvBins:
        return UvBins(*(self.axes[name] for name in ("z_uv", "m_uv", "m_uv_width")))
