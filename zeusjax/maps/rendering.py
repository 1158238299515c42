"""The radiation fields of a realization, built to have the analytic model's correlations.

A shell's term is exp(g delta - g^2 sigma^2/2) V(eta), of fields smoothed with a top hat. Its
parts that are linear in delta and eta are taken out of it, and put back in Fourier space with
the windows of the power spectrum: j_0(kR) for the density.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..core.constants import TINY
from ..igm.radiation import ByField
from ..igm.shells import nonlinear_count
from ..numerics.splines import look_up
from ..pipeline.evaluation import CallContext
from ..pipeline.gas_response import mean_lag
from ..pipeline.mean_state import MeanState, mean_state, radiation_weights
from ..pipeline.series_power import by_density
from ..spectra import power
from ..stars import sources, velocity_block
from ..stars.radii import inner_nodes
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
    context: CallContext, state: MeanState
) -> Float[Array, "radiation_z shell speed"]:
    """F(u) over its mean, on each nonlinear shell."""
    settings, near = context.settings, nonlinear_count(context.settings)
    u, weight = velocity_block.speed_rule(settings.count(12), ())
    speeds = jnp.concatenate([u, SPEEDS])

    def rates(speeds: Array) -> Array:
        return sources.by_speed(
            state.stars.mean, context.kernels.stars.regions, speeds, context.params, settings
        )

    if settings.velocity_block == "laguerre":
        found = rates(speeds)
    else:
        fit = velocity_block.fit_exponentials(rates(jnp.asarray(velocity_block.FIT_SPEEDS)))
        found = velocity_block.fitted(fit, speeds)
    relative = found[..., len(u) :] / (found[..., : len(u)] @ weight + TINY)
    return jnp.einsum(
        "rsz,sru->zru", context.kernels.radiation.shells.from_sources[:near], relative[:, :near]
    )


def _nonlinear(
    context: CallContext,
    state: MeanState,
    mixing: Float[Array, "row field radiation_z"],
    scene: Scene,
) -> Float[Array, "row field ..."]:
    """What the nonlinear shells add to each radiation field, beyond their linear parts."""
    settings, cells = context.settings, len(scene.density_modes)
    near, inner = nonlinear_count(settings), len(inner_nodes(settings))
    pairs = zip(state.radiation, context.kernels.radiation.sums, strict=True)
    fractions = jnp.stack([field.fraction * sums.mean for field, sums in pairs])
    weight = jnp.einsum("zfo,fpor->zfpor", mixing, fractions[..., :near])
    radius = np.maximum(np.arange(near) - inner, 0)  # the one that each shell is smoothed on
    on_radius = np.eye(near - inner)[radius]

    sigma = jnp.sqrt(scene.top_hats**2 @ scene.variances())
    width = (state.shells.bias[..., :near] * sigma[radius][None, None])[..., None]
    lognormal = jnp.exp(width * DENSITIES[None, None, None] - width**2 / 2)
    rest = jnp.einsum(
        "zfpor,port,rs->szft",
        weight,
        lognormal - 1 - width * DENSITIES[None, None, None],
        on_radius,
    )
    tables: list[Array] = [0 * rest if settings.bubbles else rest]  # the walk has that part
    if settings.pop3:
        total = jnp.einsum("zfor,rs->szf", weight[:, :, 1], on_radius)
        blocks = jnp.einsum(
            "zfor,oru,rs->szfu", weight[:, :, 1], _velocity_blocks(context, state), on_radius
        )
        blocks = (blocks + TINY) / (total[..., None] + TINY)
        tables += [
            jnp.einsum("zfor,ort,rs->szft", weight[:, :, 1], lognormal[1], on_radius),
            blocks,
            total,
        ]

    def add(found: Array, shell: tuple[Array, ...]) -> tuple[Array, None]:
        top_hat, rms, *tables = shell
        density = scene.crop(smoothed(scene.density_modes, top_hat / rms))
        if not settings.pop3:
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
    k = context.kernel_inputs.grids.k
    assert k is not None
    return jnp.log(jnp.maximum(scene.k, k[0]) / k[0]) / jnp.log(k[1] / k[0])


def linear_field(context: CallContext, scene: Scene, response: Float[Array, "z k"]) -> Array:
    """In the cells, the density through a window that depends on redshift."""
    today = (response * context.kernels.history.output.growth[:, None])[scene.rows]
    place = _places(context, scene)

    def row(window: Array) -> Array:
        return scene.inverse(filtered(scene.density_modes, look_up(place, window)))

    return scene.in_cells(jax.lax.map(row, today))


def radiation_changes(context: CallContext, state: MeanState, scene: Scene) -> ByField[Array]:
    """Each field less its mean, at each row. With bubbles, only the part due to velocities."""
    kernels, settings = context.kernels, context.settings
    assert kernels.power is not None
    weights = ByField(*(one[scene.rows] for one in radiation_weights(kernels, state)))
    moments = power.moments(
        kernels.radiation, kernels.power, state.shells, state.radiation, settings
    )
    place = _places(context, scene)

    def linear(windows: tuple[ByField, ByField | None]) -> Array:
        of_density, of_eta = jax.tree.map(partial(look_up, place), windows)
        modes = [filtered(scene.density_modes, w * (not settings.bubbles)) for w in of_density]
        if of_eta is not None:  # L_1/N_1 = -sqrt(1.5) eta
            etas = (-np.sqrt(1.5) * window * (scene.k > 0) for window in of_eta)
            modes = [one + filtered(scene.eta_modes, w) for one, w in zip(modes, etas, strict=True)]
        return jnp.stack([scene.inverse(one) for one in modes])

    stacked = jax.lax.map(linear, power.linear_windows(moments, weights))
    stacked += _nonlinear(context, state, jnp.stack(weights, axis=1), scene)
    return ByField(*jnp.unstack(stacked, axis=1))


def render_linear(context: CallContext, scene: Scene) -> dict[str, Array]:
    """The maps, with a T21 that is linear in the density and the radiation fields."""
    kernels, settings = context.kernels, context.settings
    state = mean_state(kernels, context.params, settings)
    change = radiation_changes(context, state, scene)

    def mean(by_z: Array) -> Array:
        return by_z[scene.rows].astype(np.float32).reshape(-1, *[1] * (change.xray.ndim - 1))

    growth = mean(kernels.history.output.growth)
    density = growth * scene.inverse(scene.density_modes)[None]
    if settings.nonlinear_density:
        cube = smoothed(scene.density_modes, scene.top_hats[0])
        smooth = growth * scene.crop(cube)[None]
        density += jnp.expm1(smooth - growth**2 * jnp.var(cube) / 2) - smooth
    line, gas = state.spin, state.gas
    t21 = mean(line.t21) + mean(by_density(state, context.mu)) * density
    maps = {
        "density": density,
        "x_alpha": mean(line.x_alpha) + change.lyman_alpha,
        "t_k": mean(gas.t_k) + mean(gas.c_t) * density + change.xray,
        "t21": t21 + mean(line.by_x_alpha) * change.lyman_alpha + mean(line.by_t_k) * change.xray,
    }
    maps = {name: scene.in_cells(by_row) for name, by_row in maps.items()}
    if (lag := mean_lag(kernels, state, context.mu)) is not None:
        maps |= {n: maps[n] + linear_field(context, scene, getattr(lag, n)) for n in ("t21", "t_k")}
    return maps
