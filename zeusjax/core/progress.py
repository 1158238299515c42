"""A progress bar whose clock runs on while JAX compiles."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from tqdm import tqdm

TICK = 3.0  # seconds


@contextmanager
def progress_bar(name: str, shown: bool | None, **options: Any) -> Iterator[tqdm]:
    """Name the present stage with its `set_postfix_str`. None shows it only in a terminal."""
    done = threading.Event()

    def tick() -> None:
        while not done.wait(TICK):
            bar.refresh()

    with tqdm(desc=name, disable=None if shown is None else not shown, **options) as bar:
        (clock := threading.Thread(target=tick, daemon=True)).start()
        try:
            yield bar
        finally:
            done.set()
            clock.join()


def waiting(name: str, shown: bool | None = None) -> Any:
    """The time that a stage with no steps has taken so far."""
    return progress_bar(name, shown, bar_format="{desc}: {elapsed}", leave=False)
