"""Ionizing photons: how many there are for each baryon, and how they cluster."""

from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..core.constants import FAINT, YEAR_S
from ..cosmology.background import Background
from ..inputs.params import Igm, Population
from ..inputs.settings import Settings
from ..numerics import AnyArray
from ..numerics.quadrature import gauss
from ..numerics.splines import Spline, even_spline

RECOMBINATION = 2.581e-13 * YEAR_S  # case B, at 1e4 K [cm^3/yr]
POINTS = 4  # in each step, enough for the quick recombination of the largest clumping

AtPoints = Float[Array, "point interval"]


class IonizationGrid(NamedTuple):
    steps: Float[AnyArray, " step"]  # the redshifts of the time grid
    z: Float[AnyArray, "point interval"]  # Gauss points within each step
    dz: Float[AnyArray, "point 1"]
    from_sources: Float[AnyArray, "point interval source"]
    slope_from_sources: Float[AnyArray, "point interval source"]  # in ln(1 + z)
    to_output: Float[AnyArray, "z step"]  # interpolates


def ionization_grid(
    z: Float[np.ndarray, " z"], steps: Float[np.ndarray, " step"], source_z: Spline
) -> IonizationGrid:
    nodes, weights = gauss(POINTS)
    step = float(steps[0] - steps[1])
    points = steps[None, :-1] - step * nodes[:, None]
    spline = even_spline([-float(steps[0]), -float(steps[-1])], step * (1 + 1e-9))
    values, slopes = (source_z.weights(np.log1p(points), order) for order in (0, 1))
    return IonizationGrid(
        steps, points, step * weights[:, None], values, slopes, spline.weights(-z)
    )


class StarFormation(eqx.Module):
    """Photons are made at the rate of star formation."""

    def factors(self, pop: Population, ln_rate: Array, bias: Array) -> tuple[float, float]:
        """What multiplies the rate Gamma[1], and what is then added to the photons' bias."""
        return 1.0, 0.0


class StellarMass(NamedTuple):
    """Photons follow the stellar mass: Gamma[f] becomes d(Gamma[f] t_star/H)/dt (Park et al. 2019).

    With d/dt = -H d/dln(1 + z), that needs only slopes in ln(1 + z).
    """

    slope: Float[AnyArray, "point interval source"]
    hubble_slope: AtPoints  # dln H/dln(1 + z)

    def factors(self, pop: Population, ln_rate: Array, bias: Array) -> tuple[Array, Array]:
        rise = self.hubble_slope - self.slope @ ln_rate
        return pop.t_star * rise, -pop.t_star * (self.slope @ bias)


class Recombined(NamedTuple):
    """An integral over time of the rate of recombination, at a clumping of 1."""

    points: AtPoints
    steps: Float[Array, " step"]


class IonizationKernel(NamedTuple):
    from_sources: Float[AnyArray, "point interval source"]
    to_output: Float[AnyArray, "z step"]
    dt: AtPoints  # over the baryon density
    recombined: Recombined  # counted from the middle, so that no exponential overflows
    recombined_growth: Recombined  # with D in its integrand
    emission: StarFormation | StellarMass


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
        grid.to_output,
        grid.dz * epoch.dt_dz / background.rho_b,
        Recombined(points - steps[-1] / 2, steps - steps[-1] / 2),
        Recombined(recombined(grid.z, 1), recombined(grid.steps, 1)),
        by_mass if settings.ionizing == "stellar-mass" else StarFormation(),
    )


class Escaping(NamedTuple):
    """The rate with the escape fraction in its integrand, and the bias of that."""

    ln_rate: Float[Array, "pop z"]
    bias: Float[Array, "pop z"]  # the mean of (a delta_c/sigma^2 - 1/delta_c) D


class Photons(NamedTuple):
    """Ionizing photons for each baryon, net of recombinations."""

    filling: Float[Array, " z"]  # Q, uncapped
    clustered: Float[Array, " z"]  # X = (b - 1) Q D


def integrate_photons(
    kernel: IonizationKernel, populations: Sequence[Population], escaping: Escaping, igm: Igm
) -> Photons:
    """At the steps of the time grid, with r = alpha clumping n_e (1 + z)^3:

        dQ/dt = Gamma[1] - r Q
        dX/dt = Gamma[(a delta_c/sigma^2 - 1/delta_c) D] - r (X + Q D)

    Gamma[f] sums n_ion rate_esc/rho_b over the populations, with f in its integrand.
    """
    clumping, lost = igm.clumping, kernel.recombined_growth
    gained = clustered = jnp.zeros_like(kernel.dt)
    for pop, ln_rate, bias in zip(populations, *escaping, strict=True):
        ln_points = kernel.from_sources @ ln_rate + clumping * kernel.recombined.points
        made = (pop.n_ion + FAINT) * jnp.exp(ln_points) * kernel.dt
        rise, bias_rise = kernel.emission.factors(pop, ln_rate, bias)
        gained += made * rise
        clustered += made * (rise * (kernel.from_sources @ bias) + bias_rise)

    def accumulated(rate: AtPoints) -> Float[Array, " step"]:
        earlier = jnp.asarray(np.tri(rate.shape[1] + 1, rate.shape[1], -1))
        return (earlier @ sum(rate)) * jnp.exp(-clumping * kernel.recombined.steps)

    filling = accumulated(gained)
    # The term r Q D is integrated by parts.
    total = accumulated(clustered + clumping * lost.points * gained)
    return Photons(filling, total - clumping * lost.steps * filling)
