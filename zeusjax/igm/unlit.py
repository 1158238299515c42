"""The gas without stars or processes, from CLASS, on the steps of the gas's equations."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..core.constants import (
    CRITICAL_DENSITY,
    MPC_CM,
    OMEGA_RADIATION,
    PROTON_GEV,
    PROTON_MASS_G,
    SOLAR_MASS_G,
    Z_START,
)
from ..cosmology.background import Background, Epoch
from ..cosmology.gas_fields import K_TYPICAL, gas_fields
from ..cosmology.linear import Linear
from ..cosmology.velocity import rms_velocity
from ..inputs.settings import Settings
from ..numerics import Scalar, Values, with_slope
from .history import fixed_electrons, unlit_epoch
from .line import LEAST_NEUTRAL, Medium, ThickLine
from .spin import lyman_depth, medium_under, spin_kernel
from .thermal import Unlit

GEV_PER_OMEGA = CRITICAL_DENSITY * SOLAR_MASS_G / MPC_CM**3 * PROTON_GEV / PROTON_MASS_G  # [1/cm^3]


class Stepping(NamedTuple):
    """The error of first order that explicit steps in redshift give to a simulation's gas.

    A step takes the radiation at its end, and the cooling by expansion at its start.
    """

    lead: float  # of the radiation, in ln(1 + z)
    gain: float  # its factor, from the length of the step and the cooling that it escapes
    cooling: float  # added to the power of 1 + z with which the temperature falls


def stepping(settings: Settings) -> Stepping:
    if not (step := settings.time_step):
        return Stepping(0.0, 1.0, 0.0)
    span = math.log1p(step)
    return Stepping(span / 2, step / span * (1 + step) ** 1.75, -math.log1p(-2 * step) / span - 2)


def gas_epoch(background: Background, z: Array, settings: Settings) -> Epoch:
    found = unlit_epoch(background, z, settings)
    cooled = jnp.minimum((1 + z) / (1 + Z_START), 1) ** stepping(settings).cooling
    x_rec = jnp.minimum(found.x_rec, 1 - LEAST_NEUTRAL)
    return found._replace(t_ad=cooled * found.t_ad, x_rec=x_rec)


class Ambient(NamedTuple):
    """What a process sees beside `Unlit`, in the units of `LocalGas`."""

    z: Values
    age: Values
    density: Values
    dark_matter: Values
    velocity: Values
    medium: Medium  # under the CMB alone
    per_flux: Values


def _age(background: Background, epoch: Epoch) -> Array:
    """[yr], of matter and radiation. Dark energy would change it by 0.3% at z = 5."""
    y = background.omega_m / OMEGA_RADIATION / (1 + epoch.z)
    root = jnp.sqrt(1 + y)
    return 2 / 3 * root * ((y - 2) * root + 2) / y**2 / epoch.hubble


def unlit_region(
    linear: Linear,
    z: Float[Array, " step"],
    dz: Float[Array, " step"],
    settings: Settings,
    delta: Scalar,
) -> tuple[Unlit, Ambient]:
    """On steps of these lengths, in a region whose linear density today is `delta`."""
    background, free = linear.background, float(fixed_electrons(settings) is None)

    def state(z: Array) -> tuple[tuple[Array, Array, Array], Epoch]:
        mean = gas_epoch(background, z, settings)
        fields = gas_fields(linear, mean, jnp.array([K_TYPICAL]))
        b, _, t, x = (delta * mean.growth * table[:, 0] for table in fields)
        return (b, mean.t_ad + t, mean.x_rec + free * x), mean

    ((contrast, t_ad, x_rec), epoch), (slopes, _) = with_slope(state, z)
    compression, t_rate, x_rate = (-slope / epoch.dt_dz for slope in slopes)
    unlit = Unlit(
        step=epoch.dt_dz * dz,
        hubble=epoch.hubble,
        n_h=background.n_h * (1 + z) ** 3 * (1 + contrast),
        lyman_depth=lyman_depth(background, epoch) * (1 + contrast),
        x_he=jnp.full_like(z, background.x_he),
        t_cmb=background.t_cmb * (1 + z),
        t_ad=t_ad,
        t_rate=t_rate,
        x_rec=x_rec,
        x_rate=x_rate,
        expansion=(2 + stepping(settings).cooling) * epoch.hubble - 2 / 3 * compression,
        free=jnp.full_like(z, free),
    )
    dark = linear.cosmology.omega_cdm
    clustered = background.omega_m * delta * epoch.growth - background.omega_b * contrast
    dark += clustered * dark / (background.omega_m - background.omega_b + 1e-12)
    ambient = Ambient(
        z,
        _age(background, epoch),
        1 + contrast,
        GEV_PER_OMEGA * dark * (1 + z) ** 3,
        rms_velocity(linear, z),
        *medium_under(spin_kernel(ThickLine(), background, epoch, settings), unlit.t_cmb),
    )
    return unlit, ambient
