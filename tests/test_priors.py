"""Priors and their coordinates, and mistakes in problem files."""

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import zeusjax as zj
from zeusjax.inference import load_problem
from zeusjax.inference.problems.distributions import parse_prior
from zeusjax.inputs.ranges import Bounds

from .models import POP2_ONLY

PAIRS = [
    ({"uniform": [0.2, 0.9]}, stats.uniform(0.2, 0.7)),
    ({"log_uniform": [1e-5, 0.03]}, stats.loguniform(1e-5, 0.03)),
    ({"normal": [0.5, 0.01]}, stats.norm(0.5, 0.01)),
    ({"normal": [0.1, 0.2]}, stats.truncnorm(-0.5, 4.5, 0.1, 0.2)),
]


@given(st.sampled_from(PAIRS), st.floats(-4, 4))
@pytest.mark.quick
def test_prior_is_the_distribution_it_names(pair, u):
    prior, right = parse_prior("x", pair[0], Bounds((0, 1))), pair[1]
    scaled = prior.from_normal(jnp.asarray(u))
    value = prior.from_scale(scaled)
    assert_allclose(value, right.ppf(stats.norm.cdf(u)), rtol=1e-8)
    assert_allclose(prior.ln_density(value), right.logpdf(value), atol=1e-7)
    assert_allclose(
        [prior.to_normal(scaled), prior.from_angle(prior.to_angle(scaled))], [u, scaled], atol=1e-8
    )
    assert prior.ln_density(jnp.asarray(-1.0)) < -1e3


@given(st.floats(0.01, 0.4), st.floats(0.45, 1), st.floats(-60, 60))
def test_no_coordinate_leaves_the_prior(low, high, u):
    for kind in ("uniform", "log_uniform", "normal"):
        prior = parse_prior("x", {kind: [low, high]}, Bounds((0, np.inf)))
        for scaled in (
            prior.from_normal(jnp.asarray(u)),
            prior.from_angle(np.sign(u) * jnp.pi / 2),
        ):
            assert prior.ends[0] <= prior.from_scale(scaled) <= min(prior.ends[1], 100)


@pytest.mark.parametrize("u", [8.5, 20.0])
def test_far_tail_of_a_cut_normal(u):
    prior = parse_prior("x", {"normal": [0.1, 0.2]}, Bounds((0, np.inf)))
    right = 0.1 + 0.2 * stats.norm.isf(stats.norm.sf(u) * stats.norm.sf(-0.5))
    assert_allclose([x := prior.from_normal(jnp.asarray(u)), prior.to_normal(x)], [right, u])


def test_a_free_parameter_that_is_switched_off():
    free = {"pop3.epsilon": {"uniform": [1e-4, 1e-2]}}
    with pytest.warns(zj.ModelWarning, match="pop3.epsilon is free, but .* without pop3 = true"):
        zj.inference.Problem(free=free, z=[20, 15], **POP2_ONLY)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('[free]\n"pop3.epsilom" = {uniform = [0, 1]}', "Did you mean 'pop3.epsilon'"),
        ("[free]\npop3.epsilon = {log_uniform = [-5, -2]}", "not their log10"),
        ("[free]\npop3.epsilon = {uniform = [-5, -2]}", "not physical"),
        ("[free]\npop3.epsilon = {loguniform = [1e-5, 1e-2]}", "Did you mean 'log_uniform'"),
        ("[free]\npop2.alpha = {uniform = [1, 0]}", "must be below"),
        ("[free]\npop2.alpha = {normal = [1, 0]}", "must be positive"),
        ("[free]\npop2.alpha = [0, 1]", "must be like"),
        ("[free]\npop3.l40 = {same_as = 'pop2.l40'}", "has no prior"),
        ("[free]\ncosmology.h = {uniform = [0.5, 0.9]}", "reaches more than 10%"),
        ("[model]\nmu = 0\n[free]\nmu = {uniform = [0, 1]}", "Did you mean 'model.mu'"),
        ("[[data]]\nkind = 'hera'\npath = 'problem.toml'", 'YAML .* have kind = "limits"'),
        ("[[data]]\nkind = 'powre'", "Did you mean 'power'"),
        ("[[data]]\nkind = 'power'", "need a path"),
        ("[[data]]\nkind = 'tau'\nsigam = 0.01", "Did you mean 'sigma'"),
        ("[data]\nkind = 'tau'", "in double"),
        ("[[data]]\nkind = 'tau'\nname = 'pop2'", "cannot name a data set"),
    ],
)
@pytest.mark.quick
def test_mistakes_are_named(tmp_path, text, message):
    (tmp_path / "problem.toml").write_text(text)
    with pytest.raises(zj.InputError, match=message):
        load_problem(tmp_path / "problem.toml")
