"""The gas without stars, under the processes. The stars then act on that in place of CLASS's gas.

It is solved from z = 700, with the equations of `thermal`. So a process acts on gas that does not
clump, and one whose rates are 0 changes nothing.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..core.constants import Z_COUPLED, Z_END
from ..inputs.params import Igm
from ..inputs.settings import Resolution
from ..modules.processes import LocalGas
from ..numerics import AnyArray, Scalar, stiff
from ..numerics.splines import spline_through
from ..numerics.stiff import Vector
from . import thermal
from .processes import Acting, Effects, Glow
from .spin import uniform_background
from .thermal import Unlit
from .unlit import Ambient

STEPS = 160  # even in ln(1 + z), from `Z_COUPLED` to `Z_END`

ByZ = Float[Array, " z"]
Region = tuple[Unlit, Ambient]


class EarlyGrid(NamedTuple):
    """The steps of this gas, and matrices from them."""

    z: Float[AnyArray, " early"]
    dz: Float[AnyArray, " early"]
    to_steps: Float[AnyArray, "step early"]  # those on which the stars act
    slope_at_steps: Float[AnyArray, "step early"]  # in ln a
    to_output: Float[AnyArray, "z early"]


def early_grid(steps: np.ndarray, z: np.ndarray, resolution: Resolution) -> EarlyGrid:
    count, first = resolution.count(STEPS), -math.log1p(Z_COUPLED)
    step = (-math.log1p(Z_END) - first) / (count - 0.5)
    ln_a = first + step * (np.arange(count) + 0.5)
    ln_a = ln_a[ln_a < 4 * step - math.log1p(steps[-1])]
    spline, early = spline_through(ln_a, 3), np.maximum(np.expm1(-ln_a), Z_END)
    value, slope = (spline.weights(-np.log1p(steps), order) for order in (0, 1))
    return EarlyGrid(early, step * (1 + early), value, slope, spline.weights(-np.log1p(z)))


class Standing(NamedTuple):
    """The processes in the gas without stars, on the steps at which the stars act."""

    ambient: Ambient
    own: Vector  # their states
    effects: Effects


class Starless(NamedTuple):
    unlit: Unlit
    standing: Standing | None
    # At the outputs: the state of `thermal`, over CLASS's gas, and the J_alpha of the processes.
    y: Vector
    flux: ByZ


def _in_the_dark(region: Region, igm: Igm) -> Glow:
    unlit, ambient = region
    return Glow(uniform_background(igm, ambient.z, unlit.t_cmb), *[0 * ambient.z] * 3)


def solve_starless(
    processes: Acting, grid: EarlyGrid, igm: Igm, speed: Scalar, early: Region, late: Region
) -> tuple[Starless, Bool[Array, ""]]:
    """Where the relative velocity is `speed` times its rms, and whether it converged."""
    early, late = ((u, a._replace(velocity=speed * a.velocity)) for u, a in (early, late))

    def seen(y: Vector, unlit: Unlit, ambient: Ambient, glow: Glow) -> LocalGas:
        state = thermal.state_of(y, unlit.t_ad, unlit.x_rec)
        return processes.gas(state, unlit, ambient, glow)

    def effects(y: Vector, here: tuple) -> Effects:
        *place, origins = here
        return processes.effects(seen(y, *place), tuple(map(jnp.add, origins, y[2:])))

    def rates(y: Vector, here: tuple) -> Vector:
        heating, ionization, _, own = effects(y, here)
        unlit = here[0]
        of_gas = thermal.rates(y, unlit, heating, ionization, thermal.smooth)
        return *of_gas, *(unlit.step * x for x in own)

    place = *early, _in_the_dark(early, igm)
    first = processes.start(seen((jnp.zeros(()),) * 2, *jax.tree.map(lambda x: x[0], place)))
    origins = tuple(jnp.full(len(grid.z), one) for one in first)
    y, last_steps = stiff.integrate(rates, (*place, origins), origins)

    unlit, ambient = late
    ln_t, ln_odds, *own = (jnp.dot(grid.to_steps, part) for part in y)
    warming, freeing = (unlit.hubble * (grid.slope_at_steps @ part) for part in y[:2])
    gas = thermal.state_of((ln_t, ln_odds), unlit.t_ad, unlit.x_rec)
    freeing += unlit.x_rate / (unlit.x_rec * (1 - unlit.x_rec))
    unlit = unlit._replace(
        t_ad=gas.t_k,
        t_rate=gas.t_k * (warming + unlit.t_rate / unlit.t_ad),
        x_rec=gas.x_e,
        x_rate=gas.x_e * gas.neutral * freeing,
    )
    states = tuple(map(jnp.add, first, own))
    without_stars = processes.gas(gas, unlit, ambient, _in_the_dark(late, igm))
    found = Starless(
        unlit,
        Standing(ambient, states, processes.effects(without_stars, states)),
        tuple(jnp.dot(grid.to_output, part) for part in y[:2]),
        jnp.dot(grid.to_output, effects(y, (*place, origins)).flux),
    )
    return found, ~jnp.any(last_steps > stiff.LAST_STEP)
