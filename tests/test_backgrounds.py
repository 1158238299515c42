"""Radio galaxies, and today's backgrounds, against direct quadrature and as likelihoods."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import simpson

import zeusjax as zj
from zeusjax.inference import RadioBackground, XrayBackground

from .models import FULL

MPC_M, C_M_S, BOLTZMANN = 3.0856776e22, 299792458.0, 1.380649e-23
Z = np.expm1(np.linspace(np.log(6), np.log(51), 201))
LIMITS = XrayBackground() + RadioBackground()


def radio_galaxies(pop2, pop3):
    efficiencies = {"pop2.radio": pop2, "pop3.radio": pop3}
    return {name: zj.modules.RadioGalaxies(efficiency=x) for name, x in efficiencies.items()}


@pytest.fixture(scope="module")
def model():
    outputs = ["t_gamma", "t_cmb", "hubble", "sfrd_pop2", "sfrd_pop3", *LIMITS.grid()["outputs"]]
    return zj.Model(**LIMITS.grid() | {"z": Z, "outputs": outputs}, bubbles=False)


@pytest.fixture(scope="module")
def signal(model):
    return model(zj.Params().replace(radio_galaxies(100, 3000) | {"pop3.l40": 30}))


def radio_temperature(signal, frequency, z):
    """[K], at this frequency [MHz] and redshift."""
    far = (z <= Z) & (Z > 0)
    rate = (100 * signal.sfrd_pop2 + 3000 * signal.sfrd_pop3)[far]
    emitted = 1e22 * rate * (frequency * (1 + Z[far]) / (1 + z) / 150) ** -0.7 / MPC_M**2
    column = simpson(emitted * 299792.458 / signal.hubble[far] / (1 + Z[far]), x=Z[far])
    return column * (1 + z) ** 3 / (4 * np.pi) * (C_M_S / (1e6 * frequency)) ** 2 / (2 * BOLTZMANN)


def test_the_radio_background_is_the_integral_over_the_galaxies(signal):
    rows = [0, 40, 100, 130]
    right = [radio_temperature(signal, 1420.405751768, Z[row]) for row in rows]
    assert_allclose((signal.t_gamma - signal.t_cmb)[np.array(rows)], right, rtol=0.005)
    right = [radio_temperature(signal, frequency, 0) for frequency in signal.radio_frequency]
    assert_allclose(signal.radio_background, right, rtol=0.002)


def test_the_xray_background_is_the_integral_over_the_galaxies(signal):
    """A spectrum of slope -1 has as much in 2 to 8 keV as in 0.5 to 2, at any redshift."""
    luminosity = 1e40 * (10**0.5 * signal.sfrd_pop2 + 30 * signal.sfrd_pop3) / (100 * MPC_M) ** 2
    per_sr = simpson(luminosity * 299792.458 / signal.hubble / (1 + Z) ** 2, x=Z) / (4 * np.pi)
    assert_allclose(signal.xray_background, np.array([0.5, 1]) * per_sr / 3282.806, rtol=0.002)


@pytest.mark.filterwarnings("ignore:.*outside the range:zeusjax.ModelWarning")
def test_the_backgrounds_are_upper_limits(model, signal):
    assert LIMITS(signal) == 0
    bright = model(zj.Params().replace(radio_galaxies(1e5, 0) | {"pop2.l40": 1e4}))
    excess = (bright.xray_background - np.array([1.04e-12, 3.4e-12])) / np.array([1.4e-13, 1.7e-12])
    assert XrayBackground()(bright) == pytest.approx(-np.sum(excess**2) / 2) and excess.min() > 0
    at_80 = RadioBackground(select={"frequency": 80})
    pull = (bright.radio_background[6] + 2.7255 - 1188) / 112
    assert at_80(bright) == pytest.approx(-(pull**2) / 2) and pull > 0


@pytest.mark.quick
def test_a_table_of_the_radio_sky_says_whether_it_has_the_cmb():
    table = {"frequency [GHz]": [3.15], "temperature [mK]": [60], "sigma [mK]": [10]}
    with pytest.raises(zj.InputError, match="with_cmb"):
        RadioBackground(table)
    found = RadioBackground(table, with_cmb=False)
    assert_allclose([found.frequency[0], found.value[0], found.above[0]], [3150, 0.06, 0.01])
    with pytest.raises(zj.InputError, match="one xray_max above it"):
        zj.Model(z=8, xray_min=2, xray_max=1)


def test_radio_galaxies_deepen_the_signal_and_fluctuate(full):
    plain, dark, loud = (
        full(zj.Params().replace(changes))
        for changes in ({}, radio_galaxies(0, 0), radio_galaxies(1e4, 1e4))
    )
    assert_allclose(dark.t21, plain.t21, rtol=1e-8)
    assert_allclose(dark.delta_sq_21, plain.delta_sq_21, rtol=1e-6)
    dawn = FULL["z"].index(18)
    assert loud.t21[dawn] < 2 * plain.t21[dawn] < 0
    assert (loud.delta_sq_21[dawn] > 2 * plain.delta_sq_21[dawn]).all()
