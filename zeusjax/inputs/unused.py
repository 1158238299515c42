"""Parameters that have an effect only under some switch."""

from collections.abc import Iterable, Iterator

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .params import Params
from .settings import Settings

# Each with whether the switches use it, and the switch that would.
NEEDED = {
    "igm.mean_free_path": (lambda s: s.bubbles, "bubbles = true"),
    "pop2.t_star": (lambda s: s.accretion == "hubble", 'accretion = "hubble"'),
    "pop3.t_star": (lambda s: s.accretion == "hubble", 'accretion = "hubble"'),
}


def _unused(params: Params, settings: Settings) -> Iterator[tuple[str, Array, float]]:
    """The name, value and default of each that these switches leave out."""
    for name, (is_used, _) in NEEDED.items():
        if not is_used(settings):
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
            yield f"{name} = {float(value):g} has no effect without {NEEDED[name][1]}."


def free_but_unused(names: Iterable[str], settings: Settings) -> dict[str, str]:
    """A message for each of these names that the switches leave out."""
    lacking = {}
    for name in names:
        if name.startswith(("pop3.", "feedback.", "uv.kappa_pop3")) and not settings.pop3:
            lacking[name] = "pop3 = true"
        elif name in NEEDED and not NEEDED[name][0](settings):
            lacking[name] = NEEDED[name][1]
    return {n: f"{n} is free, but has no effect without {switch}." for n, switch in lacking.items()}
