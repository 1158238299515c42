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
from ..igm.excursion import (
    BIAS_RANGE,
    K_FIRST,
    K_LAST,
    RADIUS_TIMES_K,
    neutral_volume,
    neutral_volume_from,
)
from ..igm.radiation import ByField
from ..inputs.angle import mean_mu_sq
from ..inputs.params import Params
from ..numerics import Scalar
from ..numerics.quadrature import gauss
from ..pipeline.evaluation import CallContext
from ..pipeline.walk_power import NoSeries, Walk, Walked, WalkInputs, WalkSpectra
from ..spectra.walk import survivors
from ..spectra.walk.gas import local_brightness, lognormal_factor, spin_factor
from ..spectra.walk.steps import from_table, step_means
from .distortion import expected_gas, spin_factor_shifts
from .lattice import filtered
from .rendering import linear_field, radiation_changes
from .scene import Scene

SHELLS_BEFORE, SHELLS_AFTER = 8, 24  # on each side of the mean free path, even in ln k
# A walk that is seen at discrete steps misses crossings. A barrier that is lower by this times
# sqrt(dS) makes up for them (Broadie, Glasserman and Kou 1997).
MISSED = 0.5826
LEAST_SHARE = 1e-3
UNRESOLVED_NODES, UNRESOLVED_REACH = 10, 4.0  # of the mean over the rest of the walk, in its rms


class Cells(NamedTuple):
    """The walk so far, in every cell."""

    density: Array  # W
    neutral: Array  # whether it has stayed below the barrier
    floors: ByField[Array]
    flow: Array  # int u dW, over T_0 (1 - x_e)


def _masks(scene: Scene, mean_free_path: Scalar) -> Float[Array, "shell square"]:
    """1 for the modes of each shell."""
    k = jnp.asarray(scene.k)
    first, last = 0.99 * k[1], jnp.minimum(1.01 * k[-1], K_LAST)
    path = jnp.clip(RADIUS_TIMES_K / mean_free_path, first, last)
    before = jnp.geomspace(first, path, SHELLS_BEFORE, endpoint=False)
    edges = jnp.concatenate([before, jnp.geomspace(path, last, SHELLS_AFTER + 1)])
    return jnp.diff(1.0 * (k[None, :] <= edges[:, None]), axis=0)


def _fields(
    cells: Cells, here: WalkInputs, amplitudes: ByField, density: Array, s: Array
) -> ByField:
    """a = floor + (omega/g) E, taken as at least 0."""
    found = zip(cells.floors, amplitudes, here.bias, strict=True)
    return ByField(*(jnp.maximum(f + a * lognormal_factor(g, density, s), 0) for f, a, g in found))


class ModeShell(NamedTuple):
    """One shell of modes, or each of them. All but the mask broadcast with the cells."""

    mask: Float[Array, "*shell square"]
    start: Array  # S
    end: Array
    lowering: Array  # of the barrier, and hugely negative before it starts
    amplitudes: ByField[Array]  # omega/g
    next_amplitudes: ByField[Array]
    shift: Array  # of the spin factor


def _lay_out_shells(walker: Walk, walked: Walked, params: Params, scene: Scene) -> ModeShell:
    """With the variances that this realization has. After the last comes the rest of the walk."""
    variances, resolution, given = walker.bubbles.variances, walker.resolution, walked.given
    masks = _masks(scene, params.igm.mean_free_path)
    by_square = masks * scene.variances()[None, :] / variances.last
    dt = by_square.sum(axis=1)
    t = jnp.minimum(jnp.cumulative_sum(dt, include_initial=True), 1 - 1e-4)
    in_shells = by_square @ from_table(jnp.log(jnp.maximum(scene.k, K_FIRST)), resolution)
    in_rest = step_means(variances, jnp.stack([t[-1], 1.0]), resolution)[:1]
    weights = jnp.vstack([in_shells / (dt[:, None] + FAINT), in_rest])
    amplitudes = jax.tree.map(lambda table, g: weights @ table.T / g[None], given.table, given.bias)
    # The barrier starts at the end of the last shell before the path, with the next one's dS.
    place, s_last = np.arange(len(masks))[:, None], given.barrier.s_last[None, :]
    lowering = MISSED * jnp.sqrt(dt[np.maximum(place, SHELLS_BEFORE)] * s_last + FAINT)
    by_z = (
        t[:-1, None] * s_last,
        t[1:, None] * s_last,
        jnp.where(place >= SHELLS_BEFORE - 1, lowering, -1e3),
        *(survivors.at_steps(ends, amplitudes) for ends in (np.s_[:-1], np.s_[1:])),
        spin_factor_shifts(walked, t[:-1], resolution),
    )
    return ModeShell(masks, *jax.tree.map(scene.of_cells, by_z))


def _unresolved_brightness(
    cells: Cells, here: WalkInputs, amplitudes: ByField, gap: Array, span: Array
) -> Array:
    """The mean of T21 over T_0 (1 - x_e), over the `span` of S that is left."""
    barrier, rms = here.barrier, jnp.sqrt(span)
    last_gap = gap + barrier.slope * span
    extent = jnp.minimum(last_gap / rms, UNRESOLVED_REACH) + UNRESOLVED_REACH

    def add(total: Array, node: tuple) -> tuple[Array, None]:
        x = extent * node[0] - UNRESOLVED_REACH
        survives = -jnp.expm1(-2 * gap * (last_gap - rms * x) / span)
        density = cells.density + rms * x
        fields = _fields(cells, here, amplitudes, density, barrier.s_last)
        local = local_brightness(barrier, here.gas, density, fields)
        return total + extent * node[1] * norm.pdf(x) * survives * local, None

    return lax.scan(add, 0 * gap, gauss(UNRESOLVED_NODES))[0]


def render_bubbles(context: CallContext, scene: Scene) -> tuple[dict[str, Array], Status]:
    """The maps, with a T21 that is nonlinear in every field."""
    fluctuations = cast(WalkSpectra, context.kernels.fluctuations)
    given = (walked := fluctuations.walker.walk(context.stars, context.gas, context.params)).given
    shells = _lay_out_shells(fluctuations.walker, walked, context.params, scene)
    by_z = (
        context.gas.epoch.growth,
        given._replace(table=jax.tree.map(lambda _: None, given.table)),
    )
    growth, here = jax.tree.map(scene.of_cells, by_z)
    # Interpolation along a light cone may overshoot.
    barrier = here.barrier._replace(bias=jnp.maximum(here.barrier.bias, 1 + BIAS_RANGE[0]))
    here = here._replace(barrier=barrier)

    def density_of(modes: Array) -> Array:
        return growth * scene.repeated(scene.inverse(modes))

    def add_shell(cells: Cells, shell: ModeShell) -> tuple[Cells, None]:
        step = density_of(filtered(scene.density_modes, shell.mask))
        fields = _fields(cells, here, shell.amplitudes, cells.density, shell.start)
        u = expected_gas(barrier, cells.density, shell.start, shells.start[SHELLS_BEFORE])
        u *= spin_factor(here.gas, cells.density, shell.start, fields) + shell.shift
        density = cells.density + step
        moves = zip(cells.floors, shell.amplitudes, shell.next_amplitudes, here.bias, strict=True)
        floors = (
            f + (old - new) * lognormal_factor(g, density, shell.end) for f, old, new, g in moves
        )
        neutral = cells.neutral & (density < barrier.height(shell.end) - shell.lowering)
        flow = cells.flow + jnp.where(cells.neutral, u, 0) * step
        return Cells(density, neutral, ByField(*floors), flow), None

    whole = density_of(scene.density_modes)
    zero = jnp.zeros_like(whole)
    floors = jax.tree.map(lambda mean, a: zero + mean - a[0], here.means, shells.amplitudes)
    if not isinstance(series := fluctuations.series, NoSeries):
        changes = radiation_changes(context, series.shells, scene, with_density=False)
        streaming = jax.tree.map(scene.in_cells, changes)
        floors = jax.tree.map(jnp.add, floors, streaming)
    cells = lax.scan(add_shell, Cells(zero, zero == 0, floors, zero), shells)[0]

    s, amplitudes = shells.end[-1], survivors.at_steps(-1, shells.next_amplitudes)
    gap, span = jnp.maximum(barrier.height(s) - cells.density, 0), barrier.s_last - s
    t21 = jnp.where(cells.neutral, _unresolved_brightness(cells, here, amplitudes, gap, span), 0)
    x_hi = jnp.where(cells.neutral, jnp.clip(neutral_volume_from(barrier, gap, span), 0, 1), 0)
    light, gas = _fields(cells, here, amplitudes, cells.density, s), here.gas
    maps = {
        "density": whole,
        "x_alpha": light.lyman_alpha,
        "t_k": (gas.t_k - gas.t_x + light.xray)
        * lognormal_factor(gas.compression, cells.density, s),
        "t21": here.scale * (t21 + mean_mu_sq(context.mu) * cells.flow),
        "x_hi": here.neutral * x_hi,
    }
    # The gas's lag behind all matter is shared among the cells as the neutral gas is.
    lag = walked.lag(context.gas, context.mu)
    share = 1 / jnp.maximum(neutral_volume(given.barrier), LEAST_SHARE)[:, None]
    maps["t21"] += here.scale * x_hi * linear_field(context, scene, share * lag.t21)
    maps["t_k"] += linear_field(context, scene, lag.t_k)
    return {name: values.astype(np.float32) for name, values in maps.items()}, walked.status()
