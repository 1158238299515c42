"""Extra settings of CLASS are honoured, or refused, or earn a warning."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import zeusjax as zj
from zeusjax.cosmology import cache, departures
from zeusjax.cosmology.tables import LN_K_RS, SPECTRUM_NODES, SPECTRUM_SPAN

from .models import POP2_ONLY

SHIPPED = cache.read_tables(cache.SHIPPED / "tables.npz")


def like(model, **arguments):
    return zj.Model(z=model.z, k=model.k, physics="zeus21", **arguments)


def test_standard_tables_have_no_departures():
    found = departures.with_departures(SHIPPED, 0.6781, {}, SHIPPED)
    assert_allclose(found.ln_background, SHIPPED.ln_background, atol=1e-3)
    assert_allclose(found.departures.ln_brightness, 0, atol=2e-5)
    assert not list(departures.doubts(found, {"N_ur": 3.044}))


def test_brightness_follows_helium_and_the_expansion(model, monkeypatch):
    faster = SHIPPED.ln_background + np.log(1.1) * np.eye(6)[0]
    changed = SHIPPED._replace(y_he=np.array(0.35), ln_background=faster)
    monkeypatch.setattr(cache, "cached_tables", lambda _: changed)
    signals = (m(zj.Params()) for m in (like(model, class_settings={"YHe": 0.35}), model))
    other, own = (s.t21 / s.x_hi / (1 - s.t_cmb / s.t_s) for s in signals)
    assert_allclose(other / own, 0.65 / (1 - SHIPPED.y_he) / 1.1, rtol=1e-4)


def test_growth_that_depends_on_scale(model, monkeypatch):
    """The spectrum is right at z = 12, and a warning says how far it is off elsewhere."""
    ln_k = LN_K_RS - SHIPPED.ln_sound_horizon
    lag = 0.05 * np.outer(np.tanh(ln_k + 2), SPECTRUM_NODES * SPECTRUM_SPAN)
    monkeypatch.setattr(
        cache, "cached_tables", lambda _: SHIPPED._replace(ln_matter=SHIPPED.ln_matter + lag)
    )
    with pytest.warns(zj.ModelWarning, match="growth depends on scale"):
        other = like(model, class_settings={"N_ncdm": 1})
    found, standard = (m(zj.Params()).delta_sq_density[2] for m in (other, model))
    assert_allclose(found / standard, 13 ** (0.05 * np.tanh(np.log(model.k) + 2)), rtol=2e-3)


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("non_linear", "halofit", "linear spectrum"),
        ("sigma8", 0.8, "set cosmology.A_s"),
        ("100*theta_s", 1.04, "set cosmology.h"),
        ("Omega_m", 0.3, "set cosmology.omega_b"),
        ("tau_reio", 0.05, "tau is its output"),
        ("ic", "ad,cdi", "adiabatic"),
        ("Gamma_dcdm", 10, "constant comoving density"),
        ("Pk_ini_type", "external_Pk", "cosmology.modifier"),
    ],
)
def test_settings_that_the_model_cannot_follow(name, value, message):
    with pytest.raises(zj.InputError, match=message):
        zj.Model(z=16, class_settings={name: value})


def test_energy_injection_is_followed_only_in_part():
    (doubt,) = departures.doubts(SHIPPED, {"DM_decay_fraction": 1, "DM_decay_Gamma": 1e-26})
    assert "DM_decay_fraction heats and ionizes the mean gas" in doubt


def test_a_cut_off_under_the_top_hat_warns_in_every_run(zeusjax):
    warm = "--set", "cosmology.modifier=WarmDarkMatter", "--set", "model.outputs=t21"
    warm += "--set", "model.halo_window=top-hat"
    for _ in range(2):  # the second is from the cache
        status, _, errors = zeusjax("run", "pop2-only", "--set", "grid.z=[20,15]", *warm)
        assert status == 0 and 'Set halo_window = "calibrated"' in errors
    model = zj.Model(z=[20, 15], outputs="t21", halo_window="top-hat", **POP2_ONLY)
    cold = zj.Cosmology(modifier=zj.modules.WarmDarkMatter(mass=1e4))
    assert model(zj.Params(), cosmology=cold).ok
    with pytest.warns(zj.ModelWarning, match="has a cut-off"):
        assert model(zj.Params(), cosmology=cold.replace({"modifier.mass": 5})).ok
