"""The paper's model has no bubbles, and says so wherever its 21-cm power meets ionized gas.

Any warning that a test does not expect is an error, so a plain call shows that there is none.
"""

import warnings

import numpy as np
import pytest

import zeusjax as zj
from zeusjax.inference import Custom, Power, Problem, derive, fit, predict, sweep

from .models import IONIZED
from .released.comparing import SECOND

LATE = {"z": [7], "k": [0.2], "outputs": ["delta_sq_21"]}


def warns():
    return pytest.warns(zj.ModelWarning, match=IONIZED)


@pytest.mark.quick
def test_a_call_warns_once_a_fifth_of_the_gas_is_ionized(model):
    seen = set()
    for f_esc in np.geomspace(0.05, 1, 12):
        with warnings.catch_warnings(record=True, action="always") as caught:
            signal = model(zj.Params().replace({"pop2.f_esc": f_esc}))
        warned = any(IONIZED in str(one.message) for one in caught)
        assert signal.ok and warned == (signal.x_hi.min() < 0.8)
        seen.add(warned)
    assert seen == {False, True}


@pytest.mark.quick
def test_the_default_model_does_not_warn(full):
    assert full(zj.Params()).ok


def test_the_global_signal_and_the_pieces_do_not_warn():
    mean = zj.Model(z=[7], outputs=["t21", "x_hi"], physics="zeus21")
    assert mean(zj.Params()).x_hi < 0.8
    assert zj.pieces.j21(zj.Model(**LATE, physics="zeus21"), zj.Params()).pop2 > 0


def test_maps_warn_at_their_own_redshift():
    box = zj.maps.Box(zj.Model(z=[7, 16], outputs="t21", physics="zeus21"), size=64, cells=8)
    assert box.coeval(zj.Params(), box.fields(0), 16).ok
    with warns():
        box.coeval(zj.Params(), box.fields(0), 7)


def test_a_sweep_warns_if_any_point_is_ionized(tmp_path):
    problem = Problem(**LATE, physics="zeus21")
    sweep(problem, tmp_path / "neutral.nc", points={"pop2.f_esc": [0, 0]}, progress=False)
    with warns():
        sweep(problem, tmp_path / "ionized.nc", points={"pop2.f_esc": [0, 0.1]}, progress=False)


def test_predictions_and_derived_parameters_warn():
    with warns():
        predict(SECOND / "chain.nc", draws=2, **LATE)
    with warns():
        derive(SECOND / "chain.nc", "delta_sq_21(z=7, k=0.2)")


def test_a_fit_of_ones_own_likelihood_warns():
    data = Custom(
        lambda s, gain: -((gain * s.delta_sq_21[0, 0]) ** 2), **LATE, nuisance={"gain": 1}
    )
    problem = Problem(data=data, free={"custom.gain": {"uniform": [-1, 2]}}, physics="zeus21")
    with warns():
        fit(problem, starts=1, progress=False)


def test_a_likelihood_of_the_power_names_the_redshift(late):
    with warns():
        signal = late(zj.Params())
    Power({"z": 16, "k": 0.2, "delta_sq": 5, "sigma": 1})(signal)
    with pytest.warns(zj.ModelWarning, match="% ionized at z = 7"):
        Power({"z": [7, 16], "k": 0.2, "delta_sq": 5, "sigma": 1})(signal)


def test_the_command_warns(zeusjax):
    grid = "--set", "grid.z=[7]", "--set", "grid.k=[0.2]", "--set", "model.outputs=delta_sq_21"
    status, _, errors = zeusjax("run", "fiducial", *grid)
    assert status == 0 and errors.startswith(f"warning: {IONIZED}") and errors.count("\n") == 1
