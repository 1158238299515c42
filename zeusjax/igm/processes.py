"""Calls the user's processes, and checks what they read and give."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..core.errors import InputTypeError, unknown_name
from ..inputs.params import Igm
from ..modules.processes import LocalGas, Rates
from ..numerics import Values
from ..numerics.stiff import Vector
from .line import Parcel, solve_levels
from .thermal import State, Unlit
from .unlit import Ambient

FROZEN_K = 0.05  # a process's cooling fades out below this temperature


class Glow(NamedTuple):
    """What a process sees of the stars and of any radio background."""

    t_gamma: Values
    j_alpha: Values
    sfrd_pop2: Values
    sfrd_pop3: Values


class Effects(NamedTuple):
    """The sum of the `Rates` of all processes."""

    heating: Values
    ionization: Values
    flux: Values
    own: Vector


class _Heating(eqx.Module):
    """The module in `igm.heating`, as a process."""

    law: Callable

    def __call__(self, gas: LocalGas) -> Rates:
        return Rates(heating=self.law(gas.z[None], gas.hubble[None]) + jnp.zeros(1))


class _Watched:
    """Stands for the gas in one trial call, and notes which of its fields are read."""

    def __init__(self, read: set[str], **given: Array) -> None:
        self._read, self._given = read, given

    def _replace(self, **given: Array) -> "_Watched":
        return _Watched(self._read, **self._given | given)

    def __getattr__(self, name: str) -> Any:
        if name in LocalGas._fields:
            self._read.add(name)
            return self._given.get(name, jnp.ones(()))
        if name.startswith("_") or name not in vars(LocalGas):
            known = [one for one in vars(LocalGas) if not one.startswith("_")]
            raise AttributeError(str(unknown_name("property of the gas:", name, known)))
        return vars(LocalGas)[name].__get__(self)


def _numbers(name: str, what: str, tree: Any) -> list[Array]:
    leaves = [jnp.asarray(leaf, float) for leaf in jax.tree.leaves(tree)]
    if any(leaf.size != 1 for leaf in leaves):
        raise InputTypeError(f"{name} acts on one place at a time, so {what} must be one number.")
    return [leaf.reshape(()) for leaf in leaves]


@dataclasses.dataclass(frozen=True)
class Acting:
    """All the processes of one call. Their own states are joined in one vector."""

    modules: dict[str, Any]
    shapes: dict[str, Any]  # of the state of each that has one
    reads: frozenset[str]
    shines: bool  # whether any makes Lyman-alpha

    def gas(self, state: State, unlit: Unlit, ambient: Ambient, glow: Glow) -> LocalGas:
        t_s = tau = jnp.full_like(state.t_k, jnp.nan)
        if self.reads & {"t_s", "tau_21"}:
            flux, medium = ambient.per_flux * glow.j_alpha, ambient.medium
            found = state.t_k, flux, state.x_e, glow.t_gamma / unlit.t_cmb
            parcel = Parcel(jnp.log(ambient.density), *found)
            levels = solve_levels(medium, parcel, medium.line.mean_passes)
            t_s, tau = levels.t_s, levels.tau
        seen = state._asdict() | unlit._asdict() | ambient._asdict() | glow._asdict()
        seen |= {"t_s": t_s, "tau_21": tau}
        return LocalGas(*(seen[name] for name in LocalGas._fields))

    def start(self, gas: LocalGas) -> Vector:
        states = (_numbers(n, "each state", self.modules[n].start(gas)) for n in self.shapes)
        return tuple(leaf for state in states for leaf in state)

    def effects(self, gas: LocalGas, own: Vector) -> Effects:
        """In one place, or at each step."""
        if jnp.ndim(gas.t_k):
            return jax.vmap(self.effects)(gas, own)
        totals, changes, rest = [jnp.zeros(())] * 3, [], iter(own)
        for name, module in self.modules.items():
            state = []
            if (shape := self.shapes.get(name)) is not None:
                state = [shape.unflatten([next(rest) for _ in range(shape.num_leaves)])]
            *rates, change = module(gas, *state)
            for i, (what, rate) in enumerate(zip(Rates._fields, rates, strict=False)):
                totals[i] = sum(_numbers(name, what, rate), totals[i])
            changes += _numbers(name, "each state", change)
        heating, ionization, flux = totals
        heating *= jnp.where(heating < 0, -jnp.expm1(-gas.t_k / FROZEN_K), 1)
        return Effects(heating, ionization, flux, tuple(changes))


def acting(igm: Igm) -> Acting | None:
    """The processes of these parameters, if there are any."""
    modules = {f"igm.processes.{name}": module for name, module in igm.processes.items()}
    modules |= {} if igm.heating is None else {"igm.heating": _Heating(igm.heating)}
    read: set[str] = set()
    shapes: dict[str, Any] = {}
    shines = []

    def try_out(name: str, module: Any) -> None:
        gas = cast(LocalGas, _Watched(read))
        state = [module.start(gas)] if callable(getattr(module, "start", None)) else []
        if not isinstance(rates := module(gas, *state), Rates):
            raise InputTypeError(
                f"{name} must return zeusjax.modules.Rates(heating=..., ionization=..., "
                f"lyman_alpha=...), not {type(rates).__name__}."
            )
        shape: Any = jax.tree.structure(state[0] if state else None)
        if shape != jax.tree.structure(rates.state):
            raise InputTypeError(
                f"The Rates.state of {name} must have the form of what its start(gas) returns."
            )
        shapes.update({name: shape} if state else {})
        shines.append(rates.lyman_alpha is not None)

    for name, module in modules.items():
        jax.eval_shape(lambda: try_out(name, module))  # noqa: B023
    return Acting(modules, shapes, frozenset(read), any(shines)) if modules else None
