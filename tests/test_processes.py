"""Processes: a user's own, and the shipped ones against CLASS and published values."""

import pickle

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
from zeusjax.cases.description import CaseText, describe
from zeusjax.cases.loading import resolve
from zeusjax.core.constants import PROTON_GEV
from zeusjax.cosmology import boltzmann
from zeusjax.cosmology.theory import DEFAULT_CENTRE
from zeusjax.igm.processes import acting
from zeusjax.modules import Rates
from zeusjax.modules.collisions import GEV_PER_K, DarkFluid
from zeusjax.stars.sources import form_stars

from .heating import excess_temperature

pytestmark = pytest.mark.filterwarnings("ignore:.*outside the range:zeusjax.ModelWarning")
Z = np.array([10, 17, 30, 50, 100, 200])
NO_STARS = {"pop2.epsilon": 0}


@pytest.fixture(scope="module")
def mean():
    return zj.Model(z=Z, outputs=["t21", "t_k", "x_e", "x_alpha"], pop3=False, bubbles=False)


def having(changes=None, **processes):
    named = {f"igm.processes.{name}": module for name, module in processes.items()}
    return zj.Params().replace(named | (changes or {}))


def gas_of_class(**settings):
    with boltzmann._computed(boltzmann.EVERY_RUN | DEFAULT_CENTRE | settings) as run:
        table = run.get_thermodynamics()
    return [np.interp(Z, table["z"], table[name]) for name in ("Tb [K]", "x_e")]


def injecting(changes, lifetime=1e60, cross_section=0.0, cmb=0.0):
    return having(
        changes,
        decay=modules.DecayingDarkMatter(lifetime=lifetime),
        pairs=modules.AnnihilatingDarkMatter(cross_section=cross_section, mass=10),
        cmb=modules.CmbHeating(scale=cmb),
    )


@pytest.mark.parametrize("lifetime", [1e26, 1e27])
def test_decays_give_the_gas_of_class(mean, lifetime):
    signal = mean(injecting(NO_STARS, lifetime=lifetime))
    right = gas_of_class(DM_decay_fraction=1, DM_decay_Gamma=1 / lifetime)
    assert_allclose([signal.t_k, signal.x_e], right, rtol=0.01)
    assert (signal.x_alpha[:3] > 1e3 * mean(injecting(NO_STARS)).x_alpha[:3]).all()


def test_annihilations_give_the_gas_of_class(mean):
    signal = mean(injecting(NO_STARS, cross_section=3e-26))
    right = gas_of_class(DM_annihilation_efficiency=3e-32 / 1.602177e-9)  # [m^3/s/J]
    assert_allclose([signal.t_k, signal.x_e], right, rtol=0.015)


def test_processes_without_rates_change_nothing(mean):
    idle, plain = mean(injecting({})), mean(zj.Params())
    assert_allclose([idle.t21, idle.t_k, idle.x_e], [plain.t21, plain.t_k, plain.x_e], rtol=1e-5)


def test_the_cmb_heats_coupled_gas_by_a_tenth(mean):
    """Venumadhav et al. (2018) find about 10% at z = 17, without X-rays."""
    coupled = {"pop2.l40": 0, "pop2.n_alpha": 1e6, "igm.lyman_alpha_heating": 0}
    on, off = (mean(injecting(coupled, cmb=scale)).t_k[1] for scale in (1, 0))
    assert on / off == pytest.approx(1.1, abs=0.04)


def test_scattering_gives_the_gas_of_class_where_the_velocity_does_not_matter(mean):
    """At index = -1 the rate is the same at any velocity, and light particles give no friction."""
    scattering = modules.ScatteringDarkMatter(index=-1, cross_section=1e-26, mass=1e-3)
    signal = mean(having(NO_STARS, dark=scattering))
    right = gas_of_class(f_idm=1, m_idm=1e6, cross_idm_b=1e-26, n_index_idm_b=-1)
    assert right[0][1] < 0.7 * gas_of_class()[0][1]
    assert_allclose([signal.t_k, signal.x_e], right, rtol=0.02)


@given(st.sampled_from([-4, -2.5, 0, 2]), st.floats(-3, 2), st.floats(-2, 2), st.floats(0, 2))
@pytest.mark.quick
def test_collisions_conserve_energy(index, log10_mass, log10_velocity, log10_ratio):
    values = dict.fromkeys(modules.LocalGas._fields, 1.0) | {"t_k": 50.0, "hubble": 1e-9}
    values |= {"velocity": 10**log10_velocity, "x_he": 0.0, "x_e": 0.0, "dark_matter": 5.0}
    gas, mass = modules.LocalGas(**jax.tree.map(jnp.asarray, values)), 10**log10_mass
    dark = modules.ScatteringDarkMatter(index=index, mass=mass, cross_section=1e-23 * 1e5**index)
    state = DarkFluid(jnp.asarray(50 / 10**log10_ratio), jnp.ones(()))
    heating, _, _, change = dark(gas, state)
    warmed = 1.5 * GEV_PER_K * (change.temperature + 2e-9 * state.temperature) * 5 / mass
    slowed = -change.slip * (gas.velocity / 299792.458) ** 2 / (1 / 5 + 1 / PROTON_GEV)
    assert change.slip < 0
    assert abs(warmed + 1.5 * GEV_PER_K * heating - slowed) < 1e-6 * (abs(warmed) + slowed)


class Warming(eqx.Module):
    rate: float
    by_stars: float = 0.0

    def start(self, gas):
        return {"e_folds": 0.0}

    def __call__(self, gas, state):
        heating = gas.hubble * (self.by_stars * gas.sfrd_pop2 + self.rate * state["e_folds"])
        flux = 1e-14 * state["e_folds"]
        return Rates(heating=heating, lyman_alpha=flux, state={"e_folds": gas.hubble})


@pytest.fixture(scope="module")
def fixed():
    """With so few electrons, Compton scattering ends early."""
    switches = {"fixed_x_e": 1e-6, "bubbles": False, "pop3": False, "k": [0.002, 1.0]}
    outputs = ["t_k", "x_alpha", "delta_sq_t_k", "delta_sq_density"]
    return zj.Model(z=[12, 17, 60], outputs=outputs, **switches)


@pytest.mark.quick
def test_a_process_acts_from_the_start_and_keeps_a_state(fixed):
    plain, warmed = (fixed(having(NO_STARS, own=Warming(rate))) for rate in (0.0, 3.0))
    right = excess_temperature(fixed.z, lambda e_folds: 3 * e_folds)
    assert_allclose(warmed.t_k - plain.t_k, right, rtol=1e-3)
    # J_alpha is 1e-14 for each e-fold, and S_alpha is 0.85 at 72 K (Hirata 2006).
    flux = 1e-14 * np.log(701 / 61)
    assert plain.x_alpha[2] == pytest.approx(0.85 * 1.81e11 / 61 * flux, rel=0.02)


@pytest.mark.quick
def test_heat_that_follows_the_stars_fluctuates_like_them(fixed):
    dim = {"pop2.l40": 0, "igm.lyman_alpha_heating": 0}
    plain, heated = (fixed(having(dim, own=Warming(0.0, x))) for x in (0.0, 1e8))
    assert heated.t_k[1] > 30 * plain.t_k[1]
    bias = np.sqrt(heated.delta_sq_t_k / heated.delta_sq_density)[1, 1] / heated.t_k[1]
    of_stars = jax.jit(form_stars)(fixed._kernels.stars, zj.Params())
    z = of_stars.mean.hosts.z[:, 0]
    of_stars = np.interp(17, z, of_stars.starlight.gamma[0, :, 0])
    assert bias == pytest.approx(of_stars, rel=0.15)  # the heat is that of a slightly earlier time


@pytest.mark.quick
def test_processes_are_named_parameters():
    params = having({"igm.processes.a.rate": 0.3}, a=Warming(1.0), b=modules.CmbHeating())
    assert params.igm.processes.a.rate == params.igm.processes["a"].rate == 0.3
    assert eqx.tree_equal(pickle.loads(pickle.dumps(params)), params)
    assert "b=CmbHeating(scale=1)" in repr(params)
    assert list(params.replace({"igm.processes.a": None}).igm.processes) == ["b"]
    with pytest.raises(zj.InputError, match=r"Did you mean 'igm\.processes\.a\.rate'"):
        params.replace({"igm.processes.a.rat": 1})
    with pytest.raises(zj.InputError, match="Give the process a name"):
        params.replace({"igm.processes": Warming(1.0)})
    with pytest.raises(zj.InputError, match="needs dark_ages = true"):
        zj.Model(z=20, outputs="hubble", physics="zeus21")(params)


def test_a_stored_case_gives_its_processes_back(mean):
    scattering = modules.ScatteringDarkMatter(index=-1, cross_section=1e-27)
    params = having(dark=scattering)
    text = CaseText(mean(params).to_xarray().attrs["case"])
    assert resolve(describe((text,), None))[1].igm.processes.dark == scattering
    swapped = resolve(describe((text,), {"igm.processes.dark": "CmbHeating"}))[1]
    assert isinstance(swapped.igm.processes.dark, modules.CmbHeating)


class OldHeating(eqx.Module):
    def __call__(self, z, hubble):
        return hubble


class Bare(eqx.Module):
    name: str = eqx.field(static=True)

    def __call__(self, gas):
        return getattr(gas, self.name)


@pytest.mark.quick
def test_a_wrong_signature_is_answered_with_the_right_one():
    with pytest.raises(zj.InputError, match=r"must have __call__\(self, gas\), but has"):
        having(own=OldHeating())
    with pytest.raises(zj.InputError, match=r"must have __call__\(self, pop, mass, z\)"):
        zj.Params().replace({"pop2.efficiency": OldHeating()})
    with pytest.raises(zj.InputError, match=r"must return zeusjax\.modules\.Rates"):
        acting(having(own=Bare("t_k")).igm)
    with pytest.raises(AttributeError, match="Did you mean 't_k'"):
        acting(having(own=Bare("T_k")).igm)
