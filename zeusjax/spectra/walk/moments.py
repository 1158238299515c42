"""Backward along the walk: how each step moves T21 or x_HI, and the moments of that."""

from functools import partial
from itertools import combinations_with_replacement
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ...igm.excursion import Barrier
from ...igm.gas import Driven
from ...numerics import Scalar, as_columns, with_slope
from ...numerics.passes import fenced, row_sums, short_sum
from .survivors import Ending, Survival, at_steps, per_mass
from .transitions import ByLevel, Nodes, Transition, tilted

Table = Float[Array, "level z"]


class WalkMoments(NamedTuple):
    """Of some functions of the walk, by name, at each level."""

    mean: dict[str, Table]
    product: dict[tuple[str, str], Table]  # the names are in alphabetical order
    # The mean of each times W/S, which is its mean slope in the earlier steps. It is 0 at S = 0.
    slope: dict[str, Table]


def _sums(mass: Nodes, scale: Nodes | float, depth: Array, *values: Nodes) -> Float[Array, "sum z"]:
    """Of `scale` times each value: alone, by depth, and in pairs. `mass` holds one such factor."""
    weighted = [mass * value for value in values]
    pairs = combinations_with_replacement(range(len(values)), 2)
    products = (weighted[i] * scale * values[j] for i, j in pairs)
    return jnp.stack(row_sums([*weighted, *(depth * one for one in weighted), *products]))


def _named(walk: Survival, names: list[str], earlier: Array, last: Array) -> WalkMoments:
    """From the `_sums` of each step, and those at the end."""
    sums, count = jnp.unstack(jnp.concatenate([earlier, last[None]]), axis=1), len(names)
    top, t = walk.passage.levels.top[..., 0], walk.passage.levels.t[..., 0]
    per_s = 1 / (jnp.where(t > 0, t, 1) * walk.unit.T)
    pairs = ((min(pair), max(pair)) for pair in combinations_with_replacement(names, 2))
    return WalkMoments(
        dict(zip(names, sums, strict=False)),
        dict(zip(pairs, sums[2 * count :], strict=True)),
        {name: (top * sums[i] - sums[count + i]) * per_s for i, name in enumerate(names)},
    )


def _backward(walk: Survival, ending: Ending, mu_sq: Scalar | float) -> tuple[Array, Array]:
    """The `_sums` and u = E[F | W], at the start of each step.

    The integrand in F - E[F] = int h dW (Clark and Ocone) is h = h_W + sum of omega_a h_a. It is
    the slope of u at fixed floors, which are only then set to their means. F is linear in the
    floors, so u is a constant plus each floor times G_a = E[dF/da | W], and h_a = E_a G_a.
    """
    through, fields, steps = walk.passage, walk.fields, walk.passage.steps

    def linear(table: Array, floors: Array) -> Nodes:
        """The table holds a constant, and then the factor of each floor."""
        constant, slopes = jnp.split(table, [1])
        return sum(jnp.unstack(floors * slopes), constant[0])

    def leaving(table: Array, gains: Array, both: Array) -> Array:
        return jnp.concatenate([linear(table, gains)[None] * both, jnp.split(table, [1])[1] * both])

    @partial(jax.checkpoint, prevent_cse=False)  # the arrays of one step fit in the cache
    def retreat(later: Array, step: tuple) -> tuple[Array, tuple[Array, Nodes]]:
        tilts, gain, weights, carried, basis, matrix = step
        both, departure, lognormal = jnp.split(tilted(tilts, basis), [1, 2])
        table, steeper = jnp.split(later @ matrix, 2, axis=2)
        mass, weighted = jnp.split(carried, [1])
        floors = weighted * per_mass(mass) + (gains := gain[..., None] * lognormal)
        u, h_a = linear(table, floors), jnp.unstack(lognormal * jnp.split(table, [1])[1])
        # h_W = (slope + drift u)/sqrt(S_c) - sum of omega_a h_a, to which mu^2 u is added.
        terms = linear(steeper, floors), u, *h_a
        density = sum(map(jnp.multiply, jnp.unstack(weights[..., None]), terms))
        sums = _sums((mass * both)[0], departure[0], basis[:1], *fenced((density, u, *h_a)))
        return leaving(table, gains, both), (sums, u * departure[0])

    slopes = jnp.stack(ending.by_field)
    constant, gains = ending.value - short_sum(walk.floors * slopes), fields.gain[-1, ..., None]
    both = tilted(through.arrival[-1], steps.basis[-1])
    of_walk = jnp.stack([through.arrival + through.departure, through.departure], axis=1)
    per_unit = jnp.broadcast_to(1 / walk.unit[None], through.moves.drift.shape)
    weights = jnp.stack([per_unit, through.moves.drift * per_unit + mu_sq], axis=1)[..., 0]
    by_step = (
        jnp.concatenate([of_walk, fields.tilts], axis=1)[:-1],
        fields.gain[:-1],
        jnp.concatenate([weights, -fields.window[:-1]], axis=1),
        walk.carried[:-1],
        steps.basis[:-1],
        steps.with_slope,
    )
    end = leaving(jnp.concatenate([constant[None], slopes]), gains * walk.lognormal, both[None])
    return lax.scan(retreat, end, by_step, reverse=True)[1]


def expectation(walk: Survival, ending: Ending) -> ByLevel:
    """u = E[F | W], at each level."""
    return jnp.concatenate([_backward(walk, ending, 0.0)[1], ending.value[None]])


def brightness_moments(walk: Survival, ending: Ending, mu_sq: Scalar) -> WalkMoments:
    """The names are "density" for h_W + mu^2 u, "flow" for u, and each field's for its h_a."""
    u, h_a = ending.value, map(jnp.multiply, walk.lognormal, ending.by_field)
    depth = walk.passage.levels.depth[-1]
    last = _sums(walk.mass, 1.0, depth, ending.by_density + mu_sq * u, u, *h_a)
    names = ["density", "flow", *ending.by_field.by_name()]
    return _named(walk, names, _backward(walk, ending, mu_sq)[0], last)


def staircase_error(walk: Survival, moments: WalkMoments) -> Table:
    """The error of second order that windows which fall in steps leave in E[h_W].

    That mean holds the integral of (E[h_a](S') - E[h_a](S)) over the fall of each window after S.
    The levels sum it by the trapezoid rule, whose error at the lower end is known.
    """
    fall = jnp.diff(walk.fields.window[:-1], axis=0)
    mean = jnp.stack([moments.mean[name] for name in Driven.names[: fall.shape[1]]], axis=1)
    return jnp.pad(short_sum(fall * (mean[2:] - mean[:-2]), 1) / 24, ((1, 1), (0, 0)))


def neutral_moments(walk: Survival, barrier: Barrier) -> WalkMoments:
    """Of h for F = 1 - eta N/rho, under the name "density".

    Early on, u is nearly 1, and its slope would drown in the grid's edges. So h itself is moved,
    by parts: with the sign of the image changed, and a term from the slope of the barrier.
    """

    @partial(jax.checkpoint, prevent_cse=False)
    def retreat(
        later: list[Nodes], step: tuple[Transition, Array, Array, Nodes]
    ) -> tuple[list[Nodes], Array]:
        move, survived, image, mass = step
        (u, h), (lost_u, lost_h) = move.pull(later, survived), move.pull(later, image)
        u += jnp.where(move.at_barrier, 0, lost_u)
        h += lost_h + jnp.where(move.at_barrier, lost_h - 2 * move.drift / walk.unit * lost_u, 0)
        return [u, h], _sums(mass, 1.0, move.old.depth, h)

    through, last = walk.passage, at_steps(-1, walk.passage.levels)
    u, h = with_slope(as_columns(barrier).neutral_fraction, walk.unit * last.w)
    mass = through.probabilities(walk.carried[:, 0])[:-1]
    steps = through.moves, through.steps.survived, through.steps.image, mass
    earlier = lax.scan(retreat, [u, h], steps, reverse=True)[1]
    return _named(walk, ["density"], earlier, _sums(walk.mass, 1.0, last.depth, h))
