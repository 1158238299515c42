"""The outputs and the stages against converged tables."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import zeusjax as zj
from zeusjax.core.constants import C_KM_S
from zeusjax.cosmology.velocity import velocity_spectrum

from .accuracy import assert_close
from .models import ionized
from .reference_tables import REFERENCE, converged, table

pytestmark = [pytest.mark.quick, ionized]

# These share the code of `model` or `late`. `test_default_level.py` has every case.
CASES = ["fiducial", "hard-faint", "soft-bright", "strong-feedback", "reionization"]
STAGE_RTOL = 2e-3  # the tables' own grids are good to about 1e-3
UVLF_RTOL = 3e-5  # it agrees to 1e-5, and the table is rounded to six digits


@pytest.mark.parametrize("case", CASES)
def test_case(case):
    model, params = zj.load(REFERENCE / "cases" / f"{case}.toml")
    assert_close(model(params), converged(case))


@pytest.mark.parametrize("preset", ["no-feedback", "vcb-only", "lw-only", "fiducial"])
def test_preset_is_the_papers_model(model, preset):
    loaded, params = zj.load(preset, z=model.z, k=model.k)
    assert_close(loaded(params), converged(preset))


def test_preset_without_pop3_is_the_papers_model(model):
    loaded, params = zj.load("pop2-only", z=model.z, outputs=["t21", "t_k", "x_alpha"])
    assert_close(loaded(params), converged("pop2-only"))


def test_velocity_part_is_what_velocity_feedback_adds(model):
    assert_allclose(model(zj.Params().replace({"feedback.a_vcb": 0})).delta_sq_21_vcb, 0, atol=1e-9)
    signal = model(zj.Params())
    early = (signal.delta_sq_21_vcb / signal.delta_sq_21)[np.asarray(model.z) >= 25]
    assert early.min() > 0.02 and early.max() < 1


def test_optical_depth():
    model, params = zj.load(REFERENCE / "cases" / "reionization.toml")
    assert model(params).tau == pytest.approx(0.0705, abs=0.0003)


def test_background(model):
    right = table("stages/background")
    background = model._kernel_inputs.linear.background
    epoch, today = jax.jit(background.at)(right["z"]), background.at(jax.numpy.zeros(()))
    found = epoch._asdict() | {"hubble_per_yr": epoch.hubble}
    found["chi"] = today.conformal_time - epoch.conformal_time
    for name in right.dtype.names:
        assert_allclose(found[name], right[name], rtol=STAGE_RTOL, err_msg=name)


def test_linear_spectra(model):
    right = table("stages/spectra")
    found = zj.pieces.linear_spectra(model, right["k"])
    assert_allclose(found.delta_sq_m, right["delta_sq_m"], rtol=STAGE_RTOL)
    assert_allclose(found.delta_sq_eta, right["delta_sq_eta"], rtol=2 * STAGE_RTOL)


def test_rms_relative_velocity(model):
    k = jax.numpy.geomspace(2e-4, 50, 2000)
    variance = np.trapezoid(jax.jit(velocity_spectrum)(model._kernel_inputs.linear, k), np.log(k))
    assert C_KM_S * np.sqrt(variance) == pytest.approx(29.3, abs=0.05)


def rows_of(model, right):
    return np.searchsorted(model.z, right["z"]), np.arange(len(right))


def test_halos(model):
    right = table("stages/halos")
    found = zj.pieces.halos(model, zj.Params(), right["mass"])
    assert_allclose(found.sigma[rows_of(model, right)], right["sigma"], rtol=2e-4)
    assert_allclose(found.dn_dlnm[rows_of(model, right)], right["dn_dlnm"], rtol=0.01)


def test_response(model):
    right = table("stages/response")
    found = zj.pieces.response(model, zj.Params(), right["r"])._asdict()
    for name, values in found.items():
        wanted = right["sigma_r" if name == "sigma" else name]
        assert_allclose(values[rows_of(model, right)], wanted, rtol=5e-3, atol=2e-3, err_msg=name)


@pytest.mark.parametrize("dust", [True, False])
def test_luminosity_function(dust):
    right = table("stages/uv_luminosity_function")
    z, m_uv = np.unique(right["z"]), np.unique(right["m_uv"])
    model = zj.Model(z=10, z_uv=z, m_uv=m_uv, outputs=["uvlf"], physics="zeus21")
    found = model(zj.Params().replace({"uv.dust": dust})).uvlf
    found = found[np.searchsorted(z, right["z"]), np.searchsorted(m_uv, right["m_uv"])]
    wanted = right["phi" if dust else "phi_no_dust"]
    assert_allclose(found, wanted, rtol=UVLF_RTOL)
