"""exp for large arrays, as a polynomial. On a CPU it is faster than XLA's own, which divides."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

from .passes import apart

# ln 2 in two parts (Cody and Waite 1980). The first has so few bits that its multiples are exact.
LN_2 = 0.6931471803691238, 1.9082149292705877e-10
BIAS, MANTISSA_BITS = 1023, 52
# Taylor's series, with its two highest terms economized away, is right to rounding within ln(2)/2.
SERIES = (
    np.polynomial.Polynomial([1 / math.factorial(n) for n in range(2, 14)])
    .convert(kind=np.polynomial.Chebyshev, domain=[-LN_2[0] / 2, LN_2[0] / 2])
    .cutdeg(9)
    .convert(kind=np.polynomial.Polynomial)
    .coef
)


def polynomial(coefficients: list, x: Array) -> Array:
    """From the power 0 up, by Estrin's scheme, whose steps do not wait for each other."""
    parts = coefficients
    while len(parts) > 1:
        pairs = zip(parts[::2], parts[1::2], strict=False)
        parts, x = [a + b * x for a, b in pairs] + parts[len(parts) // 2 * 2 :], x * x
    return parts[0]


@jax.jit
def _exp(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """2^n exp(r). It is 0 below -708.7, and infinite above 709.4."""
    x = lax.clamp(-BIAS * LN_2[0], x, (BIAS + 1) * LN_2[0])
    n = jnp.floor(x * (1 / math.log(2)) + 0.5)
    exponent = lax.bitcast_convert_type(n + (2.0**MANTISSA_BITS + BIAS), jnp.int64)
    power = lax.bitcast_convert_type(exponent << MANTISSA_BITS, jnp.float64)
    return power * polynomial([1.0, 1.0, *SERIES], x - n * LN_2[0] - n * LN_2[1])


@jax.custom_jvp
def _known(value: Array, exponent: Array) -> Array:
    """exp(exponent), whose value is known already."""
    return value


@_known.defjvp
def _known_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    value = _known(*primals)
    return value, value * tangents[1]


def exp_of(exponent: Callable[..., Array], *arguments: PyTree) -> Array:
    """exp(exponent(*arguments)), in one pass of its own, which XLA would repeat in every user."""
    value = apart(lambda *given: _exp(exponent(*given)), *lax.stop_gradient(arguments))
    return _known(value, exponent(*arguments))
