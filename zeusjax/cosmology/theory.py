"""The linear theory that a model is built about: its tables, and their expansion on demand."""

from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import Any

import jax
import numpy as np

from ..core.errors import InputError, InputTypeError
from ..inputs.params import Cosmology
from . import boltzmann, cache
from .departures import refuse_unsupported, with_departures
from .tables import PRIMORDIAL, REACH, Tables, fit_expansion, stencil

DEFAULT_CENTRE = {name: getattr(Cosmology, name) for name in REACH}
RESERVED = {
    *REACH,
    *PRIMORDIAL,
    *boltzmann.EVERY_RUN,
    *boltzmann.MATTER_RUN,
    *boltzmann.VELOCITY_RUN,
    *boltzmann.GAS_RUN,
}


def _class_value(name: str, value: Any) -> str | int | float:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, list | tuple):
        return ",".join(str(_class_value(name, item)) for item in value)
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not np.isfinite(value):
        raise InputError(f"The CLASS setting {name} is {value}: it must be finite.")
    if not isinstance(value, str | int | float):
        raise InputTypeError(f"The CLASS setting {name} must be a number or text, not {value!r}.")
    return value


class Theory:
    """CLASS's tables for omega_b, omega_cdm, h and any extra settings.

    Equal settings compare equal, so this can be a static field. Tables are made on first use,
    and are pickled with the object.
    """

    def __init__(self, cosmology: Cosmology, extra: Mapping[str, Any] | None = None) -> None:
        if extra is not None and not isinstance(extra, Mapping):
            raise InputTypeError(f"class_settings must be a mapping, not {extra!r}.")
        self.centre = {name: float(getattr(cosmology, name)) for name in REACH}
        self.extra = {name: _class_value(name, value) for name, value in (extra or {}).items()}
        for name in RESERVED.intersection(self.extra):
            owner = "the cosmology" if hasattr(cosmology, name) else "zeusjax"
            raise InputError(f"{name} cannot be an extra CLASS setting: {owner} sets it.")
        refuse_unsupported(self.extra)
        self._key = (*self.centre.values(), *sorted(self.extra.items()))

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Theory) and self._key == other._key

    @property
    def is_shipped(self) -> bool:
        return self.centre == DEFAULT_CENTRE and not self.extra

    @cached_property
    def tables(self) -> Tables:
        if self.is_shipped:
            return cache.read_tables(cache.SHIPPED / "tables.npz")
        return self._run(np.zeros(len(REACH)))

    @cached_property
    def expansion(self) -> Tables:
        if self.is_shipped:
            return cache.read_tables(cache.SHIPPED / "expansion.npz")
        return self._fit(self.tables)

    def must_expand(self, cosmology: Cosmology) -> bool:
        """False if omega_b, omega_cdm and h are known to be these, or to be out of reach."""
        values = [getattr(cosmology, name) for name in REACH]
        if any(isinstance(value, jax.core.Tracer) for value in values):
            return True
        moves = np.abs(np.array(jax.device_get(values)) / list(self.centre.values()) - 1)
        return bool(moves.any() and (moves <= np.array(list(REACH.values())) + 1e-5).all())

    def _run(self, step: np.ndarray) -> Tables:
        values = np.array(list(self.centre.values())) * np.exp(step)
        moved = dict(zip(REACH, values.tolist(), strict=True))
        tables = cache.cached_tables({**self.extra, **moved, **PRIMORDIAL})
        if not self.extra:
            return tables
        return with_departures(tables, moved["h"], self.extra, Theory(Cosmology()).tables)

    def _fit(self, centre: Tables) -> Tables:
        from tqdm import tqdm

        steps = tqdm(stencil(), desc="CLASS stencil", unit="run", delay=1)
        return fit_expansion(centre, [self._run(step) for step in steps])

    def write(self, folder: Path) -> None:
        """Run CLASS, and write the two files that the package ships for the default."""
        version = boltzmann.class_version()
        folder.mkdir(parents=True, exist_ok=True)
        centre = self._run(np.zeros(len(REACH)))
        expansion = self._fit(centre)
        cache.write_tables(folder / "tables.npz", centre, version)
        cache.write_tables(folder / "expansion.npz", expansion, version)
