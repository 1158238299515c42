"""The radii at which the response to density is computed, and fine cells for rough weights."""

from functools import cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..cosmology.linear import wavenumbers
from ..inputs.settings import Resolution, Settings
from ..numerics import AnyArray
from ..numerics.hankel import top_hat
from ..numerics.quadrature import gauss, radau_nodes
from ..numerics.splines import lagrange

R_CORE = 0.2  # [Mpc]: any sources within this radius are counted with the smallest shell
R_SMOOTH = 2.0  # [Mpc]: smaller shells take their variance and correlations from this radius
R_NONLINEAR = 100.0  # larger shells are linear
R_LARGE = 200.0  # stands for all of those, whose response no longer depends on the radius
NEAR_CELLS = 265  # out to R_NONLINEAR


def smallest_shell(settings: Settings) -> float:
    return max(settings.shell_min, R_CORE)


def inner_nodes(resolution: Resolution) -> Float[np.ndarray, " node"]:
    """On [0, 1], for ln R from the smallest shell to `R_SMOOTH`."""
    return gauss(resolution.count(4))[0]


def near_nodes(resolution: Resolution) -> Float[np.ndarray, " node"]:
    """On [0, 1], for ln R from `R_SMOOTH`, which is the first, to `R_NONLINEAR`."""
    return radau_nodes(resolution.count(11))


def near_radii(resolution: Resolution) -> Float[np.ndarray, " node"]:
    return R_SMOOTH * (R_NONLINEAR / R_SMOOTH) ** near_nodes(resolution)


def nonlinear_count(resolution: Resolution) -> int:
    """The shells of the inner and near segments, which are the first response radii."""
    return len(inner_nodes(resolution)) + len(near_nodes(resolution))


def response_radii(settings: Settings) -> Float[np.ndarray, " radius"]:
    """The inner nodes, the near nodes, and `R_LARGE`."""
    inner = (first := smallest_shell(settings)) * (R_SMOOTH / first) ** inner_nodes(settings)
    return np.concatenate([inner, near_radii(settings), [R_LARGE]])


def cell_edges(settings: Settings) -> Float[np.ndarray, " edge"]:
    """Even in ln R, from the smallest shell to past the largest. `R_NONLINEAR` is an edge."""
    first = smallest_shell(settings)
    step = np.log(R_NONLINEAR / first) / settings.count(NEAR_CELLS)
    count = np.ceil(np.log(settings.shell_max / first) / step)
    return first * np.exp(step * np.arange(count + 1))


def cell_centres(edges: Float[AnyArray, " edge"]) -> Float[AnyArray, " cell"]:
    return (edges[1:] * edges[:-1]) ** 0.5


class RadialGrid(NamedTuple):
    """The response radii and the cells."""

    radius: Float[AnyArray, " radius"]
    window: Float[AnyArray, "radius k"]
    edges: Float[AnyArray, " edge"]
    cell_window: Float[AnyArray, "k cell"]
    basis: Float[AnyArray, "cell radius"]  # interpolates from the radii to the cells


@cache
def radial_grid(settings: Settings) -> RadialGrid:
    radius, k = response_radii(settings), wavenumbers(settings.precision)
    edges = cell_edges(settings)
    centre = cell_centres(edges)

    def piece(nodes: np.ndarray, low: float, high: float) -> np.ndarray:
        t = np.log(centre / low) / np.log(high / low)
        return np.where(((t > 0) & (t <= 1))[:, None], lagrange(nodes, t), 0)

    inner = piece(inner_nodes(settings), smallest_shell(settings), R_SMOOTH)
    near = piece(near_nodes(settings), R_SMOOTH, R_NONLINEAR)
    basis = np.column_stack([inner, near, centre > R_NONLINEAR])
    windows = top_hat(np.outer(radius, k)), top_hat(np.outer(k, centre))
    return RadialGrid(radius, windows[0], edges, windows[1], basis)
