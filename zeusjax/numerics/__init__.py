"""Quadrature, splines, Hankel transforms and fixed points: arrays only, no physics."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, PyTree

# Kernels are made of either: NumPy where only the grids matter, JAX where cosmology does.
AnyArray = Array | np.ndarray
Values = Float[Array, "*#shape"]  # that broadcast
Scalar = Float[Array, ""]
T = TypeVar("T")


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def product(a: AnyArray, b: AnyArray) -> Array:
    """a @ b, into which XLA cannot fold a transpose. On a CPU that would triple its time."""
    return lax.optimization_barrier(a @ b) if on_cpu() else jnp.matmul(a, b)


def with_slope(function: Callable[[Array], T], x: Array) -> tuple[T, T]:
    """The value and the derivative of a function that acts on each element alone."""
    return jax.jvp(function, (x,), (jnp.ones_like(x),))


def as_columns(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda x: x[:, None], tree)


def polynomial(coefficients: list, x: Array) -> Array:
    """From the power 0 up, by Estrin's scheme, whose steps do not wait for each other."""
    parts = coefficients
    while len(parts) > 1:
        pairs = zip(parts[::2], parts[1::2], strict=False)
        parts, x = [a + b * x for a, b in pairs] + parts[len(parts) // 2 * 2 :], x * x
    return parts[0]
