"""Why the model may have no answer: a status for compiled code, and its reasons in words."""

import enum
from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

Status = Int[Array, ""]
T = TypeVar("T", int, Array, np.ndarray)
MOST_IONIZED = 0.2  # the share of the gas up to which the 21-cm power needs no bubbles


class Fault(enum.IntFlag):
    """The bits of a status. A status of 0 is a good result."""

    INPUT = enum.auto()
    FAR_COSMOLOGY = enum.auto()
    VARIANCE = enum.auto()
    FEEDBACK = enum.auto()
    GAS = enum.auto()
    COLD_GAS = enum.auto()
    SERIES = enum.auto()
    UNPHYSICAL = enum.auto()
    # The rest are no failures, but earn a warning.
    UNUSUAL = enum.auto()  # a value outside its promised range, or one that has no effect
    CUT_OFF = enum.auto()
    ROUGH = enum.auto()
    IONIZED = enum.auto()

    def unless(self, good: Bool[Array, "*shape"]) -> Status:
        """This bit, unless every element of `good` is true."""
        return jnp.where(jnp.all(good), 0, int(self))


UNRESOLVED = Fault.ROUGH
DOUBTS = Fault.CUT_OFF | Fault.IONIZED | UNRESOLVED
REASONS = {
    Fault.INPUT: "A parameter is not physical.",
    Fault.FAR_COSMOLOGY: (
        "The cosmology is too far from the model's own: omega_b and omega_cdm must be within 5% "
        "of it, and h within 10%. Build the model about a nearer cosmology."
    ),
    Fault.VARIANCE: (
        "The density on the smallest shell has an rms of 1 or more, where the model has no "
        "answer. Lower A_s, or raise the lowest redshift."
    ),
    Fault.FEEDBACK: "The feedback on star formation did not converge.",
    Fault.GAS: "The temperature and the electrons of the gas did not converge.",
    Fault.COLD_GAS: "The gas is colder than 0.5 K, too cold for the spin-temperature fit.",
    Fault.SERIES: (
        "The sources are too strongly biased for the series of the power spectrum. "
        "Raise `precision`, lower the highest redshift, or set bubbles = true."
    ),
    Fault.UNPHYSICAL: "The result is not finite, or a rate or temperature is negative.",
    Fault.CUT_OFF: (
        "The matter spectrum has a cut-off, far below which the top-hat window still makes halos. "
        'Set halo_window = "calibrated", which is the default.'
    ),
    Fault.ROUGH: (
        "The grids may not resolve this model, so its errors may exceed the tolerances. "
        "Compare it with a higher `precision`, such as 2."
    ),
    Fault.IONIZED: (
        f"The gas is over {MOST_IONIZED:.0%} ionized at some of these redshifts. The paper's model "
        "has no ionized bubbles, so its 21-cm fluctuations are wrong there, by factors of up to "
        'ten or more. Set physics = "full", or bubbles = true.'
    ),
}


def failures(status: T) -> T:
    """A status without the bits that only earn a warning."""
    return status & ~int(Fault.UNUSUAL | DOUBTS)


def first_reason(status: int) -> str:
    """The earliest fault in a status. Later ones usually follow from it."""
    return REASONS[next(iter(Fault(status)))]
