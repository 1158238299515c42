"""The table of outputs. Signal, the files, the grids and the kernels all follow from it."""

import dataclasses
import enum
import functools
from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from ..core.constants import Z_END, Z_START
from ..core.errors import InputError, unknown_name
from ..inputs.settings import Settings
from ..numerics import Scalar

ByZ = Float[Array, " z"] | None
Spectrum = Float[Array, "z k"] | None
ByMagnitude = Float[Array, "z_uv m_uv"] | None
ByZUv = Float[Array, " z_uv"] | None
ByBand = Float[Array, " xray_min"] | None
ByFrequency = Float[Array, " radio_frequency"] | None
ByRadius = Float[Array, "z r_bubble"] | None


class Part(enum.Flag):
    """The parts of the model that an output may need. The others are not built or run."""

    HISTORY = enum.auto()  # the mean radiation, gas and spin temperature
    LATE = enum.auto()  # that history down to `Z_END`, whatever the model's redshifts
    SPECTRA = enum.auto()  # the shells' windows at the output wavenumbers
    LINE_POWER = enum.auto()  # a spectrum of T21
    SIZES = enum.auto()  # the radii of bubbles
    RATES = enum.auto()  # the mean star formation, on finer redshift nodes
    GEOMETRY = enum.auto()  # the smooth universe, with no astrophysics
    GALAXIES = enum.auto()  # halos by magnitude
    FIRST_GALAXIES = enum.auto()  # those of Pop III, with the feedback down to `Z_END_UV`
    BACKGROUNDS = enum.auto()  # the light of all the sources down to `Z_END`, as it is today
    TRACERS = enum.auto()  # galaxies at the redshifts of the 21-cm signal


POWER_21 = Part.HISTORY | Part.SPECTRA | Part.LINE_POWER
FIELD_POWER = Part.HISTORY | Part.SPECTRA
BOTH_GALAXIES = Part.GALAXIES | Part.FIRST_GALAXIES
TODAY = Part.HISTORY | Part.BACKGROUNDS
BUBBLE_SIZES = Part.HISTORY | Part.SIZES


class Output(NamedTuple):
    dims: tuple[str, ...]
    unit: str
    meaning: str
    needs: Part | None  # None for a grid
    switches: Mapping[str, Any]  # without these values, it has no meaning

    @property
    def attributes(self) -> dict[str, str]:
        """Of its variable in a file."""
        return {"units": self.unit, "long_name": self.meaning}


def _output(dims: str, unit: str, meaning: str, needs: Part | None, **switches: Any) -> Any:
    described = Output(tuple(dims.split()), unit, meaning, needs, switches)
    return eqx.field(default=None, kw_only=True, metadata={"output": described})


_grid = partial(_output, needs=None)


class Outputs(eqx.Module):
    """A row for each grid and each output: its axes, unit, meaning, and the parts that it needs."""

    z: ByZ = _grid("z", "1", "redshift")
    k: Float[Array, " k"] | None = _grid("k", "1/Mpc", "comoving wavenumber")
    z_uv: Float[Array, " z_uv"] | None = _grid("z_uv", "1", "redshift")
    m_uv: Float[Array, " m_uv"] | None = _grid("m_uv", "mag", "absolute UV magnitude")
    m_uv_width: Float[Array, " m_uv"] | None = _grid("m_uv", "mag", "width of the bin")
    r_bubble: Float[Array, " r_bubble"] | None = _grid("r_bubble", "Mpc", "radius of a bubble")
    xray_min: ByBand = _grid("xray_min", "keV", "lowest energy of a band, today")
    xray_max: ByBand = _grid("xray_min", "keV", "highest energy of a band, today")
    radio_frequency: ByFrequency = _grid("radio_frequency", "MHz", "frequency today")

    t21: ByZ = _output("z", "mK", "global 21-cm brightness temperature", Part.HISTORY)
    t_k: ByZ = _output("z", "K", "gas temperature", Part.HISTORY)
    t_x: ByZ = _output("z", "K", "gas temperature due to sources and processes", Part.HISTORY)
    t_s: ByZ = _output("z", "K", "spin temperature", Part.HISTORY)
    t_gamma: ByZ = _output("z", "K", "temperature of the radiation at 21 cm", Part.HISTORY)
    x_alpha: ByZ = _output("z", "1", "Lyman-alpha coupling", Part.HISTORY)
    x_c: ByZ = _output("z", "1", "collisional coupling", Part.HISTORY, dark_ages=True)
    tau_21: ByZ = _output("z", "1", "optical depth of the 21-cm line", Part.HISTORY, dark_ages=True)
    x_e: ByZ = _output("z", "1", "free-electron fraction outside ionized regions", Part.HISTORY)
    x_hi: ByZ = _output("z", "1", "neutral fraction", Part.HISTORY)
    x_hi_volume: ByZ = _output("z", "1", "neutral fraction, weighted by volume", Part.HISTORY)
    j21_lw: ByZ = _output("z", "1e-21 erg/s/cm^2/Hz/sr", "Lyman-Werner intensity", Part.RATES)
    sfrd_pop2: ByZ = _output(
        "z", "Msun/yr/Mpc^3", "star-formation rate density of Pop II", Part.RATES
    )
    sfrd_pop3: ByZ = _output(
        "z", "Msun/yr/Mpc^3", "star-formation rate density of Pop III", Part.RATES
    )
    gamma_hi: ByZ = _output(
        "z", "1/s", "photoionization rate in the ionized gas", Part.RATES, bubbles=True
    )

    hubble: ByZ = _output("z", "km/s/Mpc", "expansion rate", Part.GEOMETRY)
    t_cmb: ByZ = _output("z", "K", "temperature of the CMB", Part.GEOMETRY)
    frequency: ByZ = _output("z", "MHz", "observed frequency of the line", Part.GEOMETRY)
    distance: ByZ = _output("z", "Mpc", "transverse comoving distance", Part.GEOMETRY)

    delta_sq_21: Spectrum = _output("z k", "mK^2", "21-cm power spectrum", POWER_21)
    delta_sq_21_linear: Spectrum = _output(
        "z k", "mK^2", "linear part of the 21-cm power", POWER_21
    )
    delta_sq_21_vcb: Spectrum = _output("z k", "mK^2", "velocity part of the 21-cm power", POWER_21)
    delta_sq_x_alpha: Spectrum = _output("z k", "1", "power spectrum of x_alpha", FIELD_POWER)
    delta_sq_t_x: Spectrum = _output("z k", "K^2", "power spectrum of t_x", FIELD_POWER)
    delta_sq_t_k: Spectrum = _output("z k", "K^2", "power spectrum of t_k", FIELD_POWER)
    delta_sq_density_21: Spectrum = _output(
        "z k", "mK", "cross spectrum of density and 21 cm", POWER_21
    )
    delta_sq_density: Spectrum = _output(
        "z k", "1", "power spectrum of the density", Part.HISTORY | Part.SPECTRA
    )
    delta_sq_21_l0: Spectrum = _output("z k", "mK^2", "monopole of the 21-cm power", POWER_21)
    delta_sq_21_l2: Spectrum = _output("z k", "mK^2", "quadrupole of the 21-cm power", POWER_21)
    delta_sq_21_l4: Spectrum = _output("z k", "mK^2", "hexadecapole of the 21-cm power", POWER_21)
    delta_sq_x_hi: Spectrum = _output(
        "z k", "1", "power spectrum of x_hi", Part.HISTORY | Part.SPECTRA, bubbles=True
    )

    bubble_fraction: ByRadius = _output(
        "z r_bubble",
        "1",
        "fraction of the volume in bubbles of at least this radius",
        BUBBLE_SIZES,
        bubbles=True,
    )
    bubble_sizes: ByRadius = _output(
        "z r_bubble",
        "1",
        "fraction of the volume in bubbles, per ln radius",
        BUBBLE_SIZES,
        bubbles=True,
    )

    z_midpoint: Scalar | None = _output(
        "", "1", "redshift at which x_hi is 1/2", Part.HISTORY | Part.LATE
    )
    tau: Scalar | None = _output("", "1", "optical depth of the CMB", Part.HISTORY | Part.LATE)
    xray_background: ByBand = _output(
        "xray_min", "erg/s/cm^2/deg^2", "X-ray background of the sources before z = 5", TODAY
    )
    radio_background: ByFrequency = _output(
        "radio_frequency", "K", "radio background in excess of the CMB", TODAY
    )
    uvlf: ByMagnitude = _output("z_uv m_uv", "1/Mpc^3/mag", "UV luminosity function", Part.GALAXIES)
    uvlf_pop3: ByMagnitude = _output(
        "z_uv m_uv", "1/Mpc^3/mag", "UV luminosity function of Pop III", BOTH_GALAXIES
    )
    uvlf_total: ByMagnitude = _output(
        "z_uv m_uv", "1/Mpc^3/mag", "UV luminosity function of both populations", BOTH_GALAXIES
    )
    uv_bias: ByMagnitude = _output("z_uv m_uv", "1", "bias of the galaxies in a bin", Part.GALAXIES)
    uv_bias_brighter: ByMagnitude = _output(
        "z_uv m_uv", "1", "bias of the galaxies brighter than m_uv", Part.GALAXIES
    )
    uv_light_ratio: ByZUv = _output(
        "z_uv", "1", "mean UV light over that of the star formation", Part.GALAXIES
    )
    uv_hubble: ByZUv = _output("z_uv", "km/s/Mpc", "expansion rate", Part.GALAXIES)
    uv_distance: ByZUv = _output("z_uv", "Mpc", "transverse comoving distance", Part.GALAXIES)
    delta_sq_galaxy_21: Float[Array, "z k m_uv"] | None = _output(
        "z k m_uv",
        "mK",
        "cross spectrum of 21 cm and the galaxies brighter than m_uv",
        POWER_21 | Part.GALAXIES | Part.TRACERS,
    )


DESCRIBED = {field.name: field.metadata["output"] for field in dataclasses.fields(Outputs)}
FLAGS = {
    "ok": "whether the model has an answer",
    "resolved": "whether the grids resolve it",
}
PAIRED = {"m_uv": "m_uv_width", "xray_min": "xray_max"}  # a bin or a band takes two numbers
GRID_NAMES = tuple(name for name, row in DESCRIBED.items() if row.needs is None)
OUTPUTS = {name: row for name, row in DESCRIBED.items() if row.needs is not None}


def parts_for(names: Iterable[str]) -> Part:
    """All that these outputs need."""
    return functools.reduce(Part.__or__, (OUTPUTS[name].needs for name in names), Part(0))


def _lack(row: Output, grid: Mapping[str, Any], settings: Settings) -> str | None:
    """What an output needs, and the model does not have."""
    if switch := settings.lacks(row.switches):
        return switch
    if row.needs and Part.TRACERS in row.needs and np.max(grid["z"]) > Z_START:
        return f"redshifts of at most {Z_START:g}"
    dims = (*row.dims, *["m_uv"] * bool(row.needs and Part.GALAXIES in row.needs))
    return next((f"a grid of {dim}" for dim in dims if grid.get(dim) is None), None)


def chosen_outputs(
    outputs: Iterable[str] | None, grid: Mapping[str, Any], settings: Settings
) -> tuple[str, ...]:
    """The names that a user gave, checked against the model, or else all that it allows."""
    lacks = {name: _lack(row, grid, settings) for name, row in OUTPUTS.items()}
    if outputs is None:  # but for those that would slow every model
        slow = Part.FIRST_GALAXIES | Part.TRACERS
        slow |= Part.LATE if np.min(grid["z"]) > Z_END else slow
        return tuple(
            name for name, row in OUTPUTS.items() if not lacks[name] and not row.needs & slow
        )
    names = [outputs] if isinstance(outputs, str) or not np.iterable(outputs) else list(outputs)
    for name in names:
        if not isinstance(name, str) or name not in OUTPUTS:
            raise unknown_name("output", name, OUTPUTS)
        if lacks[name]:
            raise InputError(f"The output {name} needs {lacks[name]}.")
    if not names:
        raise InputError("outputs is empty: name at least one, such as t21.")
    return tuple(name for name in OUTPUTS if name in names)


def described(name: str, values: Any, leading: tuple[str, ...] = ()) -> tuple[Any, ...]:
    """An output or a grid as an xarray variable."""
    row = DESCRIBED[name]
    return (*leading, *row.dims), np.asarray(values), row.attributes


def coordinates(grid: Mapping[str, Any]) -> dict[str, Any]:
    return {name: described(name, values) for name, values in grid.items() if values is not None}
