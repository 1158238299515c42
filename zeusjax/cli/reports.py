"""The commands that take a chain."""

import runpy
from pathlib import Path
from typing import Annotated, Any

from cyclopts import Parameter

from ..cases.description import describe
from ..core.errors import InputError
from ..core.files import protect
from ..core.progress import waiting
from .common import Cases, Changes, Names, beside, check_outputs, overrides, start_jax
from .inference import load

ChainFile = Annotated[Path, Parameter(help="A result of sample or evidence.")]


def predict(
    chain: ChainFile,
    /,
    *cases: Cases,
    changes: Changes = None,
    output: Names = None,
    draws: int = 1000,
    out: Path | None = None,
    plot: Path | None = None,
) -> None:
    """Compute outputs over the draws of a chain, with their median and bands.

    The grid is the [grid] of the chain's case, under any case files and --set.

    Args:
        output: Its name, such as x_hi. Repeatable. The default is t21 and delta_sq_21.
        draws: The most that are used.
        out: A NetCDF file. The default is CHAIN_prediction.nc.
        plot: An image file. The default is beside the result.
    """
    start_jax(device_per_core=True)
    out = out or beside(chain, "_prediction.nc")
    plot, changed = plot or beside(out, "_bands.png"), overrides(changes)
    check_outputs([chain, *describe(cases, changed).inputs()], out, plot)
    from ..inference.reports.predictions import bands, write_bands
    from ..inference.reports.stored import model_of, open_chain

    grid = {"outputs": output} if output else {}
    with waiting("predict"):
        found = bands(*model_of(open_chain(chain, out, plot), None, grid, cases, changed), draws)
        write_bands(found, out, plot)
    print(f"{found.sizes['sample']} draws", f"Wrote {out}", f"Wrote {plot}", sep="\n")


def _quantity(text: str) -> tuple[str, Any]:
    file, colon, name = text.rpartition(":")
    if not colon:
        return "".join(text.split()), text
    protect(file)
    if not callable(function := runpy.run_path(file).get(name)):
        raise InputError(f"{file} has no function {name}.")
    return name, function


def derive(chain: ChainFile, /, *quantities: str, out: Path | None = None) -> None:
    """Add derived parameters to a chain.

    Args:
        quantities: Such as tau, z_midpoint, "t21(z=17)", or FILE.py:FUNCTION for your own.
        out: A NetCDF file for the new chain. The default is CHAIN_derived.nc.
    """
    start_jax(device_per_core=True)
    named = dict(map(_quantity, quantities))
    check_outputs([chain], out := out or beside(chain, "_derived.nc"))
    from ..inference import derive, summary

    with waiting("derive"):
        derived = derive(chain, named, out)
    print(summary(derived), f"Wrote {out}", sep="\n")


def check(
    chain: ChainFile, /, *problem: Cases, changes: Changes = None, out: Path | None = None
) -> None:
    """Give chi^2 and a p-value for each data set of a problem, and log_likelihood for ArviZ.

    Values are those of the chain's own case. The problem files give the priors and the data.

    Args:
        out: A NetCDF file for the new chain. The default is CHAIN_checked.nc.
    """
    start_jax()
    if not problem:
        raise InputError(
            "Give the chain's problem file too, since a chain does not store its data."
        )
    check_outputs([chain], out := out or beside(chain, "_checked.nc"))
    from ..inference import check, summary
    from ..inference.problems.loading import data_names
    from ..inference.reports.stored import case_for, open_chain

    tree = open_chain(chain)
    loaded = load((*problem, case_for(tree, data_names(describe(problem, None)))), changes, out)
    with waiting("check"):
        checked = check(tree, loaded, out)
    print(summary(checked), f"Wrote {out}", sep="\n")


def summary(chain: ChainFile, /, *, latex: Path | None = None, getdist: Path | None = None) -> None:
    """Print the median, 68% and 95% of each parameter of a chain.

    Args:
        latex: A file for the same table in LaTeX.
        getdist: The root of the names of three files that getdist opens.
    """
    from ..inference.reports.getdist import getdist_files, to_getdist
    from ..inference.reports.stored import open_chain
    from ..inference.reports.tables import summary

    written = [*filter(None, [latex]), *(getdist_files(chain, getdist) if getdist else [])]
    open_chain(chain, *written)  # refuses any of them before the first is written
    print(summary(chain))
    if latex:
        summary(chain, latex, latex=True)
    if getdist:
        to_getdist(chain, getdist)
    for path in written:
        print(f"Wrote {path}")
