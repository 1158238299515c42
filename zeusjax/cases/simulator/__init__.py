"""Parameter files of 21cmFAST 4, read as cases. docs/comparisons.md has the correspondence."""

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ...core.errors import InputError, ModelWarning
from .conventions import conventions
from .cosmology import cosmology
from .galaxies import galaxies
from .reading import is_simulator_file, read_run
from .unhonoured import check_settings

__all__ = ["is_simulator_file", "translate"]


def translate(document: Mapping[str, Any], text: str, path: Path) -> dict[str, Any]:
    """The case, by dotted name, that such a file describes. This warns of what is left out."""
    try:
        run = read_run(document, text)
        check_settings(run)
        case = conventions(run) | galaxies(run) | cosmology(run)
    except InputError as error:
        raise type(error)(f"{path}: {error}") from None
    for doubt in run.doubts:
        warnings.warn(f"{path}: {doubt}", ModelWarning, stacklevel=6)  # the caller of `load`
    return case
