"""The radiation fields of a realization, built to have the analytic model's correlations.

A shell's term is exp(g delta - g^2 sigma^2/2) V(eta), of fields smoothed with a top hat. Its
parts that are linear in delta and eta are taken out of it, and put back in Fourier space with
the windows of the power spectrum: j_0(kR) for the density.
"""

from functools import partial
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..core.constants import TINY
from ..core.status import Status
from ..igm.gas import Driven
from ..igm.streaming import Spread
from ..numerics.splines import look_up
from ..pipeline.evaluation import CallContext
from ..pipeline.faults import mostly_neutral
from ..pipeline.series_power import (
    LognormalDensity,
    Series,
    ShellSeries,
    Streaming,
    linear_signal,
)
from ..stars import sources, velocity_block
from ..stars.radii import inner_nodes, nonlinear_count
from .lattice import filtered, smoothed
from .scene import Scene

DENSITIES = np.linspace(-7, 7, 701)  # of the tables, in units of the rms
SPEEDS = np.linspace(0, 4, 201)
SAMPLED = 64  # cells a side, in the means over the box


def tabulated_at(table: Float[Array, " node"], nodes: np.ndarray, x: Array) -> Array:
    """Linear interpolation in an even table, which is held beyond its ends."""
    place = jnp.clip((x - float(nodes[0])) / float(nodes[1] - nodes[0]), 0, len(nodes) - 1.001)
    low, table = place.astype(np.int32), table.astype(np.float32)
    value, slope = (
        t.at[low].get(mode="clip", wrap_negative_indices=False) for t in (table, jnp.diff(table))
    )
    return value + (place - low.astype(np.float32)) * slope


def speed_of(eta: Array) -> Array:
    """A top hat in a box rings a little, so the square may be slightly negative."""
    return jnp.sqrt(jnp.maximum(1 + eta, 0))


def _velocity_blocks(
    context: CallContext, block: velocity_block.VelocityBlock
) -> Float[Array, "radiation_z shell speed"]:
    """F(u) over its mean, on each nonlinear shell."""
    stars, near = context.stars, nonlinear_count(block.resolution)
    u, weight = velocity_block.speed_rule(block.resolution.count(12), ())
    rate = partial(sources.by_speed, stars.mean, stars.kernel.response, context.params)
    found = block.at(rate, jnp.concatenate([u, SPEEDS]))
    relative = found[..., len(u) :] / (found[..., : len(u)] @ weight + TINY)
    from_sources = context.kernels.shells.shells.from_sources
    return jnp.einsum("rsz,sru->zru", from_sources[:near], relative[:, :near])


def _nonlinear(
    context: CallContext,
    series: ShellSeries,
    mixing: Float[Array, "row field light radiation_z"],
    scene: Scene,
    with_density: bool,
) -> Float[Array, "row field ..."]:
    """What the nonlinear shells add to each driven field, beyond their linear parts."""
    light, cells = context.gas.light, len(scene.density_modes)
    near, inner = nonlinear_count(context.settings), len(inner_nodes(context.settings))
    pairs = zip(light.fields, light.sums, strict=True)
    fractions = jnp.stack([field.fraction * sums.mean for field, sums in pairs])
    weight = jnp.einsum("zflo,lpor->zflpor", mixing, fractions[..., :near])
    radius = np.maximum(np.arange(near) - inner, 0)  # the one that each shell is smoothed on
    on_radius = np.eye(near - inner)[radius]

    sigma = jnp.sqrt(scene.top_hats**2 @ scene.variances())
    bias = jnp.stack([field.bias[..., :near] for field in light.fields])
    width = (bias * sigma[radius][None, None, None])[..., None]
    linear = width * DENSITIES[None, None, None, None]
    lognormal = jnp.exp(linear - width**2 / 2)
    rest = jnp.einsum("zflpor,lport,rs->szft", weight, lognormal - 1 - linear, on_radius)
    tables: list[Array] = [with_density * rest]
    if isinstance(series.streaming, Streaming):
        by_speed = _velocity_blocks(context, series.streaming.block)
        pop3 = weight[:, :, :, 1]
        total = jnp.einsum("zflor,rs->szf", pop3, on_radius)
        blocks = jnp.einsum("zflor,oru,rs->szfu", pop3, by_speed, on_radius)
        blocks = (blocks + TINY) / (total[..., None] + TINY)
        tables += [
            jnp.einsum("zflor,lort,rs->szft", pop3, lognormal[:, 1], on_radius),
            blocks,
            total,
        ]

    def add(found: Array, shell: tuple[Array, ...]) -> tuple[Array, None]:
        top_hat, rms, *tables = shell
        density = scene.crop(smoothed(scene.density_modes, top_hat / rms))
        if not isinstance(series.streaming, Streaming):
            return found + jax.vmap(jax.vmap(lambda t: tabulated_at(t, DENSITIES, density)))(
                tables[0]
            ), None
        eta, every = smoothed(scene.eta_modes, top_hat), slice(None, None, max(cells // SAMPLED, 1))
        sample, eta = eta[every, every, every], scene.crop(eta)
        speed, centred = speed_of(eta), sample - jnp.mean(sample)

        def one(rest: Array, pop3: Array, block: Array, total: Array) -> Array:
            sampled = tabulated_at(block, SPEEDS, speed_of(sample))
            mean = jnp.mean(sampled)
            slope = jnp.mean(sampled * centred) / (mean * jnp.mean(centred**2) + 1e-30)
            moved = tabulated_at(pop3, DENSITIES, density) * (
                tabulated_at(block, SPEEDS, speed) / mean - 1
            )
            linear = total.astype(np.float32) * slope * (eta - jnp.mean(sample))
            return tabulated_at(rest, DENSITIES, density) + moved - linear

        return found + jax.vmap(jax.vmap(one))(*tables), None

    shape = jax.eval_shape(scene.inverse, scene.density_modes).shape
    start = jnp.zeros((*mixing.shape[:2], *shape), np.float32)
    return jax.lax.scan(add, start, (jnp.asarray(scene.top_hats), sigma, *tables))[0]


def _places(context: CallContext, scene: Scene) -> Float[Array, " square"]:
    """Of the box's wavenumbers, among the model's."""
    k = context.grids.k
    return jnp.log(jnp.maximum(scene.k, k[0]) / k[0]) / jnp.log(k[1] / k[0])


def linear_field(context: CallContext, scene: Scene, response: Float[Array, "z k"]) -> Array:
    """In the cells, the density through a window that depends on redshift."""
    today = (response * context.gas.epoch.growth[:, None])[scene.rows]
    place = _places(context, scene)

    def row(window: Array) -> Array:
        return scene.inverse(filtered(scene.density_modes, look_up(place, window)))

    return scene.in_cells(jax.lax.map(row, today))


def streaming_t21(context: CallContext, scene: Scene) -> Array | float:
    """In the cells, what a process that reads the relative velocity adds to neutral gas."""
    if not isinstance(spread := context.gas.spread, Spread):
        return 0.0
    speed, tables = speed_of(scene.inverse(scene.eta_modes)), spread.at(SPEEDS)[scene.rows]
    return scene.in_cells(jax.vmap(lambda table: tabulated_at(table, SPEEDS, speed))(tables))


def radiation_changes(
    context: CallContext, series: ShellSeries, scene: Scene, with_density: bool = True
) -> Driven[Array]:
    """Each driven field less its mean, at each row. A walk makes the part due to the density."""
    count = len(context.gas.means)
    sums, alone = series.sums(context.stars, context.gas, context.params), np.eye(count)
    windows = [sums.field(0.0, *slopes).windows for slopes in alone.tolist()]
    weights = [jnp.stack(context.gas.coupling.mixed(Driven(*slopes)), 1) for slopes in alone]
    place = _places(context, scene)
    # L_1/N_1 = -sqrt(1.5) eta, and eta has no mean.
    drawn = {
        "density": (scene.density_modes, 1.0 * with_density),
        "eta": (scene.eta_modes, -np.sqrt(1.5) * (scene.k > 0)),
    }

    def linear(windows: dict[str, Array]) -> Array:
        pairs = ((drawn[name], window) for name, window in windows.items())
        one, *rest = (filtered(modes, scale * look_up(place, w)) for (modes, scale), w in pairs)
        return scene.inverse(sum(rest, one))

    by_row = jax.tree.map(lambda window: window[scene.rows], windows)
    stacked = jax.lax.map(lambda row: jnp.stack(list(map(linear, row))), by_row)
    mixing = jnp.stack(weights, axis=1)[scene.rows]
    stacked += _nonlinear(context, series, mixing, scene, with_density)
    return Driven(*jnp.unstack(stacked, axis=1))


def render_linear(context: CallContext, scene: Scene) -> tuple[dict[str, Array], Status]:
    """The maps, with a T21 that is linear in the density and the radiation fields."""
    series, gas = cast(Series, context.kernels.fluctuations).shells, context.gas
    signal, change = linear_signal(context.stars, gas), radiation_changes(context, series, scene)

    def mean(by_z: Array) -> Array:
        return by_z[scene.rows].astype(np.float32).reshape(-1, *[1] * (change.t_x.ndim - 1))

    growth = mean(gas.epoch.growth)
    density = growth * scene.inverse(scene.density_modes)[None]
    if isinstance(series.density, LognormalDensity):
        cube = smoothed(scene.density_modes, scene.top_hats[0])
        smooth = growth * scene.crop(cube)[None]
        density += jnp.expm1(smooth - growth**2 * jnp.var(cube) / 2) - smooth
    t21 = mean(signal.t21) + mean(signal.by_density(gas, context.mu)) * density
    slopes = gas.driven_slopes(signal.slopes)
    t21 += sum(mean(slope) * field for slope, field in zip(slopes, change, strict=True))
    by_row = {
        "density": density,
        "x_alpha": mean(gas.spin.x_alpha) + mean(gas.spin.s_alpha) * change.flux,
        "t_k": mean(gas.history.t_k) + mean(gas.history.c_t) * density + change.t_x,
        "t21": t21,
    }
    maps = {name: scene.in_cells(values) for name, values in by_row.items()}
    lag = gas.lag(signal.t21, signal.slopes, context.mu)
    maps["t21"] += linear_field(context, scene, lag.t21)
    maps["t21"] += scene.of_cells(signal.outside) * streaming_t21(context, scene)
    for other in scene.directional(context.mu):
        maps["t21"] += linear_field(context, other, signal.t21[:, None] + lag.flow)
    maps["t_k"] += linear_field(context, scene, lag.t_k)
    return maps, mostly_neutral(signal.x_hi[scene.rows])
