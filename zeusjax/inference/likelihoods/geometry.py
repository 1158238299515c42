"""The cosmology that a data set assumed, and the power as it then appears."""

from collections.abc import Iterable, Mapping
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...core.constants import C_KM_S, OMEGA_RADIATION
from ...core.errors import InputError
from ...inputs.axes import AXES
from ...inputs.conversion import as_float
from ...inputs.params import Cosmology
from ...inputs.trees import number, with_field
from ...numerics import AnyArray, Scalar
from ...numerics.quadrature import gauss
from ...signal import Signal
from .base import Needs, place, read
from .view import OfPower, View, even_in_ln_k

GEOMETRY = ("hubble", "distance")
EXAMPLE = "{ h = 0.7, Omega_m = 0.3 }"
STRETCH = (0.7, 1.4)  # limits of the Alcock-Paczynski parameters


def assumed_geometry(cosmology: Any, z: np.ndarray) -> Float[np.ndarray, "2 row"]:
    """H [km/s/Mpc] and the comoving distance [Mpc], in flat LCDM with standard radiation."""
    if isinstance(cosmology, Mapping) and "Omega_m" not in cosmology:
        if "omega_cdm" not in cosmology or "h" not in cosmology:
            raise InputError(f"An assumed cosmology is like {EXAMPLE}, not {dict(cosmology)!r}.")
        cosmology = Cosmology().replace(cosmology)
    if isinstance(cosmology, Cosmology):
        h = float(cosmology.h)
        cosmology = {"h": h, "Omega_m": float(cosmology.omega_b + cosmology.omega_cdm) / h**2}
    if not isinstance(cosmology, Mapping) or cosmology.keys() != {"h", "Omega_m"}:
        raise InputError(f"An assumed cosmology is like {EXAMPLE}, not {cosmology!r}.")
    h, matter = (float(as_float(f"cosmology.{name}", cosmology[name])) for name in ("h", "Omega_m"))
    if not (0.2 <= h <= 2 and 0.01 <= matter <= 1):
        raise InputError(
            f"An assumed cosmology needs h of 0.2 to 2 and Omega_m of 0.01 to 1, as in {EXAMPLE}."
        )

    def hubble(a: np.ndarray) -> np.ndarray:
        return 100 * np.sqrt(matter * h**2 * (a**-3 - 1) + OMEGA_RADIATION * (a**-4 - 1) + h**2)

    nodes, weights = gauss(32)
    a = (1 + z[:, None]) ** -nodes
    return np.stack([hubble(1 / (1 + z)), C_KM_S * np.log1p(z) * (1 / (a * hubble(a)) @ weights)])


class Stretchable(OfPower):
    """A spectrum whose k may have been found with other distances than the true ones.

    Alcock and Paczynski (1979). The factors are the nuisance parameters, times the model's own
    geometry over the assumed one.
    """

    assumed: Float[AnyArray, "2 band node"] | None  # H and the distance
    is_stretched: bool = eqx.field(static=True)
    path: str = eqx.field(static=True)
    alpha_par: Scalar = number(1.0, STRETCH)
    alpha_perp: Scalar = number(1.0, STRETCH)

    def _set_geometry(self, source: str, cosmology: Any, alpha_par: Any, alpha_perp: Any) -> None:
        self.alpha_par = as_float("alpha_par", alpha_par)
        self.alpha_perp = as_float("alpha_perp", alpha_perp)
        z, self.path, self.assumed = np.asarray(self.view.bands.z), source, None
        if cosmology is not None:
            self.assumed = assumed_geometry(cosmology, z.ravel()).reshape(2, *z.shape)
        self.is_stretched = self._is_moved()
        self.view = self._widened() if self.is_stretched else self.view

    def _is_moved(self) -> bool:
        return self.assumed is not None or not self.alpha_par == self.alpha_perp == 1

    def _widened(self) -> View:
        """A view from wavenumbers that reach as far as any stretch."""
        low, high = np.min(self.view.k) / STRETCH[1], np.max(self.view.k) / STRETCH[0]
        if low < AXES["k"].low or high > AXES["k"].high:
            raise InputError(f"{self.path}: k must be 0.0014 to 3.5 /Mpc, if it is stretched.")
        return self.view.interpolating(even_in_ln_k(low, high))

    def prepared(self, free: Iterable[str]) -> Self:
        if not (any(free) or self._is_moved()):
            return self
        return with_field(with_field(self, "view", self._widened()), "is_stretched", True)

    def _factors(self, signal: Signal) -> tuple[Array, Array]:
        """True distances over assumed ones in each band, along and across the line of sight."""
        z, weight, _ = self.view.bands
        along = across = jnp.ones(z.shape)
        if self.assumed is not None:
            hubble, distance = (read(signal, name, place(signal.z, z)) for name in GEOMETRY)
            along, across = self.assumed[0] / hubble, distance / self.assumed[1]
        along, across = (jnp.sum(ratio * weight, axis=1) for ratio in (along, across))
        return self.alpha_par * along, self.alpha_perp * across

    def needs(self) -> Needs:
        needs = self.view.needs(self.is_stretched)
        return needs._replace(outputs=needs.outputs + GEOMETRY * (self.assumed is not None))

    def predict(self, signal: Signal) -> Float[Array, " row"]:
        """The power that the telescope would measure in each row [mK^2]."""
        return self.view(signal, self._factors(signal) if self.is_stretched else None)
