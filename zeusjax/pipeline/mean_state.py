"""The mean universe: stars, radiation, the gas outside bubbles, and reionization."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..core.status import Fault, Status
from ..igm import excursion, history, optical_depth, radiation, reionization, shells, spin
from ..igm.radiation import ByField
from ..inputs.params import Params
from ..inputs.settings import Settings
from ..stars import sources
from .kernels import Kernels
from .resolution import radiation_status


class MeanState(NamedTuple):
    stars: sources.Sources
    shells: shells.Shells
    radiation: ByField[radiation.Radiation]
    gas: history.Gas
    photons: reionization.Photons  # at the steps of the time grid
    barrier: excursion.Barrier | None  # with bubbles
    x_hi: Float[Array, " z"]
    spin: spin.Spin


def _barrier(
    kernels: Kernels, photons: reionization.Photons, growth: Array, params: Params
) -> excursion.Barrier:
    assert kernels.bubbles is not None
    path = params.igm.mean_free_path
    return excursion.find_barrier(kernels.bubbles.variances, photons, growth, path)


def mean_state(kernels: Kernels, params: Params, settings: Settings) -> MeanState:
    stars = sources.solve_sources(kernels.stars, params, settings, kernels.power is not None)
    seen = shells.sample_shells(kernels.radiation.shells, stars, params, settings)
    light = radiation.sum_radiation(kernels.radiation, seen, params, settings)
    gas = history.integrate_gas(kernels.history, light.xray.ln_total, params.igm, settings)
    photons = reionization.integrate_photons(kernels.ionization, stars.escaping, params, settings)
    now = jax.tree.map(lambda steps: kernels.ionization.grid.to_output @ steps, photons)
    epoch = kernels.history.output
    barrier = _barrier(kernels, now, epoch.growth, params) if settings.bubbles else None
    neutral = (
        1 - jnp.clip(now.filling, 0, 1) if barrier is None else excursion.neutral_mass(barrier)
    )
    x_hi = neutral * (1 - gas.x_e)
    flux = jnp.exp(kernels.from_radiation_z @ light.lyman_alpha.ln_total)
    flux = flux if kernels.starlight is None else flux * kernels.starlight
    line = spin.solve_spin_temperature(
        kernels.background, epoch, flux, gas.t_k, gas.x_e, x_hi, params.igm, settings
    )
    return MeanState(stars, seen, light, gas, photons, barrier, x_hi, line)


def state_status(kernels: Kernels, state: MeanState, settings: Settings) -> Status:
    """The faults of the mean universe. A NaN is left for the check of the outputs to name."""
    line, gas = state.spin, state.gas
    coldest = gas.t_k - gas.t_x if settings.bubbles else gas.t_k  # bubbles resolve unheated gas
    return (
        Fault.VARIANCE.unless(~(kernels.stars.regions.sigma >= 1))
        | Fault.FEEDBACK.unless(~state.stars.mean.unsolved)
        | radiation_status(kernels.roughness, state.radiation, settings)
        | Fault.COLD_GAS.unless(~(coldest < spin.COLDEST_K))
        | Fault.UNPHYSICAL.unless((line.x_alpha >= 0) & (line.t_s > 0) & jnp.isfinite(line.t21))
    )


def mean_outputs(state: MeanState) -> dict[str, Array]:
    """With bubbles, the walk replaces `t21`."""
    gas, volume = state.gas, state.x_hi
    if state.barrier is not None:
        volume = (1 - gas.x_e) * excursion.neutral_volume(state.barrier)
    thick = state.spin.thick
    return ({} if thick is None else {"x_c": thick.x_c, "tau_21": thick.tau}) | {
        "t21": state.spin.t21,
        "t_k": gas.t_k,
        "t_x": gas.t_x,
        "t_s": state.spin.t_s,
        "x_alpha": state.spin.x_alpha,
        "x_e": gas.x_e,
        "x_hi": state.x_hi,
        "x_hi_volume": volume,
    }


def reionization_outputs(kernels: Kernels, state: MeanState, params: Params) -> dict[str, Array]:
    """For a history that reaches `Z_END`."""
    photons, x_e = state.photons, state.gas.x_e_steps

    def neutral(columns: tuple[reionization.Photons, Array, Array]) -> Array:
        photons, growth, x_e = columns
        return (1 - x_e) * excursion.neutral_mass(_barrier(kernels, photons, growth, params))

    if state.barrier is None:
        tau = optical_depth.uniform_depth(kernels.depth, photons.filling, x_e)
        x_hi = (1 - photons.filling) * (1 - x_e)
    else:
        columns = photons, kernels.history.steps.growth, x_e
        tau, x_hi = optical_depth.bubbly_depth(kernels.depth, columns, neutral), neutral(columns)
    return {"tau": tau, "z_midpoint": optical_depth.midpoint(kernels.history.grid, x_hi)}


def radiation_weights(kernels: Kernels, state: MeanState) -> ByField[Float[Array, "z radiation_z"]]:
    """x_alpha and T_X at each output, split among the radiation's redshifts."""
    time, z = kernels.history.grid, kernels.history.output.z
    past = time.to_output @ (state.gas.heat_steps[:, None] * time.from_radiation_z)
    return ByField(
        lyman_alpha=state.spin.x_alpha[:, None] * kernels.from_radiation_z,
        xray=(1 + z[:, None]) ** 2 * past,
    )
