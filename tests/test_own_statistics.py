"""Users' own likelihoods, priors and foregrounds, and the geometry that data assumed."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, special, stats

import zeusjax as zj
from zeusjax.inference import (
    Custom,
    Forecast,
    Global,
    Likelihood,
    Power,
    Problem,
    Tau,
    evidence,
    fisher,
    fit,
)
from zeusjax.inference.likelihoods.geometry import assumed_geometry
from zeusjax.inference.problems.priors import Priors
from zeusjax.inputs.ranges import Bounds

from .models import POP2_ONLY

BOUNDS = {"a": Bounds((0, np.inf)), "b": Bounds(), "c": Bounds()}
COVARIANCE = np.array([[4, 1.5], [1.5, 1]])


class Counts(Likelihood):
    """Galaxies through a gain, with a measurement of one of the model's parameters."""

    seen: np.ndarray
    gain: float = 1

    def grid(self):
        return {"z_uv": 6, "m_uv": [-18, -20], "m_uv_width": [1, 0.5]}

    def log_likelihood(self, signal, params, cosmology):
        ratios = jnp.append(self.gain * signal.uvlf[0] / self.seen, params.pop2.epsilon / 0.1)
        return jax.scipy.stats.norm.logpdf(ratios * cosmology.h / 0.6781, 1, 0.01)


def test_a_likelihood_of_ones_own_in_every_method():
    model = zj.Model(
        z=10, z_uv=6, m_uv=[-18, -20], m_uv_width=[1, 0.5], outputs="uvlf", **POP2_ONLY
    )
    data = {"own": Counts(1.2 * np.asarray(model(zj.Params()).uvlf[0]))}
    problem = Problem(
        data=data,
        free={"own.gain": {"uniform": [0.5, 2]}, "pop2.epsilon": {"uniform": [0.05, 0.2]}},
        **POP2_ONLY,
    )
    best = fit(problem, starts=2, progress=False)
    assert_allclose(list(best.values.values()), [1.2, 0.1], rtol=1e-4)
    forecast = fisher(problem, best.values, progress=False)
    found = evidence(problem, progress=False)
    assert_allclose(
        [found["posterior"][name].std() for name in problem.names], forecast.sigma, rtol=0.15
    )
    volume = 2 * np.pi * np.sqrt(np.linalg.det(forecast.covariance)) / (1.5 * 0.15)
    assert found.log_evidence == pytest.approx(
        best.log_likelihoods["own"] + np.log(volume), abs=0.05
    )
    assert found["log_likelihood"].sizes["point"] == 3


class Gained(eqx.Module):
    gain: float

    def __call__(self, signal, params):
        return self.gain * signal.hubble[0] + params.pop2.alpha


def test_nuisance_parameters_of_a_function():
    def gained(signal, gain, params):
        return Gained(gain)(signal, params)

    grid = {"z": 10, "outputs": "hubble"}
    for custom in (Custom(Gained(2), **grid), Custom(gained, nuisance={"gain": 2}, **grid)):
        problem = Problem(data=custom, free={"custom.gain": {"uniform": [0, 5]}}, **POP2_ONLY)
        hubble = problem.signal([1]).hubble[0]
        assert problem.start == 2 and problem.log_likelihood([3]) == pytest.approx(3 * hubble + 0.5)
    with pytest.raises(zj.InputError, match="unexpected keyword argument 'gian'"):
        Custom(gained, nuisance={"gian": 2})
    with pytest.raises(zj.InputError, match="uvlf needs a grid of"):
        Custom(gained, z=6, outputs="uvlf")


def parsed(free):
    return Priors.parse(free, BOUNDS, zj.Cosmology())


@pytest.mark.parametrize(
    ("given", "right"),
    [
        (lambda: {"log_normal": [3, 0.5]}, stats.lognorm(0.5, scale=3)),
        (lambda: dist.Gamma(2.0, 4.0), stats.gamma(2, scale=0.25)),
        (lambda: dist.Beta(0.5, 2.0), stats.beta(0.5, 2)),
        (lambda: dist.HalfCauchy(2.0), stats.halfcauchy(scale=2)),
        (lambda: dist.LogUniform(1e-5, 0.03), stats.loguniform(1e-5, 0.03)),
        (lambda: dist.Normal(1.0, 1.0), stats.truncnorm(-1, np.inf, 1, 1)),
    ],
)
@jax.numpy_rank_promotion("allow")
def test_more_priors(given, right):
    priors, u = parsed({"a": given()}), jnp.linspace(-3, 3, 7)[:, None]
    values = priors.from_scale(scaled := priors.from_normal(u))
    assert_allclose(values, right.ppf(stats.norm.cdf(u)), rtol=2e-3)
    assert_allclose([priors.ln_density(x) for x in values], right.logpdf(values[:, 0]), atol=1e-3)
    assert_allclose(priors.to_normal(scaled), u, atol=1e-8)
    assert_allclose(priors.from_angle(priors.to_angle(scaled)), scaled, rtol=1e-6)


@pytest.mark.parametrize(
    "given",
    [
        lambda: {"planck": {"names": ["c", "b"], "mean": [1, 2], "covariance": COVARIANCE}},
        lambda: {
            "p": {
                "names": ["c", "b"],
                "mean": [1, 2],
                "sigma": [2, 1],
                "correlation": [[1, 0.75], [0.75, 1]],
            }
        },
        lambda: {("c", "b"): dist.MultivariateNormal(jnp.array([1.0, 2]), COVARIANCE)},
    ],
)
@jax.numpy_rank_promotion("allow")
def test_a_correlated_gaussian(given):
    priors = parsed({"a": {"uniform": [0, 2]}} | given())
    slope = jax.jacobian(priors.from_normal)(jnp.zeros(3))[1:, 1:]
    assert_allclose(slope @ slope.T, COVARIANCE)
    right = stats.multivariate_normal([1, 2], COVARIANCE).logpdf([0, 0.5]) - np.log(2)
    assert priors.names == ("a", "c", "b") and priors.ln_density(
        jnp.array([1, 0, 0.5])
    ) == pytest.approx(right)
    with pytest.raises(zj.InputError, match="b has two priors"):
        parsed({"b": {"uniform": [0, 2]}} | given())


@jax.numpy_rank_promotion("allow")
def test_any_joint_prior_in_the_evidence_and_in_fisher():
    data = Custom(lambda x, y: -((x - 2) ** 2 + y**2) / 2, nuisance={"x": 0, "y": 0})
    heavy = dist.MultivariateStudentT(5.0, jnp.zeros(2), np.linalg.cholesky(COVARIANCE))
    problem = Problem(data=data, free={("custom.x", "custom.y"): heavy}, **POP2_ONLY)
    draws = stats.multivariate_t([0, 0], COVARIANCE, 5).rvs(400_000, 0)
    right = special.logsumexp(-np.sum((draws - [2, 0]) ** 2, axis=1) / 2) - np.log(len(draws))
    assert evidence(problem, progress=False).log_evidence == pytest.approx(right, abs=0.03)
    assert_allclose(
        fisher(problem, progress=False).fisher, np.eye(2) + 7 / 5 * np.linalg.inv(COVARIANCE)
    )


def test_normalised_and_pointwise_under_a_foreground_and_a_covariance():
    rng, z = np.random.default_rng(0), np.linspace(12, 25, 7)
    root, basis, sky = rng.normal(size=(7, 7)), rng.normal(size=(7, 2)), 5 * rng.normal(size=7)
    covariance = root @ root.T + np.eye(7)
    found = Global({"z": z, "t21": sky}, covariance=covariance, basis=basis, noise=2)
    covariance += 4 * np.eye(7)
    kept, nothing = linalg.null_space(basis.T), jnp.zeros(7)
    right = stats.multivariate_normal(cov=kept.T @ covariance @ kept).logpdf(kept.T @ sky)
    assert found.compare(nothing) + found.ln_constant() == pytest.approx(right)

    def ln_density(rows):
        wide = (covariance + 1e7 * basis @ basis.T)[np.ix_(rows, rows)]
        return (
            -(sky[rows] @ np.linalg.solve(wide, sky[rows]) + np.linalg.slogdet(2 * np.pi * wide)[1])
            / 2
        )

    left_out = [ln_density(np.arange(7)) - ln_density(np.delete(np.arange(7), i)) for i in range(7)]
    assert_allclose(found.pointwise(nothing), left_out, atol=1e-4)
    assert found.p_value(np.array([3.0])) == pytest.approx(stats.chi2.sf(3, 5))


def test_a_basis_as_a_function_of_frequency():
    table = {"MHz": np.linspace(60, 100, 9), "t21": np.arange(9) ** 2, "sigma": 1}
    own = Global(table, basis=lambda nu: nu[:, None] ** np.array([-2.5, -1.5]))
    assert_allclose(own.t21, Global(table, foreground="polynomial", terms=2).t21, atol=1e-9)
    with pytest.raises(zj.InputError, match="independent"):
        Global(table, basis=np.ones((9, 2)))


def test_p_values_with_limits_are_those_of_simulated_data():
    data = Tau({"tau": [0.05, 0.05, 0.05], "sigma": 0.01, "limit": ["", "upper", "lower"]})
    noise = np.random.default_rng(0).normal(size=(200_000, 3))
    chi_sq = noise[:, 0] ** 2 + np.sum(np.maximum(noise[:, 1:], 0) ** 2, axis=1)
    assert_allclose(
        data.p_value(np.array([1.0, 4])), [np.mean(chi_sq > x) for x in (1, 4)], atol=4e-3
    )
    assert data.ln_constant() == pytest.approx(stats.norm.logpdf(0, 0, 0.01))


def test_the_models_geometry_is_the_assumed_one_of_its_own_cosmology(model):
    signal = model(zj.Params())
    assert_allclose(
        [signal.hubble, signal.distance],
        assumed_geometry(zj.Cosmology(), np.asarray(model.z)),
        rtol=3e-5,
    )


def test_an_assumed_cosmology_stretches_as_the_factors_do():
    table = {"z": 16, "k": [0.05, 0.11, 0.3], "mu": [0, 0.5, 1], "delta_sq": 5, "sigma": 1}
    assumed = {"h": 0.7, "Omega_m": 0.3}
    (hubble, distance), (true_hubble, true_distance) = (
        assumed_geometry(c, np.array([16.0]))[:, 0] for c in (assumed, zj.Cosmology())
    )
    named = Power(table, cosmology=assumed)
    by_hand = Power(table, alpha_par=hubble / true_hubble, alpha_perp=true_distance / distance)
    noise = Forecast({"z": 16, "k": table["k"], "sigma": 1}, cosmology=assumed)
    signal = zj.Model(**named.grid(), **POP2_ONLY)(zj.Params())
    assert_allclose(named.predict(signal), by_hand.predict(signal), rtol=1e-4)
    at_the_models_mu = Power(table | {"mu": 0.6}, cosmology=assumed)
    assert_allclose(noise.predict(signal), at_the_models_mu.predict(signal), rtol=1e-12)
    with pytest.raises(zj.InputError, match="An assumed cosmology is like"):
        Power(table, cosmology={"H0": 70})
