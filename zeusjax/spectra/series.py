"""The series that separates the correlation of two shells into a factor for each.

    exp(g1 g2 xi_delta) (1 + xi_V) = sum over n, m of (g1^n v_m(1)) (g2^n v_m(2)) xi_delta^n x^m/n!

with x = 1.5 xi_eta. The terms (0, 0), (1, 0) and (0, 1) are linear, and are not among `terms`.
"""

import dataclasses
from functools import cache, partial
from itertools import groupby
from math import factorial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..inputs.settings import Resolution
from ..numerics import AnyArray, polynomial
from ..stars.radii import near_nodes
from ..stars.velocity_block import laguerre_norm, orders

# How many combinations of shells a term's kernel keeps, by n + m. The last holds for higher terms.
RANKS = (9, 9, 9, 7, 6, 5, 4, 4, 3)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, kw_only=True)
class Truncation(Resolution):
    """Which terms the series keeps."""

    velocities: bool = True  # whether any source feels the relative velocity, which needs m > 0
    plain: bool = True  # whether the terms with m = 0 are wanted. The walk has its own


class SeriesTerm(NamedTuple):
    n: int  # the power of the density's correlation
    order: int  # the index of m in (0, *orders)
    rank: int  # how many combinations of shells its kernel keeps


@cache
def terms(truncation: Truncation) -> tuple[SeriesTerm, ...]:
    """The terms, by m and then by n. Higher ones matter only on the smallest shells.

    Their kernels therefore have lower rank, and a higher m needs fewer powers n.
    """
    found = []
    for order, m in enumerate((0, *orders(truncation)) if truncation.velocities else (0,)):
        if m == 0 and not truncation.plain:
            continue
        last = 14 if m == 0 else max(12 - 2 * np.log2(m), 2)
        for n in range(max(2 - m, 0), round(last * truncation.precision**0.5) + 1):
            # Velocities stay correlated on large shells, until the density's powers cut them off.
            rank = RANKS[min(n + m, len(RANKS) - 1)] + 2 * (m >= 4 and n <= 1)
            found.append(
                SeriesTerm(n, order, min(truncation.count(rank), len(near_nodes(truncation)) + 1))
            )
    return tuple(found)


@cache
def velocity_polynomials(orders: tuple[int, ...]) -> Float[np.ndarray, "order power"]:
    """Polynomials in x, from the power 1, with which a few v_m stand for the whole series.

    Pop III's rate is close to a mixture of Gaussians in the speed. The product of two shells'
    coefficients, v_m(1) v_m(2)/N_m^2, is then a mixture of powers t^m with 0 < t < 1. Least squares
    in t write every power up to 4 max(orders) as a sum of the powers in `orders`.
    """
    m, known = np.arange(1, 4 * orders[-1] + 1), np.array(orders)
    t = (1 - np.cos(np.linspace(0, np.pi, 400)))[:, None] / 2
    # A rate with a corner at zero speed has a mixture that thins out like this towards t = 1.
    weight = (1 - t) ** 1.5
    # The term m = 1 is kept exactly, and takes no part in the fit of the higher ones.
    mixing = np.zeros((len(known), len(m)))
    mixing[0, 0] = 1
    basis, targets = (weight * t ** (exponents[1:] - 1) for exponents in (known, m))
    mixing[1:, 1:] = np.linalg.lstsq(basis, targets, rcond=None)[0]
    return mixing * laguerre_norm(m)[None, :] ** 2 / laguerre_norm(known)[:, None] ** 2


def velocity_terms(
    xi_eta: Float[Array, "*shape"], truncation: Truncation
) -> Float[Array, "order *shape"]:
    """1, and then each of `velocity_polynomials`."""
    table = np.pad(velocity_polynomials(orders(truncation)), ((1, 0), (1, 0)))
    table[0, 0] = 1
    return polynomial(list(table.T.reshape(*table.T.shape, *[1] * xi_eta.ndim)), 1.5 * xi_eta[None])


def density_term(
    xi_delta: Float[Array, "*shape"], n: Int[Array, ""], truncation: Truncation
) -> Float[Array, "*shape"]:
    """xi^n/n!, which is 0 for n = -1. Its derivative is the term before it."""
    top = max(term.n for term in terms(truncation))
    scale = jnp.array([0, *(1 / factorial(i) for i in range(top + 1))])[n + 1]
    return scale * _by_squaring(xi_delta, n, top)


def term_correlation(
    xi_delta: Float[Array, "*shape"],
    velocity: Float[Array, "order *shape"],
    n: Int[Array, ""],
    order: Int[Array, ""],
    truncation: Truncation,
) -> Float[Array, "*shape"]:
    """What multiplies the two shells' factors in one term, from `velocity_terms`."""
    return density_term(xi_delta, n, truncation) * velocity[order]


def _by_squaring(x: Array, n: AnyArray, top: int) -> Array:
    result = jnp.where(n & 1, x, 1)
    for bit in range(1, top.bit_length()):
        x = x * x
        result *= jnp.where(n >> bit & 1, x, 1)
    return result


def integer_powers(x: Float[Array, "1 *shape"], n: np.ndarray) -> Float[Array, "term *shape"]:
    """x^n for each n, by repeated squaring in one pass over the result."""
    return _by_squaring(x, n.reshape(-1, *[1] * (x.ndim - 1)), int(n.max()))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _monomials(
    exponents: tuple[int, ...], scale: Float[Array, "*shape"], x: Float[Array, "*shape"]
) -> Float[Array, "term *shape"]:
    """scale x^n, for each n."""
    return scale[None] * integer_powers(x[None], np.array(exponents))


@_monomials.defjvp
def _monomials_jvp(exponents: tuple[int, ...], primals: tuple, tangents: tuple) -> tuple:
    """Written out for each exponent, so that reverse mode reads the terms once for each input."""
    (scale, x), (scale_moved, x_moved) = primals, tangents
    turned = scale * x_moved
    rows = [scale_moved * x**n + turned * (n * x ** max(n - 1, 0)) for n in exponents]
    return _monomials(exponents, scale, x), jnp.stack(rows)


def term_factors(
    weight: Float[Array, "pop *shape"],
    bias: Float[Array, "pop *shape"],
    velocity: Float[Array, "order *shape"],
    truncation: Truncation,
) -> Float[Array, "term *shape"]:
    """weight g^n v_m for each term, summed over the populations. Only Pop III has m > 0."""
    blocks = []
    for order, group in groupby(terms(truncation), lambda term: term.order):
        exponents = tuple(term.n for term in group)
        if order:
            blocks.append(_monomials(exponents, weight[1] * velocity[order - 1], bias[1]))
        else:
            first, *others = (_monomials(exponents, *x) for x in zip(weight, bias, strict=True))
            blocks.append(sum(others, first))
    return jnp.concatenate(blocks)
