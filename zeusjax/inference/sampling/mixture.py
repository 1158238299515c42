"""A mixture of Student distributions, fitted to weighted points, from which moves are proposed.

It only proposes: the posterior is evaluated exactly at every point, so a poor fit only costs time.
"""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import gammaln, logsumexp

Positions = Float[np.ndarray, "point free"]  # in u, where the prior is a standard normal
Members = Float[np.ndarray, "member free"]  # of groups, one group after another
ByPosition = Float[np.ndarray, " point"]

MOST_COMPONENTS = 40
POINTS_EACH = 8  # effective ones, for each component and dimension
ITERATIONS = 15
FITTED_POINTS = 8000


class Sharing(NamedTuple):
    """Independent points come in groups, whose members have some coordinates in common."""

    shared: Bool[np.ndarray, " free"]
    size: int


class Mixture(NamedTuple):
    share: Float[np.ndarray, " component"]
    mean: Float[np.ndarray, "component free"]
    root: Float[np.ndarray, "component free free"]  # the Cholesky factor of each scale matrix

    @classmethod
    def prior(cls, size: int) -> Self:
        return cls(np.ones(1), np.zeros((1, size)), np.eye(size)[None])

    @classmethod
    def empty(cls, size: int) -> Self:
        return cls(np.empty(0), np.empty((0, size)), np.empty((0, size, size)))

    @property
    def degrees(self) -> float:
        """Of freedom. In many dimensions, very wide tails would waste most of the tries."""
        return 4 + self.mean.shape[1] / 2

    def distances(self, u: Positions) -> Float[np.ndarray, "point component"]:
        """Squared, in each component's own metric."""
        pairs, columns = zip(self.mean, np.linalg.inv(self.root), strict=True), u.T.copy()
        whitened = (inverse @ (columns - mean[:, None]) for mean, inverse in pairs)
        return np.stack([np.einsum("ij,ij->j", x, x) for x in whitened]).T

    def ln_heights(self) -> Float[np.ndarray, " component"]:
        """Of each component at its mean, with its share."""
        size, nu = self.mean.shape[1], self.degrees
        constant = gammaln((nu + size) / 2) - gammaln(nu / 2) - size / 2 * np.log(nu * np.pi)
        return np.log(self.share) - np.log(np.diagonal(self.root, 0, 1, 2)).sum(axis=1) + constant

    def ln_parts(self, u: Positions) -> Float[np.ndarray, "point component"]:
        power = (self.degrees + u.shape[1]) / 2
        return self.ln_heights() - power * np.log1p(self.distances(u) / self.degrees)

    def ln_density(self, u: Positions) -> ByPosition:
        return logsumexp(self.ln_parts(u), axis=1)

    def _noise(self, chosen: np.ndarray, rng: np.random.Generator) -> Positions:
        normal = rng.normal(size=(len(chosen), self.mean.shape[1]))
        return np.einsum("pij,pj->pi", self.root[chosen], normal)

    def draw(self, count: int, rng: np.random.Generator) -> Positions:
        chosen = rng.choice(len(self.share), count, p=self.share)
        width = np.sqrt(self.degrees / rng.chisquare(self.degrees, (count, 1)))
        return self.mean[chosen] + width * self._noise(chosen, rng)

    def groups(self, u: Positions, sharing: Sharing, rng: np.random.Generator) -> Members:
        """Each point, and after it the rest of its group: draws, given its shared coordinates.

        If the points are draws, then so is every member.
        """
        if sharing.size == 1:
            return u
        order, n = np.argsort(~sharing.shared, stable=True), sharing.shared.sum()
        root = np.linalg.qr(self.root[:, order].mT).R.mT  # triangular in the new order
        offsets = u[:, None, order[:n]] - self.mean[:, order[:n]]
        whitened = np.einsum("kij,pkj->pki", np.linalg.inv(root[:, :n, :n]), offsets)
        spread, degrees = self.degrees + np.sum(whitened**2, axis=2), self.degrees + n
        volume = np.log(np.abs(np.diagonal(root, 0, 1, 2)[:, :n])).sum(axis=1)
        ln_parts = np.log(self.share) - volume - degrees / 2 * np.log(spread)

        point = np.arange(len(u)).repeat(sharing.size - 1)
        chosen = np.argmax(ln_parts[point] + rng.gumbel(size=(len(point), len(volume))), axis=1)
        width = np.sqrt(spread[point, chosen] / rng.chisquare(degrees, len(point)))
        noise = width[:, None] * rng.normal(size=(len(point), len(order) - n))
        steps = np.einsum(
            "pij,pj->pi", root[chosen, n:], np.hstack([whitened[point, chosen], noise])
        )
        found = np.repeat(u[:, None], sharing.size, axis=1)
        found[:, 1:, order[n:]] = (self.mean[chosen][:, order[n:]] + steps).reshape(
            len(u), sharing.size - 1, -1
        )
        return found.reshape(-1, u.shape[1])

    def draw_groups(self, count: int, sharing: Sharing, rng: np.random.Generator) -> Members:
        return self.groups(self.draw(count, rng), sharing, rng)

    def near(self, u: Positions, step: float, rng: np.random.Generator) -> Positions:
        """A Crank-Nicolson step within one component (Cotter et al. 2013). It keeps the mixture."""
        parts = self.ln_parts(u)
        chosen = np.argmax(parts + rng.gumbel(size=parts.shape), axis=1)
        distance = self.distances(u)[np.arange(len(u)), chosen]
        width = np.sqrt(
            (self.degrees + distance) / rng.chisquare(self.degrees + u.shape[1], len(u))
        )
        kept = self.mean[chosen] + np.sqrt(1 - step**2) * (u - self.mean[chosen])
        return kept + step * width[:, None] * self._noise(chosen, rng)

    def joined(self, other: "Mixture", share: float) -> "Mixture":
        """With this share of another."""
        share *= bool(len(other.share))
        scaled = (
            self._replace(share=(1 - share) * self.share),
            other._replace(share=share * other.share),
        )
        return Mixture(*map(np.concatenate, zip(*scaled, strict=True)))


def effective_size(weights: ByPosition) -> float:
    return float(weights.sum() ** 2 / (weights**2).sum())


def truncated(weights: ByPosition) -> ByPosition:
    """None above 1/sqrt(n) of their sum, so that a lone outlier does not rule (Ionides 2008)."""
    return np.minimum(weights, weights.sum() / np.sqrt(len(weights)))


def _from_memberships(u: Positions, weights: ByPosition, member: np.ndarray) -> Mixture:
    """Each matrix is pulled toward the mean one, as far as its points are few.

    That is first scaled to the same volume, or no component could enter the neck of a funnel.
    """
    size, mass = u.shape[1], weights[:, None] * member
    mass = mass[:, mass.sum(axis=0) > 1e-6 * mass.sum()]
    total = mass.sum(axis=0)
    mean = mass.T @ u / total[:, None]
    columns = u.T.copy()  # long rows are faster
    offsets = ((w, columns - m[:, None]) for w, m in zip(mass.T, mean, strict=True))
    scatter = np.stack([(w * x) @ x.T for w, x in offsets])
    pooled = scatter.sum(axis=0) / total.sum() + 1e-14 * np.eye(size)
    scatter /= total[:, None, None]
    points = (total**2 / (mass * weights[:, None]).sum(axis=0))[:, None, None]
    ln_volume = np.linalg.slogdet(scatter + 1e-12 * pooled)[1] - np.linalg.slogdet(pooled)[1]
    ratio = np.exp(ln_volume / size)[:, None, None] + np.exp(-points / size)
    pull = size / 4 * ratio * pooled
    matrix = (points * scatter + pull) / (points + size / 4)
    return Mixture(total / total.sum(), mean, np.linalg.cholesky(matrix))


def _fit(u: Positions, weights: ByPosition, count: int, rng: np.random.Generator) -> Mixture:
    """Expectation-maximisation for Gaussians, from centres that are spread as in k-means++."""
    scaled = u / np.sqrt(np.average((u - weights @ u) ** 2, 0, weights) + 1e-14)
    distances: list[np.ndarray] = []
    for _ in range(count):
        odds = weights * (np.min(distances, axis=0) + 1e-12 if distances else 1)
        centre = scaled[rng.choice(len(u), p=odds / odds.sum())]
        distances.append(np.sum((scaled - centre) ** 2, axis=1))
    found = _from_memberships(u, weights, np.eye(count)[np.argmin(distances, axis=0)])
    for _ in range(ITERATIONS if count > 1 else 0):
        ln_parts = found.ln_heights() - found.distances(u) / 2
        # Numbers that underflow would slow every product.
        member = np.exp(np.maximum(ln_parts - ln_parts.max(axis=1, keepdims=True), -200))
        found = _from_memberships(u, weights, member / member.sum(axis=1, keepdims=True))
    return found


def fit_mixture(u: Positions, weights: ByPosition, rng: np.random.Generator) -> Mixture:
    """With as many components as predict best a quarter of the points, which are held out."""
    if len(u) > FITTED_POINTS:  # the lightest are thinned, and the rest of them weigh more
        floor = np.sort(weights)[-FITTED_POINTS // 2 :].min() * 2 + 1e-300
        floor = min(floor, weights.sum() / FITTED_POINTS * 2)
        weights = np.where(rng.random(len(u)) * floor < weights, np.maximum(weights, floor), 0)
    u, copies = np.unique(u[weights > 0], axis=0, return_inverse=True)
    weights = truncated(np.bincount(copies, weights[weights > 0]))  # one may have many copies
    weights /= weights.sum()
    most = int(
        np.clip(effective_size(weights) / (POINTS_EACH * (u.shape[1] + 1)), 1, MOST_COMPONENTS)
    )
    held = rng.random(len(u)) < 0.25

    def merit(count: int) -> float:
        trained = _fit(u[~held], weights[~held] / weights[~held].sum(), count, rng)
        return weights[held] @ trained.ln_density(u[held])

    counts = sorted({1, max(most // 3, min(most, 2)), most})
    return _fit(u, weights, max(counts, key=merit) if most > 1 else 1, rng)
