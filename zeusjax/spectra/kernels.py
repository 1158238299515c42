"""The Hankel transform of every term of the series, which depends on cosmology alone."""

from functools import cache
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..cosmology.linear import Linear, wavenumbers
from ..cosmology.velocity import VelocityGrid, eta_correlation, velocity_grid
from ..inputs.settings import Settings
from ..numerics import AnyArray
from ..numerics.hankel import to_correlation, to_spectrum, top_hat
from ..numerics.quadrature import gauss, radau_nodes
from ..numerics.splines import lagrange
from ..stars.radii import R_NONLINEAR, R_SMOOTH, inner_nodes, near_nodes, response_radii
from .series import integer_powers, term_correlations, terms

BASIS_K = np.geomspace(0.02, 2, 24)  # the kernels are compressed to be accurate here
COPIES_BY_R, COPIES_BY_K = 1.9, 1.9


class PairGrid(NamedTuple):
    """For the correlations of pairs of near shells, at the wavenumbers of the velocity grid."""

    velocity: VelocityGrid
    windows: Float[AnyArray, "pair k"]
    to_correlation: Float[AnyArray, "k r"]
    to_basis_k: Float[AnyArray, "r basis_k"]


def separations(settings: Settings) -> Float[np.ndarray, " r"]:
    return np.exp(np.arange(np.log(0.02 / settings.precision), 7.3, 0.06 / settings.precision))


def _fine_nodes(settings: Settings) -> Float[np.ndarray, " fine"]:
    return radau_nodes(settings.count(18))


def fine_radii(settings: Settings) -> Float[np.ndarray, " fine"]:
    """Where the correlations are computed. The first is `R_SMOOTH`."""
    return R_SMOOTH * (R_NONLINEAR / R_SMOOTH) ** _fine_nodes(settings)


def _to_shells(n: int, settings: Settings) -> Float[np.ndarray, "shell fine"]:
    """From a kernel of xi_delta^n at the fine radii to `R_SMOOTH`, and to the near shells.

    The kernels ripple in R. Their best fit over dR averages that away, as the sum over shells
    does, where their values at the shells would alias it. The fit is a polynomial times a power
    that falls with the kernel, so that a huge g^n on a large shell meets no leftover of the fit.
    """
    near, fine = near_nodes(settings), _fine_nodes(settings)
    points, weights = gauss(len(fine))
    span, fall = R_NONLINEAR / R_SMOOTH, -max(n - 1, 0) / 2
    root = np.sqrt(weights * span ** (points * (1 + fall)))[:, None]
    fit = np.linalg.lstsq(root * lagrange(near, points), root * lagrange(fine, points), rcond=None)[
        0
    ]
    return np.vstack([np.eye(len(fine))[:1], fit * span ** (fall * np.subtract.outer(near, fine))])


@cache
def pair_grid(settings: Settings) -> PairGrid:
    velocity, r = velocity_grid(settings.precision), separations(settings)
    k = wavenumbers(settings.precision)[: len(velocity.k)]
    window = top_hat(np.outer(fine_radii(settings), k))
    first, second = np.triu_indices(len(window))
    windows = window[first] * window[second]
    return PairGrid(velocity, windows, to_correlation(k, r), to_spectrum(r, BASIS_K))


def peak_bytes(wavenumbers: int, settings: Settings) -> float:
    """The memory that building the kernels takes. The factors count the copies, as measured."""
    near = len(_fine_nodes(settings))
    columns = max(COPIES_BY_R * len(separations(settings)), COPIES_BY_K * wavenumbers)
    return 8 * len(terms(settings)) * near**2 * columns


class OutputTransforms(NamedTuple):
    """To the output wavenumbers."""

    k: Float[AnyArray, " k"]
    of_pairs: Float[AnyArray, "r k"]
    of_eta: Float[AnyArray, "eta_r k"]


def output_transforms(k: Float[np.ndarray, " k"], settings: Settings) -> OutputTransforms:
    eta_r = np.asarray(velocity_grid(settings.precision).r)
    return OutputTransforms(k, to_spectrum(separations(settings), k), to_spectrum(eta_r, k))


class Correlations(NamedTuple):
    eta: Float[Array, " eta_r"]  # unsmoothed
    terms: Float[Array, "term pair r"]


def correlations(linear: Linear, grid: PairGrid, settings: Settings) -> Correlations:
    eta = eta_correlation(grid.velocity, linear)
    spectra = linear.matter[: len(grid.velocity.k)], eta @ grid.velocity.to_spectrum
    xi_delta, xi_eta = ((grid.windows * one[None, :]) @ grid.to_correlation for one in spectra)
    return Correlations(eta, term_correlations(xi_delta, xi_eta, settings))


def _square(pairs: Float[Array, "term pair k"], size: int) -> Float[Array, "term near near k"]:
    place = np.zeros((size, size), int)
    place[np.triu_indices(size)] = np.arange(pairs.shape[1])
    return pairs[:, np.maximum(place, place.T)]


class Basis(NamedTuple):
    """For each term, the leading eigenvectors of its kernel over the shells."""

    analysis: Float[Array, "term rank shell"]  # from the nonlinear shells
    synthesis: Float[Array, "term rank near"]


def shell_basis(found: Correlations, grid: PairGrid, settings: Settings) -> Basis:
    """Weighted so that the error is small for sources of any mean free path."""
    to_shells = np.stack([_to_shells(term.n, settings) for term in terms(settings)])
    inner = len(inner_nodes(settings))
    radius = np.array([R_SMOOTH, *response_radii(settings)[inner:-1]])
    typical = radius**0.75
    kernel = _square(found.terms @ grid.to_basis_k, to_shells.shape[-1])
    scaled = typical[:, None] * to_shells
    kernel = jnp.einsum("tai,tbj,tijk->tabk", scaled, scaled, kernel)
    size = jnp.sum(kernel**2, axis=(1, 2), keepdims=True)
    vectors = jnp.linalg.eigh(jnp.einsum("tijk,tljk->til", kernel / size, kernel))[1]
    leading = jnp.swapaxes(vectors, 1, 2)[:, ::-1][:, : max(term.rank for term in terms(settings))]
    # The inner shells are smoothed on the radius of the first near one.
    shell = np.concatenate([np.zeros(inner, int), np.arange(1, len(radius))])
    return Basis((leading / typical[None, None])[..., shell], leading @ scaled)


class FormIndex(NamedTuple):
    """Indices into the basis. A feature is one of its vectors, and a row a pair of features."""

    term: np.ndarray  # of each feature
    vector: np.ndarray
    first: np.ndarray  # of each row
    second: np.ndarray


@cache
def rows(settings: Settings) -> FormIndex:
    ranks = [term.rank for term in terms(settings)]
    term, vector = np.array([(t, a) for t, rank in enumerate(ranks) for a in range(rank)]).T
    pairs = np.triu(np.equal.outer(term, term))
    return FormIndex(term, vector, *np.nonzero(pairs))


class PowerKernel(NamedTuple):
    analysis: Float[Array, "term rank shell"]
    form: Float[Array, "k row"]
    matter: Float[Array, " k"]  # Delta^2_m today
    eta: Float[Array, " k"]  # Delta^2_eta
    density: Float[Array, "feature z"] | None  # the density's factors, if it is nonlinear


def power_kernel(
    linear: Linear,
    found: Correlations,
    basis: Basis,
    output: OutputTransforms,
    growth: Float[Array, " z"],
    settings: Settings,
) -> PowerKernel:
    kernel = _square(found.terms @ output.of_pairs, basis.synthesis.shape[-1])
    kernel = jnp.einsum("tai,tbj,tijk->tabk", basis.synthesis, basis.synthesis, kernel)
    term, vector, first, second = rows(settings)
    form = (
        kernel[term[first], vector[first], vector[second]]
        * np.where(first == second, 1, 2)[:, None]
    ).T
    density = None
    if settings.nonlinear_density:  # one shell on the smallest radius, with g = D
        n, order, _ = np.array(terms(settings)).T
        factors = integer_powers(growth[None], n) * (order == 0)[:, None]
        density = basis.analysis[term, vector, :1] * factors[term]
    matter = linear.matter_at(jnp.asarray(output.k))
    return PowerKernel(basis.analysis, form, matter, found.eta @ output.of_eta, density)
