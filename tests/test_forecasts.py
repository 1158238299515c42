"""The noise of a planned measurement: its sample variance, its files, and 21cmSense itself."""

import sys

import h5py
import jax.numpy as jnp
import numpy as np
import py21cmsense as sense
import pytest
import xarray
from astropy import units
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import zeusjax as zj
from zeusjax.inference import Forecast, Problem, fisher, load_problem
from zeusjax.inference.likelihoods import telescopes

from .models import POP2_ONLY
from .reference_tables import ROOT
from .skies import KAISER, LINE_MHZ, sky

TABLES = ROOT / "tests" / "tables"
AGREEMENT = 0.05  # with the S/N of 21cmSense
sense.config.PROGRESS = False


def around(forecast, shape):
    """An isotropic signal, which is all that 21cmSense has."""
    signal = sky(forecast.grid(), shape=lambda z, k: shape(k) / KAISER["l0"])
    flat = {"delta_sq_21_l2": 0 * signal.delta_sq_21, "delta_sq_21_l4": 0 * signal.delta_sq_21}
    return forecast.around(zj.Signal(**vars(signal) | flat))


def theory(shape):
    class Given(sense.theory.TheoryModel):
        def delta_squared(self, z, k):
            return shape(k) * units.mK**2

    return Given()


@pytest.fixture(scope="module")
def small():
    """19 dishes of HERA's, for which 21cmSense is quick."""
    return sense.Observatory.from_profile("HERA-H1C-IDR3", antpos=sense.hera(3, 14.6 * units.m))


def own(array, z, shape, foreground_model="moderate", **observing):
    seen = sense.Observation(
        observatory=array, frequency=LINE_MHZ / (1 + z) * units.MHz, n_channels=82, **observing
    )
    return sense.PowerSpectrum(
        observation=seen, theory_model=theory(shape), foreground_model=foreground_model
    )


@pytest.fixture(scope="module")
def written(small, tmp_path_factory):
    folder = tmp_path_factory.mktemp("sense")
    return own(small, 8, lambda k: 30 * k**0.5).write(None, direc=folder)


@pytest.mark.parametrize("level", [0.3, 30, 3e3, 3e5])
def test_a_file_has_the_noise_that_21cmsense_gives_for_another_signal(small, written, level):
    forecast = Forecast(written)
    assert forecast.z[0] == pytest.approx(8, abs=1e-3)  # from its name
    right = own(small, 8, lambda k: level * k**0.5).calculate_significance()
    found = around(forecast, lambda k: level * k**0.5).signal_to_noise()
    assert found == pytest.approx(right, rel=1e-9 if level == 30 else AGREEMENT)


def test_version_2_of_the_files_and_no_ratio_as_an_error(written, tmp_path):
    with h5py.File(written) as new, h5py.File(tmp_path / "old.h5", "w") as old:
        for name, values in new.items():
            old[name + "_noise" * (name in ("sample", "thermal", "sample+thermal"))] = values[:]
    for errors in ("sample+thermal", "thermal", "sample"):
        found, right = (Forecast(p, z=8, errors=errors) for p in (tmp_path / "old.h5", written))
        assert_allclose(around(found, np.exp).sigma, around(right, np.exp).sigma)
    thermal = Forecast(tmp_path / "old.h5", z=8, errors="thermal_noise")
    assert_allclose(around(thermal, lambda k: 1e6).sigma, thermal.sigma)
    for wrong in ("sample+thermal_snr", "delta_squared", "sample+thermal_nois"):
        with pytest.raises(
            zj.InputError, match=r"It has 'sample\+thermal', 'thermal', 'sample'\.$"
        ):
            Forecast(tmp_path / "old.h5", z=8, errors=wrong)


def test_the_first_archives(tmp_path):
    found = Forecast(TABLES / "noise-sense-archive.npz", z=15, h=0.7)
    assert_allclose([found.k, found.sigma], [[0.14, 0.28, 0.56], [3, 9, 60]])
    assert "keep the sample variance of the file's own signal" in found.assumes
    (named := tmp_path / "hera.drift_mod_0.100.npz").write_bytes(
        content := (TABLES / "noise-sense-archive.npz").read_bytes()
    )
    found = Forecast(named, errors="thermal")
    assert_allclose(
        [found.z, found.k, found.sigma], [[LINE_MHZ / 100 - 1] * 3, found.k, [2, 8, 58]]
    )
    named.write_bytes(content[:400])
    with pytest.raises(zj.InputError, match=r"as an \.npz file"):
        Forecast(named)


def test_an_errlist_follows_the_signal_if_its_thermal_part_is_beside_it(tmp_path):
    for start, text in {"klist": "0.2", "Errlist": "3", "P21model": "10"}.items():
        (tmp_path / f"{start}_a_0.100.txt").write_text(text)
    with pytest.warns(zj.ModelWarning, match="5 times as bright"):
        assert around(Forecast(tmp_path / "Errlist_a_0.100.txt"), lambda k: 50).sigma == 3
    (tmp_path / "T_Errlist_a_0.100.txt").write_text("2")
    found = around(Forecast(tmp_path / "Errlist_a_0.100.txt"), lambda k: 50)
    assert found.sigma == pytest.approx(2 + 5)


@settings(max_examples=5)
@given(st.floats(0.01, 100), st.floats(1, 1e4), st.floats(0.1, 1e3), st.floats(0, 1e5))
def test_every_way_to_separate_the_errors_in_a_table(thermal, modes, stated, signal):
    sample = stated / modes**0.5
    whole = {"sigma": thermal + sample, "delta_sq": stated}
    for columns in (
        {"thermal": thermal, "modes": modes},
        {"thermal": thermal, "sample": sample, "delta_sq": stated},
        whole | {"thermal": thermal},
        whole | {"sample": sample},
        whole | {"modes": modes},
    ):
        found = Forecast({"z": 9, "k": 0.2, **columns})._centred(np.array([signal]))
        assert found.sigma == pytest.approx(thermal + signal / modes**0.5, rel=1e-6)


@pytest.mark.parametrize(
    ("options", "theirs", "level"),
    [
        ({}, {}, 1),
        ({"hours": 600}, {"n_days": 100}, 1e3),
        ({"foregrounds": "optimistic"}, {"foreground_model": "optimistic"}, 1e5),
        ({"foregrounds": "pessimistic"}, {"coherent": False}, 30),
        ({"track": 3}, {"track": 3 * units.hour}, 30),
    ],
)
def test_an_array_has_the_signal_to_noise_of_21cmsense(small, options, theirs, level):
    found = around(Forecast(small, z=[12], **options), lambda k: level * k**0.5).signal_to_noise()
    right = own(small, 12, lambda k: level * k**0.5, **theirs).calculate_significance()
    assert found == pytest.approx(right, rel=AGREEMENT)


def test_ska_low_by_name_sees_only_the_modes_above_its_wedge(monkeypatch):
    forecast = Forecast("ska-low", z=[10], hours=1000, foregrounds="moderate")
    k_perp = forecast.k * np.sqrt(1 - forecast.mu**2)
    assert (forecast.k * forecast.mu > 4 * k_perp + 0.06).all()
    theirs = own(sense.Observatory.from_profile("SKA-LOW1-core"), 10, np.sqrt, n_days=167)
    found = around(forecast, np.sqrt).signal_to_noise()
    assert found == pytest.approx(theirs.calculate_significance(), rel=AGREEMENT)
    monkeypatch.setattr(telescopes, "_calculated", None)  # the cache serves any number of hours
    assert_allclose(Forecast("SKA-Low", z=10, hours=500).sigma, 2 * forecast.sigma)


def test_bands_that_overlap_are_not_counted_twice(small):
    once, twice = (around(Forecast(small, z=z), np.sqrt) for z in ([12], [12, 12]))
    assert twice.signal_to_noise() == pytest.approx(once.signal_to_noise())
    assert_allclose(telescopes.own_shares(np.array([100, 104, 120]), 8), [0.75, 0.75, 1])


def test_the_cells_of_a_shell_share_their_model_error(small):
    forecast = around(Forecast(small, z=[12], model_error=0.2, k_max=0.3), lambda k: 1e4 * k)
    fiducial, same = np.asarray(forecast.delta_sq), forecast.shell[:, None] == forecast.shell
    assert 1 < len(set(forecast.shell)) < len(fiducial)
    covariance = np.diag(forecast.sigma**2) + 0.04 * same * np.outer(fiducial, fiducial)
    model = fiducial * np.linspace(0.8, 1.3, len(fiducial))
    right = stats.multivariate_normal.logpdf(model, fiducial, covariance)
    assert forecast.compare(jnp.asarray(model)) + forecast.ln_constant() == pytest.approx(right)
    others = stats.multivariate_normal.logpdf(model[1:], fiducial[1:], covariance[1:, 1:])
    assert forecast.pointwise(jnp.asarray(model))[0] == pytest.approx(right - others)


def test_an_array_in_a_yaml_file_of_21cmsense(small, tmp_path):
    np.savetxt(tmp_path / "dishes.txt", small.antpos.value)
    profile = (sense.observatory.DATA / "profiles" / "HERA-H1C-IDR3.yaml").read_text()
    text = profile.replace("{{ DATA_PATH }}/antpos/hera-h1c-idr3", str(tmp_path / "dishes"))
    (tmp_path / "array.yml").write_text(text)
    assert_allclose(Forecast(tmp_path / "array.yml", z=12).sigma, Forecast(small, z=12).sigma)
    (tmp_path / "array.yml").write_text(text.replace("!txt", "!pickle"))
    with pytest.raises(zj.InputError, match="constructor for the tag '!pickle'"):
        Forecast(tmp_path / "array.yml", z=12)


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        ("skalow", {"z": 9}, "Did you mean 'ska-low'"),
        ("hera", {}, "give z, or frequency"),
        ("hera", {"z": 9, "foregrounds": "moderat"}, "Did you mean 'moderate'"),
        ("hera", {"z": 9, "hours": 1}, "at least one night"),
        ("hera", {"z": 9, "hours": -1}, "hours = -1 is outside"),
        ("hera", {"z": 9, "track": 30}, "21cmSense cannot use"),
        ("hera", {"z": 9, "h": 0.7}, "h has no meaning for an array"),
        (TABLES / "noise-mu-column.csv", {"hours": 100}, "hours has no meaning for a table"),
    ],
)
def test_bad_plans_are_refused(source, options, message):
    with pytest.raises(zj.InputError, match=message):
        Forecast(source, **options)


def test_without_21cmsense_the_message_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "py21cmsense", None)
    with pytest.raises(zj.InputError, match=r"zeusjax\[sense\]"):
        Forecast("hera", z=9)


def test_a_problem_has_the_noise_and_the_signal_to_noise_of_its_own_model(zeusjax, tmp_path):
    (tmp_path / "noise.csv").write_text("z,k,thermal,modes\n15,0.2,2,100\n15,0.5,6,400")
    (tmp_path / "p.toml").write_text(
        'model = { physics = "zeus21", pop3 = false }\n'
        'free."pop2.epsilon".log_uniform = [0.01, 0.5]\n'
        '[[data]]\nkind = "forecast"\npath = "noise.csv"'
    )
    problem = load_problem("p.toml")

    def by_hand(problem, values):
        power = np.asarray(problem._around(values).data["forecast"].delta_sq)
        return np.linalg.norm(power / ([2, 6] + power / [10, 20]))

    assert problem.signal_to_noise() == pytest.approx(by_hand(problem, [0.1]))
    status, out, _ = zeusjax("fisher", "p.toml", "--set", "pop2.epsilon=0.03", "--quiet")
    right = by_hand(problem, [0.03])
    assert status == 0 and f"S/N of the model's power: {right:.4g} (the sample variance" in out
    assert right == pytest.approx(problem.signal_to_noise([0.03])) != problem.signal_to_noise()
    elsewhere = fisher(problem, [0.03], progress=False)
    assert_allclose(elsewhere.sigma, xarray.load_dataset("fisher.nc").sigma)
    with pytest.raises(zj.InputError, match="needs a Forecast"):
        Problem(z=15, outputs="hubble", **POP2_ONLY).signal_to_noise()
