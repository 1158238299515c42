"""The shells of sources around an observer.

What varies smoothly from shell to shell is sampled at a few nodes, in four segments of ln R.
What is rough (horizons, and windows in k) is integrated against their polynomials in fine cells.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..core.constants import Z_FIRST_HALOS
from ..cosmology.background import Background
from ..cosmology.linear import Linear
from ..inputs.params import Params
from ..inputs.settings import Resolution, Settings
from ..numerics import AnyArray, product
from ..numerics.hankel import fade, top_hat
from ..numerics.quadrature import gauss
from ..numerics.splines import Spline, lagrange
from ..stars.cooling import molecular_mass, pop3_duty
from ..stars.formation import ln_total, stars_per_supply
from ..stars.radii import (
    NEAR_CELLS,
    R_NONLINEAR,
    R_SMOOTH,
    RadialGrid,
    cell_centres,
    cell_edges,
    inner_nodes,
    near_nodes,
    nonlinear_count,
    smallest_shell,
)
from ..stars.sources import Emitters, Stars

LYMAN_HORIZON = 32 / 27  # (1 + z_R)/(1 + z), for the farthest line


class CellWindows(NamedTuple):
    """Windows at the output wavenumbers."""

    density: Float[AnyArray, "cell k"]
    eta: Float[AnyArray, "near_cell k"]
    table: Float[AnyArray, "cell node"]  # of the density, on a coarse grid in ln k


def cell_windows(
    k: Float[np.ndarray, " k"], table_k: Float[np.ndarray, " node"], settings: Settings
) -> CellWindows:
    """Either may be empty. The table keeps only the ripples in k that its grid resolves."""
    radius = cell_centres(cell_edges(settings))
    step = float(np.log(radius[1] / radius[0]))
    x = np.outer(radius, k)
    smoothed = np.outer(np.maximum(radius[radius < R_NONLINEAR], R_SMOOTH), k)
    window = top_hat if settings.shell_window == "top-hat" else lambda x: np.sinc(x / np.pi)
    table = np.outer(radius, table_k)
    if len(table_k):
        table = window(table) * fade(table, float(np.log(table_k[1] / table_k[0])))
    return CellWindows(window(x) * fade(x, step), top_hat(smoothed) * fade(smoothed, step), table)


class Layout(NamedTuple):
    """Where each observer's shells lie."""

    radius: Float[Array, "z shell"]
    dr: Float[Array, "z shell"]  # quadrature weights, for a smooth integrand
    edges: Float[Array, "z edge"]  # cells past the last source have no width
    near_basis: tuple[Array, Array]  # from the inner shells to their cells, and from the near ones
    far_basis: Float[Array, "z far far_cell"]


def layout(
    background: Background, z: Float[Array, "z 1"], radial: RadialGrid, settings: Settings
) -> Layout:
    """Two fixed segments, one that ends just past the Lyman horizon, and one for the rest."""
    ends = jnp.hstack([LYMAN_HORIZON * (1 + z) - 1, jnp.full_like(z, Z_FIRST_HALOS)])
    horizon, first_halos = jnp.hsplit(background.distance(z, ends), 2)
    last = jnp.minimum(first_halos, settings.shell_max)
    middle = jnp.clip(1.03 * horizon, 1.1 * R_NONLINEAR, 0.95 * last)
    fixed = [jnp.full_like(z, r) for r in (smallest_shell(settings), R_SMOOTH, R_NONLINEAR)]
    ln_borders = jnp.log(jnp.hstack([*fixed, middle, last]))

    far = [gauss(settings.count(n))[0] for n in (5, 10)]
    nodes = [inner_nodes(settings), near_nodes(settings), *far]
    weights = [gauss(len(t))[1] @ lagrange(t, gauss(len(t))[0]) for t in nodes]
    segment = np.repeat(np.arange(len(nodes)), list(map(len, nodes)))
    low, span = ln_borders[:, segment], jnp.diff(ln_borders)[:, segment]
    radius = jnp.exp(low + span * np.concatenate(nodes)[None, :])

    near_cells = settings.count(NEAR_CELLS)
    ln_centre = jnp.log(cell_centres(radial.edges[near_cells:]))[None, :]

    def basis(t: np.ndarray, low: Array, high: Array, inside: Array) -> Array:
        return inside[:, None] * lagrange(t, jnp.clip((ln_centre - low) / (high - low), 0, 1), 1)

    start, border, end = jnp.hsplit(ln_borders[:, 2:], 3)
    within = basis(far[0], start, border, ln_centre < border)
    beyond = basis(far[1], border, end, ln_centre >= border)
    by_shell = jnp.asarray(radial.basis[:near_cells, :-1]).T
    inner_cells = int(np.sum(cell_centres(cell_edges(settings)) <= R_SMOOTH))
    return Layout(
        radius,
        radius * span * np.concatenate(weights)[None, :],
        jnp.minimum(radial.edges[None, :], last),
        (by_shell[: len(nodes[0]), :inner_cells], by_shell[len(nodes[0]) :, inner_cells:]),
        jnp.concatenate([within, beyond], axis=1),
    )


def per_ln_radius(layout: Layout) -> Layout:
    """The inner shells interpolate R times their term, which suits the softest X-rays."""
    inner, near = layout.near_basis
    shells, cells = inner.shape
    ratio = layout.radius[0, :shells, None] / cell_centres(layout.edges[0])[None, :cells]
    return layout._replace(near_basis=(inner * ratio, near))


class ShellSums(NamedTuple):
    """Weights of the shells in one radiation field: plain, and with each window.

    Where the populations have the same weights, `pop` has length 1.
    """

    mean: Float[Array, "#pop z shell"]
    density: Float[Array, "z pop_and_shell column"]  # at k = 0, each k, and each node of the table
    eta: Float[Array, "z nonlinear k"]  # of the last population, since only Pop III feels eta


def shell_sums(
    layout: Layout, weights: Float[Array, "pop z cell"], windows: CellWindows, uniform: bool = False
) -> ShellSums:
    """The sums in which the cells have these weights. `uniform` near ones do not depend on z."""
    count = len(windows.eta)
    kinds = jnp.hstack([jnp.ones((len(windows.density), 1)), windows.density, windows.table])
    inside = weights[:, :1] if uniform else weights

    def near(weights: Array, windows: AnyArray) -> Array:
        border = layout.near_basis[0].shape[1]
        pairs = zip((np.s_[:border], np.s_[border:count]), layout.near_basis, strict=True)
        found = [
            jnp.tensordot(weights[..., cells], basis.T[..., None] * windows[cells, None], 1)
            for cells, basis in pairs
        ]
        return jnp.repeat(
            jnp.concatenate(found, axis=2), len(layout.edges) if uniform else 1, axis=1
        )

    far = (product(one[:, None, count:] * layout.far_basis, kinds[count:]) for one in weights)
    pairs = zip(jnp.unstack(near(inside, kinds)), far, strict=True)
    density = jnp.concatenate([part for pair in pairs for part in pair], axis=1)
    mean = jnp.stack(jnp.hsplit(density[..., 0], len(weights)))
    return ShellSums(mean, density, near(inside[-1:], windows.eta)[0])


class ShellKernel(NamedTuple):
    z: Float[Array, "z 1"]  # of the observers
    from_sources: Float[Array, "shell source z"]  # interpolates to z_R
    at_observer: Float[Array, "z source"]
    variance: Float[Array, "z shell"]  # at z_R, on max(R, R_SMOOTH)
    growth: Float[Array, "z shell"]  # at z_R
    resolution: Resolution


def shell_kernel(
    linear: Linear,
    z: Float[Array, "z 1"],
    radius: Float[Array, "z shell"],
    spline: Spline,
    resolution: Resolution,
) -> ShellKernel:
    z_source = linear.background.behind(z, radius)
    return ShellKernel(
        z,
        jnp.swapaxes(spline.traced_weights(jnp.log1p(z_source).T), 1, 2),
        spline.traced_weights(jnp.log1p(z[:, 0])),
        linear.variance(linear.region, jnp.maximum(radius, R_SMOOTH), z_source),
        linear.background.at(z_source).growth,
        resolution,
    )


class Shells(NamedTuple):
    """The sources that each observer sees."""

    rate: Float[Array, "pop z shell"]  # S [Msun/yr/Mpc^3]
    bias: Float[Array, "pop z shell"]  # g


def at_shells(
    kernel: ShellKernel, tables: Float[Array, "shell row source"]
) -> Float[Array, "row z shell"]:
    """From the source redshifts to that of each shell, for as many shells as there are tables."""
    return jnp.moveaxis(tables @ kernel.from_sources[: len(tables)], 0, -1)


def sample_shells(kernel: ShellKernel, stars: Stars, sources: Emitters, params: Params) -> Shells:
    """g = gamma(z_R, R) D(z_R), and S = rate(z_R) times the response's factor on max(R, 2)."""
    inner, nonlinear = len(inner_nodes(kernel.resolution)), nonlinear_count(kernel.resolution)
    response = np.minimum(np.arange(len(kernel.from_sources)), nonlinear)  # each shell's radius
    gamma = jnp.moveaxis(sources.gamma, -1, 0)
    rates = jnp.broadcast_to(sources.ln_rate, (len(response), *gamma.shape[1:]))
    tables = jnp.concatenate([rates, gamma[response], gamma[np.maximum(response, inner)]], axis=1)
    ln_rate, gamma, smooth = jnp.split(at_shells(kernel, tables), 3)
    if stars.kernel.mean.paths.acausal:
        weighted = (sources.ln_rate - stars.mean.ln_rate)[-1]
        ln_rate = ln_rate.at[1:].set(_acausal_pop3(kernel, stars, weighted, params)[None])
    rate = jnp.exp(ln_rate) * stars.kernel.response.shell_factor(smooth, kernel.variance[None])
    return Shells(rate, gamma * kernel.growth[None])


def _acausal_pop3(
    kernel: ShellKernel, stars: Stars, ln_weight: Float[Array, " source"], params: Params
) -> Float[Array, "z shell"]:
    """ln of Pop III's rate on each shell, under the feedback of the observer's redshift."""
    mean, light = stars.mean, stars.mean.hosts.lightest()
    lowest = molecular_mass(params.feedback, kernel.z, (kernel.at_observer @ mean.ln_j21)[:, None])
    formed = light.supply * light.mass_function * stars_per_supply(light, params.pop3)
    at_source = molecular_mass(params.feedback, light.z, mean.ln_j21[:, None])
    formed *= mean.past.survival(light.z, at_source, light.mass)
    table = ln_total(pop3_duty(kernel.z, light.mass, lowest)[:, None, :] * formed[None])
    return jnp.einsum("rsz,zs->zr", kernel.from_sources, table + ln_weight[None, :])
