"""The equations of the gas under the stars, alone or with processes, and their linear response.

The fluctuations need no algebra of their own. The equations are perturbed by the density alone,
and by each radiation field at each of its redshifts, and one recursion carries every perturbation.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..numerics import stiff
from ..numerics.stiff import Vector
from . import thermal
from .processes import Acting, Glow
from .radiation import ByField
from .starless import Standing
from .thermal import Forcing, Unlit

ByStep = Float[Array, " step"]
Base = tuple[Unlit, Standing | None]  # the gas without stars


class Shining(NamedTuple):
    """The radiation and the stars, at each step."""

    ln_totals: ByField[ByStep]
    injected: ByStep  # the share of Lyman-alpha that comes from the higher lines
    ln_rates: tuple[ByStep, ...]  # of each population's star formation, if a process may read it


Conditions = tuple[Base, tuple[Forcing, Glow | None]]


def changes(processes: Acting | None, y: Vector, conditions: Conditions) -> Vector:
    """The change of the state in one step, and then that of any J_alpha that processes make."""
    (unlit, standing), (forcing, glow) = conditions
    if processes is None or standing is None or glow is None:
        return thermal.lit_rates(y, unlit, forcing)
    state = thermal.state_of(y, unlit.t_ad, unlit.x_rec)
    gas = processes.gas(state, unlit, standing.ambient, glow)
    effects = processes.effects(gas, tuple(map(jnp.add, standing.own, y[2:])))
    heating, ionization, flux, own = jax.tree.map(jnp.subtract, effects, standing.effects)
    of_gas = thermal.lit_rates(y, unlit, forcing, heating, ionization)
    return *of_gas, *(unlit.step * rate for rate in own), *[flux] * processes.shines


def solve(processes: Acting | None, conditions: Conditions) -> tuple[Vector, ByStep]:
    """The state at each step, and Newton's last step there."""
    standing = conditions[0][1]
    return stiff.integrate(
        lambda y, here: changes(processes, y, here)[: len(y)],
        conditions,
        () if standing is None else standing.own,
    )


def responses(
    function: Callable[[Vector, Base, Shining], Vector],
    y: Vector,
    at: tuple[Base, Shining],
    denser: tuple[Base, Shining],
    from_radiation_z: Float[Array, "step radiation_z"],
) -> list[Float[Array, "step column"]]:
    """Those of ln T_k, of the odds of x_e, and of any J_alpha of processes, under `changes`.

    The first column is for the move `denser`. Then come blocks over the redshifts of the radiation:
    one for the logarithm of each field, and one for the injected share.
    """
    _, linear = jax.linearize(lambda *given: function(y, *given), *at)
    still, dark = jax.tree.map(jnp.zeros_like, at)
    one, fields = jnp.ones_like(dark.injected), dark.ln_totals
    moves = [
        dark._replace(ln_totals=ByField(*fields[:i], one, *fields[i + 1 :]))
        for i in range(len(fields))
    ]
    by_radiation = [linear(still, move) for move in (*moves, dark._replace(injected=one))]

    def columns(density: ByStep, *radiation: ByStep) -> Float[Array, "step column"]:
        return jnp.hstack([density[:, None], *(x[:, None] * from_radiation_z for x in radiation)])

    direct, count = jax.tree.map(columns, linear(*denser), *by_radiation), len(y)
    _, slopes = stiff.jacobian(lambda y: function(y, *at), y)
    found = stiff.respond(tuple(column[:count] for column in slopes), direct[:count])
    through_gas = (column[-1][:, None] * x for column, x in zip(slopes, found, strict=True))
    return [*found[:2], *(sum(through_gas, flux) for flux in direct[count:])]
