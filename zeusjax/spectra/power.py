"""Power spectra of the density, the Lyman-alpha coupling, the heating, and any sum of them."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..igm.radiation import ByField, Radiation, RadiationKernel, density_window
from ..igm.shells import Shells, nonlinear_count
from ..inputs.settings import Settings
from ..numerics import product
from ..numerics.passes import matmul
from .kernels import PowerKernel, rows
from .series import term_factors, terms

Spectrum = Float[Array, "z k"]


class Moments(NamedTuple):
    """Averages over shells. For speed, `row` holds the redshifts of every radiation field.

    Only this module knows their order.
    """

    density: Float[Array, "row k"]  # <g j_0(kR)>
    eta: Float[Array, "row k"] | None  # <v_1 W(kR)>
    series: Float[Array, "feature row"]  # <g^n v_m>, on the basis of each term


def moments(
    radiation_kernel: RadiationKernel,
    kernel: PowerKernel,
    shells: Shells,
    radiation: ByField[Radiation],
    settings: Settings,
) -> Moments:
    near, velocity = nonlinear_count(settings), shells.velocity
    common = [shells.bias[..., :near]] + ([] if velocity is None else [velocity])
    density, eta, tables = [], [], []
    for one, sums in zip(radiation, radiation_kernel.sums, strict=True):
        fraction = one.fraction
        density.append(density_window(one, shells, sums, sums.density))
        if velocity is not None:
            eta.append(jnp.einsum("zr,zrk->zk", fraction[1, :, :near] * velocity[0], sums.eta))
        tables.append(jnp.concatenate([(fraction * sums.mean)[..., :near], *common]).mT)
    # Joined along the last axis, the table is stored. Otherwise each term would transpose it.
    table = jnp.concatenate(tables, -1)
    weight, bias, rest = jnp.split(table, len(shells.bias) * np.arange(1, 3))
    factors = term_factors(weight, bias, None if velocity is None else rest, settings)
    series = matmul(kernel.analysis, factors)[rows(settings)[:2]]
    return Moments(jnp.concatenate(density), jnp.concatenate(eta) if eta else None, series)


def linear_windows(
    found: Moments, weights: ByField[Float[Array, "z radiation_z"]]
) -> tuple[ByField[Spectrum], ByField[Spectrum] | None]:
    """Each field's linear response to the density today, and its window of eta."""

    def mixed(moment: Float[Array, "row k"]) -> ByField[Spectrum]:
        pairs = zip(weights, jnp.split(moment, len(weights)), strict=True)
        return ByField(*(weight @ part for weight, part in pairs))

    return mixed(found.density), None if found.eta is None else mixed(found.eta)


class Field(NamedTuple):
    """A fluctuating field at the output redshifts, as its factor in each term."""

    density: Spectrum
    eta: Spectrum | None
    series: Float[Array, "feature z"]


def field(
    kernel: PowerKernel,
    found: Moments,
    weights: ByField[Float[Array, "z radiation_z"]],
    of_density: Float[Array, " z"],
    growth: Float[Array, " z"],
) -> Field:
    """The radiation fields with these weights, plus `of_density` times the density."""
    mixing = jnp.hstack(weights)
    series = matmul(found.series, mixing.T)
    if kernel.density is not None:
        series += kernel.density * of_density[None, :]
    density = matmul(mixing, found.density) + (of_density * growth)[:, None]
    return Field(density, None if found.eta is None else matmul(mixing, found.eta), series)


class PowerTerms(NamedTuple):
    total: Spectrum
    linear: Spectrum
    velocity: Spectrum
    last_term: Spectrum  # the highest power of the density: a measure of what the series omits


def cross_power(kernel: PowerKernel, one: Field, other: Field, settings: Settings) -> PowerTerms:
    """Delta^2 of two fields, which may be the same one."""
    term, _, first, second = rows(settings)

    def paired(first: np.ndarray, second: np.ndarray) -> Array:
        found = one.series[first] * other.series[second]
        return found if other is one else (found + other.series[first] * one.series[second]) / 2

    products = paired(first, second)
    plain = sum(t.order == 0 for t in terms(settings))
    last, moving = np.searchsorted(term[first], [plain - 1, plain])

    linear = one.density * other.density * kernel.matter[None, :]
    streaming = jnp.zeros_like(linear)
    if one.eta is not None and other.eta is not None:
        streaming = 1.5 * one.eta * other.eta * kernel.eta[None, :]
    return PowerTerms(
        linear + streaming + product(kernel.form, products).T,
        linear,
        streaming + product(kernel.form[:, moving:], products[moving:]).T,
        paired(first[last], second[last])[:, None] * kernel.form[None, :, last],
    )


def converged(power: PowerTerms) -> Bool[Array, "z k"]:
    """Whether the series of Delta^2_21 has ended: to 1%, or to 1e-3 mK^2."""
    size = jnp.abs(power.linear) + jnp.abs(power.total - power.linear)
    return jnp.abs(power.last_term) <= 0.01 * size + 1e-3
