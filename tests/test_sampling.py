"""Chains and the evidence, against sums over grids and against formulas."""

import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.image import imread
from numpy.testing import assert_allclose
from scipy import special, stats

import zeusjax as zj
from zeusjax.inference import Custom, Global, Problem, batch, evidence, sample, to_getdist
from zeusjax.inference.problems import problem as problems
from zeusjax.inference.problems.fingerprint import identity
from zeusjax.inference.running import batches
from zeusjax.inference.sampling import jumps, runs, target
from zeusjax.inference.sampling.diagnostics import diagnose
from zeusjax.inference.sampling.mixture import Mixture, Sharing

from .models import POP2_ONLY
from .problems import two_modes, write_galaxies
from .processes import kill_once_saved

PAIR = Mixture(
    np.array([0.3, 0.7]), np.array([[-4.0, 0], [4, 1]]), np.array([np.eye(2), [[1, 0], [1, 0.5]]])
)


def toy(ln_like, size, prior):
    """A function of a vector, which needs next to nothing of the model."""
    names = [f"x{i}" for i in range(size)]
    data = Custom(
        lambda **x: ln_like(jnp.array([x[n] for n in names])), nuisance=dict.fromkeys(names, 0)
    )
    return Problem(data=data, free={f"custom.{name}": prior for name in names}, **POP2_ONLY)


def along_a_bend(hubble, x):
    height = (hubble / 559 - 1) / 0.006
    return -(height**2 + ((x - height**2 / 2) / 0.1) ** 2) / 2


@pytest.fixture(scope="module")
def bent():
    data = Custom(
        lambda s, x: along_a_bend(s.hubble[0], x), z=5, outputs="hubble", nuisance={"x": 0}
    )
    free = {"cosmology.omega_cdm": {"uniform": [0.115, 0.125]}, "custom.x": {"uniform": [-3, 3]}}
    return Problem(data=data, free=free, **POP2_ONLY)


def draws_of(chain):
    return np.column_stack([x.values.ravel() for x in chain["posterior"].to_dataset().values()])


def by_quadrature(problem, count):
    """The points of a grid that is even in the priors, and ln L there."""
    axis = special.ndtri((np.arange(count) + 0.5) / count)
    u = np.array(list(itertools.product(axis, repeat=len(problem.names))))
    values = np.asarray(jax.vmap(problem.from_normal)(u))
    return values, np.asarray(batch(Problem.log_likelihood, problem, values))


@pytest.mark.quick
def test_both_modes_have_their_weight_and_the_evidence_is_their_sum():
    problem = two_modes()
    values, ln_like = by_quadrature(problem, 2000)
    right = special.softmax(ln_like)[values[:, 0] > 0.053].sum()
    ln_evidence = special.logsumexp(ln_like) - np.log(2000 * 2 * np.sqrt(2 * np.pi))
    assert right == pytest.approx(0.44, abs=0.01)
    chain = sample(problem, progress=False)
    assert np.mean(draws_of(chain) > 0.053) == pytest.approx(right, abs=0.05)
    assert chain.log_evidence == pytest.approx(ln_evidence, abs=4 * chain.log_evidence_error)
    assert chain.log_evidence_error < 0.02


def test_a_narrow_mode_that_tempering_loses():
    def ln_like(x):
        wide, narrow = (jax.scipy.stats.norm.logpdf(x, *one).sum() for one in ((-4, 1), (4, 1 / 3)))
        return jnp.logaddexp(wide + np.log(0.7), narrow + np.log(0.3))

    chain = sample(toy(ln_like, 6, {"uniform": [-10, 10]}), progress=False)
    assert np.mean(draws_of(chain)[:, 0] > 1.5) == pytest.approx(0.3, abs=0.05)
    assert chain.log_evidence == pytest.approx(-6 * np.log(20), abs=0.02)


def test_a_funnel():
    """The right values are by quadrature in x0, as in benchmarks/samplers.py."""

    def ln_like(x):
        normal = jax.scipy.stats.norm.logpdf
        return normal(x[0], 0, 3) + normal(x[1:], 0, jnp.exp(x[0] / 2)).sum()

    chain = sample(toy(ln_like, 6, {"uniform": [-20, 20]}), progress=False)
    assert np.mean(draws_of(chain)[:, 0] < -3) == pytest.approx(0.166, abs=0.04)
    assert chain.log_evidence == pytest.approx(-22.180, abs=0.04)


def test_nuts_follows_the_jumps_on_request():
    problem = toy(lambda x: -((x[0] - x[1]) ** 2) / 2, 2, {"normal": [0, 1]})
    options = {"chains": 2, "particles": 256, "warm_up": 50, "effective": 600}
    chain = sample(problem, target_acceptance=0.85, progress=False, **options)
    assert chain["sample_stats"]["n_steps"].all()
    assert_allclose(np.cov(draws_of(chain).T), np.array([[2, 1], [1, 2]]) / 3, atol=0.1)
    assert chain.log_evidence == pytest.approx(-np.log(3) / 2, abs=0.05)


def test_a_curved_posterior_and_an_interruption(tmp_path, monkeypatch, **options):
    """`make long` runs it with NUTS too."""
    problem = toy(lambda x: -(((x[1] - x[0] ** 2) / 0.05) ** 2) / 2, 2, {"normal": [0, 1]})
    options = options | {"chains": 2, "warm_up": 200, "effective": 2000, "progress": False}
    chain = sample(problem, **options)
    x, y = draws_of(chain).T
    grid, step = np.linspace(-5, 5, 1001, retstep=True)
    density = stats.norm.pdf(grid) * stats.norm.pdf(grid**2) * 0.05 * np.sqrt(2 * np.pi)
    assert np.mean(x**2) == pytest.approx(np.average(grid**2, weights=density), rel=0.12)
    assert np.std(y - x**2) == pytest.approx(0.05, rel=0.1)
    assert chain.log_evidence == pytest.approx(np.log(density.sum() * step), abs=0.05)
    assert bool(chain["sample_stats"]["n_steps"].any()) == ("target_acceptance" in options)

    stepped, seen = runs._stepped, set()

    def interrupted(problem, plan, run, found):
        """Once in the tempering, once in the warm-up, and once among the draws."""
        if (phase := (run.chains is None, found is None)) not in seen and run.steps > 1:
            seen.add(phase)
            raise KeyboardInterrupt
        return stepped(problem, plan, run, found)

    monkeypatch.setattr(runs, "_stepped", interrupted)
    for _ in range(3):
        with pytest.raises(KeyboardInterrupt):
            sample(problem, tmp_path / "chain.nc", **options)
    assert_allclose(draws_of(sample(problem, tmp_path / "chain.nc", **options))[:, 0], x, rtol=1e-9)


@pytest.fixture
def own_caches(monkeypatch):
    """Records each time that JAX's caches are cleared, and spares those of the model."""
    cleared, functions = (
        [],
        (problems.assess, problems.assessment, problems._log_likelihood, batches._mapped),
    )
    monkeypatch.setattr(
        jax, "clear_caches", lambda: cleared.append([one.clear_cache() for one in functions])
    )
    return cleared


def test_a_saved_run_belongs_to_the_code_as_it_is_now(tmp_path, own_caches):
    width, out = 0.2, tmp_path / "chain.nc"

    def ln_like(x):  # with a loop that has no gradient, so that no climb can start
        return -((jax.lax.while_loop(lambda y: y > 9, jnp.sqrt, x[0]) / width) ** 2) / 2

    problem = toy(ln_like, 1, {"uniform": [-2, 2]})
    first = evidence(problem, out, progress=False)
    written = out.stat().st_mtime_ns
    assert evidence(problem, out, progress=False).log_evidence == first.log_evidence
    assert out.stat().st_mtime_ns == written and not own_caches
    width = 0.01  # ln L is the same at the start
    assert draws_of(evidence(problem, out, progress=False)).std() == pytest.approx(width, rel=0.15)


def test_the_fingerprint_sees_all_of_a_users_module(own_caches):
    def fingerprint(ceiling):
        class Efficiency(eqx.Module):
            def __call__(self, pop, mass, z):  # no model ever meets this ceiling
                return jnp.minimum(pop.epsilon, ceiling)

        params = zj.Params().replace({"pop2.efficiency": Efficiency()})
        problem = Problem(params=params, z=15, outputs="sfrd_pop2", **POP2_ONLY)
        return identity(problem, problems.outputs_at)

    assert fingerprint(2) == fingerprint(2) != fingerprint(3) and not own_caches


def test_getdist_has_the_posterior_in_the_users_parameters(tmp_path):
    data = Custom(lambda signal, a: -50 * (a - 0.9) ** 2, nuisance={"a": 0.5})
    free = {"custom.a": {"uniform": [0, 1]}, "pop2.f_esc": {"normal": [0.05, 0.1]}}
    with pytest.warns(zj.ModelWarning, match="f_esc is free, but has no effect"):
        chain = evidence(Problem(data=data, free=free, **POP2_ONLY), progress=False)
    for _ in range(2):  # and from a chain that has only the sampler's own density
        to_getdist(chain, tmp_path / "root")
        _, minus, a, f_esc = np.loadtxt(tmp_path / "root.txt").T
        assert np.ptp(minus - 50 * (a - 0.9) ** 2 - 50 * (f_esc - 0.05) ** 2) < 1e-6
        assert (tmp_path / "root.ranges").read_text() == "custom.a 0.0 1.0\npop2.f_esc 0.0 1.0\n"
        chain["sample_stats"] = (
            chain["sample_stats"].to_dataset().drop_vars("log_posterior", errors="ignore")
        )


def test_commands_agree_with_fisher_and_survive_a_kill(zeusjax, tmp_path):
    import arviz

    galaxies = write_galaxies(tmp_path)
    status, out, err = zeusjax("sample", galaxies, "--chains", 2, "--effective", 600, "--quiet")
    assert (status, err) == (0, "") and "R-hat" in out and "Read " in out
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

    for options in ("--latex counts.csv", "--getdist root --latex galaxies.toml"):
        assert "input of the chain's problem" in zeusjax("summary", "chain.nc", *options.split())[2]

    kill_once_saved(tmp_path, "evidence", galaxies)
    assert not (tmp_path / "evidence.nc").exists()
    assert "ln Z = " in zeusjax("evidence", galaxies, "--quiet")[1]
    found, right = (xarray.load_dataset(name).log_evidence for name in ("evidence.nc", "chain.nc"))
    assert found == pytest.approx(right, abs=0.05) and not list(tmp_path.glob("*.partial"))


@settings(max_examples=5)
@given(st.integers(0, 1000), st.floats(0.1, 0.9))
def test_local_moves_keep_the_mixture(seed, step):
    rng = np.random.default_rng(seed)
    before = after = PAIR.draw(20_000, rng)
    for _ in range(5):
        after = PAIR.near(after, step, rng)
    for statistic in (lambda u: u[:, 0], lambda u: u[:, 1], PAIR.ln_density):
        assert stats.ks_2samp(statistic(before), statistic(after)).statistic < 0.02


@settings(max_examples=5)
@given(st.integers(0, 1000), st.sampled_from([[0], [2], [0, 2], [1, 2]]))
def test_every_member_of_a_group_is_a_draw(seed, places):
    rng, shared = np.random.default_rng(seed), np.isin(range(3), places)
    roots = np.tril(rng.normal(size=(3, 3, 3)), -1) + np.eye(3) * rng.uniform(0.3, 2, (3, 1, 3))
    mixture = Mixture(np.array([0.2, 0.3, 0.5]), 2 * rng.normal(size=(3, 3)), roots)
    groups = mixture.draw_groups(30_000, Sharing(shared, 3), rng).reshape(-1, 3, 3)
    first, last = groups[:, 0], groups[:, 2]
    assert ((first == last) == shared).all()
    for statistic in (lambda u: u.sum(axis=1), lambda u: u.prod(axis=1), mixture.ln_density):
        assert stats.ks_2samp(statistic(first), statistic(last)).statistic < 0.02


def test_a_posterior_that_bends_with_the_cosmology(bent, **options):
    """`make long` runs it with NUTS too."""
    omega, x = np.meshgrid(np.linspace(0.115, 0.125, 201), np.linspace(-3, 3, 1201))
    hubble = jax.vmap(lambda one: bent.signal([one, 0]).hubble[0])(omega[0])
    like = np.exp(along_a_bend(np.asarray(hubble)[None], x))
    chain = sample(bent, chains=2, warm_up=100, particles=256, progress=False, **options)
    for draws, grid in zip(draws_of(chain).T, (omega, x), strict=True):
        mean = np.average(grid, weights=like)
        width = np.average((grid - mean) ** 2, weights=like) ** 0.5
        assert draws.mean() == pytest.approx(mean, abs=0.12 * width)
        assert draws.std() == pytest.approx(width, rel=0.1)
    assert chain.log_evidence == pytest.approx(np.log(like.mean()), abs=0.05)


def test_points_that_share_a_cosmology_have_their_own_likelihood():
    free = {"pop2.l40": {"log_normal": [3, 1]}, "cosmology.n_s": {"same_as": "pop2.alpha"}}
    free |= {"pop2.alpha": {"uniform": [0.9, 1]}, "model.mu": {"uniform": [0, 1]}}
    names, covariance = ["pop2.epsilon", "cosmology.omega_b"], [[1e-4, 2e-6], [2e-6, 16e-8]]
    free |= {"both": {"names": names, "mean": [0.1, 0.0224], "covariance": covariance}}
    data = Global({"z": [12, 15], "t21": [-10, -80], "sigma": 15})
    problem = Problem(data=data, free=free, **POP2_ONLY)
    shared = target.sharing(problem).shared
    assert shared.tolist() == [False, True, False, True, True]
    rng = np.random.default_rng(0)
    u = rng.normal(size=(50, 5))
    u[:, shared] = u[rng.choice(4, 50, p=[0.6, 0.2, 0.1, 0.1])][:, shared]
    u[7, 4] = 6  # beyond the model's reach
    found = target.ln_likelihoods(problem, u)
    assert_allclose(found, [problem.log_likelihood(problem.from_normal(x)) for x in u], rtol=1e-9)
    assert np.isinf(found[7]) and np.isfinite(found).sum() == 49


def test_jumps_find_the_posterior_from_tries_that_miss_it():
    rng = np.random.default_rng(0)
    tries = rng.normal(1, 2, (20_000, 3))  # so few that the rule for taking one matters
    ln_weights = stats.norm.logpdf(tries) - stats.norm.logpdf(tries, 1, 2)
    x, own, found = 0.0, 0.0, []
    for row, weights, chosen, *sums in zip(
        tries, ln_weights, *jumps.choose(ln_weights, rng), strict=True
    ):
        if rng.random() < jumps.chance(*sums, own):
            x, own = row[chosen], weights[chosen]
        found.append(x)
    assert_allclose([np.mean(found), np.var(found)], [0, 1], atol=0.04)


@pytest.mark.quick
def test_chains_that_stay_in_their_modes_say_so():
    draws = np.random.default_rng(0).normal(size=(4, 500, 2)) + PAIR.mean[1]
    complaints = diagnose(draws, np.zeros(1), PAIR).complaints(("a", "b"))
    assert (
        len(complaints) == 1 and "could not weigh them: a weight is unsure by 0.30" in complaints[0]
    )


def test_a_model_with_no_answer_is_named():
    with pytest.raises(zj.InputError, match="finite at only 0 of 1024"):
        sample(toy(lambda x: jnp.log(-1 - x[0] ** 2), 1, {"normal": [0, 1]}), progress=False)


@pytest.mark.quick
def test_diagnostics_complain_of_bad_chains():
    draws = np.random.default_rng(0).normal(size=(4, 500, 2))
    diverging = np.zeros((4, 500), bool)
    assert not diagnose(draws, diverging).complaints(("a", "b"))
    draws[0, :, 1] += 2
    diverging[0, :50] = True
    complaints = " ".join(diagnose(draws, diverging).complaints(("a", "b")))
    assert "for b: the chains have not mixed" in complaints and "2.5% of the draws" in complaints
