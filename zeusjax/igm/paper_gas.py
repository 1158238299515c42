"""The paper's gas: it traces all matter, X-rays alone heat it, and its line is thin."""

from itertools import zip_longest
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from ..core.constants import FAINT
from ..cosmology.background import Epoch
from ..cosmology.gas_fields import tracing_matter
from ..cosmology.linear import Linear
from ..inputs.params import Params
from ..inputs.settings import Settings
from .gas import Driven, Electrons, Gas, GasGrid, History, Weights
from .history import HistoryKernel, history_kernel, integrate_gas
from .line import LEAST_NEUTRAL, ThinLine
from .radiation import ByField, Light, Windows
from .spin import SpinKernel, solve_spin_temperature, spin_kernel
from .streaming import NoSpread


class Separate(NamedTuple):
    """Each radiation field drives one field of the gas."""

    weights: Driven[Weights]

    def mixed(self, slopes: Driven[Array]) -> ByField[Weights]:
        pairs = zip_longest(slopes, self.weights, fillvalue=0.0)
        return ByField(*(jnp.multiply(slope, weights) for slope, weights in pairs))

    def windows(self, light: Light) -> Driven[Windows]:
        return Driven(*map(jnp.matmul, self.weights, light.windows()))


class PaperGas(NamedTuple):
    grid: GasGrid
    history: HistoryKernel
    spin: SpinKernel

    @property
    def output(self) -> Epoch:
        return self.history.output

    def evolve(self, light: Light, params: Params) -> Gas:
        grid, time, fields = self.grid, self.history.grid, light.fields
        found = integrate_gas(self.history, fields.xray.ln_total, params.igm)
        flux, _, *radio = grid.totals(light)
        spin = solve_spin_temperature(self.spin, flux, found.t_k, found.x_e, params.igm, *radio)
        past = time.to_output @ (found.heat_steps[:, None] * time.from_radiation_z)
        weights = Driven(
            spin.flux[:, None] * grid.from_radiation_z,
            (1 + grid.z[:, None]) ** 2 * past,
            *(share[:, None] * grid.from_radiation_z for share in spin.radio),
        )
        depth = -jnp.log(jnp.maximum(1 - found.x_e, LEAST_NEUTRAL))
        history = History(
            found.t_k,
            found.t_x,
            found.x_e,
            jnp.maximum(found.t_x, 0) + FAINT,
            Electrons(depth, 0 * depth, 0 * depth),
            found.c_t,
            found.x_e_steps,
            0,
        )
        traced = tracing_matter(found.c_t, jnp.asarray(grid.k))
        epochs = self.history.steps, self.output
        return Gas(time, *epochs, light, history, spin, Separate(weights), traced, NoSpread())


def paper_gas(linear: Linear, grid: GasGrid, settings: Settings) -> PaperGas:
    history = history_kernel(linear.background, grid.time, jnp.asarray(grid.z), settings)
    return PaperGas(
        grid, history, spin_kernel(ThinLine(), linear.background, history.output, settings)
    )
