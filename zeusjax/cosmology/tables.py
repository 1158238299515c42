"""What is kept of a CLASS run, and its expansion in omega_b, omega_cdm and h."""

from collections.abc import Sequence
from itertools import combinations, combinations_with_replacement
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..core.constants import Z_COUPLED, Z_END, Z_SPECTRUM
from ..numerics import AnyArray
from ..numerics.quadrature import radau_nodes

# ln(1 + z) of the background tables, and of the matter spectrum. The first of each is z = 0.
BACKGROUND_STEP = np.log(101) / 255
BACKGROUND_NODES = BACKGROUND_STEP * np.arange(np.log1p(Z_COUPLED) // BACKGROUND_STEP + 3)
Z_BACKGROUND = float(np.expm1(BACKGROUND_NODES[-1]))
SPECTRUM_SPAN = np.log(1 + Z_SPECTRUM)
SPECTRUM_NODES = radau_nodes(10)

# ln(k r_s): at fixed k r_s the acoustic peaks stay put as cosmology changes.
LN_K_RS = np.concatenate(
    [np.arange(-5.0, 0.5, 0.1), np.arange(0.5, 4.69, 0.02), np.arange(4.7, 12.3, 0.1)]
)

# The gas is tabulated up to k = 15/Mpc, at these fractions of the way through its ln(1 + z).
GAS_LN_K_RS = LN_K_RS[LN_K_RS < 7.8]
GAS_ENDS = np.log1p([Z_END, Z_COUPLED])
GAS_NODES = (1 - np.cos(np.linspace(0, np.pi, 19))) / 2

PRIMORDIAL = {"A_s": 2.100549e-9, "n_s": 0.9660499}  # of every table; others are a rescaling
REACH = {"omega_b": 0.05, "omega_cdm": 0.05, "h": 0.1}  # of the expansion, as a fraction


class Departures(NamedTuple):
    """What extra settings of CLASS change, in the parts of the model that assume standard ones."""

    ln_brightness: Float[AnyArray, "*term background_z"]  # of T_0
    ln_shape: Float[AnyArray, "*term k"]  # Delta^2_m/D^2 at cosmic dawn, over that today
    curvature: Float[AnyArray, "*term"]  # Omega_k H_0^2/c^2 [1/Mpc^2]
    # Delta^2_m over that of cold dark matter, up to a smooth factor. None under standard settings.
    ln_cut: Float[AnyArray, "*term k"] | None = None


class Tables(NamedTuple):
    """Linear theory in one cosmology, in the form that is expanded."""

    ln_omega_b: Float[AnyArray, "*term"]
    ln_omega_m: Float[AnyArray, "*term"]
    ln_sound_horizon: Float[AnyArray, "*term"]  # [Mpc], at the drag redshift
    y_he: Float[AnyArray, "*term"]
    t_cmb: Float[AnyArray, "*term"]  # [K]
    k_pivot: Float[AnyArray, "*term"]  # [1/Mpc]
    # Logarithms of H [1/yr], conformal time [Mpc], D, -dD/dz, T_ad [K] and x_rec.
    ln_background: Float[AnyArray, "*term background_z 6"]
    ln_matter: Float[AnyArray, "*term k spectrum_z"]  # ln(Delta^2_m / D^2)
    velocity: Float[AnyArray, "*term k"]  # signed square root of Delta^2_v
    # The fields of `GasFields`, times (1 + z), over the density of all matter today.
    gas: Float[AnyArray, "*term gas_k gas_z 4"]
    departures: Departures


def standard_tables(arrays: Sequence[np.ndarray]) -> Tables:
    """From the arrays of all the fields but `departures`, which are 0 under standard settings."""
    named = dict(zip(Tables._fields[:-1], arrays, strict=True))
    like = named["ln_background"][..., 0], named["velocity"], named["y_he"]
    return Tables(**named, departures=Departures(*map(np.zeros_like, like)))


def stencil() -> Float[np.ndarray, "run 3"]:
    """Steps in the logarithms of the parameters of `REACH`, at which CLASS is run."""
    axes = np.diag(list(REACH.values()))
    steps = [*axes, *(a + b for a, b in combinations(axes, 2))]
    return np.array([sign * step for step in steps for sign in (1, -1)])


def monomials(step: Float[AnyArray, " 3"]) -> list[AnyArray]:
    """The nine terms of first and second order."""
    return [*step, *(a * b for a, b in combinations_with_replacement(step, 2))]


def fit_expansion(centre: Tables, runs: Sequence[Tables]) -> Tables:
    """Taylor coefficients, by central differences, along a new leading axis of every table."""
    steps = stencil()
    design = np.array([monomials(step) for step in steps])
    # The slopes come from the runs along the axes alone, where third-order terms are smallest.
    on_axis = np.count_nonzero(steps, axis=1) == 1
    solve = np.linalg.pinv(design)
    solve[:3] = np.linalg.pinv(steps * on_axis[:, None])
    return jax.tree.map(lambda c, *r: np.tensordot(solve, np.stack(r) - c, 1), centre, *runs)


def expand(centre: Tables, coefficients: Tables, step: Float[Array, " 3"]) -> Tables:
    """The tables one `step` away, in the logarithms of the parameters of `REACH`."""
    terms = jnp.stack(monomials(step))
    return jax.tree.map(lambda c, t: c + jnp.tensordot(terms, t, 1), centre, coefficients)
