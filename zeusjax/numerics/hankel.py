"""Hankel transforms and smoothing windows, as matrices on logarithmic grids.

The transforms use the trapezoid rule in ln x, with the Bessel function faded out where the grid
stops resolving it. The fade spans many oscillations, so what it removes integrates to nothing
against any function that the grid does resolve. A matrix depends on the grids alone, and the
transform is then one product in JAX.
"""

import numpy as np
import scipy  # which loads its parts on use: a cached run needs none
from jaxtyping import Float

Values = Float[np.ndarray, "*shape"]


def fade(x: Values, step: float) -> Values:
    """1 where a grid of this step in ln x resolves sin x, and 0 where it would alias."""
    return scipy.special.erfc((x * step - np.pi) / 0.65) / 2


def top_hat(x: Values) -> Values:
    """W(x) = 3 (sin x - x cos x)/x^3."""
    safe = np.maximum(x, 0.05)
    series = 1 - x**2 / 10 + x**4 / 280
    return np.where(x < 0.05, series, 3 * (np.sin(safe) - safe * np.cos(safe)) / safe**3)


def top_hat_slope(x: Values) -> Values:
    """dW/dln x."""
    return 3 * (np.sinc(x / np.pi) - top_hat(x))


def bessel_weights(order: int, x: Values, step: float) -> Values:
    """Weights for the integral of f j_order(x) over ln x, from samples `step` apart."""
    bessel = np.sinc(x / np.pi) if order == 0 else scipy.special.spherical_jn(order, x)
    return step * bessel * fade(x, step)


def to_correlation(
    k: Float[np.ndarray, " k"], r: Float[np.ndarray, " r"], order: int = 0
) -> Float[np.ndarray, "k r"]:
    """xi(r) = int dln k Delta^2(k) j_order(kr) = Delta^2 @ matrix. `k` is even in ln k."""
    step = np.log(k[1] / k[0])
    if len(r) > 2 and np.allclose(np.diff(np.log(r)), step, rtol=1e-9):
        # kr is constant along each antidiagonal.
        x = np.concatenate([k * r[0], k[-1] * r[1:]])
        diagonals = bessel_weights(order, x, step)
        return np.lib.stride_tricks.sliding_window_view(diagonals, len(r)).copy()
    return bessel_weights(order, np.outer(k, r), step)


def to_spectrum(r: Float[np.ndarray, " r"], k: Float[np.ndarray, " k"]) -> Float[np.ndarray, "r k"]:
    """Delta^2(k) = (2 k^3/pi) int dr r^2 xi(r) j_0(kr) = xi @ matrix. `r` is even in ln r."""
    return 2 / np.pi * np.outer(r**3, k**3) * to_correlation(r, k)
