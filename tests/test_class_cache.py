"""When CLASS runs, and what is kept of it. A stand-in replays the shipped expansion."""

import pickle
import time
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import zeusjax as zj
from zeusjax.cosmology import boltzmann
from zeusjax.cosmology.tables import REACH, expand
from zeusjax.cosmology.theory import DEFAULT_CENTRE, Theory

SHIPPED = Theory(zj.Cosmology())
OTHER = zj.Cosmology(h=0.7)


@pytest.fixture
def runs(monkeypatch, tmp_path):
    """The settings of each run."""
    made = []

    def run_class(settings):
        made.append(settings)
        time.sleep(0.05)
        step = jax.numpy.log(np.array([settings[name] / DEFAULT_CENTRE[name] for name in REACH]))
        return jax.device_get(expand(SHIPPED.tables, SHIPPED.expansion, step))

    monkeypatch.setattr(boltzmann, "run_class", run_class)
    monkeypatch.setenv("ZEUSJAX_CACHE", str(tmp_path))
    return made


@pytest.mark.quick
def test_key_has_every_setting_and_the_version(runs, monkeypatch):
    first = Theory(OTHER).tables
    assert_allclose(Theory(OTHER.replace({"A_s": 2e-9})).tables.ln_matter, first.ln_matter)
    assert len(runs) == 1
    for extra in ({"N_ncdm": 1, "m_ncdm": 0.06}, {"N_ncdm": 1, "m_ncdm": 0.1}):
        assert Theory(OTHER, extra).tables and extra.items() <= runs[-1].items()
    monkeypatch.setattr(boltzmann, "class_version", lambda: "9.0")
    assert Theory(OTHER).tables and len(runs) == 4


def test_workers_that_share_a_cache_run_class_once(runs):
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda theory: theory.tables, [Theory(OTHER) for _ in range(4)]))
    assert len(runs) == 1 and len({float(tables.ln_sound_horizon) for tables in found}) == 1


@pytest.mark.parametrize(
    "damage", [lambda b: b"", lambda b: b[:-999], lambda b: b[:9999] + b[:9] + b[10008:]]
)
@pytest.mark.quick
def test_damaged_entry_is_rebuilt(runs, tmp_path, damage):
    right = Theory(OTHER).tables
    (path,) = tmp_path.rglob("*.npz")
    path.write_bytes(damage(path.read_bytes()))
    for _ in range(2):
        assert jax.tree.all(jax.tree.map(np.array_equal, Theory(OTHER).tables, right))
    assert len(runs) == 2


def test_cache_that_cannot_be_written_is_no_error(runs, tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("ZEUSJAX_CACHE", str(tmp_path / "file" / "cache"))
    assert Theory(OTHER).tables and len(runs) == 1


def test_stencil_runs_on_first_need_and_travels_in_a_pickle(runs, model, tmp_path, monkeypatch):
    params, target = zj.Params(), zj.Cosmology(h=0.71, omega_b=0.023)
    other = zj.Model(z=model.z, k=model.k, cosmology=OTHER, physics="zeus21")
    assert other(params, cosmology=OTHER.replace({"n_s": 0.97})).ok and len(runs) == 1
    found = other(params, cosmology=target).delta_sq_21
    assert len(runs) == 13
    assert_allclose(found, model(params, cosmology=target).delta_sq_21, rtol=1e-3)
    monkeypatch.setenv("ZEUSJAX_CACHE", str(tmp_path / "empty"))
    assert_allclose(pickle.loads(pickle.dumps(other))(params, cosmology=target).delta_sq_21, found)
    assert len(runs) == 13


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        ({"YHe": 2.0}, "CLASS failed: .*He"),
        ({"m_ncdn": 0.06}, "CLASS failed: .*m_ncdn"),
        ({"w0_fld": -0.9}, "w0_fld: a fluid needs Omega_Lambda = 0, or an Omega_fld"),
        ({"m_ncdm": 0.06}, "m_ncdm: a massive species needs N_ncdm"),
        ({"h": 0.7}, "the cosmology sets it"),
        ({"alpha_s": np.nan}, "must be finite"),
    ],
)
def test_bad_class_settings_give_the_reason(extra, message):
    with pytest.raises(zj.InputError, match=message):
        zj.Model(z=10, class_settings=extra)
