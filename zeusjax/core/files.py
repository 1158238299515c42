"""Reading files of a limited size, and writing files whole or not at all."""

import io
import os
import shutil
import signal
import threading
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

import platformdirs

from .errors import InputError

PathLike = str | os.PathLike[str]
CACHE_VARIABLE = "ZEUSJAX_CACHE"


def cache_folder() -> Path:
    """Where CLASS tables, downloads and compiled code are kept. It may not be writable."""
    chosen = os.environ.get(CACHE_VARIABLE)
    return Path(chosen).expanduser() if chosen else platformdirs.user_cache_path("zeusjax")


_INPUTS: ContextVar[set[Path] | None] = ContextVar("inputs", default=None)


@contextmanager
def guarding_inputs() -> Iterator[None]:
    """Within the block, no file that was read or given to `protect` can be written."""
    token = _INPUTS.set(set())
    try:
        yield
    finally:
        _INPUTS.reset(token)


def protect(*paths: PathLike) -> None:
    if (inputs := _INPUTS.get()) is not None:
        inputs.update(map(Path, paths))


def input_names() -> list[str]:
    """Of the files that this command has read so far."""
    files = (path.resolve() for path in _INPUTS.get() or () if os.path.isfile(path))
    return sorted({path.name for path in files})


def same_file(one: PathLike, other: PathLike) -> bool:
    """Also through links, and where names ignore letter case."""
    with suppress(OSError, ValueError):
        return os.path.realpath(one) == os.path.realpath(other) or os.path.samefile(one, other)
    return False


def read_bytes(path: PathLike, max_bytes: int) -> bytes:
    """The contents of a file that must not be larger than `max_bytes`."""
    try:
        with open(path, "rb") as file:
            too_large = os.fstat(file.fileno()).st_size > max_bytes
            data = b"" if too_large else file.read(max_bytes + 1)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    if too_large or len(data) > max_bytes:
        raise InputError(f"{path} is larger than the limit of {max_bytes / 1e6:g} MB.")
    protect(path)
    return data


def read_text(path: PathLike, max_bytes: int) -> str:
    return decoded(read_bytes(path, max_bytes), path)


def decoded(data: bytes, path: PathLike) -> str:
    """A file's text, which is UTF-8 with any line ending."""
    try:
        return io.TextIOWrapper(io.BytesIO(data), "utf-8-sig").read()
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}, line {line}: it is not UTF-8 text. Save it as UTF-8.") from None


def check_writable(*paths: PathLike) -> None:
    """Raise now, before any work is done, if these could not all be written later."""
    for place, path in enumerate(paths):
        target = Path(path)
        if any(same_file(target, read) for read in _INPUTS.get() or ()):
            raise InputError(f"Cannot write {path}: it is an input of this command.")
        if any(same_file(target, other) for other in paths[:place]):
            raise InputError(f"Cannot write {path}: this command would write it twice.")
        if target.exists() and not target.is_file():
            raise InputError(f"Cannot write {path}: it is not a regular file.")
        if not target.parent.is_dir():
            raise InputError(f"Cannot write {path}: there is no folder {target.parent}.")
        if not os.access(target.parent, os.W_OK):
            raise InputError(f"Cannot write {path}: no permission in its folder.")


@contextmanager
def _removed_at_the_end(path: Path) -> Iterator[None]:
    """Also if a batch system ends the process, for which Python runs no `finally`."""

    def end(number: int, _: object) -> None:
        path.unlink(missing_ok=True)
        signal.signal(number, signal.SIG_DFL)
        signal.raise_signal(number)

    in_main = threading.current_thread() is threading.main_thread()
    endings = (x for x in signal.Signals if x.name in ("SIGTERM", "SIGHUP") and in_main)
    caught = [number for number in endings if signal.getsignal(number) == signal.SIG_DFL]
    for number in caught:
        signal.signal(number, end)
    try:
        yield
    finally:
        path.unlink(missing_ok=True)
        for number in caught:
            signal.signal(number, signal.SIG_DFL)


@contextmanager
def atomic_path(path: PathLike, folder: Path | None = None) -> Iterator[Path]:
    """A temporary path that takes the place of `path`, and its permissions, if the block ends well.

    Args:
        folder: Where it is meanwhile, if not beside `path`. It must be on the same disk.
    """
    check_writable(path)
    target = Path(path).resolve()
    temporary = (folder or target.parent) / f".{uuid.uuid4().hex}{target.suffix}"
    try:
        with _removed_at_the_end(temporary):
            temporary.touch(0o600 if target.exists() else 0o666)
            yield temporary
            with open(temporary, "rb+") as file:
                os.fsync(file.fileno())
            with suppress(
                OSError, AttributeError
            ):  # there is no file yet, or the disk has no modes
                shutil.copymode(target, temporary)
                shutil.chown(temporary, group=target.stat().st_gid)
            temporary.replace(target)
    except OSError as error:  # it would name the temporary file, or none
        raise OSError(error.errno, error.strerror or str(error), str(path)) from None


def write_lines(path: PathLike, lines: Iterable[str]) -> None:
    with atomic_path(path) as temporary:
        temporary.write_text("\n".join([*lines, ""]), encoding="utf-8")
