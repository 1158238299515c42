"""What the stages of a call give, and how outputs are gathered from them."""

from collections.abc import Iterable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from ..core.status import Status
from ..igm.gas import Gas
from ..inputs.angle import Mu
from ..spectra.multipoles import Anisotropic, DensityCross, in_direction, multipoles
from ..stars.sources import Stars


class Reading(NamedTuple):
    """Some outputs by name, and the faults that were met on the way to them."""

    outputs: dict[str, Array]
    status: Status | int = 0


def joined(readings: Iterable[Reading]) -> Reading:
    outputs: dict[str, Array] = {}
    status = jnp.asarray(0)
    for reading in readings:
        assert outputs.keys().isdisjoint(reading.outputs), "each output has one source"
        outputs.update(reading.outputs)
        status |= reading.status
    return Reading(outputs, status)


class Field(NamedTuple):
    """The 21-cm field: its neutral fraction, its mean, and its spectra if any are wanted."""

    reading: Reading
    cross: DensityCross  # at the model's wavenumbers, of which there may be none


def without_spectra(reading: Reading) -> Field:
    empty = jnp.zeros((len(reading.outputs["t21"]), 0))
    return Field(reading, DensityCross(empty, empty))


def directional_outputs(total: Anisotropic, linear: Anisotropic, mu: Mu) -> Reading:
    """The 21-cm power at `mu`, its linear part, and its multipoles."""
    l0, l2, l4 = multipoles(total, mu)
    return Reading(
        {
            "delta_sq_21": in_direction(total, mu),
            "delta_sq_21_linear": in_direction(linear, mu),
            "delta_sq_21_l0": l0,
            "delta_sq_21_l2": l2,
            "delta_sq_21_l4": l4,
        }
    )


class Universe(NamedTuple):
    stars: Stars
    gas: Gas
    field: Field
