"""Parameters that have an effect only under some switch."""

from collections.abc import Iterable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .params import Params
from .settings import Settings

# The switches without which each has no effect.
NEEDED: dict[str, dict[str, Any]] = {
    "igm.mean_free_path": {"bubbles": True},
    "pop2.t_star": {"accretion": "hubble"},
    "pop3.t_star": {"accretion": "hubble"},
}
OF_POP3 = ("pop3.", "feedback.", "uv.kappa_pop3")


def _unused(params: Params, settings: Settings) -> Iterator[tuple[str, Array, float]]:
    """The name, value and default of each that these switches leave out."""
    for name, switches in NEEDED.items():
        if settings.lacks(switches):
            branch, field = name.split(".")
            group = getattr(params, branch)
            yield name, getattr(group, field), getattr(type(group), field)


def all_used(params: Params, settings: Settings) -> Bool[Array, ""]:
    """Whether every value that is not a default has an effect."""
    return jnp.all(jnp.array([value == default for _, value, default in _unused(params, settings)]))


def unused_messages(params: Params, settings: Settings) -> Iterator[str]:
    """A message for each concrete value that was changed to no effect."""
    for name, value, default in _unused(params, settings):
        if not isinstance(value, jax.core.Tracer) and float(value) != default:
            yield f"{name} = {float(value):g} has no effect without {settings.lacks(NEEDED[name])}."


def free_but_unused(names: Iterable[str], settings: Settings) -> dict[str, str]:
    """A message for each of these names that the switches leave out."""
    messages = {}
    for name in names:
        needed = ({"pop3": True} if name.startswith(OF_POP3) else {}) | NEEDED.get(name, {})
        if switch := settings.lacks(needed):
            messages[name] = f"{name} is free, but has no effect without {switch}."
    return messages
