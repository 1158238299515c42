"""From data to constraints: likelihoods, fits, forecasts, chains, evidence and sweeps."""

from .fitting import Fit, fit
from .forecasting import fisher
from .likelihoods.backgrounds import RadioBackground, XrayBackground
from .likelihoods.forecast import Forecast
from .likelihoods.galaxies import Bias, Uvlf
from .likelihoods.global_signal import Global
from .likelihoods.limits import Hera, Limits
from .likelihoods.own import Custom, Likelihood
from .likelihoods.points import Tau
from .likelihoods.power import Power
from .likelihoods.reionization import NeutralFraction, PhotoionizationRate
from .problems.loading import load_problem
from .problems.problem import Problem
from .reports.getdist import to_getdist
from .reports.goodness import check
from .reports.predictions import derive, predict
from .reports.tables import summary
from .running.batches import batch
from .sampling.posterior import evidence, sample
from .sweeping import sweep

__all__ = [
    "Bias",
    "Custom",
    "Fit",
    "Forecast",
    "Global",
    "Hera",
    "Likelihood",
    "Limits",
    "NeutralFraction",
    "PhotoionizationRate",
    "Power",
    "Problem",
    "RadioBackground",
    "Tau",
    "Uvlf",
    "XrayBackground",
    "batch",
    "check",
    "derive",
    "evidence",
    "fisher",
    "fit",
    "load_problem",
    "predict",
    "sample",
    "summary",
    "sweep",
    "to_getdist",
]
