"""The sources of the full model: their bias, photoheating, and the photoionization rate."""

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import zeusjax as zj
from zeusjax.stars.bias import RESPONSES

from .full_cases import unusual

Z, RATES = [5.5, 7, 10, 20], ["sfrd_pop2", "sfrd_pop3", "j21_lw"]
UNHEATED = zj.Params().replace({"feedback.photoheating": 0})


@given(st.floats(0.5, 15))
@pytest.mark.quick
def test_each_law_of_bias_is_its_formula(nu):
    """Tinker's coefficients are those of an overdensity of 200."""
    peaks, root = 1 + (nu**2 - 1) / 1.686, np.sqrt(0.73)
    fit = 1 - 1.00006 * nu**0.13245 / (nu**0.13245 + 1.686**0.13245) + 0.183 * nu**1.5
    fit += 0.26523 * nu**2.4
    right = {
        "tinker": min(fit, peaks) if nu > 3 else fit,
        "moving-barrier": 1 + (root * (1 + 0.34 * (root * nu) ** -1.62) * nu**2 - 1 / root) / 1.686,
        "sheth-tormen": 1 + (0.707 * nu**2 - 1) / 1.686,
        "press-schechter": peaks,
    }
    sigma = jnp.full((1, 1), 1.686 / nu)
    found = {name: float(law().bias(sigma)[0, 0]) for name, law in RESPONSES.items()}
    assert found == pytest.approx(right, rel=1e-4)


@pytest.fixture(scope="module")
def galaxies():
    outputs = [*RATES, "gamma_hi", "hubble", "uvlf", "uvlf_pop3"]
    return zj.Model(z=Z, m_uv=[-20, -8], outputs=outputs)


@pytest.fixture(scope="module")
def without_bubbles():
    return zj.Model(z=Z, outputs=RATES, bubbles=False)


@pytest.mark.quick
def test_no_photoheating_or_no_photons_leave_the_rates_without_bubbles(galaxies, without_bubbles):
    right, dark = without_bubbles(zj.Params()), {"pop2.f_esc": 0, "pop3.f_esc": 0}
    for params in (UNHEATED, zj.Params().replace(dark)):
        for name in RATES:
            assert_allclose(getattr(galaxies(params), name), getattr(right, name), rtol=1e-6)


@pytest.mark.quick
def test_photoheating_takes_the_faint_galaxies_of_both_populations(galaxies):
    signals = [galaxies(UNHEATED.replace({"feedback.photoheating": x})) for x in (0, 1, 3)]
    for name in ("sfrd_pop2", "sfrd_pop3"):
        none, usual, strong = (getattr(signal, name) for signal in signals)
        assert strong[0] < usual[0] < 0.95 * none[0]
        assert_allclose(usual[-1], none[-1], rtol=0.02)  # little is ionized at z = 20
    none, usual, _ = signals
    assert_allclose(usual.uvlf[0, 0], none.uvlf[0, 0], rtol=0.05)
    assert usual.uvlf[0, 1] < 0.8 * none.uvlf[0, 1]
    assert usual.uvlf_pop3[0, 1] < 0.8 * none.uvlf_pop3[0, 1]


def test_the_efficiency_includes_photoheating(galaxies):
    mass, params = np.geomspace(1e5, 1e14, 400), zj.Params().replace({"feedback.photoheating": 2})
    signal = galaxies(params)
    growing = 0.79 * (1 + signal.z) * signal.hubble / 9.77792e11
    inflow = np.outer(growing, mass) * zj.pieces.halos(galaxies, params, mass).dn_dlnm
    efficiencies = zj.pieces.efficiency(galaxies, params, mass)
    found = [np.trapezoid(inflow * one, np.log(mass)) for one in efficiencies]
    assert_allclose(found, [signal.sfrd_pop2, signal.sfrd_pop3], rtol=5e-3)


@given(st.floats(0.01, 1), st.floats(0.01, 1), st.floats(10, 200), st.floats(-5, 0))
@pytest.mark.filterwarnings("ignore:The grids may not resolve")
@pytest.mark.quick
def test_gamma_hi_is_the_emissivity_times_the_path(galaxies, pop2, pop3, path, index):
    escape = {"pop2.f_esc": pop2, "pop3.f_esc": pop3, "pop3.alpha_esc": 0}
    paths = {"igm.mean_free_path": path, "igm.mean_free_path_index": index}
    signal = galaxies(zj.Params().replace(escape | paths))
    photons = 5000 * pop2 * signal.sfrd_pop2 + 52480 * pop3 * signal.sfrd_pop3
    emissivity = photons / (2.77537e11 * 0.0223828) * 2.0511e-7 / 3.15576e7  # [1/cm^3/s]
    length = path * ((1 + signal.z) / 7) ** index * 3.08568e24
    right = (1 + signal.z) ** 2 * length * 6.3e-18 * 5 / (5 + 2.75) * emissivity
    assert_allclose(signal.gamma_hi, right, rtol=1e-3)


@unusual
def test_a_floor_is_the_turnover_mass_of_both_populations_where_it_is_higher(without_bubbles):
    def rates(floor, turnover, a_vcb=0.0):
        masses = {"feedback.turnover_floor": floor, "pop2.turnover_mass": turnover}
        streaming = {"feedback.a_lw": 0, "feedback.a_vcb": a_vcb, "feedback.beta_vcb": 1}
        return without_bubbles(zj.Params().replace(masses | streaming))

    assert_allclose(rates(1e9, 1e8).sfrd_pop2, rates(1e3, 1e9).sfrd_pop2, rtol=1e-9)
    # At z = 10, these velocities raise M_mol to ten times its least value.
    floor, a_vcb = 10 * 3.3e7 * 11**-1.5, 9 / np.sqrt(8 / (3 * np.pi))
    found, right = rates(floor, 1e9).sfrd_pop3[2], rates(1e3, 1e9, a_vcb).sfrd_pop3[2]
    assert_allclose(found, right, rtol=1e-4)
    assert found < rates(1e3, 1e9).sfrd_pop3[2] / 1.5
