"""Parameters that have an effect only under some switch."""

from collections.abc import Iterable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..core.errors import InputError
from .params import Params
from .settings import Settings

# The switches without which each has no effect.
NEEDED: dict[str, dict[str, Any]] = {
    "igm.mean_free_path": {"bubbles": True},
    "igm.mean_free_path_index": {"bubbles": True},
    "igm.lyman_alpha_heating": {"dark_ages": True},
    "feedback.photoheating": {"bubbles": True},
    "pop2.t_star": {"accretion": "hubble"},
    "pop3.t_star": {"accretion": "hubble"},
}
OF_POP3 = ("pop3.", "feedback.a_", "feedback.beta_", "uv.kappa_pop3")


def _unused(params: Params, settings: Settings) -> Iterator[tuple[str, Array, Array]]:
    """The name and value of each that these switches leave out, and whether that value is idle.

    A default is idle, and so is 0, which turns off what the model does not have.
    """
    for name, switches in NEEDED.items():
        if settings.lacks(switches):
            branch, field = name.split(".")
            group = getattr(params, branch)
            value = getattr(group, field)
            yield name, value, (value == getattr(type(group), field)) | (value == 0)


def refuse_idle_processes(params: Params, settings: Settings) -> None:
    for name in params.igm.processes:
        if switch := settings.lacks({"dark_ages": True}):
            raise InputError(
                f"igm.processes.{name} needs {switch}, since the paper's gas has no equations "
                "that it could act on."
            )


def all_used(params: Params, settings: Settings) -> Bool[Array, ""]:
    """Whether every value that is not a default has an effect."""
    return jnp.all(jnp.array([idle for _, _, idle in _unused(params, settings)]))


def unused_messages(params: Params, settings: Settings) -> Iterator[str]:
    """A message for each concrete value that was changed to no effect."""
    with jax.ensure_compile_time_eval():  # so that a concrete value gives a concrete answer
        found = list(_unused(params, settings))
    for name, value, idle in found:
        if not isinstance(value, jax.core.Tracer) and not idle:
            yield f"{name} = {float(value):g} has no effect without {settings.lacks(NEEDED[name])}."


def free_but_unused(names: Iterable[str], settings: Settings) -> dict[str, str]:
    """A message for each of these names that the switches leave out."""
    messages = {}
    for name in names:
        needed = ({"pop3": True} if name.startswith(OF_POP3) else {}) | NEEDED.get(name, {})
        if switch := settings.lacks(needed):
            messages[name] = f"{name} is free, but has no effect without {switch}."
    return messages
