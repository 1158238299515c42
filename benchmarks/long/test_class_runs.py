"""Validations that each run CLASS."""

import numpy as np
from numpy.testing import assert_allclose

import zeusjax as zj
from tests.accuracy import assert_close, values
from tests.cosmologies import built_at, moved
from tests.models import ionized
from tests.test_class_settings import like
from zeusjax.cosmology.theory import Theory

CORNER = np.array([0.05, -0.05, 0.1, 0, 0])


@ionized
def test_corner_of_the_box(model):
    """benchmarks/cosmology.py does this for every corner, and for the derivatives."""
    params = zj.Params()
    assert_close(model(params, cosmology=moved(CORNER)), values(built_at(model, CORNER)(params)))


def test_dark_matter_that_is_cold_on_these_scales_changes_nothing(model):
    """CLASS's own growth factor leaves this quarter out, which tripled the power at z = 16."""
    omega = float(model.cosmology.omega_cdm)
    heavy = {"N_ncdm": 1, "m_ncdm": 3e4, "T_ncdm": 0.033, "omega_ncdm": omega / 4}
    cosmology = zj.Cosmology(omega_cdm=0.75 * omega)
    # The default window would also feel this species' free streaming, in the lightest halos.
    mixed = like(model, cosmology=cosmology, class_settings=heavy, halo_window="top-hat")
    found, right = mixed(zj.Params()), model(zj.Params())
    assert_allclose(found.delta_sq_density, right.delta_sq_density, rtol=0.01)
    assert_allclose(found.t21, right.t21, atol=0.5)
    assert_allclose(found.delta_sq_21[6], right.delta_sq_21[6], rtol=0.02)
    assert_allclose(found.delta_sq_21_vcb[6], right.delta_sq_21_vcb[6], rtol=0.03)


def test_dark_matter_that_hardly_interacts_has_the_velocity_of_cold_dark_matter():
    settings = {"f_idm": 1, "m_idm": 1e9, "cross_idm_b": 1e-50, "n_index_idm_b": -4}
    tables = [Theory(zj.Cosmology(), extra).tables for extra in (settings, None)]
    assert_allclose(*(one.velocity for one in tables), atol=0.01 * abs(tables[1].velocity).max())


@ionized
def test_running_passes_through_a_case_file_to_class(model, tmp_path):
    (tmp_path / "case.toml").write_text("[class]\nalpha_s = 0.02")
    running, params = zj.load(tmp_path / "case.toml", z=model.z, k=model.k, physics="zeus21")
    ratio = running(params).delta_sq_density[0] / model(params).delta_sq_density[0]
    assert_allclose(ratio, np.exp(0.01 * np.log(model.k / 0.05) ** 2), rtol=1e-4)
