"""Fits, Fisher forecasts and chains."""

import itertools
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
import xarray
from matplotlib.image import imread
from numpy.testing import assert_allclose
from numpyro.infer.util import log_density

import zeusjax as zj
from zeusjax.inference import Custom, Global, Problem, fisher, fit, load_problem, sample
from zeusjax.inference.likelihoods.base import Likelihood, Needs
from zeusjax.inference.sampling import jumps, nuts
from zeusjax.inference.sampling.diagnostics import diagnose
from zeusjax.inference.sampling.potential import in_v, laplace_covariance
from zeusjax.inference.sampling.straightening import identity, straightened
from zeusjax.inputs.trees import number
from zeusjax.numerics import Scalar

from .processes import kill_once_saved
from .reference_tables import REFERENCE, table

MOCK = REFERENCE / "mock"
GALAXIES = """
[free]
"pop2.epsilon" = { log_uniform = [0.01, 0.5] }
"pop2.alpha" = { normal = [0.5, 0.02] }

[[data]]
kind = "uvlf"
path = "counts.csv"
"""


@pytest.fixture
def galaxies(tmp_path):
    """A problem that is quick to sample: the default luminosity function at z = 6, to 10%."""
    rows = [f"{z},{m},{phi},{phi / 10}" for z, m, phi, _ in table("stages/uv_luminosity_function")]
    (tmp_path / "counts.csv").write_text("\n".join(["z,m_uv,phi,sigma", *rows[:5]]))
    (tmp_path / "galaxies.toml").write_text(GALAXIES)
    return tmp_path / "galaxies.toml"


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
    problem = Problem(data=Global(MOCK / "global.csv"), free=free, pop3=False)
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


def test_fisher_counts_a_users_own_likelihood():
    free = {"pop2.epsilon": {"log_uniform": [0.01, 0.5]}}
    coarse = Global({"z": 15, "t21": -70, "sigma": 2})
    fine = Custom(lambda s: -(((s.t21[0] + 60) / 0.02) ** 2) / 2, z=15)
    alone, both = (
        fisher(Problem(data=data, free=free, pop3=False), progress=False).sigma
        for data in (coarse, coarse + fine)
    )
    assert_allclose(alone / both, np.hypot(1, 100))


def test_fit_at_a_priors_edge_with_free_noise():
    """chi^2 is the misfit alone, and no warning says that the edge is passed."""
    sky = Global({"z": [15, 20], "t21": [-20, -100]}, noise=25)
    free = {"pop2.epsilon": {"log_uniform": [0.45, 0.5]}, "global.noise": {"uniform": [300, 400]}}
    problem = Problem(data=sky, free=free, pop3=False)
    best = fit(problem, starts=1, progress=False)
    residual = (problem.signal(best.values).t21 - sky.t21) / best.values["global.noise"]
    assert best.chi_sq == pytest.approx(float(residual @ residual)) and best.chi_sq < 1
    assert 0.45 <= best.values["pop2.epsilon"] <= 0.5 and best.values["global.noise"] >= 300


def test_ties_cosmology_and_nuisance_parameters_are_free_like_any_other(tmp_path):
    (tmp_path / "sky.csv").write_text("z,t21\n17,-100\n20,-80")
    (tmp_path / "problem.toml").write_text("""
        [free]
        "pop3.l40" = { same_as = "pop2.l40" }
        "pop2.l40" = { log_uniform = [0.01, 300] }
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
    values = {"pop2.l40": 10, "cosmology.n_s": 0.97, "sky.noise": 7}
    assert problem.log_likelihood(values) == pytest.approx(right)
    assert problem.log_likelihood(values | {"sky.noise": -7}) == -np.inf


def test_model_in_a_users_numpyro_model(model):
    def users():
        l40 = numpyro.sample("l40", numpyro.distributions.Uniform(1, 11))
        t21 = model(zj.Params().replace({"pop2.l40": l40})).t21[3]
        numpyro.sample("t21", numpyro.distributions.Normal(t21, 1), obs=t21 + 2)

    found = log_density(users, (), {}, {"l40": 5.0})[0]
    assert found == pytest.approx(-np.log(10) - 2 - np.log(2 * np.pi) / 2)


def test_chain_agrees_with_fisher_and_survives_a_kill(zeusjax, galaxies, tmp_path, monkeypatch):
    import arviz

    command = "sample", galaxies, "--chains", 2, "--effective", 600
    status, out, err = zeusjax(*command, "--quiet")
    assert (status, err) == (0, "") and "R-hat" in out and "divergences" in out
    chain = arviz.from_netcdf("chain.nc")
    assert list(chain.posterior.data_vars) == ["pop2.epsilon", "pop2.alpha"]
    assert float(arviz.rhat(chain)["pop2.alpha"]) < 1.01
    assert float(arviz.ess(chain)["pop2.alpha"]) > 600

    assert zeusjax("fisher", galaxies, "--quiet")[0] == 0
    forecast = xarray.load_dataset("fisher.nc")
    for name, draws in chain.posterior.data_vars.items():
        value, sigma = (float(forecast[x].sel(parameter=name)) for x in ("value", "sigma"))
        assert float(draws.std()) == pytest.approx(sigma, rel=0.15)
        assert float(draws.mean()) == pytest.approx(value, abs=0.3 * sigma)
    for picture in ("chain_corner", "chain_predictive", "fisher_ellipses"):
        assert imread(f"{picture}.png").std() > 0.05

    kill_once_saved(tmp_path, *command, "--out", "again.nc")
    assert not (tmp_path / "again.nc").exists()
    runs, run = [], nuts.run
    monkeypatch.setattr(nuts, "run", lambda *given: runs.append(1) or run(*given))
    assert zeusjax(*command, "--out", "again.nc", "--quiet")[0] == 0
    again = xarray.load_dataset("again.nc", group="posterior")
    assert_allclose(again["pop2.alpha"], chain.posterior["pop2.alpha"], rtol=1e-9)
    assert 0 < 25 * len(runs) < 400 + again.sizes["draw"]
    assert not list(tmp_path.glob("*.partial"))


def test_coordinates_straighten_a_banana_and_keep_its_density():
    def potential(u):
        return u[0] ** 2 / 2 + (u[1] - u[0] ** 2) ** 2 / 0.02

    a, b = np.random.default_rng(0).normal(size=(2, 500))
    u = np.column_stack([a, a**2 + 0.1 * b])
    found = straightened(u, np.asarray(jax.vmap(jax.grad(potential))(u)), steps=1500)

    @jax.jit
    @jax.vmap
    def there_and_back(u):
        v, ln_volume = found.to_v(u)
        back, ln_inverse = found.to_u(v)
        jacobian = jax.jacfwd(lambda u: found.to_v(u)[0])(u)
        return back, [ln_volume, -ln_inverse], jax.numpy.linalg.slogdet(jacobian)[1], v

    back, ln_volumes, right, v = there_and_back(u)
    assert_allclose(back, u, atol=1e-9)
    assert_allclose(ln_volumes, [right, right], atol=1e-9)
    assert abs(np.corrcoef(v[:, 1], b)[0, 1]) > 0.9 > 0.2 > abs(np.corrcoef(u[:, 1], b)[0, 1])


def test_jumps_alone_find_the_posterior_from_tries_that_miss_it(galaxies, monkeypatch):
    monkeypatch.setattr(jumps, "TRIES", 3)  # so few that the rule for taking one matters
    problem, rng = load_problem(galaxies), np.random.default_rng(0)
    centre = np.asarray(problem._priors.to_normal(problem._priors.to_scale(problem.start)))
    width = np.sqrt(np.diag(laplace_covariance(problem, centre)))
    wrong = identity(2)._replace(mean=jnp.asarray(centre + width), scale=jnp.asarray(2 * width))

    offers = jumps.offers((problem, wrong), 5000, rng)
    first = jax.tree.map(lambda x: x[0], in_v((problem, wrong), centre[None]))

    def step(old, offer):
        new, taken = jumps.jump(old, offer)
        return new, (new.z, taken)

    v, taken = jax.lax.scan(step, first, offers)[1]
    found = 1 + 2 * np.asarray(v)  # in widths from the centre

    grid = np.stack(np.meshgrid(*[np.linspace(-5, 5, 41)] * 2), axis=-1).reshape(-1, 2)
    weight = np.exp(-in_v((problem, wrong), centre + width * grid).potential_energy)
    assert 0.2 < taken.mean() < 0.8
    assert_allclose(found.mean(axis=0), np.average(grid, 0, weight), atol=0.12)
    assert_allclose(np.cov(found.T), np.cov(grid.T, aweights=weight), atol=0.15)


class Arc(Likelihood):
    """A thin parabola in its own two parameters, which needs next to nothing of the model."""

    x: Scalar = number(0.0, (-100, 100))
    y: Scalar = number(0.0, (-100, 100))

    def needs(self):
        return Needs(("sfrd_pop2",), np.array([10.0]))

    def predict(self, signal):
        return jnp.reshape(self.y - self.x**2, 1)

    def compare(self, predicted):
        return -((predicted[0] / 0.05) ** 2) / 2


@jax.numpy_rank_promotion("allow")  # numpyro relies on it
def test_a_curved_posterior_is_crossed_by_jumps_which_survive_an_interruption(
    tmp_path, monkeypatch
):
    free = {"arc.x": {"normal": [0, 1]}, "arc.y": {"normal": [0, 3]}}
    problem = Problem(data=Arc(), free=free, pop3=False)
    draw = partial(sample, problem, chains=2, progress=False)
    chain = draw()
    x, y = (chain["posterior"][f"arc.{name}"].values for name in "xy")
    grid = np.linspace(-5, 5, 1001)
    density = np.exp(-(grid**2) / 2 - grid**4 / 18)
    assert np.mean(x**2) == pytest.approx(np.average(grid**2, weights=density), rel=0.1)
    assert np.std(y - x**2) == pytest.approx(0.05, rel=0.1)
    statistics = chain["sample_stats"]
    assert statistics["jumped"].mean() > 0.5 and statistics["n_steps"].max() < 8

    runs, run = itertools.count(), nuts.run

    def interrupted(*given):
        if next(runs) == 17:  # after the warm-up
            raise KeyboardInterrupt
        return run(*given)

    monkeypatch.setattr(nuts, "run", interrupted)
    with pytest.raises(KeyboardInterrupt):
        draw(tmp_path / "chain.nc")
    assert_allclose(draw(tmp_path / "chain.nc")["posterior"]["arc.x"], x, rtol=1e-9)


def test_diagnostics_complain_of_bad_chains():
    draws = np.random.default_rng(0).normal(size=(4, 500, 2))
    diverging = np.zeros((4, 500), bool)
    assert not diagnose(draws, diverging).complaints(("a", "b"))
    draws[0, :, 1] += 2
    diverging[0, :50] = True
    complaints = " ".join(diagnose(draws, diverging).complaints(("a", "b")))
    assert "for b: the chains have not mixed" in complaints and "2.5% of the draws" in complaints


def test_log_posterior_is_a_plain_function(galaxies):
    problem = load_problem(galaxies)
    points = np.array([[0.1, 0.5], [0.11, 0.52], [0.6, 0.5]])
    found = jax.jit(jax.vmap(problem.log_posterior))(points)
    prior = -np.log(0.1 * np.log(50) * 0.02 * np.sqrt(2 * np.pi))
    assert found[0] == pytest.approx(prior, abs=0.01) and found[0] > found[1] > found[2] == -np.inf
