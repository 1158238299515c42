"""Maps with bubbles: the excursion set's walk, made in every cell by adding shells of modes.

A cell is the mean over what the box lacks of the walk, which is mostly the modes beyond its grid.
"""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.stats import norm
from jaxtyping import Array, Float

from ..core.constants import FAINT
from ..core.status import Status
from ..cosmology.variances import K_FIRST, MISSED
from ..igm.gas import Driven
from ..inputs.angle import mean_mu_sq
from ..numerics import Scalar
from ..numerics.quadrature import gauss
from ..pipeline.evaluation import CallContext
from ..pipeline.walk_power import VelocitySeries, Walked, WalkInputs, WalkSpectra
from ..spectra.walk import survivors
from ..spectra.walk.gas import lognormal_factor, mixture, parcel_at, spin_factor
from ..spectra.walk.steps import from_table, step_means
from ..spectra.walk.transitions import Track
from ..stars.photons import BIAS_RANGE
from .distortion import brightness_at, expected_brightness
from .lattice import filtered
from .rendering import linear_field, radiation_changes, streaming_t21
from .scene import Scene

SHELLS = 28  # even in ln k
SPHERE_OVER_CORNER = (6 / np.pi) ** (1 / 3) / np.sqrt(3)  # a sphere with all of a cube's modes
LEAST_SHARE = 1e-3
UNRESOLVED_NODES, UNRESOLVED_REACH = 14, 4.5  # of the mean over the rest of the walk, in its rms


class Cells(NamedTuple):
    """The walk so far, in every cell."""

    density: Array  # W
    neutral: Array  # whether it has stayed below the barrier
    floors: Driven[Array]
    # What the lognormals of each field lack: its velocity part, and the rest of its window.
    extras: Driven[Array]
    flow: Array  # int mu^2 u dW, over `Medium.scale`


def _fields(cells: Cells, here: WalkInputs, amplitudes: Driven, density: Array, s: Array) -> Driven:
    """a = floor + (omega/g) E + extra, where a negative extra acts through an exponent."""

    def field(floor: Array, extra: Array, amplitude: Array, bias: Array) -> Array:
        positive = jnp.maximum(floor + amplitude * lognormal_factor(bias, density, s), FAINT)
        return positive * jnp.exp(jnp.minimum(extra, 0) / positive) + jnp.maximum(extra, 0)

    return Driven(*map(field, cells.floors, cells.extras, amplitudes, here.bias))


class ModeShell(NamedTuple):
    """One shell of modes, or each of them. All but the mask broadcast with the cells."""

    mask: Float[Array, "*shell square"]
    start: Array  # S
    end: Array
    barrier: Array  # at the end
    lowering: Array  # of that, which makes up for the crossings between two shells
    amplitudes: Driven[Array]  # omega/g
    next_amplitudes: Driven[Array]
    lacking: Driven[Array]  # the true omega/g, less `amplitudes`
    expected: Array  # the table of u


def _lay_out_shells(track: Track, walked: Walked, scene: Scene) -> ModeShell:
    """With the variances that this realization has. After the last comes the rest of the walk."""
    variances, resolution, given = track.variances, track.steps.resolution, walked.given
    k = jnp.asarray(scene.k)
    edges = jnp.geomspace(0.99 * k[1], jnp.minimum(1.01 * k[-1], variances.k_last), SHELLS + 1)
    masks = jnp.diff(1.0 * (k[None, :] <= edges[:, None]), axis=0)
    by_square = masks * scene.variances()[None, :] / variances.last
    dt = by_square.sum(axis=1)
    t = jnp.minimum(jnp.cumulative_sum(dt, include_initial=True), 1 - 1e-4)

    in_shells = by_square @ from_table(jnp.log(jnp.maximum(k, K_FIRST)), resolution)
    middles = from_table(jnp.log(edges[1:] * edges[:-1]) / 2, resolution)  # for an empty shell
    in_shells = (in_shells + FAINT * middles) / (dt[:, None] + FAINT)
    weights = jnp.vstack([in_shells, step_means(variances, jnp.stack([t[-1], 1.0]), resolution)[0]])
    amplitudes, lacking = [], []
    for mean, table, bias in zip(given.means, given.table, given.bias, strict=True):
        true = weights @ table.T / bias[None]
        amplitudes.append(mixture(mean, mean, jnp.minimum(true, mean[None])).amplitude[1:])
        lacking.append(true - amplitudes[-1])

    rows = jax.tree.map(lambda x: x[None, :], given.barrier)
    s = t[:, None] * rows.s_last
    radius = variances.radius_at(jnp.minimum(edges[1:, None], SPHERE_OVER_CORNER * k[-1]))
    by_z = (
        s[:-1],
        s[1:],
        rows.height(s[1:] + FAINT, radius),
        MISSED * jnp.sqrt(dt[:, None] * rows.s_last + FAINT),
        *(survivors.at_steps(ends, Driven(*amplitudes)) for ends in (np.s_[:-1], np.s_[1:])),
        survivors.at_steps(np.s_[:-1], Driven(*lacking)),
        expected_brightness(walked, t[:-1]),
    )
    return ModeShell(masks, *jax.tree.map(scene.of_cells, by_z))


def _unresolved(
    cells: Cells, here: WalkInputs, shell: ModeShell, last_radius: Scalar
) -> tuple[Array, Array]:
    """The means of T21 over `Medium.scale` and of n/rho, over the walk after `shell`."""
    barrier, span = here.barrier, here.barrier.s_last - shell.end
    gap, rms = jnp.maximum(shell.barrier - cells.density, 0), jnp.sqrt(span)
    last_gap = barrier.height(barrier.s_last, last_radius) - cells.density
    extent = jnp.clip(last_gap / rms, -UNRESOLVED_REACH, UNRESOLVED_REACH) + UNRESOLVED_REACH

    def add(totals: tuple[Array, Array], node: tuple) -> tuple[tuple[Array, Array], None]:
        x = extent * node[0] - UNRESOLVED_REACH
        survives = -jnp.expm1(-2 * gap * jnp.maximum(last_gap - rms * x, 0) / span)
        density = cells.density + rms * x
        fields = _fields(cells, here, shell.next_amplitudes, density, barrier.s_last)
        neutral = extent * node[1] * norm.pdf(x) * survives * barrier.neutral_fraction(density)
        gas = neutral * jnp.exp(density - barrier.s_last / 2)
        t21 = gas * spin_factor(here.gas, density, barrier.s_last, fields)
        return (totals[0] + t21, totals[1] + neutral), None

    t21, x_hi = lax.scan(add, (0 * gap, 0 * gap), gauss(UNRESOLVED_NODES))[0]
    return jnp.where(cells.neutral, t21, 0), jnp.where(cells.neutral, jnp.clip(x_hi, 0, 1), 0)


def _in_range(here: WalkInputs) -> WalkInputs:
    """Interpolation along a light cone may overshoot."""
    barrier = here.barrier._replace(bias=jnp.maximum(here.barrier.bias, 1 + BIAS_RANGE[0]))
    electrons = jax.tree.map(lambda x: jnp.maximum(x, 0), here.gas.electrons)
    gas = here.gas._replace(heated=jnp.maximum(here.gas.heated, FAINT), electrons=electrons)
    return here._replace(barrier=barrier, gas=gas)


def render_bubbles(context: CallContext, scene: Scene) -> tuple[dict[str, Array], Status]:
    """The maps, with a T21 that is nonlinear in every field."""
    fluctuations, gas = cast(WalkSpectra, context.kernels.fluctuations), context.gas
    given = (walked := fluctuations.walker.walk(context.stars, gas, context.params)).given
    shells = _lay_out_shells(fluctuations.walker.track, walked, scene)
    # The cells need no table of windows, so something with the shape of a mean takes its place.
    by_z = gas.epoch.growth, gas.spin.s_alpha, given._replace(table=given.means)
    growth, s_alpha, here = jax.tree.map(scene.of_cells, by_z)
    here, directional = _in_range(here), scene.directional(context.mu)

    def density_of(modes: Array) -> Array:
        return growth * scene.repeated(scene.inverse(modes))

    def add_shell(cells: Cells, shell: ModeShell) -> tuple[Cells, None]:
        step = density_of(filtered(scene.density_modes, shell.mask))
        density, floors, extras = cells.density + step, [], []
        for floor, extra, bias, old, new, lacking in zip(
            cells.floors,
            cells.extras,
            here.bias,
            shell.amplitudes,
            shell.next_amplitudes,
            shell.lacking,
            strict=True,
        ):
            before = lognormal_factor(bias, cells.density, shell.start)
            after = lognormal_factor(bias, density, shell.end)
            floors.append(floor + (old - new) * after)
            extras.append(extra + lacking * (after - before))
        u = brightness_at(shell.expected, cells.density / jnp.sqrt(shell.start + FAINT))
        neutral = cells.neutral & (density < shell.barrier - shell.lowering)
        moved = mean_mu_sq(context.mu) * step
        for other in directional:
            moved += density_of(filtered(other.density_modes, shell.mask))
        flow = cells.flow + jnp.where(cells.neutral, u, 0) * moved
        return Cells(density, neutral, Driven(*floors), Driven(*extras), flow), None

    whole = density_of(scene.density_modes)
    zero = jnp.zeros_like(whole)
    floors = jax.tree.map(lambda mean, a: zero + mean - a[0], here.means, shells.amplitudes)
    extras = Driven(*(zero for _ in floors))
    if isinstance(series := fluctuations.series, VelocitySeries):
        changes = radiation_changes(context, series.shells, scene, with_density=False)
        extras = jax.tree.map(lambda change: zero + scene.in_cells(change), changes)
    cells = lax.scan(add_shell, Cells(zero, zero == 0, floors, extras, zero), shells)[0]

    last, variances = survivors.at_steps(-1, shells), fluctuations.walker.track.variances
    t21, x_hi = _unresolved(cells, here, last, variances.radius_at(variances.k_last))
    fields = _fields(cells, here, last.next_amplitudes, cells.density, last.end)
    parcel = parcel_at(here.gas, cells.density, last.end, fields)
    maps = {
        "density": whole,
        "x_alpha": s_alpha * parcel.flux,
        "t_k": parcel.t_k,
        "t21": here.scale * (t21 + cells.flow),
        "x_hi": here.neutral * x_hi,
    }
    # The gas's lag behind all matter is shared among the cells as the neutral gas is.
    lag = walked.lag(gas, context.mu)
    share = 1 / jnp.maximum(walked.neutral_means()[1], LEAST_SHARE)[:, None]
    maps["t21"] += here.scale * x_hi * linear_field(context, scene, share * lag.t21)
    maps["t21"] += x_hi * streaming_t21(context, scene)
    for other in directional:
        maps["t21"] += here.scale * x_hi * linear_field(context, other, share * lag.flow)
    maps["t_k"] *= jnp.exp(linear_field(context, scene, lag.t_k / gas.history.t_k[:, None]))
    return {name: values.astype(np.float32) for name, values in maps.items()}, walked.status()
