"""The variance of the density up to each wavenumber, which is the clock of the excursion set."""

import math
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..inputs.settings import Settings
from ..numerics import AnyArray, Scalar, Values
from ..numerics.quadrature import running_integral, step_weight
from ..numerics.splines import look_up
from .linear import Linear

K_LAST = 1.2  # [1/Mpc], where the walk ends
K_FIRST = 1e-3  # of the tables
RADIUS_TIMES_K = 2.418  # (9 pi/2)^(1/3): a top hat with the volume of a sharp cut in k
CELL_TIMES_K = 2.0  # a cloud-in-cell deposit passes half of the power here
# A walk that is seen at discrete steps misses crossings, as if the barrier were higher by this
# times the rms of a step (Broadie, Glasserman and Kou 1997).
MISSED = 0.5826
TABLE_NODES = 256

Table = Float[Array, " node"]


class SharpK(eqx.Module):
    """The walk is Brownian, so it stops exactly on the barrier, and no photon is lost there."""

    overshoot: ClassVar[float] = 0.0  # of the barrier, over the rms of the density
    absorbs_in_last: ClassVar[float] = 1.0  # whether photons are absorbed within the last radius

    def ln_radius_times_k(self, linear: Linear, ln_k: Table, variance: Table) -> Table:
        return jnp.full_like(ln_k, math.log(RADIUS_TIMES_K))

    def neutral_fraction(self, ln_ratio: Values, spacing: Values) -> Array:
        """Of a survivor that has this ratio of photons to baryons."""
        return -jnp.expm1(ln_ratio)


class TopHat(SharpK):
    """Top hats in real space, as in 21cmFAST, which does not conserve photons.

    Their walk is smooth, and forgets its past only as its variance grows severalfold. It crosses
    like a Brownian walk that is seen at steps as large as its own rms. The last step is the cell
    itself, unfiltered, whose excess photons are lost.
    """

    overshoot, absorbs_in_last = MISSED, 0.0

    def ln_radius_times_k(self, linear: Linear, ln_k: Table, variance: Table) -> Table:
        """For the top hat that has the same variance."""
        region = linear.region
        return ln_k + jnp.interp(-jnp.log(variance), -region.ln_table[:, 0], region.ln_radius)

    def neutral_fraction(self, ln_ratio: Values, spacing: Values) -> Array:
        """It is cut at 0 as a factor of an integrand, whose nodes are `spacing` apart."""
        return -jnp.expm1(jnp.minimum(ln_ratio, 2 * spacing)) * step_weight(-ln_ratio / spacing)


class Variances(NamedTuple):
    """S(k) today, as t = S/S_c. That does not depend on redshift."""

    window: SharpK
    k_last: Scalar
    last: Scalar  # S_c
    ln_t: Table  # even in ln k
    ln_radius_times_k: Table  # likewise
    ln_k: Table  # even in ln t

    def _at(self, k: Float[AnyArray, "*shape"], table: Table) -> Float[Array, "*shape"]:
        """It is held beyond the ends of the walk."""
        place = jnp.clip(jnp.log(k / K_FIRST) / jnp.log(self.k_last / K_FIRST), 0, 1)
        return look_up(place * (TABLE_NODES - 1), table)

    def ln_t_at(self, k: Float[AnyArray, "*shape"]) -> Float[Array, "*shape"]:
        return self._at(k, self.ln_t)

    def radius_at(self, k: Float[AnyArray, "*shape"]) -> Float[Array, "*shape"]:
        """The radius [Mpc] that a wavenumber stands for."""
        return jnp.exp(self._at(k, self.ln_radius_times_k)) / k

    def ln_k_at(self, ln_t: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        return look_up(jnp.clip(1 - ln_t / self.ln_t[0], 0, 1) * (TABLE_NODES - 1), self.ln_k)


def cell_size(settings: Settings) -> float | None:
    return settings.cell_size


def tabulate_variances(linear: Linear, settings: Settings) -> Variances:
    """S = int dln k Delta^2_m. Below the tables, Delta^2_m goes as k^4."""
    window = {"sharp-k": SharpK, "top-hat": TopHat}[settings.bubble_filter]()
    k_last = K_LAST if (cell := cell_size(settings)) is None else CELL_TIMES_K / cell
    ln_k, step = jnp.linspace(math.log(K_FIRST), math.log(k_last), TABLE_NODES, retstep=True)
    matter = linear.matter_at(jnp.exp(ln_k))
    running = running_integral(TABLE_NODES, np.arange(float(TABLE_NODES)))
    variance = matter[0] / 4 + step * (running @ matter)
    ln_t = jnp.log(variance / variance[-1])
    inverse = jnp.interp(ln_t[0] * np.linspace(1, 0, TABLE_NODES), ln_t, ln_k)
    radii = window.ln_radius_times_k(linear, ln_k, variance)
    return Variances(window, jnp.asarray(k_last), variance[-1], ln_t, radii, inverse)
