"""A measured power spectrum, with Gaussian errors."""

from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...core.errors import InputError
from ...inputs.angle import Spherical
from ...inputs.axes import AXES
from ...inputs.conversion import as_float
from ...inputs.trees import number, with_field
from ...io.tables.headings import Column, Schema
from ...io.tables.selection import selected
from ...io.tables.sources import Source
from ...io.tables.table import Table, read_table
from ...numerics import AnyArray, Scalar
from ...numerics.quadrature import gauss
from ...numerics.splines import look_up
from ...signal import Signal
from ...spectra.multipoles import MU_SQ_VARIANCE, Anisotropic, multipoles
from .base import Needs, OfPower, Once, Rows, Shown, output, place
from .gaussian import Errors, with_covariance
from .reading import DELTA_SQ, K, Z, conclude, in_range, read_points, rows_that_count

POWER_TABLE = Schema((Z, K, Column("mu"), DELTA_SQ), ("delta_sq",))
FAINTEST_MK2 = 1e-4  # no survey has all its values and errors below this
MULTIPOLES = ("delta_sq_21_l0", "delta_sq_21_l2", "delta_sq_21_l4")
STRETCH = (0.7, 1.4)  # limits of the Alcock-Paczynski parameters
LN_K_STEP = 0.025  # resolves the acoustic peaks
K_LABEL, POWER_LABEL = "$k$ [1/Mpc]", r"$\Delta^2_{21}$ [mK$^2$]"


def read_k(table: Table, per_h: bool) -> np.ndarray:
    """[1/Mpc]. `per_h` is for a column that states no unit."""
    return table.values("k", assumed="h/Mpc" if per_h else "")


def check_power(table: Table, name: str, *sizes: AnyArray) -> None:
    largest = max(np.abs(size).max() for size in sizes)
    if largest < FAINTEST_MK2 and not table.is_stated(name):
        raise InputError(
            f"{table.source}: no {name} is above {largest:.2g} mK^2, which no survey could see. "
            f'Is it in K^2? State it: units = {{ {name} = "K2" }}, or "mK2".'
        )


def _multipoles(signal: Signal) -> tuple[Array, ...]:
    """Without bubbles, a signal that lacks them may have the density's spectra in their place."""
    assert signal._case is not None
    if signal.delta_sq_21_l0 is not None or signal._case.settings.bubbles:
        return tuple(output(signal, name) for name in MULTIPOLES)
    t21, cross, density = (
        output(signal, name) for name in ("t21", "delta_sq_density_21", "delta_sq_density")
    )
    curvature, mu = t21[:, None] ** 2 * density, signal._case.mu
    value = output(signal, "delta_sq_21") - isinstance(mu, Spherical) * MU_SQ_VARIANCE * curvature
    return multipoles(Anisotropic(value, 2 * t21[:, None] * cross, curvature), mu)


class Power(OfPower):
    """A table with columns z, k [1/Mpc], delta_sq and sigma [mK^2], and optionally mu.

    Args:
        path: The table: a file, or in memory.
        covariance: That of the rows, as a file or an array, in place of sigma.
        h: Converts a k in h/Mpc. With it, a k that has no unit is taken to be in h/Mpc.
        z: The redshift of a table that has no column for it.
        alpha_par, alpha_perp: True distances over assumed ones, along and across the line of
            sight. `alpha_par` is the assumed H(z) over the true one.
        columns, units, scale, select: How to read the table, and which of its rows.
    """

    mu: Rows | None
    delta_sq: Rows
    errors: Errors
    nodes: Float[np.ndarray, " node"] | None  # even in ln k, if the data's k can be stretched
    path: str = eqx.field(static=True)
    alpha_par: Scalar = number(1.0, STRETCH)
    alpha_perp: Scalar = number(1.0, STRETCH)

    def __init__(
        self,
        path: Source,
        *,
        covariance: Source = None,
        h: float | None = None,
        z: float | None = None,
        alpha_par: float = 1.0,
        alpha_perp: float = 1.0,
        columns: Mapping[str, Any] | Sequence[str] | None = None,
        units: Mapping[str, str] | None = None,
        scale: float | Mapping[str, float] | None = None,
        select: Mapping[str, Any] | None = None,
    ) -> None:
        table = read_table(
            path, POWER_TABLE, h=h, columns=columns, units=units, scale=scale, select=select
        )
        table.fill("z", z)
        table = selected(table, select, {"k": partial(read_k, per_h=h is not None)})
        if covariance is None:
            table = rows_that_count(table)
            found = read_points(table, "delta_sq", level=2.0)
            self.errors = Errors(found.below, found.above)
        else:
            found, self.errors = with_covariance(table, "delta_sq", covariance)
        self.z, self.delta_sq = in_range(table, "z", table.values("z")), found.value
        self.k = in_range(table, "k", read_k(table, h is not None))
        self.mu = table.values("mu") if table.has("mu") else None
        if self.mu is not None:
            table.require(np.abs(self.mu) <= 1, "mu must be between -1 and 1.")
        check_power(table, "delta_sq", self.delta_sq, self.errors.bars())
        conclude(table, found.remark)
        self.alpha_par = as_float("alpha_par", alpha_par)
        self.alpha_perp = as_float("alpha_perp", alpha_perp)
        self.path, self.warned = table.source, Once()
        self.nodes = None if self.alpha_par == self.alpha_perp == 1 else self._fine_grid()

    def _fine_grid(self) -> np.ndarray:
        low, high = np.min(self.k) / STRETCH[1], np.max(self.k) / STRETCH[0]
        if low < AXES["k"].low or high > AXES["k"].high:
            raise InputError(f"{self.path}: k must be 0.0014 to 3.5 /Mpc, if it is stretched.")
        return np.geomspace(low, high, int(np.log(high / low) / LN_K_STEP) + 2)

    def prepared(self, free: Iterable[str]) -> Self:
        stretched = any(free) or not self.alpha_par == self.alpha_perp == 1
        return with_field(self, "nodes", self._fine_grid() if stretched else None)

    def needs(self) -> Needs:
        extra = () if self.mu is None and self.nodes is None else MULTIPOLES
        k = self.k if self.nodes is None else self.nodes
        return Needs(("delta_sq_21", "x_hi", *extra), np.asarray(self.z), np.asarray(k))

    def predict(self, signal: Signal) -> Float[Array, " row"]:
        """Delta^2(k', mu') (k/k')^3/(alpha_par alpha_perp^2), at the true k' and mu'."""
        if self.mu is None and self.nodes is None:
            return super().predict(signal)
        assert signal._case is not None
        z, tables, mu = place(signal.z, self.z), _multipoles(signal), signal._case.mu

        def spectrum(values: Array, stretch_sq: Array) -> Array:
            if self.nodes is None:
                return values.at[z, place(signal.k, self.k)].get(mode="fill", fill_value=np.nan)
            table = jnp.take(values, place(signal.k, self.nodes), axis=1)
            step = jnp.log(self.nodes[1] / self.nodes[0])
            at = look_up(jnp.log(self.k * jnp.sqrt(stretch_sq) / self.nodes[0]) / step, table.T)
            return jnp.take_along_axis(at, z[:, None], axis=1)[:, 0]

        def at_angle(mu: AnyArray) -> Array:
            stretch_sq = mu**2 / self.alpha_par**2 + (1 - mu**2) / self.alpha_perp**2
            x = mu**2 / self.alpha_par**2 / stretch_sq
            l0, l2, l4 = (spectrum(values, jnp.asarray(stretch_sq)) for values in tables)
            power = l0 + l2 * (3 * x - 1) / 2 + l4 * (35 * x**2 - 30 * x + 3) / 8
            return power / (stretch_sq**1.5 * self.alpha_par * self.alpha_perp**2)

        if self.mu is not None:
            return at_angle(self.mu)
        if not isinstance(mu, Spherical):
            return at_angle(mu)
        directions, weights = gauss(8)
        return weights @ jax.vmap(at_angle)(directions)

    def compare(self, predicted: Float[Array, " row"]) -> Scalar:
        return -jnp.sum(self.errors.residuals(predicted - self.delta_sq) ** 2) / 2

    def shown(self) -> Shown:
        k, power, z = map(np.asarray, (self.k, self.delta_sq, self.z))
        return Shown(k, power, self.errors.bars(), z, K_LABEL, POWER_LABEL, True)
