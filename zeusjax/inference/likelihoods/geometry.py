"""The cosmology that a data set assumed, and the power as it then appears."""

from collections.abc import Iterable, Mapping
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...core.constants import C_KM_S, OMEGA_RADIATION
from ...core.errors import InputError
from ...inputs.angle import Spherical
from ...inputs.axes import AXES
from ...inputs.conversion import as_float
from ...inputs.params import Cosmology
from ...inputs.trees import number, with_field
from ...numerics import AnyArray, Scalar
from ...numerics.quadrature import gauss
from ...numerics.splines import look_up
from ...signal import Signal
from .base import Needs, OfPower, Once, Rows, at_places, case_of, output, place, read

MULTIPOLES = ("delta_sq_21_l0", "delta_sq_21_l2", "delta_sq_21_l4")

GEOMETRY = ("hubble", "distance")
EXAMPLE = "{ h = 0.7, Omega_m = 0.3 }"
STRETCH = (0.7, 1.4)  # limits of the Alcock-Paczynski parameters

LN_K_STEP = 0.025  # resolves the acoustic peaks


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

    mu: Rows | None
    assumed: Float[AnyArray, "2 row"] | None  # H and the distance
    nodes: Float[AnyArray, " node"] | None  # even in ln k, if the data's k can be stretched
    path: str = eqx.field(static=True)
    alpha_par: Scalar = number(1.0, STRETCH)
    alpha_perp: Scalar = number(1.0, STRETCH)

    def _set_geometry(self, source: str, cosmology: Any, alpha_par: Any, alpha_perp: Any) -> None:
        self.alpha_par = as_float("alpha_par", alpha_par)
        self.alpha_perp = as_float("alpha_perp", alpha_perp)
        self.assumed = (
            None if cosmology is None else assumed_geometry(cosmology, np.asarray(self.z))
        )
        self.path, self.warned = source, Once()
        self.nodes = self._fine_grid(False)

    def _fine_grid(self, is_free: bool) -> np.ndarray | None:
        if not is_free and self.assumed is None and self.alpha_par == self.alpha_perp == 1:
            return None
        low, high = np.min(self.k) / STRETCH[1], np.max(self.k) / STRETCH[0]
        if low < AXES["k"].low or high > AXES["k"].high:
            raise InputError(f"{self.path}: k must be 0.0014 to 3.5 /Mpc, if it is stretched.")
        return np.geomspace(low, high, int(np.log(high / low) / LN_K_STEP) + 2)

    def prepared(self, free: Iterable[str]) -> Self:
        return with_field(self, "nodes", self._fine_grid(any(free)))

    def _factors(self, signal: Signal) -> tuple[Array, Array]:
        """True distances over assumed ones, along and across the line of sight."""
        if self.assumed is None:
            return self.alpha_par, self.alpha_perp
        hubble, distance = (read(signal, name, place(signal.z, self.z)) for name in GEOMETRY)
        along, across = self.assumed[0] / hubble, distance / self.assumed[1]
        return self.alpha_par * along, self.alpha_perp * across

    def needs(self) -> Needs:
        extra: tuple[str, ...] = () if self.mu is None and self.nodes is None else MULTIPOLES
        extra += () if self.assumed is None else GEOMETRY
        k = self.k if self.nodes is None else self.nodes
        return Needs(("delta_sq_21", "x_hi", *extra), np.asarray(self.z), np.asarray(k))

    def predict(self, signal: Signal) -> Float[Array, " row"]:
        """Delta^2(k', mu') (k/k')^3/(alpha_par alpha_perp^2), at the true k' and mu'."""
        if self.mu is None and self.nodes is None:
            return super().predict(signal)
        z, mu = place(signal.z, self.z), case_of(signal).mu
        tables = [output(signal, name) for name in MULTIPOLES]
        along, across = self._factors(signal)

        def spectrum(values: Array, stretch_sq: Array) -> Array:
            if self.nodes is None:
                return at_places(values, z, place(signal.k, self.k))
            table = jnp.take(values, place(signal.k, self.nodes), axis=1)
            step = jnp.log(self.nodes[1] / self.nodes[0])
            at = look_up(jnp.log(self.k * jnp.sqrt(stretch_sq) / self.nodes[0]) / step, table.T)
            return jnp.take_along_axis(at, z[:, None], axis=1)[:, 0]

        def at_angle(mu: AnyArray) -> Array:
            stretch_sq = mu**2 / along**2 + (1 - mu**2) / across**2
            x = mu**2 / along**2 / stretch_sq
            l0, l2, l4 = (spectrum(values, jnp.asarray(stretch_sq)) for values in tables)
            power = l0 + l2 * (3 * x - 1) / 2 + l4 * (35 * x**2 - 30 * x + 3) / 8
            return power / (stretch_sq**1.5 * along * across**2)

        if self.mu is not None:
            return at_angle(self.mu)
        if not isinstance(mu, Spherical):
            return at_angle(mu)
        directions, weights = gauss(8)
        return weights @ jax.vmap(at_angle)(directions)
