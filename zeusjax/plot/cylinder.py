"""The power across and along the line of sight, with the wedge that foregrounds fill."""

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from ..core.constants import C_KM_S
from ..core.errors import InputError
from ..inputs.axes import Axis, checked_axis
from ..signal import Signal
from .signal import POWER_LABEL

BUFFER = 0.068  # [1/Mpc], the 0.1 h/Mpc of moderate foregrounds (Pober et al. 2014)
CELLS = 80


def cylindrical_figure(signal: Signal, z: float, *, buffer: float = BUFFER) -> Figure:
    """Delta^2(k_perp, k_par) at one of the signal's redshifts, and the wedge of the horizon.

    The wedge is below k_par = k_perp H D/(c (1 + z)), with the comoving distance D.

    Args:
        buffer: How far the foregrounds reach beyond the horizon [1/Mpc].
    """
    if signal.k is None or signal.hubble is None or signal.distance is None:
        raise InputError("The figure needs k, the multipoles, and the outputs hubble and distance.")
    z = float(checked_axis("z", z, Axis(0, np.inf, 1))[0])
    buffer = float(checked_axis("buffer", buffer, Axis(0, 5, 1, " /Mpc"))[0])
    if not (rows := np.flatnonzero(np.isclose(np.asarray(signal.z), z))).size:
        raise InputError(f"z = {z:g} is not one of the signal's redshifts.")
    k = np.geomspace(np.min(signal.k), np.max(signal.k), CELLS) / np.sqrt(2)
    power = np.asarray(signal.cylindrical(k, k)[rows[0]])
    if not (power > 0).any():
        raise InputError(f"The signal has no power at z = {z:g}.")
    horizon = k * float(signal.hubble[rows[0]] * signal.distance[rows[0]]) / (C_KM_S * (1 + z))

    figure = Figure(figsize=(5.2, 4.2), layout="constrained")
    axes = figure.add_subplot(xscale="log", yscale="log", title=f"$z$ = {z:.4g}")
    mesh = axes.pcolormesh(k, k, power.T, norm=LogNorm(), shading="gouraud", rasterized=True)
    figure.colorbar(mesh, label=POWER_LABEL)
    axes.fill_between(k, k[0], horizon + buffer, color="w", alpha=0.45, linewidth=0)
    axes.plot(k, horizon, "k", label="horizon")
    axes.plot(k, horizon + buffer, "k--", label="edge of the foregrounds")
    axes.set(xlim=k[[0, -1]], xlabel=r"$k_\perp$ [1/Mpc]")
    axes.set(ylim=k[[0, -1]], ylabel=r"$k_\parallel$ [1/Mpc]")
    axes.legend(loc="lower right", fontsize=8)
    return figure
