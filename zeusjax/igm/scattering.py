"""How the scattering of Lyman-alpha couples the spin to the gas (Hirata 2006)."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from ..numerics import Values
from ..numerics.elementary import at_most, inverse, ln

SPIN_EXCHANGE_K = 0.405535  # eq. 42
# The fit is S_alpha = (1 + A(1/T_k) + B(1/T_k)/T_s)/(1 + C(xi)), with xi^3 = 1e-7 tau_GP/T_k^2.
# These are the coefficients of A, B and C, from the first power.
S_ALPHA_A, S_ALPHA_B, S_ALPHA_C = (-0.0632, 0.116), (-0.401, 0.336), (2.98394, 1.53583, 3.8528)
XI_SCALE = 1e-7
COLDEST_K = 0.5  # the fit turns unphysical just below this temperature, and is held there


class Scattered(NamedTuple):
    s_alpha: Values
    colour: Values  # T_k/T_c


Solver = Callable[[Values], Scattered]  # from x_gamma


def _polynomial(coefficients: tuple[float, ...], x: Values) -> Array:
    """The polynomial with these coefficients, from the first power."""
    first, *rest = coefficients
    return x * (first + _polynomial(tuple(rest), x) if rest else first)


class Hirata(NamedTuple):
    lyman_depth: Values  # the Gunn-Peterson optical depth of neutral gas of mean density

    def in_gas(
        self, flux: Values, t_k: Values, column: Values, t_gamma: Values, x_c: Values
    ) -> Solver:
        """For gas whose optical depth is `column` times `lyman_depth`.

        S_alpha and 1/T_c = (1 + 0.405535 (1/T_s - 1/T_k))/T_k are both linear in 1/T_s. At a given
        x_gamma, the difference d = 1/T_s - 1/T_k is therefore the root of a quadratic:

            (x_alpha (1 - 0.405535/T_k) + x_c + x_gamma) d = x_gamma (1/T_gamma - 1/T_k).
        """
        per_t_k = at_most(inverse(t_k), 1 / COLDEST_K)
        xi = jnp.exp(ln(XI_SCALE * self.lyman_depth * column * per_t_k**2) / 3)
        damping = inverse(1 + _polynomial(S_ALPHA_C, xi))
        # S_alpha = at_t_k + slope d.
        slope = damping * _polynomial(S_ALPHA_B, per_t_k)
        at_t_k = damping * (1 + _polynomial(S_ALPHA_A, per_t_k)) + slope * per_t_k
        pull, gap = flux * (1 - SPIN_EXCHANGE_K * per_t_k), inverse(t_gamma) - per_t_k

        def solve(x_gamma: Values) -> Scattered:
            b = x_gamma + x_c + pull * at_t_k
            d = 2 * x_gamma * gap * inverse(b + jnp.sqrt(b**2 + 4 * pull * slope * x_gamma * gap))
            return Scattered(at_t_k + slope * d, 1 + SPIN_EXCHANGE_K * d)

        return solve


class Held(NamedTuple):
    """The same in every place, as in the paper."""

    mean: Scattered

    def in_gas(
        self, flux: Values, t_k: Values, column: Values, t_gamma: Values, x_c: Values
    ) -> Solver:
        return lambda x_gamma: self.mean
