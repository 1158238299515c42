"""The radiation fields at each redshift, and the fraction of them that each shell gives."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Literal, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..core.constants import FAINT, FREQUENCY_21_MHZ
from ..cosmology.background import Background
from ..cosmology.linear import Linear
from ..inputs.params import Params
from ..inputs.settings import Settings
from ..modules.emission import built_in_lyman_spectra
from ..numerics.named import Named
from ..numerics.splines import Spline
from ..stars.radii import R_CORE, RadialGrid
from ..stars.sources import Stars
from . import lyman_alpha
from .history import TimeGrid
from .radio import Sightline, has_radio, radio_per_rate, sightline
from .shells import (
    CellWindows,
    Layout,
    ShellKernel,
    Shells,
    ShellSums,
    layout,
    per_ln_radius,
    sample_shells,
    shell_kernel,
    shell_sums,
)
from .xray_paths import XrayPaths, ionized_paths, neutral_paths

T = TypeVar("T")
FAR_NODES = 6  # past the last shell, from where only radio waves arrive


class ByField(Named[T]):
    """One thing for each radiation field. The spectra and the maps take whatever fields are here.

    They are the flux J_alpha [1/cm^2/s/Hz/sr] of starlight, the heating Gamma [eV/yr] of X-rays,
    and, if any population has a `radio` module, the temperature [K] of its background at 21 cm.
    """

    names = ("lyman_alpha", "xray", "radio")

    @property
    def lyman_alpha(self) -> T:
        return self[0]

    @property
    def xray(self) -> T:
        return self[1]

    @property
    def radio(self) -> tuple[T, ...]:
        """It is empty without that field."""
        return self[2:]


class Sums(NamedTuple):
    fields: ByField[ShellSums]
    injected: ShellSums  # the part of Lyman-alpha that comes from the higher lines


class RadiationKernel(NamedTuple):
    shells: ShellKernel
    sums: Sums
    paths: XrayPaths
    beyond: Sightline


def radiation_sums(
    background: Background,
    z: Float[Array, "z 1"],
    radial: RadialGrid,
    windows: CellWindows,
    spectra: Sequence[Callable | None],
    settings: Settings,
) -> tuple[Sums, Layout]:
    """For the Lyman-series spectrum of each population. None is the built-in one."""
    found = layout(background, z, radial, settings)
    pairs = zip(spectra, built_in_lyman_spectra(), strict=False)
    chosen = [built_in if given is None else given for given, built_in in pairs]
    edges = found.edges.at[:, 0].set(settings.shell_min)  # the first cell takes in the core
    weights = partial(lyman_alpha.cell_weights, background, z, edges, chosen, settings)
    lyman, injected = (
        shell_sums(found, weights(lines), windows)
        for lines in (lyman_alpha.EVERY_LINE, lyman_alpha.HIGHER_LINES)
    )
    for_xrays = per_ln_radius(found) if settings.shell_min < R_CORE else found
    xray = shell_sums(for_xrays, jnp.diff(found.edges)[None], windows, uniform=True)
    return Sums(ByField(lyman, xray._replace(mean=found.dr[None])), injected), found


def radiation_kernel(
    paths: Callable[..., XrayPaths],
    linear: Linear,
    radiation_z: Spline,
    source_z: Spline,
    time: TimeGrid,
    radial: RadialGrid,
    windows: CellWindows,
    spectra: Sequence[Callable | None],
    settings: Settings,
) -> RadiationKernel:
    background, z = linear.background, jnp.expm1(radiation_z.nodes)[:, None]
    sums, found = radiation_sums(background, z, radial, windows, spectra, settings)
    shells = shell_kernel(linear, z, found.radius, source_z, settings.resolution)
    last = background.behind(z, found.edges[:, -1:])
    beyond = sightline(background, last, source_z, settings.count(FAR_NODES))
    return RadiationKernel(shells, sums, paths(background, z, found, time, settings), beyond)


# Each is one object, so that models share its compiled code.
paper_light, full_light = (partial(radiation_kernel, x) for x in (neutral_paths, ionized_paths))

WindowKind = Literal["mean", "density", "table"]
Windows = Float[Array, "z column"]  # of every kind, side by side


class Radiation(NamedTuple):
    """One field's total, and each shell's term over it, before the weights of its sum."""

    ln_total: Float[Array, " z"]
    fraction: Float[Array, "pop z shell"]
    bias: Float[Array, "pop z shell"]  # g

    def window(self, sums: ShellSums) -> Windows:
        """<g j_0(kR)>."""
        biased = jnp.hstack(jnp.unstack(over_populations(self.fraction * self.bias, sums)))
        return jnp.einsum("zr,zrk->zk", biased, sums.density)


def over_populations(terms: Float[Array, "pop z shell"], sums: ShellSums) -> Array:
    """`terms`, already summed over the populations if `sums` gives them the same weights."""
    return terms if len(sums.mean) == len(terms) else jnp.sum(terms, axis=0, keepdims=True)


def _summed(terms: Float[Array, "pop z shell"], sums: ShellSums) -> Float[Array, " z"]:
    return jnp.sum(jnp.sum(over_populations(terms, sums) * sums.mean, axis=2), axis=0)


def _radiation(shells: Shells, per_rate: Array, sums: ShellSums, *smooth: Array) -> Radiation:
    ln_total = jnp.log(sum(smooth, _summed(terms := shells.rate * per_rate, sums)))
    # Not a division, whose derivative squares a total that may be tiny.
    return Radiation(ln_total, terms * jnp.exp(-ln_total)[None, :, None], shells.bias)


class Light(NamedTuple):
    """The radiation fields at their own redshifts: a mean and a window each."""

    kernel: RadiationKernel
    fields: ByField[Radiation]
    primary: Float[Array, " z"]  # the ionizations that X-rays make themselves, over their heat
    stars: Stars

    @property
    def sums(self) -> ByField[ShellSums]:
        """Radio waves weight every distance alike, as X-rays do."""
        sums = self.kernel.sums.fields
        return ByField(*sums, *(sums.xray for _ in self.fields.radio))

    def formation(self) -> tuple[Float[Array, "pop z"], Float[Array, "pop z"]]:
        """ln of the star formation on the spot, and its bias."""
        sources, here = self.stars.starlight, self.kernel.shells.at_observer.T
        return sources.ln_rate @ here, sources.gamma[..., 0] @ here

    @property
    def injected(self) -> Float[Array, " z"]:
        """The share of Lyman-alpha that comes from the higher lines."""
        return _summed(self.fields.lyman_alpha.fraction, self.kernel.sums.injected)

    def windows(self) -> ByField[Windows]:
        """The response of the logarithm of each field to the density today."""
        return ByField(*map(Radiation.window, self.fields, self.sums))

    def injected_window(self) -> Windows:
        """That of `injected` itself. Those photons come from nearby, and so fluctuate more."""
        lyman, sums = self.fields.lyman_alpha, self.kernel.sums
        whole = lyman.window(sums.fields.lyman_alpha)
        return lyman.window(sums.injected) - self.injected[:, None] * whole

    def columns(self, kind: WindowKind) -> slice:
        """Those of `Windows` at k = 0, at the model's wavenumbers, or at those of the table."""
        table = 1 + self.kernel.sums.injected.eta.shape[-1]
        return {"mean": np.s_[:1], "density": np.s_[1:table], "table": np.s_[table:]}[kind]


def shine(kernel: RadiationKernel, stars: Stars, params: Params) -> Light:
    """Sum each radiation field over the populations and the shells."""
    pops, sums = stars.mean.populations, kernel.sums.fields
    starlight = bright = sample_shells(kernel.shells, stars, stars.starlight, params)
    if stars.xrays is not stars.starlight:
        bright = sample_shells(kernel.shells, stars, stars.xrays, params)
    heat, ions = (x.reshape(bright.rate.shape) for x in kernel.paths.arriving(stars))
    photons = jnp.stack([pop.n_alpha + FAINT for pop in pops])[:, None, None]
    xray = _radiation(bright, heat, sums.xray)
    radio = [_radio(kernel, stars, starlight)] if has_radio(pops) else []
    fields = ByField(_radiation(starlight, photons, sums.lyman_alpha), xray, *radio)
    primary = _summed(bright.rate * ions, sums.xray) * jnp.exp(-xray.ln_total)
    return Light(kernel, fields, primary, stars)


def _radio(kernel: RadiationKernel, stars: Stars, shells: Shells) -> Radiation:
    z, beyond = kernel.shells.z, kernel.beyond
    per_rate = partial(radio_per_rate, stars.mean.populations, FREQUENCY_21_MHZ, z)
    far = jnp.sum(beyond.column(stars.starlight.ln_rate) * per_rate(beyond.z), axis=(0, 2))
    z_source = (1 + z) * jnp.exp(kernel.paths.ln_shift.reshape(len(z), -1)) - 1
    return _radiation(shells, per_rate(z_source), kernel.sums.fields.xray, far)
