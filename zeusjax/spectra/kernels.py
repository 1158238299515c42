"""The Hankel transform of every term of the series, which depends on cosmology alone."""

from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import lax
from jaxtyping import Array, Float

from ..cosmology.linear import Linear, wavenumbers
from ..cosmology.velocity import VelocityGrid, eta_correlation, velocity_grid
from ..numerics import AnyArray, product, with_slope
from ..numerics.hankel import to_correlation, to_spectrum, top_hat
from ..numerics.quadrature import gauss, radau_nodes
from ..numerics.splines import lagrange
from ..stars.radii import R_NONLINEAR, R_SMOOTH, inner_nodes, near_nodes, near_radii
from .series import Truncation, density_term, term_correlation, terms, velocity_terms

BASIS_K = np.geomspace(0.02, 2, 24)  # the kernels are compressed to be accurate here
R_EVEN = 1.0  # [Mpc]. Correlations are smooth below this, and a few separations stand for all
COPIES_BY_PAIR, COPIES_BY_K = 6.0, 2.2


class PairGrid(NamedTuple):
    """For the correlations of pairs of near shells, at the wavenumbers of the velocity grid."""

    velocity: VelocityGrid
    windows: Float[AnyArray, "pair k"]
    to_correlation: Float[AnyArray, "k r"]
    to_basis_k: Float[AnyArray, "r basis_k"]


@cache
def separations(truncation: Truncation) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Where correlations are computed, a grid even in ln r, and the weights from them to it."""
    even = np.exp(np.arange(np.log(0.02 / truncation.precision), 7.3, 0.06 / truncation.precision))
    small, nodes = even < R_EVEN, gauss(truncation.count(6))[0]
    weights = scipy.linalg.block_diag(lagrange(nodes, even[small] / R_EVEN), np.eye(np.sum(~small)))
    return np.concatenate([R_EVEN * nodes, even[~small]]), even, weights


def _to_spectrum(k: Float[np.ndarray, " k"], truncation: Truncation) -> Float[np.ndarray, "r k"]:
    _, even, weights = separations(truncation)
    return weights.T @ to_spectrum(even, k)


def _fine_nodes(truncation: Truncation) -> Float[np.ndarray, " fine"]:
    return radau_nodes(truncation.count(18))


def fine_radii(truncation: Truncation) -> Float[np.ndarray, " fine"]:
    """Where the correlations are computed. The first is `R_SMOOTH`."""
    return R_SMOOTH * (R_NONLINEAR / R_SMOOTH) ** _fine_nodes(truncation)


def _to_shells(n: int, truncation: Truncation) -> Float[np.ndarray, "shell fine"]:
    """From a kernel of xi_delta^n at the fine radii to `R_SMOOTH`, and to the near shells.

    The kernels ripple in R. Their best fit over dR averages that away, as the sum over shells
    does, where their values at the shells would alias it. The fit is a polynomial times a power
    that falls with the kernel, so that a huge g^n on a large shell meets no leftover of the fit.
    """
    near, fine = near_nodes(truncation), _fine_nodes(truncation)
    points, weights = gauss(len(fine))
    span, fall = R_NONLINEAR / R_SMOOTH, -max(n - 1, 0) / 2
    root = np.sqrt(weights * span ** (points * (1 + fall)))[:, None]
    fit = np.linalg.lstsq(root * lagrange(near, points), root * lagrange(fine, points), rcond=None)[
        0
    ]
    return np.vstack([np.eye(len(fine))[:1], fit * span ** (fall * np.subtract.outer(near, fine))])


@cache
def pair_grid(truncation: Truncation) -> PairGrid:
    velocity, r = velocity_grid(truncation.precision), separations(truncation)[0]
    k = wavenumbers(truncation.precision)[: len(velocity.k)]
    window = top_hat(np.outer(fine_radii(truncation), k))
    first, second = np.triu_indices(len(window))
    windows = window[first] * window[second]
    return PairGrid(velocity, windows, to_correlation(k, r), _to_spectrum(BASIS_K, truncation))


def peak_bytes(wavenumbers: int, truncation: Truncation) -> float:
    """The memory that building the kernels takes. The factors count the copies, as measured."""
    near = len(_fine_nodes(truncation))
    return (
        8
        * blocks(truncation).rows.size
        * (COPIES_BY_PAIR * near * (near + 1) / 2 + COPIES_BY_K * wavenumbers)
    )


class OutputTransforms(NamedTuple):
    """To the output wavenumbers."""

    k: Float[AnyArray, " k"]
    of_pairs: Float[AnyArray, "r k"]
    of_eta: Float[AnyArray, "eta_r k"]


def output_transforms(k: Float[np.ndarray, " k"], truncation: Truncation) -> OutputTransforms:
    eta_r = np.asarray(velocity_grid(truncation.precision).r)
    return OutputTransforms(k, _to_spectrum(k, truncation), to_spectrum(eta_r, k))


class Correlations(NamedTuple):
    eta: Float[Array, " eta_r"]  # unsmoothed
    delta_pairs: Float[Array, "pair r"]
    eta_pairs: Float[Array, "pair r"]


def correlations(linear: Linear, grid: PairGrid) -> Correlations:
    eta = eta_correlation(grid.velocity, linear)
    spectra = linear.matter[: len(grid.velocity.k)], eta @ grid.velocity.to_spectrum
    xi_delta, xi_eta = jnp.hsplit(
        product(grid.windows, jnp.hstack([one[:, None] * grid.to_correlation for one in spectra])),
        2,
    )
    return Correlations(eta, xi_delta, xi_eta)


def _square(pairs: Float[Array, "term pair k"], size: int) -> Float[Array, "term near near k"]:
    place = np.zeros((size, size), int)
    place[np.triu_indices(size)] = np.arange(pairs.shape[1])
    return pairs[:, np.maximum(place, place.T)]


class Basis(NamedTuple):
    """For each term, the leading eigenvectors of its kernel over the shells."""

    analysis: Float[Array, "term rank shell"]  # from the nonlinear shells
    projection: Float[Array, "block row pair"]  # from the pairs of fine radii, by `Blocks`


def shell_basis(found: Correlations, grid: PairGrid, truncation: Truncation) -> Basis:
    """Weighted so that the error is small for sources of any mean free path."""
    to_shells = np.stack([_to_shells(term.n, truncation) for term in terms(truncation)])
    inner = len(inner_nodes(truncation))
    radius = np.array([R_SMOOTH, *near_radii(truncation)])
    typical = radius**0.75
    velocity, (n, order, _) = (
        velocity_terms(found.eta_pairs, truncation),
        np.array(terms(truncation)).T,
    )
    of_term = partial(term_correlation, found.delta_pairs, velocity, truncation=truncation)
    kernel = lax.map(lambda term: of_term(*term) @ grid.to_basis_k, (n, order))
    kernel = _square(kernel, to_shells.shape[-1])
    scaled = typical[:, None] * to_shells
    kernel = jnp.einsum("tai,tbj,tijk->tabk", scaled, scaled, kernel)
    size = jnp.sum(kernel**2, axis=(1, 2), keepdims=True)
    vectors = jnp.linalg.eigh(jnp.einsum("tijk,tljk->til", kernel / size, kernel))[1]
    leading = jnp.swapaxes(vectors, 1, 2)[:, ::-1][
        :, : max(term.rank for term in terms(truncation))
    ]
    # The inner shells are smoothed on the radius of the first near one.
    shell = np.concatenate([np.zeros(inner, int), np.arange(1, len(radius))])
    return Basis(
        (leading / typical[None, None])[..., shell], _projection(leading @ scaled, truncation)
    )


class FormIndex(NamedTuple):
    """Indices into the basis. A feature is one of its vectors, and a row a pair of features."""

    term: np.ndarray  # of each feature
    vector: np.ndarray
    first: np.ndarray  # of each row
    second: np.ndarray


@cache
def rows(truncation: Truncation) -> FormIndex:
    ranks = [term.rank for term in terms(truncation)]
    term, vector = np.array([(t, a) for t, rank in enumerate(ranks) for a in range(rank)]).T
    pairs = np.triu(np.equal.outer(term, term))
    return FormIndex(term, vector, *np.nonzero(pairs))


class Blocks(NamedTuple):
    """The rows in blocks of one size, each of one term. The last of a term repeats a row."""

    rows: np.ndarray  # by block and place
    kept: np.ndarray  # the flat place of each row


@cache
def blocks(truncation: Truncation) -> Blocks:
    index, size = rows(truncation), truncation.count(4) ** 2
    by_term = np.split(
        np.arange(len(index.first)), np.flatnonzero(np.diff(index.term[index.first])) + 1
    )
    padded = np.concatenate([np.pad(one, (0, -len(one) % size), "edge") for one in by_term])
    return Blocks(padded.reshape(-1, size), np.unique(padded, return_index=True)[1])


def _projection(
    synthesis: Float[Array, "term rank near"], truncation: Truncation
) -> Float[Array, "block row pair"]:
    """A row of two features counts for both their orders, and a pair of radii likewise."""
    term, vector, *features = rows(truncation)
    first, second = (one[blocks(truncation).rows] for one in features)
    a, b = (synthesis[term[one], vector[one]] for one in (first, second))
    i, j = np.triu_indices(synthesis.shape[-1])
    weight = np.where(first == second, 1, 2)[..., None] * np.where(i == j, 0.5, 1)
    return weight * (a[..., i] * b[..., j] + a[..., j] * b[..., i])


def _by_block(
    of_term: Callable[[Array, Array], Array], projection: Array, truncation: Truncation
) -> Float[Array, "block row r"]:
    """One term at a time stays in the cache, in reverse mode too."""
    index = rows(truncation)
    n, order, _ = np.array(terms(truncation))[
        index.term[index.first[blocks(truncation).rows[:, 0]]]
    ].T
    block = jax.checkpoint(lambda one: one[0] @ of_term(*one[1:]), prevent_cse=False)
    return lax.map(block, (projection, n, order))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _projected(
    truncation: Truncation, projection: Array, xi_delta: Array, xi_eta: Array
) -> Float[Array, "block row r"]:
    term = partial(
        term_correlation, xi_delta, velocity_terms(xi_eta, truncation), truncation=truncation
    )
    return _by_block(term, projection, truncation)


@_projected.defjvp
def _projected_jvp(truncation: Truncation, primals: tuple, tangents: tuple) -> tuple:
    """Its transpose adds to the two correlations alone. The projection never moves."""
    (projection, xi_delta, xi_eta), (_, delta_moved, eta_moved) = primals, tangents
    velocity, slope = with_slope(partial(velocity_terms, truncation=truncation), xi_eta)

    def moved(n: Array, order: Array) -> Array:
        lower, same = (density_term(xi_delta, power, truncation) for power in (n - 1, n))
        return lower * velocity[order] * delta_moved + same * slope[order] * eta_moved

    return _projected(truncation, *primals), _by_block(moved, projection, truncation)


class PowerKernel(NamedTuple):
    analysis: Float[Array, "term rank shell"]
    form: Float[Array, "k row"]
    # What multiplies two linear windows: Delta^2_m today for "density", 1.5 Delta^2_eta for "eta".
    linear: dict[str, Float[Array, " k"]]
    truncation: Truncation


def power_kernel(
    linear: Linear,
    found: Correlations,
    basis: Basis,
    output: OutputTransforms,
    truncation: Truncation,
) -> PowerKernel:
    by_r = _projected(truncation, basis.projection, found.delta_pairs, found.eta_pairs)
    form = product(by_r.reshape(-1, by_r.shape[-1]), output.of_pairs)[blocks(truncation).kept].T
    spectra = {
        "density": linear.matter_at(jnp.asarray(output.k)),
        "eta": 1.5 * found.eta @ output.of_eta,
    }
    return PowerKernel(basis.analysis, form, spectra, truncation)
