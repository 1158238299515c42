"""The warnings of a model and of its calls, which only concrete values can give."""

import warnings
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..core.errors import ModelWarning
from ..core.status import DOUBTS, REASONS, Fault, failures, first_reason
from ..cosmology import departures
from ..cosmology.theory import Theory
from ..inputs.case import CallInputs
from ..inputs.ranges import cautions, errors
from ..inputs.settings import Settings
from ..inputs.unused import unused_messages
from ..modules.dark_matter import FuzzyDarkMatter, WarmDarkMatter
from .evaluation import KernelInputs, ignores_cut_offs


def cosmology_doubts(theory: Theory, made_from: KernelInputs, settings: Settings) -> Iterator[str]:
    yield from departures.doubts(theory.tables, theory.extra)
    linear, k = made_from.linear, jnp.asarray(made_from.grids.fourier.k)
    modifier = linear.cosmology.modifier
    if not ignores_cut_offs(settings) or (modifier is None and not theory.extra):
        return
    # A fit may lower the mass of any warm dark matter, in calls that cannot warn.
    if isinstance(modifier, WarmDarkMatter | FuzzyDarkMatter) or not linear.is_smooth(k):
        yield REASONS[Fault.CUT_OFF]


def warn_about(inputs: CallInputs, status: Array, settings: Settings, stacklevel: int = 4) -> None:
    """Warn of whatever is already known to be wrong or unusual. This waits for the status."""
    with jax.transfer_guard_device_to_host("allow"):  # as in `device_get`, which is slower
        faults = None if isinstance(status, jax.core.Tracer) else int(np.asarray(status))
    if faults == 0:
        return
    given = inputs.numbers()
    causes = list(errors(given))
    if faults and not causes and (fatal := failures(faults)):
        causes = [first_reason(fatal)]
    doubts = [*cautions(given), *unused_messages(inputs.params, settings)]
    doubts += [REASONS[fault] for fault in DOUBTS & (faults or 0)]
    for message in [f"{cause} The outputs are NaN." for cause in causes] or doubts:
        warnings.warn(message, ModelWarning, stacklevel=stacklevel)


def warn_if_ionized(status: np.ndarray, stacklevel: int = 3) -> None:
    """For a batch of compiled calls, which cannot warn for themselves."""
    if np.any((status & int(Fault.IONIZED) != 0) & (failures(status) == 0)):
        warnings.warn(REASONS[Fault.IONIZED], ModelWarning, stacklevel=stacklevel)
