"""Power spectra of the density, the Lyman-alpha coupling, the heating, and any sum of them."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..igm.radiation import Radiation, RadiationKernel
from ..igm.shells import Shells, nonlinear_count
from ..numerics import product
from ..settings import Settings
from .kernels import PowerKernel, rows
from .series import term_factors, terms

Spectrum = Float[Array, "z k"]


class Moments(NamedTuple):
    """Averages over shells. `row` is the observers of Lyman-alpha, then those of X-rays."""

    density: Float[Array, "row k"]  # <g j_0(kR)>
    eta: Float[Array, "row k"] | None  # <v_1 W(kR)>
    series: Float[Array, "feature row"]  # <g^n v_m>, on the basis of each term


def moments(
    radiation_kernel: RadiationKernel,
    kernel: PowerKernel,
    shells: Shells,
    radiation: Radiation,
    settings: Settings,
) -> Moments:
    sums, near = radiation_kernel.sums, nonlinear_count(settings)
    shares = radiation.lyman_share, radiation.xray_share
    lyman, xray = (share * shells.bias for share in shares)
    factors = jnp.concatenate([lyman, jnp.sum(xray, axis=0, keepdims=True)])
    windowed = jnp.einsum("szr,szrk->szk", factors, sums.density)
    density = [jnp.sum(windowed[:-1], axis=0), windowed[-1]]
    eta, velocity = None, shells.velocity
    if velocity is not None:
        factors = jnp.stack([share[1, :, :near] * velocity[0] for share in shares])
        eta = jnp.concatenate(jnp.einsum("szr,szrk->szk", factors, sums.eta))
    weights = shares[0] * sums.mean[:-1], shares[1] * sums.mean[-1:]
    common = [shells.bias[..., :near]] + ([] if velocity is None else [velocity])
    # Joined along the last axis, the table is stored. Otherwise each term would transpose it.
    table = jnp.concatenate([jnp.concatenate([w[..., :near], *common]).mT for w in weights], -1)
    weight, bias, rest = jnp.split(table, len(shells.bias) * np.arange(1, 3))
    factors = term_factors(weight, bias, None if velocity is None else rest, settings)
    series = (kernel.analysis @ factors)[rows(settings)[:2]]
    return Moments(jnp.concatenate(density), eta, series)


class Field(NamedTuple):
    """A fluctuating field at the output redshifts, as its factor in each term."""

    density: Spectrum
    eta: Spectrum | None
    series: Float[Array, "feature z"]


def field(
    kernel: PowerKernel,
    found: Moments,
    mixing: Float[Array, "z row"],
    of_density: Float[Array, " z"],
    growth: Float[Array, " z"],
) -> Field:
    """`mixing` times the rows of the moments, plus `of_density` times the density."""
    series = found.series @ mixing.T
    if kernel.density is not None:
        series += kernel.density * of_density[None, :]
    density = mixing @ found.density + (of_density * growth)[:, None]
    return Field(density, None if found.eta is None else mixing @ found.eta, series)


class Power(NamedTuple):
    total: Spectrum
    linear: Spectrum
    velocity: Spectrum
    last_term: Spectrum  # the highest power of the density: a measure of what the series omits


def cross_power(kernel: PowerKernel, one: Field, other: Field, settings: Settings) -> Power:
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
    return Power(
        linear + streaming + product(kernel.form, products).T,
        linear,
        streaming + product(kernel.form[:, moving:], products[moving:]).T,
        paired(first[last], second[last])[:, None] * kernel.form[None, :, last],
    )


def converged(power: Power) -> Bool[Array, "z k"]:
    """Whether the series of Delta^2_21 has ended: to 1%, or to 1e-3 mK^2."""
    size = jnp.abs(power.linear) + jnp.abs(power.total - power.linear)
    return jnp.abs(power.last_term) <= 0.01 * size + 1e-3
