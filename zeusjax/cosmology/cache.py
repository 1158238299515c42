"""Linear tables on disk: the ones in the package, and the user's cache of CLASS runs."""

import hashlib
import json
from collections.abc import Mapping
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import numpy as np

from ..core.errors import InputError
from ..core.files import PathLike, atomic_path, cache_folder
from . import boltzmann
from .tables import Tables, standard_tables

FORMAT_VERSION = 3  # of the tables, and of the grids they are sampled on
LONGEST_WAIT = 300  # [s], for another process, or for the lock that a killed one left
SHIPPED = Path(__file__).parent / "data"
STORED = [name for name in Tables._fields if name != "departures"]


def write_tables(path: PathLike, tables: Tables, class_version: str) -> None:
    with atomic_path(path) as temporary:
        arrays: dict[str, Any] = {name: getattr(tables, name) for name in STORED}
        np.savez(temporary, format_version=FORMAT_VERSION, class_version=class_version, **arrays)


def read_tables(path: PathLike) -> Tables:
    with open(path, "rb") as file, np.load(file) as arrays:
        if arrays["format_version"] != FORMAT_VERSION:
            raise InputError(f"{path} holds tables of another format.")
        return standard_tables([arrays[name] for name in STORED])


def cached_tables(settings: Mapping[str, Any]) -> Tables:
    """The tables for these CLASS settings, from the cache or from a new run.

    A lock lets one process run CLASS while the others wait. A damaged entry is rebuilt, and a
    cache that cannot be written is simply not used.
    """
    import filelock

    version = boltzmann.class_version()
    fixed = [
        boltzmann.EVERY_RUN,
        boltzmann.MATTER_RUN,
        boltzmann.velocity_run(settings),
        boltzmann.GAS_RUN,
    ]
    identity = json.dumps([FORMAT_VERSION, version, fixed, dict(settings)], sort_keys=True)
    path = cache_folder() / "class" / f"{hashlib.sha256(identity.encode()).hexdigest()[:32]}.npz"
    with ExitStack() as stack:
        with suppress(OSError, NotImplementedError):  # the second, on a file system with no locks
            path.parent.mkdir(parents=True, exist_ok=True)
            stack.enter_context(filelock.FileLock(path.with_suffix(".lock"), LONGEST_WAIT))
        with suppress(Exception):  # damage takes many forms; the archive's checksums catch it
            return read_tables(path)
        tables = boltzmann.run_class(settings)
        with suppress(OSError, InputError):
            write_tables(path, tables, version)
        return tables
