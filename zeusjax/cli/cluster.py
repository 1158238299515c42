"""Joining the other processes of a job, through `jax.distributed`."""

import os
import re

import jax

from ..core.errors import InputError

# The variables for a process's number, for their count, and for the count on its node. MPI comes
# first, since its processes inherit those of the SLURM job that they run in.
LAUNCHERS = (
    ("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_LOCAL_SIZE"),
    ("PMI_RANK", "PMI_SIZE", "MPI_LOCALNRANKS"),
    ("SLURM_PROCID", "SLURM_NTASKS", "SLURM_STEP_TASKS_PER_NODE"),
)
LOOPBACK = re.compile(r"(localhost|127\.[\d.]+|\[::1\]):\d+")


def _launcher() -> tuple[str, str, str] | None:
    return next((names for names in LAUNCHERS if all(n in os.environ for n in names[:2])), None)


def _shares_its_gpus() -> bool:
    """Whether a node's tasks all see the same GPUs, and so should take one each."""
    counts = (os.environ.get(names[2]) for names in LAUNCHERS)
    alone = re.fullmatch(r"1(\(x\d+\))?", next(filter(None, counts), "1"))
    visible = os.environ.get("CUDA_VISIBLE_DEVICES") or os.environ.get("ROCR_VISIBLE_DEVICES", ",")
    return not alone and "," in visible


def join_processes(coordinator: str | None, processes: int | None, process_id: int | None) -> None:
    """With no coordinator, JAX finds the job: under srun, or under Open MPI before version 5."""
    if coordinator and processes is None and process_id is None and (names := _launcher()):
        process_id, processes = (int(os.environ[name]) for name in names[:2])
    given = [option is not None for option in (coordinator, processes, process_id)]
    if any(given) and not all(given):
        raise InputError("--coordinator, --processes and --process-id go together.")
    if coordinator and not re.fullmatch(r".+:\d+", coordinator):
        raise InputError(f"--coordinator takes HOST:PORT, not {coordinator!r}.")
    # The processes share their work through files, and so need no collectives.
    jax.config.update("jax_cpu_collectives_implementation", None)
    # JAX would leave each task that it detects one GPU, by its place on the node. No list is all.
    all_gpus = not _shares_its_gpus() and "JAX_LOCAL_DEVICE_IDS" not in os.environ
    try:
        jax.distributed.initialize(
            coordinator,
            processes,
            process_id,
            local_device_ids=[] if all_gpus else None,
            cluster_detection_method="deactivate" if coordinator else None,
            # A name may resolve to another interface than the other nodes use: listen on all.
            coordinator_bind_address=coordinator if LOOPBACK.fullmatch(coordinator or "") else None,
        )
    except (ValueError, RuntimeError) as error:
        reason = " ".join(str(error).split())
        if not coordinator and "should be defined" in reason:
            reason = (
                "JAX found no job of srun, nor of Open MPI before version 5. Give --coordinator "
                "HOST:PORT, with the first process's host and a free port."
            )
        raise InputError(f"Cannot join the other processes: {reason}") from None
