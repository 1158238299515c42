"""Fits and Fisher forecasts."""

import jax
import numpy as np
import numpyro
import pytest
import xarray
from numpy.testing import assert_allclose
from numpyro.infer.util import log_density

import zeusjax as zj
from zeusjax.cases.description import describe
from zeusjax.inference import Custom, Global, Problem, fisher, fit, fitting, load_problem
from zeusjax.inference.forecasting import _with_units

from .models import POP2_ONLY
from .problems import two_modes, write_galaxies
from .reference_tables import REFERENCE, table

MOCK = REFERENCE / "mock"


def test_fit_finds_the_mock_from_far_away_and_writes_a_case(zeusjax):
    away = "--set", "pop2.epsilon=0.05", "--set", "pop3.l40=20", "--set", "feedback.a_lw=5"
    status, out, err = zeusjax("fit", MOCK / "problem.toml", *away, "--starts", 1, "--quiet")
    assert (status, err) == (0, "") and "The fit converged" in out
    assert float(out.split("chi^2 = ")[1].split()[0]) < 0.5
    best = load_problem(MOCK / "problem.toml", "best.toml")
    assert -2 * best.log_likelihood(best.start) < 0.5
    assert best.params.pop2.l40 == pytest.approx(10**0.5, rel=0.3)


def test_fisher_names_a_degeneracy_and_inverts_the_rest():
    free = {name: {"log_uniform": [1e3, 1e5]} for name in ("pop2.n_alpha", "pop2.n_ion")}
    free |= {"pop2.f_esc": {"uniform": [0, 1]}, "pop3.l40": {"same_as": "pop2.l40"}}
    free |= {"pop2.l40": {"normal": [3, 0.5]}, "uv.sigma": {"uniform": [0.2, 2]}}
    problem = Problem(data=Global(MOCK / "global.csv"), free=free, **POP2_ONLY)
    with pytest.warns(zj.ModelWarning, match="uv.sigma is free, but has no effect on these data"):
        found = fisher(problem, progress=False)
    assert set(found.degenerate.splitlines()) == {"+1 pop2.n_ion -2e-05 pop2.f_esc", "uv.sigma"}

    start, sigma = np.asarray(problem.start), table("mock/global")["sigma"]
    steps = 1e-5 * np.diag(start)[[0, 1, 3]]
    slopes = [
        (problem.signal(start + h).t21 - problem.signal(start - h).t21) / (2 * h.sum())
        for h in steps
    ]
    weighted = np.array(slopes) / sigma
    right = np.linalg.inv(weighted @ weighted.T + np.diag([0, 0, 4]))[::2, ::2]
    names = ["pop2.n_alpha", "pop2.l40"]
    assert_allclose(found.covariance.sel(parameter=names, other=names), right, rtol=1e-4)
    assert np.isinf(found.sigma.sel(parameter=["pop2.n_ion", "uv.sigma"])).all()


@pytest.mark.quick
def test_fit_lists_its_distinct_optima_after_it_has_saved_the_best(tmp_path, monkeypatch):
    out, concluded, first = tmp_path / "best.toml", fitting._concluded, []
    monkeypatch.setattr(
        fitting, "_concluded", lambda *x: first.append(describe((out,), None)) or concluded(*x)
    )
    best = fit(two_modes(), out, progress=False)
    assert first[0].values["pop2.epsilon"] == pytest.approx(best.values["pop2.epsilon"])
    assert "The fit converged" in out.read_text()
    weak, strong = sorted(one.values["pop2.epsilon"] for one in best.optima)
    assert weak < 0.053 < strong and sum(one.starts for one in best.optima) == 8
    assert max(one.chi_sq for one in best.optima) < 1e-4
    assert "8 starts found 2 distinct optima" in str(best)


@pytest.mark.quick
def test_fisher_in_a_logarithm_or_an_inverse():
    problem = two_modes()
    linear = float(fisher(problem, progress=False).sigma[0])
    for kind, label, value, slope in (
        ("log10", "log10(pop2.epsilon)", -1, 10 / np.log(10)),
        ("inverse", "1/pop2.epsilon", 10, 100),
    ):
        found = fisher(problem, coordinates={"pop2.epsilon": kind}, progress=False)
        assert_allclose([found.value.sel(parameter=label), found.sigma[0]], [value, linear * slope])


def test_fisher_states_the_unit_of_each_parameter():
    bare = xarray.Dataset(dict.fromkeys(["value", "sigma", "fisher", "covariance"], 0.0))
    problem = two_modes()._with_free(("pop2.e0", "pop3.e0", "pop2.epsilon", "pop2.alpha"))
    found = _with_units(bare, problem, {"pop3.e0": "inverse", "pop2.epsilon": "log10"})
    assert found.unit.values.tolist() == ["eV", "1/(eV)", "dex", "1"]


def test_fisher_counts_a_users_own_likelihood():
    free = {"pop2.epsilon": {"log_uniform": [0.01, 0.5]}}
    coarse = Global({"z": 15, "t21": -70, "sigma": 2})
    fine = Custom(lambda s: -(((s.t21[0] + 60) / 0.02) ** 2) / 2, z=15)
    alone, both = (
        fisher(Problem(data=data, free=free, **POP2_ONLY), progress=False).sigma
        for data in (coarse, coarse + fine)
    )
    assert_allclose(alone / both, np.hypot(1, 100))


def test_fit_at_a_priors_edge_with_free_noise():
    """chi^2 is the misfit alone, and no warning says that the edge is passed."""
    sky = Global({"z": [15, 20], "t21": [-20, -100]}, noise=25)
    free = {"pop2.epsilon": {"log_uniform": [0.45, 0.5]}, "global.noise": {"uniform": [300, 400]}}
    problem = Problem(data=sky, free=free, **POP2_ONLY)
    best = fit(problem, starts=1, progress=False)
    residual = (problem.signal(best.values).t21 - sky.t21) / best.values["global.noise"]
    assert best.chi_sq == pytest.approx(float(residual @ residual)) and best.chi_sq < 1
    assert 0.45 <= best.values["pop2.epsilon"] <= 0.5 and best.values["global.noise"] >= 300


def test_ties_cosmology_and_nuisance_parameters_are_free_like_any_other(tmp_path):
    (tmp_path / "sky.csv").write_text("z,t21\n17,-100\n20,-80")
    (tmp_path / "problem.toml").write_text("""
        [model]
        physics = "zeus21"
        pop3 = false
        [free]
        "pop2.l40" = { same_as = "pop3.l40" }
        "pop3.l40" = { log_uniform = [0.01, 300] }
        "cosmology.n_s" = { normal = [0.9649, 0.0042] }
        "sky.noise" = { uniform = [1, 50] }
        [[data]]
        kind = "global"
        path = "sky.csv"
        name = "sky"
    """)
    problem = load_problem(tmp_path / "problem.toml")
    params = zj.Params().replace({"pop2.l40": 10, "pop3.l40": 10})
    t21 = problem.model(params, cosmology=zj.Cosmology(n_s=0.97)).t21
    right = -np.sum((t21 - np.array([-100, -80])) ** 2) / (2 * 7**2) - 2 * np.log(7)
    values = {"pop3.l40": 10, "cosmology.n_s": 0.97, "sky.noise": 7}
    assert problem.log_likelihood(values) == pytest.approx(right)
    assert problem.log_likelihood(values | {"sky.noise": -7}) == -np.inf


def test_model_in_a_users_numpyro_model(model):
    seen = model(zj.Params().replace({"pop2.l40": 5})).t21[3] + 2

    def users():
        l40 = numpyro.sample("l40", numpyro.distributions.Uniform(1, 11))
        t21 = model(zj.Params().replace({"pop2.l40": l40})).t21[3]
        numpyro.sample("t21", numpyro.distributions.Normal(t21, 1), obs=seen)

    found = log_density(users, (), {}, {"l40": 5.0})[0]
    assert found == pytest.approx(-np.log(10) - 2 - np.log(2 * np.pi) / 2)


def test_log_posterior_is_a_plain_function(tmp_path):
    problem = load_problem(write_galaxies(tmp_path))
    points = np.array([[0.1, 0.5], [0.11, 0.52], [0.6, 0.5]])
    found = jax.jit(jax.vmap(problem.log_posterior))(points)
    prior = -np.log(0.1 * np.log(50) * 0.02 * np.sqrt(2 * np.pi))
    assert found[0] == pytest.approx(prior, abs=0.01) and found[0] > found[1] > found[2] == -np.inf
