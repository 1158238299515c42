"""The figure of a prediction: each output's median, within its 68% and 95% bands."""

from collections.abc import Iterator

import numpy as np
import xarray
from matplotlib.axes import Axes
from matplotlib.figure import Figure

CURVES = 3  # of an output with two axes, in each panel
LOG_AXES = ("k", "r_bubble")
DECADES = 6


def _label(variable: xarray.DataArray) -> str:
    unit = variable.attrs["units"]
    return variable.attrs["long_name"] + ("" if unit == "1" else f" [{unit}]")


def _curves(bands: xarray.DataArray, along: str) -> Iterator[tuple[xarray.DataArray, str | None]]:
    others = [str(dim) for dim in bands.dims if dim not in ("quantile", along)]
    if not others:
        yield bands, None
        return
    bands = bands.isel({dim: bands.sizes[dim] // 2 for dim in others[1:]})
    rest = "".join(f", {dim} = {float(bands[dim]):.3g}" for dim in others[1:])
    bands, size = bands.sortby(other := others[0]), bands.sizes[others[0]]
    for place in np.unique(((np.arange(CURVES) + 0.5) * size / CURVES).astype(int)):
        yield (one := bands.isel({other: place})), f"{other} = {float(one[other]):.3g}{rest}"


def _draw(axes: Axes, bands: xarray.DataArray, along: str) -> None:
    medians = []
    for place, (curve, label) in enumerate(_curves(bands.sortby(along), along)):
        x, y, colour = curve[along].values, curve.values, f"C{place}"
        fill = axes.fill_between if len(x) > 1 else axes.vlines
        for outer in (0, 1):
            fill(x, y[outer], y[-1 - outer], color=colour, alpha=0.25, linewidth=8 * (len(x) == 1))
        axes.plot(x, y[2], color=colour, label=label, marker="o" * (len(x) < 8))
        medians.append(y[2])
    axes.set(
        xlabel=_label(bands[along]),
        ylabel=_label(bands),
        xscale="log" if along in LOG_AXES else "linear",
    )
    low, high = np.min(medians), np.max(medians)
    if low >= 0 and high > 100 * low and not str(bands.name).startswith(("x_hi", "t21", "bubble")):
        axes.set_yscale("log")
        axes.set_ylim(bottom=max(axes.get_ylim()[0], high / 10**DECADES))
    if bands.ndim > 2:
        axes.legend(frameon=False)


def bands_figure(prediction: xarray.Dataset) -> Figure:
    """A panel for each axis of each output, or a histogram for an output that is one number."""
    panels = []
    for name in (str(name) for name in prediction if f"{name}_bands" in prediction):
        dims = [str(dim) for dim in prediction[name].dims[1:]]
        long = [dim for dim in dims if prediction.sizes[dim] > 1 and dim != "z_uv"]
        panels += [(name, dim) for dim in long or dims[-1:] or [""]]
    columns = min(len(panels), 3)
    rows = -(-len(panels) // columns)
    figure = Figure(figsize=(4.4 * columns, 3.6 * rows), layout="constrained")
    for place, (name, along) in enumerate(panels, 1):
        axes = figure.add_subplot(rows, columns, place)
        if along:
            _draw(axes, prediction[f"{name}_bands"], along)
        else:
            axes.hist(prediction[name].values[prediction.ok.values], 30, histtype="step")
            axes.set(xlabel=_label(prediction[name]), yticks=[])
    return figure
