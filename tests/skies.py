"""Signals made by hand, whose power is a known function of redshift and wavevector."""

import jax.numpy as jnp
import numpy as np

import zeusjax as zj
from zeusjax.inputs.angle import SPHERICAL
from zeusjax.inputs.case import Case
from zeusjax.inputs.settings import Settings

LINE_MHZ = 1420.405751768
KAISER = {"l0": 28 / 15, "l2": 40 / 21, "l4": 8 / 35}  # the multipoles of (1 + mu^2)^2


def at_rest(z, k):
    return np.exp(z / 4) * k**1.5


def power(z, k, mu=None):
    """Without `mu`, the mean over the sphere."""
    return at_rest(z, k) * (KAISER["l0"] if mu is None else (1 + mu**2) ** 2)


def depth(z):
    return 0.005 * z


def sky(grid, physics="zeus21", shape=at_rest):
    z, k = (np.asarray(grid[name], float) for name in ("z", "k"))
    rest = jnp.asarray(shape(z[:, None], k[None]) + np.zeros((len(z), len(k))))
    poles = {f"delta_sq_21_{name}": rest * factor for name, factor in KAISER.items()}
    case = Case(zj.Params(), zj.Cosmology(), SPHERICAL, Settings.checked(physics=physics), ())
    arrays = {"z": jnp.asarray(z), "k": jnp.asarray(k), "tau_z": jnp.asarray(depth(z))}
    return zj.Signal(
        ok=jnp.array(True), _case=case, delta_sq_21=poles["delta_sq_21_l0"], **poles, **arrays
    )


def seen(likelihood, physics="zeus21"):
    return likelihood.predict(sky(likelihood.grid(), physics))
