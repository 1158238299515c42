"""Numbers as users give them, checked and converted."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..core.errors import InputError, InputTypeError


def _as_array(value: Any) -> Any:
    try:
        return value if isinstance(value, jax.Array) else np.asarray(value)
    except jax.errors.TracerArrayConversionError:  # a list with traced numbers in it
        return jnp.asarray(value)


def as_float(name: str, value: Any, shape: tuple[int, ...] | None = (), hint: str = "") -> Array:
    """`value` as a float64 array, of this shape unless that is None. `hint` follows a refusal."""
    try:
        array = _as_array(value)
    except (ValueError, TypeError):
        array = np.asarray(None)
    if not any(jnp.issubdtype(array.dtype, kind) for kind in (jnp.floating, jnp.integer)):
        raise InputTypeError(f"{name} must be a number, not {value!r}.")
    if shape is not None and array.shape != shape:
        wanted = f"have shape {shape}" if shape else "be a single number"
        raise InputTypeError(f"{name} must {wanted}, but has shape {array.shape}.{hint}")
    if not jax.enable_x64.value:  # keep every digit until Model says how to enable it
        return array.astype(np.float64)  # type: ignore[return-value]
    if isinstance(array, np.ndarray):
        with jax.ensure_compile_time_eval():  # stays concrete, even inside jit
            return jax.device_put(array.astype(np.float64))
    return jnp.asarray(array, dtype=jnp.float64)


def as_count(name: str, value: Any, low: int, high: int = 2**32 - 1) -> int:
    """`value`, if it is a whole number in this range."""
    if isinstance(value, bool) or not isinstance(value, int | float | np.integer) or value % 1:
        raise InputTypeError(f"{name} must be a whole number, not {value!r}.")
    if not low <= value <= high:
        raise InputError(f"{name} must be {low} to {high}, not {value}.")
    return int(value)
