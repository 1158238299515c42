"""The line in the mean gas outside bubbles."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..core.constants import YEAR_S
from ..cosmology.background import Background, Epoch
from ..inputs.params import Igm
from ..inputs.settings import Settings
from ..numerics import Values
from .line import (
    A_10,
    LYMAN_ALPHA_CM,
    LYMAN_WIDTH_HZ,
    T_STAR_K,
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

    @property
    def x_alpha(self) -> Array:
        return self.s_alpha * self.flux


def solve_spin_temperature(
    kernel: SpinKernel, j_alpha: Values, t_k: Values, x_e: Values, igm: Igm
) -> Spin:
    line, background, z = kernel.line, kernel.background, kernel.epoch.z
    t_cmb = background.t_cmb * (1 + z)
    t_gamma = t_cmb if igm.radio_background is None else t_cmb + igm.radio_background(z, t_cmb)
    scale, per_flux = line.amplitude(background, kernel.epoch), kernel.coupling / t_gamma
    collisions = T_STAR_K * background.n_h * (1 + z) ** 3 / (A_10 * t_gamma)
    medium = Medium(
        line,
        kernel.scattering,
        t_gamma,
        scale,
        collisions,
        1e-3 * scale * (1 + z),
        jnp.ones_like(z),
    )
    parcel = Parcel(0 * t_k, t_k, per_flux * j_alpha, x_e)
    mean = solve_levels(medium, parcel, line.mean_passes)
    local = line.local(kernel.scattering, mean.scattered)
    medium = medium._replace(scattering=local, escape=mean.escape)
    t21, slopes = jax.tree.map(lambda x: scale * x, brightness_slopes(medium, parcel))
    found = mean.scattered.s_alpha, mean.x_c, mean.tau, mean.t_s
    return Spin(medium, per_flux, parcel.flux, *found, t21, slopes)
