"""The model at many points, streamed to a file."""

import time
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import h5netcdf
import jax
import jax.numpy as jnp
import numpy as np
from scipy.stats import qmc
from tqdm import tqdm

from ..core.errors import InputError
from ..core.files import PathLike, check_writable, same_file
from ..core.resources import require_disk
from ..inputs.conversion import as_count
from ..io.netcdf import atomic_sink, attributes
from ..io.tables.sources import is_path
from ..pipeline.doubts import warn_if_ionized
from ..pipeline.outputs import FLAGS, OUTPUTS, coordinates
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
    with atomic_sink(saved.out) as sink, h5netcdf.File(sink, "w") as file:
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
        first, statuses = 0, set[int]()
        for block in blocks:
            statuses.update(np.unique(block.pop("_status")))
            block |= problem._priors.by_name(block.pop("values").T)
            for name, values in block.items():
                file[name][first : first + len(values)] = values
            first += len(block["ok"])
            sink.check()
    warn_if_ionized(np.array(list(statuses)), stacklevel=4)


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
    problem = problem._for_sweep()
    shapes = jax.eval_shape(outputs_at, problem, problem.start)
    each = sum(x.size * x.dtype.itemsize for x in shapes.values()) + 8 * len(problem.names)
    size = min(count, BLOCK, max(BLOCK_BYTES // each, 1))
    check_writable(out)
    if is_path(points) and same_file(points, out):
        raise InputError(f"Cannot write {out}: it is the table of points.")

    def compute(index: int) -> dict[str, np.ndarray]:
        values = design(index * size, min(size, count - index * size))
        padded = np.pad(values, ((0, size - len(values)), (0, 0)), mode="edge")  # one compilation
        found = jax.device_get(batch(outputs_at, problem, padded))
        return {"values": values} | {name: x[: len(values)] for name, x in found.items()}

    # A few digits of the first block stand for any physics of the user's own.
    first = compute(0)
    probe = [f"{np.nansum(np.abs(x)):.6g}" for x in first.values()]
    saved = Checkpoints(
        out, problem._fingerprint(table, "sweep", problem.names, count, seed, probe)
    )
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

    fill(tqdm(blocks[rank::ranks], "sweep", unit="block", disable=not progress or rank > 0))
    if rank == 0:
        fill(reversed(blocks))  # whatever the others have left, so that it never waits for one
        if not saved.finished():
            found = (saved.read(str(index)) or compute(index) for index in blocks)
            _assemble(problem, saved, found, count, seed)
    while rank and not saved.finished():  # JAX ends a process whose first has died
        time.sleep(0.2)
    saved.clear()
