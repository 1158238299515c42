"""T21 and its spectra with bubbles, from the mean state."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..core.status import Fault, Status
from ..igm.excursion import Barrier
from ..igm.radiation import ByField, density_window
from ..igm.spin import brightness_scale
from ..inputs.angle import Mu, mean_mu_sq
from ..inputs.params import Params
from ..inputs.settings import Settings
from ..spectra.multipoles import Anisotropic, DensityCross
from ..spectra.walk import spectra, survivors
from ..spectra.walk.gas import Surroundings, lognormal_bias
from ..spectra.walk.steps import Steps, make_steps, step_means
from .gas_response import Lag, gas_lag
from .kernels import Kernels
from .mean_state import MeanState, radiation_weights
from .series_power import Series, directional_outputs


def field_windows(kernels: Kernels, state: MeanState, kind: str) -> ByField[Float[Array, "z k"]]:
    """omega, each field's response, at the wavenumbers of `ShellSums.density` or `.table`."""
    per_growth = 1 / kernels.history.output.growth[:, None]
    found = zip(
        radiation_weights(kernels, state), state.radiation, kernels.radiation.sums, strict=True
    )
    return ByField(
        *(
            (weight * per_growth) @ density_window(field, state.shells, sums, getattr(sums, kind))
            for weight, field, sums in found
        )
    )


class WalkInputs(NamedTuple):
    """All that the walk needs at each redshift."""

    barrier: Barrier
    gas: Surroundings
    means: ByField[Float[Array, " z"]]
    bias: ByField[Float[Array, " z"]]  # g
    table: ByField[Float[Array, "z node"]]  # omega at `table_wavenumbers`
    neutral: Float[Array, " z"]  # 1 - x_e
    scale: Float[Array, " z"]  # T_0 (1 - x_e) [mK]


def walk_inputs(kernels: Kernels, state: MeanState) -> WalkInputs:
    assert state.barrier is not None
    gas, table = state.gas, field_windows(kernels, state, "table")
    means = ByField(lyman_alpha=state.spin.x_alpha, xray=gas.t_x)
    z, medium = (
        kernels.history.output.z,
        None if state.spin.thick is None else state.spin.thick.medium,
    )
    return WalkInputs(
        state.barrier,
        Surroundings(gas.t_k, gas.t_x, gas.c_t / gas.t_k, state.spin.colour, medium),
        means,
        jax.tree.map(lambda mean, table: lognormal_bias(mean, table[:, 0]), means, table),
        jax.tree.map(lambda table: table[:, 1:], table),
        1 - gas.x_e,
        brightness_scale(kernels.background, z) * (1 - gas.x_e)
        if medium is None
        else medium.scale(z),
    )


def solve_walk(
    kernels: Kernels, given: WalkInputs, params: Params, settings: Settings
) -> tuple[Steps, survivors.Walk]:
    assert kernels.bubbles is not None
    steps = make_steps(kernels.bubbles.variances, params.igm.mean_free_path, settings)
    to_steps = step_means(kernels.bubbles.variances, steps.t, settings)
    windows = ByField(*(to_steps @ table.T for table in given.table))
    return steps, survivors.walk_forward(
        given.barrier, steps, given.means, given.bias, windows, settings
    )


def walk_lag(
    kernels: Kernels, state: MeanState, walk: survivors.Walk, ending: survivors.Ending, mu: Mu
) -> Lag | None:
    """What the gas's own fields add to E[H], in the units of the walk."""
    if ending.by_gas is None:
        return None
    t21, slopes = jax.tree.map(
        partial(survivors.mean_over, walk.last.mass), (ending.value, ending.by_gas)
    )
    return gas_lag(kernels, state, t21, slopes._replace(t_k=slopes.t_k / state.gas.t_k), mu)


def walk_outputs(
    kernels: Kernels,
    state: MeanState,
    series: Series | None,
    params: Params,
    mu: Mu,
    settings: Settings,
) -> tuple[dict[str, Array], DensityCross | None, Status]:
    """`t21`, and the spectra if there are wavenumbers. `series` gives the velocity part."""
    assert kernels.bubbles is not None
    variances, kernel, _ = kernels.bubbles
    given = walk_inputs(kernels, state)
    steps, walk = solve_walk(kernels, given, params, settings)
    ending = survivors.brightness_ending(walk, given.barrier, given.gas)

    def mean_of(values: Float[Array, "z node"]) -> Float[Array, " z"]:
        return given.scale * survivors.mean_over(walk.last.mass, values)

    outputs = {"t21": mean_of(ending.value)}
    if kernel is None:
        return outputs, None, jnp.asarray(0)

    onto = spectra.projection(kernel, variances, steps, settings)
    growth_sq = kernels.history.output.growth[:, None] ** 2
    moments = survivors.brightness_moments(walk, ending, mean_mu_sq(mu))
    plain, flow = {"density": spectra.Window()}, {"flow": spectra.Window()}  # mu^2 multiplies u
    found = zip(ByField._fields, field_windows(kernels, state, "density"), given.table, strict=True)
    t21 = plain | {
        n: spectra.Window(at_k, table @ onto.table_to_points) for n, at_k, table in found
    }
    lag, flow_lag, _ = walk_lag(kernels, state, walk, ending, mu) or (0.0,) * 3
    pairs = (t21, t21, (lag, lag)), (t21, flow, (lag, flow_lag)), (flow, flow, (flow_lag, flow_lag))
    scale = growth_sq * given.scale[:, None] ** 2
    total, linear = (
        Anisotropic(scale * value, 2 * scale * cross, scale * curvature)
        for value, cross, curvature in zip(
            *(spectra.walk_power(onto, moments, *pair) for pair in pairs), strict=True
        )
    )
    velocity = jnp.zeros_like(total.value)
    if series is not None and settings.pop3:
        slopes = ByField(*map(mean_of, ending.by_field))
        velocity = series.auto(series.field(**slopes._asdict())).velocity
    response = given.scale[:, None] * (spectra.linear_response(onto, moments, t21) + lag)
    x_hi = spectra.walk_power(onto, survivors.neutral_moments(walk, given.barrier), plain, plain)
    outputs |= directional_outputs(total._replace(value=total.value + velocity), linear, mu)
    flowing = given.scale[:, None] * (spectra.linear_response(onto, moments, flow) + flow_lag)
    cross = DensityCross(*(one * growth_sq * onto.matter for one in (response, flowing)))
    outputs |= {
        "delta_sq_21_vcb": velocity,
        "delta_sq_density_21": cross.value,
        "delta_sq_density": growth_sq * onto.matter,
        "delta_sq_x_hi": growth_sq * given.neutral[:, None] ** 2 * x_hi.total,
    }
    return outputs, cross, Fault.CLOSURE.unless(survivors.closure_holds(walk, ending))
