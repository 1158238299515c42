"""A problem in cobaya, and in any sampler that takes a likelihood and a map from the unit cube."""

import logging
import shutil
from functools import partial

import cobaya
import jax
import numpy as np
import numpyro
import pytest
from cobaya.yaml import yaml_load_file
from numpy.testing import assert_allclose
from scipy import stats

import zeusjax as zj
from zeusjax.inference import Custom, Problem, load_problem

from .models import POP2_ONLY
from .reference_tables import ROOT

NAME = "zeusjax.cobaya.ProblemLikelihood"


@pytest.fixture
def example(tmp_path, monkeypatch, request):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    root = logging.getLogger()  # which cobaya takes over
    monkeypatch.setattr(root, "handlers", [])
    request.addfinalizer(partial(root.setLevel, root.level))
    return yaml_load_file("examples/cobaya.yaml")


def test_the_example_runs_and_has_the_problems_own_posterior(example):
    example["sampler"]["mcmc"] |= {"max_samples": 20, "seed": 0}
    chain = cobaya.run(example)[1].products()["sample"]
    last = chain.data.iloc[len(chain) - 1]
    with open("tilt.toml", "w") as file:
        file.write('[free]\n"cosmology.n_s" = { normal = [0.9649, 0.0042] }')
    problem = load_problem("examples/cobaya.toml", "tilt.toml")
    values = [last.pop2_epsilon, last.pop2_alpha, last.ns]
    assert len(chain) == 20 and last.pop2_epsilon == pytest.approx(0.1, rel=0.3)
    assert -last.chi2 / 2 == pytest.approx(
        float(problem.normalised_log_likelihood(values)), abs=1e-4
    )
    assert -last.minuslogprior == pytest.approx(float(problem.log_prior(values)))


class Boltzmann(cobaya.Theory):
    """Like CLASS in cobaya, it takes whichever parameters no other part claims."""

    def get_allow_agnostic(self):
        return True

    def get_can_provide_params(self):
        return ["H0"]

    def calculate(self, state, want_derived=True, **given):
        Boltzmann.given, state["derived"] = given, {"H0": 67.81}


def test_a_theory_code_keeps_its_parameters_and_every_prior_is_carried_over(example):
    with open("priors.toml", "w") as file:
        file.write("""
            [free]
            "uv.sigma" = { normal = [0.5, 0.4] }
            "pop2.pivot_mass" = { log_normal = [3e11, 0.2] }
            [free.dust]
            names = ["uv.dust_intercept", "uv.dust_slope"]
            mean = [4.4, 2]
            sigma = [0.2, 0.1]
            correlation = [[1, 0.9], [0.9, 1]]
        """)
    files = ["examples/cobaya.toml", "priors.toml"]
    own = {name: float(getattr(zj.Cosmology(), name)) for name in ("omega_b", "omega_cdm", "A_s")}
    model = cobaya.get_model(
        {
            "theory": {"boltzmann": Boltzmann},
            "likelihood": {NAME: {"problem": files, "cosmology": "classy"}},
            "params": own | {"n_s": 0.9660499, "theta_s_100": 1.04, "H0": None},
        }
    )
    problem, values = load_problem(*files), [0.11, 0.5, 0.6, 2.9e11, 4.5, 1.9]
    point = {name.replace(".", "_"): x for name, x in zip(problem.names, values, strict=True)}
    right = problem.normalised_log_likelihood(values) + problem.log_prior(values)
    assert model.logpost(point) == pytest.approx(float(right), abs=1e-4)
    assert set(Boltzmann.given) == {*own, "n_s", "theta_s_100"}


def test_the_normalised_likelihood_is_a_density_and_the_cube_gives_the_prior(example):
    problem = load_problem("examples/cobaya.toml")
    values, galaxies = problem.from_unit_cube([0.5, 0.4]), problem.data["uvlf"]
    assert_allclose(values, [np.sqrt(0.01 * 0.5), 0.6])
    at_the_data = stats.norm.logpdf(0, 0, galaxies.above).sum()
    found = problem.normalised_log_likelihood(values) - problem.log_likelihood(values)
    assert found == pytest.approx(at_the_data)
    assert jax.eval_shape(problem.normalised_log_likelihood, values).shape == ()


def test_a_prior_with_no_map_from_the_cube_is_refused():
    data = Custom(lambda signal, a, b: a * b, z=9, outputs=["hubble"], nuisance={"a": 1, "b": 1})
    with jax.numpy_rank_promotion("allow"):
        free = {("custom.a", "custom.b"): numpyro.distributions.Laplace(np.zeros(2), 1)}
        problem = Problem(data=data, free=free, **POP2_ONLY)
    with pytest.raises(zj.InputError, match="no map from a cube"):
        problem.from_unit_cube([0.5, 0.5])
