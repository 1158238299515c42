"""Where the switches choose the objects of a model, and its outputs choose which are needed."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ..core.constants import Z_END, Z_END_UV, Z_FIRST_HALOS, Z_LAST_SHELLS, Z_START
from ..core.resources import require_memory
from ..cosmology.linear import Linear, fourier_grid, linear_theory
from ..cosmology.tables import Tables
from ..igm.full_gas import full_gas, full_grid
from ..igm.gas import GasKernel, gas_grid
from ..igm.history import time_grid
from ..igm.paper_gas import paper_gas
from ..igm.radiation import RadiationKernel, full_light, paper_light
from ..inputs.params import Cosmology
from ..inputs.settings import Resolution, Settings
from ..numerics.compiling import compiled_quickly
from ..numerics.splines import Spline
from ..spectra import kernels as series
from ..spectra.series import Truncation
from ..spectra.walk.spectra import projection
from ..spectra.walk.steps import make_steps, table_wavenumbers
from ..spectra.walk.streaming import squared_density_cross
from ..spectra.walk.transitions import Track, tabulate_track
from ..stars.luminosity import POP2_MASSES, POP3_MASSES, UvBins, uv_kernel
from ..stars.mean import MeanKernel, both_kernel, pop2_kernel
from ..stars.photoheating import photoheated
from ..stars.photons import ionization_grid
from ..stars.sources import biased_stars, paper_stars
from ..stars.velocity_block import velocity_block_of
from . import course, readouts, surveys
from .backgrounds import backgrounds
from .deferred import deferred
from .faults import WALK_LEEWAY, roughness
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
from .thinning import EveryRedshift, FewerRedshifts, fewer_redshifts, solved_redshifts
from .walk_power import AtRest, VelocitySeries, Walk, WalkSpectra, tabulate_walk

RATE_STEP = 0.018  # in ln(1 + z), between the nodes of the outputs `sfrd_pop2` and `sfrd_pop3`
FEEDBACK_STEP = 0.03  # likewise, where only the feedback on those outputs is interpolated
SIZES_PRECISION = 2.0  # the least for the walk that gives the sizes of bubbles
UNCHECKED_BYTES = 1e8  # less memory than this is taken to be free


class GasPhysics(NamedTuple):
    start: float  # the redshift from which the sources act on the gas
    light: Callable[..., RadiationKernel]
    gas: Callable[..., GasKernel]
    grid: Callable = lambda grid, resolution: grid  # adds whatever else that gas needs


FULL_GAS = GasPhysics(Z_LAST_SHELLS, full_light, full_gas, full_grid)
PAPER_GAS = GasPhysics(Z_START, paper_light, paper_gas)


class Assembly:
    """The plan of a model's kernels, each `deferred` until there is a cosmology.

    The basis of the series alone is found at once, in the model's own cosmology, and is kept.
    """

    def __init__(
        self,
        axes: Axes,
        parts: Part,
        settings: Settings,
        tables: Tables,
        cosmology: Cosmology,
        thins: bool,
    ) -> None:
        self.axes, self.parts, self.settings = axes, parts, settings
        fourier = fourier_grid(settings.precision, settings.halo_window)
        self.linear: Linear = compiled_quickly(linear_theory)(fourier, tables, cosmology)
        self.has_pop3, self.has_bubbles = settings.pop3, settings.bubbles
        self.physics = FULL_GAS if settings.dark_ages else PAPER_GAS
        self.z = z = axes["z"]  # those at which the gas and the walk are solved
        if thins and self.has_bubbles:
            self.z = solved_redshifts(z, settings.resolution)
        self.k = axes["k"] if Part.SPECTRA in parts else np.empty(0)
        self.lowest = Z_END if parts & (Part.LATE | Part.BACKGROUNDS) else lowest_redshift(z)
        table_k = table_wavenumbers(settings) if self.has_bubbles else np.empty(0)
        span = self.lowest, self.physics.start
        self.grids: Grids = make_grids(z, self.k, table_k, *span, fourier, settings)
        self.time = time_grid(self.z, *span[::-1], self.grids.radiation_z, settings.count(4))

    def kernels(self) -> Kernels:
        g, time, settings = self.grids, self.time, self.settings
        stars = biased_stars if self.has_bubbles else paper_stars
        photons = ionization_grid(np.asarray(time.z), g.source_z), time.at_output
        leeway = WALK_LEEWAY if self.has_bubbles else 1.0
        spectra = [None] * (1 + self.has_pop3)  # the built-in one of each population
        shells = g.radiation_z, g.source_z, time, g.radial, g.windows, spectra
        gas = self.physics.grid(gas_grid(time, self.z, self.k, g.radiation_z), settings.resolution)
        read = tuple(self._readouts())
        return Kernels(
            stars=deferred(stars, self._mean(g.source_z), g.fourier, g.radial, *photons, settings),
            shells=deferred(self.physics.light, *shells, settings),
            gas=deferred(self.physics.gas, gas, settings),
            fluctuations=self._walk() if self.has_bubbles else self._series(),
            roughness=roughness(g.radiation_z, self.z, settings) / leeway,
            readouts=read,
            redshifts=self._redshifts(),
            surveys=tuple(self._surveys(has_gas=bool(read))),
        )

    def _redshifts(self) -> EveryRedshift | FewerRedshifts:
        z = self.axes["z"]
        return EveryRedshift() if self.z is z else deferred(fewer_redshifts, self.z, z)

    def _mean(self, spline: Spline) -> MeanKernel:
        """The mean star formation, at the nodes of this spline."""
        build: Callable[..., MeanKernel] = both_kernel if self.has_pop3 else pop2_kernel
        unheated = deferred(build, self.grids.masses, spline, self.settings)
        if not self.has_bubbles:
            return unheated
        photons = ionization_grid(np.expm1(spline.nodes[::-1]), spline)
        return deferred(photoheated, unheated, spline, photons, self.settings)

    def _series(self) -> Smooth | Series:
        return Series(self._shell_series()) if len(self.k) else Smooth()

    def _track(self, least: float = 1.0) -> Track:
        resolution = Resolution(precision=max(self.settings.precision, least))
        return deferred(tabulate_track, make_steps(resolution), self.settings)

    def _walk(self) -> Walk | WalkSpectra:
        walk = deferred(tabulate_walk, track := self._track())
        if not len(self.k):
            return walk
        onto = deferred(projection, track, self.k)
        if not self.has_pop3:
            return WalkSpectra(walk, onto, AtRest())
        squared = deferred(squared_density_cross, track, self.k)
        return WalkSpectra(walk, onto, VelocitySeries(self._shell_series(), squared))

    def _shell_series(self) -> ShellSeries:
        settings, count = self.settings, len(self.k)
        cut = Truncation(
            precision=settings.precision, velocities=self.has_pop3, plain=not self.has_bubbles
        )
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
        if Part.HISTORY in parts:
            yield readouts.GasState()
        if Part.LINE_POWER in parts and not self.has_bubbles:
            yield readouts.IonizedCheck()
        if Part.LATE in parts and self.has_bubbles:
            grid = course.course_for_walks(self.time, self.z, self.settings)
            yield deferred(course.bubbly_course, grid, self._track())
        elif Part.LATE in parts:
            yield deferred(course.even_course, course.course_at_steps(self.time, self.z))
        if Part.SIZES in parts:
            yield deferred(course.bubble_sizes, self._track(SIZES_PRECISION), self.axes["r_bubble"])
        if Part.BACKGROUNDS in parts:
            names = "xray_min", "xray_max", "radio_frequency"
            *bands, frequency = (self.axes.get(name, np.empty(0)) for name in names)
            today = np.stack(bands), frequency, self.settings.resolution
            yield deferred(backgrounds, self.grids.source_z, *today)
        if Part.TRACERS in parts:
            bins = self._uv_bins()._replace(z=self.z)
            yield readouts.GalaxyCross(deferred(uv_kernel, bins, POP2_MASSES, self.settings))

    def _surveys(self, has_gas: bool) -> Iterator[surveys.Survey]:
        z, settings = self.axes["z"], self.settings
        if Part.GEOMETRY in self.parts:
            yield deferred(surveys.tabulate_geometry, z)
        if Part.RATES in self.parts and self.has_bubbles:
            feedback = self._feedback(np.minimum(z, Z_FIRST_HALOS), self.lowest, FEEDBACK_STEP)
            yield deferred(surveys.exact_rates, feedback, z, self.grids.masses, settings)
        elif Part.RATES in self.parts:
            spline = redshift_spline([self.lowest, Z_FIRST_HALOS], RATE_STEP, settings)
            yield surveys.SplinedRates(
                self._mean(spline),
                spline.weights(np.log1p(np.minimum(z, Z_FIRST_HALOS))),
                1.0 * (z <= Z_FIRST_HALOS),
                roughness(spline, z, settings),
                settings.resolution,
            )
        if Part.GALAXIES in self.parts:
            yield self._galaxies(has_gas)

    def _feedback(self, z: np.ndarray, lowest: float, step: float) -> surveys.SolvedFeedback:
        spline = redshift_spline([lowest, Z_FIRST_HALOS], step, self.settings)
        return surveys.SolvedFeedback(self._mean(spline), spline.weights(np.log1p(z)))

    def _galaxies(self, has_gas: bool) -> surveys.GalaxySurvey:
        z, bins, settings = self.axes["z_uv"], self._uv_bins(), self.settings
        feedback: surveys.Feedback = surveys.NoFeedback()
        first: surveys.FirstGalaxies | surveys.NoFirstGalaxies = surveys.NoFirstGalaxies()
        if wanted := self.has_pop3 and Part.FIRST_GALAXIES in self.parts:
            first = surveys.FirstGalaxies(deferred(uv_kernel, bins, POP3_MASSES, settings))
        lowest, feels = lowest_redshift(z, Z_END_UV), wanted or self.has_bubbles
        if feels and has_gas and self.lowest <= lowest:
            feedback = surveys.SharedFeedback(self.grids.source_z.weights(np.log1p(z)))
        elif feels:
            feedback = self._feedback(z, lowest, SOURCE_STEP)
        hosts = deferred(uv_kernel, bins, POP2_MASSES, settings)
        return surveys.GalaxySurvey(hosts, feedback, first, deferred(surveys.tabulate_geometry, z))

    def _uv_bins(self) -> UvBins:
        return UvBins(*(self.axes[name] for name in ("z_uv", "m_uv", "m_uv_width")))
