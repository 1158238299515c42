"""The points outside bubbles: forward to their gas, and backward to how each step moves T21.

T21 depends on the whole path, through the floors of the radiation fields. It is expanded to first
order in those, about their means over the survivors that end at the same W.
"""

from collections.abc import Iterable
from functools import partial
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from ...core.constants import FAINT
from ...igm.excursion import Barrier
from ...igm.line import Parcel, brightness_slopes
from ...igm.radiation import ByField
from ...inputs.settings import Resolution
from ...numerics import Scalar, as_columns, with_slope
from ...numerics.exponential import exp_of
from ...numerics.passes import apart, row_sums
from .gas import (
    Surroundings,
    ln_lognormal,
    local_neutral_fraction,
    neutral_gas,
    parcel_at,
)
from .steps import Steps
from .transitions import Level, Nodes, Passage, Transition, lay_out, passage

Upright = Float[Array, "*step z 1"]
# The closure is doubted where the floor cancels this share of the rest of T_X, if the first-order
# term there exceeds a share of T21, in rms, and also a least value, in units of T_0.
CANCELLED, LARGEST_CHANGE, NEGLIGIBLE_CHANGE = 0.5, 0.1, 0.01


class Irradiation(NamedTuple):
    """One radiation field along the walk. At each level, its window changes to the next step's."""

    width: Upright  # g sqrt(S_c)
    window: Upright  # omega
    amplitude: Upright  # omega/g
    gain: Upright  # of the floor, over E

    def lognormal(self, level: Level) -> Float[Array, "*step z node"]:
        return exp_of(lambda width, at: ln_lognormal(width, at.w, at.t), self.width, level)


def irradiation(
    mean: Float[Array, " z"], bias: Float[Array, " z"], windows: Float[Array, "step z"], unit: Array
) -> Irradiation:
    amplitude = jnp.concatenate([mean[None], windows / bias[None]])[..., None]
    width = jnp.broadcast_to((bias[:, None] * unit)[None], amplitude[1:].shape)
    return Irradiation(width, windows[..., None], amplitude[1:], -jnp.diff(amplitude, axis=0))


class Survivors(NamedTuple):
    """At one level, or at each."""

    mass: Float[Array, "*step z node"]  # the probability of each node
    weighted: ByField[Float[Array, "*step z node"]]  # its product with the mean of each floor

    @property
    def floors(self) -> ByField[Array]:
        per_mass = 1 / (self.mass + FAINT**4)
        return ByField(*(one * per_mass for one in self.weighted))


class Survival(NamedTuple):
    unit: Float[Array, "z 1"]  # sqrt(S_c)
    transitions: Transition
    passage: Passage
    fields: ByField[Irradiation]
    lognormal: ByField[Float[Array, "level z node"]]  # E
    last_lognormal: ByField[Nodes]  # apart, since the gradient of a slice of that is slow
    carried: Survivors  # at each level, over `Passage.arrival`
    last: Survivors

    @property
    def earlier(self) -> Survivors:
        """At the start of each step."""
        return jax.tree.map(lambda x: (x * self.passage.arrival)[:-1], self.carried)


def at_steps(place: int | slice, tree: PyTree) -> PyTree:
    return jax.tree.map(lambda x: x[place], tree)


def walk_forward(
    barrier: Barrier,
    steps: Steps,
    means: ByField[Float[Array, " z"]],
    bias: ByField[Float[Array, " z"]],
    windows: ByField[Float[Array, "step z"]],
    resolution: Resolution,
) -> Survival:
    """The survivors' distribution, and their mean floors, from S = 0 to S_c."""
    start, transitions = lay_out(barrier, steps, resolution)
    unit = jnp.sqrt(barrier.s_last)[:, None]
    fields = ByField(*(irradiation(*one, unit) for one in zip(means, bias, windows, strict=True)))
    through = passage(transitions, steps, resolution)
    lognormal = ByField(*(f.lognormal(through.levels) for f in fields))
    mass = through.forward(start)
    weighted = [
        through.forward(jnp.zeros_like(start), mass[1] * f.gain * e)
        for f, e in zip(fields, lognormal, strict=True)
    ]
    last, carried = (
        Survivors(one, ByField(*rest)) for one, *rest in zip(mass, *weighted, strict=True)
    )
    ends = ByField(*(at_steps(-1, f).lognormal(at_steps(-1, through.levels)) for f in fields))
    return Survival(unit, transitions, through, fields, lognormal, ends, carried, last)


class Ending(NamedTuple):
    """T21 over T_0 (1 - x_e) at the end of the walk, and its partial derivatives."""

    value: Nodes
    by_density: Nodes
    by_field: ByField[Nodes]
    by_gas: Parcel  # its `t_k` is the slope in ln T_k


def mean_fields(
    survivors: Survivors, fields: ByField[Irradiation], lognormal: ByField[Array]
) -> ByField[Array]:
    """Each field's mean over the survivors at each node, taken as at least 0."""
    parts = zip(survivors.floors, fields, lognormal, strict=True)
    return ByField(*(jnp.maximum(floor + f.amplitude * e, 0) for floor, f, e in parts))


def brightness_ending(walk: Survival, barrier: Barrier, gas: Surroundings) -> Ending:
    """One pass through the line gives every slope, by the chain rule."""
    fields = mean_fields(walk.last, at_steps(-1, walk.fields), walk.last_lognormal)
    density = walk.unit * at_steps(-1, walk.transitions.new).w
    barrier, gas = as_columns((barrier, gas))
    parcel = parcel_at(gas, density, barrier.s_last, fields)
    per_mass, slopes = brightness_slopes(gas.medium, parcel)
    neutral, rising = with_slope(partial(neutral_gas, barrier), density)
    by_gas = Parcel(*(neutral * slope for slope in slopes._replace(t_k=slopes.t_k * parcel.t_k)))
    by_density = (rising - neutral) * per_mass + by_gas.ln_density + gas.compression * by_gas.t_k
    by_xray = by_gas.t_k / (gas.t_k - gas.t_x + fields.xray)
    by_field = ByField(lyman_alpha=by_gas.x_alpha, xray=by_xray)
    return Ending(neutral * per_mass, by_density, by_field, by_gas)


def mean_over(
    mass: Float[Array, "*row node"], values: Float[Array, "*row node"]
) -> Float[Array, "*row"]:
    return (mass * values) @ jnp.ones(mass.shape[-1])


def closure_holds(walk: Survival, ending: Ending) -> Bool[Array, " z"]:
    """Where a negative floor cancels T_X, the slope in it is that of unheated gas, and huge."""
    rest = walk.fields.xray.amplitude[-1] * walk.last_lognormal.xray
    change = jnp.where(walk.last.floors.xray < -CANCELLED * rest, ending.by_field.xray * rest, 0)
    excess = mean_over(walk.last.mass, change**2 - LARGEST_CHANGE**2 * ending.value**2)
    return ~(excess > NEGLIGIBLE_CHANGE**2)


class WalkMoments(NamedTuple):
    """Of some functions of the walk, by name, at each level."""

    mean: dict[str, Float[Array, "*step z"]]
    product: dict[tuple[str, str], Float[Array, "*step z"]]  # the names are in alphabetical order


def _sums(
    wanted: list[tuple], mass: Array, scale: Array, values: dict[str, Array]
) -> dict[tuple, Array]:
    def term(first: str, second: str | None = None) -> Array:
        return mass * values[first] * (1 if second is None else scale * values[second])

    return row_sums({names: term(*names) for names in wanted})


def _moments(mass: Array, scale: Array | float = 1.0, **values: Array) -> WalkMoments:
    """Of `scale` times each of `values`, where `mass` already holds one such factor.

    Those with "flow" have a pass of their own, which the compiler drops if they are not used.
    """
    terms = [names for n in (1, 2) for names in combinations_with_replacement(sorted(values), n)]
    sums: dict[tuple, Array] = {}
    for flow in (False, True):
        if wanted := [names for names in terms if ("flow" in names) == flow]:
            used = {name: values[name] for names in wanted for name in names}
            sums |= apart(partial(_sums, wanted), mass, scale, used)
    return WalkMoments({name: sums.pop((name,)) for name in values}, sums)


def _with_last(earlier: WalkMoments, last: WalkMoments) -> WalkMoments:
    return jax.tree.map(lambda rows, row: jnp.concatenate([rows, row[None]]), earlier, last)


def _dot(left: Iterable[Array], right: Iterable[Array]) -> Array:
    return jnp.asarray(sum(a * b for a, b in zip(left, right, strict=True)))


def brightness_moments(walk: Survival, ending: Ending, mu_sq: Scalar) -> WalkMoments:
    """Of the integrand in F - E[F] = int h dW (Clark and Ocone), h = h_W + sum of omega_a h_a.

    h is the slope of u = E[F | W] at fixed floors, which are only then set to their means. F is
    linear in the floors, so u is a constant plus each floor times G_a = E[dF/da | W]. The names
    are "density" for h_W + mu^2 u, "flow" for u, and that of each field for h_a = E_a G_a.
    """

    def moments(mass: Array, scale: Any, u: Array, h_w: Array, h_a: list[Array]) -> WalkMoments:
        return _moments(mass, scale, density=h_w + mu_sq * u, flow=u, **ByField(*h_a)._asdict())

    through, moves, earlier = walk.passage, walk.transitions, np.s_[:-1]
    gains = [field.gain * e for field, e in zip(walk.fields, walk.lognormal, strict=True)]
    slopes = [through.backward(slope) for slope in ending.by_field]
    constant = through.backward(
        ending.value - _dot(walk.last.floors, ending.by_field), _dot(gains, slopes)
    )

    steepness, *steeper = map(through.steepness, (constant, *slopes))
    constant, slopes, gains, lognormal, fields, found = at_steps(
        earlier, (constant, slopes, gains, walk.lognormal, walk.fields, walk.carried)
    )
    floors = found.floors
    h_a = [e * slope for e, slope in zip(lognormal, slopes, strict=True)]
    u = constant + _dot(map(jnp.subtract, floors, gains), slopes)
    h = (moves.drift * u + steepness + _dot(floors, steeper)) * (1 / walk.unit[None])
    h_w = h - _dot((field.window for field in fields), h_a)
    last = [e * slope for e, slope in zip(walk.last_lognormal, ending.by_field, strict=True)]
    mass = found.mass * through.both.value[earlier]
    return _with_last(
        moments(mass, through.departure[earlier], u, h_w, h_a),
        moments(walk.last.mass, 1.0, ending.value, ending.by_density, last),
    )


def neutral_moments(walk: Survival, barrier: Barrier) -> WalkMoments:
    """Of h for F = 1 - N/rho, under the name "density".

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
        return [u, h], _moments(mass, density=h)

    fraction = partial(local_neutral_fraction, as_columns(barrier))
    u, h = with_slope(fraction, walk.unit * at_steps(-1, walk.transitions.new).w)
    steps = walk.transitions, walk.passage.survived.value, walk.passage.image, walk.earlier.mass
    earlier = lax.scan(retreat, [u, h], steps, reverse=True)[1]
    return _with_last(earlier, _moments(walk.last.mass, density=h))
