"""Results as NetCDF files, and what each says about itself."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import xarray

from ..core.errors import InputError
from ..core.files import PathLike, atomic_path
from ..version import __version__
from .formats import RESULT_FORMAT, check_version

ENGINE: Any = "h5netcdf"


def attributes(kind: str, case: str) -> dict[str, Any]:
    """What every file says about itself."""
    versions = {"zeusjax_version": __version__, "format_version": RESULT_FORMAT}
    return {"kind": kind, **versions, "case": case}


class Sink(io.FileIO):
    """A file that keeps a failure to write until `check`. HDF5 would crash on it, as it closes."""

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        whole = rest = memoryview(data).cast("B")
        try:
            while rest and not self.failure:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.failure = error
        return len(whole)

    def readinto(self, buffer: Any) -> int:
        """What was never written reads as zeros. h5py would leave HDF5 with stray memory there."""
        whole = memoryview(buffer).cast("B")
        found = super().readinto(whole) or 0
        whole[found:] = bytes(len(whole) - found)
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        try:
            super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error
        return size or 0

    def check(self) -> None:
        if self.failure:
            raise self.failure


@contextmanager
def atomic_sink(path: PathLike, folder: Path | None = None) -> Iterator[Sink]:
    """A file for HDF5 to write, which takes the place of `path` if all went well."""
    with atomic_path(path, folder) as temporary, Sink(temporary, "w+") as sink:
        try:
            yield sink
        finally:  # a failed write is the cause of any later error
            sink.check()


def write_netcdf(path: PathLike, data: xarray.Dataset | xarray.DataTree) -> None:
    with atomic_sink(path) as sink:
        data.to_netcdf(sink, engine=ENGINE)  # type: ignore[call-overload]


def stored_case(path: PathLike) -> str:
    """The case that a result was made from."""
    try:
        with xarray.open_dataset(path, engine=ENGINE) as data:
            version, text = data.attrs["format_version"], data.attrs["case"]
    except FileNotFoundError:
        raise InputError(f"Cannot read {path}: No such file or directory.") from None
    except (OSError, ValueError, KeyError):
        raise InputError(f"{path} is not a result of zeusjax.") from None
    check_version(version, RESULT_FORMAT, path)
    return str(text)
