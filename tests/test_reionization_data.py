"""The likelihoods of the neutral fraction and the photoionization rate, and the default model."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from astropy import units
from numpy.testing import assert_allclose
from scipy import stats

import zeusjax as zj
from zeusjax.inference import NeutralFraction, PhotoionizationRate, Problem, fisher, load_problem
from zeusjax.inference.problems.problem import assess

from .reference_tables import ROOT

LN_10 = np.log(10)
PLANCK_TAU, PLANCK_SIGMA = 0.0544, 0.0073
Z = [5.0, 5.3, 5.6, 6.0]
SLOPE_RTOL = 1e-4  # of a central difference over 0.02% of the parameter


def signal(z, **outputs):
    arrays = {name: jnp.asarray(x, float) for name, x in outputs.items()}
    return zj.Signal(ok=jnp.array(True), z=jnp.asarray(z, float), **arrays)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("heading", "unit", "options"),
    [
        ("gamma_hi", 1, {}),
        ("gamma_per_s", 1, {}),
        ("GAMMA_HI [1/S]", 1, {}),
        ("Gamma12", 1e-12, {}),
        ("Γ₁₂", 1e-12, {}),
        (r"$\Gamma_{\rm HI,-12}$", 1e-12, {}),
        ("Gamma12 [10^-12 s^-1]", 1e-12, {}),
        ("Gamma_HI [1e-12/s]", 1e-12, {}),
        ("Gamma/(10^-13 s^-1)", 1e-13, {}),
        (r"$\langle\Gamma_{\rm HI}\rangle$ [$10^{-12}$ s$^{-1}$]", 1e-12, {}),
        ("Gamma [1/yr]", 1 / 31557600, {}),
        ("gamma_hi", 1e-12, {"units": {"gamma_hi": "Gamma12"}}),
        ("gamma_hi", 1e-12, {"scale": 1e-12}),
        ("Gamma12", 1e-12, {"columns": {"gamma_hi": "Gamma12"}}),
    ],
)
def test_units_of_the_rate(heading, unit, options):
    table = {"z": 6, heading: 5e-13 / unit, "sigma_low": 1e-13 / unit, "sigma_up": 2e-13 / unit}
    data = PhotoionizationRate(table, **options)
    found = [data(signal([6], gamma_hi=[x])) for x in (3e-13, 5e-13, 7e-13)]
    assert_allclose(found, [-2, 0, -0.5], atol=1e-9)


@pytest.mark.quick
@pytest.mark.parametrize(
    "given",
    [
        {"path": {"z": 6, "log10(Gamma/s^-1)": -12, "sigma_low": 0.1, "sigma_up": 0.2}},
        {"path": {"z": 6, "log_gamma12": "0+0.2-0.1"}},
        {"path": {"z": 6, "log_gamma12 (2 sigma)": "0+0.4-0.2"}},
        {"path": {"z": 6, "Gamma12": 1, "err_low [dex]": 0.1, "err_up [dex]": 0.2}},
        {"z": 6, "gamma_hi": -12, "sigma_low": 0.1, "sigma_up": 0.2}
        | {"units": {"gamma_hi": "log10"}},
        {"z": 6, "gamma_hi": 1e-12 / units.s, "logarithmic": True}
        | {"sigma_low": 1e-12 - 10**-12.1, "sigma_up": 10**-11.8 - 1e-12},
    ],
)
def test_logarithmic_errors_are_gaussian_in_the_logarithm(given):
    data = PhotoionizationRate(**given)
    found = [data(signal([6], gamma_hi=[10**x])) for x in (-13, -12, -11)]
    assert_allclose(found, [-50, 0, -12.5], atol=1e-9)
    assert_allclose(data.shown().error[:, 0], [1e-12 - 10**-12.1, 10**-11.8 - 1e-12])


def test_a_logarithmic_point_is_a_density_of_the_measured_value():
    data = NeutralFraction({"z": 5.5, "log_x_hi": -3, "sigma": 0.3})
    predicted = data.predict(model := signal([5.5], x_hi_volume=[0.02]))
    right = stats.lognorm(0.3 * LN_10, scale=0.02).logpdf(1e-3)
    assert_allclose([data(model) + data.ln_constant(), data.pointwise(predicted)[0]], right)
    assert_allclose(data.as_rows(predicted), 0.02)
    linear = NeutralFraction({"z": 5.5, "log_x_hi": -3, "sigma": 0.3}, logarithmic=False)
    assert linear(model) == pytest.approx(-((0.019 / (10**-2.7 - 1e-3)) ** 2) / 2)


def test_limits_beside_logarithmic_points():
    table = {"z": [5.5, 5.7, 5.9], "log_x_hi": [">-3", "<-2", "<-1"], "sigma": [0.5, 0.5, None]}
    data = NeutralFraction(table)
    assert data(signal(table["z"], x_hi_volume=[0.5, 1e-9, 0])) == 0
    assert data(signal(table["z"], x_hi_volume=[1e-4, 0.1, 0.2])) == pytest.approx(-6)
    stated = NeutralFraction({"z": 6, "log_x_hi (2 sigma upper limit)": -2, "sigma": 0.5})
    assert stated(signal([6], x_hi_volume=[0.01])) == pytest.approx(-2)
    upper = PhotoionizationRate({"z": 6, "gamma12_upper_limit": 0.2})
    assert upper(signal([6], gamma_hi=[4e-13])) == pytest.approx(-2)


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        ({"gamma_hi": 0.5, "sigma": 0.1}, {}, r"would be 0.5/s.*1e-12/s"),
        ({"log_gamma": -0.3, "sigma": 0.1}, {}, r"would be 0.501/s"),
        ({"gamma_hi": -12.3, "sigma": 0.1}, {}, "If it is a log10"),
        ({"gamma_hi": 5e-13, "sigma": 0.1}, {}, "its error would be 0.1/s"),
        ({"Gamma12": 0.5, "sigma": 1e-13}, {}, "its error would be 1e-25/s"),
        ({"Gamma12": 0.5, "sigma": 0.1}, {"scale": 1e-12}, "would be 5e-25/s"),
        ({"Gamma12 [1/s]": 0.5, "sigma": 0.1}, {}, "in 1/s and in 1e-12/s"),
        ({"Gamma [K]": 0.5, "sigma": 0.1}, {}, "no unit that converts to 1/s"),
        ({"gamma": 5e-13, "gamma_lo": 4e-13, "gamma_hi": 6e-13}, {}, "both give gamma_hi"),
        ({"Gamma12": ">0.2"}, {}, "needs an error"),
        ({"Gamma12": 0.1, "sigma": 0.2}, {"logarithmic": True}, "has no logarithm"),
        ({"Gamma12": 0.5, "sigma": 0.1}, {"sigma_up": 0.1}, "cannot take sigma_up too"),
        ({"Gamma12": 0.5, "sigma": 0.1, "z": 4.9}, {}, "outside the model's range"),
    ],
)
def test_refusals(table, options, message):
    with pytest.raises(zj.InputError, match=message):
        PhotoionizationRate({"z": 6} | table, **options)


def test_the_rate_needs_bubbles():
    with pytest.raises(zj.InputError, match="gamma_hi needs bubbles = true"):
        Problem(data=PhotoionizationRate(z=6, gamma_hi=2e-13, sigma=1e-13), physics="zeus21")


def test_warnings_in_the_tail():
    with pytest.warns(zj.ModelWarning, match="within ionized gas"):
        NeutralFraction(z=5.1, x_hi=3e-5, sigma=1e-5)
    with pytest.warns(zj.ModelWarning, match="excludes nothing"):
        NeutralFraction(z=5.5, x_hi=1e-3, limit="lower")
    with pytest.warns(zj.ModelWarning, match="ends abruptly"):
        NeutralFraction({"z": 5.5, "log_x_hi": -3, "sigma": 0.3})(signal([5.5], x_hi_volume=[0]))


@pytest.fixture(scope="module")
def history():
    """The default model at an escape fraction of Pop II, and its derivative in that."""
    model = zj.Model(z=Z, outputs=["x_hi", "x_hi_volume", "tau"])

    @jax.jit
    def with_slope(model, f_esc):
        def outputs(f_esc):
            found = model(zj.Params().replace({"pop2.f_esc": f_esc}))
            return {name: getattr(found, name) for name in model.outputs}

        return jax.jvp(outputs, (f_esc,), (1.0,))

    return lambda f_esc: with_slope(model, float(f_esc))


def test_the_defaults_meet_planck_and_end_reionization(history):
    found, _ = history(zj.Params().pop2.f_esc)
    assert abs(found["tau"] - PLANCK_TAU) < PLANCK_SIGMA
    assert max(found[name][Z.index(5.3)] for name in ("x_hi", "x_hi_volume")) < 0.1


@pytest.mark.parametrize("measured", [1e-4, 1e-2, 0.3])
@pytest.mark.parametrize("z", Z)
def test_the_tail_leads_a_fit_toward_the_data(history, z, measured):
    data = NeutralFraction({"z": z, "x_hi": measured, "sigma [dex]": 0.3})

    def ln_l(outputs):
        return data(signal(Z, x_hi_volume=outputs["x_hi_volume"]))

    for f_esc in (0.06, 0.12, 0.25):
        outputs, slopes = history(f_esc)
        slope = jax.jvp(ln_l, (outputs,), (slopes,))[1]
        low, high = (ln_l(history(f_esc * x)[0]) for x in (0.9999, 1.0001))
        assert_allclose(slope, (high - low) / (2e-4 * f_esc), rtol=SLOPE_RTOL)
        # More photons help where the model is too neutral, and the pull never fades.
        pull = np.log10(outputs["x_hi_volume"][Z.index(z)] / measured) / 0.3
        assert f_esc * slope / pull > 0.3


def test_a_forecast_of_logarithms_does_not_depend_on_what_was_measured():
    data = PhotoionizationRate({"z": [5, 6], "log_gamma": -14, "sigma": 0.1})
    problem = Problem(data=data, free={"pop2.f_esc": {"log_uniform": [0.01, 1]}}, pop3=False)
    low, high = (
        np.log10(assess(problem, problem._vector([x])).predictions["photoionization_rate"])
        for x in (0.049995, 0.050005)
    )
    right = 0.1 / np.linalg.norm((high - low) / 1e-5)
    assert_allclose(fisher(problem, [0.05], progress=False).sigma, right, rtol=SLOPE_RTOL)


def test_the_example_of_the_forest():
    data = load_problem(ROOT / "examples" / "forest.toml").data
    assert data["photoionization_rate"].value[0] == pytest.approx(5.57e-13, rel=1e-9, abs=0)
    assert data["neutral_fraction"].in_log.all() and data["neutral_fraction"].shown().logarithmic
