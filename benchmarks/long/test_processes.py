"""Processes against ECHO21, and their derivatives against finite differences."""

import jax
import pytest
from numpy.testing import assert_allclose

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

    assert jax.grad(t21)(1.0) == pytest.approx((t21(1.001) - t21(0.999)) / 0.002, rel=1e-3)
