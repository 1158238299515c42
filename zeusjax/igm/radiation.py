"""Lyman-alpha and X-rays at each observer, and each shell's share of them."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..constants import FAINT
from ..cosmology.background import Background
from ..cosmology.linear import Linear
from ..modules.emission import built_in_lyman_spectra
from ..numerics.splines import Spline
from ..params import Params
from ..settings import Settings
from ..stars.formation import populations
from ..stars.radii import RadialGrid
from . import lyman_alpha, xrays
from .shells import (
    CellWindows,
    Layout,
    ShellKernel,
    Shells,
    ShellSums,
    layout,
    shell_kernel,
    shell_sums,
)


class RadiationKernel(NamedTuple):
    shells: ShellKernel
    sums: ShellSums  # Lyman-alpha for each population, and last the plain sum of dR
    absorption: Float[Array, "energy z_and_shell"]  # flat, or the gradient would transpose it


def radiation_sums(
    background: Background,
    z: Float[Array, "z 1"],
    radial: RadialGrid,
    windows: CellWindows,
    spectra: Sequence[Callable | None],
    settings: Settings,
) -> tuple[ShellSums, Layout]:
    """For the Lyman-series spectrum of each population. None is the built-in one."""
    found = layout(background, z, radial, settings)
    pairs = zip(spectra, built_in_lyman_spectra(), strict=False)
    chosen = [built_in if given is None else given for given, built_in in pairs]
    lyman = lyman_alpha.cell_weights(background, z, found.edges, chosen, settings)
    sums = shell_sums(found, jnp.concatenate([lyman, jnp.diff(found.edges)[None]]), windows)
    return sums._replace(mean=sums.mean.at[-1].set(found.dr)), found


def radiation_kernel(
    linear: Linear,
    observers: Spline,
    sources: Spline,
    radial: RadialGrid,
    windows: CellWindows,
    settings: Settings,
) -> RadiationKernel:
    background, z = linear.background, jnp.expm1(observers.nodes)[:, None]
    spectra = [None] * (1 + settings.pop3)
    sums, found = radiation_sums(background, z, radial, windows, spectra, settings)
    absorption = xrays.absorption(background, z, found.radius, settings)
    shells = shell_kernel(linear, z, found.radius, sources)
    return RadiationKernel(shells, sums, absorption.reshape(len(absorption), -1))


class Radiation(NamedTuple):
    """The totals, and each shell's term over its total, before the weights of its sum."""

    ln_flux: Float[Array, " z"]  # J_alpha [1/cm^2/s/Hz/sr]
    ln_heating: Float[Array, " z"]  # Gamma [eV/yr]
    lyman_share: Float[Array, "pop z shell"]
    xray_share: Float[Array, "pop z shell"]


def radiation(
    kernel: RadiationKernel, shells: Shells, params: Params, settings: Settings
) -> Radiation:
    pops = populations(params, settings)
    lyman = shells.rate * jnp.stack([pop.n_alpha + FAINT for pop in pops])[:, None, None]
    absorbed = xrays.luminosities(pops, settings) @ kernel.absorption
    xray = shells.rate * absorbed.reshape(shells.rate.shape)
    flux = jnp.sum(jnp.sum(lyman * kernel.sums.mean[:-1], axis=2), axis=0)
    heating = jnp.sum(jnp.sum(xray, axis=0) * kernel.sums.mean[-1], axis=1)
    ln_flux, ln_heating = jnp.log(flux), jnp.log(heating)
    # Not a division, whose derivative squares a total that may be tiny.
    per_flux, per_heating = jnp.exp(-ln_flux), jnp.exp(-ln_heating)
    return Radiation(
        ln_flux, ln_heating, lyman * per_flux[None, :, None], xray * per_heating[None, :, None]
    )
