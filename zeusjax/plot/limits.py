"""Measured upper limits on the power, where their files are already on this machine."""

import os
import warnings
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..core.errors import InputError
from ..core.files import PathLike, cache_folder

FILES = {
    "HERA Phase I": "HERA2023.yaml",
    "HERA Phase II": "HERA2026.yaml",
    "LOFAR": "Mertens2025.yaml",
    "MWA": "Trott2025.yaml",
    "NenuFAR": "Munshi2025.yaml",
}


class LowestLimits(NamedTuple):
    """The lowest 2-sigma limit at each redshift, whatever its wavenumber."""

    z: np.ndarray
    delta_sq: np.ndarray


def limits_at_hand() -> dict[str, LowestLimits]:
    """From the folder of public data, or from earlier downloads. Nothing is downloaded."""
    folders: list[PathLike] = [
        *filter(None, [os.environ.get("ZEUSJAX_DATA")]),
        cache_folder() / "data",
    ]
    found = {}
    for label, file in FILES.items():
        paths = (Path(folder).expanduser() / file for folder in folders)
        if path := next(filter(Path.is_file, paths), None):
            from ..inference.likelihoods.limits import Limits

            with suppress(InputError), warnings.catch_warnings():  # nothing here counts the rows
                warnings.simplefilter("ignore")
                limits = Limits(path)
                z, value = np.unique(limits.z), 2 * np.sqrt(limits.variance)
                found[label] = LowestLimits(
                    z, np.array([value[limits.z == one].min() for one in z])
                )
    return found
