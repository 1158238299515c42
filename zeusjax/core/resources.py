"""The memory and disk space that are left, so that work which cannot fit is refused at once."""

import ctypes
import platform
import shutil
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import jax

from .errors import InputError
from .files import PathLike

GROUPS, MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
# For versions 2 and 1: the folder, the limit, and the entry of memory.stat that cannot be freed.
VERSIONS = {"": ("memory.max", "anon"), "memory": ("memory.limit_in_bytes", "total_rss")}


def _room_in_groups() -> Iterator[int]:
    """A batch job's limit is on its own control group, or on any above it."""
    joined: dict[str, str] = {}
    with suppress(OSError, ValueError):
        for line in MEMBERSHIP.read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            joined |= dict.fromkeys(controllers.split(","), group)
    for controller, (limit, held) in VERSIONS.items():
        group_path = Path(joined.get(controller, "/").lstrip("/"))
        for folder in (GROUPS / controller / one for one in (group_path, *group_path.parents)):
            used = 0
            with suppress(OSError, ValueError, KeyError):
                used = int(
                    dict(map(str.split, (folder / "memory.stat").read_text().splitlines()))[held]
                )
            with suppress(OSError, ValueError):  # "max" is no limit
                yield max(int((folder / limit).read_text()) - used, 0)


def _room_on_device() -> Iterator[int]:
    """An accelerator has memory of its own. A CPU gives no figures."""
    found = jax.local_devices()[0].memory_stats() or {}
    if "bytes_limit" in found:
        yield found["bytes_limit"] - found["bytes_in_use"]


def free_memory() -> int:
    """Bytes, on the host and on any accelerator, within the limit of a container or a job."""
    import psutil

    return min([psutil.virtual_memory().available, *_room_in_groups(), *_room_on_device()])


def _require(what: str, needed: float, free: float, resource: str, remedy: str) -> None:
    if needed > free:
        raise InputError(
            f"{what} needs about {needed / 1e9:,.1f} GB of {resource}, and {free / 1e9:,.1f} GB is "
            f"free. {remedy}"
        )


def require_memory(what: str, needed: float, remedy: str) -> None:
    _require(what, needed, free_memory(), "memory", remedy)


def require_disk(what: str, needed: float, beside: PathLike, remedy: str) -> None:
    folder = Path(beside).resolve().parent
    _require(what, needed, shutil.disk_usage(folder).free, f"disk in {folder}", remedy)


def release_memory() -> None:
    """Give back the gigabyte that the compiler's threads have freed, which glibc would keep."""
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)
