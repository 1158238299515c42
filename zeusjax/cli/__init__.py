"""The `zeusjax` command."""

import atexit
import gc
import logging
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from cyclopts import App, CycloptsError

from ..core.errors import InputError, ModelWarning
from ..core.files import guarding_inputs
from ..version import __version__
from . import inference, reports, run
from .common import is_about_own_cache

app = App(name="zeusjax", version=__version__, help="The 21-cm signal from the first stars.")
COMMANDS: list[Callable[..., None]] = [
    run.run,
    inference.fit,
    inference.fisher,
    inference.sample,
    inference.evidence,
    reports.summary,
    reports.predict,
    reports.derive,
    reports.check,
    inference.sweep,
    run.map_,
]
for place, command in enumerate(COMMANDS):
    app.command(command, name=command.__name__.rstrip("_"), sort_key=place)
atexit.register(gc.freeze)  # or Python ends by searching all of JAX for garbage


@contextmanager
def _printing() -> Iterator[None]:
    """What was read goes to standard output, and each warning once to standard error."""
    seen: set[str] = set()

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        if not is_about_own_cache(str(message)) and str(message) not in seen:
            seen.add(str(message))
            print(f"warning: {message}", file=sys.stderr)

    log, handler = logging.getLogger("zeusjax"), logging.StreamHandler(sys.stdout)
    level = log.level
    log.setLevel(logging.INFO)
    log.addHandler(handler)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", ModelWarning)
            warnings.filterwarnings("always", "Error .* persistent compilation cache")
            warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing")  # corner imports it
            warnings.filterwarnings("ignore", "flock not supported")
            warnings.showwarning = show
            yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command. Bad input gives one line on standard error, and a status of 1."""
    try:
        with _printing(), guarding_inputs():
            app(arguments, exit_on_error=False, print_error=False, result_action="return_value")
    except (InputError, CycloptsError, OSError) as error:
        file = getattr(error, "filename", None)
        print(f"error: {file}: {error.strerror}." if file else f"error: {error}", file=sys.stderr)  # type: ignore[union-attr]
        return 1
    except KeyboardInterrupt:
        return 130
    return 0
