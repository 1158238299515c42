"""Galaxies: scatter, dust, evolution, Pop III, other cosmologies, and clustering."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import zeusjax as zj
from zeusjax import modules
from zeusjax.inference import Bias, PhotoionizationRate, Problem, Tau, Uvlf, load_problem
from zeusjax.inference.likelihoods.geometry import assumed_geometry
from zeusjax.inference.problems.problem import _joins_light_and_gas
from zeusjax.stars.bias import tinker_bias

from .models import POP2_ONLY
from .reference_tables import ROOT

Z, M_UV = [6, 10, 14], np.arange(-29.75, 0, 0.5)
NAMES = "uvlf uvlf_pop3 uvlf_total uv_bias uv_bias_brighter uv_light_ratio sfrd_pop2 sfrd_pop3"
MASS, REDSHIFT = jnp.geomspace(1e6, 1e14, 400)[None], jnp.array([[4.0], [8], [14]])


@pytest.fixture(scope="module")
def counted():
    model = zj.Model(z=Z, m_uv=M_UV, outputs=NAMES.split(), physics="zeus21")
    return lambda changes: jax.device_get(model(zj.Params().replace({"uv.dust": False} | changes)))


def star_formation_in(phi, kappa=1.15e-28):
    """The mean over a bin of a falling luminosity is 0.9% above that of its middle."""
    return kappa * phi @ 10 ** (0.4 * (51.63 - M_UV)) * 0.5 / 1.00886


@pytest.mark.quick
def test_scatter_adds_light_unless_that_is_conserved(counted):
    plain = counted({"uv.sigma": 2})
    assert_allclose(
        [star_formation_in(plain.uvlf) / plain.sfrd_pop2, plain.uv_light_ratio], 5.46, rtol=0.01
    )
    bursty = {"uv.sigma": 1.2, "uv.dsigma_dlog10_mass": -0.3, "uv.dsigma_dz": 0.05}
    bright = {"uv.kappa_pop3": 1e-31, "feedback.a_lw": 4}  # so that Pop III is within the bins
    kept = counted(bursty | bright | {"uv.conserve_light": True})
    assert_allclose(star_formation_in(kept.uvlf), kept.sfrd_pop2, rtol=0.005)
    assert_allclose(star_formation_in(kept.uvlf_pop3, 1e-31), kept.sfrd_pop3, rtol=0.01)
    assert_allclose([kept.uvlf_total - kept.uvlf_pop3], [kept.uvlf], atol=1e-12)
    unkept = counted(bursty)
    assert_allclose(
        star_formation_in(unkept.uvlf) / unkept.sfrd_pop2, unkept.uv_light_ratio, rtol=0.005
    )


def test_a_joint_fit_warns_of_the_extra_light():
    data = Uvlf(ROOT / "examples" / "galaxies.csv") + Tau()
    problem = Problem(data=data, free={"uv.sigma": {"uniform": [0.2, 2]}}, **POP2_ONLY)
    problem._review([0.7])
    with pytest.warns(zj.ModelWarning, match="up to 1.5 times the light.*conserve_light"):
        problem._review([1.0])


@given(st.floats(0.2, 2), st.floats(-0.7, 0.3), st.floats(-0.2, 0.2))
def test_scatter_is_linear_above_a_smooth_floor(sigma, by_mass, by_z):
    uv = zj.Params().uv.replace({"sigma": sigma, "dsigma_dlog10_mass": by_mass, "dsigma_dz": by_z})
    found = np.asarray(modules.LinearScatter()(uv, MASS, REDSHIFT))
    line = np.asarray(sigma + by_mass * np.log10(MASS / 1e10) + by_z * (REDSHIFT - 8))
    assert_allclose(found[line > 0.2], line[line > 0.2])
    assert found.min() >= 0.1 and np.abs(np.diff(found, 2)).max() < 2e-3


class Grey(eqx.Module):
    depth: float

    def __call__(self, uv, *_):
        return self.depth


def test_dust_fades_and_users_may_replace_it_and_the_scatter(counted):
    clear, dusty = counted({}).uvlf, counted({"uv.dust": True}).uvlf
    faded = counted({"uv.dust": True, "uv.dlog10_dust_dz": -3}).uvlf
    assert_allclose([faded[0], faded[2]], [dusty[0], clear[2]], rtol=1e-9, atol=1e-60)
    assert_allclose(
        counted({"uv.dust": True, "uv.dust_intercept": 0, "uv.dust_slope": 0}).uvlf,
        clear,
        rtol=1e-9,
    )
    own = counted({"uv.dust": True, "uv.attenuation": Grey(1), "uv.scatter": Grey(0.8)}).uvlf
    assert_allclose(own[:, 2:], counted({"uv.sigma": 0.8}).uvlf[:, :-2], rtol=1e-8)


def test_an_evolving_pivot_is_a_fixed_one_at_each_redshift(counted):
    found, fixed = (
        counted({"pop2.dlog10_pivot_mass_dz": -0.1}),
        counted({"pop2.pivot_mass": 3e11 * 10**-0.6}),
    )
    assert_allclose(found.uvlf[2], fixed.uvlf[2], rtol=1e-9)
    assert_allclose(found.sfrd_pop2[2], fixed.sfrd_pop2[2], rtol=1e-4)


def test_a_users_escape_fraction():
    model = zj.Model(z=[7, 9], outputs="x_hi", **POP2_ONLY)
    params = zj.Params().replace({"pop2.alpha_esc": -0.3})
    same, rising = (
        model(params.replace({"pop2.escape": modules.EvolvingEscape(index=x)})).x_hi for x in (0, 2)
    )
    assert_allclose(same, model(params).x_hi, rtol=1e-9)
    assert rising[1] < same[1] - 0.01


@pytest.mark.quick
def test_bias(counted):
    assert_allclose(tinker_bias(1.686 / jnp.array([[1.0, 3]])), [[0.9655, 5.1362]], rtol=1e-3)
    found = counted({})
    # From bins that end half a bin on each side of the limit.
    running = np.cumsum(found.uvlf * found.uv_bias, axis=1) / np.cumsum(found.uvlf, axis=1)
    assert_allclose(
        found.uv_bias_brighter[:, 18:30], (running[:, 17:29] + running[:, 18:30]) / 2, rtol=3e-3
    )
    signal = zj.Signal(
        ok=jnp.array(True),
        **{
            n: jnp.asarray(getattr(found, n))
            for n in ("z_uv", "m_uv", "m_uv_width", "uv_bias", "uv_bias_brighter")
        },
    )
    table = {"z": 6, "m_uv": -19.75, "bias": 6, "sigma": 0.5}
    for width, right in ((None, found.uv_bias_brighter), (0.5, found.uv_bias)):
        assert Bias(table, width=width)(signal) == pytest.approx(-2 * (right[0, 20] - 6) ** 2)


def test_bins_of_redshift_and_an_assumed_cosmology():
    assumed, row = {"h": 0.7, "Omega_m": 0.3}, {"m_uv": -20, "phi": 1e-5, "sigma": 1e-6}
    data = Uvlf(row | {"z_min": 9, "z_max": 12}, cosmology=assumed)
    found = data.predict(zj.Model(**data.grid(), **POP2_ONLY)(zj.Params()))
    z = np.linspace(9.05, 11.95, 30)
    (hubble, distance), (true_hubble, true_distance) = (
        assumed_geometry(c, z) for c in (assumed, zj.Cosmology())
    )
    m_uv = -20 - 5 * np.log10(true_distance / distance)
    phi = np.diag(zj.Model(z=z, m_uv=m_uv, outputs="uvlf", **POP2_ONLY)(zj.Params()).uvlf)
    right = np.sum(phi * true_distance**2 / true_hubble) / np.sum(distance**2 / hubble)
    assert_allclose(found, right, rtol=3e-3)
    assert_allclose(Uvlf(row, z=10.5, z_width=3).nodes, data.nodes)


def test_cross_spectrum_against_a_box_and_its_sign():
    names, k = (
        ["delta_sq_galaxy_21", "uv_bias_brighter", "delta_sq_density"],
        np.geomspace(0.03, 0.6, 30),
    )
    model = zj.Model(z=7, k=k, m_uv=-19, outputs=names, bubbles=True, **POP2_ONLY)
    box, edges = zj.maps.Box(model, size=256, cells=64), np.geomspace(0.1, 0.5, 3)
    for l40, sign in (
        (30, -1),
        (0.01, 1),
    ):  # galaxies are in bubbles, which lack emission or absorption
        params = zj.Params().replace({"pop2.l40": l40})
        signal, maps = model(params), box.coeval(params, box.fields(1), 7)
        galaxies = (signal.uv_bias_brighter[0, 0] + 0.6**2) * maps.density
        found, density = (
            box.spectrum(galaxies, maps.t21, edges=edges),
            box.spectrum(maps.density, edges=edges),
        )
        right = np.interp(
            found.k, k, signal.delta_sq_galaxy_21[0, :, 0] / signal.delta_sq_density[0]
        )
        assert_allclose(found.delta_sq / density.delta_sq, right, rtol=0.15)
        assert (np.sign(right) == sign).all()


def test_spherical_cross_spectrum_is_the_mean_over_directions():
    model = zj.Model(
        z=[12, 16],
        k=[0.1, 0.3],
        m_uv=[-18, -16],
        outputs="delta_sq_galaxy_21",
        **POP2_ONLY,
        dark_ages=True,
    )
    nodes, weights = np.polynomial.legendre.leggauss(3)
    by_mu = [model(zj.Params(), mu=mu).delta_sq_galaxy_21 for mu in nodes]
    assert_allclose(
        model(zj.Params(), mu="spherical").delta_sq_galaxy_21, np.tensordot(weights / 2, by_mu, 1)
    )


def test_galaxies_and_the_ionizing_background_share_their_light():
    data = Uvlf(ROOT / "examples" / "galaxies.csv") + PhotoionizationRate(
        z=6, gamma_hi=2e-13, sigma=1e-13
    )
    assert _joins_light_and_gas([one.needs() for one in data.terms])


def test_the_example_fits_both_telescopes(observations):
    problem = load_problem(ROOT / "examples" / "jwst.toml", ROOT / "examples" / "jwst-best.toml")
    chi_sq = {name: -2 * value for name, value in problem._review(problem.start).items()}
    assert [len(problem.data[name].z) for name in ("hst", "jwst")] == [51, 29]
    assert (
        chi_sq["hst"] <= 51
        and chi_sq["jwst"] <= 29
        and chi_sq["tau"] + chi_sq["neutral_fraction"] <= 5
    )


def test_galaxies_feel_the_same_feedback_with_the_gas_as_without():
    """With the gas, they take its solution, which has other redshifts. Faint ones feel it most."""
    grid, names = {"z": [5], "z_uv": [7, 12], "m_uv": [-18, -12, -8]}, ["uvlf", "uvlf_pop3"]
    alone, shared = (zj.Model(**grid, outputs=names + x)(zj.Params()) for x in ([], ["t_k"]))
    assert_allclose(shared.uvlf, alone.uvlf, rtol=1e-3)
    assert_allclose(shared.uvlf_pop3[:, 1:], alone.uvlf_pop3[:, 1:], rtol=5e-3)
