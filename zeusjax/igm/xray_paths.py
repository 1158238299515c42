"""The X-rays that arrive from each shell: through neutral gas, or through its neutral share."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..core.constants import FAINT
from ..cosmology.background import Background
from ..inputs.settings import Settings
from ..numerics import AnyArray, Scalar
from ..numerics.passes import fenced
from ..numerics.splines import look_up
from ..stars.photons import ln_ionized_share
from ..stars.radii import smallest_shell
from ..stars.sources import Stars
from . import xrays
from .history import TimeGrid
from .shells import Layout

# The optical depth of a photon that is far above the thresholds gathers as (1 + z)^-this dz.
PATH_SLOPE = 2.5
LEAST_OPAQUE = 1e-6  # of the neutral share, which keeps the optical depth positive

Table = Float[Array, "node z shell"]
Flat = Float[Array, "node z_and_shell"]  # or the gradient would transpose it
ByShell = Float[Array, "pop z_and_shell"]


class Core(NamedTuple):
    """The sources within the smallest shell, in units of that shell's radius and weight."""

    start: Float[Array, "1 z 1"]
    extent: Float[Array, "1 z 1"]
    weight: Float[Array, "1 z 1"]

    def passed(self, opacity: xrays.Opacity, tau: Table) -> Table:
        """The share that arrives. Soft photons from the core are absorbed within it."""
        inner = tau[..., :1]
        through = self.extent * inner + FAINT
        core = self.weight * jnp.exp(-self.start * inner) * -jnp.expm1(-through) / through
        return opacity.passed(tau) + jnp.pad(fenced(core), ((0, 0), (0, 0), (0, tau.shape[2] - 1)))


def _core(found: Layout, settings: Settings) -> Core:
    start, extent = settings.shell_min, smallest_shell(settings) - settings.shell_min
    radius, dr = found.radius[None, :, :1], found.dr[None, :, :1]
    return Core(start / radius, extent / radius, extent / dr)


def _ln_shift(z: Array, z_source: Array) -> Float[Array, " z_and_shell"]:
    return jnp.ravel(jnp.log1p(z_source) - jnp.log1p(z))


class NeutralPaths(NamedTuple):
    """As in the paper, however ionized the universe is. Its gas needs no primary ions."""

    opacity: xrays.Opacity
    ln_shift: Float[Array, " z_and_shell"]
    heat: Flat

    def arriving(self, stars: Stars) -> tuple[ByShell, ByShell]:
        """The heat and the primary ions of a unit rate on each shell."""
        heat = self.opacity.absorbed(stars.mean.populations, self.heat, self.ln_shift)
        return heat, jnp.zeros_like(heat)


def neutral_paths(
    background: Background, z: Array, found: Layout, time: TimeGrid, settings: Settings
) -> NeutralPaths:
    opacity = xrays.opacity_of(settings)
    heat, _, tau = xrays.absorption(background, z, found.radius, opacity)
    passed = _core(found, settings).passed(opacity, tau)
    ln_shift = _ln_shift(z, background.behind(z, found.radius))
    return NeutralPaths(opacity, ln_shift, (heat * passed).reshape(len(heat), -1))


class IonizedPaths(NamedTuple):
    """The optical depth is that of neutral gas, times the mean neutral share along the path."""

    opacity: xrays.Opacity
    ln_shift: Float[Array, " z_and_shell"]
    absorption: xrays.Absorption
    core: Core
    running: Float[AnyArray, "step step"]  # integrates that share from the start of the time grid
    observer: Float[Array, "z 1"]  # a place among its steps
    source: Float[Array, "z shell"]  # likewise, or the first if it is earlier
    earlier: Float[Array, "z shell"]  # the part of the path before the first step
    per_path: Float[Array, "z shell"]

    def arriving(self, stars: Stars) -> tuple[ByShell, ByShell]:
        ln_filling = jnp.log(jnp.maximum(stars.photon_steps.filling, FAINT))
        column = self.running @ -jnp.expm1(ln_ionized_share(ln_filling))
        near, far = (look_up(place, column) for place in (self.observer, self.source))
        neutral = jnp.maximum((near - far + self.earlier) * self.per_path, LEAST_OPAQUE)
        heat, ions, tau = self.absorption
        passed = self.core.passed(self.opacity, tau * fenced(neutral)[None])
        absorbed = partial(self.opacity.absorbed, stars.mean.populations, ln_shift=self.ln_shift)
        heat, ions = (absorbed((table * passed).reshape(len(table), -1)) for table in (heat, ions))
        return heat, ions


def ionized_paths(
    background: Background, z: Array, found: Layout, time: TimeGrid, settings: Settings
) -> IonizedPaths:
    opacity, z_source = xrays.opacity_of(settings), background.behind(z, found.radius)
    start, step = time.z[0], time.z[0] - time.z[1]

    def path(near: Array | Scalar, far: Array) -> Array:
        return ((1 + near) ** (1 - PATH_SLOPE) - (1 + far) ** (1 - PATH_SLOPE)) / (PATH_SLOPE - 1)

    return IonizedPaths(
        opacity,
        _ln_shift(z, z_source),
        xrays.absorption(background, z, found.radius, opacity),
        _core(found, settings),
        time.running * (1 + time.z[None, :]) ** -PATH_SLOPE,
        jnp.maximum(start - z, 0) / step,
        jnp.maximum(start - z_source, 0) / step,
        path(jnp.asarray(start), jnp.maximum(z_source, start)),
        1 / path(z, z_source),
    )


XrayPaths = NeutralPaths | IonizedPaths
