"""The excursion set, in many small steps of ln S, on one even grid in W/sqrt(S)."""

from typing import NamedTuple

import numpy as np

from .stars import K_LAST

K_FIRST = 0.005  # [1/Mpc]: the walk meets no barrier before this
LEVELS = 441
X, DX = np.linspace(-7, 11, 541, retstep=True)
NEAR = 2.0  # in rms. A step that starts or ends further below the barrier has not touched it


def unabsorbed(y):
    return 3 * (2 - np.exp(-y) * (y**2 + 2 * y + 2)) / y**3


class Walk:
    """The levels at one redshift, and the steps between them of the points outside bubbles."""

    def __init__(self, theory, z, filling, bias, mean_free_path):
        today = np.geomspace(theory.variance(K_FIRST), theory.variance(K_LAST), LEVELS)
        self.k, self.s = theory.wavenumber(today), theory.growth(z) ** 2 * today
        self.w, self.bias = np.outer(np.sqrt(self.s), X), bias
        ln_photons = np.log(filling * unabsorbed(2.418 / self.k / mean_free_path))
        barrier = (-ln_photons + (bias**2 - 1) * self.s / 2) / (bias - 1)
        self.gap = barrier[:, None] - self.w

        # In these units, every step has the same Gaussian.
        kept = self.s[0] / self.s[1]
        exponent = (X[None, :] - np.sqrt(kept) * X[:, None]) ** 2 / (2 * (1 - kept))
        gaussian = DX * np.exp(-exponent) / np.sqrt(2 * np.pi * (1 - kept))
        self.gaussian = np.where(exponent < 50, gaussian, 0)

        self.mass = np.zeros_like(self.w)  # the probability of each node, at each level
        self.mass[0] = DX * np.exp(-(X**2) / 2) / np.sqrt(2 * np.pi) * (self.gap[0] > 0)
        for level in range(LEVELS - 1):
            self.mass[level + 1] = self.forward(level, self.mass[level])

    def _touched(self, level):
        """Near the barrier, the part of the Gaussian whose Brownian bridge has crossed it.

        The rows go on a few nodes past the barrier, so that an expectation has a slope there.
        """
        before, after, rms = self.gap[level], self.gap[level + 1], np.sqrt(self.s[level])
        rows = np.flatnonzero((before > -3 * DX * rms) & (before < NEAR * rms))
        columns = np.flatnonzero((after > 0) & (after < NEAR * rms))
        exponent = -2 * np.outer(before[rows], after[columns]) / (self.s[level + 1] - self.s[level])
        return rows, columns, self.gaussian[np.ix_(rows, columns)] * np.exp(exponent)

    def forward(self, level, mass):
        """Probabilities at the next level."""
        rows, columns, touched = self._touched(level)
        found = mass @ self.gaussian
        found[..., columns] -= mass[..., rows] @ touched
        return found * (self.gap[level + 1] > 0)

    def backward(self, level, values):
        """The expectations of values at the next level, which are 0 in a bubble."""
        rows, columns, touched = self._touched(level)
        found = (values * (self.gap[level + 1] > 0)) @ self.gaussian.T
        found[..., rows] -= values[..., columns] @ touched.T
        return found

    def slope(self, values):
        """In W, of a table by level and node."""
        return np.gradient(values, DX, axis=-1) / np.sqrt(self.s)[:, None]

    def lognormal(self, bias):
        return np.exp(bias * self.w - bias**2 * self.s[:, None] / 2)

    def neutral_fraction(self, shift=0.0):
        """1 - eta N/rho, of a survivor that ends this far above each node."""
        return -np.expm1((self.bias - 1) * (shift - self.gap[-1]))

    def neutral_means(self):
        """By mass, and by volume."""
        by_volume = self.mass[-1] * self.neutral_fraction()
        return by_volume @ self.lognormal(1.0)[-1], by_volume.sum()

    def expectations(self, last):
        """At each level, of these values at the end."""
        found = [last]
        for level in reversed(range(LEVELS - 1)):
            found.append(self.backward(level, found[-1]))
        return np.array(found[::-1])


class Field(NamedTuple):
    """A field that the sources drive, floor + amplitude E, by level and node."""

    lognormal: np.ndarray  # E
    window: np.ndarray  # that of the step that starts at each level
    gain: np.ndarray  # of the floor, on arrival at each level
    floor: np.ndarray  # its mean over the survivors
    # At each last node: the other term, and the mean floor's factors one rms to either side.
    following: np.ndarray
    sides: np.ndarray
    bias: float


def driven_field(walk, mean, k, window):
    """The walk takes the least falling window that is nowhere below this one, which starts at 0."""
    places = np.concatenate([[0], np.sqrt(walk.k[1:] * walk.k[:-1]), walk.k[-1:]])
    falling = np.maximum.accumulate(np.maximum(np.interp(places, k, window), 0)[::-1])[::-1]
    bias, amplitude = falling[0] / mean, mean * falling / falling[0]
    lognormal = walk.lognormal(bias)
    gain = -np.diff(amplitude)[:, None] * lognormal
    weighted, squared = walk.mass * gain, walk.mass[0] * gain[0] ** 2
    for level in range(1, LEVELS):
        earlier, squared = walk.forward(level - 1, np.array([weighted[level - 1], squared]))
        squared += gain[level] * (2 * earlier + weighted[level])
        weighted[level] += earlier
    floor = weighted / np.maximum(walk.mass, 1e-100)

    # The floor is taken as lognormal, and as two values that keep its mean.
    ratio = squared / np.maximum(walk.mass[-1], 1e-100) / np.maximum(floor[-1] ** 2, 1e-200)
    sides = 1 + np.outer([1, -1], np.tanh(np.sqrt(np.log(np.maximum(ratio, 1)))))
    following = amplitude[-1] * lognormal[-1]
    return Field(lognormal, falling[1:, None], gain, floor, following, sides, bias)


def integrand(walk, fields, value, by_density, by_fields):
    """u, h_W and each field's h_a, for an F with this value and these slopes at the end.

    `by_density` is at fixed floors. F is linear in those, so u is a constant plus each floor times
    E[dF/da | W].
    """
    slopes = [walk.expectations(slope) for slope in by_fields]
    constant = np.zeros_like(walk.w)
    constant[-1] = value - sum(f.floor[-1] * g[-1] for f, g in zip(fields, slopes, strict=True))
    gained = sum(f.gain * g for f, g in zip(fields, slopes, strict=True))
    for level in reversed(range(LEVELS - 1)):
        constant[level] = walk.backward(level, constant[level + 1] + gained[level + 1])

    u, h_w, h_a = constant.copy(), walk.slope(constant), []
    for field, slope in zip(fields, slopes, strict=True):
        h_a.append(field.lognormal * slope)
        u += field.floor * slope
        h_w += field.floor * walk.slope(slope) - field.window * h_a[-1]
    h_w[-1] = by_density - sum(f.window[-1] * h[-1] for f, h in zip(fields, h_a, strict=True))
    return u, h_w, h_a
