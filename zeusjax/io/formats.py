"""The versions of the formats that zeusjax writes."""

from typing import Any

import numpy as np

from ..core.errors import InputError

CASE_FORMAT = 2  # of case and problem files. One that states no format is taken to have this
RESULT_FORMAT = 2  # of signals, forecasts, chains, sweeps and maps


def check_version(version: Any, newest: int, source: object) -> None:
    if isinstance(version, bool) or not isinstance(version, int | np.integer) or version < 1:
        raise InputError(f"{source}: format_version must be a whole number, not {version!r}.")
    if version > newest:
        raise InputError(
            f"{source} has format {version}, from a newer zeusjax. Upgrade to read it."
        )
