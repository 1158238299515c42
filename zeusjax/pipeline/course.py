"""The readouts that follow reionization on grids of their own: its course, and its bubbles."""

from typing import NamedTuple

import interpax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..core.constants import Z_END, Z_START
from ..cosmology.linear import Linear
from ..igm import optical_depth
from ..igm.history import TimeGrid, between_steps
from ..igm.optical_depth import DepthKernel, depth_kernel
from ..inputs.angle import Mu
from ..inputs.params import Params
from ..inputs.settings import Resolution
from ..numerics import AnyArray, with_slope
from ..numerics.quadrature import integral_weights, running_integral
from ..spectra.walk import survivors
from ..spectra.walk.steps import STRETCH
from ..spectra.walk.transitions import Track, passage
from .universe import Reading, Universe

WALKS = 80  # the redshifts of a course with bubbles, which are even in 1/(1 + z)^(1/2)


class CourseGrid(NamedTuple):
    z: Float[AnyArray, " node"]
    dz: Float[AnyArray, " node"]
    from_steps: Float[AnyArray, "node step"]
    in_front: Float[AnyArray, "z node"]  # the share of `dz` that lies before each output


def _in_front(count: int, places: np.ndarray) -> Float[np.ndarray, "z node"]:
    return 1 - running_integral(count, np.clip(places, 0, count - 1)) / integral_weights(count)


def course_at_steps(time: TimeGrid, outputs: np.ndarray) -> CourseGrid:
    late = np.asarray(time.z) <= Z_START + 1e-9
    dz = (time.z[0] - time.z[1]) * integral_weights(int(late.sum()))
    in_front = _in_front(len(dz), np.asarray((Z_START - outputs) / (time.z[0] - time.z[1])))
    return CourseGrid(time.z[late], dz, np.eye(len(late))[late], in_front)


def course_for_walks(time: TimeGrid, outputs: np.ndarray, resolution: Resolution) -> CourseGrid:
    """Each redshift costs a walk, so they crowd towards the end, where x_HI usually falls."""
    count = resolution.count(WALKS)
    x, step = np.linspace((1 + Z_START) ** -0.5, (1 + Z_END) ** -0.5, count, retstep=True)
    z = np.clip(x**-2 - 1, Z_END, Z_START)
    dz = 2 * step * integral_weights(count) / x**3
    in_front = _in_front(count, ((1 + outputs) ** -0.5 - x[0]) / step)
    return CourseGrid(z, dz, between_steps(time.z, z), in_front)


def _reading(depth: DepthKernel, integrand: Array, x_hi: Array) -> Reading:
    tau = optical_depth.optical_depth(depth, integrand)
    tau_z = optical_depth.depth_to_outputs(depth, integrand)
    return Reading({"tau": tau, "tau_z": tau_z, "z_midpoint": optical_depth.midpoint(depth, x_hi)})


class EvenCourse(NamedTuple):
    """Photons ionize all the gas alike, as in the paper: x_HI = (1 - min(Q, 1)) (1 - x_e)."""

    depth: DepthKernel
    from_steps: Float[AnyArray, "node step"]

    def read(self, universe: Universe, params: Params, mu: Mu) -> Reading:
        filling = jnp.dot(self.from_steps, universe.stars.photon_steps.filling)
        neutral = 1 - self.from_steps @ universe.gas.history.x_e_steps
        capped = optical_depth.capped_filling(filling)
        return _reading(self.depth, (1 - capped) * neutral, (1 - filling) * neutral)


def even_course(linear: Linear, grid: CourseGrid) -> EvenCourse:
    return EvenCourse(depth_kernel(linear, grid.z, grid.dz, grid.in_front), grid.from_steps)


class BubblyCourse(NamedTuple):
    depth: DepthKernel
    from_steps: Float[AnyArray, "node step"]
    track: Track

    def read(self, universe: Universe, params: Params, mu: Mu) -> Reading:
        gas, z = universe.gas, jnp.asarray(self.depth.z)
        at_steps = universe.stars.photon_steps, gas.steps.growth, gas.history.x_e_steps
        photons, growth, x_e = jax.tree.map(lambda x: self.from_steps @ x, at_steps)
        barrier = self.track.barrier(photons, z, growth, params.igm)
        through = passage(self.track, barrier)
        x_hi = (1 - x_e) * survivors.neutral_means(through, barrier, through.survivors()[0])[0]
        return _reading(self.depth, x_hi, x_hi)


def bubbly_course(linear: Linear, grid: CourseGrid, track: Track) -> BubblyCourse:
    return BubblyCourse(
        depth_kernel(linear, grid.z, grid.dz, grid.in_front), grid.from_steps, track
    )


class BubbleSizes(NamedTuple):
    """A bubble's radius is that of its first crossing."""

    track: Track  # finer than that of the spectra, since the sizes are a derivative
    x: Float[Array, " radius"]  # t^STRETCH
    slope: Float[Array, " radius"]  # -dx/dln R

    def read(self, universe: Universe, params: Params, mu: Mu) -> Reading:
        epoch, photons = universe.gas.epoch, universe.stars.photons
        barrier = self.track.barrier(photons, epoch.z, epoch.growth, params.igm)
        through = passage(self.track, barrier)
        crossed = 1 - jnp.sum(through.survivors()[1], axis=2)
        crossed = jax.lax.cummax(jnp.clip(crossed, 0, 1))

        def larger(x: Array) -> Array:
            with jax.numpy_rank_promotion("allow"):  # interpax relies on it
                nodes = self.track.steps.spline.nodes
                return interpax.interp1d(x, nodes, crossed, method="monotonic", extrap=True).T

        fraction, per_x = with_slope(larger, self.x)
        return Reading({"bubble_fraction": fraction, "bubble_sizes": per_x * self.slope[None, :]})


def bubble_sizes(linear: Linear, track: Track, radius: Float[AnyArray, " radius"]) -> BubbleSizes:
    variances = track.variances

    def place(ln_radius: Array) -> Array:
        k = jnp.exp(-ln_radius)
        for _ in range(4):  # the product of k and its radius hardly changes
            k *= variances.radius_at(k) * jnp.exp(-ln_radius)
        return jnp.exp(STRETCH * variances.ln_t_at(k))

    x, slope = with_slope(place, jnp.log(radius))
    return BubbleSizes(track, x, -slope)
