"""The course of reionization in two numbers: the CMB's optical depth, and the midpoint.

Both need a time grid that reaches `Z_END`, and take the gas to be ionized below that.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from ..core.constants import MPC_CM, THOMSON_CM2, Z_END
from ..cosmology.linear import Linear
from ..numerics import AnyArray, Scalar, with_slope
from ..numerics.quadrature import capped_at_one, gauss, integral_weights
from ..numerics.splines import look_up
from .history import TimeGrid

Z_HELIUM = 3.0  # helium is doubly ionized below
SUBSTEPS = 4  # with bubbles, since a long mean free path ends reionization within one step

ByStep = Float[Array, " step"]


class DepthKernel(NamedTuple):
    steps: ByStep  # the optical depth of each step, if ionized
    density: ByStep  # the same, before the weights of the quadrature
    late: Scalar  # below `Z_END`


def depth_kernel(linear: Linear, time: TimeGrid) -> DepthKernel:
    background = linear.background
    electrons = background.n_h * (1 + background.x_he)
    nodes, weights = gauss(8)

    def thickness(z: AnyArray) -> Array:
        epoch = background.at(jnp.asarray(z))
        return THOMSON_CM2 * MPC_CM * (1 + epoch.z) ** 2 * epoch.dchi_dz

    late = electrons * Z_END * thickness(Z_END * nodes) @ weights
    late += background.n_h * background.x_he * Z_HELIUM * thickness(Z_HELIUM * nodes) @ weights
    density = electrons * thickness(time.z)
    return DepthKernel(density * time.running[-1], density * (time.z[0] - time.z[1]), late)


def uniform_depth(kernel: DepthKernel, filling: ByStep, x_e: ByStep) -> Scalar:
    """tau_e, for x_HI = (1 - min(Q, 1)) (1 - x_e)."""
    ln_mean = jnp.log((1 + filling) / 2)  # reaches 0 where Q reaches 1, and is finite at Q = 0
    capped = 2 * capped_at_one(ln_mean) - 1
    return kernel.late + kernel.steps @ (1 - (1 - capped) * (1 - x_e))


def bubbly_depth(
    kernel: DepthKernel, columns: PyTree, neutral: Callable[[PyTree], Array]
) -> Scalar:
    """tau_e, for x_HI = `neutral(columns)`. The columns are smooth on the time grid."""
    count = SUBSTEPS * (len(kernel.steps) - 1) + 1
    place = jnp.arange(count) / SUBSTEPS
    density, columns = jax.tree.map(partial(look_up, place), (kernel.density, columns))
    return kernel.late + (density * (1 - neutral(columns))) @ integral_weights(count) / SUBSTEPS


def midpoint(time: TimeGrid, x_hi: ByStep) -> Scalar:
    """The redshift at which x_HI first falls to 1/2, or `Z_END` if it has not by then."""
    passed = x_hi < 0.5
    after = jnp.maximum(jnp.argmax(passed), 1)
    found = passed.any()
    place = after - jnp.asarray(0.5)
    for _ in range(4):  # Newton's method, within one step
        value, slope = with_slope(lambda p: look_up(p, x_hi), place)
        place = jnp.clip(place - (value - 0.5) / jnp.minimum(slope, -1e-9), after - 1, after)
    return jnp.where(found, time.z[0] + place * (time.z[1] - time.z[0]), Z_END)
