"""Moving functions of W from step to step of the walk, for the points outside bubbles.

Lengths are in units of sqrt(S_c). At each step, the nodes hang at fixed depths y below a top:
the barrier, or else a height that no walk reaches, and which may as well absorb. Between two steps
the survivors' transition density is then

    N(W' - W; dt) (1 - exp(-2 y y'/dt)).

That is a matrix in the depths, which serves every redshift, between two diagonal factors that hold
the rise of the top (Girsanov's weight). So a step is one product with a small matrix.
"""

from collections.abc import Iterable
from functools import cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ...igm.excursion import Barrier
from ...inputs.settings import Resolution
from ...numerics.exponential import exp_of
from ...numerics.recursion import ByLevel, Factor, Family, apply, recursion
from .steps import Steps

NODES = 32
HIGHEST, DEPTH = 6.0, 11.7  # the top without a barrier, and the grid's extent, in rms
CLUSTERED = 1.5  # the nodes that it costs to crowd the grid against its top
OVERSHOOT = 4.0  # before S_p, a walk this many rms above the first barrier will not survive it
LOWEST_BARRIER = -7.0  # at S_p, in rms: below this no walk survives


@cache
def depths(resolution: Resolution) -> tuple[Float[np.ndarray, " node"], Float[np.ndarray, " node"]]:
    """Nodes and weights of the midpoint rule in u, for the depth u - c tanh(u/c).

    Even nodes resolve a Gaussian best, and the map removes the rule's error at the barrier.
    """
    count, crowded = round(NODES * resolution.precision**1.25), CLUSTERED * resolution.precision
    u, extent = np.arange(count) + 0.5, DEPTH + 2 * (resolution.precision - 1) ** 0.5
    step, bend = extent / (count - crowded), np.tanh(u / crowded)
    return step * (u - crowded * bend), step * bend**2


Nodes = Float[Array, "z node"]


class Level(NamedTuple):
    """The grid at one step, or at each of them."""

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

    Probabilities are carried over `arrival`, and expectations over `departure`. The matrices go
    from the old nodes to the new, and include the weights of those.
    """

    levels: Level
    arrival: ByLevel
    departure: ByLevel
    both: Factor
    survived: Family
    sloped: Family  # the slope of `survived` in the old W
    image: Float[Array, "step node node"]  # what the top takes away: 0 before S_p

    def forward(self, start: Nodes, source: ByLevel | None = None) -> tuple[Nodes, ByLevel]:
        """The probabilities at the last level, and those that are carried at each."""
        value, slope, parameter = self.survived
        value = jnp.concatenate([value, jnp.eye(start.shape[1])[None]])  # nothing leaves the last
        matrices = Family(value, _padded(slope, False), parameter)
        return recursion(False, self.both, matrices, start, source)

    def backward(self, end: Nodes, source: ByLevel | None = None) -> ByLevel:
        matrices = self.survived.mapped(lambda one: _padded(one.mT, True))
        return recursion(True, self.both, matrices, end, source)[1]

    def steepness(self, carried: ByLevel) -> Float[Array, "step row node"]:
        """At the start of each step, the slope in W of an expectation, at a fixed top."""
        later = (self.both.value * carried)[1:]
        return apply(later, self.sloped.mapped(jnp.matrix_transpose))


def _rms(t: Float[Array, " level"]) -> Float[Array, "level 1"]:
    return jnp.pad(jnp.sqrt(t[1:]), (1, 0))[:, None]


def _matrices(steps: Steps, resolution: Resolution, t: Float[Array, " level"]) -> tuple[Array, ...]:
    """`survived`, `image` and `sloped`, for levels at `t`."""
    (x, dx), rms, dt = depths(resolution), _rms(t), jnp.diff(t)[:, None, None]
    old, new = (rms[:-1] * x[None, :])[:, :, None], (rms[1:] * x[None, :])[:, None, :]
    weight = (rms[1:] * dx[None, :])[:, None, :] / jnp.sqrt(2 * jnp.pi * dt)
    across, mirrored = old - new, old + new
    direct, image = (
        weight * exp_of(lambda a, b, scale: (a + b) ** 2 * scale, old, sign * new, -0.5 / dt)
        for sign in (-1, 1)
    )
    image *= 1.0 * (np.arange(len(dt)) >= steps.first_barrier)[:, None, None]
    return direct - image, image, (across * direct - mirrored * image) / dt


def _linear(depth: Array, slope: Array, offset: Array | float) -> ByLevel:
    return slope * depth - offset


def passage(moves: Transition, steps: Steps, resolution: Resolution) -> Passage:
    levels = jax.tree.map(lambda old, new: jnp.concatenate([old, new[-1:]]), moves.old, moves.new)
    into, out_of = (_padded(moves.drift, first) for first in (True, False))
    offset = _padded(moves.drift**2 * (moves.new.t - moves.old.t) / 2, False)
    arrival, departure = (
        exp_of(_linear, levels.depth, *one) for one in ((into, 0.0), (-out_of, offset))
    )
    found = jax.jvp(partial(_matrices, steps, resolution), (steps.t,), (steps.slope,))
    survived, image, sloped = (Family(a, b, steps.ln_t_path) for a, b in zip(*found, strict=True))
    joined = levels.depth, into - out_of, offset
    both = Factor(exp_of(_linear, *joined), _linear(*joined))
    return Passage(levels, arrival, departure, both, survived, sloped, image.value)


def lay_out(barrier: Barrier, steps: Steps, resolution: Resolution) -> tuple[Nodes, Transition]:
    """The probability of each node at t = 0, and the transition of each step."""
    unit, first = jnp.sqrt(barrier.s_last)[None, :], steps.first_barrier
    t, t_path = steps.t[:, None], steps.t[first]
    rms = _rms(steps.t)
    at_path, lowest = barrier.height(barrier.s_path)[None, :] / unit, LOWEST_BARRIER * rms[first, 0]
    height = jnp.maximum(at_path, lowest) + jnp.concatenate(
        [
            OVERSHOOT * jnp.sqrt(t_path - t[:first]) * jnp.ones_like(unit),
            barrier.slope[None, :] * unit * (t[first:] - t_path),
        ]
    )
    highest = (HIGHEST + (resolution.precision - 1) ** 0.5) * rms
    x = depths(resolution)[0]
    top, depth = jnp.minimum(height, highest).at[0].set(0), rms * x[None, :]
    levels = Level(t[..., None], top[..., None], depth[:, None, :])
    old, new = (Level(*(table[ends] for table in levels)) for ends in (np.s_[:-1], np.s_[1:]))

    drift, at_barrier = (new.top - old.top) / (new.t - old.t), (height <= highest)[1:, :, None]
    start = (at_path > lowest).T * np.full((1, len(x)), 1 / len(x))
    return start, Transition(old, new, drift, at_barrier)
