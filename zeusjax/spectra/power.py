"""Power spectra of the density, the Lyman-alpha coupling, the heating, and any sum of them."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..igm.radiation import ByField, Light
from ..numerics import product
from ..stars.radii import nonlinear_count
from .kernels import PowerKernel, rows
from .series import integer_powers, term_factors, terms

Spectrum = Float[Array, "z k"]
Weights = ByField[Float[Array, "z radiation_z"]]


class Moments(NamedTuple):
    """Averages over shells. For speed, `row` holds the redshifts of every radiation field.

    Only this module knows their order.
    """

    eta: tuple[Float[Array, "row k"], ...]  # <v_1 W(kR)>, if any source feels the velocity
    series: Float[Array, "feature row"]  # <g^n v_m>, on the basis of each term


def moments(kernel: PowerKernel, light: Light, velocity: Float[Array, "order z near"]) -> Moments:
    """`velocity` holds v_m on the nonlinear shells. Without Pop III it has no rows."""
    near = nonlinear_count(kernel.truncation)
    pairs = list(zip(light.fields, light.sums, strict=True))
    eta = tuple(
        jnp.concatenate(
            [jnp.einsum("zr,zrk->zk", f.fraction[1, :, :near] * v_1, sums.eta) for f, sums in pairs]
        )
        for v_1 in velocity[:1]
    )
    tables = [
        jnp.concatenate([(f.fraction * sums.mean)[..., :near], f.bias[..., :near], velocity]).mT
        for f, sums in pairs
    ]
    # Joined along the last axis, the table is stored. Otherwise each term would transpose it.
    columns = jnp.split(jnp.concatenate(tables, -1), len(light.fields[0].bias) * np.arange(1, 3))
    factors = term_factors(columns[0], columns[1], columns[2], kernel.truncation)
    return Moments(eta, (kernel.analysis @ factors)[rows(kernel.truncation)[:2]])


class FieldFactors(NamedTuple):
    """A fluctuating field at the output redshifts, as its factor in each term."""

    # Its linear response to the density today, and to L_1/N_1 = -sqrt(1.5) eta if it has any.
    windows: dict[str, Spectrum]
    series: Float[Array, "feature z"]

    def plus_density(self, today: Float[Array, "z #k"]) -> "FieldFactors":
        """The same field, with this much more linear response to the density today."""
        return self._replace(windows=self.windows | {"density": self.windows["density"] + today})


def field(found: Moments, weights: Weights, density: Spectrum) -> FieldFactors:
    """The sum of the radiation fields with these weights, whose window is `density`."""
    mixing = jnp.hstack(weights)
    windows = {"density": density}
    for moment in found.eta:
        windows["eta"] = mixing @ moment
    return FieldFactors(windows, found.series @ mixing.T)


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
