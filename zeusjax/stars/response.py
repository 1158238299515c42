"""How the sources follow the density: through finite regions, or by the bias of their halos."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..core.constants import TINY
from ..numerics import AnyArray, product
from .bias import ResponseLaw
from .density_block import conditional
from .formation import Hosts, ln_total

Integrands = Float[Array, "pop z mass"]  # each population's, over the mass function
Basis = Float[AnyArray, "cell _"]
Slopes = Float[Array, "pop z radius"]


class Regions(NamedTuple):
    """The paper's lognormal block, from C(delta) at three densities (Munoz 2023)."""

    sigma: Float[Array, "z radius"]
    dense_and_sparse: Float[Array, "z mass two_radius"]  # at delta = sigma, then -sigma
    average: Float[Array, "z light radius"]  # at delta = 0, for the hosts of Pop III
    law: ResponseLaw

    def slopes(self, hosts: Hosts, integrands: Integrands) -> Slopes:
        """gamma = ln(rate(delta = sigma)/rate(delta = -sigma))/(2 sigma)."""
        number = self.law.mass_function(hosts)
        # Apart, these are products with a vector. Together, their transpose is ten times as slow.
        rates = jnp.stack(
            [
                jnp.einsum("zm,zmr->zr", one * number, self.dense_and_sparse)
                for one in jnp.unstack(integrands)
            ]
        )
        dense, sparse = jnp.split(rates + TINY, 2, axis=-1)
        return jnp.log(dense / sparse) / (2 * self.sigma[None])

    def by_speed(
        self, light: Hosts, formed: Float[Array, "z speed light"]
    ) -> Float[Array, "z radius speed"]:
        """The rate of Pop III in a region of mean density."""
        return product(formed * self.law.mass_function(light)[:, None, :], self.average).mT

    def shell_factor(self, gamma: Array, variance: Array) -> Array | float:
        """What takes a shell's mean rate from Lagrangian to Eulerian space."""
        return 1 + (gamma - 1) * variance

    def halo_bias(self, hosts: Hosts) -> Float[Array, "z mass"]:
        return self.law.bias(hosts.sigma)

    def is_linear(self) -> Bool[Array, "..."]:
        return ~(self.sigma >= 1)

    def distinct(self, basis: Basis) -> Basis:
        """The weights that interpolate gamma in radius, from as many radii as it differs at."""
        return basis

    def on_radii(self, hosts: Hosts, sigma: Float[Array, "z radius"]) -> "Regions":
        return regions(hosts, sigma, self.law)


def regions(hosts: Hosts, sigma: Float[Array, "z radius"], law: ResponseLaw) -> Regions:
    region = sigma[:, None, :]
    both, deltas = (jnp.concatenate([region, sign * region], axis=-1) for sign in (1, -1))
    return Regions(
        sigma,
        conditional(hosts.sigma[:, :, None], both, deltas, law.a),
        conditional(hosts.lightest().sigma[:, :, None], region, 0 * region, law.a),
        law,
    )


class Peaks(NamedTuple):
    """Every shell has the mean bias of the halos, weighted by what they emit."""

    sigma: Float[Array, "z radius"]
    bias: Float[Array, "z mass"]
    law: ResponseLaw

    def slopes(self, hosts: Hosts, integrands: Integrands) -> Slopes:
        found = mean_of(self.bias, integrands * hosts.mass_function[None])
        return jnp.broadcast_to(found[..., None], (len(found), *self.sigma.shape))

    def by_speed(
        self, light: Hosts, formed: Float[Array, "z speed light"]
    ) -> Float[Array, "z radius speed"]:
        rate = jnp.einsum("zum,zm->zu", formed, light.mass_function)
        return jnp.broadcast_to(rate[:, None, :], (*self.sigma.shape, rate.shape[1]))

    def shell_factor(self, gamma: Array, variance: Array) -> Array | float:
        return 1.0

    def halo_bias(self, hosts: Hosts) -> Float[Array, "z mass"]:
        return self.bias

    def is_linear(self) -> Bool[Array, "..."]:
        return jnp.array(True)

    def distinct(self, basis: Basis) -> Basis:
        return jnp.ones((len(basis), 1))

    def on_radii(self, hosts: Hosts, sigma: Float[Array, "z radius"]) -> "Peaks":
        return self._replace(sigma=sigma)


def peaks(hosts: Hosts, sigma: Float[Array, "z radius"], law: ResponseLaw) -> Peaks:
    return Peaks(sigma, law.bias(hosts.sigma), law)


def mean_of(
    values: Float[Array, "z mass"], weight: Float[Array, "*pop z mass"]
) -> Float[Array, "*pop z"]:
    """Of positive values. It is not a division, whose derivative squares a total near 0."""
    return jnp.exp(ln_total(jnp.broadcast_to(values, weight.shape) * weight) - ln_total(weight))


DensityResponse = Regions | Peaks
