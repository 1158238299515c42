"""Ionizing photons: how many there are for each baryon, and how they cluster."""

from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..core.constants import FAINT, MPC_CM, YEAR_S
from ..cosmology.background import Background
from ..inputs.params import Igm, Population
from ..inputs.settings import Settings
from ..numerics import AnyArray, Scalar, Values
from ..numerics.passes import short_sum
from ..numerics.quadrature import gauss
from ..numerics.splines import Spline

RECOMBINATION = 2.581e-13 * YEAR_S  # case B, at 1e4 K [cm^3/yr]
BIAS_RANGE = (0.5, 100.0)  # of the photons' b - 1
Z_PATH = 6.0  # the redshift at which `mean_free_path` is given
# The cross section of hydrogen at its threshold [cm^2] falls as this power of the frequency.
THRESHOLD_CM2, CROSS_SECTION_SLOPE = 6.3e-18, 2.75
SPECTRUM_SLOPE = 5.0  # of the ionizing background, as in 21cmFAST
SATURATION = 3  # with this power, `ionized_share` follows the walk's x_HI at the usual paths
POINTS = 4  # in each step, enough for the quick recombination of the largest clumping

AtPoints = Float[Array, "point interval"]


class IonizationGrid(NamedTuple):
    steps: Float[AnyArray, " step"]  # falling redshifts
    z: Float[AnyArray, "point interval"]  # Gauss points within each step
    dz: Float[AnyArray, "point interval"]
    from_sources: Float[AnyArray, "point interval source"]
    slope_from_sources: Float[AnyArray, "point interval source"]  # in ln(1 + z)


def ionization_grid(steps: Float[np.ndarray, " step"], source_z: Spline) -> IonizationGrid:
    nodes, weights = gauss(POINTS)
    step = -np.diff(steps)[None, :]
    points = steps[None, :-1] - step * nodes[:, None]
    values, slopes = (source_z.weights(np.log1p(points), order) for order in (0, 1))
    return IonizationGrid(steps, points, step * weights[:, None], values, slopes)


class StarFormation(eqx.Module):
    """Photons are made at the rate of star formation."""

    def scale(self, pop: Population) -> Scalar | float:
        """What multiplies the population's rate Gamma[1]."""
        return 1.0

    def rise(self, ln_rate: Array) -> Array | float:
        """What multiplies the scaled rate at each point."""
        return 1.0

    def bias_rise(self, bias: Array) -> Array | float:
        """What is added to the product of `rise` and the photons' bias."""
        return 0.0


class StellarMass(NamedTuple):
    """Photons follow the stellar mass: Gamma[f] becomes d(Gamma[f] t_star/H)/dt (Park et al. 2019).

    With d/dt = -H d/dln(1 + z), that needs only slopes in ln(1 + z).
    """

    slope: Float[AnyArray, "point interval source"]
    hubble_slope: AtPoints  # dln H/dln(1 + z)

    def scale(self, pop: Population) -> Scalar | float:
        return pop.t_star

    def rise(self, ln_rate: Array) -> Array | float:
        return self.hubble_slope - self.slope @ ln_rate

    def bias_rise(self, bias: Array) -> Array | float:
        return -jnp.dot(self.slope, bias)


class Recombined(NamedTuple):
    """An integral over time of the rate of recombination, at a clumping of 1."""

    points: AtPoints
    steps: Float[Array, " step"]


class IonizationKernel(NamedTuple):
    from_sources: Float[AnyArray, "point interval source"]
    dt: AtPoints  # over the baryon density
    recombined: Recombined  # counted from the middle, so that no exponential overflows
    recombined_growth: Recombined  # with D in its integrand
    emission: StarFormation | StellarMass

    def made(self, ln_rate: Float[Array, " source"], clumping: Scalar) -> AtPoints:
        """The photons of a rate at each point, times the integrating factor of recombination."""
        return jnp.exp(self.from_sources @ ln_rate + clumping * self.recombined.points) * self.dt

    def accumulated(self, made: AtPoints, clumping: Scalar) -> Float[Array, " step"]:
        earlier = jnp.asarray(np.tri(made.shape[1] + 1, made.shape[1], -1))
        return (earlier @ short_sum(made)) * jnp.exp(-clumping * self.recombined.steps)


def ionization_kernel(
    background: Background, grid: IonizationGrid, settings: Settings
) -> IonizationKernel:
    electrons = background.n_h * (1 + background.x_he)
    nodes, weights = gauss(8)

    def recombined(z: AnyArray, power: int) -> Array:
        span, axes = (grid.steps[0] - z)[..., None], tuple(range(z.ndim))
        past = background.at(jnp.asarray(z[..., None] + span * np.expand_dims(nodes, axes)))
        rate = span * (1 + past.z) ** 3 * past.dt_dz * past.growth**power
        return RECOMBINATION * electrons * rate @ weights

    z = jnp.asarray(grid.z)
    epoch, moved = jax.jvp(background.at, (z,), (1 + z,))
    points, steps = recombined(grid.z, 0), recombined(grid.steps, 0)
    by_mass = StellarMass(grid.slope_from_sources, moved.hubble / epoch.hubble)
    return IonizationKernel(
        grid.from_sources,
        grid.dz * epoch.dt_dz / background.rho_b,
        Recombined(points - steps[-1] / 2, steps - steps[-1] / 2),
        Recombined(recombined(grid.z, 1), recombined(grid.steps, 1)),
        by_mass if settings.ionizing == "stellar-mass" else StarFormation(),
    )


class Escaping(NamedTuple):
    """The rate with the escape fraction in its integrand, and the bias of that."""

    ln_rate: Float[Array, "pop z"]
    bias: Float[Array, "pop z"]  # the mean of (b - 1) D


class Photons(NamedTuple):
    """Ionizing photons for each baryon, net of recombinations."""

    filling: Float[Array, " z"]  # Q, uncapped
    clustered: Float[Array, " z"]  # X = (b - 1) Q D


def integrate_photons(
    kernel: IonizationKernel, populations: Sequence[Population], escaping: Escaping, igm: Igm
) -> Photons:
    """At the steps of the kernel, with r = alpha clumping n_e (1 + z)^3:

        dQ/dt = Gamma[1] - r Q
        dX/dt = Gamma[(b - 1) D] - r (X + Q D)

    Gamma[f] sums n_ion rate_esc/rho_b over the populations, with f in its integrand.
    """
    clumping, lost, emission = igm.clumping, kernel.recombined_growth, kernel.emission

    def of_population(number: Scalar, ln_rate: Array, bias: Array) -> tuple[Array, Array]:
        made, rise = number * kernel.made(ln_rate, clumping), emission.rise(ln_rate)
        return made * rise, made * (rise * (kernel.from_sources @ bias) + emission.bias_rise(bias))

    numbers = jnp.stack([(pop.n_ion + FAINT) * emission.scale(pop) for pop in populations])
    gained, clustered = map(short_sum, jax.vmap(of_population)(numbers, *escaping))
    filling = kernel.accumulated(gained, clumping)
    # The term r Q D is integrated by parts.
    total = kernel.accumulated(clustered + clumping * lost.points * gained, clumping)
    return Photons(filling, total - clumping * lost.steps * filling)


def ln_ionized_share(ln_filling: Values) -> Array:
    """Of Q/(1 + Q^3)^(1/3), which stands for 1 - x_HI where the walk would cost too much.

    It is Q while photons are few, and nears 1 gradually, as absorbers take a growing share.
    """
    return -jnp.logaddexp(0, -SATURATION * ln_filling) / SATURATION


def mean_free_path(igm: Igm, z: Values) -> Array:
    """[Mpc], comoving."""
    return igm.mean_free_path * jnp.exp(igm.mean_free_path_index * jnp.log((1 + z) / (1 + Z_PATH)))


def rate_per_path(background: Background, z: Values) -> Array:
    """Gamma_HI [1/s] for a path of 1 Mpc, and for n_ion times the escaping rate of 1 Msun/yr/Mpc^3.

    Gamma_HI = (1 + z)^2 lambda sigma alpha/(alpha + 2.75) dn/dt (Sobacchi and Mesinger 2014).
    """
    per_mass = background.n_h * (1 + background.x_he) / (background.rho_b * YEAR_S)
    cross_section = THRESHOLD_CM2 * SPECTRUM_SLOPE / (SPECTRUM_SLOPE + CROSS_SECTION_SLOPE)
    return (1 + z) ** 2 * MPC_CM * cross_section * per_mass
