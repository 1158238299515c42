"""The model with bubbles: against the slow solver, and its own outputs and switches."""

from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import simpson
from scipy.interpolate import CubicSpline

import zeusjax as zj
from zeusjax.inference import NeutralFraction, Power, Problem

from .accuracy import bubble_errors
from .full_cases import CASES, HISTORY, MULTIPOLES, RATES, load, row, signal_of, unusual
from .models import ionized
from .reference_tables import converged

MEAN_RTOL = 0.005
TAU_ATOL = 1e-4  # an error of 0.003 in x_hi, over the span of reionization


@pytest.fixture(scope="module")
def bubbles():
    return load("default")[0]


@pytest.mark.parametrize("case", CASES)
def test_case_meets_the_slow_solver(case):
    signal, right = signal_of(case), converged(case, "full")
    assert signal.ok and signal.resolved
    at_rest = {"delta_sq_21": signal.delta_sq_21 - signal.delta_sq_21_vcb}
    errors = bubble_errors(SimpleNamespace(**vars(signal) | at_rest), right)
    assert {name: error for name, error in errors.items() if not error <= 1} == {}
    for name in HISTORY + RATES:
        found = getattr(signal, name)
        assert_allclose(found, right.get(name, 0), rtol=MEAN_RTOL, err_msg=name)
    assert signal.tau == pytest.approx(right["tau"][0], abs=TAU_ATOL)


@pytest.mark.parametrize(("name", "rtol"), [("model", 1e-6), ("bubbles", 1e-6)])
def test_multipoles_are_those_of_the_directions(name, rtol, request):
    """The walk cuts its variance at 0, so its power is not exactly a polynomial in mu."""
    model, params = request.getfixturevalue(name), zj.Params()
    mu, weights = np.polynomial.legendre.leggauss(5)
    signals = [model(params, mu=one) for one in mu]
    power = np.array([signal.delta_sq_21 for signal in signals])
    for order, output in zip((0, 2, 4), MULTIPOLES, strict=True):
        legendre = np.polynomial.Legendre.basis(order)(mu)
        right = np.tensordot((order + 0.5) * weights * legendre, power, 1)
        assert_allclose(getattr(signals[0], output), right, rtol=rtol, atol=1e-6)


def test_the_spherical_mean_is_that_of_the_directions(model):
    mu, weights = np.polynomial.legendre.leggauss(5)
    signals, mean = [model(zj.Params(), mu=one) for one in mu], model(zj.Params(), mu="spherical")
    for output in ("delta_sq_21", "delta_sq_21_linear", "delta_sq_density_21"):
        right = np.tensordot(weights / 2, [getattr(signal, output) for signal in signals], 1)
        assert_allclose(getattr(mean, output), right, rtol=1e-6, atol=1e-6)
    assert 'mu = "spherical"' in mean.to_xarray().attrs["case"]


def test_the_default_power_is_the_monopole(full):
    mean, signal = full(zj.Params()), signal_of("default")
    here, there = (
        np.ix_(np.isin(one.z, other.z), np.isin(one.k, other.k))
        for one, other in ((mean, signal), (signal, mean))
    )
    assert mean.delta_sq_21[here].size >= 4
    assert_allclose(mean.delta_sq_21[here], signal.delta_sq_21_l0[there], rtol=1e-4)


def test_the_mean_free_path_is_a_power_law_about_z_6():
    """Without photoheating, a redshift's bubbles feel the path at that redshift alone."""
    plain = {"feedback.photoheating": 0}
    evolving = signal_of("default", plain | {"igm.mean_free_path_index": -4})
    for z in (5.6, 6, 8):
        fixed = signal_of("default", plain | {"igm.mean_free_path": 50 * ((1 + z) / 7) ** -4})
        at = row(fixed, z)
        for name in ("x_hi", "gamma_hi", "delta_sq_21"):
            assert_allclose(getattr(evolving, name)[at], getattr(fixed, name)[at], rtol=1e-6)
        assert evolving.x_hi[at + 1] > fixed.x_hi[at + 1]


def test_very_hot_gas_without_bubbles_has_no_absurd_power():
    soft = {"l40": 300, "alpha_x": -2.5, "e0": 100, "f_esc": 0, "epsilon": 0.03, "alpha": 1}
    hot = {f"pop3.{name}": value for name, value in soft.items()}
    hot |= {"pop3.pivot_mass": 1e8, "pop3.n_lw": 100, "pop3.dlog10_epsilon_dz": 0.15}
    hot |= {"pop2.f_esc": 0, "pop2.epsilon": 0.01, "pop2.l40": 0.01, "pop2.n_lw": 1e5}
    hot |= {"pop2.pivot_mass": 1e10, "pop2.alpha": 1.5, "pop2.dlog10_epsilon_dz": 0.15}
    hot |= {"feedback.a_lw": 8, "feedback.beta_lw": 1, "feedback.a_vcb": 0}
    signal = signal_of("default", hot)
    heated = np.asarray(signal.t_k) > 1000
    assert signal.ok and heated.sum() > 5
    # Hot gas emits under 40 mK, which leaves no room for a power of (40 mK)^2.
    assert 0 <= signal.delta_sq_21[heated].min() <= signal.delta_sq_21[heated].max() < 40**2


def test_the_spectra_of_the_gas_have_answers_for_the_rarest_sources():
    signal = signal_of("high-turnover", {"pop2.turnover_mass": 1e10})
    assert signal.ok and (signal.delta_sq_x_alpha > 0).all() and (signal.delta_sq_t_k > 0).all()


@pytest.fixture(scope="module")
def history():
    """The preset, on redshifts that resolve reionization."""
    grid = {"grid.z": np.linspace(5, 35, 301), "grid.r_bubble": np.geomspace(1, 300, 200)}
    names = ["x_hi", "x_hi_volume", "tau", "z_midpoint", "bubble_fraction", "bubble_sizes"]
    return zj.load("park19", overrides=grid | {"model.outputs": [*names, "hubble"]})


def test_optical_depth_and_midpoint_follow_the_neutral_fraction(history):
    model, params = history
    short, long = (model(params.replace({"igm.mean_free_path": path})) for path in (10, 200))
    for signal in (short, long):
        assert CubicSpline(signal.z, signal.x_hi)(signal.z_midpoint) == pytest.approx(0.5, abs=1e-3)
        assert (signal.x_hi_volume >= signal.x_hi - 1e-6).all()  # dense gas is ionized first
    electrons = 2.0511e-7 * (1 + long.z) ** 2 * (short.x_hi - long.x_hi)
    column = simpson(electrons * 299792.458 / long.hubble * 3.08568e24, x=long.z)
    assert long.tau - short.tau == pytest.approx(6.65246e-25 * column, abs=TAU_ATOL / 5)
    assert long.tau - short.tau > 20 * TAU_ATOL


@ionized
def test_midpoint_without_bubbles_and_where_there_is_none(late):
    signal = late(zj.Params())
    between = np.interp(signal.z_midpoint, signal.z, signal.x_hi)
    assert between == pytest.approx(0.5, abs=0.02) and (signal.x_hi_volume == signal.x_hi).all()
    assert late(zj.Params().replace({"pop2.f_esc": 0, "pop3.f_esc": 0})).z_midpoint == 5


def test_sizes_are_the_slope_of_the_fraction_in_bubbles(history):
    model, params = history
    signal = model(params)
    radius, at = np.asarray(signal.r_bubble), np.searchsorted(signal.z, signal.z_midpoint)
    fraction, sizes = np.asarray(signal.bubble_fraction[at]), np.asarray(signal.bubble_sizes[at])
    inside = radius > 2.2
    assert_allclose(sizes[inside], -np.gradient(fraction, np.log(radius))[inside], atol=2e-3)
    assert (signal.bubble_sizes >= -1e-12).all() and fraction[-1] < 1e-6
    assert not sizes[radius < 2].any()
    assert 0.1 < fraction[0] < 1 - signal.x_hi_volume[at]  # the rest is partly ionized


@unusual
def test_t_star_and_the_turnover_mass_work_without_bubbles():
    grid = {"z": 10, "m_uv": [-19, -12], "outputs": ["sfrd_pop2", "uvlf"], "pop3": False}
    model, params = zj.Model(**grid, physics="zeus21", accretion="hubble"), zj.Params()
    right = model(params.replace({"pop2.epsilon": 0.2}))
    atomic = 3.3e7 * (11 / 21) ** -1.5
    found = model(params.replace({"pop2.t_star": 0.25, "pop2.turnover_mass": atomic}))
    assert_allclose(found.sfrd_pop2, right.sfrd_pop2, rtol=1e-5)
    assert_allclose(found.uvlf, right.uvlf, rtol=1e-9)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"bubbles": True, "nonlinear_density": True}, "no meaning with bubbles"),
        ({"ionizing": "stellar-mass"}, 'needs accretion = "hubble"'),
        ({"k": 0.1, "outputs": ["delta_sq_x_hi"]}, "needs bubbles = true"),
        ({"outputs": ["gamma_hi"]}, "needs bubbles = true"),
        ({"response": "tinker"}, "needs bubbles = true"),
        ({"response": "moving-barrier"}, "needs bubbles = true"),
        ({"bubble_filter": "top-hat"}, "needs bubbles = true"),
        ({"r_bubble": [5]}, "without bubbles = true"),
        ({"bubbles": True, "outputs": ["bubble_sizes"]}, "needs a grid of r_bubble"),
        ({"mu": "sphere"}, 'a number or "spherical"'),
    ],
)
def test_what_has_no_meaning_is_refused(arguments, message):
    with pytest.raises(zj.InputError, match=message):
        zj.Model(z=8, physics="zeus21", **arguments)


@pytest.mark.parametrize(
    ("change", "switch"),
    [
        ({"igm.mean_free_path": 20}, "bubbles = true"),
        ({"igm.mean_free_path_index": -2}, "bubbles = true"),
        ({"feedback.photoheating": 2}, "bubbles = true"),
        ({"igm.lyman_alpha_heating": 2}, "dark_ages = true"),
        ({"pop2.t_star": 0.2}, "hubble"),
    ],
)
def test_a_value_that_has_no_effect_is_named(model, change, switch):
    with pytest.warns(zj.ModelWarning, match=f"no effect without .*{switch}"):
        assert model(zj.Params().replace(change)).ok


@pytest.mark.parametrize(
    ("name", "arguments"), [("pop2.turnover_mass", {}), ("model.mu", {"mu": "spherical"})]
)
def test_what_has_no_number_cannot_be_free(name, arguments):
    with pytest.raises(zj.InputError, match=f"{name} .*cannot vary"):
        Problem(free={name: {"uniform": [0.1, 1]}}, z=8, **arguments)


def test_likelihoods_read_the_volume_mean_and_each_direction(tmp_path):
    signal = signal_of("default")
    at, column = row(signal, 7), signal.k.tolist().index(0.2)
    assert NeutralFraction(z=7, x_hi=0.5, sigma=0.1).predict(signal) == signal.x_hi_volume[at]
    (tmp_path / "power.csv").write_text("z,k,mu,delta_sq,sigma\n7,0.2,0,1,1\n7,0.2,1,1,1\n")
    power = Power(tmp_path / "power.csv")
    right = [signal_of("default", mu=mu).delta_sq_21[at, column] for mu in (0, 1)]
    assert_allclose(power.predict(signal), right, rtol=1e-8)
    assert np.isfinite(power(signal))  # with no warning of ionized gas
