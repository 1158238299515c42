"""The simulator's methods as switches of the model, with its gas and its redshifts."""

from typing import Any

import numpy as np

from ...core.constants import Z_END, Z_START
from ...inputs.axes import AXES
from ...inputs.settings import SWITCHES
from .reading import Run

ALWAYS = {
    "model.physics": "full",
    "model.bubbles": True,
    "model.dark_ages": True,
    "model.mu": 0,  # Its coeval boxes are in real space.
    "model.accretion": "hubble",
    "model.ionizing": "stellar-mass",
    "model.linear_theory": "21cmfast-4",
    "model.xray_opacity": "21cmfast-4",
    "igm.mean_free_path_index": 0,
    "grid.k": {"log": [0.02, 1, 40]},
}
USUAL_Z = {"linear": [Z_END, Z_START, 121]}


def _halos(mass_function: str, response: str, **sheth_tormen: float) -> dict[str, Any]:
    module = {"module": "ShethTormen", **sheth_tormen} if sheth_tormen else "none"
    return {
        "model.mass_function": mass_function,
        "model.response": response,
        "mass_function": module,
    }


HALOS = {
    "ST": _halos("moving-barrier", "moving-barrier"),
    "PS": _halos("sheth-tormen", "press-schechter", amplitude=0.5, a=1, p=0, delta_c=1.686),
    "YUNG24": _halos("yung", "press-schechter"),
}
# Sources in the evolved density are scaled to the mean of the fit of Jenkins et al. (2001).
EVOLVED_HALOS = HALOS | {
    "ST": _halos("sheth-tormen", "press-schechter", amplitude=0.353, a=0.73, p=0.175, delta_c=1.686)
}

MEAN_FREE_PATH = 25.483  # [Mpc/h], in the exponential filter
LONGEST_PATH = 200.0  # [Mpc], at which accuracy is still promised. It stands for no absorption.
# The clumping of the gas of Miralda-Escude, Haehnelt and Rees (2000), at z = 8, is about 2. But
# only wholly ionized cells recombine there, and they hold about half of the ionized gas.
SUBGRID_CLUMPING = 1.0


def _switch(run: Run, name: str, switch: str, value: float) -> dict[str, float]:
    limits = SWITCHES[switch].metadata["limits"]
    return {f"model.{switch}": run.clipped(name, round(value, 9), limits, switch)}


def _resolution(run: Run) -> dict[str, float]:
    """The cells, shells and steps. The gas is stepped between the file's redshifts, if any."""
    cells = "LOWRES_CELL_SIZE_MPC" if run["BOX_LEN"] is None else "BOX_LEN"
    steps = np.diff(np.log1p(run.redshifts))
    step = float(np.expm1(np.median(steps))) if steps.size else run["ZPRIME_STEP_FACTOR"] - 1
    return (
        _switch(run, cells, "cell_size", run.cell_size)
        | _switch(run, "R_MAX_TS", "shell_max", run["R_MAX_TS"])
        | _switch(run, "ZPRIME_STEP_FACTOR", "time_step", step)
    )


def _bubble_filter(run: Run) -> str:
    if run["PHOTON_CONS_TYPE"] != "no-photoncons":
        run.doubt(
            "PHOTON_CONS_TYPE", 'is replaced by bubble_filter = "sharp-k", which keeps photons'
        )
        return "sharp-k"
    return "sharp-k" if run["HII_FILTER"] == "sharp-k" else "top-hat"


def _mean_free_path(run: Run) -> float:
    if run["USE_EXP_FILTER"]:
        return MEAN_FREE_PATH / run["hlittle"]
    run.doubt(
        "USE_EXP_FILTER",
        f"absorbs no photon within R_BUBBLE_MAX = {run['R_BUBBLE_MAX']:g} Mpc, and all beyond. The "
        f"model has no such radius, and takes igm.mean_free_path = {LONGEST_PATH:g}, at which "
        "gamma_hi is too high",
    )
    return LONGEST_PATH


def _clumping(run: Run) -> float:
    """Recombinations that stay in their own cell use no other cell's photons, and count as none."""
    model = run["RECOMB_MODEL"]
    if model == "none" or (model == "inhomogeneous" and run["CELL_RECOMB"]):
        return 0.0
    run.doubt(
        "RECOMB_MODEL" if model == "homogeneous" else "CELL_RECOMB",
        "shares the recombinations between cells, for which the model takes a constant "
        f"igm.clumping = {SUBGRID_CLUMPING:g}",
    )
    return SUBGRID_CLUMPING


def conventions(run: Run) -> dict[str, Any]:
    """The values of `[model]`, `[igm]` and `[grid]`, and the mass function."""
    halos = EVOLVED_HALOS if run["SOURCE_MODEL"] == "E-INTEGRAL" else HALOS
    redshifts = [z for z in run.redshifts if AXES["z"].low <= z <= AXES["z"].high]
    return {
        **ALWAYS,
        **halos[run["HMF"]],
        **_resolution(run),
        "model.bubble_filter": _bubble_filter(run),
        "igm.mean_free_path": _mean_free_path(run),
        "igm.clumping": _clumping(run),
        "igm.lyman_alpha_heating": float(run["USE_LYA_HEATING"]),
        "grid.z": redshifts or USUAL_Z,
    }
