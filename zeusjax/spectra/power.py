"""Power spectra of the density, the Lyman-alpha coupling, the heating, and any sum of them."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..igm.radiation import ByField, Light
from ..numerics import product
from ..numerics.passes import matmul
from ..stars.radii import nonlinear_count
from .kernels import PowerKernel, rows
from .series import integer_powers, term_factors, terms

Spectrum = Float[Array, "z k"]
Weights = ByField[Float[Array, "z radiation_z"]]


class Moments(NamedTuple):
    """Averages over shells. For speed, `row` holds the redshifts of every radiation field.

    Only this module knows their order.
    """

    # <g j_0(kR)> for "density", and <v_1 W(kR)> for "eta" if any source feels the velocity.
    windows: dict[str, Float[Array, "row k"]]
    series: Float[Array, "feature row"]  # <g^n v_m>, on the basis of each term


def moments(kernel: PowerKernel, light: Light, velocity: Float[Array, "order z near"]) -> Moments:
    """`velocity` holds v_m on the nonlinear shells. Without Pop III it has no rows."""
    near, bias = nonlinear_count(kernel.truncation), light.shells.bias
    pairs = list(zip((field.fraction for field in light.fields), light.kernel.sums, strict=True))
    windows = {"density": jnp.concatenate(light.windows("density"))}
    for v_1 in velocity[:1]:
        eta = [jnp.einsum("zr,zrk->zk", f[1, :, :near] * v_1, sums.eta) for f, sums in pairs]
        windows["eta"] = jnp.concatenate(eta)
    tables = [
        jnp.concatenate([(fraction * sums.mean)[..., :near], bias[..., :near], velocity]).mT
        for fraction, sums in pairs
    ]
    # Joined along the last axis, the table is stored. Otherwise each term would transpose it.
    columns = jnp.split(jnp.concatenate(tables, -1), len(bias) * np.arange(1, 3))
    factors = term_factors(columns[0], columns[1], columns[2], kernel.truncation)
    return Moments(windows, matmul(kernel.analysis, factors)[rows(kernel.truncation)[:2]])


def linear_windows(found: Moments, weights: Weights) -> dict[str, ByField[Spectrum]]:
    """Each radiation field's linear response to the density today, and to eta."""

    def mixed(moment: Float[Array, "row k"]) -> ByField[Spectrum]:
        pairs = zip(weights, jnp.split(moment, len(weights)), strict=True)
        return ByField(*(weight @ part for weight, part in pairs))

    return {name: mixed(moment) for name, moment in found.windows.items()}


class FieldFactors(NamedTuple):
    """A fluctuating field at the output redshifts, as its factor in each term."""

    windows: dict[str, Spectrum]
    series: Float[Array, "feature z"]

    def plus_density(self, today: Float[Array, "z #k"]) -> "FieldFactors":
        """The same field, with this much more linear response to the density today."""
        return self._replace(windows=self.windows | {"density": self.windows["density"] + today})


def field(found: Moments, weights: Weights) -> FieldFactors:
    """The sum of the radiation fields with these weights."""
    mixing = jnp.hstack(weights)
    windows = {name: matmul(mixing, moment) for name, moment in found.windows.items()}
    return FieldFactors(windows, matmul(found.series, mixing.T))


def lognormal_density(kernel: PowerKernel, growth: Float[Array, " z"]) -> Float[Array, "feature z"]:
    """The factors of a lognormal density, which is one shell of the smallest radius with g = D."""
    (term, vector, *_), (n, order, _) = (
        rows(kernel.truncation),
        np.array(terms(kernel.truncation)).T,
    )
    factors = integer_powers(growth[None], n) * (order == 0)[:, None]
    return kernel.analysis[term, vector, :1] * factors[term]


class PowerTerms(NamedTuple):
    total: Spectrum
    linear: Spectrum
    velocity: Spectrum
    last_term: Spectrum  # the highest power of the density: a measure of what the series omits


def cross_power(kernel: PowerKernel, one: FieldFactors, other: FieldFactors) -> PowerTerms:
    """Delta^2 of two fields, which may be the same one."""
    term, _, first, second = rows(kernel.truncation)

    def paired(first: np.ndarray, second: np.ndarray) -> Array:
        found = one.series[first] * other.series[second]
        return found if other is one else (found + other.series[first] * one.series[second]) / 2

    products = paired(first, second)
    plain = sum(t.order == 0 for t in terms(kernel.truncation))
    last, moving = np.searchsorted(term[first], [plain - 1, plain])

    first_order = {
        name: window * other.windows[name] * kernel.linear[name][None, :]
        for name, window in one.windows.items()
    }
    linear, streaming = first_order["density"], first_order.get("eta", 0.0)
    return PowerTerms(
        linear + streaming + product(kernel.form, products).T,
        linear,
        streaming + product(kernel.form[:, moving:], products[moving:]).T,
        paired(first[last], second[last])[:, None] * kernel.form[None, :, last],
    )


def converged(power: PowerTerms) -> Bool[Array, "z k"]:
    """Whether the series of Delta^2_21 has ended: to 1%, or to 1e-3 mK^2."""
    size = jnp.abs(power.linear) + jnp.abs(power.total - power.linear)
    return ~(jnp.abs(power.last_term) > 0.01 * size + 1e-3)  # a NaN is another fault
