"""Maps with bubbles against the analytic model. benchmarks/maps.py has a larger box."""

import numpy as np
import pytest
import xarray
from matplotlib.image import imread
from numpy.testing import assert_allclose

import zeusjax as zj

from .realizations import bubble_statistics

Z = [6.5, 7, 7.5, 8, 9, 10, 11, 12]


@pytest.fixture(scope="module")
def box():
    return zj.maps.Box(zj.Model(z=Z, bubbles=True, outputs="x_hi"), size=192, cells=64)


@pytest.fixture(scope="module")
def analytic():
    outputs = ["t21", "x_hi_volume", "delta_sq_21", "delta_sq_x_hi"]
    return zj.Model(z=Z, k=np.geomspace(0.05, 1, 30), bubbles=True, outputs=outputs)


@pytest.mark.parametrize(("z", "l40"), [(6.5, 3.0), (7, 0.03), (12, 0.03)])
def test_box_has_the_analytic_means_and_spectra(box, analytic, z, l40):
    params = zj.Params().replace({"pop2.l40": l40, "pop3.l40": l40})
    found = bubble_statistics(box, analytic, params, z, range(3))
    assert abs(found["x_hi"]) < 0.02 and found["t21"] == pytest.approx(1, abs=0.1)
    assert_allclose([found["delta_sq_t21"], found["delta_sq_x_hi"]], 1, atol=0.2)


def test_light_cone_starts_on_the_coeval_box_and_follows_reionization(box, analytic):
    params, fields = zj.Params(), box.fields(0)
    cone, first = box.light_cone(params, fields), box.coeval(params, fields, Z[0])
    for name in ("x_hi", "t21"):
        assert_allclose(getattr(cone, name)[:, 0], getattr(first, name)[:, 0, 0], atol=0.01)
    assert cone.x_hi.min() == 0 and 0.9 < cone.x_hi.max() <= 1
    right = np.interp(cone.z, Z, analytic(params).x_hi_volume)
    assert abs(np.mean(cone.x_hi.mean(axis=0) - right)) < 0.05


def test_command_writes_bubbles_that_have_no_signal_in_real_space(zeusjax):
    options = "--size", 100, "--cells", 16, "--z", 7, "--set", "model.mu=0"
    status, out, err = zeusjax("map", "park19", *options)
    assert (status, err) == (0, "") and "neutral fraction" in out
    found = xarray.load_dataset("map.nc")
    ionized = found.x_hi.values == 0
    assert 0.05 < ionized.mean() < 0.95 and not found.t21.values[ionized].any()
    assert imread("map.png").std() > 0.05
