"""Linear theory on dense grids. It is all that the slow solver takes from the package."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from scipy.integrate import cumulative_simpson
from scipy.interpolate import CubicSpline

from zeusjax.core.constants import C_MPC_YR, Z_END, Z_FIRST_HALOS
from zeusjax.cosmology.gas_fields import gas_fields

LN_Z = np.linspace(np.log1p(Z_END), np.log1p(Z_FIRST_HALOS), 701)
Z = np.expm1(LN_Z)
LATE_Z = np.linspace(0, Z_END, 101)
MASS = np.geomspace(1e5, 1e14, 801)  # [Msun]
K = np.geomspace(2e-4, 500, 4001)  # [1/Mpc]


@jax.jit
def _tables(linear, k):
    background = linear.background
    epoch = background.at(jnp.asarray(Z))
    radius = jnp.cbrt(3 * MASS / (4 * jnp.pi * background.rho_m))
    variance = linear.variance(linear.halo, radius[None, :], epoch.z[:, None])
    numbers = background.rho_b, background.rho_m, background.n_h, background.x_he, background.t_cmb
    matter, late = linear.matter_at(jnp.asarray(K)), background.at(jnp.asarray(LATE_Z)).hubble
    return epoch, late, variance, matter, gas_fields(linear, epoch, k), numbers


def of_z(values, z=Z):
    """A table whose first axis is these redshifts, as a function of redshift."""
    spline = CubicSpline(np.log1p(z), values)
    return lambda z: spline(np.log1p(z))


class Theory:
    """For a model's cosmology. The gas's own fields are at these wavenumbers."""

    def __init__(self, model, k):
        found = jax.device_get(_tables(model._kernel_inputs.linear, np.asarray(k)))
        epoch, late, variance, self.matter_table, fields, numbers = found
        self.rho_b, self.rho_m, self.n_h, self.x_he, self.t_cmb = map(float, numbers)
        self.sigma = np.sqrt(variance)  # by redshift and mass
        self.hubble, self.growth = of_z(epoch.hubble), of_z(epoch.growth)  # [1/yr], and D
        self.late_hubble = of_z(late, LATE_Z)
        self.t_ad, self.x_rec = of_z(epoch.t_ad), of_z(epoch.x_rec)
        self.gas_fields = of_z(np.stack(fields, axis=1))  # by field and wavenumber

        # Distances [Mpc] are counted from the lowest redshift.
        chi = cumulative_simpson(C_MPC_YR * (1 + Z) / epoch.hubble, x=LN_Z, initial=0)
        self.distance, self._ln_z = of_z(chi), CubicSpline(chi, LN_Z)

        self._ln_matter = CubicSpline(np.log(K), np.log(self.matter_table))
        below = self.matter_table[0] / 4  # the spectrum goes as k^4 there
        ln_s = np.log(cumulative_simpson(self.matter_table, x=np.log(K), initial=below))
        self._ln_s, self._ln_k = CubicSpline(np.log(K), ln_s), CubicSpline(ln_s, np.log(K))

    def behind(self, z, radius):
        """The redshift this far behind z, or that of the first halos if it is lower."""
        chi = np.minimum(self.distance(z) + radius, self.distance(Z[-1]))
        return np.expm1(self._ln_z(chi))

    def matter(self, k):
        """Delta^2_m today."""
        return np.exp(self._ln_matter(np.log(k)))

    def variance(self, k):
        """S today, of the modes up to k."""
        return np.exp(self._ln_s(np.log(k)))

    def wavenumber(self, variance):
        return np.exp(self._ln_k(np.log(variance)))


@cache
def gauss(count):
    """Nodes and weights on [0, 1]."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2
