"""Public data sets against values computed without zeusjax. They skip without the files."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq, minimize

import zeusjax as zj
from zeusjax.cases.description import describe
from zeusjax.inference import Forecast, Global, Hera, Limits, Uvlf, load_problem

from .reference_tables import ROOT

EXAMPLES = ROOT / "examples" / "hera.toml", ROOT / "examples" / "limits.toml"


def spectrum(likelihood, of_k):
    grid = likelihood.grid()
    z, k = jnp.asarray(grid["z"]), jnp.asarray(grid["k"])
    power = jnp.broadcast_to(of_k(k), (len(z), len(k)))
    return zj.Signal(ok=jnp.array(True), z=z, k=k, delta_sq_21=power)


@pytest.mark.parametrize(
    ("constant", "slope", "right"),
    [
        (0, 0, -59.800153),
        (100, 0, -61.010554),
        (1000, 0, -82.795618),
        (10000, 0, -280.308447),
        (0, 5000, -97.780684),
    ],
)
def test_hera(observations, constant, slope, right):
    hera = Hera()
    assert len(hera.k) == 173
    assert hera(spectrum(hera, lambda k: constant + slope * k)) == pytest.approx(right, abs=1e-6)


def test_hera_is_stable_far_into_the_tail(observations):
    hera = Hera(observations / "HERA_H1C_IDR3.npz", model_error=0)
    found = jax.jit(jax.value_and_grad(lambda level: hera.compare(jnp.full(173, level))))(1e12)
    curvature = np.sum(1 / hera.variance)
    assert_allclose(found, [-curvature * 1e24 / 2, -curvature * 1e12], rtol=1e-6)


@pytest.mark.parametrize(
    ("name", "lowest"), [("HERA2026", 1428), ("Mertens2025", 54.3**2), ("Trott2020", 1857.61)]
)
def test_eor_limits(observations, name, lowest):
    limits = Limits(observations / f"{name}.yaml")
    assert 2 * np.sqrt(limits.variance.min()) == pytest.approx(lowest)
    assert_allclose(Limits(observations / f"{name}.yaml", h=0.5).k / 0.5, limits.k / 0.6774)


@pytest.mark.parametrize(
    ("ghz", "z", "right"),
    [("086", 15.516, 52.815), ("118", 11.037, 61.133), ("150", 8.469, 62.088)],
)
def test_text_forecasts(observations, ghz, z, right):
    forecast = Forecast(observations / f"Errlist_SplitCore_HERA350.drift_mod_0.{ghz}.txt")
    assert (forecast.z[0], forecast.signal_to_noise()) == pytest.approx((z, right), abs=1e-3)
    per_h = np.loadtxt(observations / "klist_SplitCore_HERA350.drift_mod_0.054.txt")
    assert np.isin(forecast.k, 0.7 * per_h).all()


def test_hdf5_forecast(observations):
    path = observations / "21cmsense_hera_z8.h5"
    assert Forecast(path, z=8).signal_to_noise() == pytest.approx(10.4429, abs=1e-4)
    with pytest.raises(zj.InputError, match="give z"):
        Forecast(path)


def test_edges_foreground_and_profile(observations):
    edges = Global(observations / "figure1_plotdata.csv", noise=25)
    nu, compare = 1420.405751768 / (1 + edges.z), jax.jit(edges.compare)
    assert len(nu) == 123

    def rms(amplitude, centre, width, tau):
        b = 4 * (nu - centre) ** 2 / width**2 * np.log(-np.log((1 + np.exp(-tau)) / 2) / tau)
        profile = -1e3 * amplitude * np.expm1(-tau * np.exp(b)) / np.expm1(-tau)
        return 0.025 * np.sqrt(-2 * (compare(profile) - compare(edges.t21)) / 123)

    best = minimize(lambda x: rms(*x), [0.5, 78, 19, 7], method="Nelder-Mead", tol=1e-9)
    assert_allclose(best.x, [0.5530, 78.316, 18.744, 6.777], atol=1e-3)
    assert_allclose([best.fun, rms(0, 78, 19, 7)], [0.02411, 0.08763], atol=1e-5)


def test_hst_table(observations):
    hst = Uvlf(error_floor=0.2)
    z, m_uv, width, phi, sigma = np.loadtxt(observations / "UVLF_HST.txt").T
    assert_allclose([hst.z, hst.m_uv, hst.width, hst.value], [z, m_uv, width, phi])
    assert_allclose(hst.above, np.maximum(sigma, 0.2 * phi))
    for name in ("hst", "jwst"):
        assert_allclose(
            Uvlf(name).assumed, Uvlf(name, cosmology={"h": 0.7, "Omega_m": 0.3}).assumed
        )
        assert Uvlf(name, cosmology=False).assumed is None


def flat_bound(limits):
    """The flat spectrum that is 2 lower in ln L than none."""
    rows = jnp.ones(len(limits.k))
    return brentq(lambda x: limits.compare(x * rows) - limits.compare(0 * rows) + 2, 1, 1e4)


def test_data_are_not_counted_twice(observations):
    mwa = observations / "Trott2025.yaml"
    assert_allclose(np.sqrt(2 * np.sqrt(Limits(mwa).variance)), [23.0, 30.5, 34.9])
    with pytest.warns(zj.ModelWarning, match='every other one is used.*kind = "hera"'):
        hera = Limits(observations / "HERA2023.yaml")
    assert 2 * np.sqrt(hera.variance.min()) == 457
    assert flat_bound(hera) > 1.5 * flat_bound(
        Limits(observations / "HERA2023.yaml", independent=True)
    )


def test_selection_of_hera(observations):
    whole, part = Hera(), Hera(select={"z": [7, 9], "field": ["C", "D"], "k": [0, 0.5]})
    rows = np.isin(whole.measured + whole.variance, part.measured + part.variance)
    signal = spectrum(whole, lambda k: 5000 * k)
    assert len(part.k) == rows.sum() == 7 and len(set(part.nodes[0])) == 1
    assert_allclose(part.predict(signal), whole.predict(signal)[rows])
    assert Hera(dict(np.load(observations / "HERA_H1C_IDR3.npz")))(signal) == whole(signal)


def test_jwst_tables_unedited(observations):
    donnan = Uvlf(observations / "UVLF_JWST.txt")
    found = [donnan.z, donnan.m_uv, donnan.width, donnan.value, donnan.above, donnan.below]
    assert_allclose(found, np.loadtxt(observations / "UVLF_JWST.txt").T)
    harikane = Uvlf(observations / "harikane22b.ecsv")
    assert harikane.width.tolist() == [1] * 9
    assert (harikane.below[0], harikane.above[0]) == (3.92e-5, 9.59e-5)
    with pytest.raises(zj.InputError, match="scale = 1e-5"):
        Uvlf(observations / "mcleod23.ecsv")
    mcleod = Uvlf(observations / "mcleod23.ecsv", scale=1e-5)
    assert_allclose([mcleod.value[-1], mcleod.above[-1]], [9.713e-5, 4.17e-5])


def test_example_analysis_states_the_preset():
    own = {"uv.dust": False, "uv.sigma": 0}
    assert describe(EXAMPLES[:1], None).values == describe(("park19",), own).values


def test_example_priors_are_the_ranges_of_21cmemu(observations):
    limits = np.load(observations / "emulator_constants.npz")["limits"]
    limits[6:] = limits[6] - 40, 1e3 * limits[7], -limits[8, ::-1]
    priors = [next(iter(prior.items())) for prior in describe(EXAMPLES[:1], None).free.values()]
    ends = [np.log10(ends) if kind == "log_uniform" else ends for kind, ends in priors]
    assert_allclose(ends, limits, atol=1e-12)


def test_stacked_examples_are_the_sum_of_their_data(observations):
    with pytest.warns(zj.ModelWarning, match="In its prior"):
        problem = load_problem(*EXAMPLES)
    with pytest.warns(zj.ModelWarning, match="uv.sigma = 0"):
        signal = problem.signal(problem.start)
    rows = {name: len(one.predict(signal)) for name, one in problem.data.items()}
    first = {"hera": 173, "uvlf": 17, "tau": 1, "neutral_fraction": 1}
    assert rows == first | {"hera2026": 69, "mertens2025": 21}
    total = sum(one(signal) for one in problem.data.values())  # with no warning of ionized gas
    assert np.isfinite(total) and problem.log_likelihood(problem.start) == pytest.approx(total)
