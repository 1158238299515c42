"""The error of a measured power, which grows with the signal."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...core.constants import TINY
from ...io.tables.table import Table
from .base import Rows

ROUNDING = 1.01  # of a part of an error, over the whole


class Noise(NamedTuple):
    """sigma = T + s P + b P/(T + s P), for a signal P.

    Modes of equal noise have T + s P, with s = 1/sqrt(their number) (Pober et al. 2014). Where
    their noise differs, a brighter signal shifts the weight towards the noisier ones. The last
    term is that excess: it starts in proportion to P, and levels off once P is above the noise.
    """

    thermal: Rows  # T, or the whole error where its parts are not known
    share: Rows  # s
    excess: Rows  # b

    def at(self, signal: Rows) -> Float[Array, " row"]:
        power = jnp.maximum(signal, 0)
        even = self.thermal + self.share * power
        return even + self.excess * power / jnp.maximum(even, TINY)


def fixed_noise(sigma: np.ndarray) -> Noise:
    return Noise(sigma, np.zeros_like(sigma), np.zeros_like(sigma))


def separated_noise(
    whole: np.ndarray, thermal: np.ndarray, sample: np.ndarray, signal: np.ndarray
) -> Noise:
    """The one with these errors at this signal. It is exact there, at none, and at a large one."""
    even = thermal + sample
    return Noise(thermal, sample / signal, (whole - even) * even / signal)


def _part(table: Table, name: str) -> np.ndarray:
    """A part of the error has the unit of the whole, unless it states its own."""
    values = table.values(name)
    if table.has("sigma") and not table.is_stated(name):
        values = values * table.factor("sigma")
    table.require(values >= 0, f"{name} cannot be negative.")
    return values


def read_noise(table: Table) -> tuple[Noise, bool]:
    """The noise, and whether it follows the signal."""
    signal = table.values("delta_sq") if table.has("delta_sq") else None
    parts = {name: _part(table, name) for name in ("thermal", "sample") if table.has(name)}
    if table.has("modes"):
        table.require((modes := table.values("modes")) > 0, "modes must be positive.")
        if "thermal" in parts and not table.has("sigma"):
            return Noise(parts["thermal"], modes**-0.5, 0 * modes), True
        if signal is not None:
            parts.setdefault("sample", signal / np.sqrt(modes))
    whole = table.values("sigma") if table.has("sigma") or not parts else sum(parts.values())
    table.require(np.asarray(whole > 0), "the error must be positive.")
    whole = np.asarray(whole)
    for name, part in parts.items():
        table.require(part <= ROUNDING * whole, f"{name} is a part of sigma, and cannot exceed it.")
    if signal is None or not (parts.keys() - ({"thermal"} if not table.has("sigma") else set())):
        return fixed_noise(whole), False
    thermal, sample = (
        parts.get(name, np.maximum(whole - parts.get(other, 0), 0))
        for name, other in (("thermal", "sample"), ("sample", "thermal"))
    )
    table.require(
        (signal > 0) | (sample == 0), "delta_sq must be positive, to scale its sample variance."
    )
    return separated_noise(whole, thermal, sample, np.where(signal > 0, signal, 1)), True
