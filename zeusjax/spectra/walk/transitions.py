"""Moving functions of W from level to level of the walk, for the points outside bubbles."""

from collections.abc import Iterable
from functools import partial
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
from ...numerics import AnyArray
from ...numerics.passes import exp_of
from ...stars.photons import Photons
from .steps import Steps

LOWEST_BARRIER = -6.5  # in rms: below this no walk survives
LARGEST_EXPONENT = 300.0  # of Girsanov's factors, which limits how fast the top may fall

Nodes = Float[Array, "z node"]
ByLevel = Float[Array, "level z node"]
Tilts = Float[Array, "level z 2"]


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
        return [before * ((value * after) @ matrix) for value in values]


def tilted(tilts: Float[Array, "*row 2"], basis: Float[AnyArray, "2 node"]) -> Array:
    """exp(slope depth + offset), from the slopes and offsets, and one level's `Steps.basis`."""
    return exp_of(jnp.matmul, tilts, basis)


class Passage(NamedTuple):
    """The same transitions by level, with the two diagonal factors at each as `tilted` has them.

    Probabilities are carried over `arrival`, and expectations over `departure`.
    """

    steps: Steps
    moves: Transition
    levels: Level
    arrival: Tilts
    departure: Tilts

    def forward(
        self, fields: Float[Array, "level field z 2"], gains: Float[Array, "level field z"]
    ) -> tuple[Float[Array, "_ z node"], Float[Array, "level _ z node"]]:
        """The walks that start at W = 0, with floors that gain `gains` times the tilts `fields`.

        Returns:
            At the last level: the probability, its product with the mean of each floor, and with
            the mean of each square. Then the first two as they reach each level, over `arrival`.
        """
        (_, count, redshifts), nodes = gains.shape, self.steps.depth.shape[1]

        @partial(jax.checkpoint, prevent_cse=False)  # the arrays of one step fit in the cache
        def advance(arriving: Array, level: tuple) -> tuple[Array, Array]:
            tilts, gains, basis, matrix = level
            both, lognormal = jnp.split(tilted(tilts, basis), [1])
            mass, weighted, square = jnp.split(arriving, [1, 1 + count])
            gained = weighted + mass * (gains := gains[..., None] * lognormal)
            parts = mass, gained, square + gains * (weighted + gained)
            return jnp.concatenate([x * both for x in parts]) @ matrix, arriving[: 1 + count]

        start = jnp.zeros((1 + 2 * count, redshifts, nodes)).at[0].set(1 / nodes)
        tilts = jnp.concatenate([(self.arrival + self.departure)[:, None], fields], axis=1)
        return lax.scan(advance, start, (tilts, gains, self.steps.basis, self.steps.onward))

    def survivors(self) -> tuple[Nodes, ByLevel]:
        """The probabilities at the last level, and at each."""
        no_fields = self.arrival[:, None][:, :0]
        last, carried = self.forward(no_fields, no_fields[..., 0])
        return last[0], self.probabilities(carried[:, 0])

    def probabilities(self, carried: ByLevel) -> ByLevel:
        return carried * jax.vmap(tilted)(self.arrival, self.steps.basis)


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

    arrival = jnp.concatenate([drift, 0 * drift], axis=-1)
    departure = -jnp.concatenate([drift, drift**2 * (new.t - old.t) / 2], axis=-1)
    return Passage(
        steps,
        Transition(old, new, drift, (height <= highest)[..., None]),
        levels,
        jnp.pad(arrival, ((1, 0), (0, 0), (0, 0))),  # the first level has no step into it
        jnp.pad(departure, ((0, 1), (0, 0), (0, 0))),
    )
