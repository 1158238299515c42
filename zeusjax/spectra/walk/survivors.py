"""The points outside bubbles: forward to their gas, and backward to how each step moves T21.

T21 depends on the whole path, through the floors of the driven fields. Among the survivors that
end at the same W, the floors are taken as lognormal, with their true means and variances, and as
fully correlated. T21 is averaged over that spread, and is linear in the floors about it.
"""

from collections.abc import Iterable
from functools import partial
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

from ...core.constants import FAINT
from ...igm.excursion import Barrier
from ...igm.gas import Driven
from ...igm.line import Parcel, brightness_slopes
from ...numerics import Scalar, as_columns, with_slope
from ...numerics.passes import apart, exp_of, row_sums
from .gas import Lognormals, Surroundings, ln_lognormal, parcel_at
from .transitions import Level, Nodes, Passage, Transition

Upright = Float[Array, "*step z 1"]


class Irradiation(NamedTuple):
    """One driven field along the walk. At each level, its window changes to the next step's."""

    width: Upright  # g sqrt(S_c)
    window: Upright  # omega
    amplitude: Upright  # omega/g
    gain: Upright  # of the floor, over E

    def lognormal(self, level: Level) -> Float[Array, "*step z node"]:
        return exp_of(lambda width, at: ln_lognormal(width, at.w, at.t), self.width, level)


def irradiation(field: Lognormals, unit: Array) -> Irradiation:
    amplitude, bias = field.amplitude[1:, :, None], field.bias[None, :, None]
    width = jnp.broadcast_to(bias * unit[None], amplitude.shape)
    gain = -jnp.diff(field.amplitude, axis=0)[..., None]
    return Irradiation(width, bias * amplitude, amplitude, gain)


class Survivors(NamedTuple):
    """At one level, or at each."""

    mass: Float[Array, "*step z node"]  # the probability of each node
    weighted: Driven[Float[Array, "*step z node"]]  # its product with the mean of each floor

    @property
    def floors(self) -> Driven[Array]:
        per_mass = 1 / (self.mass + FAINT**4)
        return Driven(*(one * per_mass for one in self.weighted))


class Survival(NamedTuple):
    unit: Float[Array, "z 1"]  # sqrt(S_c)
    passage: Passage
    fields: Driven[Irradiation]
    lognormal: Driven[Float[Array, "level z node"]]  # E
    last_lognormal: Driven[Nodes]  # apart, since the gradient of a slice of that is slow
    carried: Survivors  # at each level, over `Passage.arrival`
    last: Survivors
    spread: Driven[Nodes]  # the rms of each floor's logarithm, at the last level

    @property
    def earlier(self) -> Survivors:
        """At the start of each step."""
        return jax.tree.map(lambda x: (x * self.passage.arrival)[:-1], self.carried)


def at_steps(place: int | slice, tree: PyTree) -> PyTree:
    return jax.tree.map(lambda x: x[place], tree)


def walk_forward(through: Passage, barrier: Barrier, driven: Driven[Lognormals]) -> Survival:
    """The survivors' distribution, and their mean floors, from S = 0 to S_c."""
    unit = jnp.sqrt(barrier.s_last)[:, None]
    fields = Driven(*(irradiation(one, unit) for one in driven))
    lognormal = Driven(*(f.lognormal(through.levels) for f in fields))
    mass = through.survivors()
    gains = [f.gain * e for f, e in zip(fields, lognormal, strict=True)]
    gathered = partial(through.forward, jnp.zeros_like(mass[0]))
    weighted = [gathered(mass[1] * gain) for gain in gains]
    last, carried = (
        Survivors(one, Driven(*rest)) for one, *rest in zip(mass, *weighted, strict=True)
    )
    ends = Driven(*(at_steps(-1, f).lognormal(at_steps(-1, through.levels)) for f in fields))

    def spread(gain: Array, weighted: Array, floor: Nodes) -> Nodes:
        square = gathered(gain * (2 * weighted - mass[1] * gain))[0] / (mass[0] + FAINT**4)
        return jnp.sqrt(jnp.log(jnp.maximum(square / (floor**2 + FAINT**2), 1 + 1e-12)))

    spreads = Driven(*map(spread, gains, carried.weighted, last.floors))
    return Survival(unit, through, fields, lognormal, ends, carried, last, spreads)


def last_densities(through: Passage, barrier: Barrier) -> Nodes:
    """W at the nodes of the last level."""
    return jnp.sqrt(barrier.s_last)[:, None] * at_steps(-1, through.levels).w


def neutral_means(through: Passage, barrier: Barrier, mass: Nodes) -> tuple[Array, Array]:
    """E[n] and E[n/rho]: the share outside bubbles, by mass and by volume."""
    density, columns = last_densities(through, barrier), as_columns(barrier)
    by_mass, by_volume = (
        jnp.minimum(mean_over(mass, local(density)), 1)
        for local in (columns.neutral_gas, columns.neutral_fraction)
    )
    return by_mass, by_volume


class Ending(NamedTuple):
    """T21 over `Medium.scale` at the end of the walk, and its partial derivatives."""

    value: Nodes
    by_density: Nodes
    by_field: Driven[Nodes]
    by_gas: Parcel  # its `t_k` is the slope in ln T_k


def brightness_ending(walk: Survival, barrier: Barrier, gas: Surroundings) -> Ending:
    """The mean over two values of the floors, one rms of their logarithms to each side."""
    last, density = at_steps(-1, walk.fields), last_densities(walk.passage, barrier)
    barrier, gas = as_columns((barrier, gas))
    neutral, rising = with_slope(barrier.neutral_gas, density)

    def on_side(swing: Driven[Nodes]) -> Ending:
        parts = list(zip(walk.last.floors, swing, last, walk.last_lognormal, strict=True))
        fields = Driven(*(floor * (1 + move) + f.amplitude * e for floor, move, f, e in parts))
        moving = 4 + len(fields.radio)  # the parts of a parcel that the walk sets

        def local(density: Nodes, fields: Driven[Nodes]) -> tuple:
            return parcel_at(gas, density, barrier.s_last, fields)[:moving]

        parcel, pull_back = jax.vjp(local, density, fields)
        per_mass, slopes = apart(brightness_slopes, gas.medium, Parcel(*parcel))
        by_gas = Parcel(*(neutral * slope for slope in slopes))
        by_density, by_field = pull_back(by_gas[:moving])
        by_density += (rising - neutral) * per_mass
        # `by_field` becomes the slope in the mean floor, and h_W keeps the sum h as it is.
        by_density -= _dot((move * f.window * e for _, move, f, e in parts), by_field)
        by_floor = Driven(
            *(slope * (1 + move) for slope, move in zip(by_field, swing, strict=True))
        )
        by_gas = by_gas._replace(t_k=by_gas.t_k * Parcel(*parcel).t_k)
        return Ending(neutral * per_mass, by_density, by_floor, by_gas)

    swings = Driven(*(jnp.stack([swing := jnp.tanh(one), -swing]) for one in walk.spread))
    sides = jax.vmap(on_side)(swings)
    return apart(partial(jax.tree.map, lambda both: (both[0] + both[1]) / 2), sides)


def mean_over(
    mass: Float[Array, "*row node"], values: Float[Array, "*row node"]
) -> Float[Array, "*row"]:
    return (mass * values) @ jnp.ones(mass.shape[-1])


class WalkMoments(NamedTuple):
    """Of some functions of the walk, by name, at each level."""

    mean: dict[str, Float[Array, "*step z"]]
    product: dict[tuple[str, str], Float[Array, "*step z"]]  # the names are in alphabetical order
    # The mean of each times W/S, which is its mean slope in the earlier steps. It is 0 at S = 0.
    slope: dict[str, Float[Array, "*step z"]]


def _sums(
    wanted: list[tuple], mass: Array, scale: Array, values: dict[str, Array]
) -> dict[tuple, Array]:
    def term(first: str, second: str | None = None) -> Array:
        return mass * values[first] * (1 if second is None else scale * values[second])

    return row_sums({names: term(*names) for names in wanted})


def _moments(mass: Array, lever: Array, scale: Array | float = 1.0, **values: Array) -> WalkMoments:
    """Of `scale` times each of `values`, where `mass` already holds one such factor.

    Those with "flow" have a pass of their own, and so have those with `lever`, which is W/S. The
    compiler drops a pass that is not used.
    """
    terms = [names for n in (1, 2) for names in combinations_with_replacement(sorted(values), n)]
    sums: dict[tuple, Array] = {}
    for flow in (False, True):
        if wanted := [names for names in terms if ("flow" in names) == flow]:
            used = {name: values[name] for names in wanted for name in names}
            sums |= apart(partial(_sums, wanted), mass, scale, used)
    slopes = row_sums({name: mass * lever * value for name, value in values.items()})
    return WalkMoments({name: sums.pop((name,)) for name in values}, sums, slopes)


def _lever(level: Level, unit: Array) -> Array:
    return level.w / (jnp.where(level.t > 0, level.t, 1) * unit)


def _with_last(earlier: WalkMoments, last: WalkMoments) -> WalkMoments:
    return jax.tree.map(lambda rows, row: jnp.concatenate([rows, row[None]]), earlier, last)


def _dot(left: Iterable[Array], right: Iterable[Array]) -> Array:
    return jnp.asarray(sum(a * b for a, b in zip(left, right, strict=True)))


class Expectation(NamedTuple):
    """At the start of each step, over `Passage.departure`."""

    u: Float[Array, "step z node"]  # E[F | W]
    h_w: Float[Array, "step z node"]
    h_a: Driven[Float[Array, "step z node"]]


def expectation(walk: Survival, ending: Ending) -> Expectation:
    """The integrand in F - E[F] = int h dW (Clark and Ocone), h = h_W + sum of omega_a h_a.

    h is the slope of u = E[F | W] at fixed floors, which are only then set to their means. F is
    linear in the floors, so u is a constant plus each floor times G_a = E[dF/da | W], and
    h_a = E_a G_a.
    """
    through = walk.passage
    gains = [field.gain * e for field, e in zip(walk.fields, walk.lognormal, strict=True)]
    slopes = [through.backward(slope) for slope in ending.by_field]
    constant = through.backward(
        ending.value - _dot(walk.last.floors, ending.by_field), _dot(gains, slopes)
    )

    steepness, *steeper = map(through.steepness, (constant, *slopes))
    constant, slopes, gains, lognormal, fields, found = at_steps(
        np.s_[:-1], (constant, slopes, gains, walk.lognormal, walk.fields, walk.carried)
    )
    floors = found.floors
    h_a = Driven(*(e * slope for e, slope in zip(lognormal, slopes, strict=True)))
    u = constant + _dot(map(jnp.subtract, floors, gains), slopes)
    h = (through.moves.drift * u + steepness + _dot(floors, steeper)) * (1 / walk.unit[None])
    return Expectation(u, h - _dot((field.window for field in fields), h_a), h_a)


def brightness_moments(walk: Survival, ending: Ending, mu_sq: Scalar) -> WalkMoments:
    """The names are "density" for h_W + mu^2 u, "flow" for u, and each field's for its h_a."""

    def moments(mass: Array, lever: Array, scale: Any, found: Expectation) -> WalkMoments:
        u, h_w, h_a = found
        return _moments(mass, lever, scale, density=h_w + mu_sq * u, flow=u, **h_a.by_name())

    through, earlier = walk.passage, np.s_[:-1]
    h_a = Driven(*map(jnp.multiply, walk.last_lognormal, ending.by_field))
    mass = (walk.carried.mass * through.both.value)[earlier]
    before = _lever(through.moves.old, walk.unit[None])
    last = _lever(at_steps(-1, through.levels), walk.unit)
    return _with_last(
        moments(mass, before, through.departure[earlier], expectation(walk, ending)),
        moments(walk.last.mass, last, 1.0, Expectation(ending.value, ending.by_density, h_a)),
    )


def staircase_error(walk: Survival, moments: WalkMoments) -> Float[Array, "level z"]:
    """The error of second order that windows which fall in steps leave in E[h_W].

    That mean holds the integral of (E[h_a](S') - E[h_a](S)) over the fall of each window after S.
    The levels sum it by the trapezoid rule, whose error at the lower end is known.
    """

    def error(name: str, field: Irradiation) -> Array:
        mean, fall = moments.mean[name], jnp.diff(field.window[:-1, :, 0], axis=0)
        return jnp.pad(fall * (mean[2:] - mean[:-2]) / 24, ((1, 1), (0, 0)))

    return jnp.asarray(sum(map(error, Driven.names, walk.fields)))


def neutral_moments(walk: Survival, barrier: Barrier) -> WalkMoments:
    """Of h for F = 1 - eta N/rho, under the name "density".

    Early on, u is nearly 1, and its slope would drown in the grid's edges. So h itself is moved,
    by parts: with the sign of the image changed, and a term from the slope of the barrier.
    """

    @partial(jax.checkpoint, prevent_cse=False)  # the arrays of one step fit in the cache
    def retreat(
        later: list[Nodes], step: tuple[Transition, Array, Array, Nodes]
    ) -> tuple[list[Nodes], WalkMoments]:
        move, survived, image, mass = step
        (u, h), (lost_u, lost_h) = move.pull(later, survived), move.pull(later, image)
        u += jnp.where(move.at_barrier, 0, lost_u)
        h += lost_h + jnp.where(move.at_barrier, lost_h - 2 * move.drift / walk.unit * lost_u, 0)
        return [u, h], _moments(mass, _lever(move.old, walk.unit), density=h)

    through, last = walk.passage, at_steps(-1, walk.passage.levels)
    u, h = with_slope(as_columns(barrier).neutral_fraction, walk.unit * last.w)
    steps = through.moves, through.steps.survived, through.steps.image, walk.earlier.mass
    earlier = lax.scan(retreat, [u, h], steps, reverse=True)[1]
    return _with_last(earlier, _moments(walk.last.mass, _lever(last, walk.unit), density=h))
