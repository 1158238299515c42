"""Realizations against the analytic model. benchmarks/maps.py does the same in a larger box."""

import numpy as np
import pytest
import xarray
from matplotlib.image import imread
from numpy.testing import assert_allclose

import zeusjax as zj

from .realizations import block_error, field_spectra, t21_ratio

SIZE, CELLS = 256, 64


@pytest.fixture(scope="module")
def box():
    model = zj.Model(z=np.arange(13, 26), outputs="t21", physics="zeus21")
    return zj.maps.Box(model, size=SIZE, cells=CELLS)


@pytest.mark.quick
def test_a_key_fixes_the_fields(box):
    one, again, other = (box.density(box.fields(seed), 16) for seed in (1, 1, 2))
    assert (one == again).all() and abs(np.corrcoef(one.ravel(), other.ravel())[0, 1]) < 0.1
    fields = box.fields(1)
    assert_allclose(box.eta(fields), np.sum(fields.velocity**2, axis=0) - 1, atol=1e-4)


def test_spectra_of_the_fields(box):
    found = field_spectra(box, range(24))
    assert (np.abs(found["density"].ratio - 1) < 4 * found["density"].error).all()
    assert (np.abs(found["eta"].ratio - 1) < 4 * found["eta"].error).all()
    assert (np.abs(found["cross"].ratio) < 4 * found["cross"].error).all()
    assert_allclose(found["velocity block"].ratio, 1, atol=0.2)


def test_blocks_match_the_full_integral_in_most_cells(box):
    assert all(np.quantile(error, 0.68) < 0.05 for error in block_error(box, box.fields(0)))


@pytest.mark.parametrize("z", [13, 16, 25])
def test_t21_map_has_the_analytic_spectrum(box, z):
    still = zj.Params().replace({"feedback.a_vcb": 0})
    assert_allclose(t21_ratio(box, still, z, range(3)).ratio, 1, atol=0.15)
    # So small a box lacks the long modes of the velocity, and with them some of eta's power.
    assert_allclose(t21_ratio(box, zj.Params(), z, range(3)).ratio[2:], 1, atol=0.15)


def test_the_model_is_right_where_density_and_velocity_are_independent(box):
    assert_allclose(t21_ratio(box, zj.Params(), 16, range(24), apart=True).ratio[1:], 1, atol=0.07)


@pytest.mark.quick
def test_maps_have_the_global_means(box, model):
    maps, signal = box.coeval(zj.Params(), box.fields(0), 16), model(zj.Params())
    for name in ("x_alpha", "t_k", "t21"):
        assert_allclose(getattr(maps, name).mean(), getattr(signal, name)[6], rtol=0.01)


def test_light_cone_starts_on_the_coeval_box_and_follows_the_global_signal(box, model):
    params, fields = zj.Params(), box.fields(0)
    cone = box.light_cone(params, fields).to_xarray()
    assert cone.z[0] == pytest.approx(13) and cone.z[-1] == pytest.approx(25, abs=0.1)
    assert_allclose(cone.t21[:, 0], box.coeval(params, fields, 13).t21[:, 0, 0], atol=0.01)
    right = np.interp(cone.z, model.z, model(params).t21)
    assert np.abs(cone.t21.mean("across") - right).mean() < 4


def test_command_writes_a_box_and_a_picture(zeusjax):
    assert zeusjax("map", "pop2-only", "--size", 100, "--cells", 15, "--z", 15)[::2] == (0, "")
    found = xarray.load_dataset("map.nc")
    assert found.t21.shape == (15, 15, 15) and found.t21.units == "mK" and found.format_version == 2
    assert found.t21.mean() < -50 and imread("map.png").std() > 0.05


def test_box_too_big_is_refused(zeusjax, tmp_path):
    status, _, err = zeusjax("map", "--cells", 5000, "--size", 6000)
    assert status == 1 and "GB of memory" in err and not list(tmp_path.iterdir())
