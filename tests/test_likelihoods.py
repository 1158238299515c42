"""Each likelihood against its formula, on signals made by hand."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import zeusjax as zj
from zeusjax.inference import Custom, Forecast, Global, Limits, NeutralFraction, Power, Tau, Uvlf
from zeusjax.inference.likelihoods.limits import ln_normal_cdf
from zeusjax.inputs.case import Case
from zeusjax.inputs.settings import Settings

from .models import POP2_ONLY

pytestmark = pytest.mark.quick

Z = np.linspace(12, 25, 9)


@pytest.fixture
def write(tmp_path):
    def written(name, header, *columns):
        rows = [",".join(map(str, row)) for row in zip(*columns, strict=True)]
        (tmp_path / name).write_text("\n".join([header, *rows]))
        return tmp_path / name

    return written


def signal(ok=True, **outputs):
    case = Case(zj.Params(), zj.Cosmology(), jnp.array(0.6), Settings.checked(physics="zeus21"), ())
    arrays = {name: jnp.asarray(x, float) for name, x in outputs.items()}
    return zj.Signal(ok=jnp.array(ok), _case=case, **arrays)


def test_power_with_errors_or_a_covariance(write):
    path = write("p.csv", "z,k,delta_sq,sigma", [16, 12, 12], [0.2, 0.2, 0.1], [5, 6, 7], [1, 2, 4])
    model = signal(z=[12, 16], k=[0.1, 0.2], delta_sq_21=[[3, 4], [9, 8]])
    assert Power(path)(model) == pytest.approx(-(9 + 1 + 1) / 2)
    covariance, residual = np.array([[2, 1, 0], [1, 3, -1], [0, -1, 4]]), np.array([3, -2, -4])
    found = Power(path, covariance=write("c.csv", "", *covariance))(model)
    assert found == pytest.approx(-residual @ np.linalg.solve(covariance, residual) / 2)
    assert_allclose(Power(path, h=0.5).k, [0.1, 0.1, 0.05])
    with pytest.raises(zj.InputError, match="not positive definite"):
        Power(path, covariance=write("c.csv", "", *-covariance))


def test_mu_column_and_alcock_paczynski(write):
    """P(k, mu) is the true P at the true k and mu, over the ratio of the volumes."""
    k, mu, along, across = np.array([0.05, 0.11, 0.3]), np.array([0, 0.5, 1]), 1.1, 0.95
    path = write("p.csv", "z,k,mu,delta_sq,sigma", [20] * 3, k, mu, [1] * 3, [1] * 3)
    stretched = Power(path, alpha_par=along, alpha_perp=across)
    true_k = np.hypot(k * mu / along, k * np.sqrt(1 - mu**2) / across)
    grid = stretched.grid()
    model = zj.Model(**grid | {"k": [*true_k, *k, *grid["k"]]}, **POP2_ONLY)

    def at(mu, first):
        spectra = [model(zj.Params(), mu=x).delta_sq_21[0, first + i] for i, x in enumerate(mu)]
        return np.array(spectra)

    right = at(k * mu / along / true_k, 0) * (k / true_k) ** 3 / (along * across**2)
    assert_allclose(stretched.predict(model(zj.Params())), right, rtol=1e-4)
    assert_allclose(Power(path).predict(model(zj.Params())), at(mu, 3), rtol=1e-9)


def test_global_signal_in_redshift_or_megahertz_and_kelvin(write):
    model = signal(z=Z, t21=-Z)
    by_z = Global(write("a.csv", "z,t21,sigma", Z, 2 - Z, [4] * 9))
    header, nu = "Frequency (MHz),T21 [K],sigma [K]", 1420.405751768 / (1 + Z)
    by_frequency = Global(write("b.csv", header, nu, (2 - Z) / 1e3, [0.004] * 9))
    assert_allclose([by_z(model), by_frequency(model)], -9 / 8)


def test_foreground_and_noise_are_marginalised_as_a_wide_gaussian(write):
    rng, x = np.random.default_rng(0), 1420.405751768 / (1 + Z) / 75
    basis, sigma = x[:, None] ** (np.arange(3) - 2.5), rng.uniform(1, 3, 9)
    sky = basis @ [300, -20, 5] + rng.normal(size=9)
    path = write("sky.csv", "z,t21,sigma", Z, sky, sigma)
    found, right = [], []
    for noise, t21 in ((0, 0 * Z), (0, np.sin(Z)), (5, np.sin(Z))):
        likelihood = Global(path, foreground="polynomial", terms=3, noise=noise)
        found.append(likelihood(signal(z=Z, t21=t21)))
        covariance = np.diag(sigma**2 + noise**2) + 1e8 * basis @ basis.T
        misfit = (sky - t21) @ np.linalg.solve(covariance, sky - t21)
        right.append(-(misfit + np.linalg.slogdet(covariance)[1]) / 2)
    assert_allclose(np.diff(found), np.diff(right), atol=1e-4)


def test_limits_in_millikelvin(tmp_path):
    text = "data:\n  z: [12, 16]\n  k: [[0.2, 0.4], [0.2]]\n  delta: [[10, null], [20]]"
    (tmp_path / "l.yaml").write_text(text)
    found = Limits(tmp_path / "l.yaml", h=0.5)(
        signal(z=[12, 16], k=[0.1], delta_sq_21=[[30], [90]])
    )
    widths = np.hypot([50, 200], [6, 18])
    assert found == pytest.approx(stats.norm.logcdf(np.array([-30, -90]) / widths).sum())


def test_limits_are_exact_far_into_the_tail():
    x = np.concatenate([np.linspace(-25, 5, 61), -np.geomspace(30, 1e12, 20)])
    found, slope = jax.jvp(ln_normal_cdf, (jnp.asarray(x),), (jnp.ones(len(x)),))
    assert_allclose(found, special.log_ndtr(x), rtol=1e-9)
    assert_allclose(slope, np.sqrt(2 / np.pi) / special.erfcx(-x / np.sqrt(2)), rtol=1e-9)


def test_forecast_leaves_out_infinite_errors(write):
    write("klist_a_0.054.txt", "", [0.1, 0.2, 0.4])
    forecast = Forecast(write("Errlist_a_0.100.txt", "", [2, "inf", 4]))
    assert_allclose([forecast.k, forecast.z], [[0.07, 0.28], [13.20405751768] * 2])
    grid = {"z": forecast.z[:1], "k": forecast.k}
    forecast = forecast.around(signal(**grid, delta_sq_21=[[10, 20]]))
    assert forecast(signal(**grid, delta_sq_21=[[12, 12]])) == pytest.approx(-2.5)


def test_luminosity_function_with_asymmetric_errors_and_limits(write):
    columns = [12] * 4, [-21, -20, -19, -18], ["<2", 10, 10, 5], ["", -1, -1, ""], ["", 4, 4, 2]
    path = write(
        "u.csv", "z,M_UV,phi [1e-5],sigma_low,sigma_up,limit", *columns, ["", "", "", "upper"]
    )
    grid = {"z_uv": [12], "m_uv": columns[1], "m_uv_width": [0.5] * 4}
    assert Uvlf(path)(signal(**grid, uvlf=[[4e-5, 8e-5, 14e-5, 1e-5]])) == pytest.approx(
        -(4 + 4 + 1) / 2
    )
    assert Uvlf(path)(signal(**grid, uvlf=[[0, 1e-4, 1e-4, 9e-5]])) == pytest.approx(-2)


def test_likelihoods_add_and_a_failed_signal_gives_minus_infinity():
    own = Custom(lambda s: s.t21[0] - 2 * s.t21[1], z=[9, 6])
    total = Tau() + NeutralFraction(z=6, x_hi=0.06, sigma=0.05, limit="upper") + own
    assert total.grid()["z"].tolist() == [6, 9] and own.grid()["z"].tolist() == [9, 6]
    assert set(total.grid()["outputs"]) == {"tau", "x_hi_volume", "t21"}

    def ln_l(tau, ok):
        return total(signal(ok, z=[6, 9], tau=tau, x_hi_volume=[0.16, 0.9], t21=[1, 5]))

    assert ln_l(0.0544 + 0.0073, True) == pytest.approx(-0.5 - 2 + 3)
    assert jax.value_and_grad(ln_l)(np.nan, False) == (-np.inf, 0)


def test_signal_on_another_grid_is_refused():
    with pytest.raises(zj.InputError, match="grid lacks 7"):
        NeutralFraction(z=7, x_hi=0.5, sigma=0.1)(signal(z=[6, 8], x_hi_volume=[0, 1]))


def test_a_signal_that_lacks_what_a_likelihood_reads_is_refused():
    angled = Power({"z": 12, "k": 0.2, "mu": 1, "delta_sq": 5, "sigma": 1})
    with pytest.raises(zj.InputError, match=r"needs delta_sq_21_l0. Build Model"):
        angled(signal(z=[12], k=[0.2], delta_sq_21=[[5]]))
    with pytest.raises(zj.InputError, match="needs a signal that a Model gave"):
        Custom(lambda s: s.t21[0], z=9)(
            zj.Signal(ok=jnp.array(True), z=jnp.full(1, 9.0), t21=jnp.ones(1))
        )
