"""The compiled guard around a computation: it updates the kernels, and contains any failure."""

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
from ..igm.gas import Gas
from ..igm.radiation import radiation_sums, shine
from ..inputs.angle import Mu
from ..inputs.case import CallInputs
from ..inputs.params import Cosmology, Params
from ..inputs.ranges import within
from ..inputs.settings import Settings
from ..inputs.unused import all_used, refuse_idle_processes
from ..numerics.isolation import isolated
from ..numerics.packing import Packed
from ..stars.sources import Stars, form_stars
from .deferred import tabulate
from .faults import mean_status
from .forward import Kernels
from .grids import Grids
from .universe import Reading


class KernelInputs(NamedTuple):
    """What the kernels were made from."""

    plan: Kernels  # with each kernel deferred
    grids: Grids
    linear: Linear
    expansion: Tables | None = None  # needed only if omega_b, omega_cdm or h move


def _ratios(cosmology: Cosmology, centre: Cosmology) -> Float[Array, " 3"]:
    return jnp.stack([getattr(cosmology, name) / getattr(centre, name) for name in REACH])


def rebuilds_kernels(inputs: CallInputs) -> bool:
    """Whether a call with these inputs must rebuild some of the kernels."""
    spectra = inputs.params.pop2.lyman_spectrum, inputs.params.pop3.lyman_spectrum
    return inputs.cosmology is not None or any(spectrum is not None for spectrum in spectra)


def ignores_cut_offs(settings: Settings) -> bool:
    """Whether halos would still form far below a cut-off in the matter spectrum."""
    return settings.lacks({"halo_window": "top-hat"}) is None


def in_cosmology(
    kernel_inputs: KernelInputs, cosmology: Cosmology, settings: Settings
) -> tuple[Kernels, KernelInputs, Status]:
    plan, grids, linear, expansion = kernel_inputs
    tables, ratios = linear.tables, _ratios(cosmology, linear.cosmology)
    if expansion is not None:
        tables = expand(tables, expansion, jnp.log(ratios))
    reach = np.array(list(REACH.values())) + 1e-6
    status = Fault.FAR_COSMOLOGY.unless(jnp.abs(ratios - 1) <= reach)
    linear = linear_theory(grids.fourier, tables, cosmology)
    if ignores_cut_offs(settings) and cosmology.modifier is not None:
        status |= Fault.CUT_OFF.unless(linear.is_smooth(jnp.asarray(grids.fourier.k)))
    return tabulate(plan, linear), kernel_inputs._replace(linear=linear), status


def updated(
    kernels: Kernels, kernel_inputs: KernelInputs, inputs: CallInputs, settings: Settings
) -> tuple[Kernels, KernelInputs, Status]:
    """The kernels for the cosmology and the Lyman-series spectra of `inputs`."""
    status = jnp.asarray(0)
    if inputs.cosmology is not None:
        kernels, kernel_inputs, status = in_cosmology(kernel_inputs, inputs.cosmology, settings)
    grids, background = kernel_inputs.grids, kernel_inputs.linear.background
    spectra = [pop.lyman_spectrum for pop in kernels.stars.mean.populations(inputs.params)]
    if any(spectrum is not None for spectrum in spectra):
        z = kernels.shells.shells.z
        sums, _ = radiation_sums(background, z, grids.radial, grids.windows, spectra, settings)
        kernels = kernels._replace(shells=kernels.shells._replace(sums=sums))
    return kernels, kernel_inputs, status


def _guarded(
    compute: Callable[[Kernels, Any, CallInputs, Any], tuple[PyTree, Status]],
    packed: Packed[Kernels],
    kernel_inputs: KernelInputs | None,
    inputs: CallInputs,
    extra: PyTree,
    settings: Settings,
) -> tuple[PyTree, Status]:
    """The results of `compute`. Where it fails or an input is bad, they are NaN with no slope.

    The status also notes a value outside the promised range, or one that has no effect.
    """
    refuse_idle_processes(inputs.params, settings)

    def run(traced: tuple[Kernels, Any, CallInputs, PyTree]) -> tuple[PyTree, Status]:
        kernels, kernel_inputs, inputs, extra = traced
        status = Fault.INPUT.unless(within(inputs.numbers(), "physical"))
        if rebuilds_kernels(inputs):
            kernels, kernel_inputs, moved = updated(kernels, kernel_inputs, inputs, settings)
            status |= moved
        results, found = compute(kernels, kernel_inputs, inputs, extra)
        return results, status | found

    results, status = isolated(run, (packed.unpacked(), kernel_inputs, inputs, extra))
    usual = within(inputs.numbers(), "promised") & all_used(inputs.params, settings)
    return results, status | Fault.UNUSUAL.unless(usual)


Physics = Callable[[Kernels, Params, Mu], Reading]


@partial(jax.jit, static_argnames=("physics", "names", "settings"))
def evaluate(
    kernels: Packed[Kernels],
    kernel_inputs: KernelInputs | None,
    inputs: CallInputs,
    physics: Physics,
    names: tuple[str, ...],
    settings: Settings,
) -> dict[str, Array]:
    """The fields of a `Signal`: these outputs, its flags, and its status.

    `kernel_inputs` are needed only if the call `rebuilds_kernels`.
    """

    def compute(kernels: Kernels, _: Any, inputs: CallInputs, __: None) -> tuple[PyTree, Any]:
        outputs, status = physics(kernels, inputs.params, inputs.mu)
        for name in names:
            status |= Fault.UNPHYSICAL.unless(jnp.isfinite(outputs[name]))
        return {name: outputs[name] for name in names}, status

    outputs, status = _guarded(compute, kernels, kernel_inputs, inputs, None, settings)
    ok = failures(status) == 0
    resolved = ok & (status & int(UNRESOLVED) == 0)
    return {**outputs, "ok": ok, "resolved": resolved, "_status": status}


class CallContext(NamedTuple):
    """The mean universe, from which a map or a piece of the model starts."""

    kernels: Kernels
    grids: Grids
    linear: Linear
    params: Params
    mu: Mu
    settings: Settings
    stars: Stars
    gas: Gas


Piece = Callable[[CallContext, Any], tuple[PyTree, Status | int]]


@partial(jax.jit, static_argnames=("piece", "settings"))
def apply(
    piece: Piece,
    kernels: Packed[Kernels],
    kernel_inputs: KernelInputs,
    inputs: CallInputs,
    extra: PyTree,
    settings: Settings,
) -> tuple[PyTree, Status]:
    """The result of `piece(context, extra)`. Its status includes that of the mean universe."""

    def compute(
        kernels: Kernels, made_from: KernelInputs, inputs: CallInputs, extra: PyTree
    ) -> tuple[PyTree, Status]:
        params, grids, linear = inputs.params, made_from.grids, made_from.linear
        stars = form_stars(kernels.stars, params)
        gas = kernels.gas.evolve(shine(kernels.shells, stars, params), params)
        context = CallContext(kernels, grids, linear, params, inputs.mu, settings, stars, gas)
        results, status = piece(context, extra)
        return results, mean_status(stars, gas, kernels.roughness) | status

    return _guarded(compute, kernels, kernel_inputs, inputs, extra, settings)
