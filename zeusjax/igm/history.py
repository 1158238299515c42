"""The time grid, and the paper's integrals for the temperature and electrons of the neutral gas."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..core.constants import BOLTZMANN_EV_K
from ..cosmology.background import Background, Epoch
from ..cosmology.conventions import linear_convention
from ..inputs.params import Igm
from ..inputs.settings import Settings
from ..numerics import AnyArray, Scalar
from ..numerics.quadrature import gauss, running_integral
from ..numerics.splines import Spline, even_spline
from .xrays import HELIUM_EV, HYDROGEN_EV

# The fractions of absorbed energy that ionize, 0.4 exp(-x_e/0.2), and that heat, x_e^0.225. These
# are Zeus21's fits, the first to Furlanetto and Stoever (2010).
IONIZING_FRACTION, IONIZING_FALL = 0.4, 0.2
HEATING_INDEX = 0.225

ByZ = Float[Array, " z"]


class TimeGrid(NamedTuple):
    """Even steps down in redshift, and matrices from them to the output redshifts."""

    z: Float[AnyArray, " step"]
    from_radiation_z: Float[AnyArray, "step radiation_z"]
    running: Float[AnyArray, "step step"]  # integrates over z, from the start to each step
    to_output: Float[AnyArray, "z step"]  # and to each output
    at_output: Float[AnyArray, "z step"]  # interpolates


def time_grid(
    z: Float[np.ndarray, " z"], start: float, lowest: float, radiation_z: Spline, steps: int
) -> TimeGrid:
    """`steps` is their number in each unit of redshift. An output before `start` is taken there."""
    fine, z = np.linspace(start, lowest, round((start - lowest) * steps) + 1), np.minimum(z, start)
    running, to_output = (running_integral(len(fine), (start - to) * steps) for to in (fine, z))
    at_output = between_steps(fine, z)
    from_radiation_z = radiation_z.weights(np.log1p(fine))
    return TimeGrid(fine, from_radiation_z, running / steps, to_output / steps, at_output)


def between_steps(steps: Float[AnyArray, " step"], z: np.ndarray) -> Float[np.ndarray, "z step"]:
    """Weights that interpolate from even steps."""
    first, second, last = (float(steps[i]) for i in (0, 1, -1))
    return even_spline([-first, -last], (first - second) * (1 + 1e-9)).weights(-z)


def unlit_epoch(background: Background, z: AnyArray, settings: Settings) -> Epoch:
    """The epoch, with the gas that these switches take to be there without stars."""
    found, convention = background.at(jnp.asarray(z)), linear_convention(settings)
    fixed = fixed_electrons(settings)
    x_rec = convention.x_rec * found.x_rec if fixed is None else jnp.full_like(found.z, fixed)
    return found._replace(t_ad=convention.t_ad * found.t_ad, x_rec=x_rec)


def fixed_electrons(settings: Settings) -> float | None:
    return settings.fixed_x_e


class HistoryKernel(NamedTuple):
    grid: TimeGrid
    steps: Epoch
    output: Epoch
    ionization: Float[Array, " step"]  # dx_e/dz for a heating of 1 eV/yr
    free: Scalar  # 1 where the electrons evolve, and 0 where they are fixed
    adiabatic: ByZ  # the part of c_T that T_ad gives


def history_kernel(
    background: Background, grid: TimeGrid, z: ByZ, settings: Settings
) -> HistoryKernel:
    convention, epoch = (
        linear_convention(settings),
        partial(unlit_epoch, background, settings=settings),
    )
    free = jnp.asarray(float(fixed_electrons(settings) is None))
    steps, output = epoch(grid.z), epoch(z)
    threshold = (HYDROGEN_EV + HELIUM_EV * background.x_he) / (1 + background.x_he)
    ionization = steps.dt_dz * IONIZING_FRACTION * jnp.exp(-steps.x_rec / IONIZING_FALL) / threshold

    nodes, weights = gauss(settings.count(12))
    span = jnp.log((1 + convention.z_adiabatic) / (1 + z))
    past = epoch((1 + z[:, None]) * jnp.exp(span[:, None] * nodes[None, :]) - 1)
    integral = span * ((past.growth_slope * past.t_ad / (1 + past.z)) @ weights)
    adiabatic = 2 / 3 * (1 + z) ** 2 / output.growth * integral
    return HistoryKernel(grid, steps, output, free * ionization, free, adiabatic)


class Integrals(NamedTuple):
    t_k: ByZ  # [K]
    t_x: ByZ  # the part from X-rays
    x_e: ByZ
    c_t: ByZ  # dT_k/ddelta, from compression
    x_e_steps: Float[Array, " step"]
    heat_steps: Float[Array, " step"]  # d(T_X/(1 + z)^2)/dz, taken positive


def integrate_gas(
    kernel: HistoryKernel, ln_heating: Float[Array, " radiation_z"], igm: Igm
) -> Integrals:
    """The gas at the output redshifts (Munoz 2023).

    x_e = min(1, x_rec + int dt Gamma 0.4 exp(-x_rec/0.2)/threshold)
    T_X = (1 + z)^2 int dt (2/3 k_B) x_e^0.225 Gamma/(1 + z')^2
    c_T = (2/3) ((1 + z)^2/D) int dz' (-dD/dz') T_k/(1 + z')^2, by parts for the heated gas
    """
    grid, steps, output = kernel.grid, kernel.steps, kernel.output
    heating = jnp.exp(grid.from_radiation_z @ ln_heating)
    ionizing = kernel.ionization * heating
    x_e_steps = jnp.minimum(steps.x_rec + grid.running @ ionizing, 1.0)
    x_e = jnp.minimum(output.x_rec + grid.to_output @ ionizing, 1.0)

    dilution = steps.dt_dz / (1 + steps.z) ** 2
    heat = 2 / 3 / BOLTZMANN_EV_K * jnp.exp(HEATING_INDEX * jnp.log(x_e_steps)) * heating * dilution
    extra = 0 if igm.heating is None else igm.heating(steps.z, steps.hubble) * dilution
    t_x, added, lagging = (
        (1 + output.z) ** 2 * (grid.to_output @ rate)
        for rate in (heat, heat + extra, (heat + extra) * steps.growth)
    )
    c_t = kernel.adiabatic + 2 / 3 * (added - lagging / output.growth)
    return Integrals(output.t_ad + added, t_x, x_e, c_t, x_e_steps, heat)
