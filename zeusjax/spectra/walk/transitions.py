"""Moving functions of W from level to level of the walk, for the points outside bubbles."""

from collections.abc import Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ...cosmology.linear import Linear
from ...cosmology.variances import Variances, tabulate_variances
from ...igm.excursion import Barrier, find_barrier
from ...inputs.params import Igm
from ...inputs.settings import Settings
from ...numerics.passes import exp_of
from ...numerics.recursion import ByLevel, Factor, recursion
from ...stars.photons import Photons
from .steps import Steps

LOWEST_BARRIER = -6.5  # in rms: below this no walk survives
LARGEST_EXPONENT = 300.0  # of Girsanov's factors, which limits how fast the top may fall

Nodes = Float[Array, "z node"]


class Track(NamedTuple):
    """The levels of the walk in one cosmology."""

    variances: Variances
    steps: Steps
    # At each level after the first, and halfway between each two of those.
    t: Float[Array, "place 1"]
    radius: Float[Array, "place 1"]  # [Mpc]

    def barrier(self, photons: Photons, z: Array, growth: Array, igm: Igm) -> Barrier:
        spacing = jnp.asarray(self.steps.depth[-1, -1] - self.steps.depth[-1, -2])
        return find_barrier(self.variances, spacing, photons, z, growth, igm)


def tabulate_track(linear: Linear, steps: Steps, settings: Settings) -> Track:
    variances, levels = tabulate_variances(linear, settings), jnp.asarray(steps.t[1:])
    t = jnp.append(jnp.column_stack([levels[:-1], (levels[:-1] + levels[1:]) / 2]), 1.0)
    radius = variances.radius_at(jnp.exp(variances.ln_k_at(jnp.log(t))))
    return Track(variances, steps, t[:, None], radius[:, None])


class Level(NamedTuple):
    """The grid at one level, or at each of them."""

    t: Float[Array, "*step 1 1"]
    top: Float[Array, "*step z 1"]
    depth: Float[Array, "*step 1 node"]

    @property
    def w(self) -> Float[Array, "*step z node"]:
        """W over sqrt(S_c)."""
        return self.top - self.depth


class Transition(NamedTuple):
    """From one level to the next."""

    old: Level
    new: Level
    drift: Float[Array, "*step z 1"]  # the rise of the top, over dt
    at_barrier: Bool[Array, "*step z 1"]  # whether the new top is the barrier

    def pull(self, values: Iterable[Nodes], matrix: Float[Array, "node node"]) -> list[Nodes]:
        """With `survived`, the expectations of the new level's values, which are 0 in a bubble."""
        half = self.drift * (self.new.t - self.old.t) / 2
        before, after = (
            jnp.exp(-self.drift * (self.old.depth + half)),
            jnp.exp(self.drift * self.new.depth),
        )
        return [before * ((value * after) @ matrix.T) for value in values]


def _padded(steps: Array, first: bool) -> Array:
    """For each level, that of the step into it, or else out of it. The one that has none gets 0."""
    return jnp.pad(steps, ((1, 0) if first else (0, 1), (0, 0), (0, 0)))


class Passage(NamedTuple):
    """The same transitions by level, with the two diagonal factors at each level joined.

    Probabilities are carried over `arrival`, and expectations over `departure`.
    """

    steps: Steps
    moves: Transition
    levels: Level
    arrival: ByLevel
    departure: ByLevel
    both: Factor

    def forward(self, start: Nodes, source: ByLevel | None = None) -> tuple[Nodes, ByLevel]:
        """The probabilities at the last level, and those that are carried at each."""
        return recursion(False, self.both, self.steps.onward, start, source)

    def survivors(self) -> tuple[Nodes, ByLevel]:
        """`forward`, for the walks that all start at W = 0."""
        count = self.arrival.shape[2]
        return self.forward(jnp.full(self.arrival.shape[1:], 1 / count))

    def backward(self, end: Nodes, source: ByLevel | None = None) -> ByLevel:
        return recursion(True, self.both, self.steps.back, end, source)[1]

    def steepness(self, carried: ByLevel) -> Float[Array, "step row node"]:
        """At the start of each step, the slope in W of an expectation, at a fixed top."""
        return (self.both.value * carried)[1:] @ jnp.matrix_transpose(self.steps.sloped)


def _heights(track: Track, barrier: Barrier) -> Float[Array, "level z"]:
    """The barrier at each level after the first, over sqrt(S_c).

    Each step takes it as straight. It is convex, so the levels are lowered until the chords have
    its mean height, which removes their error of second order.
    """
    rows = jax.tree.map(lambda x: x[None, :], barrier)
    height = rows.height(track.t * rows.s_last, track.radius) / jnp.sqrt(rows.s_last)
    levels = height[::2]
    excess = (levels[:-1] + levels[1:]) / 2 - height[1::2]
    return levels - jnp.pad((excess[:-1] + excess[1:]) / 3, ((1, 1), (0, 0)))


def _linear(depth: Array, slope: Array, offset: Array | float) -> ByLevel:
    return slope * depth - offset


def passage(track: Track, barrier: Barrier) -> Passage:
    steps, height = track.steps, _heights(track, barrier)
    t, highest = jnp.asarray(steps.t)[:, None], steps.highest[1:, None]
    top = jnp.clip(height, LOWEST_BARRIER * jnp.sqrt(t[1:]), highest)
    fallen = jnp.cumsum(LARGEST_EXPONENT * jnp.diff(t, axis=0) / steps.depth[1:, -1:], axis=0)
    top = jnp.maximum(top, lax.stop_gradient(lax.cummax(top + fallen) - fallen) - 1e-9)
    top = jnp.pad(top, ((1, 0), (0, 0)))
    levels = Level(t[..., None], top[..., None], jnp.asarray(steps.depth)[:, None, :])
    old, new = (Level(*(table[ends] for table in levels)) for ends in (np.s_[:-1], np.s_[1:]))
    drift = (new.top - old.top) / (new.t - old.t)

    into, out_of = (_padded(drift, first) for first in (True, False))
    offset = _padded(drift**2 * (new.t - old.t) / 2, False)
    arrival, departure = (
        exp_of(_linear, levels.depth, *one) for one in ((into, 0.0), (-out_of, offset))
    )
    joined = levels.depth, into - out_of, offset
    both = Factor(exp_of(_linear, *joined), _linear(*joined))
    moves = Transition(old, new, drift, (height <= highest)[..., None])
    return Passage(steps, moves, levels, arrival, departure, both)
