"""The simulator's galaxies as the two populations, and the feedback on them."""

import math
from typing import Any, NamedTuple

from ...core.constants import Z_END, Z_START
from ...core.errors import InputError
from ...igm.xrays import BAND_TOP_EV
from ...stars.cooling import ATOMIC_Z, COOLING_MASS, MEAN_SPEED
from .reading import Run

LN_10 = math.log(10)


class StellarLaw(NamedTuple):
    """The simulator's names for one population, and its spectrum for each ionizing photon.

    `lyman_series` is the sum of the bands of its table of spectra. The other two give the `n_lw`
    at which a constant rate of star formation makes the simulator's Lyman-Werner background:

        n_lw = (5.8e14 Hz/11.9 eV) int dx x^-1.5 sum_n S_n(x) / int_1^1.04 dx x^-1.5

    Here x = (1 + z')/(1 + z), and S_n is an integral over the spectrum N, from x nu_n to nu_(n+1).
    Version 4.3 has S_n = int dnu N h nu/(x^2 5.85e14 Hz), where nu_2 is that of 11.18 eV. The
    earlier ones have S_n = h int dnu N, with all of the band from Lyman-alpha.
    """

    f_star: str
    alpha: str
    f_esc: str
    l_x: str
    n_ion: str
    pivot_mass: float
    lyman_series: float
    lyman_werner: float
    older_lyman_werner: float


# fmt: off
POP2 = StellarLaw("F_STAR10_ACG", "ALPHA_STAR_ACG", "F_ESC10_ACG", "LX_OVER_SFR_ACG", "POP2_ION",
             1e10, 2.2177, 1.0150, 0.7279)
POP3 = StellarLaw("F_STAR7_MCG", "ALPHA_STAR_MCG", "F_ESC7_MCG", "LX_OVER_SFR_MCG", "POP3_ION",
             1e7, 0.10841, 0.04919, 0.03158)
# fmt: on

# The mean speed [km/s] that version 4.3 assumes, and the rms speed of the earlier versions.
USUAL_SPEED, OLDER_RMS_SPEED = 27.0, 29.0
SCATTER_PIVOT = 1e10  # [Msun] of stars, below which the scatter of star formation grows
# At cosmic dawn, stars form in halos of about this many times the turnover mass.
TYPICAL_OVER_TURNOVER, Z_DAWN = 3.0, 15.0
LIGHTEST_TURNOVER, LIGHTEST_FLOOR = 1e5, 1e3  # [Msun], below which neither has an effect


def _atomic_mass(z: float) -> float:
    return COOLING_MASS * ((1 + z) / (1 + ATOMIC_Z)) ** -1.5


def _turnover(run: Run) -> float:
    return 10 ** run["M_TURN_STELLAR_FEEDBACK"]


def _mean_over_median(run: Run, scatter: float) -> float:
    """exp(sigma^2/2) for a scatter in dex, if the file's relations are medians, and else 1."""
    ignores_scatter = run.version < 4.3 and run["SOURCE_MODEL"] == "E-INTEGRAL"
    if ignores_scatter or not run["HALO_SCALING_RELATIONS_MEDIAN"]:
        return 1.0
    return math.exp((LN_10 * scatter) ** 2 / 2)


def _star_formation_scatter(run: Run, stars: StellarLaw) -> float:
    """In dex. It grows towards light galaxies in sampled halos, but not in the integrals."""
    least = run["SIGMA_SFR_LIM"]
    halo = TYPICAL_OVER_TURNOVER * max(_turnover(run), _atomic_mass(Z_DAWN))
    is_sampled = run["SOURCE_MODEL"] == "CHMF-SAMPLER" and halo > run["SAMPLER_MIN_MASS"]
    if stars is POP3 or not (is_sampled and least and run["HALO_SCALING_RELATIONS_MEDIAN"]):
        return least
    share = min(10 ** run[stars.f_star] * (halo / stars.pivot_mass) ** run[stars.alpha], 1)
    mass = share * math.exp(-1 / TYPICAL_OVER_TURNOVER) * halo * run["OMb"] / run["OMm"]
    slope = run["SIGMA_SFR_INDEX"] / (LN_10 if run.version < 4.2 else 1)  # It was not yet in dex.
    scatter = min(least + max(slope * math.log10(mass / SCATTER_PIVOT), 0), 2)
    if scatter > least:
        run.doubt(
            "SIGMA_SFR_INDEX",
            "raises the mean star formation of light galaxies most. The model takes one factor, "
            f"{_mean_over_median(run, scatter):.3g}, which is that of {mass:.0e} Msun of stars",
        )
    return scatter


def _efficiency(run: Run, stars: StellarLaw) -> dict[str, Any]:
    """A power law, which turns over at high mass only in discrete halos.

    With x = M/M_up and y = M_up/1e10 Msun, that is f = f_10 (y^alpha + y^beta)/(x^-alpha + x^-beta)
    (Davies, Mesinger and Murray 2025, eq. 10).
    """
    alpha, beta = run[stars.alpha], run["UPPER_STELLAR_TURNOVER_INDEX"]
    epsilon = 10 ** run[stars.f_star] * _mean_over_median(run, run["SIGMA_STAR"])
    single = {"efficiency": "SinglePowerLaw", "epsilon": epsilon, "pivot_mass": stars.pivot_mass}
    turns_over = run.has_discrete_halos and run["USE_UPPER_STELLAR_TURNOVER"] and alpha > beta
    if stars is POP3 or not turns_over:
        return single
    pivot = 10 ** run["UPPER_STELLAR_TURNOVER_MASS"]
    epsilon *= ((pivot / stars.pivot_mass) ** alpha + (pivot / stars.pivot_mass) ** beta) / 2
    if epsilon > 1:
        run.doubt(
            "USE_UPPER_STELLAR_TURNOVER",
            "is not followed, since halos of that mass already turn all their gas into stars",
        )
        return single
    return {"efficiency": "none", "epsilon": epsilon, "pivot_mass": pivot, "beta": beta}


def _band_ratio(run: Run) -> float:
    """The luminosity up to 2 keV, where `l40` ends, over that up to the end of the file's band."""
    low, high, power = run["NU_X_THRESH"], run["NU_X_BAND_MAX"], 1 - run["X_RAY_SPEC_INDEX"]
    if high <= low:
        raise InputError(f"{run.quoted('NU_X_BAND_MAX')} must exceed {run.quoted('NU_X_THRESH')}.")
    ours, theirs = math.log(BAND_TOP_EV / low), math.log(high / low)
    return math.expm1(power * ours) / math.expm1(power * theirs) if power else ours / theirs


def _population(run: Run, stars: StellarLaw) -> dict[str, Any]:
    l40 = 10 ** (run[stars.l_x] - 40) * _band_ratio(run) * _mean_over_median(run, run["SIGMA_LX"])
    lyman_werner = stars.older_lyman_werner if run.version < 4.3 else stars.lyman_werner
    # The simulator counts atoms, where our Lyman-Werner background counts baryons.
    lyman_werner *= (1 - 0.75 * run["Y_He"]) * (1 - run["F_H2_SHIELD"])
    return _efficiency(run, stars) | {
        "alpha": run[stars.alpha],
        "t_star": run["t_STAR"] / _mean_over_median(run, _star_formation_scatter(run, stars)),
        "f_esc": 10 ** run[stars.f_esc],
        "alpha_esc": run["ALPHA_ESC"],
        "n_ion": run[stars.n_ion],
        "n_alpha": run[stars.n_ion] * stars.lyman_series,
        "n_lw": run[stars.n_ion] * lyman_werner,
        "l40": l40 if run["USE_X_RAY_HEATING"] else 0.0,
        "alpha_x": -run["X_RAY_SPEC_INDEX"],
        "e0": run["NU_X_THRESH"],
        "xray_efficiency": "MetalPoorXrays" if run["USE_METALLICITY"] else "none",
    }


def _has_pop3(run: Run) -> bool:
    """From version 4.3, minihalos form no stars while the turnover exceeds the atomic mass."""
    if not run["USE_MCGS"] or run.version < 4.3 or _turnover(run) <= _atomic_mass(Z_START):
        return run["USE_MCGS"]
    if _turnover(run) > _atomic_mass(Z_END):
        run.doubt("M_TURN_STELLAR_FEEDBACK", "leaves no stars in minihalos, so pop3 = false")
        return False
    z_first = (1 + ATOMIC_Z) * (COOLING_MASS / _turnover(run)) ** (2 / 3) - 1
    run.doubt(
        "M_TURN_STELLAR_FEEDBACK",
        f"leaves no stars in minihalos above z = {z_first:.1f}, where the model only dims them",
    )
    return True


def _streaming(run: Run) -> float:
    """The `a_vcb` at which the mean speed raises the cooling mass as the file's velocities do."""
    name = "FIX_VCB_AVG" if run["FIX_VCB_AVG"] else "V_CB_MODEL"
    model = "AVG-DEBUG" if run["FIX_VCB_AVG"] else run["V_CB_MODEL"]
    usual = OLDER_RMS_SPEED * MEAN_SPEED if run.version < 4.3 else USUAL_SPEED
    speeds = {"NONE": 0, "FLUCTS": 1, "AVG-AUTO": 1, "AVG-DEBUG": run["V_CB_AVG_DEBUG"] / usual}
    if model.startswith("AVG"):
        run.doubt(name, "has one speed everywhere, but the model's speed fluctuates about it")
    return run["A_VCB"] * speeds[model]


def _turnover_masses(run: Run) -> dict[str, Any]:
    """Before version 4.3, a run without minihalos let stars form below the atomic mass."""
    if run.version < 4.3 and not run["USE_MCGS"]:
        mass = max(_turnover(run), LIGHTEST_TURNOVER)
        return {"pop2.turnover_mass": mass, "feedback.turnover_floor": "none"}
    floor = max(_turnover(run), LIGHTEST_FLOOR)
    return {"pop2.turnover_mass": "none", "feedback.turnover_floor": floor}


def galaxies(run: Run) -> dict[str, Any]:
    """The values of `[pop2]`, `[pop3]` and `[feedback]`, and whether there is a Pop III."""
    case = _turnover_masses(run) | {
        "model.pop3": (has_pop3 := _has_pop3(run)),
        "feedback.photoheating": float(run["USE_REIONIZATION_PHOTOHEATING_FEEDBACK"]),
        "pop2": _population(run, POP2),
    }
    if has_pop3:
        case |= {
            "pop3": _population(run, POP3),
            "feedback.a_lw": run["A_LW"],
            "feedback.beta_lw": run["BETA_LW"],
            "feedback.a_vcb": _streaming(run),
            "feedback.beta_vcb": run["BETA_VCB"],
        }
    if not run["USE_X_RAY_HEATING"]:
        run.doubt("USE_X_RAY_HEATING", "sets l40 = 0, which also stops the X-rays' ionizations")
    return case
