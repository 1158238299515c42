"""The linear temperature and electrons of the gas without stars, from CLASS's baryon density.

With a prime for d/dln a (Naoz and Barkana 2005; Lewis and Challinor 2007), and from 0:

    delta_T' = (2/3) delta_b' + (Gamma_C/H) ((T_gamma/T - 1) delta_x - (T_gamma/T) delta_T)
    delta_x' = (ln x)' (delta_x + delta_b + (dln alpha_B/dln T) delta_T)
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..core.constants import COMPTON_RATE, Z_COUPLED, Z_END
from .tables import GAS_ENDS, GAS_NODES

GAS_STEPS = np.linspace(np.log1p(Z_COUPLED), np.log1p(Z_END) - 0.01, 2000)  # in ln(1 + z)
# Case B recombination goes as t^b/(1 + c t^d), with t = T/1e4 K (Pequignot et al. 1991).
RECOMBINATION_B, RECOMBINATION_C, RECOMBINATION_D = -0.6166, 0.6703, 0.53


class MeanGas(NamedTuple):
    """At `GAS_STEPS`."""

    hubble: np.ndarray  # [1/yr]
    t_k: np.ndarray  # [K]
    x_e: np.ndarray
    t_gamma: np.ndarray
    x_he: float


def _coefficients(
    mean: MeanGas,
) -> tuple[Float[np.ndarray, "step 2 2"], Float[np.ndarray, " step"]]:
    """The matrix that acts on (delta_T, delta_x), and (ln x)'."""
    compton = COMPTON_RATE * mean.t_gamma**4 * mean.x_e / (1 + mean.x_he + mean.x_e) / mean.hubble
    ratio, falling = mean.t_gamma / mean.t_k, np.gradient(np.log(mean.x_e), -GAS_STEPS)
    v = RECOMBINATION_C * (mean.t_k / 1e4) ** RECOMBINATION_D
    slope = RECOMBINATION_B - RECOMBINATION_D * v / (1 + v)
    matrix = np.array([[-compton * ratio, compton * (ratio - 1)], [falling * slope, falling]])
    return np.moveaxis(matrix, -1, 0), falling


def gas_table(
    ln_z: Float[np.ndarray, " time"], baryons: Float[np.ndarray, "k time"], mean: MeanGas
) -> Float[np.ndarray, "k gas_z 4"]:
    """delta_b, delta_b', delta_T and delta_x, times (1 + z). The steps are implicit."""
    from scipy.interpolate import CubicSpline

    order = np.argsort(ln_z)
    spline = CubicSpline(ln_z[order], baryons.T[order])
    density, flow = spline(GAS_STEPS), -spline(GAS_STEPS, 1)
    matrix, falling = _coefficients(mean)
    half = (GAS_STEPS[0] - GAS_STEPS[1]) / 2
    source = half * np.stack([2 / 3 * flow, falling[:, None] * density], axis=1)
    ahead, back = np.eye(2) + half * matrix, np.linalg.inv(np.eye(2) - half * matrix)
    found = np.zeros_like(source)
    for i in range(1, len(GAS_STEPS)):
        found[i] = back[i] @ (ahead[i - 1] @ found[i - 1] + source[i - 1] + source[i])
    fields = np.concatenate([density[:, None], flow[:, None], found], axis=1)
    nodes = GAS_ENDS[0] + np.ptp(GAS_ENDS) * GAS_NODES
    at_nodes = CubicSpline(GAS_STEPS[::-1], fields[::-1])(nodes) * np.exp(nodes)[:, None, None]
    return np.moveaxis(at_nodes, -1, 0)
