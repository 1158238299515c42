"""The simulator's cosmology and matter spectrum, in the terms of CLASS."""

from typing import Any

import numpy as np
from jaxtyping import Float

from ...core.errors import InputError
from ...cosmology.departures import OMEGA_B, Y_HE, Y_HE_SLOPE
from ...cosmology.tables import LN_K_RS, PRIMORDIAL, REACH, monomials
from ...cosmology.theory import DEFAULT_CENTRE, Theory
from ...inputs.params import Cosmology
from .reading import Run

Spectrum = Float[np.ndarray, " k"]

DIGITS = 10  # of a physical density. Beyond them lies the rounding of Omega h^2.
HELIUM_TOLERANCE = 1e-3  # within which the helium is that of nucleosynthesis
T_CMB = 2.7255  # [K]
# The simulator's CLASS has a neutrino of 0.06 eV, with this Omega h^2. At a given A_s, it lowers
# sigma_8^2 by this many times its share of the matter, as its default A_s and SIGMA_8 imply.
OMEGA_NEUTRINO, NEUTRINO_SUPPRESSION = 0.06 / 93.14, 6.3
# Its dip in the spectrum from relative velocities: the depth, the k [1/Mpc] and the width in ln k.
DIP_DEPTH, DIP_K, DIP_WIDTH = 0.24, 300.0, 0.9
DIP_NODES = np.geomspace(3, 1000, 59)


def eisenstein_hu(k: Spectrum, omega_m: float, omega_b: float) -> Spectrum:
    """The transfer function of Eisenstein and Hu (1999) without neutrinos, with k in 1/Mpc.

    T = L/(L + C q^2), L = ln(e + 1.84 beta sqrt(alpha) q), C = 14.4 + 325/(1 + 60.5 q^1.11).
    """
    theta_sq, baryons = (T_CMB / 2.7) ** 2, omega_b / omega_m
    equality, k_equality = 2.5e4 * omega_m / theta_sq**2, 0.0746 * omega_m / theta_sq
    b_1, b_2 = 0.313 * omega_m**-0.419 * (1 + 0.607 * omega_m**0.674), 0.238 * omega_m**0.223
    drag = 1 + 1291 * omega_m**0.251 / (1 + 0.659 * omega_m**0.828) * (1 + b_1 * omega_b**b_2)
    r_drag, r_equality = (3.15e4 * omega_b / theta_sq**2 / epoch for epoch in (drag, equality))
    travel = (np.sqrt(1 + r_drag) + np.sqrt(r_drag + r_equality)) / (1 + np.sqrt(r_equality))
    sound_horizon = 2 / (3 * k_equality) * np.sqrt(6 / r_equality) * np.log(travel)

    p, growth = (5 - np.sqrt(25 - 24 * baryons)) / 4, 1 + equality / drag
    alpha = (1 - baryons) * (1 - 0.4 * p) * (1 - 0.553 * baryons + 0.126 * baryons**3) / growth**p
    root_alpha = np.sqrt(alpha * (1 + p / 2 * (1 + 1 / (21 - 28 * p)) / growth))
    shape = omega_m * (root_alpha + (1 - root_alpha) / (1 + (0.43 * k * sound_horizon) ** 4))
    q = k * theta_sq / shape
    logarithm = np.log(np.e + 1.84 * root_alpha * q / (1 - 0.949 * baryons))
    return logarithm / (logarithm + (14.4 + 325 / (1 + 60.5 * q**1.11)) * q**2)


def sigma_8(k: Spectrum, delta_sq: Spectrum, h: float) -> float:
    """The rms density in spheres of 8 Mpc/h."""
    x = k * 8 / h
    integrand = delta_sq * (3 * (np.sin(x) - x * np.cos(x)) / x**3) ** 2
    return float(np.sqrt(np.diff(np.log(k)) @ (integrand[1:] + integrand[:-1]) / 2))


def class_spectrum(
    densities: dict[str, float], n_s: float, extra: dict[str, float]
) -> tuple[Spectrum, Spectrum]:
    """k and Delta^2_m today, over A_s. Near the default cosmology, this needs no run of CLASS."""
    ratios = np.array([densities[name] / DEFAULT_CENTRE[name] for name in REACH])
    is_near = (np.abs(ratios - 1) <= np.array(list(REACH.values()))).all()
    theory = Theory(Cosmology()) if is_near else Theory(Cosmology().replace(densities), extra)
    tables = theory.tables
    ln_matter, ln_horizon = np.asarray(tables.ln_matter)[:, 0], float(tables.ln_sound_horizon)
    if is_near and (ratios != 1).any():
        terms, slopes = np.array(monomials(np.log(ratios))), theory.expansion
        ln_matter = ln_matter + terms @ np.asarray(slopes.ln_matter)[..., 0]
        ln_horizon += terms @ np.asarray(slopes.ln_sound_horizon)
    k = np.exp(LN_K_RS - ln_horizon)
    tilt = (k / float(tables.k_pivot)) ** (n_s - PRIMORDIAL["n_s"])
    return k, np.exp(ln_matter) * tilt / PRIMORDIAL["A_s"]


def _densities(run: Run) -> dict[str, float]:
    h = run["hlittle"]
    if run["OMb"] >= run["OMm"]:
        raise InputError(f"{run.quoted('OMb')} must be less than {run.quoted('OMm')}.")
    return {
        "omega_b": round(run["OMb"] * h**2, DIGITS),
        "omega_cdm": round((run["OMm"] - run["OMb"]) * h**2, DIGITS),
        "h": round(h, DIGITS),
    }


def _table(k: Spectrum, ratio: Spectrum) -> dict[str, Any]:
    k_list, values = ([float(f"{x:.6g}") for x in column] for column in (k, ratio))
    return {"module": "TabulatedRatio", "k": k_list, "value": values}


def _modifier(run: Run, k: Spectrum, delta_sq: Spectrum) -> dict[str, Any] | str:
    """The simulator's spectrum over that of CLASS, at the same sigma_8."""
    h = run["hlittle"]
    if run["POWER_SPECTRUM"] == "EH":
        transfer = eisenstein_hu(k, run["OMm"] * h**2, run["OMb"] * h**2)
        fit = k ** (3 + run["POWER_INDEX"]) * transfer**2
        return _table(k, fit / delta_sq * (sigma_8(k, delta_sq, h) / sigma_8(k, fit, h)) ** 2)
    if run["V_CB_MODEL"] != "NONE":
        dip = np.exp(-((np.log(DIP_NODES / DIP_K) / DIP_WIDTH) ** 2) / 2)
        return _table(DIP_NODES, 1 - DIP_DEPTH * dip)
    return "none"


def cosmology(run: Run) -> dict[str, Any]:
    """The values of `[cosmology]` and `[class]`."""
    densities, h = _densities(run), run["hlittle"]
    usual_helium = Y_HE + Y_HE_SLOPE * np.log(densities["omega_b"] / OMEGA_B)
    extra = {"YHe": run["Y_He"]} if abs(run["Y_He"] - usual_helium) > HELIUM_TOLERANCE else {}
    k, delta_sq = class_spectrum(densities, run["POWER_INDEX"], extra)
    if run["A_s"] is None:
        amplitude = (run["SIGMA_8"] / sigma_8(k, delta_sq, h)) ** 2
    else:
        amplitude = run["A_s"] * (1 - NEUTRINO_SUPPRESSION * OMEGA_NEUTRINO / (run["OMm"] * h**2))
    values = {"n_s": run["POWER_INDEX"], "A_s": amplitude, "modifier": _modifier(run, k, delta_sq)}
    return {"cosmology": densities | values, "class": extra}
