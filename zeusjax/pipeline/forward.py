"""The third stage: from kernels and astrophysics to the outputs."""

import jax.numpy as jnp
from jaxtyping import Array

from ..core.constants import C_KM_S, FREQUENCY_21_MHZ, Z_FIRST_HALOS
from ..core.status import MOST_IONIZED, Fault, Status
from ..igm.excursion import bubble_sizes
from ..inputs.angle import Mu
from ..inputs.params import Params
from ..inputs.settings import Settings
from ..spectra.multipoles import DensityCross
from ..stars import mean
from .galaxies import galaxy_cross, galaxy_outputs
from .gas_response import mean_lag
from .kernels import Kernels
from .mean_state import mean_outputs, mean_state, reionization_outputs, state_status
from .outputs import Part, parts_for
from .resolution import rate_status
from .series_power import Series, series_outputs
from .walk_power import walk_outputs


def _rates(kernels: Kernels, params: Params, settings: Settings) -> tuple[dict[str, Array], Status]:
    assert kernels.fine_rates is not None
    kernel, to_output, roughness = kernels.fine_rates
    found = mean.mean_rates(kernel, params, settings)
    rates = jnp.exp(found.ln_rate @ to_output.T)
    outputs = {
        "j21_lw": jnp.exp(to_output @ found.ln_j21),
        "sfrd_pop2": rates[0],
        "sfrd_pop3": rates[1] if settings.pop3 else jnp.zeros_like(rates[0]),
    }
    if settings.dark_ages:
        lit = kernels.history.output.z <= Z_FIRST_HALOS
        outputs = {name: jnp.where(lit, values, 0) for name, values in outputs.items()}
    return outputs, Fault.FEEDBACK.unless(~found.unsolved) | rate_status(
        roughness, found.ln_rate, settings
    )


def _history(
    kernels: Kernels, params: Params, mu: Mu, parts: Part, settings: Settings
) -> tuple[dict[str, Array], Status]:
    """The mean universe, and all that is built on it."""
    state = mean_state(kernels, params, settings)
    outputs, status = mean_outputs(state), state_status(kernels, state, settings)
    if Part.LATE in parts:
        outputs |= reionization_outputs(kernels, state, params)
    cross: DensityCross | None = None
    series = None if kernels.power is None else Series(kernels, state, settings)
    if series is not None and Part.SERIES in parts:
        spectra, cross, converged = series_outputs(series, state, mean_lag(kernels, state, mu), mu)
        outputs |= spectra
        status |= (Fault.FIELD_SERIES if settings.bubbles else Fault.SERIES).unless(converged)
    if not settings.bubbles and Part.SPECTRA in parts and Part.BRIGHTNESS in parts:
        status |= Fault.IONIZED.unless(~(state.x_hi < 1 - MOST_IONIZED))
    if settings.bubbles and Part.BRIGHTNESS in parts:
        spectra, cross, faults = walk_outputs(kernels, state, series, params, mu, settings)
        outputs, status = outputs | spectra, status | faults
    if Part.TRACERS in parts:
        assert cross is not None
        outputs["delta_sq_galaxy_21"] = galaxy_cross(kernels, cross, params, mu, settings)
    if Part.SIZES in parts:
        assert kernels.bubbles and kernels.bubbles.sizes and state.barrier
        found = bubble_sizes(state.barrier, kernels.bubbles.sizes, params.igm.mean_free_path)
        outputs["bubble_fraction"], outputs["bubble_sizes"] = found
    return outputs, status


def forward(
    kernels: Kernels, params: Params, mu: Mu, names: tuple[str, ...], settings: Settings
) -> tuple[dict[str, Array], Status]:
    """The outputs of these names, and the status. The compiler drops what they do not need."""
    outputs: dict[str, Array] = {}
    parts, status = parts_for(names, settings), jnp.asarray(0)
    if kernels.uv is not None:
        outputs, status = galaxy_outputs(kernels, params, settings)
    if Part.GEOMETRY in parts:
        epoch = kernels.history.output
        outputs["hubble"] = C_KM_S / epoch.dchi_dz
        outputs["t_cmb"] = kernels.background.t_cmb * (1 + epoch.z)
        outputs["frequency"] = FREQUENCY_21_MHZ / (1 + epoch.z)
        outputs["distance"] = kernels.background.transverse_distance(epoch)
    if Part.RATES in parts:
        found, faults = _rates(kernels, params, settings)
        outputs, status = outputs | found, status | faults
    if Part.HISTORY in parts:
        found, faults = _history(kernels, params, mu, parts, settings)
        outputs, status = outputs | found, status | faults
    for name in names:
        status |= Fault.UNPHYSICAL.unless(jnp.isfinite(outputs[name]))
    return {name: outputs[name] for name in names}, status
