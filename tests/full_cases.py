"""The cases of tests/reference/full. They share their outputs, and so their compiled code."""

from functools import cache

import pytest

import zeusjax as zj

from .reference_tables import REFERENCE

CASES = sorted(path.stem for path in (REFERENCE / "full").glob("*.toml"))
HISTORY = ["t_k", "t_s", "x_e", "x_alpha"]
RATES = ["sfrd_pop2", "sfrd_pop3", "j21_lw", "gamma_hi"]
MULTIPOLES = ["delta_sq_21_l0", "delta_sq_21_l2", "delta_sq_21_l4"]
OUTPUTS = ["t21", "t_x", "x_hi", "x_hi_volume", "tau", *HISTORY, *RATES, *MULTIPOLES]
OUTPUTS += ["delta_sq_21", "delta_sq_21_linear", "delta_sq_21_vcb", "delta_sq_density_21"]
OUTPUTS += ["delta_sq_x_hi", "delta_sq_x_alpha", "delta_sq_t_k"]

unusual = pytest.mark.filterwarnings("ignore:.*outside the range:zeusjax.ModelWarning")


@cache
def load(case):
    return zj.load(REFERENCE / "full" / f"{case}.toml", overrides={"model.outputs": OUTPUTS})


def signal_of(case, changes=None, **arguments):
    model, params = load(case)
    return model(params.replace(changes or {}), **arguments)


def row(signal, z):
    return signal.z.tolist().index(z)
