"""The direction of a wavevector: one cosine to the line of sight, or the mean over all."""

from typing import Any

import jax
import jax.numpy as jnp

from ..core.errors import InputTypeError
from ..numerics import Scalar
from .conversion import as_float
from .ranges import Bounds
from .settings import Settings

MU_BOUNDS = Bounds((-1.0, 1.0))


@jax.tree_util.register_static
class Spherical(str):
    """The word "spherical", as a pytree that holds no number."""


SPHERICAL = Spherical("spherical")
Mu = Scalar | Spherical


def as_mu(value: Any) -> Mu:
    if not isinstance(value, str):
        return as_float("mu", value)
    if value != SPHERICAL:
        raise InputTypeError(f'mu must be a number or "spherical", not {value!r}.')
    return SPHERICAL


def model_mu(given: Any, settings: Settings) -> Mu:
    """A model's own direction. None stands for the default of its physics."""
    return as_mu(settings.default_mu if given is None else given)


def mean_mu_sq(mu: Mu) -> Scalar:
    return jnp.asarray(1 / 3) if isinstance(mu, Spherical) else mu**2
