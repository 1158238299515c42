"""Processes against ECHO21 and finite differences, and as the parameters of a sweep."""

import jax
import numpy as np
import pytest
import xarray
from numpy.testing import assert_allclose

import zeusjax as zj
from benchmarks.processes import Cooling
from tests.test_processes import NO_STARS, having, mean, pytestmark  # noqa: F401
from zeusjax import modules
from zeusjax.core.constants import PROTON_GEV
from zeusjax.modules.collisions import Target

# ruff: noqa: F811


class LikeEcho(modules.ScatteringDarkMatter):
    """That code has one velocity, and one kind of baryon, of the mean mass."""

    def targets(self, gas):
        return -4.0, [Target(gas.particles, 1.2252 * PROTON_GEV, self.cross_section)]

    def __call__(self, gas, state):
        return super().__call__(gas._replace(velocity=43.5 * (1 + gas.z) / 1501), state)


@pytest.mark.parametrize(
    ("mass", "cross_section", "right"),
    [(1, 1e-42, [7.910, 21.22, 52.23, 168.8]), (10, 1e-41, [11.16, 25.98, 57.96, 174.4])],
)
def test_friction_gives_the_gas_of_echo21(mean, mass, cross_section, right):
    """T_k at z = 17 to 100 without stars, from version 4.3.2 of that code (Mittal et al. 2025)."""
    signal = mean(having(NO_STARS, dark=LikeEcho(mass=mass, cross_section=cross_section)))
    assert_allclose(signal.t_k[1:5], right, rtol=0.03)


def test_slopes_in_a_process_are_those_of_finite_differences(mean):
    def t21(rate):
        return mean(having(own=Cooling(rate))).t21

    found = jax.jvp(t21, (0.2,), (1.0,))[1]
    assert_allclose(found, (t21(0.201) - t21(0.199)) / 0.002, rtol=1e-3)


def test_reverse_slopes_in_scattering_are_those_of_finite_differences(mean):
    def t21(charge):
        return mean(having(dark=modules.MillichargedDarkMatter(charge=1e-5 * charge))).t21[1]

    assert_allclose(jax.grad(t21)(1.0), (t21(1.001) - t21(0.999)) / 0.002, rtol=1e-3)


SWEPT = """
grid = { z = [9, 17, 60], k = [0.2] }
model = { pop3 = false }
igm.processes.decay = { module = "DecayingDarkMatter", lifetime = 1e27 }
pop2.radio = { module = "RadioGalaxies", efficiency = 1e3 }

[free]
"igm.processes.decay.lifetime" = { log_uniform = [1e26, 1e28] }
"pop2.radio.efficiency" = { log_uniform = [10, 1e4] }
"cosmology.A_s" = { uniform = [1.9e-9, 2.3e-9] }
"""


def test_a_sweep_of_a_process_radio_galaxies_and_the_cosmology(zeusjax, tmp_path):
    (tmp_path / "case.toml").write_text(SWEPT)
    assert zeusjax("sweep", "case.toml", "--samples", 4, "--quiet")[0] == 0
    swept = xarray.load_dataset("sweep.nc")
    assert swept.ok.all() and np.ptp(swept.t21[:, 2].values) > 0.1
    row = swept.isel(sample=3)
    names = "igm.processes.decay.lifetime", "pop2.radio.efficiency", "cosmology.A_s"
    values = {name: float(row[name]) for name in names}
    model, params = zj.load("case.toml", overrides=values, outputs=["t21", "delta_sq_21"])
    right = model(params)
    assert_allclose(row.t21, right.t21, rtol=1e-5)
    assert_allclose(row.delta_sq_21, right.delta_sq_21, rtol=1e-4)
