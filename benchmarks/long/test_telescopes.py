"""Bands against light cones and fine grids, and noise against 21cmSense, for the model's signal.

Run it with -s for the figures of docs/telescopes.md.
"""

import contextlib
import time
from itertools import pairwise

import numpy as np
import py21cmsense as sense
import pytest
from astropy import units
from numpy.testing import assert_allclose
from scipy.integrate import cumulative_trapezoid
from scipy.interpolate import CubicSpline
from scipy.signal import get_window

import zeusjax as zj
from tests.models import POP2_ONLY
from tests.skies import LINE_MHZ
from tests.test_docs import FORECAST, blocks
from tests.test_forecasts import AGREEMENT, around, own
from zeusjax.inference import Forecast, Power

LIGHT_CONES = 0.1  # the accuracy of a map's own power
QUADRATURE = 0.01
SIZE, CELLS, SEEDS = 384.0, 64, 96
EDGES = np.array([0.06, 0.12, 0.2, 0.35])  # of k in the plane of the slice [1/Mpc]
COLD = zj.Params().replace({"pop2.l40": 0.01})


def slice_window(nodes):
    """From Delta^2 at these k to the power of a slice, which sums the modes across it."""
    axis = 2 * np.pi * np.fft.fftfreq(CELLS, SIZE / CELLS)
    x, y, along = np.meshgrid(axis[1:], axis, axis, indexing="ij")
    k, in_plane = np.sqrt(x**2 + y**2 + along**2), np.hypot(x, along)
    nearest = np.rint(np.interp(np.log(k), np.log(nodes), np.arange(len(nodes)))).astype(int)
    rows = []
    for low, high in pairwise(EDGES):
        inside = (in_plane >= low) & (in_plane < high)
        total = np.bincount(nearest[inside], 2 * np.pi**2 / k[inside] ** 3, len(nodes))
        rows.append(total / SIZE / (inside.sum() / CELLS))
    return np.array(rows)


def slice_power(cone, centre, width, taper):
    """The tapered power of one band of a light cone, in each bin [mK^2 Mpc^2]."""
    nu, cell = LINE_MHZ / (1 + np.asarray(cone.z)), cone.cell_size
    shape = np.interp((nu - centre) / width, np.linspace(-0.5, 0.5, 999), taper(999), 0, 0)
    shape *= np.sqrt(-np.gradient(nu))  # a telescope's channels are even in frequency
    field = (np.asarray(cone.t21) - np.asarray(cone.t21).mean(axis=0)) * shape
    power = np.abs(np.fft.fft2(field)[1:]) ** 2 * cell**2 / (CELLS * np.sum(shape**2))
    across, along = (2 * np.pi * np.fft.fftfreq(n, cell) for n in field.shape)
    k = np.hypot(across[1:, None], along)
    return np.histogram(k, EDGES, weights=power)[0] / np.histogram(k, EDGES)[0]


def test_the_band_average_is_the_power_of_a_light_cone():
    """In the middle of this band, coupling and heating cancel, and the power dips fivefold."""
    centre, width, nodes = 82.0, 24.0, np.geomspace(0.055, 0.7, 100)
    settings, params = POP2_ONLY | {"mu": 0}, zj.Params()
    model = zj.Model(z=np.linspace(14, 19.5, 12), outputs="t21", **settings)
    box = zj.maps.Box(model, size=SIZE, cells=CELLS)
    cones = [box.light_cone(params, box.fields(seed)) for seed in range(SEEDS)]
    sums = (window := slice_window(nodes)).sum(axis=1)
    table = {"frequency": centre, "k": EDGES[1:], "delta_sq": 1, "sigma": 1}
    options = {"window": window / sums[:, None], "window_k": nodes}
    tapers = {"none": "boxcar", "blackman-harris": "blackmanharris"}
    data = {name: Power(table, bandwidth=width, taper=name, **options) for name in tapers}
    instant = Power(table, **options)
    signal = zj.Model(**sum(data.values(), instant).grid(), **settings)(params)
    for name, theirs in tapers.items():
        found = [
            slice_power(c, centre, width, lambda n, t=theirs: get_window(t, n, False))
            for c in cones
        ]
        ratio, plain = (
            found / (sums * np.asarray(x.predict(signal))) for x in (data[name], instant)
        )
        error = ratio.std(axis=0) / SEEDS**0.5
        print(f"{name}: over the band {ratio.mean(0)} +- {error}, at its centre {plain.mean(0)}")
        assert_allclose(ratio.mean(axis=0), 1, atol=LIGHT_CONES)
        assert name != "none" or plain.mean(axis=0).max() > 1 + 3 * LIGHT_CONES


BANDS = Power(
    {"frequency": np.arange(60, 225, 8), "k": 0.2, "delta_sq": 1, "sigma": 1}, bandwidth=8
)
FINE = np.geomspace(6, 26, 400) - 1


@pytest.fixture(scope="module")
def hera_127(observations):
    return Forecast(observations / "21cmsense_hera_z8.h5", z=8)


@pytest.fixture(scope="module")
def fine():
    """The default model without Pop III."""
    z, outputs = [*FINE, *BANDS.grid()["z"]], ["delta_sq_21", "x_hi", "tau_z", "hubble"]
    return zj.Model(z=z, k=0.2, outputs=outputs, pop3=False)


@pytest.mark.parametrize("params", [zj.Params(), COLD], ids=["default", "cold"])
def test_a_few_redshifts_stand_for_a_band(fine, params):
    signal = fine(params)
    power = CubicSpline(FINE, signal.delta_sq_21[: len(FINE), 0])
    nu = LINE_MHZ / (1 + BANDS.z[:, None]) + np.linspace(-3.98, 3.98, 200)
    right = power(LINE_MHZ / nu - 1).mean(axis=1)
    error = np.abs(BANDS.predict(signal) / right - 1)[right > 1e-3 * right.max()]
    instant = np.abs(power(BANDS.z) / right - 1).max()
    print(f"largest error {error.max():.2%}, and {instant:.0%} for the centre alone")
    assert error.max() < QUADRATURE


def test_the_depth_with_bubbles(fine):
    signal = fine(zj.Params())
    x_hi, hubble, depth = (
        np.asarray(x[: len(FINE)]) for x in (signal.x_hi, signal.hubble, signal.tau_z)
    )
    right = cumulative_trapezoid((1 - x_hi) * (1 + FINE) ** 2 / hubble, FINE, initial=0)
    assert_allclose((depth - depth[0]) / (depth[-1] - depth[0]), right / right[-1], atol=2e-3)
    print(f"exp(-2 tau) at z = 6, 8, 25: {np.exp(-2 * np.interp([6, 8, 25], FINE, depth))}")


@pytest.mark.filterwarnings("ignore:The gas is")
def test_a_file_rescaled_to_a_bright_model(hera_127):
    """The paper's model has no bubbles to dim this cold gas."""
    forecast = hera_127.around(zj.Model(**hera_127.grid(), **POP2_ONLY)(COLD))
    array = sense.Observatory.from_profile("HERA-H1C-IDR3", antpos=sense.hera(7, 14.6 * units.m))
    right = own(array, 8, CubicSpline(forecast.k, forecast.delta_sq)).calculate_significance()
    print(f"S/N {forecast.signal_to_noise():.1f}, and from 21cmSense {right:.1f}")
    assert forecast.signal_to_noise() == pytest.approx(right, rel=AGREEMENT)


@pytest.mark.parametrize(
    ("name", "z"), [("ska-low", 8), ("ska-low", 17), ("hera", 8), ("hera", 17), ("mwa", 8)]
)
def test_each_array_against_21cmsense(name, z):
    array = sense.Observatory.from_profile(
        {"ska-low": "SKA-LOW1-core", "hera": "HERA-H1C-IDR3", "mwa": "MWA-PhaseII"}[name]
    )
    if name == "hera":
        array = array.clone(antpos=sense.hera(11, 14.6 * units.m, split_core=True))
    forecast = Forecast(name, z=z)
    for level in (30, 3000)[: 1 if name == "mwa" else 2]:
        found = around(forecast, lambda k, level=level: level * k**0.5).signal_to_noise()
        right = own(array, z, lambda k, level=level: level * k**0.5).calculate_significance()
        print(f"{name} at z = {z}: {found:.4g}, which is {found / right:.3f} of 21cmSense's")
        assert found == pytest.approx(right, rel=AGREEMENT)


def test_the_tutorial_forecasts_pop3_around_the_best_fit(observations, monkeypatch, tmp_path):
    monkeypatch.setenv("ZEUSJAX_DATA", str(observations.resolve()))
    found, start = {}, time.process_time()
    with contextlib.chdir(tmp_path):
        exec("".join(blocks(FORECAST, "python")), found)
    print(f"{time.process_time() - start:.0f} CPU-seconds")
    sigma = found["forecast"].sigma
    assert found["best"].converged and np.isfinite(sigma).all()
    assert sigma.sel(parameter=["log10(pop3.epsilon)", "log10(pop3.l40)"]).max() < 1
