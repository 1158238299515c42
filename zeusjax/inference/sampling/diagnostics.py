"""Whether chains have converged: ArviZ's statistics (Vehtari et al. 2021), and their modes."""

from typing import NamedTuple

import numpy as np
from arviz_stats.base import array_stats
from jaxtyping import Float
from scipy.sparse.csgraph import connected_components

from .mixture import Mixture

LARGEST_R_HAT = 1.01
FEWEST_EFFECTIVE = 400
MOST_DIVERGENT = 0.01
LARGEST_MODE_ERROR = 0.025
APART = 3.0  # sigma, between the components of two modes


class Diagnostics(NamedTuple):
    r_hat: Float[np.ndarray, " free"]
    effective: Float[np.ndarray, " free"]
    divergent: float  # as a fraction of the draws
    mode_error: float = 0.0

    def complaints(self, names: tuple[str, ...]) -> list[str]:
        worst, fewest = np.argmax(self.r_hat), np.argmin(self.effective)
        checks = {
            f"R-hat is {self.r_hat[worst]:.3f} for {names[worst]}: the chains have not mixed. "
            "Draw more.": self.r_hat[worst] < LARGEST_R_HAT,
            f"{names[fewest]} has only {self.effective[fewest]:.0f} effective samples. "
            "Draw more.": self.effective[fewest] >= FEWEST_EFFECTIVE,
            f"{self.divergent:.1%} of the draws diverged, which may bias the posterior. "
            "Raise the target acceptance.": self.divergent < MOST_DIVERGENT,
            "The posterior has separate modes, and the chains could not weigh them: a weight is "
            f"unsure by {self.mode_error:.2f}. Draw more, or sample each under a "
            "narrower prior.": self.mode_error <= LARGEST_MODE_ERROR,
        }
        return [message for message, good in checks.items() if not good]


def _statistics(draws: Float[np.ndarray, "chain draw quantity"]) -> tuple[np.ndarray, np.ndarray]:
    """R-hat and the bulk effective size. Of one chain, its halves are compared."""
    half, axes = draws.shape[1] // 2, {"chain_axis": 0, "draw_axis": 1}
    several = draws if len(draws) > 1 else np.concatenate([draws[:, :half], draws[:, -half:]])
    with np.errstate(invalid="ignore", divide="ignore"):  # chains that never moved
        r_hat, effective = array_stats.rhat(several, **axes), array_stats.ess(draws, **axes)
    moved = np.ptp(draws, axis=(0, 1)) > 0
    return np.nan_to_num(r_hat, nan=np.inf), np.where(moved, np.nan_to_num(effective), 0)


def _islands(mixture: Mixture) -> np.ndarray:
    """A label for each component, shared by those that overlap."""
    matrices = mixture.root @ mixture.root.swapaxes(1, 2)
    gaps = mixture.mean[:, None] - mixture.mean[None]
    solved = np.linalg.solve(matrices[:, None] + matrices[None], gaps[..., None])[..., 0]
    return connected_components(np.sum(gaps * solved, axis=-1) < APART**2, directed=False)[1]


def mode_error(mixture: Mixture, draws: Float[np.ndarray, "chain draw free"]) -> float:
    """The largest error of the weight of any mode, from how often the chains go between them."""
    labels = _islands(mixture)
    if labels.max() == 0:
        return 0.0
    size = draws.shape[-1]
    distances = mixture.distances(draws.reshape(-1, size)).reshape(*draws.shape[:2], -1)
    # A chain has not left a mode until it is well within another.
    within = distances.min(axis=-1) < size + 3 * (2 * size) ** 0.5
    last = np.maximum.accumulate(np.where(within, np.arange(draws.shape[1]), 0), axis=1)
    visited = np.take_along_axis(labels[distances.argmin(axis=-1)], last, axis=1)
    inside = 1.0 * (visited[..., None] == np.arange(labels.max() + 1))
    share, effective = inside.mean(axis=(0, 1)), _statistics(inside)[1]
    errors = np.sqrt(share * (1 - share) / np.maximum(effective, 1))
    return float(
        np.where(effective > 0, errors, np.abs(share - np.bincount(labels, mixture.share))).max()
    )


def diagnose(
    draws: Float[np.ndarray, "chain draw free"],
    diverging: np.ndarray,
    mixture: Mixture | None = None,
) -> Diagnostics:
    error = 0.0 if mixture is None else mode_error(mixture, draws)
    return Diagnostics(*_statistics(draws), float(diverging.mean()), error)
