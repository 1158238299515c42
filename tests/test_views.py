"""The model as a telescope sees it: directions, bands, bins, windows and Thomson scattering."""

import tomllib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from astropy import units
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.integrate import dblquad, quad
from scipy.signal import get_window

import zeusjax as zj
from zeusjax.inference import Forecast, Global, Hera, Limits, Power
from zeusjax.inference.likelihoods.bands import TAPERS
from zeusjax.inference.likelihoods.geometry import assumed_geometry
from zeusjax.inference.problems.loading import _likelihood

from .models import POP2_ONLY
from .reference_tables import ROOT
from .skies import LINE_MHZ, depth, power, seen, sky
from .test_hera import FILE

pytestmark = pytest.mark.quick

TABLES = ROOT / "tests" / "tables"
KINDS = {Power: {"delta_sq": 5, "sigma": 1}, Limits: {"delta_sq": 5}, Forecast: {"sigma": 1}}
each_kind = pytest.mark.parametrize("kind", KINDS)
QUADRATURE = 1e-4


@each_kind
@pytest.mark.parametrize(
    "columns",
    [
        {"k": [0.1, 0.25], "mu": [0.8, -0.96]},
        {"k_perp": [0.06, 0.07], "k_par": [0.08, -0.24]},
        {"kperp [h/Mpc]": [0.12, 0.14], "k_parallel [h/Mpc]": [0.16, 0.48]},
        {"k⊥": [0.06, 0.07], "k∥": [0.08, 0.24], "k": [0.1, 0.25]},
        {"k": [0.1, 0.25], "k_par": [0.08, 0.24]},
        {"k": [0.1, 0.25], "k_perp": [0.06, 0.07]},
    ],
    ids=lambda columns: " ".join(columns),
)
def test_each_row_has_its_own_direction(kind, columns):
    options = {"h": 0.5} if "kperp [h/Mpc]" in columns else {}
    data = kind({"z": 9, **columns, **KINDS[kind]}, **options)
    assert_allclose(seen(data), power(9, np.array([0.1, 0.25]), np.array([0.8, 0.96])))
    assert kind({"z": 9, **columns, **KINDS[kind]}, **options, select={"k": [0.2, 1]}).k == [
        pytest.approx(0.25)
    ]


def test_noise_in_two_dimensions():
    cylinder = Forecast(TABLES / "noise-kperp-kpar.csv")
    assert_allclose([cylinder.k, cylinder.mu], [[0.1, 0.25, 0.5], [0.8, 0.96, 0.96]])
    assert Forecast(TABLES / "noise-mu-column.csv").mu.tolist() == [0.1, 0.9, 0.1, 0.9]
    assert len(Limits({"z": 9, "k": 0.2, "mu": [0.5, 1], "delta_sq": 5}).k) == 2  # with no warning


def test_many_cells_are_interpolated():
    across, along = np.random.default_rng(0).uniform(0.02, 1, (2, 3000))
    data = Forecast({"z": 9, "k_perp": across, "k_par": along, "sigma": 1})
    assert len(data.grid()["k"]) < 200
    assert_allclose(seen(data), power(9, data.k, data.mu), rtol=1e-6)


@pytest.mark.parametrize("taper", TAPERS)
@settings(max_examples=5)
@given(st.floats(70, 180), st.floats(0.5, 25))
def test_a_band_is_the_mean_under_the_square_of_its_taper(taper, centre, width):
    name = {"none": "boxcar"}.get(taper, taper.replace("-", ""))
    weight, nu = get_window(name, 20001, False) ** 2, centre + width * np.linspace(-0.5, 0.5, 20001)
    data = Power({"frequency": centre, "k": 0.2, **KINDS[Power]}, bandwidth=width, taper=taper)
    z, weights, _ = data.view.bands
    right = np.average(power(LINE_MHZ / nu - 1, 0.2), weights=weight)
    assert np.sum(weights * power(z, 0.2)) == pytest.approx(right, rel=QUADRATURE)


@each_kind
def test_every_way_to_give_a_band(kind):
    right = quad(lambda nu: power(LINE_MHZ / nu - 1, 0.2), 96, 104)[0] / 8
    low, high = LINE_MHZ / 104 - 1, LINE_MHZ / 96 - 1
    for columns, options in [
        ({"frequency": 100, "bandwidth": 8}, {}),
        ({"freq [GHz]": 0.1, "bandwidth [kHz]": 8000}, {}),
        ({}, {"frequency": 0.1 * units.GHz, "bandwidth": 8e6 * units.Hz}),
        ({"z_min": low, "z_max": high}, {}),
        ({"z": 13.2, "z_lower": low, "z_upper": high}, {}),
        ({"nu_min": 96, "nu_max": 104}, {}),
    ]:
        data = kind({"k": 0.2, **columns, **KINDS[kind]}, **options)
        assert seen(data) == pytest.approx(right, rel=QUADRATURE)
    mixed = kind({"frequency": [100, 150], "bandwidth": [8, None], "k": 0.2, **KINDS[kind]})
    assert_allclose(seen(mixed), [right, power(LINE_MHZ / 150 - 1, 0.2)], rtol=QUADRATURE)


def test_the_global_signal_is_averaged_over_each_channel():
    data = Global({"frequency": [70, 80], "t21": -100, "sigma": 20}, bandwidth=6)
    z = jnp.asarray(data.grid()["z"])
    found = data.predict(zj.Signal(ok=jnp.array(True), z=z, t21=1 + z))
    assert_allclose(found, LINE_MHZ * np.log([73 / 67, 83 / 77]) / 6, rtol=1e-6)


@each_kind
def test_a_bin_is_the_mean_over_its_modes(kind):
    shell = kind({"z": 9, "k_min": 0.1, "k_max": 0.3, **KINDS[kind]})
    right = quad(lambda k: k**2 * power(9, k), 0.1, 0.3)[0] / quad(np.square, 0.1, 0.3)[0]
    assert seen(shell) == pytest.approx(right, rel=QUADRATURE)

    def in_ring(along, across):
        return across * power(9, k := np.hypot(across, along), along / k)

    ends = {"k_perp_min": 0, "k_perp_max": 0.1, "k_par_min": 0.1, "k_par_max": 0.2}
    right = dblquad(in_ring, 0, 0.1, 0.1, 0.2)[0] / (0.1**3 / 2)
    assert seen(kind({"z": 9, **ends, **KINDS[kind]})) == pytest.approx(right, rel=QUADRATURE)
    whole = kind({"z": 9, "k": 0.2, "mu_min": 0, "mu_max": 1, **KINDS[kind]})
    assert seen(whole) == pytest.approx(power(9, 0.2))


@each_kind
def test_a_window_has_its_own_wavenumbers_or_mixes_the_rows(kind):
    z, k, nodes = np.array([9, 9, 12]), np.array([0.1, 0.2, 0.2]), np.array([0.05, 0.3])
    table, window = {"z": z, "k": k, **KINDS[kind]}, np.array([[0.7, 0.2], [0.4, 0.6], [0, 1]])
    right = np.sum(window * power(z[:, None], nodes), axis=1)
    assert_allclose(seen(kind(table, window=window, window_k=nodes)), right)
    assert_allclose(seen(kind(table, window=window, window_k=nodes, select={"z": 12})), right[2:])
    cells = {"k_perp": [0.03, 0], "k_par": [0.04, 0.3]}
    right = np.sum(window * power(z[:, None], nodes, np.array([0.8, 1])), axis=1)
    assert_allclose(seen(kind(table, window=window, window_k=cells)), right)
    square = np.array([[0.8, 0.2, 0], [0.1, 0.7, 0.2], [0, 0.3, 0.7]])
    found = seen(kind(table, window=square, select={"k": 0.2}))
    assert_allclose(found, (square @ power(z, k))[1:])


def test_bands_bins_and_stretches_work_together():
    table = {"z": 9, "bandwidth": 8, "k_min": 0.1, "k_max": 0.2, "mu": 0.5, **KINDS[Power]}
    plain, stretched = Power(table), Power(table, alpha_par=1.1, alpha_perp=1.1)
    assert_allclose(seen(stretched), seen(plain) / 1.1**1.5, rtol=1e-6)


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({"k": 0.2, "k_perp": 0.3, "k_par": 0.4}, {}, "k does not agree with k_perp and k_par"),
        ({"k_par": 0.4}, {}, "no column 'k_perp'"),
        ({"k": 0.2, "k_par": 0.4}, {}, "k_par cannot exceed k"),
        ({"k": 0.2, "mu": 1.2}, {}, "mu must be between"),
        ({"k_perp": 0, "k_par": 0}, {}, "k = 0 is outside"),
        ({"k": 0.2, "k_min": 0.1}, {}, "no column 'k_max'"),
        ({"k": 0.5, "k_min": 0.1, "k_max": 0.3}, {}, "k is outside its bin"),
        ({"k": 0.2, "z_min": 10, "z_max": 11}, {}, "outside its band"),
        ({"k": 0.2, "z_min": 8.5, "z_max": 9.5, "bandwidth": 3}, {}, "not that of the band"),
        ({"k": 0.2, "z_min": 3, "z_max": 10}, {}, "within the band, z"),
        ({"k": 0.2, "frequency": 100}, {}, "z is not that of the frequency"),
        ({"k": 0.2}, {"bandwidth": 8e6}, "taken to be in MHz"),
        ({"k": 0.2}, {"taper": "hann"}, "a taper but no band"),
        ({"k": 0.2}, {"bandwidth": 8, "taper": "han"}, "Did you mean 'hann'"),
        ({"k": 0.2}, {"window": [[0.5, 0.5]]}, r"shape \(1, 2\), and needs \(1, 1\)"),
        ({"k": 0.2}, {"window": [[np.nan]]}, "window is empty or not finite"),
        ({"k": 0.2}, {"window_k": [0.2]}, "give that too"),
        ({"k": 0.2, "mu": 1}, {"window": [[1]], "window_k": [0.2]}, "needs two columns"),
        ({"k": 0.2}, {"thomson": "yes"}, "true or false"),
    ],
)
def test_what_cannot_be_honoured_is_refused(columns, options, message):
    with pytest.raises(zj.InputError, match=message):
        Power({"z": 9, **columns, **KINDS[Power]}, **options)


def test_the_real_sky_is_damped_and_mock_data_are_not():
    row, right = {"z": 9, "k": 0.2}, power(9, 0.2)
    damped = right * np.exp(-2 * depth(9))
    for kind, in_full in ((Power, right), (Limits, damped), (Forecast, damped)):
        table = row | KINDS[kind]
        assert_allclose([*seen(kind(table), "full"), *seen(kind(table))], [in_full, right])
        assert_allclose(seen(kind(table, thomson=True)), damped)
        assert_allclose(seen(kind(table, thomson=False), "full"), right)
    hera = Hera(FILE)
    assert_allclose(seen(hera, "full"), seen(hera) * np.exp(-2 * depth(hera.z)))


def test_damping_is_never_left_out_in_silence():
    limits = Limits({"z": 8, "k": 0.2, "delta_sq": 500})
    with pytest.raises(zj.InputError, match="needs tau_z"):
        limits(zj.Signal(**vars(sky(limits.grid(), "full")) | {"tau_z": None}))


def test_the_depth_is_the_integral_over_the_electrons():
    z = np.concatenate([np.linspace(5, 15, 201), [35]])
    model = zj.Model(z=z, outputs=["tau", "tau_z", "x_hi", "hubble"], **POP2_ONLY)
    signal = model(zj.Params())
    per_z = np.asarray((1 - signal.x_hi) * (1 + z) ** 2 / signal.hubble)[:-1]
    steps = np.cumsum(per_z[1:] + per_z[:-1])
    found = np.asarray(signal.tau_z[1:-1] - signal.tau_z[0])
    assert_allclose(found / found[-1], steps / steps[-1], atol=3e-3)
    assert signal.tau_z[0] == pytest.approx(0.030, abs=0.001)  # ionized gas, in Planck's cosmology
    assert signal.tau_z[-1] == pytest.approx(signal.tau)


def test_a_problem_file_takes_a_window_and_the_gradient_passes_through_it(tmp_path):
    (tmp_path / "p.csv").write_text("frequency,k,delta_sq,sigma\n80,0.1,10,1\n80,0.2,20,2")
    (tmp_path / "w.csv").write_text("0.6,0.4,0\n0,0.5,0.5")
    (tmp_path / "k.txt").write_text("0.05\n0.15\n0.25")
    options = 'window = "w.csv"\nwindow_k = "k.txt"\nbandwidth = 8\ntaper = "hann"'
    data = _likelihood("power", tomllib.loads(f'path = "p.csv"\n{options}'), tmp_path)
    signal = sky(data.grid())
    slopes = jax.grad(lambda s: data.predict(s)[0], allow_int=True)(signal).delta_sq_21
    assert_allclose(slopes.sum(axis=0) @ np.asarray(signal.k), 0.6 * 0.05 + 0.4 * 0.15)


def test_cylindrical_spectrum_and_its_figure():
    across, along = np.array([0, 0.06, 0.3]), np.array([0.08, 0.4])
    signal = sky({"z": [9, 12], "k": np.geomspace(1, 0.05, 40)})
    k = np.hypot(across[:, None], along)
    right = power(np.array([9, 12])[:, None, None], k, along / k)
    assert_allclose(signal.cylindrical(across, along), right, rtol=1e-4)
    assert_allclose(jax.jit(lambda s: s.cylindrical(across, along))(signal), right, rtol=1e-4)
    with pytest.raises(zj.InputError, match="span them"):
        signal.cylindrical(0.01, 0.01)
    hubble, distance = jnp.asarray(assumed_geometry(zj.Cosmology(), np.array([10.0])))
    coarse = vars(sky({"z": [10], "k": [0.03, 0.1, 0.3, 1]}))
    with pytest.warns(zj.ModelWarning, match="coarse to interpolate"):
        figure = zj.plot.cylindrical_figure(
            zj.Signal(**coarse | {"hubble": hubble, "distance": distance}), 10
        )
    k_perp, horizon = figure.axes[0].lines[0].get_data()
    assert_allclose(horizon / k_perp, 4.03, rtol=0.01)  # H D/(c (1 + z)), from astropy's Planck18
