"""The course of reionization in two numbers: the CMB's optical depth, and the midpoint.

Both need a history that reaches `Z_END`, and take the gas to be ionized below that.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..core.constants import MPC_CM, THOMSON_CM2, Z_END
from ..cosmology.linear import Linear
from ..numerics import AnyArray, Scalar, with_slope
from ..numerics.quadrature import capped_at_one, gauss
from ..numerics.splines import look_up

Z_HELIUM = 3.0  # helium is doubly ionized below

ByNode = Float[Array, " node"]


class DepthKernel(NamedTuple):
    z: Float[AnyArray, " node"]  # falling from `Z_START` to `Z_END`
    steps: ByNode  # the optical depth of each node, if ionized
    late: Scalar  # below `Z_END`
    in_front: Float[AnyArray, "z node"]  # the share of each node that lies before each output


def depth_kernel(
    linear: Linear, z: Float[AnyArray, " node"], dz: AnyArray, in_front: AnyArray
) -> DepthKernel:
    background = linear.background
    electrons = background.n_h * (1 + background.x_he)
    nodes, weights = gauss(8)

    def thickness(z: AnyArray) -> Array:
        epoch = background.at(jnp.asarray(z))
        return THOMSON_CM2 * MPC_CM * (1 + epoch.z) ** 2 * epoch.dchi_dz

    late = electrons * Z_END * thickness(Z_END * nodes) @ weights
    late += background.n_h * background.x_he * Z_HELIUM * thickness(Z_HELIUM * nodes) @ weights
    return DepthKernel(z, electrons * thickness(z) * dz, late, in_front)


def optical_depth(kernel: DepthKernel, x_hi: ByNode) -> Scalar:
    return kernel.late + kernel.steps @ (1 - x_hi)


def depth_to_outputs(kernel: DepthKernel, x_hi: ByNode) -> Float[Array, " z"]:
    """tau(z), between us and each output. Above `Z_START` it is the whole depth."""
    return kernel.late + kernel.in_front @ (kernel.steps * (1 - x_hi))


def capped_filling(filling: ByNode) -> ByNode:
    """min(Q, 1), as a factor of an integrand."""
    ln_mean = jnp.log((1 + filling) / 2)  # reaches 0 where Q reaches 1, and is finite at Q = 0
    return 2 * capped_at_one(ln_mean) - 1


def midpoint(kernel: DepthKernel, x_hi: ByNode) -> Scalar:
    """The redshift at which x_HI first falls to 1/2, or `Z_END` if it has not by then."""
    passed = x_hi < 0.5
    after = jnp.maximum(jnp.argmax(passed), 1)
    place = after - jnp.asarray(0.5)
    for _ in range(4):  # Newton's method, within one step
        value, slope = with_slope(lambda p: look_up(p, x_hi), place)
        place = jnp.clip(place - (value - 0.5) / jnp.minimum(slope, -1e-9), after - 1, after)
    return jnp.where(passed.any(), look_up(place, jnp.asarray(kernel.z)), Z_END)
