"""The gas of places with different relative velocities, for a process that depends on that.

The gas is solved at a few speeds. Its T21 there, less that of the typical gas, is expanded in the
Laguerre polynomials of v^2, whose correlations are powers of xi_eta (Munoz, Kovetz and Ali-Haimoud
2015; Munoz 2019).
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..cosmology.linear import Linear
from ..cosmology.velocity import VelocityGrid, eta_correlation, velocity_grid
from ..inputs.settings import Resolution
from ..numerics import AnyArray
from ..numerics.hankel import to_spectrum
from ..numerics.splines import lagrange
from ..stars.velocity_block import speed_rule

SPEEDS, ORDERS = 6, (1, 2, 3, 4, 5, 6)

ByZ = Float[Array, " z"]
BySpeed = Float[Array, "speed z"]
Spectrum = Float[Array, "z k"]


def speeds(resolution: Resolution) -> tuple[np.ndarray, np.ndarray]:
    """In units of the rms, and their weights: for the mean, and for each of `ORDERS`."""
    return speed_rule(resolution.count(SPEEDS), ORDERS)


class EtaGrid(NamedTuple):
    velocity: VelocityGrid
    to_output: Float[AnyArray, "r k"]


def eta_grid(k: Float[np.ndarray, " k"], resolution: Resolution) -> EtaGrid | None:
    """None in a model without spectra."""
    if not len(k):
        return None
    grid = velocity_grid(resolution.precision)
    return EtaGrid(grid, to_spectrum(np.asarray(grid.r), k))


def eta_spectra(linear: Linear, grid: EtaGrid | None) -> Float[Array, "order k"]:
    """Delta^2 of (1.5 xi_eta)^m."""
    if grid is None:
        return jnp.zeros((len(ORDERS), 0))
    xi = 1.5 * eta_correlation(grid.velocity, linear)
    return jnp.stack([xi**m for m in ORDERS]) @ grid.to_output


class NoSpread(eqx.Module):
    """The gas is the same at every speed."""

    def t21(self, neutral: ByZ) -> float:
        return 0.0

    def power(self, neutral: ByZ, by_eta: Spectrum | float) -> float:
        return 0.0

    def averaged(self, outputs: dict[str, Array]) -> dict[str, Array]:
        return outputs


class Spread(NamedTuple):
    resolution: Resolution
    spectra: Float[Array, "order k"]
    excess: BySpeed  # of T21 [mK] outside bubbles, over that of the typical gas
    t_k: BySpeed
    x_e: BySpeed

    def _moments(self, values: BySpeed) -> Float[Array, "z order"]:
        return values.T @ speeds(self.resolution)[1]

    def t21(self, neutral: ByZ) -> ByZ:
        """What the global signal gains, if this share of the gas is outside bubbles."""
        return neutral * self._moments(self.excess)[:, 0]

    def power(self, neutral: ByZ, by_eta: Spectrum | float) -> Spectrum:
        """What Delta^2_21 gains. `by_eta` is the sources' own term of first order."""
        terms = neutral[:, None] * self._moments(self.excess)[:, 1:]
        return terms**2 @ self.spectra + 2 * terms[:, :1] * by_eta * self.spectra[:1]

    def averaged(self, outputs: dict[str, Array]) -> dict[str, Array]:
        """The outputs of the typical gas, with true means where those are known."""
        t_k, x_e = (self._moments(values)[:, 0] for values in (self.t_k, self.x_e))
        return outputs | {"t_k": t_k, "t_x": outputs["t_x"] + t_k - outputs["t_k"], "x_e": x_e}

    def at(self, speed: Float[np.ndarray, " point"]) -> Float[Array, "z point"]:
        """`excess` at any speeds. It is held beyond the nodes."""
        nodes = np.log1p(speeds(self.resolution)[0])
        place = np.clip(np.log1p(speed), nodes[0], nodes[-1])
        return self.excess.T @ lagrange(nodes / nodes[-1], place / nodes[-1]).T
