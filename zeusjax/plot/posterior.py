"""Figures of forecasts and chains."""

import numpy as np
import xarray
from matplotlib.figure import Figure
from matplotlib.patches import Ellipse
from matplotlib.ticker import MaxNLocator

from ..inference.problems.problem import Problem
from ..io.figures import as_text

CHI_68_95 = (1.515, 2.486)  # radii that hold these fractions of a two-dimensional Gaussian


def _square_figure(count: int) -> Figure:
    side = max(1.7 * count + 0.8, 4)
    return Figure(figsize=(side, side))


def ellipse_figure(forecast: xarray.Dataset) -> Figure:
    """The 68% and 95% regions of each pair of parameters that the forecast constrains."""
    kept = np.flatnonzero(np.isfinite(forecast.sigma.values))
    names, centre, sigma = (forecast[name].values for name in ("parameter", "value", "sigma"))
    figure = _square_figure(len(kept))
    if not len(kept):
        figure.text(0.5, 0.5, "Every parameter is degenerate.", ha="center")
        return figure
    figure.set_layout_engine("constrained")
    t = np.linspace(-3.5, 3.5, 100)
    for (row, column), axes in np.ndenumerate(figure.subplots(len(kept), len(kept), squeeze=False)):
        i, j = kept[column], kept[row]
        axes.set_visible(column <= row)
        axes.set(xlim=centre[i] + t[[0, -1]] * sigma[i], xlabel=as_text(names[i]))
        if i == j:
            axes.plot(centre[i] + t * sigma[i], np.exp(-(t**2) / 2))
            axes.set(yticks=[])
        else:
            axes.set(ylim=centre[j] + t[[0, -1]] * sigma[j], ylabel=as_text(names[j]))
            r = forecast.covariance.values[i, j] / (sigma[i] * sigma[j])
            for radius, alpha in zip(CHI_68_95, (0.7, 0.3), strict=True):
                width, height = 2 * radius * np.sqrt([1 + r, 1 - r]) / 7
                shape = Ellipse((0.5, 0.5), width, height, angle=45, alpha=alpha, linewidth=0)
                axes.add_artist(shape).set_transform(axes.transAxes)
            axes.yaxis.set_major_locator(MaxNLocator(3))
        axes.xaxis.set_major_locator(MaxNLocator(3))
        axes.tick_params(labelsize=8)
        axes.label_outer()
    return figure


def corner_figure(problem: Problem, chain: xarray.DataTree) -> Figure:
    """The marginal posteriors, with 68% and 95% contours, on each prior's scale."""
    import corner

    columns, labels = [], []
    for name, prior in zip(problem.names, problem._priors, strict=True):
        draws = np.ravel(chain["posterior"].to_dataset()[name])
        columns.append(np.log10(draws) if prior.is_log else draws)
        labels.append(as_text(f"log10 {name}" if prior.is_log else name))
    return corner.corner(
        np.column_stack(columns),
        labels=labels,
        levels=(0.68, 0.95),
        range=[(x.min() - 1e-12, x.max() + 1e-12) for x in columns],
        smooth=1.0,
        plot_datapoints=False,
        fill_contours=True,
        color="C0",
        max_n_ticks=3,
        quiet=True,
        fig=_square_figure(len(labels)),
    )


def predictive_figure(problem: Problem, chain: xarray.DataTree) -> Figure:
    """Each data set, over the central 90% of the model at the same points."""
    shown = {name: s for name, one in problem.data.items() if (s := one.shown()) is not None}
    columns = min(max(len(shown), 1), 3)
    rows = max(-(-len(shown) // columns), 1)
    figure = Figure(figsize=(5.5 * columns, 4.2 * rows), layout="constrained")
    for place, (name, data) in enumerate(shown.items(), 1):
        axes = figure.add_subplot(
            rows, columns, place, title=as_text(f"{name}: data, and 90% of models")
        )
        low, high = np.percentile(chain["prediction"].to_dataset()[name], [5, 95], axis=0)
        groups = np.unique(data.group)
        for i, group in enumerate(groups):
            (rows_of,) = np.nonzero(data.group == group)
            at = rows_of[np.argsort(data.x[rows_of])]
            colour, label = f"C{i % 10}", f"$z$ = {group:.3g}" if len(groups) > 1 else None
            axes.fill_between(data.x[at], low[at], high[at], color=colour, alpha=0.3, linewidth=0)
            axes.vlines(data.x[at], low[at], high[at], color=colour, alpha=0.3, linewidth=5)
            marker = "v" if data.error is None else "."
            error = None if data.error is None else data.error[:, at]
            axes.errorbar(data.x[at], data.y[at], error, fmt=marker, color=colour, label=label)
        axes.set(xlabel=data.x_label, ylabel=data.y_label)
        if data.logarithmic:
            axes.set_yscale("log")
        if 1 < len(groups) <= 20:
            axes.legend(frameon=False, fontsize=8, loc="upper left", bbox_to_anchor=(1, 1))
    return figure
