"""Lyman-alpha and X-rays at each redshift, and the fraction of them that each shell gives."""

from collections.abc import Callable, Sequence
from typing import Generic, Literal, NamedTuple, TypeVar

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..core.constants import FAINT
from ..cosmology.background import Background
from ..cosmology.linear import Linear
from ..inputs.params import Params
from ..inputs.settings import Settings
from ..modules.emission import built_in_lyman_spectra
from ..numerics.splines import Spline
from ..stars.radii import RadialGrid
from ..stars.sources import Stars
from . import lyman_alpha, xrays
from .shells import (
    CellWindows,
    Layout,
    ShellKernel,
    Shells,
    ShellSums,
    layout,
    sample_shells,
    shell_kernel,
    shell_sums,
)

T = TypeVar("T")


class ByField(NamedTuple, Generic[T]):
    """One thing for each radiation field. The spectra and the maps take whatever fields are here.

    A new one needs its weights in `radiation_sums`, its emission in `shine`, and its effect on
    the gas in `gas.py`.
    """

    lyman_alpha: T  # the flux J_alpha [1/cm^2/s/Hz/sr], which sets x_alpha
    xray: T  # the heating Gamma [eV/yr], which sets T_X


class RadiationKernel(NamedTuple):
    shells: ShellKernel
    sums: ByField[ShellSums]
    absorption: Float[Array, "energy z_and_shell"]  # flat, or the gradient would transpose it
    opacity: xrays.Opacity


def radiation_sums(
    background: Background,
    z: Float[Array, "z 1"],
    radial: RadialGrid,
    windows: CellWindows,
    spectra: Sequence[Callable | None],
    settings: Settings,
) -> tuple[ByField[ShellSums], Layout]:
    """For the Lyman-series spectrum of each population. None is the built-in one."""
    found = layout(background, z, radial, settings)
    pairs = zip(spectra, built_in_lyman_spectra(), strict=False)
    chosen = [built_in if given is None else given for given, built_in in pairs]
    lyman = lyman_alpha.cell_weights(background, z, found.edges, chosen, settings)
    xray = shell_sums(found, jnp.diff(found.edges)[None], windows, uniform=True)
    return ByField(shell_sums(found, lyman, windows), xray._replace(mean=found.dr[None])), found


def radiation_kernel(
    linear: Linear,
    radiation_z: Spline,
    source_z: Spline,
    radial: RadialGrid,
    windows: CellWindows,
    spectra: Sequence[Callable | None],
    settings: Settings,
) -> RadiationKernel:
    background, z = linear.background, jnp.expm1(radiation_z.nodes)[:, None]
    sums, found = radiation_sums(background, z, radial, windows, spectra, settings)
    absorption = xrays.absorption(
        background, z, found.radius, opacity := xrays.opacity_of(settings)
    )
    shells = shell_kernel(linear, z, found.radius, source_z, settings.resolution)
    return RadiationKernel(shells, sums, absorption.reshape(len(absorption), -1), opacity)


class Radiation(NamedTuple):
    """One field's total, and each shell's term over it, before the weights of its sum."""

    ln_total: Float[Array, " z"]
    fraction: Float[Array, "pop z shell"]


def over_populations(terms: Float[Array, "pop z shell"], sums: ShellSums) -> Array:
    """`terms`, already summed over the populations if `sums` gives them the same weights."""
    return terms if len(sums.mean) == len(terms) else jnp.sum(terms, axis=0, keepdims=True)


def _total(terms: Float[Array, "pop z shell"], sums: ShellSums) -> Radiation:
    ln_total = jnp.log(jnp.sum(jnp.sum(over_populations(terms, sums) * sums.mean, axis=2), axis=0))
    # Not a division, whose derivative squares a total that may be tiny.
    return Radiation(ln_total, terms * jnp.exp(-ln_total)[None, :, None])


class Light(NamedTuple):
    """The radiation fields at their own redshifts: a mean and a window each."""

    kernel: RadiationKernel
    shells: Shells
    fields: ByField[Radiation]

    def windows(self, kind: Literal["density", "table"]) -> ByField[Float[Array, "z k"]]:
        """<g j_0(kR)> over the shells, at the wavenumbers of that table of `ShellSums`."""

        def window(field: Radiation, sums: ShellSums) -> Array:
            biased = over_populations(field.fraction * self.shells.bias, sums)
            return jnp.sum(jnp.einsum("pzr,pzrk->pzk", biased, getattr(sums, kind)), axis=0)

        return ByField(*map(window, self.fields, self.kernel.sums))


def shine(kernel: RadiationKernel, stars: Stars, params: Params) -> Light:
    """Sum each radiation field over the populations and the shells."""
    shells, pops = sample_shells(kernel.shells, stars, params), stars.mean.populations
    # As one matrix product, its transpose would take five times as long.
    absorbed = [one @ kernel.absorption for one in xrays.luminosities(pops, kernel.opacity)]
    per_rate = ByField(
        lyman_alpha=jnp.stack([pop.n_alpha + FAINT for pop in pops])[:, None, None],
        xray=jnp.stack(absorbed).reshape(shells.rate.shape),
    )
    pairs = zip(per_rate, kernel.sums, strict=True)
    fields = ByField(*(_total(shells.rate * emitted, sums) for emitted, sums in pairs))
    return Light(kernel, shells, fields)
