"""The smooth universe: expansion, distances, growth, and the gas without stars."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..core.constants import C_MPC_YR, CRITICAL_DENSITY, MPC_CM, PROTON_MASS_G, SOLAR_MASS_G
from ..numerics import Scalar, with_slope
from ..numerics.splines import look_up
from .tables import BACKGROUND_NODES, Tables

TIME_NODES = 256  # distances are inverted up to z = 100, far past any source


class Epoch(NamedTuple):
    """The background at some redshifts."""

    z: Float[Array, "*z"]
    hubble: Float[Array, "*z"]  # [1/yr]
    conformal_time: Float[Array, "*z"]  # [Mpc]
    growth: Float[Array, "*z"]  # D, 1 today
    growth_slope: Float[Array, "*z"]  # -dD/dz
    t_ad: Float[Array, "*z"]  # [K]
    x_rec: Float[Array, "*z"]

    @property
    def dt_dz(self) -> Float[Array, "*z"]:
        """[yr], taken positive."""
        return 1 / (self.hubble * (1 + self.z))

    @property
    def dchi_dz(self) -> Float[Array, "*z"]:
        """[Mpc]."""
        return C_MPC_YR / self.hubble


class Background(NamedTuple):
    """Tables from z = 0 to `Z_BACKGROUND`, and the densities."""

    ln_table: Float[Array, "6 node"]  # the columns of an Epoch, even in ln(1 + z)
    by_time: Float[Array, " time_node"]  # ln(1 + z), even in the logarithm of conformal time
    omega_b: Scalar
    omega_m: Scalar
    y_he: Scalar
    t_cmb: Scalar  # [K], today
    ln_brightness: Float[Array, " node"]  # of T_0, over its value under standard settings of CLASS
    curvature: Scalar  # Omega_k H_0^2/c^2 [1/Mpc^2]

    @property
    def rho_b(self) -> Scalar:
        """[Msun/Mpc^3], comoving."""
        return CRITICAL_DENSITY * self.omega_b

    @property
    def rho_m(self) -> Scalar:
        """[Msun/Mpc^3], comoving."""
        return CRITICAL_DENSITY * self.omega_m

    @property
    def x_he(self) -> Scalar:
        """Helium atoms for each hydrogen atom."""
        return self.y_he / (4 * (1 - self.y_he))

    @property
    def n_h(self) -> Scalar:
        """[1/cm^3], comoving."""
        return self.rho_b * (1 - self.y_he) * (SOLAR_MASS_G / PROTON_MASS_G / MPC_CM**3)

    def at(self, z: Float[Array, "*z"]) -> Epoch:
        place = jnp.log1p(z) / BACKGROUND_NODES[1]
        return Epoch(z, *(jnp.exp(look_up(place, column)) for column in self.ln_table))

    def brightness_ratio(self, z: Float[Array, "*z"]) -> Float[Array, "*z"]:
        """(1 - Y_He)/H(z), over its value under CLASS's standard settings."""
        return jnp.exp(look_up(jnp.log1p(z) / BACKGROUND_NODES[1], self.ln_brightness))

    def transverse_distance(self, epoch: Epoch) -> Float[Array, "*z"]:
        """[Mpc], comoving: sinh(sqrt(K) chi)/sqrt(K), whose series serves for either sign of K."""
        chi = jnp.exp(self.ln_table[1, 0]) - epoch.conformal_time
        x = self.curvature * chi**2
        return chi * (1 + x / 6 * (1 + x / 20 * (1 + x / 42 * (1 + x / 72))))

    def behind(
        self, z: Float[Array, "*#shape"], distance: Float[Array, "*#shape"]
    ) -> Float[Array, "*shape"]:
        """z_R, the redshift this many Mpc behind z."""
        time, (today, first) = self.at(z).conformal_time, self.ln_table[1, :: len(self.by_time) - 1]
        per_row = (len(self.by_time) - 1) / (first - today)
        # A difference of two look-ups, so that their error vanishes with the distance.
        far, near = (
            look_up((jnp.log(t) - today) * per_row, self.by_time) for t in (time - distance, time)
        )
        return (1 + z) * jnp.exp(far - near) - 1

    def distance(
        self, near: Float[Array, "*#shape"], far: Float[Array, "*#shape"]
    ) -> Float[Array, "*shape"]:
        """Comoving distance [Mpc] between two redshifts."""
        return self.at(near).conformal_time - self.at(far).conformal_time


def _inverse(table: Float[Array, " node"]) -> Float[Array, " node"]:
    """The rows at which a table from 0 to 1 takes even steps. By a step of Newton's method."""
    even = np.linspace(0, 1, len(table))
    guess = jnp.interp(even, lax.stop_gradient(table), np.arange(float(len(table))))
    value, slope = with_slope(partial(look_up, table=table), guess)
    return guess + (even - value) / slope


def background(tables: Tables) -> Background:
    ln_table = jnp.asarray(tables.ln_background).T
    ln_time = ln_table[1, :TIME_NODES]
    age = (ln_time - ln_time[0]) / (ln_time[-1] - ln_time[0])
    densities = jnp.exp(tables.ln_omega_b), jnp.exp(tables.ln_omega_m)
    y_he, t_cmb = jnp.asarray(tables.y_he), jnp.asarray(tables.t_cmb)
    ln_brightness, _, curvature, _ = jax.tree.map(jnp.asarray, tables.departures)
    return Background(
        ln_table,
        BACKGROUND_NODES[1] * _inverse(age),
        *densities,
        y_he,
        t_cmb,
        ln_brightness,
        curvature,
    )
