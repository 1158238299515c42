"""Transforms, quadrature, splines and roots, against analytic answers."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.test_util import check_grads
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline

from zeusjax.numerics import (
    eager,
    elementary,
    hankel,
    packing,
    passes,
    quadrature,
    roots,
    splines,
    stiff,
)

K = np.exp(np.arange(np.log(1e-4), np.log(500), 0.02))
R = np.geomspace(0.1, 30, 20)
LOCAL_WEIGHTS = jax.jit(splines.local_weights)


@given(st.floats(0.5, 20))
@pytest.mark.quick
def test_gaussian_transforms_to_a_gaussian(width):
    delta_sq = np.sqrt(2 / np.pi) * (K * width) ** 3 * np.exp(-((K * width) ** 2) / 2)
    xi = np.exp(-((R / width) ** 2) / 2)
    assert_allclose(delta_sq @ hankel.to_correlation(K, R), xi, atol=1e-9)
    assert_allclose(delta_sq @ hankel.to_correlation(K, R, 2), _order_two(R / width), atol=1e-7)


def _order_two(x):
    from scipy.special import erf

    inside = 3 * (np.sqrt(np.pi / 2) * erf(x / np.sqrt(2)) - x * np.exp(-(x**2) / 2)) / x**3
    return inside - np.exp(-(x**2) / 2)


@given(st.floats(1, 100))
def test_exponential_transforms_to_a_squared_lorentzian(length):
    r, k = np.exp(np.arange(np.log(1e-4), np.log(1e4), 0.04)), np.geomspace(0.01, 15, 30) / length
    right = 4 / np.pi * (k * length) ** 3 / (1 + (k * length) ** 2) ** 2
    assert_allclose(np.exp(-r / length) @ hankel.to_spectrum(r, k), right, rtol=1e-3)


def test_top_hat_and_its_slope():
    x = np.geomspace(1e-6, 100, 200)
    nodes, weights = quadrature.gauss(200)
    right = np.sinc(np.outer(x, nodes) / np.pi) @ (3 * nodes**2 * weights)
    assert_allclose(hankel.top_hat(x), right, atol=1e-11)
    difference = (hankel.top_hat(x * np.exp(1e-5)) - hankel.top_hat(x * np.exp(-1e-5))) / 2e-5
    assert_allclose(hankel.top_hat_slope(x), difference, atol=1e-7)


@given(st.lists(st.floats(-1, 1), min_size=6, max_size=6), st.floats(0, 11))
@pytest.mark.quick
def test_rules_are_exact_for_quintics(coefficients, x):
    p, nodes, at = np.polynomial.Polynomial(coefficients, (0, 11)), np.arange(12.0), np.array([x])
    integral = quadrature.running_integral(12, at) @ p(nodes)
    assert_allclose(integral, p.integ()(x) - p.integ()(0), atol=1e-9)
    spline = splines.even_spline([0.0, 11.0], 1.0)
    assert_allclose(spline.weights(at) @ p(spline.nodes), p(x), atol=1e-9)
    assert_allclose(spline.traced_weights(jnp.asarray(at)), spline.weights(at), atol=1e-9)
    unit = quadrature.radau_nodes(6)
    assert_allclose(splines.lagrange(unit, at / 11) @ p(11 * unit), p(x), atol=1e-9)


@given(st.floats(-2, 1))
def test_a_limit_moves_smoothly_through_the_weights(limit):
    x, step = np.linspace(-4, 8, 241, retstep=True)
    above = quadrature.step_weight((x - limit) / step)
    assert step * above @ np.exp(-3 * x) == pytest.approx(np.exp(-3 * limit) / 3, rel=1e-4)


@pytest.fixture(params=["cpu", "gpu"])
def backend(request, monkeypatch):
    """Some operations take another form on an accelerator. The CPU runs both forms here."""
    monkeypatch.setattr(jax, "default_backend", lambda: request.param)
    return request.param


@pytest.mark.quick
def test_root_and_its_derivatives(backend):
    def cube_root(a):
        return roots.newton_root(lambda x: (x**3 - a, jnp.diag(3 * x**2)), jnp.ones(1))[0][0]

    found = [jax.jit(f)(8.0) for f in (cube_root, jax.grad(cube_root), jax.hessian(cube_root))]
    assert_allclose(found, [2, 1 / 12, -1 / 144], rtol=1e-7)


@pytest.mark.quick
def test_a_missing_root_ends_the_loop_and_says_so():
    _, step = roots.newton_root(lambda x: (x**2 + 1, jnp.diag(2 * x)), jnp.full(1, 0.3))
    assert step > roots.LAST_STEP


STIFF_STEPS = np.arange(1.0, 121)


def relaxing(y, conditions):
    """The first part follows a drive at any speed. The second gathers its square and acts back."""
    speed, drive = conditions
    return speed * (drive - y[0]) - 0.02 * y[1], 0.05 * (y[0] ** 2 - y[1])


def drive(t):
    return np.sin(t / 40) ** 6


@jax.jit
def relaxed(speed, amplitude):
    conditions = jnp.full(len(STIFF_STEPS), speed), amplitude * drive(STIFF_STEPS)
    return stiff.integrate(relaxing, conditions)


@given(st.floats(-2, 5), st.floats(0.1, 3))
@pytest.mark.quick
def test_stiff_equations_meet_scipy(log10_speed, amplitude):
    def slopes(t, y):
        return relaxing(y, (10**log10_speed, amplitude * drive(t)))

    span = 0, STIFF_STEPS[-1]
    right = solve_ivp(slopes, span, [0, 0], "LSODA", STIFF_STEPS, rtol=1e-9, atol=1e-11).y
    found, last_steps = relaxed(10**log10_speed, amplitude)
    assert (last_steps <= stiff.LAST_STEP).all()
    assert_allclose(found, right, atol=1e-4 * np.abs(right).max())


def test_stiff_equations_have_the_derivatives_of_their_solution():
    solution = jax.jit(lambda speed, amplitude: relaxed(speed, amplitude)[0])
    check_grads(solution, (0.3, 2.0), order=2, eps=1e-5, atol=1e-4, rtol=1e-4)


@given(st.floats(-3, 9), st.floats(-3, 3))
@pytest.mark.quick
def test_sweeps_find_what_a_march_finds(log10_source, log10_loss):
    """A temperature and its odds rise by many orders, with a loss that is quadratic."""
    (swept, last_sweep), (marched, _) = by_both_searches(10**log10_source, 10**log10_loss)
    assert (last_sweep <= stiff.LAST_STEP).all()
    assert_allclose(swept, marched[:2], atol=1e-7)


@jax.jit
def by_both_searches(source, loss):
    def rate(y, source):
        warmed = source * jnp.exp(0.3 * y[1] - y[0]) + 0.02 * jnp.expm1(-y[0])
        freed = source * jnp.exp(-y[1]) - loss * jnp.exp(-0.6 * y[0]) * jnp.expm1(y[1])
        return warmed, freed, *(0 * idle for idle in y[2:])

    sources = source * jnp.exp((STIFF_STEPS - 120) / 6)
    return [stiff.integrate(rate, sources, own) for own in ((), (jnp.ones_like(sources),))]


def test_a_response_has_the_derivatives_of_its_recursion():
    rng = np.random.default_rng(0)
    slopes, source = rng.normal(size=(2, 2, 7)) / 3, rng.normal(size=(7, 2, 3))
    check_grads(jax.jit(stiff.respond), (slopes, source), order=2, eps=1e-6)


@pytest.mark.quick
def test_a_stiff_step_that_has_no_solution_says_so():
    _, last_steps = stiff.integrate(lambda y, a: (a * (1 + y[0] ** 2), 0 * y[1]), jnp.full(1, 10.0))
    assert last_steps[0] > stiff.LAST_STEP


def test_a_step_has_the_derivatives_of_its_weights():
    x, h = jnp.linspace(-2.5, 2.5, 41), 1e-6  # with every joint of its pieces
    slope = jax.vmap(jax.grad(quadrature.step_weight))
    curvature = jax.vmap(jax.hessian(quadrature.step_weight))
    for function, derivative in ((quadrature.step_weight, slope), (slope, curvature)):
        assert_allclose(derivative(x), (function(x + h) - function(x - h)) / (2 * h), atol=1e-5)


@given(st.floats(-0.3, 0.3), st.floats(-1, 1))
def test_a_cap_is_the_same_for_factors_as_for_their_product(down, across):
    rows, columns = down * jnp.arange(-4.0, 5)[:, None], across * jnp.arange(-6.0, 6)[None, :]
    whole = quadrature.capped_at_one(rows + columns)
    assert_allclose(quadrature.capped_at_one(rows, columns), whole, rtol=1e-9)


@pytest.mark.quick
def test_derivatives_outside_jit_are_those_within_it():
    @partial(jax.jit, static_argnames="power")
    def function(given, power):
        return {"value": given["scale"] * jnp.sin(given["x"]) ** power, "ok": given["x"] > 0}

    def value(x, call=eager.call):
        return call(function, {"x": x, "scale": 3.0}, power=2)["value"]

    plain, x = partial(value, call=lambda f, *a, **k: f(*a, **k)), jnp.array([0.3, 1.1])
    for transformed in (jax.grad, jax.jacfwd, jax.hessian, lambda f: jax.jit(jax.grad(f))):
        assert_allclose(
            jax.vmap(transformed(value))(x), jax.vmap(transformed(plain))(x), rtol=1e-12
        )


@pytest.mark.parametrize("name", ["exponential", "root"])
def test_second_derivatives_are_right_within_a_scan(name):
    """There JAX drops a function's own rule, and differentiates its body."""

    def cube_root(a):
        return roots.newton_root(lambda x: (x**3 - a, jnp.diag(3 * x**2)), jnp.ones(1))[0][0]

    def total(function, a):
        return jnp.sum(jax.lax.map(lambda one: function(a * one) ** 2, jnp.array([0.7, 1.3])))

    found, right = {
        "exponential": (partial(passes.exp_of, jnp.sin), lambda x: jnp.exp(jnp.sin(x))),
        "root": (cube_root, jnp.cbrt),
    }[name]
    curvatures = (jax.jit(jax.hessian(partial(total, one)))(2.0) for one in (found, right))
    assert_allclose(*curvatures, rtol=1e-6)


def test_a_packed_tree_comes_back_whole(backend):
    shapes = {"number": (), "empty": (3, 0), "large": (70, 70), "small": (2, 5)}
    rng = np.random.default_rng(0)
    tree = {name: jnp.asarray(rng.random(shape)) for name, shape in shapes.items()} | {"no": None}
    packed = packing.pack(tree)
    assert len(jax.tree.leaves(packed)) == {"cpu": 2, "gpu": 4}[backend]
    assert jax.tree.all(jax.tree.map(np.array_equal, packed.unpacked(), tree))


def test_elementary_functions_have_their_derivatives():
    x = jnp.array([0.3, 1.7])
    for name, right in {"inverse": np.reciprocal, "ln": np.log, "ln_1p": np.log1p}.items():
        assert_allclose(getattr(elementary, name)(x), right(x))
        check_grads(jax.jit(getattr(elementary, name)), (x,), order=2, eps=1e-6)
    for limit in (elementary.at_least, elementary.at_most):
        assert jnp.isnan(limit(jnp.asarray(np.nan), 1.0))


@given(st.integers(0, 10**6))
def test_local_weights_are_exact_for_quintics(seed):
    rng, nodes = np.random.default_rng(seed), np.geomspace(1, 5, 9)
    quintic, x = np.polynomial.Polynomial(rng.normal(size=6)), np.append(rng.uniform(1, 5, 6), 5)
    assert_allclose(LOCAL_WEIGHTS(nodes, x) @ quintic(nodes), quintic(x), atol=1e-9)


def test_the_fast_forms_are_sums_and_products(backend):
    a, b = np.random.default_rng(0).normal(size=(2, 2, 3, 3))

    @jax.jit
    def found(a, b):
        return passes.row_sums(
            [passes.exp_of(jnp.matmul, a, b), passes.elementwise(jnp.multiply, a, b[:1])]
        )

    assert_allclose(found(a, b), [np.exp(a @ b).sum(-1), (a * b[:1]).sum(-1)])
    check_grads(found, (a, b), order=2, eps=1e-6)


def test_polynomials_have_exact_derivatives_of_higher_order():
    nodes, x = np.linspace(0, 1, 7), jnp.array([0.13, 0.58])
    check_grads(jax.jit(partial(splines.lagrange, nodes)), (x,), order=2, eps=1e-6)
    spline = jax.device_put(splines.spline_through(nodes))
    check_grads(jax.jit(lambda x: spline.traced_weights(x)), (x,), order=2, eps=1e-6)
    check_grads(partial(LOCAL_WEIGHTS, nodes), (x,), order=2, eps=1e-6)


@given(st.integers(0, 10**6))
def test_interpolation_is_scipys_cubic_spline(seed):
    rng, nodes = np.random.default_rng(seed), np.geomspace(1, 5, 9)
    table, x = rng.normal(size=(9, 2)), rng.uniform(1, 5, 6)
    assert_allclose(
        splines.interpolate(jnp.asarray(x), nodes, table), CubicSpline(nodes, table)(x), atol=1e-12
    )
    place = jnp.asarray(2 * (x - 1))
    assert_allclose(
        splines.row_weights(place, 9) @ table,
        splines.look_up(place, jnp.asarray(table)),
        atol=1e-12,
    )
