"""The equations of the gas under the stars, alone or with processes, and their linear response.

The fluctuations need no algebra of their own. The equations are perturbed by the density alone,
and by each radiation field at each of its redshifts, and one recursion carries every perturbation.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..numerics import AnyArray, stiff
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


class Moved(NamedTuple):
    """The response of one quantity."""

    density: Float[Array, " z"]  # to the move `denser`
    # There is a block for the logarithm of each field, and one for the injected share.
    radiation: Float[Array, "z block radiation_z"]


def responses(
    function: Callable[[Vector, Base, Shining], Vector],
    y: Vector,
    at: tuple[Base, Shining],
    denser: tuple[Base, Shining],
    from_radiation_z: Float[Array, "step radiation_z"],
    to_outputs: Float[AnyArray, "z step"],
) -> list[Moved]:
    """Those of ln T_k, of the odds of x_e, and of any J_alpha of processes, under `changes`."""
    still, dark = jax.tree.map(jnp.zeros_like, (y, at[1]))
    count, fields = len(y), len(dark.ln_totals)

    def slopes_along(weights: Float[Array, " direction"]) -> Vector:
        """The directions are each part of the state, each block of `Moved`, and `denser`."""
        *ones, dense = weights
        of_base, of_shining = jax.tree.map(lambda x: dense * x, denser)
        *totals, injected = map(jnp.add, ones[count:], (*dark.ln_totals, dark.injected))
        of_shining = of_shining._replace(ln_totals=ByField(*totals), injected=injected)
        moves = tuple(map(jnp.add, ones, still)), of_base, of_shining
        return jax.jvp(function, (y, *at), moves)[1]

    found = jax.vmap(lambda weights: jnp.stack(slopes_along(weights)))(jnp.eye(count + fields + 2))
    slopes, direct = found[:count], found[count:].T
    radiation = direct[..., :-1, None] * from_radiation_z[:, None, None, :]
    direct = jnp.concatenate([radiation.reshape(*direct.shape[:2], -1), direct[..., -1:]], axis=-1)
    moved = stiff.respond(slopes[:, :count], direct[:, :count])
    through_gas = [by[-1, :, None] * moved[:, i] for i, by in enumerate(slopes)]
    fluxes = (sum(through_gas, direct[:, i]) for i in range(count, direct.shape[1]))
    parts = (jnp.dot(to_outputs, part) for part in (moved[:, 0], moved[:, 1], *fluxes))
    return [Moved(x[:, -1], x[:, :-1].reshape(len(x), fields + 1, -1)) for x in parts]
