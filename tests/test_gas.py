"""The full equations of the gas: Lyman-alpha heating, and what acts on it besides the stars."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.special import erfc

import zeusjax as zj
from zeusjax.igm import lyman_heating

from .full_cases import load, row, signal_of, unusual
from .heating import excess_temperature

NO_XRAYS = {"pop2.l40": 0, "pop3.l40": 0}


def integrals(beta):
    def over_t(integrand):
        return quad(lambda t: integrand(t) * np.exp(-beta * t), 0, 10)[0]

    def shared(t):
        return np.sqrt(np.pi / t) * np.exp(-(t**3) / 12)

    g = over_t(lambda t: np.exp(-(t**3) / 3))
    injected = beta / 2 * over_t(lambda t: shared(t) * erfc(t**1.5 / 2)) - (1 - beta * g) * g
    return beta * over_t(shared), injected


@pytest.mark.quick
def test_the_integrals_of_the_line_have_their_known_values():
    right = [[0.4638, 2.938], [-0.8950, 1.016]]
    assert_allclose(lyman_heating.integrals(np.array([0.1, 1.0])), right, rtol=5e-4)


@given(st.floats(0, 5), st.floats(4, 7))
@pytest.mark.quick
def test_the_heat_of_the_line_is_that_of_its_formula(log10_t, log10_depth):
    t_k, depth, n_h, hubble = 10**log10_t, 10**log10_depth, 2e-4, 1e-9
    c, nu, planck, mass = 2.99792458e10, 2.46607e15, 6.62607e-27, 1.67262e-24
    doppler = nu * np.sqrt(2 * 1.380649e-16 * t_k / mass) / c
    s = np.cbrt(6.265e8 / (4 * np.pi * doppler) * depth / (2 * np.pi))
    scale = 4 * np.pi * hubble * nu / (c * n_h) * planck * doppler * s / 1.602177e-12
    right = integrals(2 * s * planck * nu**2 / (mass * c**2 * doppler))
    found = lyman_heating.heat_per_flux(*map(jnp.asarray, (t_k, n_h, hubble, depth)))
    assert_allclose(np.array(found) / scale, right, rtol=1e-3, atol=3e-4)


@unusual
def test_gas_without_sources_is_that_of_class():
    signal = signal_of("default", {"pop2.epsilon": 0, "pop3.epsilon": 0})
    unlit = load("default")[0]._kernel_inputs.linear.background.at(signal.z)
    assert signal.ok
    assert_allclose(signal.t_k, unlit.t_ad, rtol=1e-12)
    assert_allclose(signal.x_e, unlit.x_rec, rtol=1e-12)


@unusual
def test_lyman_alpha_heating_scales_the_flux_that_heats():
    def with_scale(scale, photons=1.0):
        sources = {"pop2.n_alpha": 9690 * photons, "pop3.n_alpha": 17900 * photons}
        return signal_of("default", NO_XRAYS | sources | {"igm.lyman_alpha_heating": scale})

    off, on, dim = with_scale(0), with_scale(1), with_scale(2, photons=0.5)
    assert_allclose(off.t_x, 0, atol=1e-12)
    assert_allclose(dim.t_x, on.t_x, rtol=1e-6)
    # In gas that no X-rays reach, it is what limits the absorption and its power.
    at = row(on, 8)
    assert on.t_k[at] > 2 * off.t_k[at] and (on.delta_sq_21[at] < off.delta_sq_21[at] / 2).all()


class Constant(eqx.Module):
    factor: float

    def __call__(self, star_formation, stellar_mass, z):
        return self.factor


def test_a_constant_xray_efficiency_is_a_factor_of_l40(full):
    factors = {"pop2.xray_efficiency": Constant(3.0), "pop3.xray_efficiency": Constant(0.2)}
    found = full(zj.Params().replace(factors))
    right = full(zj.Params().replace({"pop2.l40": 3 * 10**0.5, "pop3.l40": 0.2 * 10**0.5}))
    assert_allclose(found.t21, right.t21, rtol=1e-5)
    assert_allclose(found.delta_sq_21, right.delta_sq_21, rtol=1e-5)


@pytest.fixture(scope="module")
def fixed():
    """With so few electrons, Compton scattering does little."""
    switches = {"fixed_x_e": 1e-6, "bubbles": False, "pop3": False}
    return zj.Model(z=[10, 17, 25, 60], outputs=["t_k", "t_x", "x_e"], **switches)


def heated(amplitude, epsilon):
    heating = zj.modules.PowerLawHeating(amplitude=amplitude)
    return zj.Params().replace({"igm.heating": heating, "pop2.epsilon": epsilon})


@pytest.mark.quick
def test_fixed_electrons_stay_fixed_while_xrays_heat(fixed):
    signal = fixed(heated(0, 0.1))
    assert_allclose(signal.x_e, 1e-6, rtol=1e-9)
    assert signal.t_x[0] > 10


@unusual
@pytest.mark.parametrize("amplitude", [10, -1])
@pytest.mark.quick
def test_a_heating_module_adds_its_integral(fixed, amplitude):
    """It acts from z = 700, against the expansion and Compton scattering."""
    right = excess_temperature(fixed.z, lambda e_folds: amplitude)
    assert_allclose(fixed(heated(amplitude, 0)).t_x, right, rtol=1e-3)
