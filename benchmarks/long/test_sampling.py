"""The evidence against quadrature and a formula, and the sampler's slowest path, which is NUTS."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from tests import test_sampling as sampling
from tests.models import POP2_ONLY
from tests.test_sampling import by_quadrature, draws_of, toy
from zeusjax.inference import Global, Problem, evidence

bent = sampling.bent


def test_evidence_in_three_dimensions():
    sky = Global({"z": [12, 15, 20], "t21": [-10, -80, -30], "sigma": 15})
    free = {"pop2.epsilon": {"log_uniform": [0.01, 0.5]}, "pop2.l40": {"log_normal": [3, 1]}}
    problem = Problem(data=sky, free=free | {"pop2.alpha": {"uniform": [0.3, 0.7]}}, **POP2_ONLY)
    right = special.logsumexp(by_quadrature(problem, 24)[1]) - 3 * np.log(
        24 * 15 * np.sqrt(2 * np.pi)
    )
    assert evidence(problem, progress=False).log_evidence == pytest.approx(right, abs=0.1)


def test_evidence_of_a_gaussian_in_ten_dimensions():
    root = np.random.default_rng(0).normal(size=(10, 10)) * np.geomspace(0.01, 0.3, 10)
    covariance, centre = root @ root.T, np.linspace(-1, 1, 10)
    problem = toy(
        lambda x: jax.scipy.stats.multivariate_normal.logpdf(x, centre, covariance),
        10,
        {"normal": [0, 2]},
    )
    found = evidence(problem, progress=False)
    right = stats.multivariate_normal(centre, covariance + 4 * np.eye(10)).logpdf(0 * centre)
    assert found.log_evidence == pytest.approx(right, abs=0.05) and found.log_evidence_error < 0.02
    assert_allclose(
        draws_of(found).var(axis=0),
        np.diag(np.linalg.inv(np.linalg.inv(covariance) + np.eye(10) / 4)),
        rtol=0.25,
    )


def test_nuts_on_a_curved_posterior_with_an_interruption(tmp_path, monkeypatch):
    sampling.test_a_curved_posterior_and_an_interruption(
        tmp_path, monkeypatch, target_acceptance=0.85
    )


def test_nuts_on_a_posterior_that_bends_with_the_cosmology(bent):
    sampling.test_a_posterior_that_bends_with_the_cosmology(bent, target_acceptance=0.85)
