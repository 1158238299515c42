"""The model at many points, streamed to a file."""

import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import h5netcdf
import h5py
import jax
import jax.numpy as jnp
import numpy as np
from scipy.stats import qmc
from tqdm import tqdm

from ..core.errors import InputError, ModelWarning
from ..core.files import PathLike, check_writable, same_file
from ..core.progress import progress_bar
from ..core.resources import require_disk
from ..core.status import REASONS, Fault, failures, first_reason
from ..inputs.conversion import as_count
from ..inputs.ranges import Number, cautions, errors
from ..inputs.unused import unused_messages
from ..io.netcdf import atomic_sink, attributes
from ..io.tables.sources import is_path
from ..pipeline.doubts import warn_if_ionized
from ..pipeline.outputs import FLAGS, OUTPUTS, coordinates
from .problems.fingerprint import digest, identity, rounded
from .problems.points import at_points
from .problems.problem import Problem, outputs_at
from .running.batches import batch
from .running.checkpoints import Checkpoints

MOST_SAMPLES = 100_000_000
BLOCK, BLOCK_BYTES = 1024, 2**25  # the most samples in one saved block, and its largest size

Design = Callable[[int, int], np.ndarray]  # the rows from a first one, and their number


def _sobol(problem: Problem, seed: int) -> Design:
    if any(joint.distribution is not None for joint in problem._priors.joint):
        raise InputError(
            "A design cannot follow a joint prior of numpyro: give its draws as points."
        )
    engine = qmc.Sobol(len(problem.names), bits=32, rng=seed)

    def rows(first: int, count: int) -> np.ndarray:
        if first < engine.num_generated:
            engine.reset()
        while (behind := first - engine.num_generated) > 0:
            engine.random(1 if engine.num_generated == 0 else min(behind, 2**16))
        head = engine.random(1)  # alone, since SciPy asks that a first draw be a power of 2
        probabilities = jnp.asarray(np.vstack([head, engine.random(count - 1)]) + 2.0**-33)
        return np.asarray(problem._priors.from_scale(problem._priors.quantile(probabilities)))

    return rows


def _warn_of_values(problem: Problem, table: np.ndarray | None) -> None:
    """Of the case's own and the user's points, since compiled calls cannot. Priors have warned."""
    varied = problem._priors.by_name(problem.names)
    numbers = {name: x for name, x in problem._scalars().items() if name not in varied}
    messages = list(unused_messages(problem.params, problem.model._settings))
    if table is not None:
        messages += problem._switched_off().values()
        bounds = problem._bounds()
        for name, column in problem._priors.by_name(table.T).items():
            low, high = bounds[name].physical  # a row beyond these has its own cause
            numbers[name] = Number(name, column[(column >= low) & (column <= high)], bounds[name])
    for message in [*cautions(numbers.values()), *messages]:
        warnings.warn(message, ModelWarning, stacklevel=3)


def _causes(bounds: Mapping[str, Any], block: Mapping[str, Any], status: np.ndarray) -> np.ndarray:
    """Why each row has no answer: its first value that is not physical, or else its first fault."""
    found = np.full(len(status), "", object)
    for row in np.flatnonzero(faults := failures(status)):
        given = (Number(name, x[row], bounds[name]) for name, x in block.items() if name in bounds)
        found[row] = next(errors(given), first_reason(int(faults[row])))
    return found


def _assemble(
    problem: Problem,
    saved: Checkpoints,
    blocks: Iterator[dict[str, np.ndarray]],
    count: int,
    seed: int,
) -> None:
    attrs = attributes("sweep", problem._case_text())
    attrs |= {"priors": problem._priors.text, "seed": seed, "fingerprint": saved.fingerprint}
    bounds = problem._bounds()
    statuses = set[int]()
    # A file that a kill leaves unfinished is cleared with the blocks.
    folder = None if saved.out.is_symlink() else saved.folder
    with saved.working(), atomic_sink(saved.out, folder) as sink, h5netcdf.File(sink, "w") as file:
        file.attrs.update(attrs)
        file.dimensions["sample"] = count
        for name, (dims, values, described) in coordinates(problem.model._grid()).items():
            if dims == (name,):
                file.dimensions[name] = len(values)
            else:
                file.attrs["coordinates"] = name
            file.create_variable(name, dims, data=values).attrs.update(described)
        for name in FLAGS:
            file.create_variable(name, ("sample",), "i1").attrs["dtype"] = "bool"
        for name in problem._priors.by_name(problem.names):
            file.create_variable(name, ("sample",), "f8").attrs["units"] = bounds[name].unit or "1"
        for name in problem.model.outputs:
            variable = file.create_variable(name, ("sample", *OUTPUTS[name].dims), "f8")
            variable.attrs.update(OUTPUTS[name].attributes)
        cause = file.create_variable("cause", ("sample",), h5py.string_dtype())
        cause.attrs["long_name"] = "why the model has no answer"
        first = 0
        for block in blocks:
            statuses.update(np.unique(status := block.pop("_status")))
            block |= problem._priors.by_name(block.pop("values").T)
            block["cause"] = _causes(bounds, block, status)
            for name, values in block.items():
                file[name][first : first + len(values)] = values
                sink.check()
            first += len(block["ok"])
    warn_if_ionized(np.array(list(statuses), int), stacklevel=5)
    if any(Fault.CUT_OFF & int(status) for status in statuses):
        warnings.warn(REASONS[Fault.CUT_OFF], ModelWarning, stacklevel=4)


def sweep(
    problem: Problem,
    out: PathLike,
    *,
    samples: int | None = None,
    points: Any = None,
    seed: int = 0,
    progress: bool = True,
) -> None:
    """Write the outputs on the problem's own grid, at many points, to a NetCDF file.

    Run again after an interruption, it goes on from its last saved block. Under
    `jax.distributed` every process calls it, and `out` must be on a disk that they share.

    Args:
        samples: The size of a Sobol design over the priors.
        points: In its place, a table with a column for each dotted name: a file, or in memory.
    """
    seed = as_count("seed", seed, 0)
    if (samples is None) == (points is None):
        raise InputError("A sweep needs either a number of samples or a table of points.")
    if points is None:
        problem._require_free()
        count, table = as_count("samples", samples, 1, MOST_SAMPLES), None
        design = _sobol(problem, seed)
    else:
        problem, table = at_points(problem, points)
        count, design = len(table), lambda first, size: table[first : first + size]
    check_writable(out)
    if is_path(points) and same_file(points, out):
        raise InputError(f"Cannot write {out}: it is the table of points.")
    _warn_of_values(problem, table)
    with progress_bar("sweep", progress and jax.process_index() == 0, unit="block") as bar:
        bar.set_postfix_str("compiling")
        _run(problem._for_sweep(), out, design, table, count, seed, bar)


def _run(
    problem: Problem,
    out: PathLike,
    design: Design,
    table: np.ndarray | None,
    count: int,
    seed: int,
    bar: tqdm,
) -> None:
    known = identity(problem, outputs_at, table)
    shapes = jax.eval_shape(outputs_at, problem, problem.start)
    each = sum(x.size * x.dtype.itemsize for x in shapes.values()) + 8 * len(problem.names)
    each += 16  # for the cause
    size = min(count, BLOCK, max(BLOCK_BYTES // each, 1))

    def compute(index: int) -> dict[str, np.ndarray]:
        values = design(index * size, min(size, count - index * size))
        padded = np.pad(values, ((0, size - len(values)), (0, 0)), mode="edge")  # one compilation
        found = jax.device_get(batch(outputs_at, problem, padded))
        return {"values": values} | {name: x[: len(values)] for name, x in found.items()}

    first = compute(0)
    probe = rounded([np.nansum(np.abs(x)) for x in first.values()])
    saved = Checkpoints(out, digest(known, "sweep", problem.names, count, seed, probe))
    if saved.finished():
        return
    blocks, rank, ranks = range(-(-count // size)), jax.process_index(), jax.process_count()
    # The blocks and the finished file are on the disk together.
    remedy = "Take fewer samples, a smaller [grid] or fewer outputs, or write to another disk."
    require_disk(f"A sweep of {count:,} models", 2 * count * each - saved.size(), out, remedy)

    def fill(indices: Iterable[int]) -> None:
        for index in indices:
            if not saved.exists(str(index)):
                if saved.finished():  # by an equal sweep
                    return
                saved.write(str(index), compute(index) if index else first)

    def counted(indices: range, stage: str) -> Iterator[int]:
        bar.set_postfix_str(stage, refresh=False)
        bar.reset(len(indices))
        for index in indices:
            yield index
            bar.update()

    fill(counted(blocks[rank::ranks], "computing"))
    if rank == 0:
        if ranks > 1:  # whatever the others have left, so that it never waits for one
            fill(counted(blocks[::-1], "helping the other processes"))
        if not saved.finished():
            found = (saved.read(str(i)) or compute(i) for i in counted(blocks, "writing"))
            _assemble(problem, saved, found, count, seed)
    while rank and not saved.finished():  # JAX ends a process whose first has died
        time.sleep(0.2)
    saved.clear()
