"""What the commands share: their options, and JAX's settings."""

import os
import re
import tomllib
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any

import jax
from cyclopts import Parameter

from ..core.errors import InputError
from ..core.files import cache_folder, check_writable, protect, same_file

Cases = Annotated[str, Parameter(help="Case files or presets. Later ones override earlier ones.")]
Changes = Annotated[
    list[str] | None,
    Parameter(name="--set", negative=(), help="NAME=VALUE, such as pop3.epsilon=3e-3. Repeatable."),
]
Names = Annotated[list[str] | None, Parameter(negative=())]
Seed = Annotated[int, Parameter(help="The same seed gives the same result.")]
Quiet = Annotated[bool, Parameter(negative=(), help="Show no progress bar.")]


def start_jax(device_per_core: bool = False) -> None:
    """64-bit mode, and compiled code kept on disk."""
    jax.config.update("jax_enable_x64", True)
    folder = cache_folder() / "jax"
    with suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
    if jax.config.values["jax_compilation_cache_dir"] is None and os.access(folder, os.W_OK):
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)
    chosen = "device_count" in os.environ.get("XLA_FLAGS", "")
    chosen |= jax.config.values["jax_num_cpu_devices"] > 0
    if device_per_core and not chosen:
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        with suppress(RuntimeError):  # JAX has already started, in a program that calls main
            jax.config.update("jax_num_cpu_devices", cores or 1)


def is_about_own_cache(message: str) -> bool:
    """Whether a warning is JAX's about our cache, which is then mended if it could not be read.

    JAX never replaces an entry. It warns before it compiles, and so writes one that is gone.
    """
    found = re.match(
        r"Error (reading|writing) persistent compilation cache entry for '([\w.-]+)", message
    )
    folder = cache_folder() / "jax"
    if not found or not same_file(jax.config.values["jax_compilation_cache_dir"] or "", folder):
        return False
    for entry in folder.glob(f"{found[2]}-*") if found[1] == "reading" else ():
        with suppress(OSError):
            entry.unlink()
    return True


def _value(text: str) -> Any:
    for attempt in (text, text.lower(), f"[{text}]"):
        with suppress(tomllib.TOMLDecodeError):
            return tomllib.loads(f"value = {attempt}")["value"] if text else text
    with suppress(ValueError):
        return float(text)  # such as ".5", which TOML refuses
    return text


def overrides(changes: list[str] | None) -> dict[str, Any]:
    found = {}
    for change in changes or []:
        name, equals, text = change.partition("=")
        if not equals:
            raise InputError(f"--set takes NAME=VALUE, such as pop3.epsilon=3e-3, not {change!r}.")
        found[name.strip()] = _value(text.strip())
    return found


def beside(path: Path, ending: str) -> Path:
    return path.parent / f"{path.stem}{ending}"


def check_outputs(inputs: Iterable[Any], result: Path | None, *figures: Path | None) -> None:
    """Refuse, before any work, a file that cannot be written or that would replace an input."""
    protect(*inputs)
    check_writable(*filter(None, (result, *figures)))
    if result and result.suffix in (".txt", ".yaml", ".npz") and result.is_file():
        from ..inference.likelihoods.downloads import SOURCES

        # A case leads to these files without naming them, and not every command opens them.
        unnamed = ("klist", "P21model", *(Path(source.path).name for source in SOURCES.values()))
        if result.name.startswith(unnamed):
            raise InputError(f"Cannot write {result}: it is an input, a table of data.")
    for figure in filter(None, figures):
        from ..io.figures import check_format

        check_format(figure)
