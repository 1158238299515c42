"""The line in the mean gas outside bubbles."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..core.constants import A_10, LYMAN_ALPHA_CM, T_STAR_K, YEAR_S
from ..cosmology.background import Background, Epoch
from ..inputs.params import Igm
from ..inputs.settings import Settings
from ..numerics import Values
from .line import (
    LYMAN_WIDTH_HZ,
    Line,
    Medium,
    Parcel,
    brightness_slopes,
    solve_levels,
)
from .scattering import Hirata

COUPLING_21CMFAST = 1.66e11  # x_alpha (1 + z), over S_alpha J_alpha, in version 3 of that code


def lyman_depth(background: Background, epoch: Epoch) -> Array:
    """The Gunn-Peterson optical depth of neutral hydrogen of mean density."""
    atoms = background.n_h * (1 + epoch.z) ** 3
    return 1.5 * atoms * LYMAN_ALPHA_CM**3 * LYMAN_WIDTH_HZ * YEAR_S / epoch.hubble


class SpinKernel(NamedTuple):
    line: Line
    background: Background
    epoch: Epoch
    coupling: Values  # x_alpha T_gamma, over S_alpha J_alpha
    scattering: Hirata


def spin_kernel(line: Line, background: Background, epoch: Epoch, settings: Settings) -> SpinKernel:
    coupling, depth = jnp.asarray(line.coupling), lyman_depth(background, epoch)
    if settings.lyman_coupling == "21cmfast":  # that code also counts helium among the atoms
        coupling, depth = COUPLING_21CMFAST * background.t_cmb, depth * (1 + background.x_he)
    return SpinKernel(line, background, epoch, coupling, Hirata(depth))


class Spin(NamedTuple):
    medium: Medium  # for the gas of any place
    per_flux: Values  # takes J_alpha [1/cm^2/s/Hz/sr] to the units of `Parcel.flux`
    flux: Values  # in those units
    s_alpha: Values
    x_c: Values
    tau: Values
    t_s: Values  # [K]
    t21: Values  # [mK]
    slopes: Parcel  # of that T21
    radio: tuple[Values, ...]  # the galaxies' share of T_gamma, if they have one

    @property
    def x_alpha(self) -> Array:
        return self.s_alpha * self.flux


def uniform_background(igm: Igm, z: Values, t_cmb: Values) -> Array:
    """T_gamma [K], without the galaxies."""
    return t_cmb if igm.radio_background is None else t_cmb + igm.radio_background(z, t_cmb)


def medium_under(kernel: SpinKernel, t_gamma: Values) -> tuple[Medium, Array]:
    """The medium with this radio background, and its `Spin.per_flux`."""
    z, scale = kernel.epoch.z, kernel.line.amplitude(kernel.background, kernel.epoch)
    collisions = T_STAR_K * kernel.background.n_h * (1 + z) ** 3 / (A_10 * t_gamma)
    found = t_gamma, scale, collisions, 1e-3 * scale * (1 + z), jnp.ones_like(z)
    return Medium(kernel.line, kernel.scattering, *found), kernel.coupling / t_gamma


def solve_spin_temperature(
    kernel: SpinKernel, j_alpha: Values, t_k: Values, x_e: Values, igm: Igm, *radio: Values
) -> Spin:
    """`radio` is the mean background of the galaxies [K], if they have one."""
    line, z = kernel.line, kernel.epoch.z
    t_gamma = sum(radio, uniform_background(igm, z, kernel.background.t_cmb * (1 + z)))
    medium, per_flux = medium_under(kernel, t_gamma)
    scale = medium.scale
    parcel = Parcel(0 * t_k, t_k, per_flux * j_alpha, x_e)
    mean = solve_levels(medium, parcel, line.mean_passes)
    local = line.local(kernel.scattering, mean.scattered)
    medium = medium._replace(scattering=local, escape=mean.escape)
    t21, slopes = jax.tree.map(lambda x: scale * x, brightness_slopes(medium, parcel))
    found = mean.scattered.s_alpha, mean.x_c, mean.tau, mean.t_s
    shares = tuple(one / t_gamma for one in radio)
    return Spin(medium, per_flux, parcel.flux, *found, t21, slopes, shares)
