"""The figure of a signal."""

from collections.abc import Callable, Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..core.constants import Z_START
from ..core.errors import InputError
from ..signal import Signal
from .limits import LowestLimits

POWER_LABEL = r"$\Delta^2_{21}$ [mK$^2$]"


def nearest(grid: np.ndarray, wanted: list[float]) -> list[int]:
    """The places in `grid` nearest to these values, without repeats."""
    return list(dict.fromkeys(int(np.abs(np.log(grid / value)).argmin()) for value in wanted))


def _line(axes: Axes, x: np.ndarray, y: np.ndarray, style: str = "-", **options: object) -> None:
    order = np.argsort(x)
    axes.plot(x[order], y[order], style, marker="o" if len(x) < 8 else "", **options)  # type: ignore[arg-type]


def _log_scale(axes: Axes, values: np.ndarray, decades: float = 4) -> None:
    if (top := values.max()) > 0:
        axes.set(yscale="log", ylim=(max(values.min() / 2, top / 10**decades), 2 * top))
    axes.legend(frameon=False)


def _redshift_axis(axes: Axes, z: np.ndarray) -> None:
    axes.set(xlabel="redshift $z$")
    if z.max() > 10 * z.min():
        ticks = [tick for tick in (5, 10, 20, 50, 100, 200) if z.min() <= tick <= z.max()]
        axes.set(xscale="log", xticks=ticks, xticklabels=ticks)
        axes.minorticks_off()


def draw_limits(axes: Axes, signal: Signal, limits: Mapping[str, LowestLimits]) -> None:
    """Over the power against redshift."""
    for place, (label, (z, value)) in enumerate(limits.items(), 3):
        if (shown := (z >= float(signal.z.min())) & (z <= float(signal.z.max()))).any():  # type: ignore[union-attr]
            axes.plot(z[shown], value[shown], "v", markersize=4, color=f"C{place}", label=label)
            axes.set_ylim(top=max(axes.get_ylim()[1], 3 * value[shown].max()))
    axes.legend(frameon=False, fontsize=7 if limits else None)


def _global(axes: Axes, signal: Signal) -> None:
    _line(axes, np.asarray(signal.z), np.asarray(signal.t21), color="k")
    axes.axhline(0, color="0.8", linewidth=0.8, zorder=0)
    axes.set(ylabel="$T_{21}$ [mK]")
    _redshift_axis(axes, np.asarray(signal.z))


def _power_by_z(axes: Axes, signal: Signal) -> None:
    z, k, power = map(np.asarray, (signal.z, signal.k, signal.delta_sq_21))
    shown = nearest(k, [0.1, 0.3, 1.0])
    for i in shown:
        _line(axes, z, power[:, i], label=f"$k$ = {k[i]:.2g} /Mpc")
    axes.set(ylabel=POWER_LABEL)
    _redshift_axis(axes, z)
    _log_scale(axes, power[:, shown], 3 if z.max() <= Z_START else 5)


def _power_by_k(axes: Axes, signal: Signal) -> None:
    z, k, power = map(np.asarray, (signal.z, signal.k, signal.delta_sq_21))
    shown = nearest(z, [12, 18, 24])
    for colour, i in enumerate(shown, 3):
        _line(axes, k, power[i], color=f"C{colour}", label=f"$z$ = {z[i]:.3g}")
    if signal.delta_sq_21_vcb is not None and np.any(signal.delta_sq_21_vcb):
        velocity, label = np.asarray(signal.delta_sq_21_vcb)[shown[-1]], "its velocity part"
        _line(axes, k, velocity, "--", color=f"C{len(shown) + 2}", label=label)
    axes.set(xlabel="$k$ [1/Mpc]", ylabel=POWER_LABEL, xscale="log")
    _log_scale(axes, power[shown], 3.5)


def _luminosity(axes: Axes, signal: Signal) -> None:
    z, m_uv, phi = map(np.asarray, (signal.z_uv, signal.m_uv, signal.uvlf))
    shown = nearest(z, [4, 6, 8, 10, 13])
    for i in shown:
        _line(axes, m_uv, phi[i], label=f"$z$ = {z[i]:.3g}")
    axes.set(xlabel=r"$M_\mathrm{UV}$ [mag]", ylabel=r"$\Phi$ [1/Mpc$^3$/mag]")
    _log_scale(axes, phi[shown], 7)


PANELS: list[tuple[str, Callable[[Axes, Signal], None]]] = [
    ("t21", _global),
    ("delta_sq_21", _power_by_z),
    ("delta_sq_21", _power_by_k),
    ("uvlf", _luminosity),
]


def signal_figure(signal: Signal, limits: Mapping[str, LowestLimits] | None = None) -> Figure:
    """T21 against z, the power against z and k, and the luminosity function: those it has."""
    panels = [draw for name, draw in PANELS if getattr(signal, name) is not None]
    if not panels:
        raise InputError("The figure needs one of the outputs t21, delta_sq_21 and uvlf.")
    figure = Figure(figsize=(4 * len(panels), 3.5), layout="constrained")
    for axes, draw in zip(figure.subplots(1, len(panels), squeeze=False)[0], panels, strict=True):
        draw(axes, signal)
        if limits and draw is _power_by_z:
            draw_limits(axes, signal, limits)
    return figure
