"""Cosmologies near the default, shared by the tests and the benchmarks."""

import jax
import jax.numpy as jnp
import numpy as np

import zeusjax as zj

NAMES = ("omega_b", "omega_cdm", "h", "A_s", "n_s")
CENTRE = np.array([getattr(zj.Cosmology, name) for name in NAMES])


def moved(fractions):
    return zj.Cosmology(**dict(zip(NAMES, CENTRE * (1 + fractions), strict=True)))


def built_at(model, fractions):
    return zj.Model(z=model.z, k=model.k, cosmology=moved(fractions), physics="zeus21")


def main_outputs(signal):
    return jnp.column_stack([signal.t21, signal.delta_sq_21])


@jax.jit
def slope(model, direction):
    def call(fractions):
        return main_outputs(model(zj.Params(), cosmology=moved(fractions)))

    return jax.jvp(call, (jnp.zeros(5),), (direction,))[1]
