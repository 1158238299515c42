"""Modes that the tempering lost, found by climbing from all over the prior.

Tempering loses a narrow mode, which has next to no weight until beta is nearly 1. A climb needs
only to start in its basin.
"""

import math
from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from .mixture import ByPosition, Mixture, Positions

# ln of the posterior in u, without its constant, and its gradient.
Slope = Callable[[Positions], tuple[ByPosition, Positions]]

FIRST_STEPS, MOST_STEPS = 4, 35
BLIND, PROMISING = 1 / 8, 1 / 16  # of the starts: these go on after the first steps
FLAT = 0.02  # of ln posterior, that a climb may still expect to gain at its end
LONGEST_STEP = 0.5
UNCOVERED = 30.0  # the posterior's density over the proposal's, above which a peak is new
LEAST_MASS = 1e-4  # of the evidence so far
MOST_PEAKS = 32
DIFFERENCE = 1e-5


def climb(slope: Slope, start: Positions, steps: int) -> tuple[Positions, ByPosition]:
    """BFGS within a trusted radius, from all the points at once, so that they share each batch."""
    u, (height, gradient) = start.copy(), map(np.array, slope(start))
    inverse, radius = np.tile(np.eye(u.shape[1]), (len(u), 1, 1)), np.full(len(u), LONGEST_STEP)
    unscaled, going = np.ones(len(u), bool), np.flatnonzero(np.isfinite(height))
    for _ in range(steps):
        step = np.einsum("pij,pj->pi", inverse[going], gradient[going])
        unfinished = np.sum(step * gradient[going], axis=1) > 2 * FLAT
        if not len(going := going[unfinished]):
            break
        length = np.linalg.norm(step := step[unfinished], axis=1)
        step *= np.minimum(radius[going] / length, 1)[:, None]
        found, new = slope(u[going] + step)

        change = gradient[going] - new
        curved = np.isfinite(found) & (np.sum(step * change, axis=1) > 0)
        rows, s, y = going[curved], step[curved, :, None], change[curved, :, None]
        inverse[rows] *= np.where(unscaled[rows, None, None], s.mT @ y / (y.mT @ y), 1)
        turn = np.eye(u.shape[1]) - s @ y.mT / (s.mT @ y)
        inverse[rows], unscaled[rows] = (
            turn @ inverse[rows] @ turn.mT + s @ s.mT / (s.mT @ y),
            False,
        )

        rose, length = found > height[going], np.minimum(length, radius[going])
        inverse[going[rose & ~curved]] *= 2
        radius[going] = np.where(rose, np.minimum(2 * radius[going], LONGEST_STEP), length / 4)
        rows = going[rose]
        u[rows], height[rows], gradient[rows] = u[rows] + step[rose], found[rose], new[rose]
    return u, height


def _laplace(slope: Slope, peak: Float[np.ndarray, " free"]) -> Mixture:
    """One component with the curvature here. In no direction is it wider than the prior."""
    steps = DIFFERENCE * np.eye(len(peak))
    below, above = np.split(slope(np.vstack([peak - steps, peak + steps]))[1], 2)
    curvature = (below - above) / (2 * DIFFERENCE)
    values, vectors = np.linalg.eigh((curvature + curvature.T) / 2)
    root = np.linalg.qr((vectors / np.sqrt(np.maximum(np.abs(values), 1))).T).R.T
    return Mixture(np.ones(1), peak[None], (root * np.sign(np.diag(root)))[None])


def new_peaks(slope: Slope, start: Positions, known: Mixture, ln_evidence: float) -> Mixture:
    """A component for each optimum that a proposal does not cover, and whose weight may matter."""
    blind, promising = (math.ceil(share * len(start)) for share in (BLIND, PROMISING))
    # A few steps from many points find a small basin. A slow climb shows no promise so early.
    u, height = climb(slope, start[blind:], FIRST_STEPS)
    chosen = u[np.argsort(known.ln_density(u) - height)[:promising]]
    u, height = climb(slope, np.vstack([start[:blind], chosen]), MOST_STEPS)
    ln_density = height - ln_evidence - u.shape[1] / 2 * np.log(2 * np.pi)
    ln_covered, found = known.ln_density(u), [Mixture.empty(u.shape[1])]
    for _ in range(MOST_PEAKS):
        if not (uncovered := ln_density - ln_covered > np.log(UNCOVERED)).any():
            break
        peak = _laplace(slope, u[best := np.argmax(np.where(uncovered, height, -np.inf))])
        ln_mass = ln_density[best] - peak.ln_heights()[0]
        ln_covered = np.logaddexp(ln_covered, ln_mass + peak.ln_density(u))
        found += [peak] * bool(ln_mass > np.log(LEAST_MASS))
    peaks = Mixture(*map(np.concatenate, zip(*found, strict=True)))
    return peaks._replace(share=peaks.share / max(len(peaks.share), 1))
