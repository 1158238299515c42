"""Extra settings of CLASS: which are refused, and how the model follows the others."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from numpy.polynomial import Chebyshev

from ..core.constants import C_KM_S, C_MPC_YR, OMEGA_RADIATION, Z_END, Z_START
from ..core.errors import InputError
from .tables import BACKGROUND_NODES, LN_K_RS, SPECTRUM_NODES, SPECTRUM_SPAN, Departures, Tables

REFUSED = {
    r"H0|(100\*)?theta_s(_100)?": "set cosmology.h",
    r"Omega_b|Omega_cdm|[oO]mega_m": "set cosmology.omega_b and cosmology.omega_cdm",
    r"sigma8|S8|ln10\^\{10\}A_s|ln_A_s_1e10": "set cosmology.A_s",
    r"P_?k_ini.type|command|custom\d+": "multiply the power law with a cosmology.modifier",
    r"ic|modes|r|n_t|[fnc]_(bi|cdi|nid|niv|ad)(_\w+)?": "the model has adiabatic scalar modes only",
    r"non.linear|hmcode_\w+|halofit_\w+": "the model starts from the linear spectrum",
    r"\w*reio\w*|many_tanh_\w+": "the model reionizes the gas itself, and tau is its output",
    r"lensing|l_max_(scalars|tensors|lss)": "the model computes no spectra of the CMB",
    r"z_pk|P_k_max_h/Mpc|k_output_values|format|matter_source_in_current_gauge|nbody_gauge\w+": (
        "zeusjax chooses what CLASS tabulates"
    ),
    r"[oO]mega_(ini_dcdm|dcdmdr)|Gamma_dcdm|tau_dcdm": "halos need a constant comoving density",
}
IN_PART = {
    r"DM_(annihilation|decay)\w*|PBH_\w+": (
        "heats and ionizes the mean gas, but its Lyman-alpha and its fluctuations are left out. "
        "A process in igm.processes has both"
    ),
    r"(cross|n_index)_idm_b": (
        "acts on the mean gas and the spectrum, but not on the heat of X-rays, nor through "
        "the local relative velocity, as the process ScatteringDarkMatter does"
    ),
    r"varying_\w+": "acts on recombination, but the line and the stars keep today's constants",
}

K_GROWTH, Z_SHAPE = 0.2, 12.0  # [1/Mpc], where D is read, and where the spectrum's shape is
K_CHECKED, LARGEST_DRIFT = (0.02, 1.0), 0.03
# CLASS's helium from nucleosynthesis at the default omega_b, and its slope in ln omega_b.
OMEGA_B, Y_HE, Y_HE_SLOPE = 0.0223828, 0.245280, 0.00958


def _reasons(table: Mapping[str, str], extra: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    for pattern, reason in table.items():
        for name in (name for name in extra if re.fullmatch(pattern, name)):
            yield name, reason
            break


def refuse_unsupported(extra: Mapping[str, Any]) -> None:
    harmless = {("ic", "ad"), ("modes", "s"), ("lensing", "no"), ("format", "class")}
    harmless |= {(name, "none") for name in ("non linear", "non_linear")}
    changed = {name: value for name, value in extra.items() if (name, value) not in harmless}
    for name, reason in _reasons(REFUSED, changed):
        raise InputError(f"{name} cannot be an extra CLASS setting: {reason}.")


def _near(tables: Tables, k: float) -> int:
    return int(np.abs(LN_K_RS - tables.ln_sound_horizon - np.log(k)).argmin())


def _in_time(values: np.ndarray) -> Chebyshev:
    """Through the redshift nodes of the spectrum, in ln(1 + z)."""
    return Chebyshev.fit(SPECTRUM_NODES * SPECTRUM_SPAN, values, len(values) - 1)


def with_departures(tables: Tables, h: float, extra: Mapping[str, Any], cold: Tables) -> Tables:
    """The tables with the growth of the spectrum itself, and with the departures from `cold`.

    CLASS's own D counts only baryons and cold dark matter as clustering. With standard settings the
    two agree to 1e-4. T_0 goes as (1 - Y_He)/H(z), here over their standard values.
    """
    ln_matter, ln_background = np.asarray(tables.ln_matter), np.array(tables.ln_background)
    excess = ln_matter[row := _near(tables, K_GROWTH)] - ln_matter[row, 0]
    curve, inside = _in_time(excess / 2), np.minimum(BACKGROUND_NODES, SPECTRUM_SPAN)
    slope, z = curve.deriv()(inside), np.expm1(BACKGROUND_NODES)
    rate = np.exp(ln_background[:, 3] - ln_background[:, 2]) - slope / (1 + z)
    ln_background[:, 2] += curve(inside) + slope * (BACKGROUND_NODES - inside)
    ln_background[:, 3] = ln_background[:, 2] + np.log(rate)
    ln_matter = ln_matter - excess
    ln_shape = np.array([_in_time(row)(np.log1p(Z_SHAPE)) - row[0] for row in ln_matter])

    omega_m = np.exp(tables.ln_omega_m)
    standard = omega_m * ((1 + z) ** 3 - 1) + OMEGA_RADIATION * ((1 + z) ** 4 - 1) + h**2
    ln_hubble = np.log(100 / C_KM_S * C_MPC_YR * np.sqrt(standard))
    y_he = Y_HE + Y_HE_SLOPE * (tables.ln_omega_b - np.log(OMEGA_B))
    ln_brightness = np.log((1 - tables.y_he) / (1 - y_he)) + ln_hubble - ln_background[:, 0]
    curvature = float(extra.get("Omega_k", 0)) * (100 * h / C_KM_S) ** 2
    ln_cut = ln_matter[:, 0] - np.asarray(cold.ln_matter)[:, 0]
    departures = Departures(ln_brightness, ln_shape, np.asarray(curvature), ln_cut)
    return tables._replace(ln_background=ln_background, ln_matter=ln_matter, departures=departures)


def doubts(tables: Tables, extra: Mapping[str, Any]) -> Iterator[str]:
    """What the model takes only in part from these settings."""
    for name, reason in _reasons(IN_PART, extra):
        yield f"The CLASS setting {name} {reason}."
    if extra:
        rows = slice(*(_near(tables, k) for k in K_CHECKED))
        ends, shape = np.log1p([Z_END, Z_START]), np.asarray(tables.departures.ln_shape)[rows]
        grown = [_in_time(row)(ends) - row[0] for row in np.asarray(tables.ln_matter)[rows]]
        if (drift := np.abs(np.transpose(grown) - shape).max()) > LARGEST_DRIFT:
            yield (
                "With these CLASS settings the growth depends on scale, which the model's spectra "
                f"leave out: their matter power is off by up to {drift:.0%} between z = 5 and 35."
            )
