"""The settings that the model cannot follow: which are refused, and which earn a warning."""

from collections.abc import Callable
from typing import Any

from ...core.errors import InputError
from .names import NAMES
from .reading import Run

Test = Callable[[Any, Run], bool]  # of a setting's value, in its run

CELL_RADIUS = 0.6204  # of a sphere with a cell's volume, over the cell's side
# The first galaxies matter below this redshift, and bubbles up to this radius [Mpc].
Z_FIRST_LIGHT, LARGEST_BUBBLE = 30.0, 30.0


def _is(*values: Any) -> Test:
    return lambda value, run: value in values


def _changed(name: str) -> Test:
    return lambda value, run: value != NAMES[name].default


def _defaults_only(reasons: dict[str, str]) -> dict[str, tuple[Test, str]]:
    return {name: (_changed(name), reason) for name, reason in reasons.items()}


FLAT = "cannot be read from this file. Take it out, and give it to CLASS in a second file's [class]"
REFUSED: dict[str, tuple[Test, str]] = {
    "SOURCE_MODEL": (
        _is("CONST-ION-EFF"),
        'has no galaxies, from which the model makes its photons. Take "L-INTEGRAL"',
    ),
    "USE_TS_FLUCT": (
        _is(False),
        "takes the gas to be hot at all times, but the model always solves for the spin "
        "temperature. Set USE_TS_FLUCT = true in [AstroOptions]",
    ),
    "HMF": (
        _is("WATSON", "WATSON-Z", "DELOS", "REED07"),
        'is a mass function that the model lacks. It has "ST", "PS" and "YUNG24"',
    ),
    "POWER_SPECTRUM": (
        _is("BBKS", "EFSTATHIOU", "PEEBLES", "WHITE"),
        'is a spectrum that the model lacks. It has "EH" and "CLASS"',
    ),
    **_defaults_only(
        {
            "FILTER": "changes the variance of every halo, for which the model takes a top hat",
            "IONISE_ENTIRE_SPHERE": "ionizes far more gas than the model, which flags each centre",
            **dict.fromkeys(("OMn", "OMk", "OMtot", "wl"), FLAT),
        }
    ),
}
DOUBTED: dict[str, tuple[Test, str]] = {
    "SOURCE_MODEL": (
        _is("E-INTEGRAL"),
        "follows the evolved density, for which the model takes Press and Schechter's bias. The "
        "power may be off by a factor of two",
    ),
    "HMF": (
        _is("YUNG24"),
        "is taken with the opposite sign of one coefficient, and is held constant above z = 20",
    ),
    "PERTURB_ALGORITHM": (_is("LINEAR"), "is not followed: the model's density is nonlinear"),
    "HII_FILTER": (_is("gaussian"), "is taken as a top hat"),
    "Z_HEAT_MAX": (
        lambda value, run: value < Z_FIRST_LIGHT,
        "is not followed: the model's galaxies heat the gas from their start",
    ),
    "R_BUBBLE_MAX": (
        lambda value, run: run["USE_EXP_FILTER"] and value < LARGEST_BUBBLE,
        "is not followed: only the mean free path limits the model's bubbles",
    ),
    "R_BUBBLE_MIN": (
        lambda value, run: value > CELL_RADIUS * max(run.cell_size, 1),
        "is not followed: the model's smallest bubble is one cell",
    ),
    "INTEGRATION_METHOD_ACGS": (_is("GAMMA-APPROX"), "is not followed: the integrals are exact"),
    "INTEGRATION_METHOD_MCGS": (
        lambda value, run: run["USE_MCGS"] and value == "GAMMA-APPROX",
        "is not followed: the integrals are exact",
    ),
    "HALO_FILTER": (
        lambda value, run: run.has_discrete_halos and value != "spherical-tophat",
        "is taken as a top hat",
    ),
    **_defaults_only(
        {
            "HEAT_FILTER": "is not followed: the model sums over spherical shells",
            "SMOOTH_EVOLVED_DENSITY_FIELD": "is not followed: only the cells smooth the density",
            "LYA_MULTIPLE_SCATTERING": "is not followed: the model's photons travel straight",
            "USE_ADIABATIC_FLUCTUATIONS": "is not followed: compression always heats the gas",
            "M_MIN_in_Mass": "is not followed: only the turnover suppresses light halos",
            "NU_X_MAX": "is not followed: the model's X-rays end at 10 keV",
            "CLUMPING_FACTOR": "is not followed: the model's neutral gas has a factor of 2",
            "ALPHA_UVB": "is not followed: the model's ionizing spectrum has a slope of 5",
            "OMr": "is not followed: the radiation is that of the CMB and of three neutrinos",
        }
    ),
}
SCATTERS = ("SIGMA_STAR", "SIGMA_SFR_LIM", "SIGMA_LX")


def check_settings(run: Run) -> None:
    """Raise for every setting that would change the result much, and note the others."""
    refusals = [
        f"{run.quoted(name)} {reason}."
        for name, (applies, reason) in REFUSED.items()
        if applies(run[name], run)
    ]
    if refusals:
        raise InputError(" ".join(refusals))
    for name, (applies, reason) in DOUBTED.items():
        if applies(run[name], run):
            run.doubt(name, reason)
    if scatters := [name for name in SCATTERS if run.has_discrete_halos and run[name] > 0]:
        run.doubts.append(
            f"The scatter between halos ({', '.join(scatters)}) enters only through its mean. "
            "The model leaves out the shot noise that it adds."
        )
