"""Every name in a parameter file of 21cmFAST 4.0 to 4.3, with its table, default and values."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

Values = Mapping[str, Any]
Interval = tuple[float, float]

ANY, POSITIVE, SLOPE, DEX = (-1e30, 1e30), (1e-6, 1e30), (-10, 10), (0, 2)
LOG10_SHARE, LOG10_MASS, LOG10_LUMINOSITY = (-30, 0), (0, 18), (0, 50)
PLANCK_H = 0.6766  # The default cosmology is that of Planck 2018, with BAO.
FILTERS = ("spherical-tophat", "sharp-k", "gaussian")
INTEGRATIONS = ("GAUSS-LEGENDRE", "GSL-QAG", "GAMMA-APPROX")


class Name(NamedTuple):
    """One setting. It is a flag if it has neither `limits` nor `choices`."""

    default: Any  # None if it is unset, or a function of the settings that are listed before it
    limits: Interval | None = None
    choices: tuple[str, ...] = ()
    before: str = ""  # its name up to version 4.2, if that was another
    new: bool = False  # whether it came with version 4.3

    def default_in(self, values: Values) -> Any:
        return self.default(values) if callable(self.default) else self.default


def _choice(*choices: str, before: str = "") -> Name:
    """The first choice is the default."""
    return Name(choices[0], choices=choices, before=before)


def _same_as(name: str) -> Callable[[Values], Any]:
    return lambda values: values[name]


def _unused(kind: Name, names: str) -> dict[str, Name]:
    """Settings that nothing here reads, since they are numerical or act only in refused modes."""
    return dict.fromkeys(names.split(), kind)


NUMBER, FLAG = Name(None, ANY), Name(None)

TABLES: dict[str, dict[str, Name]] = {
    "CosmoParams": {
        "hlittle": Name(PLANCK_H, (0.2, 2)),
        "OMm": Name((0.02242 + 0.11933) / PLANCK_H**2, (0.01, 1)),
        "OMb": Name(0.02242 / PLANCK_H**2, (1e-3, 1)),
        "POWER_INDEX": Name(0.9665, (0.3, 2)),
        "SIGMA_8": Name(0.8102, (0.2, 5)),
        "A_s": Name(None, (1e-10, 1e-7)),
        "Y_He": Name(0.24, (0.01, 0.5)),
        "OMn": Name(0.0, ANY),
        "OMk": Name(0.0, ANY),
        "OMr": Name(8.6e-5, ANY),
        "OMtot": Name(1.0, ANY),
        "wl": Name(-1.0, ANY),
    },
    "MatterOptions": {
        "SOURCE_MODEL": _choice(
            "CHMF-SAMPLER", "DEXM-ESF", "L-INTEGRAL", "E-INTEGRAL", "CONST-ION-EFF"
        ),
        "HMF": _choice("ST", "PS", "YUNG24", "WATSON", "WATSON-Z", "DELOS", "REED07"),
        "V_CB_MODEL": _choice(
            "NONE", "FLUCTS", "AVG-AUTO", "AVG-DEBUG", before="USE_RELATIVE_VELOCITIES"
        ),
        "POWER_SPECTRUM": Name(
            lambda values: "CLASS" if values["V_CB_MODEL"] == "FLUCTS" else "EH",
            choices=("EH", "CLASS", "BBKS", "EFSTATHIOU", "PEEBLES", "WHITE"),
        ),
        "FILTER": _choice(*FILTERS),
        "HALO_FILTER": _choice(*FILTERS),
        "PERTURB_ALGORITHM": _choice("2LPT", "ZELDOVICH", "LINEAR"),
        "SMOOTH_EVOLVED_DENSITY_FIELD": Name(False),
        "SAMPLE_METHOD": _choice("MASS-LIMITED", "NUMBER-LIMITED", "PARTITION", "BINARY-SPLIT"),
        "USE_INTERPOLATION_TABLES": _choice(
            "hmf-interpolation", "sigma-interpolation", "no-interpolation"
        ),
        **_unused(
            FLAG,
            "PERTURB_ON_HIGH_RES MINIMIZE_MEMORY KEEP_3D_VELOCITIES DEXM_OPTIMIZE USE_FFTW_WISDOM",
        ),
    },
    "SimulationOptions": {
        "HII_DIM": Name(256, (1, 1e6)),
        "BOX_LEN": Name(None, POSITIVE),
        "LOWRES_CELL_SIZE_MPC": Name(1.5, POSITIVE),
        "SAMPLER_MIN_MASS": Name(1e8, POSITIVE),
        "Z_HEAT_MAX": Name(35.0, POSITIVE),
        "ZPRIME_STEP_FACTOR": Name(1.02, (1, 100)),
        "MIN_XE_FOR_NION_IN_TAUX": Name(None, ANY, before="MIN_XE_FOR_FCOLL_IN_TAUX"),
        **_unused(
            NUMBER,
            "DIM HIRES_TO_LOWRES_FACTOR NON_CUBIC_FACTOR N_THREADS SAMPLER_BUFFER_FACTOR "
            "N_COND_INTERP N_PROB_INTERP MIN_LOGPROB HALOMASS_CORRECTION PARKINSON_G0 PARKINSON_y1 "
            "PARKINSON_y2 INITIAL_REDSHIFT DELTA_R_FACTOR DENSITY_SMOOTH_RADIUS K_MAX_FOR_CLASS "
            "DEXM_OPTIMIZE_MINMASS DEXM_R_OVERLAP CORR_STAR CORR_SFR CORR_LX",
        ),
    },
    "AstroOptions": {
        "USE_TS_FLUCT": Name(False),
        "USE_MCGS": Name(False, before="USE_MINI_HALOS"),
        "USE_X_RAY_HEATING": Name(True),
        "USE_LYA_HEATING": Name(True),
        "USE_CMB_HEATING": Name(True),  # This term is negligible (Meiksin 2021).
        "USE_ADIABATIC_FLUCTUATIONS": Name(True),
        "LYA_MULTIPLE_SCATTERING": Name(False),
        "USE_REIONIZATION_PHOTOHEATING_FEEDBACK": Name(_same_as("USE_MCGS"), new=True),
        "USE_UPPER_STELLAR_TURNOVER": Name(True),
        "USE_METALLICITY": Name(True, new=True),
        "HALO_SCALING_RELATIONS_MEDIAN": Name(False),
        "RECOMB_MODEL": _choice("none", "inhomogeneous", "homogeneous", before="INHOMO_RECO"),
        "CELL_RECOMB": Name(True),
        "USE_EXP_FILTER": Name(True),
        "HII_FILTER": _choice(*FILTERS),
        "HEAT_FILTER": _choice(*FILTERS),
        "IONISE_ENTIRE_SPHERE": Name(False),
        "PHOTON_CONS_TYPE": _choice(
            "no-photoncons", "z-photoncons", "alpha-photoncons", "f-photoncons"
        ),
        "M_MIN_in_Mass": Name(True),
        "FIX_VCB_AVG": Name(False),
        "INTEGRATION_METHOD_ACGS": _choice(*INTEGRATIONS, before="INTEGRATION_METHOD_ATOMIC"),
        "INTEGRATION_METHOD_MCGS": _choice(*INTEGRATIONS, before="INTEGRATION_METHOD_MINI"),
    },
    "AstroParams": {
        "F_STAR10_ACG": Name(-1.3, LOG10_SHARE, before="F_STAR10"),
        "ALPHA_STAR_ACG": Name(0.5, SLOPE, before="ALPHA_STAR"),
        "F_STAR7_MCG": Name(
            lambda values: values["F_STAR10_ACG"] - 3 * values["ALPHA_STAR_ACG"],
            LOG10_SHARE,
            before="F_STAR7_MINI",
        ),
        "ALPHA_STAR_MCG": Name(_same_as("ALPHA_STAR_ACG"), SLOPE, before="ALPHA_STAR_MINI"),
        "F_ESC10_ACG": Name(-1.0, LOG10_SHARE, before="F_ESC10"),
        "F_ESC7_MCG": Name(-2.0, LOG10_SHARE, before="F_ESC7_MINI"),
        "ALPHA_ESC": Name(-0.5, SLOPE),
        "M_TURN_STELLAR_FEEDBACK": Name(8.7, (0, 12), before="M_TURN"),
        "t_STAR": Name(0.5, (1e-4, 1)),
        "UPPER_STELLAR_TURNOVER_MASS": Name(11.447, LOG10_MASS),
        "UPPER_STELLAR_TURNOVER_INDEX": Name(-0.6, SLOPE),
        "SIGMA_STAR": Name(0.25, DEX),
        "SIGMA_LX": Name(0.5, DEX),
        "SIGMA_SFR_LIM": Name(0.19, DEX),
        "SIGMA_SFR_INDEX": Name(-0.12, (-1, 1)),
        "POP2_ION": Name(5000.0, (0, 1e7)),
        "POP3_ION": Name(44021.0, (0, 1e8)),
        "LX_OVER_SFR_ACG": Name(40.5, LOG10_LUMINOSITY, before="L_X"),
        "LX_OVER_SFR_MCG": Name(_same_as("LX_OVER_SFR_ACG"), LOG10_LUMINOSITY, before="L_X_MINI"),
        "X_RAY_SPEC_INDEX": Name(1.0, SLOPE),
        "NU_X_THRESH": Name(500.0, (100, 1990)),
        "NU_X_BAND_MAX": Name(2000.0, (100, 1e6)),
        "NU_X_MAX": Name(10000.0, POSITIVE),
        "F_H2_SHIELD": Name(0.0, (0, 1)),
        "A_LW": Name(2.0, (0, 1e4)),
        "BETA_LW": Name(0.6, (0, 3)),
        "A_VCB": Name(1.0, (0, 100)),
        "BETA_VCB": Name(1.8, (0, 10)),
        "V_CB_AVG_DEBUG": Name(27.0, (0, 1e3), before="FIXED_VAVG"),
        "R_BUBBLE_MAX": Name(15.0, POSITIVE),
        "R_BUBBLE_MIN": Name(0.620350491, POSITIVE),
        "CLUMPING_FACTOR": Name(2.0, POSITIVE),
        "ALPHA_UVB": Name(5.0, ANY),
        **_unused(
            NUMBER,
            "HII_EFF_FACTOR ION_Tvir_MIN X_RAY_Tvir_MIN T_RE PHOTONCONS_CALIBRATION_END N_STEP_TS "
            "MAX_DVDR DELTA_R_HII_FACTOR",
        ),
        "R_MAX_TS": Name(500.0, POSITIVE),
    },
}
NAMES = {name: entry for table in TABLES.values() for name, entry in table.items()}

# Two older names were flags. Their values false and true became these choices.
FORMER_FLAGS = {
    "USE_RELATIVE_VELOCITIES": ("NONE", "FLUCTS"),
    "INHOMO_RECO": ("none", "inhomogeneous"),
}
# The defaults up to version 4.2, which had no separate switch for the first two.
OLDER_DEFAULTS: dict[str, Callable[[Values], Any]] = {
    "USE_REIONIZATION_PHOTOHEATING_FEEDBACK": _same_as("USE_MCGS"),
    "USE_METALLICITY": _same_as("USE_UPPER_STELLAR_TURNOVER"),
    "V_CB_AVG_DEBUG": lambda values: 25.86,
}
# Of each pair, a file may give only one.
EXCLUSIVE = (("SIGMA_8", "A_s"), ("BOX_LEN", "LOWRES_CELL_SIZE_MPC"))
