"""Each kind of data, on the small files of tests/tables, whose numbers are made up."""

import logging

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import zeusjax as zj
from zeusjax.cases.spectra import read_spectrum
from zeusjax.inference import Forecast, Global, Limits, NeutralFraction, Power, Problem, Tau, Uvlf
from zeusjax.inference.problems.points import at_points

from .models import POP2_ONLY
from .reference_tables import ROOT

TABLES, INF = ROOT / "tests" / "tables", np.inf


@pytest.mark.parametrize(
    "name", ["kelvin.ecsv", "unit-comment.txt", "unit-row.csv", "unit-suffix.csv"]
)
def test_global_signal_in_kelvin(name):
    found = Global(TABLES / f"global-{name}")
    assert_allclose([found.t21[:2], 1420.405751768 / (1 + found.z[:2])], [[-10, -100], [60, 70]])
    assert_allclose(found.errors.bars(), 5)


@pytest.mark.parametrize(
    ("name", "h", "rows"),
    [
        ("power-little-h.ecsv", 0.5, 3),
        ("power-unit-row.csv", 0.5, 3),
        ("power-kelvin.csv", None, 2),
        ("power-text-columns.csv", None, 2),
        ("power.ipac", None, 3),
        ("power.mrt", None, 3),
        ("power.tex", None, 3),
    ],
)
def test_power(name, h, rows):
    found = Power(TABLES / name, h=h)
    right = np.array([[10, 10, 12], [0.1, 0.2, 0.3], [7.5, 9.5, 20], [1, 2, 3]])[:, :rows]
    assert_allclose([found.z, found.k / (h or 1), found.delta_sq, found.errors.above], right)


def test_k_per_mpc_is_never_multiplied_by_h():
    assert_allclose(Power(TABLES / "power-kelvin.csv", h=0.5).k, [0.1, 0.2])


@pytest.mark.parametrize(
    ("reader", "name", "options", "value", "below", "above"),
    [
        (Uvlf, "uvlf-gpc.csv", {}, [1e-3], [1e-4], [1e-4]),
        (Uvlf, "uvlf-little-h.csv", {"h": 0.5}, [1e-3 / 8], [1e-4 / 8], [1e-4 / 8]),
        (Uvlf, "uvlf-dex.csv", {}, [1e-3], [1e-3 - 10**-3.2], [10**-2.8 - 1e-3]),
        (Uvlf, "uvlf-limit-flag.csv", {}, [1e-6, 1e-3], [INF, 1e-4], [1e-6, 1e-4]),
        (Uvlf, "uvlf-double-hash.txt", {}, [3e-4], [5e-5], [5e-5]),
        (NeutralFraction, "neutral-lolim.csv", {}, [0.06, 0.76], [INF, 0.1], [0.05, INF]),
        (NeutralFraction, "neutral-all-limits.csv", {}, [0, 0], [INF, INF], [0.11, 0.79]),
        (NeutralFraction, "neutral-limit-in-header.csv", {}, [0.09, 0.31], [INF] * 2, [0.04, 0.1]),
        (NeutralFraction, "neutral-open-ended.csv", {}, [1, 1], [0.55, 0.25], [INF, INF]),
        (Tau, "tau-limit-first.csv", {}, [0, 0.054], [INF, 0.007], [0.07, 0.007]),
    ],
)
def test_points(reader, name, options, value, below, above):
    found = reader(TABLES / name, **options)
    assert_allclose([found.value, found.below, found.above], [value, below, above])


@pytest.mark.parametrize(
    ("name", "options", "first"),
    [
        ("log-phi.csv", {"units": {"phi": "dex"}}, [1e-5, 4.988e-6, 5.849e-6]),
        ("comment-as-header.dat", {"columns": ["m_uv", "phi", "sigma"]}, [2e-5, 8e-6, 8e-6]),
        (
            "comment-as-header.dat",
            {"columns": {"m_uv": 1, "phi": 2, "sigma": 3}},
            [2e-5, 8e-6, 8e-6],
        ),
        (
            "short-header.dat",
            {"columns": ["m_uv", "phi", "sigma_low", "sigma_up"]},
            [2e-5, 6e-6, 9e-6],
        ),
        ("errdn-mab.dat", {}, [5e-6, 3e-6, 6e-6]),
    ],
)
def test_luminosity_functions_as_they_are_published(name, options, first):
    found = Uvlf(TABLES / f"uvlf-{name}", z=None if "log" in name else 8, **options)
    assert found.m_uv.tolist() == [-21, -20, -19]
    assert_allclose([found.value[0], found.below[0], found.above[0]], first, rtol=1e-4)


@pytest.mark.parametrize("word", ["value", "Measurement", "detection", "best-fit", "N/A"])
def test_a_word_for_a_measured_point_is_no_limit(tmp_path, word):
    text = (TABLES / "neutral-word-value.csv").read_text()
    (tmp_path / "x.csv").write_text(text.replace("value", word))
    columns = {"x_hi": "x", "sigma_low": "dx_lo", "sigma_up": "dx_hi", "limit": "kind"}
    found = NeutralFraction(tmp_path / "x.csv", columns=columns)
    right = [[0.1, 0.45, 0.7], [INF, 0.15, 0.12], [0.04, 0.1, INF]]
    assert_allclose([found.value, found.below, found.above], right)


def test_cells_between_tabs_keep_their_spaces(tmp_path):
    found = Global(TABLES / "global-tabs.tsv")
    assert_allclose([found.z, found.t21, found.errors.above], [[8, 9], [15, 20], [5, 5]])
    plain = ROOT / "examples" / "neutral.csv"
    (tmp_path / "x.tsv").write_text(plain.read_text().replace(",", "\t"))
    assert eqx.tree_equal(NeutralFraction(tmp_path / "x.tsv"), NeutralFraction(plain))


def test_luminosity_functions_in_other_conventions():
    assert Uvlf(TABLES / "uvlf-width.csv").width.tolist() == [1]
    logs = {"z": 6, "M_UV - 5 log h": -15, "log10(phi)": -3, "e_logphi": 0.1, "E_logphi": 0.2}
    found = Uvlf(logs, h=0.1)
    right = [-20, 1e-3, 1e-3 - 10**-3.1, 10**-2.8 - 1e-3]
    assert_allclose(np.ravel([found.m_uv, found.value, found.below, found.above]), right)


@pytest.mark.parametrize(
    ("reader", "source", "options", "message"),
    [
        (Power, TABLES / "power-two-headers.txt", {}, "row 3: it is a second header"),
        (Power, TABLES / "power-little-h.ecsv", {}, "give the value of h"),
        (Uvlf, TABLES / "uvlf-little-h.csv", {}, "give the value of h"),
        (Uvlf, TABLES / "uvlf-width.csv", {"h": 0.7}, "no column has it in its unit"),
        (Uvlf, {"z": 6, "m_uv": -18, "phi": 40, "sigma": 4}, {}, "any survey.*scale = 1e-5"),
        (Uvlf, {"z": 6, "m_uv": -18, "phi": -3, "sigma": 0.1}, {}, "If it is a log10"),
        (Uvlf, {"z": 6, "m": 27, "phi": 1e-3, "sigma": 1e-4}, {}, "Magnitudes are absolute"),
        (Tau, {"tau": 5.4, "sigma": 0.7}, {}, "in percent"),
        (Tau, {"tau": ">0.04"}, {}, "needs an error"),
        (Tau, TABLES / "tau-limit-first.csv", {"sigma": 0.01}, "cannot take sigma too"),
        (NeutralFraction, TABLES / "neutral-lolim.csv", {"z": 7}, "has a column for z"),
        (Global, {"z": [15, 17], "t21": [-0.1, -0.2], "sigma": 0.01}, {}, "Is it in K"),
        (Global, {"MHz": np.arange(50, 60), "tsky": 4000, "sigma": 1}, {}, "Is it in K"),
        (Global, {"z": 15, "MHz": 60, "t21": -90, "sigma": 5}, {}, "not that of the frequency"),
        (Global, {"z": 15, "t21": -90, "sigma": 5}, {"terms": 3}, "terms is for a polynomial"),
        (Global, {"z": 15, "t21": "<-90", "sigma": 5}, {"foreground": "edges"}, "no limit"),
        (Power, TABLES / "power-limit.csv", {"covariance": np.eye(2)}, "limit cannot have"),
        (Forecast, TABLES / "noise-two-columns.txt", {}, "give z"),
        (Forecast, TABLES / "noise-two-columns.txt", {"z": 9, "errors": "thermal"}, "HDF5"),
    ],
)
@pytest.mark.quick
def test_refusals(reader, source, options, message):
    with pytest.raises(zj.InputError, match=message):
        reader(source, **options)


def test_limits_in_the_power_and_the_global_signal():
    power = Power(TABLES / "power-limit.csv")
    assert_allclose([power.compare(jnp.array([x, 9.5])) for x in (1, 9.5)], [0, -2])
    for name, limit in (("delta_sq", "<100"), ("delta_sq (3 sigma upper limit)", 150)):
        assert Power({"z": 9, "k": 0.2, name: limit}).compare(jnp.array([50.0])) == -0.5
    line = Global({"z": [15, 17], "t21": [">-200", "<-50"], "sigma": [None, 3]}, noise=4)
    assert_allclose(line.chi_sq(jnp.array([10.0, -60])), 0)
    assert_allclose(line.chi_sq(jnp.array([-200.0, -40])), 200**2 / (200**2 + 16) + 4)


def test_noise_curves_and_the_files_of_21cmfish(tmp_path):
    found = Forecast(TABLES / "noise-two-columns.txt", z=9, select={"k": [0.15, 1]})
    assert_allclose([found.z, found.k, found.sigma], [[9, 9], [0.2, 0.5], [0.9, 6]])
    assert Forecast({"z": [8, 9], "k": 0.2, "noise [K^2]": 1e-6}).sigma == pytest.approx([1, 1])
    (tmp_path / "klist_HERA.drift_mod_0.054.txt").write_text("0.1\n0.2")
    for name in ("Errlist_HERA.drift_opt", "Errlist_HERA.drift_pess", "T_Errlist_HERA.drift_mod"):
        (path := tmp_path / f"{name}_0.100.txt").write_text("inf\n3")
        assert_allclose([Forecast(path).k, Forecast(path).sigma], [[0.14], [3]])
    (tmp_path / "klist_HERA.drift_mod_0.062.txt").write_text("0.1\n0.3")
    with pytest.raises(zj.InputError, match="differ: give k_path"):
        Forecast(path)


def test_limits_keep_the_rows_that_are_independent():
    data = {"z": [7, 7, 7], "k": [[0.2]] * 3, "delta": [[10], [20], [30]]}
    tagged = data | {"z_tags": ["Pol E-W", "Pol N-S", "Pol N-S, E-W"]}
    assert Limits({"data": tagged}).variance.tolist() == [450**2]
    assert Limits(tagged, select={"tag": "Pol E-W"}).variance.tolist() == [50**2]
    assert len(Limits(tagged, independent=True).k) == 3
    assert len(Limits(data | {"z_tags": ["Field A", "Field B", "Field C"]}).k) == 3
    with pytest.warns(zj.ModelWarning, match="may be from the same data"):
        Limits(data)
    k = np.array([0.1, 0.2, 0.3, 0.4])
    bins = {"z": 8, "k": k, "k_lower": k - 0.07, "k_upper": k + 0.07, "delta_sq": [9, 5, 7, 8]}
    with pytest.warns(zj.ModelWarning, match="every other one is used"):
        assert Limits(bins).k.tolist() == [0.2, 0.4]


def test_the_same_data_twice():
    with pytest.warns(zj.ModelWarning, match="tau and tau2 are the same"):
        Problem(data=Tau() + Tau(), **POP2_ONLY)


@pytest.mark.quick
def test_points_of_a_sweep():
    problem = Problem(z=16, **POP2_ONLY)
    for name, free, right in (("id", "pop2.l40", [1, 2]), ("kev", "pop2.e0", [500, 1000])):
        found, values = at_points(problem, TABLES / f"points-{name}.csv")
        assert (found.names, values.ravel().tolist()) == ((free,), right)
    with pytest.raises(zj.InputError, match=r"row 2: '9,690' is ambiguous.*Write 9690 or 9.690"):
        at_points(problem, TABLES / "points-thousands.csv")


def test_spectra(tmp_path):
    x_rays = read_spectrum("pop2.xray_spectrum", TABLES / "spectrum-kev.csv")
    assert_allclose([x_rays["energy"], x_rays["value"]], [[200, 2000], [1, 0.1]])
    lyman = read_spectrum("pop2.lyman_spectrum", TABLES / "spectrum-rydberg.txt")
    assert_allclose(lyman["energy"], 13.605693 * np.array([0.76, 0.88, 0.99]), rtol=1e-6)
    counted = {"E [keV]": [0.2, 2], "N [photons/s/keV]": [1, 0.1]}
    assert_allclose(read_spectrum("pop2.xray_spectrum", counted)["value"], [200, 200])
    for text, message in {
        "0.2,1\n2,0.1": "Are they in keV",
        "wavelength,flux\n200,1\n900,2": "no column 'energy'",
        "energy,flux [erg/s/nm]\n200,1\n900,2": "must be luminosity per energy",
        "A title\nn/a,4\n1000,2": "row 2: energy is 'n/a'",
    }.items():
        (tmp_path / "s.csv").write_text(text)
        with pytest.raises(zj.InputError, match=message):
            read_spectrum("pop2.xray_spectrum", tmp_path / "s.csv")
    (tmp_path / "s.csv").write_text("0.2,1\n2,0.1")
    slot = 'pop2.xray_spectrum = {module = "Tabulated", path = "s.csv", units = {energy = "keV"}}'
    (tmp_path / "case.toml").write_text(f"grid.z = [16]\n{slot}")
    assert_allclose(
        zj.load("pop2-only", tmp_path / "case.toml")[1].pop2.xray_spectrum.energy, [200, 2000]
    )


def test_a_spectrum_is_not_taken_for_photons_unless_it_says_so(tmp_path):
    slot, rows = "pop3.lyman_spectrum", (TABLES / "spectrum-hertz-flux.txt").read_text()

    def read(above, **units):
        (tmp_path / "s.txt").write_text(above + rows)
        value = read_spectrum(slot, tmp_path / "s.txt", units=units)["value"]
        return value / value[0]

    assert_allclose([read("", energy="Hz", value="erg/s/cm2/Hz/sr"), read("E[Hz] L_nu\n")], 1)
    assert_allclose(read("E[Hz] photon_flux\n"), [1, 1.25, 1.5, 1.75])
    for units in ({}, {"energy": "keV"}):
        with pytest.raises(zj.InputError, match="Are they in Hz"):
            read("", **units)
    for above in ("", "energy flux\n", "# The spectrum is in erg/s/Hz.\n"):
        with pytest.raises(zj.InputError, match="photons or energy"):
            read(above, energy="Hz")
    with pytest.raises(zj.InputError, match="photons or energy"):
        read_spectrum(slot, {"energy": [10, 13], "flux": [1, 2]})


def test_one_line_says_what_was_read(caplog):
    table = {"ref": "A", "z": [6, 6, 9], "M": [-22, -20, -20], "phi [1e-5]": ["<1", 90, 9]}
    with caplog.at_level(logging.INFO, "zeusjax"):
        Uvlf(table | {"sigma": ["", 9, 1]}, select={"z": 6})
    assert caplog.messages == [
        "Read the table in memory: 2 of 3 rows of z, m_uv [mag] from 'M', phi [1e-5], sigma, "
        "width = 0.5; 1 upper limit, 1 with no error and so taken as 1 sigma; left out ref."
    ]
