"""Work in progress beside an output file, from which a killed run goes on."""

import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import xarray

from ...core.errors import InputError
from ...core.files import PathLike, atomic_path, check_writable
from ...io.formats import RESULT_FORMAT
from ...io.netcdf import ENGINE


class Checkpoints:
    """Named sets of arrays, in a folder whose name holds the fingerprint of the run.

    A changed problem has another folder, so it neither reads this work nor destroys it.
    """

    def __init__(self, out: PathLike, fingerprint: str) -> None:
        check_writable(out)
        self.out, self.fingerprint = Path(out), fingerprint
        self.folder = self.out.with_name(f"{self.out.name}.{fingerprint}.partial")

    def finished(self) -> bool:
        """Whether the output is already that of this very run."""
        with suppress(OSError, ValueError), xarray.open_dataset(self.out, engine=ENGINE) as data:
            return bool(data.attrs.get("fingerprint") == self.fingerprint)
        return False

    def exists(self, name: str) -> bool:
        return (self.folder / f"{name}.npz").exists()

    def read(self, name: str) -> dict[str, np.ndarray] | None:
        """The arrays, or None if they are absent or damaged."""
        with suppress(Exception), open(self.folder / f"{name}.npz", "rb") as file:
            arrays = dict(np.load(file))
            if arrays.pop("format_version") == RESULT_FORMAT:
                return arrays
        return None

    @contextmanager
    def working(self) -> Iterator[None]:
        """An equal run may end meanwhile, and clear the folder. That is no error."""
        self.folder.mkdir(exist_ok=True)
        try:
            yield
        except (OSError, InputError):
            if not self.finished():
                raise

    def write(self, name: str, arrays: Mapping[str, Any]) -> None:
        with self.working(), atomic_path(self.folder / f"{name}.npz") as temporary:
            np.savez(temporary, format_version=RESULT_FORMAT, **arrays)

    def size(self) -> int:
        """The bytes that are saved already."""
        with suppress(OSError):
            return sum(path.stat().st_size for path in self.folder.iterdir())
        return 0

    def clear(self) -> None:
        shutil.rmtree(self.folder, ignore_errors=True)
