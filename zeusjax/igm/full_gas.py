"""The gas of the full model: the solution of `thermal`, and the linear response of those equations.

Its fluctuations need no algebra of their own. The equations are perturbed by the density alone,
and by each radiation field at each of its redshifts, and one recursion carries every perturbation.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..core.constants import FAINT, Z_START
from ..core.status import Fault
from ..cosmology.background import Epoch
from ..cosmology.gas_fields import K_TYPICAL, GasFields, gas_fields
from ..cosmology.linear import Linear
from ..inputs.params import Igm, Params
from ..inputs.settings import Settings
from ..numerics import Scalar, stiff, with_slope
from . import thermal
from .gas import ByZ, Driven, Electrons, Gas, GasGrid, History, Response, Weights
from .history import fixed_electrons, unlit_epoch
from .line import LEAST_NEUTRAL, ThickLine
from .radiation import ByField, Light, WindowKind
from .spin import SpinKernel, lyman_depth, solve_spin_temperature, spin_kernel
from .thermal import Forcing, Unlit

ONSET = 3.0  # the span of redshift over which the sources are turned on, at the start of the grid
STEEPEST = 2.0  # of the power with which the electrons follow the temperature

ByStep = Float[Array, " step"]


class Drives(NamedTuple):
    """The response of one quantity to the radiation, at each of its redshifts."""

    fields: ByField[Weights]  # to the logarithm of each field
    injected: Weights  # to the share of Lyman-alpha that comes from the higher lines

    def window(self, light: Light, kind: WindowKind) -> Response:
        of_fields = map(jnp.matmul, self.fields, light.windows(kind))
        return sum(of_fields, self.injected @ light.injected_window(kind))


class Joint(NamedTuple):
    """Both radiation fields heat the gas, and both make Lyman-alpha."""

    flux: ByField[Weights]
    excited: ByZ  # the part of the flux that X-rays make, which also follows the density today
    t_x: Drives

    def mixed(self, slopes: Driven[Array]) -> ByField[Weights]:
        pairs = zip(self.flux, self.t_x.fields, strict=True)
        return ByField(*(slopes.flux * flux + slopes.t_x * t_x for flux, t_x in pairs))

    def windows(self, light: Light, kind: WindowKind) -> Driven[Response]:
        flux = sum(map(jnp.matmul, self.flux, light.windows(kind)), self.excited[:, None])
        return Driven(flux, self.t_x.window(light, kind))


class Stepping(NamedTuple):
    """The error of first order that explicit steps in redshift give to a simulation's gas.

    A step takes the radiation at its end, and the cooling by expansion at its start.
    """

    lead: float  # of the radiation, in ln(1 + z)
    gain: float  # its factor, from the length of the step and the cooling that it escapes
    cooling: float  # added to the power of 1 + z with which the temperature falls


def stepping(settings: Settings) -> Stepping:
    if not (step := settings.time_step):
        return Stepping(0.0, 1.0, 0.0)
    span = math.log1p(step)
    return Stepping(span / 2, step / span * (1 + step) ** 1.75, -math.log1p(-2 * step) / span - 2)


class FullGas(NamedTuple):
    grid: GasGrid
    steps: Epoch
    output: Epoch
    unlit: Unlit
    denser: Unlit  # its derivative in the density today, at `K_TYPICAL`
    from_radiation_z: Float[Array, "step radiation_z"]
    lit: ByStep  # the factor of the radiation
    spin: SpinKernel
    fields: GasFields  # of the gas without stars. The last wavenumber is `K_TYPICAL`
    atoms: Scalar  # of hydrogen and helium [1/cm^3], comoving

    def _forcing(
        self, ln_totals: ByField[ByStep], injected: ByStep, light: Light, igm: Igm
    ) -> Forcing:
        z, step = self.steps.z, self.steps.z[0] - self.steps.z[1]
        absorbed, flux = (self.lit * jnp.exp(x) for x in (ln_totals.xray, ln_totals.lyman_alpha))
        flux *= igm.lyman_alpha_heating
        extra = 0 * z if igm.heating is None else igm.heating(z, self.steps.hubble)
        started = jnp.clip((Z_START - z) / step + 0.5, 0, 1)
        primary = absorbed * jnp.exp(self.from_radiation_z @ jnp.log(light.primary))
        return Forcing(absorbed, primary, flux * (1 - injected), flux * injected, started * extra)

    def evolve(self, light: Light, params: Params) -> Gas:
        grid, time, output = self.grid, self.grid.time, self.output
        ln_totals = ByField(*(self.from_radiation_z @ field.ln_total for field in light.fields))
        radiation = ln_totals, self.from_radiation_z @ light.injected
        forcing = partial(self._forcing, light=light, igm=params.igm)
        conditions = self.unlit, forcing(*radiation)
        y, last_steps = stiff.integrate(thermal.rates, conditions)
        at_steps = thermal.state_of(y, self.unlit.t_ad, self.unlit.x_rec)
        at_output = jnp.dot(time.at_output, y[0]), jnp.dot(time.at_output, y[1])
        gas = thermal.state_of(at_output, output.t_ad, output.x_rec)

        def rates(unlit: Unlit, ln_totals: ByField[ByStep], injected: ByStep) -> stiff.Pair:
            return thermal.rates(y, (unlit, forcing(ln_totals, injected)))

        dense, warmed, freed = self._responses(y, conditions, rates, radiation)
        warmed = jax.tree.map(lambda weights: gas.t_k[:, None] * weights, warmed)
        heated, share = self._driven_parts(
            gas, thermal.source_terms(at_steps, *conditions), at_steps
        )
        # The odds of x_e, its depth -ln(1 - x_e), and T_X each answer to a region of even density.
        depth, even = jnp.log1p(gas.x_e / gas.neutral), np.s_[:, 0]
        of_depth = gas.x_e * freed.window(light, "mean")[even] / (depth * share + FAINT)
        of_heat = warmed.window(light, "mean")[even] / heated
        power = jnp.clip(of_depth / jnp.maximum(of_heat, 0.01 * output.growth), 0, STEEPEST)

        unheated = (
            gas.t_k / output.t_ad,
            gas.x_e * gas.neutral / (output.x_rec * (1 - output.x_rec)),
        )
        added = gas.t_k * dense[0], gas.x_e * gas.neutral * dense[1]
        fields, c_t = self._own_fields(unheated, added)
        # A step that comes after every output cannot spoil one.
        matters = self.steps.z >= jnp.min(grid.z) - 1
        status = Fault.GAS.unless(~(matters & (last_steps > stiff.LAST_STEP)))
        t_x, electrons = output.t_ad * jnp.expm1(at_output[0]), Electrons(depth, share, power)
        history = History(gas.t_k, t_x, gas.x_e, heated, electrons, c_t, at_steps.x_e, status)

        totals = ByField(
            *(jnp.exp(grid.from_radiation_z @ f.ln_total) * grid.starlight for f in light.fields)
        )
        excited = thermal.excited_flux(
            gas, totals.xray, self.atoms * (1 + grid.z) ** 3, output.hubble
        )
        spin = solve_spin_temperature(
            self.spin, totals.lyman_alpha + excited, gas.t_k, gas.x_e, params.igm
        )
        parts = (spin.per_flux * part for part in (totals.lyman_alpha, excited))
        flux = ByField(*(part[:, None] * grid.from_radiation_z for part in parts))
        coupling = Joint(flux, spin.per_flux * excited * output.growth, warmed)
        return Gas(time, self.steps, output, light, history, spin, coupling, fields)

    def _responses(
        self, y: stiff.Pair, conditions: tuple, rates: Callable, radiation: tuple
    ) -> tuple[tuple[ByZ, ByZ], Drives, Drives]:
        """Those of the state to the density, and then of each part of it to the radiation."""
        _, linear = jax.linearize(rates, self.unlit, *radiation)
        still, (no_fields, zero) = jax.tree.map(jnp.zeros_like, (self.unlit, radiation))
        one = jnp.ones_like(zero)
        moves = [(no_fields._replace(**{name: one}), zero) for name in ByField._fields]
        by_radiation = [linear(still, *move) for move in (*moves, (no_fields, one))]
        by_density = linear(self.denser, no_fields, zero)

        def columns(density: ByStep, *radiation: ByStep) -> Float[Array, "step column"]:
            return jnp.hstack(
                [density[:, None], *(x[:, None] * self.from_radiation_z for x in radiation)]
            )

        _, slopes = stiff.jacobian(lambda y: thermal.rates(y, conditions), y)
        found = stiff.respond(slopes, jax.tree.map(columns, by_density, *by_radiation))
        t_k, odds = (jnp.dot(self.grid.time.at_output, part) for part in found)

        def drives(table: Float[Array, "z column"]) -> Drives:
            *fields, injected = jnp.hsplit(table[:, 1:], len(by_radiation))
            return Drives(ByField(*fields), injected)

        return (
            (t_k[:, 0] / self.output.growth, odds[:, 0] / self.output.growth),
            drives(t_k),
            drives(odds),
        )

    def _driven_parts(
        self, gas: thermal.State, terms: thermal.Terms, at_steps: thermal.State
    ) -> tuple[ByZ, ByZ]:
        """The part of T_k that the sources gave, and the like share of the electrons.

        Losses take from every part alike, so neither is ever negative. What is left of T_k is at
        least half that of gas without stars, or no heating could make a void so cold.
        """
        time = self.grid.time
        gains = terms.heating / at_steps.t_k, terms.ionizing / at_steps.x_e
        heat, ions = (jnp.maximum(time.to_output @ (self.steps.dt_dz * x), 0) for x in gains)
        share = jnp.minimum(-jnp.expm1(-heat), gas.t_k / (gas.t_k + self.output.t_ad))
        return gas.t_k * share + FAINT, -jnp.expm1(-ions)

    def _own_fields(self, ratios: tuple[ByZ, ByZ], added: tuple[ByZ, ByZ]) -> tuple[GasFields, ByZ]:
        """The gas's own fields at each wavenumber, and c_T.

        They are those without stars, plus what the sources change at `K_TYPICAL`, which follows
        the baryons.
        """
        unlit = self.fields
        baryons = unlit.baryons / unlit.baryons[:, -1:]
        temperature, electrons = (
            table + ((ratio - 1) * table[:, -1] + more)[:, None] * baryons
            for table, ratio, more in zip(
                (unlit.temperature, unlit.electrons), ratios, added, strict=True
            )
        )
        found = unlit._replace(temperature=temperature, electrons=electrons)
        return GasFields(*(table[:, :-1] for table in found)), temperature[:, -1]


def full_gas(linear: Linear, grid: GasGrid, settings: Settings) -> FullGas:
    background, time, scheme = linear.background, grid.time, stepping(settings)
    z, free = jnp.asarray(time.z), float(fixed_electrons(settings) is None)

    def epoch(z: Array) -> Epoch:
        found = unlit_epoch(background, z, settings)
        cooled = jnp.minimum((1 + z) / (1 + Z_START), 1) ** scheme.cooling
        x_rec = jnp.minimum(found.x_rec, 1 - LEAST_NEUTRAL)
        return found._replace(t_ad=cooled * found.t_ad, x_rec=x_rec)

    def unlit(delta: Scalar) -> Unlit:
        """In a region whose linear density today is `delta`."""

        def state(z: Array) -> tuple[Array, Array, Array]:
            mean = epoch(z)
            fields = gas_fields(linear, mean, jnp.array([K_TYPICAL]))
            b, _, t, x = (delta * mean.growth * table[:, 0] for table in fields)
            return b, mean.t_ad + t, mean.x_rec + free * x

        (contrast, t_ad, x_rec), slopes = with_slope(state, z)
        compression, t_rate, x_rate = (-slope / steps.dt_dz for slope in slopes)
        return Unlit(
            step=steps.dt_dz * (z[0] - z[1]),
            hubble=steps.hubble,
            n_h=background.n_h * (1 + z) ** 3 * (1 + contrast),
            lyman_depth=lyman_depth(background, steps) * (1 + contrast),
            x_he=jnp.full_like(z, background.x_he),
            t_cmb=background.t_cmb * (1 + z),
            t_ad=t_ad,
            t_rate=t_rate,
            x_rec=x_rec,
            x_rate=x_rate,
            expansion=(2 + scheme.cooling) * steps.hubble - 2 / 3 * compression,
            free=jnp.full_like(z, free),
        )

    steps, output = epoch(z), epoch(jnp.asarray(grid.z))
    fields = gas_fields(linear, output, jnp.append(grid.k, K_TYPICAL))
    onset = jnp.minimum((z[0] - z) / ONSET, 1)
    return FullGas(
        grid,
        steps,
        output,
        *with_slope(unlit, jnp.zeros(())),
        jnp.asarray(time.from_radiation_z - scheme.lead * grid.slope_at_steps),
        scheme.gain * onset**3 * (10 - 15 * onset + 6 * onset**2),
        spin_kernel(ThickLine(), background, output, settings),
        fields._replace(electrons=free * fields.electrons),
        background.n_h * (1 + background.x_he),
    )
