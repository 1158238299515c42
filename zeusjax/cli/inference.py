"""The commands that take a problem file. Their imports wait, so that `run` starts quickly."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import jax
import numpy as np

from ..cases.description import CaseText, describe
from ..core.errors import InputError
from ..core.progress import waiting
from .cluster import join_processes
from .common import Cases, Changes, Names, Quiet, Seed, beside, check_outputs, overrides, start_jax

if TYPE_CHECKING:
    from ..inference import Problem

EMPTY_CASE = "[model]"  # which leaves every value at its default
LISTED = 5  # of the models of a sweep that have no answer


def load(cases: tuple[str, ...], changes: list[str] | None, out: Path, *figures: Path) -> "Problem":
    if not cases:
        raise InputError("Give a problem file: a case file with [free] and [[data]] tables.")
    description = describe(cases, overrides(changes))
    check_outputs(description.inputs(), out, *figures)
    from ..inference import load_problem

    problem = load_problem(*cases, overrides=overrides(changes))
    check_outputs([], out, *figures)  # now also against the files that the data led to
    return problem


def fit(
    *problem: Cases,
    changes: Changes = None,
    out: Path = Path("best.toml"),
    starts: int = 8,
    seed: Seed = 0,
    quiet: Quiet = False,
) -> None:
    """Find the maximum of the posterior, and list the other optima that were found.

    Args:
        out: A case file for the best point.
        starts: The number of starting points.
    """
    start_jax()
    loaded = load(problem, changes, out)
    from ..inference import fit

    best = fit(loaded, out, starts=starts, seed=seed, progress=not quiet)
    print(best, f"Wrote {out}", sep="\n")


def fisher(
    *problem: Cases,
    changes: Changes = None,
    out: Path = Path("fisher.nc"),
    plot: Path | None = None,
    log10: Names = None,
    inverse: Names = None,
    quiet: Quiet = False,
) -> None:
    """Forecast the errors of the free parameters, at their values in the case.

    Args:
        out: A NetCDF file for the Fisher matrix and the covariance.
        plot: An image file for the ellipses. The default is beside the result.
        log10: A free parameter to take in its logarithm. Repeatable.
        inverse: One to take in its inverse, as for the mass of warm dark matter. Repeatable.
    """
    start_jax()
    plot = plot or beside(out, "_ellipses.png")
    loaded = load(problem, changes, out, plot)
    from ..inference.forecasting import fisher, summary
    from ..io.figures import save_figure
    from ..io.netcdf import write_netcdf
    from ..plot.posterior import ellipse_figure

    for name in set(log10 or ()) & set(inverse or ()):
        raise InputError(f"{name} cannot be taken both in its logarithm and in its inverse.")
    coordinates = dict.fromkeys(log10 or (), "log10") | dict.fromkeys(inverse or (), "inverse")
    forecast = fisher(loaded, coordinates=coordinates, progress=not quiet)
    write_netcdf(out, forecast)
    save_figure(ellipse_figure(forecast), plot)
    print(summary(loaded, forecast), f"Wrote {out}", f"Wrote {plot}", sep="\n")


def _with_figures(
    draw: Callable,
    cases: tuple[str, ...],
    changes: list[str] | None,
    out: Path,
    plot: Path | None,
    quiet: bool,
) -> None:
    """Run `draw(problem)`, print its summary, and draw its chain."""
    corner, predictive = plot or beside(out, "_corner.png"), beside(out, "_predictive.png")
    loaded = load(cases, changes, out, corner, predictive)
    from ..inference import summary
    from ..io.figures import save_figure
    from ..plot.posterior import corner_figure, predictive_figure

    print(summary(chain := draw(loaded)))
    with waiting("drawing", not quiet):
        save_figure(corner_figure(loaded, chain), corner)
        save_figure(predictive_figure(loaded, chain), predictive)
    print(*(f"Wrote {path}" for path in (out, corner, predictive)), sep="\n")


def sample(
    *problem: Cases,
    changes: Changes = None,
    out: Path = Path("chain.nc"),
    plot: Path | None = None,
    effective: int = 1000,
    draws: int | None = None,
    chains: int = 4,
    warm_up: int = 400,
    particles: int | None = None,
    target_acceptance: float | None = None,
    seed: Seed = 0,
    quiet: Quiet = False,
) -> None:
    """Sample the posterior, with all its modes. If it is killed, run it again to go on.

    Args:
        out: A NetCDF file for the chains, which ArviZ opens.
        plot: An image file for the corner plot. It and the predictive plot go beside the result.
        effective: Draw until each parameter has this many effective samples, and R-hat < 1.01.
        draws: Or else draw this many in each chain.
        chains: The number of chains.
        warm_up: The draws of each chain from which the moves are tuned.
        particles: Those that search the prior for modes: 1,024, or 100 a parameter.
        target_acceptance: Turns NUTS on. Higher values diverge less. Its usual value is 0.9.
    """
    start_jax(device_per_core=True)
    from ..inference import sample

    draw = partial(
        sample,
        out=out,
        particles=particles,
        target_acceptance=target_acceptance,
        seed=seed,
        progress=not quiet,
        effective=effective,
        draws=draws,
        chains=chains,
        warm_up=warm_up,
    )
    _with_figures(draw, problem, changes, out, plot, quiet)


def evidence(
    *problem: Cases,
    changes: Changes = None,
    out: Path = Path("evidence.nc"),
    plot: Path | None = None,
    error: float = 0.1,
    warm_up: int = 400,
    particles: int | None = None,
    seed: Seed = 0,
    quiet: Quiet = False,
) -> None:
    """Find ln Z, with its error and draws. If it is killed, run it again to go on.

    Args:
        out: A NetCDF file: a chain, with the attributes log_evidence and log_evidence_error.
        plot: An image file for the corner plot. It and the predictive plot go beside the result.
        error: Draw until that of ln Z is below this.
        warm_up: The draws of each chain from which the moves are tuned.
        particles: Those that search the prior for modes: 1,024, or 100 a parameter.
    """
    start_jax(device_per_core=True)
    from ..inference import evidence

    draw = partial(
        evidence,
        out=out,
        error=error,
        warm_up=warm_up,
        particles=particles,
        seed=seed,
        progress=not quiet,
    )
    _with_figures(draw, problem, changes, out, plot, quiet)


def sweep(
    *problem: Cases,
    changes: Changes = None,
    out: Path = Path("sweep.nc"),
    samples: int | None = None,
    points: Path | None = None,
    seed: Seed = 0,
    quiet: Quiet = False,
    distributed: bool = False,
    coordinator: str | None = None,
    processes: int | None = None,
    process_id: int | None = None,
) -> None:
    """Evaluate the model at many points. If it is killed, run it again to go on.

    Args:
        out: A NetCDF file for the points and their outputs.
        samples: The size of a Sobol design over the priors.
        points: In its place, a table with a column for each dotted name.
        distributed: Share the work among the tasks of srun, or of Open MPI 4's mpirun.
        coordinator: Or among any processes: HOST:PORT of the first.
        processes: Their number. Under MPI or SLURM it may be left out.
        process_id: That of this one, from 0. Likewise.
    """
    start_jax(device_per_core=True)
    if distributed or (coordinator, processes, process_id) != (None, None, None):
        join_processes(coordinator, processes, process_id)
    check_outputs(filter(None, [points]), out)
    loaded = load(problem or (CaseText(EMPTY_CASE),) * (points is not None), changes, out)
    import xarray

    from ..inference import sweep
    from ..io.netcdf import ENGINE

    sweep(loaded, out, samples=samples, points=points, seed=seed, progress=not quiet)
    if jax.process_index() == 0:
        with xarray.open_dataset(out, engine=ENGINE) as data:
            count, good = data.sizes["sample"], int(data.ok.sum())
            rough = good - int(data.get("resolved", data.ok).sum())
            failed = np.flatnonzero(~data.ok.values)[:LISTED]
            causes = data.cause[failed].values
        print(f"{count} models, of which {good} are ok")
        for row, cause in zip(failed, causes, strict=True):
            print(f"  sample {row}: {cause}")
        if count - good > LISTED:
            print("  The variable `cause` has the others.")
        if rough:
            print(f"{rough} of those are not `resolved`: compare them with a higher precision")
        print(f"Wrote {out}")
