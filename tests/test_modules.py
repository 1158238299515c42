"""Physics modules, shipped and a user's own."""

import equinox as eqx
import jax
import jax.numpy as jnp
import pytest
from numpy.testing import assert_allclose

import zeusjax as zj
from zeusjax import modules
from zeusjax.modules.emission import LYMAN_BETA_EV

from .accuracy import assert_close, values
from .models import POP2_ONLY


@pytest.fixture(scope="module")
def mean():
    return zj.Model(z=[12, 17, 25], outputs=["t21", "t_k", "t_s", "x_alpha"], physics="zeus21")


def test_built_in_physics_through_the_seams_is_unchanged(model):
    explicit = {
        "mass_function": modules.ShethTormen(),
        "pop2.efficiency": modules.DoublePowerLaw(),
        "pop2.lyman_spectrum": modules.LymanBands(),
        "pop3.xray_spectrum": modules.PowerLaw(),
        "igm.radio_background": modules.RadioExcess(amplitude=0),
        "igm.heating": modules.PowerLawHeating(),
    }
    assert_close(model(zj.Params().replace(explicit)), values(model(zj.Params())), 1e-6)


def test_tables_of_the_built_in_spectra_give_the_same_signal(mean):
    lyman = jnp.array([10.2, LYMAN_BETA_EV - 1e-6, LYMAN_BETA_EV + 1e-6, 13.6])
    tables = {
        "pop2.lyman_spectrum": modules.Tabulated(energy=lyman, value=modules.LymanBands()(lyman)),
        "pop2.xray_spectrum": modules.Tabulated(energy=[2e4, 500], value=[7, 280]),
        "pop2.e0": 100,  # the table starts higher
    }
    assert_close(mean(zj.Params().replace(tables)), values(mean(zj.Params())), 0.1)


def with_backgrounds(radio, heating):
    added = {
        "igm.radio_background": modules.RadioExcess(amplitude=radio),
        "igm.heating": modules.PowerLawHeating(amplitude=heating),
    }
    return zj.Params().replace(added)


@pytest.mark.quick
def test_radio_excess_adds_to_the_background(mean):
    plain, radio = mean(zj.Params()), mean(with_backgrounds(2, 0))
    t_cmb = 2.7255 * (1 + mean.z)
    t_gamma = t_cmb * (1 + 2 * (1420.405751768 / (1 + mean.z) / 78) ** -2.6)
    right = plain.t21 * (1 - t_gamma / radio.t_s) / (1 - t_cmb / plain.t_s)
    assert_allclose(radio.t21, right, rtol=1e-6)
    assert_allclose(radio.x_alpha * t_gamma, plain.x_alpha * t_cmb, rtol=0.01)


@pytest.mark.quick
def test_heating_adds_its_integral(mean):
    """dT/dt = H amplitude gives amplitude (1 - ((1 + z)/36)^2)/2, as the gas expands."""
    added = mean(with_backgrounds(0, 10)).t_k - mean(zj.Params()).t_k
    assert_allclose(added, 5 * (1 - ((1 + mean.z) / 36) ** 2), rtol=1e-6)


@pytest.mark.quick
def test_gas_too_cold_is_not_ok(mean):
    with pytest.warns(zj.ModelWarning, match="too cold"):
        assert not mean(with_backgrounds(0, -40)).ok


class Floor(eqx.Module):
    level: float

    def __call__(self, sigma, z):
        return self.level * modules.ShethTormen()(sigma, z)


def test_own_fields_are_parameters():
    model = zj.Model(z=15, **POP2_ONLY, outputs="sfrd_pop2")
    params = zj.Params().replace({"mass_function": Floor(1)})

    def rate(level):
        return model(params.replace({"mass_function.level": level})).sfrd_pop2[0]

    found, slopes = jax.jit(jax.vmap(jax.value_and_grad(rate)))(jnp.array([1.0, 3.0]))
    assert_allclose([found[0], found[1] / 3, *slopes], model(zj.Params()).sfrd_pop2[0])
    with pytest.raises(zj.InputError, match=r"Did you mean 'mass_function\.level'"):
        params.replace({"mass_function.levle": 1})


def test_warm_dark_matter_has_the_half_mode_of_viel_et_al():
    cosmology = zj.Cosmology(h=0.7, omega_cdm=0.25 * 0.49)
    half_mode = (2 ** (1.12 / 5) - 1) ** (1 / 2.24) * 0.7 / 0.049
    assert_allclose(modules.WarmDarkMatter(mass=1)(cosmology, jnp.array([half_mode])), 0.25)


@pytest.mark.quick
def test_fuzzy_dark_matter_has_the_half_mode_of_hu_et_al():
    """The power falls by half at k = 4.5 (m/1e-22 eV)^(4/9)/Mpc."""
    for m in (1, 100):
        fuzzy = modules.FuzzyDarkMatter(mass=m * 1e-22)
        above, below = fuzzy(zj.Cosmology(), 4.5 * m ** (4 / 9) * jnp.array([0.97, 1.03]))
        assert above > 0.5 > below


def suppression(modifier, masses, z, **switches):
    """The number of halos under this modifier, over that in cold dark matter."""
    counts = []
    for one in (modifier, None):
        cosmology = zj.Cosmology(modifier=one)
        model = zj.Model(z=z, outputs="t21", cosmology=cosmology, **POP2_ONLY, **switches)
        counts.append(zj.pieces.halos(model, zj.Params(), masses).dn_dlnm[0])
    return counts[0] / counts[1]


def test_halos_under_a_cut_off_are_those_of_simulations():
    """Schive et al. (2016) fit (1 + (M/M_0)^-1.1)^-2.2, with M_0 = 1.6e10 m_22^(-4/3) Msun."""
    ratio = jnp.array([1.0, 3.0, 10.0, 100.0])
    found = suppression(modules.FuzzyDarkMatter(mass=1e-21), 1.6e10 * 10 ** (-4 / 3) * ratio, 10)
    error = jnp.abs(jnp.log(found) + 2.2 * jnp.log1p(ratio**-1.1))
    assert (error < jnp.log(jnp.array([2, 1.2, 1.2, 1.2]))).all()


@pytest.mark.filterwarnings("ignore:The matter spectrum has a cut-off")
def test_no_halos_form_far_below_a_cut_off_and_none_are_lost_without_one():
    masses, warm = [1e6, 1e11], modules.WarmDarkMatter(mass=3)
    far_below, above = suppression(warm, masses, 10)
    assert far_below < 1e-4 < suppression(warm, masses, 10, halo_window="top-hat")[0]
    assert above == pytest.approx(1, abs=0.1)
    assert_allclose(suppression(modules.WarmDarkMatter(mass=1e6), masses, 10), 1, rtol=1e-6)
