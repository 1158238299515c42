"""A fast, differentiable model of the 21-cm signal from the first stars."""

import importlib
from types import ModuleType

from . import modules, pieces
from .cases.loading import load
from .core.errors import InputError, ModelWarning
from .inputs.params import Cosmology, Params
from .model import Model
from .signal import Signal
from .version import __version__

__all__ = [
    "Cosmology",
    "InputError",
    "Model",
    "ModelWarning",
    "Params",
    "Signal",
    "__version__",
    "load",
    "modules",
    "pieces",
]


def __getattr__(name: str) -> ModuleType:
    """`zeusjax.inference`, `maps` and `plot` are imported on first use, since that is slow."""
    if name not in ("inference", "maps", "plot"):
        raise AttributeError(f"module 'zeusjax' has no attribute {name!r}")
    return importlib.import_module(f".{name}", __name__)
