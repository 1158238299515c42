"""The model with bubbles: its reference cases, its new outputs, and its derivatives."""

import re
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose
from scipy.interpolate import CubicSpline

import zeusjax as zj
from zeusjax.inference import NeutralFraction, Power, Problem
from zeusjax.pipeline.readouts import Course

from .accuracy import BUBBLE_SPECTRA, OPTIONAL, bubble_errors, random_values, ranges
from .models import ionized
from .reference_tables import REFERENCE, converged

CASES = sorted(path.stem for path in (REFERENCE / "bubbles").glob("*.toml"))
MULTIPOLES = ["delta_sq_21_l0", "delta_sq_21_l2", "delta_sq_21_l4"]
OUTPUTS = ["t21", "x_hi", "x_hi_volume", "delta_sq_21_vcb", *BUBBLE_SPECTRA, *MULTIPOLES]
unusual = pytest.mark.filterwarnings("ignore:.*outside the range:zeusjax.ModelWarning")


def load(case):
    return zj.load(REFERENCE / "bubbles" / f"{case}.toml", overrides={"model.outputs": OUTPUTS})


@pytest.fixture(scope="module")
def bubbles():
    return load("default")[0]


@pytest.fixture(scope="module")
def history():
    """The preset, on redshifts that resolve reionization."""
    grid = {"grid.z": np.linspace(5, 35, 601), "grid.r_bubble": np.geomspace(1, 100, 200)}
    names = ["x_hi", "x_hi_volume", "tau", "z_midpoint", "bubble_fraction", "bubble_sizes"]
    return zj.load("park19", overrides=grid | {"model.outputs": names})


@unusual
@pytest.mark.parametrize("case", CASES)
def test_case(case):
    model, params = load(case)
    signal, right = model(params), converged(case, "bubbles")
    assert signal.ok
    assert {n: e for n, e in bubble_errors(signal, right).items() if not e <= 1} == {}
    velocity = right["delta_sq_21_vcb"]
    assert_allclose(signal.delta_sq_21_vcb, velocity, rtol=0.03, atol=1e-3 * velocity.max())


def test_early_signal_is_near_that_without_bubbles(bubbles, model):
    """The two are different approximations, which differ by about 5% here."""
    one, other = bubbles(zj.Params()), model(zj.Params())
    row, columns = np.searchsorted(model.z, 25), np.searchsorted(model.k, [0.1, 0.3])
    assert_allclose(one.t21[-1], other.t21[row], rtol=0.05)
    assert_allclose(one.delta_sq_21[-1, [3, 6]], other.delta_sq_21[row, columns], rtol=0.06)


@pytest.mark.parametrize("name", ["model", "bubbles"])
def test_multipoles_and_the_spherical_mean_are_those_of_the_directions(name, request):
    model, params = request.getfixturevalue(name), zj.Params()
    mu, weights = np.polynomial.legendre.leggauss(5)
    signals = [model(params, mu=one) for one in mu]
    power = np.array([signal.delta_sq_21 for signal in signals])
    for order, output in zip((0, 2, 4), MULTIPOLES, strict=True):
        legendre = np.polynomial.Legendre.basis(order)(mu)
        right = np.tensordot((order + 0.5) * weights * legendre, power, 1)
        assert_allclose(getattr(signals[0], output), right, rtol=1e-6, atol=1e-6)
    mean = model(params, mu="spherical")
    for output in ("delta_sq_21", "delta_sq_21_linear", "delta_sq_density_21"):
        right = np.tensordot(weights / 2, [getattr(signal, output) for signal in signals], 1)
        assert_allclose(getattr(mean, output), right, rtol=1e-6, atol=1e-6)
    assert 'mu = "spherical"' in mean.to_xarray().attrs["case"]


@pytest.mark.parametrize("path", [10, 200])
def test_optical_depth_and_midpoint_follow_the_neutral_fraction(history, path):
    model, params = history
    signal = model(params.replace({"igm.mean_free_path": path}))
    z, x_hi = np.asarray(signal.z), np.asarray(signal.x_hi)
    assert CubicSpline(z, x_hi)(signal.z_midpoint) == pytest.approx(0.5, abs=1e-4)
    (depth,) = (one.depth for one in model._kernels.readouts if isinstance(one, Course))
    per_z = CubicSpline(z[::5], np.asarray(depth.density)[::-1] / 0.25)(z)
    assert_allclose(signal.tau, depth.late + np.trapezoid(per_z * (1 - x_hi), z), atol=5e-6)
    assert (signal.x_hi_volume >= signal.x_hi - 1e-6).all()  # dense gas is ionized first


@ionized
def test_midpoint_without_bubbles_and_where_there_is_none(late):
    signal = late(zj.Params())
    between = np.interp(signal.z_midpoint, signal.z, signal.x_hi)
    assert between == pytest.approx(0.5, abs=0.02) and (signal.x_hi_volume == signal.x_hi).all()
    assert late(zj.Params().replace({"pop2.f_esc": 0, "pop3.f_esc": 0})).z_midpoint == 5


def test_sizes_are_the_slope_of_the_fraction_in_bubbles(history):
    model, params = history
    signal = model(params)
    radius, row = np.asarray(signal.r_bubble), np.searchsorted(signal.z, signal.z_midpoint)
    fraction, sizes = np.asarray(signal.bubble_fraction[row]), np.asarray(signal.bubble_sizes[row])
    inside = (radius > 2.2) & (radius < 40)
    assert_allclose(sizes[inside], -np.gradient(fraction, np.log(radius))[inside], atol=1e-3)
    assert not fraction[radius > 50].any() and not sizes[radius < 2].any()
    assert 0.1 < fraction[0] < 1 - signal.x_hi_volume[row]  # the rest is partly ionized


@pytest.fixture(scope="module")
def lean(full):
    return full


START = zj.Params().replace(
    {"pop3.alpha": 0.2, "pop3.beta": -0.3, "pop2.alpha_esc": -0.1, "pop2.turnover_mass": 2e8}
)


def outputs(model, params, cosmology=None):
    signal = model(params, cosmology=cosmology)
    return jnp.column_stack([signal.t21, signal.delta_sq_21])


@jax.jit
def pulled_back(model, params, weights):
    found, pull = jax.vjp(lambda params: outputs(model, params), params)
    return found, ravel_pytree(pull(weights)[0])[0]


def test_reverse_mode(lean):
    values, unravel = ravel_pytree(START)
    steps, rng = 1e-5 * np.diag(values), np.random.default_rng(0)
    weights = rng.normal(size=(6, 4))

    def total(x):
        return np.sum(weights * pulled_back(lean, unravel(x), weights)[0])

    right = np.array([(total(values + h) - total(values - h)) / 2e-5 for h in steps])
    found = pulled_back(lean, START, weights)[1] * values
    assert_allclose(found, right, atol=1e-5 * np.abs(right).max())


def test_very_hot_gas_without_bubbles_is_right_or_noticed(lean):
    soft = {"l40": 300, "alpha_x": -2.5, "e0": 100, "f_esc": 0, "epsilon": 0.03, "alpha": 1}
    hot = {f"pop3.{name}": value for name, value in soft.items()}
    hot |= {"pop3.pivot_mass": 1e8, "pop3.n_lw": 100, "pop3.dlog10_epsilon_dz": 0.15}
    hot |= {"pop2.f_esc": 0, "pop2.epsilon": 0.01, "pop2.l40": 0.01, "pop2.n_lw": 1e5}
    hot |= {"pop2.pivot_mass": 1e10, "pop2.alpha": 1.5, "pop2.dlog10_epsilon_dz": 0.15}
    hot |= {"feedback.a_lw": 8, "feedback.beta_lw": 1, "feedback.a_vcb": 0}
    with warnings.catch_warnings(record=True, action="always") as seen:
        signal = lean(zj.Params().replace(hot))
    assert signal.ok and lean(zj.Params()).resolved and bool(seen) != signal.resolved
    # Hot gas emits under 30 mK, which leaves no room for a power of (100 mK)^2.
    assert not signal.resolved or signal.delta_sq_21[:4].max() < 1e4


@unusual
def test_outputs_and_gradients_are_finite_across_the_prior_and_at_its_edges(lean):
    rng, spans = np.random.default_rng(0), ranges(OPTIONAL[:2])
    edges = [
        {"pop2.f_esc": 0, "pop3.f_esc": 0},
        {"pop2.l40": 0, "pop3.l40": 0},
        {"pop2.epsilon": 0, "pop3.epsilon": 0},
        {"pop2.n_alpha": 0, "pop3.n_alpha": 0, "igm.clumping": 0},
        {"pop2.l40": 1e4},
        {"igm.mean_free_path": 2.418 / 0.03},  # the cusp lies on an output
        {"igm.mean_free_path": 5},
        {"igm.mean_free_path": 1000},
    ]
    for point in [*edges, *(random_values(rng, i % 2, spans=spans) for i in range(100))]:
        found, gradient = pulled_back(lean, START.replace(point), np.ones((6, 4)))
        assert np.isfinite(found).all() and np.isfinite(gradient).all(), point
        assert (found[:, 1:] >= 0).all(), point


def test_signal_and_gradient_fall_smoothly_to_zero(lean):
    weights, n_ion = np.zeros((6, 4)), np.geomspace(5e3, 4e4, 400)
    weights[1, 2] = 1
    found = [pulled_back(lean, START.replace({"pop2.n_ion": n}), weights) for n in n_ion]
    power = np.array([one[1, 2] for one, _ in found])
    slope = n_ion * [ravel_pytree(START)[1](gradient).pop2.n_ion for _, gradient in found]
    assert power.max() > 1 and power[-1] == 0 and not found[-1][1].any()
    # A kink or a step would set the slope apart from the differences.
    differences = np.gradient(power, np.log(n_ion), edge_order=2)
    assert_allclose(differences, slope, atol=0.01 * np.abs(slope).max())


@pytest.mark.parametrize("gradient", [False, True])
def test_lowers_for_cuda_with_no_host_callback(lean, gradient):
    arguments = (lean, START, np.ones((6, 4))) if gradient else (lean, START)
    function = pulled_back if gradient else jax.jit(outputs)
    text = jax.export.export(function, platforms=["cuda"])(*arguments).mlir_module()
    assert not re.search(r"stablehlo\.(infeed|outfeed|send|recv)", text)
    assert all(name.startswith("cu") for name in re.findall(r"custom_call @(\w+)", text))


@pytest.fixture(scope="module")
def park():
    grid = {"grid.z": [7, 12], "grid.k": [0.2], "model.outputs": ["t21", "delta_sq_21"]}
    return zj.load("park19", overrides=grid)


def test_hessian_under_vmap_with_modules(park):
    model, params = park
    radio, heating = zj.modules.RadioExcess(amplitude=0.5), zj.modules.PowerLawHeating(amplitude=2)
    params = params.replace({"igm.radio_background": radio, "igm.heating": heating})
    centre = {"igm.mean_free_path": 40.0, "igm.radio_background.amplitude": 0.5}

    def total(x, model):
        moved = {
            name: value * (1 + one) for (name, value), one in zip(centre.items(), x, strict=True)
        }
        found = jnp.sum(outputs(model, params.replace(moved)))
        return found, found

    def slope(x, model):
        found, value = jax.grad(total, has_aux=True)(x, model)
        return found, (found, value)

    points = 1e-4 * np.vstack([np.zeros(2), np.eye(2), -np.eye(2)])
    everything = jax.jit(jax.vmap(jax.jacfwd(slope, has_aux=True), (0, None)))
    hessians, (slopes, values) = everything(points, model)
    assert np.abs(slopes[0]).min() > 1e-3
    assert_allclose(slopes[0], (values[1:3] - values[3:]) / 2e-4, rtol=1e-4)
    assert_allclose(hessians[0], (slopes[1:3] - slopes[3:]) / 2e-4, rtol=1e-3, atol=1e-4)


def test_cosmology_in_the_call(park):
    """A_s needs no CLASS, so a model can be built at each value."""
    model, params = park

    @jax.jit
    def with_slope(model, ln_ratio):
        def moved(x):
            return outputs(model, params, zj.Cosmology(A_s=zj.Cosmology().A_s * jnp.exp(x)))

        return jax.jvp(moved, (ln_ratio,), (1.0,))

    (above, _), (below, _), (found, slope) = (with_slope(model, 0.05 + x) for x in (1e-4, -1e-4, 0))
    rebuilt = zj.Model(
        z=model.z,
        k=model.k,
        outputs=model.outputs,
        mu=model.mu,
        cosmology=zj.Cosmology(A_s=zj.Cosmology().A_s * np.exp(0.05)),
        **vars(model._settings),
    )
    assert_allclose(found, outputs(rebuilt, params), rtol=1e-9)
    assert_allclose(slope, (above - below) / 2e-4, rtol=1e-4)


def test_t_star_and_the_turnover_mass_work_without_bubbles():
    grid = {"z": 10, "m_uv": [-19, -12], "outputs": ["sfrd_pop2", "uvlf"], "pop3": False}
    model, params = zj.Model(**grid, physics="zeus21", accretion="hubble"), zj.Params()
    right = model(params.replace({"pop2.epsilon": 0.2}))
    atomic = 3.3e7 * (11 / 21) ** -1.5
    with warnings.catch_warnings(action="ignore"):  # M_atom is below the promised range
        found = model(params.replace({"pop2.t_star": 0.25, "pop2.turnover_mass": atomic}))
    assert_allclose(found.sfrd_pop2, right.sfrd_pop2, rtol=1e-5)
    assert_allclose(found.uvlf, right.uvlf, rtol=1e-9)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"bubbles": True, "nonlinear_density": True}, "no meaning with bubbles"),
        ({"ionizing": "stellar-mass"}, 'needs accretion = "hubble"'),
        ({"k": 0.1, "outputs": ["delta_sq_x_hi"]}, "needs bubbles = true"),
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
    [({"igm.mean_free_path": 20}, "bubbles = true"), ({"pop2.t_star": 0.2}, "hubble")],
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


def test_likelihoods_read_the_volume_mean_and_each_direction(bubbles, tmp_path):
    signal = bubbles(zj.Params())
    assert NeutralFraction(z=7, x_hi=0.5, sigma=0.1).predict(signal) == signal.x_hi_volume[2]
    (tmp_path / "power.csv").write_text("z,k,mu,delta_sq,sigma\n7,0.2,0,1,1\n7,0.2,1,1,1\n")
    power = Power(tmp_path / "power.csv")
    right = [bubbles(zj.Params(), mu=mu).delta_sq_21[2, 5] for mu in (0, 1)]
    assert_allclose(power.predict(signal), right, rtol=1e-8)
    assert np.isfinite(power(signal))  # with no warning of ionized gas
