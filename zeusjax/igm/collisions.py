"""The rates at which collisions with atoms and electrons flip the spin of hydrogen.

They are those of Zygelman (2005), Sigurdson and Furlanetto (2006), and Furlanetto and Furlanetto
(2007), as collected by Furlanetto, Oh and Briggs (2006, astro-ph/0608032).
"""

from functools import cache, partial

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..numerics.elementary import at_least, at_most, ln
from ..numerics.passes import apart
from ..numerics.splines import horner, rows_of

# By temperature [K], in 1e-12 and in 1e-9 cm^3/s.
ATOMS = {
    1: 0.138, 2: 0.143, 4: 0.271, 6: 0.66, 8: 1.47, 10: 2.88, 15: 9.1, 20: 17.8, 25: 27.3, 30: 36.7,
    40: 53.8, 50: 68.6, 60: 81.4, 70: 92.5, 80: 102, 90: 111, 100: 119, 200: 175, 300: 209,
    500: 256, 700: 291, 1000: 331, 2000: 427, 3000: 497, 5000: 603, 7000: 687, 10_000: 787,
}  # fmt: skip
ELECTRONS = {
    1: 0.239, 2: 0.337, 5: 0.53, 10: 0.746, 20: 1.05, 50: 1.63, 100: 2.26, 200: 3.11, 500: 4.59,
    1000: 5.92, 2000: 7.15, 5000: 8.17, 10_000: 8.37,
}  # fmt: skip
LEVELLING = 0.3  # the span of ln T over which each levels off, beyond its ends
LN_T, LN_T_STEP = np.linspace(-3, 12, 751, retstep=True)


@cache
def _cubics() -> Float[np.ndarray, "interval 8"]:
    """Natural cubic splines in the logarithms, on even nodes that need no search."""
    from scipy.interpolate import CubicSpline

    columns = []
    for table, unit in ((ATOMS, 1e-12), (ELECTRONS, 1e-9)):
        x, y = np.log(list(table)), np.log(unit * np.array(list(table.values())))
        spline, inside = CubicSpline(x, y, bc_type="natural"), np.clip(LN_T, x[0], x[-1])
        beyond = LEVELLING * np.tanh((LN_T - inside) / LEVELLING)
        rates = np.exp(spline(inside) + spline(inside, 1) * beyond)
        columns += list(CubicSpline(np.arange(len(LN_T)), rates).c)
    return np.column_stack(columns)


def collision_rates(
    t_k: Float[Array, "*shape"],
) -> tuple[Float[Array, "*shape"], Float[Array, "*shape"]]:
    """kappa_HH and kappa_eH [cm^3/s]."""
    place = at_most(at_least((ln(t_k) - LN_T[0]) * (1 / LN_T_STEP), 0), len(LN_T) - 1.001)
    interval = place.astype(np.int32)
    cubics = jnp.unstack(apart(partial(rows_of, _cubics()), interval), axis=-1)
    return horner(list(cubics[:4]), place - interval), horner(list(cubics[4:]), place - interval)
