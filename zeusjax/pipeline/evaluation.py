"""One compiled call: bring the kernels up to date, run the last stage, and contain any failure."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from ..core.status import UNRESOLVED, Fault, Status, failures
from ..cosmology.linear import Linear, linear_theory
from ..cosmology.tables import REACH, Tables, expand
from ..igm.radiation import radiation_sums
from ..inputs.angle import Mu
from ..inputs.case import CallInputs
from ..inputs.params import Cosmology, Params
from ..inputs.ranges import within
from ..inputs.settings import Settings
from ..inputs.unused import all_used
from ..numerics.isolation import isolated
from ..numerics.packing import Packed
from ..stars.formation import populations
from .forward import forward
from .grids import Grids
from .kernels import Kernels, build_kernels
from .mean_state import mean_state, state_status


class KernelInputs(NamedTuple):
    """What the kernels were made from."""

    grids: Grids
    linear: Linear
    expansion: Tables | None = None  # needed only if omega_b, omega_cdm or h move


def _ratios(cosmology: Cosmology, centre: Cosmology) -> Float[Array, " 3"]:
    return jnp.stack([getattr(cosmology, name) / getattr(centre, name) for name in REACH])


def rebuilds_kernels(inputs: CallInputs) -> bool:
    """Whether a call with these inputs must rebuild some of the kernels."""
    spectra = inputs.params.pop2.lyman_spectrum, inputs.params.pop3.lyman_spectrum
    return inputs.cosmology is not None or any(spectrum is not None for spectrum in spectra)


def in_cosmology(
    kernel_inputs: KernelInputs, cosmology: Cosmology, settings: Settings
) -> tuple[Kernels, KernelInputs, Status]:
    grids, linear, expansion = kernel_inputs
    tables, ratios = linear.tables, _ratios(cosmology, linear.cosmology)
    if expansion is not None:
        tables = expand(tables, expansion, jnp.log(ratios))
    reach = np.array(list(REACH.values())) + 1e-6
    status = Fault.FAR_COSMOLOGY.unless(jnp.abs(ratios - 1) <= reach)
    linear = linear_theory(grids.fourier, tables, cosmology)
    if settings.halo_window == "top-hat" and cosmology.modifier is not None:
        status |= Fault.CUT_OFF.unless(linear.is_smooth(jnp.asarray(grids.fourier.k)))
    return build_kernels(linear, grids, settings)[0], kernel_inputs._replace(linear=linear), status


def updated(
    kernels: Kernels, kernel_inputs: KernelInputs, inputs: CallInputs, settings: Settings
) -> tuple[Kernels, KernelInputs, Status]:
    """The kernels for the cosmology and the Lyman-series spectra of `inputs`."""
    status = jnp.asarray(0)
    if inputs.cosmology is not None:
        kernels, kernel_inputs, status = in_cosmology(kernel_inputs, inputs.cosmology, settings)
    grids, linear, _ = kernel_inputs
    spectra = [pop.lyman_spectrum for pop in populations(inputs.params, settings)]
    if any(spectrum is not None for spectrum in spectra):
        z = kernels.radiation.shells.z
        sums, _ = radiation_sums(
            linear.background, z, grids.radial, grids.windows, spectra, settings
        )
        kernels = kernels._replace(radiation=kernels.radiation._replace(sums=sums))
    return kernels, kernel_inputs, status


class CallContext(NamedTuple):
    """What the last stage of a computation starts from."""

    kernels: Kernels
    kernel_inputs: KernelInputs
    params: Params
    mu: Mu
    settings: Settings


def _guarded(
    compute: Callable[[Any, Any], tuple[PyTree, Status]],
    packed: Packed[Kernels],
    kernel_inputs: KernelInputs | None,
    inputs: CallInputs,
    extra: PyTree,
    settings: Settings,
) -> tuple[PyTree, Status]:
    """`compute(context, extra)`. Where it fails or an input is bad, it is NaN with no slope.

    The status also notes a value outside the promised range, or one that has no effect.
    """

    def run(traced: tuple[Kernels, Any, CallInputs, PyTree]) -> tuple[PyTree, Status]:
        kernels, kernel_inputs, inputs, extra = traced
        status = Fault.INPUT.unless(within(inputs.numbers(), "physical"))
        if rebuilds_kernels(inputs):
            kernels, kernel_inputs, moved = updated(kernels, kernel_inputs, inputs, settings)
            status |= moved
        context = CallContext(kernels, kernel_inputs, inputs.params, inputs.mu, settings)
        results, found = compute(context, extra)
        return results, status | found

    results, status = isolated(run, (packed.unpacked(), kernel_inputs, inputs, extra))
    usual = within(inputs.numbers(), "promised") & all_used(inputs.params, settings)
    return results, status | Fault.UNUSUAL.unless(usual)


@partial(jax.jit, static_argnames=("names", "settings"))
def evaluate(
    kernels: Packed[Kernels],
    kernel_inputs: KernelInputs | None,
    inputs: CallInputs,
    names: tuple[str, ...],
    settings: Settings,
) -> tuple[dict[str, Array], Status]:
    """The outputs with `FLAGS`, and the status. Only `rebuilds_kernels` needs their inputs."""

    def compute(context: CallContext, _: None) -> tuple[PyTree, Status]:
        return forward(context.kernels, context.params, context.mu, names, settings)

    outputs, status = _guarded(compute, kernels, kernel_inputs, inputs, None, settings)
    ok = failures(status) == 0
    return {**outputs, "ok": ok, "resolved": ok & (status & int(UNRESOLVED) == 0)}, status


@partial(jax.jit, static_argnames=("compute", "settings"))
def apply(
    compute: Callable[[CallContext, Any], PyTree],
    kernels: Packed[Kernels],
    kernel_inputs: KernelInputs,
    inputs: CallInputs,
    extra: PyTree,
    settings: Settings,
) -> tuple[PyTree, Status]:
    """Any other result, and the status of the mean signal with the same inputs."""

    def checked(context: CallContext, extra: PyTree) -> tuple[PyTree, Status]:
        state = mean_state(context.kernels, context.params, settings)
        return compute(context, extra), state_status(context.kernels, state, settings)

    return _guarded(checked, kernels, kernel_inputs, inputs, extra, settings)
