"""The commands that evaluate one case."""

from pathlib import Path

import numpy as np

from ..cases.compiled import run_once
from ..cases.description import describe
from ..cases.loading import resolve
from ..core.errors import InputError
from ..core.progress import waiting
from ..core.status import failures, first_reason
from ..pipeline.doubts import warn_about
from ..signal import Signal
from .common import Cases, Changes, Seed, beside, check_outputs, overrides, start_jax


def _summary(signal: Signal) -> str:
    z = np.asarray(signal.z)
    lines = [f"{len(z)} redshifts, {z.min():g} to {z.max():g}"]
    if signal.k is not None:
        k = np.asarray(signal.k)
        lines[0] += f"; {len(k)} wavenumbers, {k.min():g} to {k.max():g} /Mpc"
    if signal.t21 is not None:
        t21 = np.asarray(signal.t21)
        lines.append(f"T21 is lowest, {t21.min():.1f} mK, at z = {z[t21.argmin()]:g}")
    if signal.delta_sq_21 is not None:
        power = np.asarray(signal.delta_sq_21)[:, (column := np.abs(k - 0.2).argmin())]
        lines.append(
            f"Delta^2_21 at k = {k[column]:.3g} /Mpc is highest, {power.max():.3g} mK^2, "
            f"at z = {z[power.argmax()]:g}"
        )
    if signal.x_hi is not None:
        lines.append(
            f"The gas is {1 - np.asarray(signal.x_hi)[z.argmin()]:.1%} ionized at z = {z.min():g}"
        )
    if signal.z_midpoint is not None:
        lines.append(f"It is half ionized at z = {float(signal.z_midpoint):.3g}")
    if signal.tau is not None:
        lines.append(f"The optical depth of the CMB is {float(signal.tau):.4f}")
    return "\n".join(lines)


def run(
    *cases: Cases, changes: Changes = None, out: Path | None = None, plot: Path | None = None
) -> None:
    """Compute the global signal and the power spectra.

    The preset full is the default model from z = 5 to 200, and park19 that of HERA's analyses.
    21cmfast has the conventions of 21cmFAST 4, whose own parameter files are cases too. The
    paper's are pop2-only, no-feedback, vcb-only, lw-only, fiducial, 21cmfast3-dawn and acausal.

    Args:
        out: A NetCDF file for the outputs and the whole case.
        plot: An image file for the figure. It shows any public limits at hand.
    """
    start_jax()
    description = describe(cases, overrides(changes))
    check_outputs(description.inputs(), out, plot)
    arguments, params = resolve(description)
    with waiting("run"):
        signal, inputs, status = run_once(arguments, params)
    assert signal._case is not None
    if faults := failures(int(status)):
        raise InputError(first_reason(faults))
    warn_about(inputs, status, signal._case.settings, stacklevel=3)
    if plot:
        from ..io.figures import save_figure
        from ..plot.limits import limits_at_hand
        from ..plot.signal import signal_figure

        save_figure(signal_figure(signal, limits_at_hand()), plot)
    if out:
        from ..io.netcdf import write_netcdf

        write_netcdf(out, signal.to_xarray())
    print(_summary(signal), *(f"Wrote {path}" for path in (out, plot) if path), sep="\n")


def map_(
    *cases: Cases,
    changes: Changes = None,
    z: float = 16.0,
    size: float = 600.0,
    cells: int = 200,
    seed: Seed = 0,
    out: Path = Path("map.nc"),
    plot: Path | None = None,
) -> None:
    """Make a box of the density, x_alpha, T_k, x_HI and T21 at one redshift, and a picture of it.

    The paper's model has no box of x_HI.

    Args:
        z: The redshift.
        size: The side of the box [Mpc].
        cells: The number of cells along a side.
        out: A NetCDF file for the box.
        plot: An image file for a slice of it. The default is beside the box.
    """
    from ..io.figures import save_figure
    from ..io.netcdf import write_netcdf
    from ..maps.box import Box, check_box
    from ..model import Model
    from ..plot.maps import slice_figure

    start_jax()
    description = describe(cases, overrides(changes))
    plot = plot or beside(out, ".png")
    check_outputs(description.inputs(), out, plot)
    arguments, params = resolve(description)
    k = check_box(size, cells)
    arguments |= {"z": z, "k": k, "outputs": ["delta_sq_21"], "m_uv": None}
    with waiting("map"):
        box = Box(Model(**arguments), size=size, cells=cells)
        maps = box.coeval(params, box.fields(seed), z)
    if not maps.ok:
        box.model.check(params)
    data = maps.to_xarray().assign_attrs(seed=seed)
    write_netcdf(out, data)
    save_figure(slice_figure(data), plot)
    print(f"{cells}^3 cells of {size / cells:.3g} Mpc at z = {z:g}")
    print(f"T21 has mean {float(data.t21.mean()):.1f} mK and rms {float(data.t21.std()):.1f} mK")
    if "x_hi" in data:
        print(f"The neutral fraction of its volume is {float(data.x_hi.mean()):.3f}")
    print(f"Wrote {out}", f"Wrote {plot}", sep="\n")
