"""The gas of the full model: its mean state under stars and processes, and its linear response."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..core.constants import FAINT
from ..core.status import Fault
from ..cosmology.background import Epoch
from ..cosmology.gas_fields import K_TYPICAL, GasFields, gas_fields
from ..cosmology.linear import Linear
from ..inputs.params import Igm, Params
from ..inputs.settings import Resolution, Settings
from ..numerics import Scalar, stiff, with_slope
from ..numerics.stiff import Vector
from . import equations, streaming, thermal
from .equations import Base, ByStep, Moved, Shining
from .gas import ByZ, Driven, Electrons, Gas, GasGrid, History, Weights
from .history import fixed_electrons
from .line import Parcel, ThickLine, brightness_per_mass
from .processes import Acting, Glow, acting
from .radiation import ByField, Light, Windows
from .spin import Spin, SpinKernel, solve_spin_temperature, spin_kernel, uniform_background
from .starless import EarlyGrid, Region, Starless, early_grid, solve_starless
from .streaming import NoSpread, Spread
from .thermal import Forcing
from .unlit import gas_epoch, stepping, unlit_region

ONSET = 3.0  # the span of redshift over which the sources are turned on, at the start of the grid
STEEPEST = 2.0  # of the power with which the electrons follow the temperature


class JointDrives(NamedTuple):
    """Any radiation field may drive any field of the gas."""

    radiation: Float[Array, "driven z block radiation_z"]  # as in `Moved`
    density: Float[Array, "driven z"]  # the response to the density today, on the spot

    def mixed(self, slopes: Driven[Array]) -> ByField[Weights]:
        """Fields past the last of `slopes` take no part."""
        pairs = zip(slopes, jnp.unstack(self.radiation), strict=False)
        first, *rest = (jnp.reshape(slope, (-1, 1, 1)) * one for slope, one in pairs)
        return ByField(*jnp.unstack(sum(rest, first), axis=1)[:-1])

    def windows(self, light: Light) -> Driven[Windows]:
        found = jnp.tensordot(self.radiation, _blocks(light), 2) + self.density[..., None]
        return Driven(*jnp.unstack(found))


def _blocks(light: Light) -> Float[Array, "block radiation_z column"]:
    return jnp.stack([*light.windows(), light.injected_window()])


class Solved(NamedTuple):
    """The gas at one relative velocity."""

    starless: Starless
    denser: Starless  # its derivative in the density today, at `K_TYPICAL`
    y: Vector  # at the steps, over the gas without stars
    converged: Bool[Array, ""]


class FullGas(NamedTuple):
    grid: GasGrid
    early_grid: EarlyGrid
    steps: Epoch
    output: Epoch
    regions: tuple[Region, Region]  # CLASS's gas, on the steps of each of those grids
    denser: tuple[Region, Region]  # their derivatives in the density today, at `K_TYPICAL`
    from_radiation_z: Float[Array, "step radiation_z"]
    lit: ByStep  # the factor of the radiation
    spin: SpinKernel
    fields: GasFields  # of the gas without stars. The last wavenumber is `K_TYPICAL`
    atoms: Scalar  # of hydrogen and helium [1/cm^3], comoving
    eta_spectra: Float[Array, "order k"]
    resolution: Resolution

    def evolve(self, light: Light, params: Params) -> Gas:
        grid, time, output, igm = self.grid, self.grid.time, self.output, params.igm
        processes = acting(igm)
        shining, clustered = self._shining(light, processes)
        forcing = partial(self._forcing, light=light, igm=igm, seen=processes is not None)
        solved, by_speed = self._solve(processes, igm, forcing(shining))
        starless, denser, y, converged = solved

        def changes(y: Vector, base: Base, shining: Shining) -> Vector:
            return equations.changes(processes, y, (base, forcing(shining)))

        at = starless[:2], shining
        warmed, freed, *brightened = equations.responses(
            changes, y, at, (denser[:2], clustered), self.from_radiation_z, time.at_output
        )
        ln_state = self._at_output(solved) if by_speed is None else self._typical(by_speed)
        gas = thermal.state_of(ln_state, output.t_ad, output.x_rec)
        dense = [
            (x.density + more) / output.growth
            for x, more in zip((warmed, freed), denser.y, strict=True)
        ]
        fields, c_t = self._own_fields(gas, dense)

        at_steps = thermal.state_of(y, starless.unlit.t_ad, starless.unlit.x_rec)
        terms = thermal.source_terms(at_steps, starless.unlit, forcing(shining)[0])
        heated, share = self._driven_parts(gas, starless, terms, at_steps)
        electrons = self._electrons(gas, light, (warmed, heated), (freed, share))
        excess, status = output.t_ad * jnp.expm1(ln_state[0]), Fault.GAS.unless(converged)
        history = History(gas.t_k, excess, gas.x_e, heated, electrons, c_t, at_steps.x_e, status)

        own = [
            (starless.flux + time.at_output @ changes(y, *at)[-1], denser.flux, table)
            for table in brightened
        ]
        j_alpha, flux = self._lyman_alpha(gas, light, *own)
        radio = grid.totals(light).radio
        spin = solve_spin_temperature(self.spin, j_alpha, gas.t_k, gas.x_e, igm, *radio)
        coupling = self._coupling(gas, spin, flux, warmed)
        spread = NoSpread() if by_speed is None else self._spread(by_speed, spin)
        return Gas(time, self.steps, output, light, history, spin, coupling, fields, spread)

    def _shining(self, light: Light, processes: Acting | None) -> tuple[Shining, Shining]:
        """The radiation and the stars, and the response of the local stars to the density today."""
        at_steps = partial(jnp.matmul, self.from_radiation_z)
        ln_rates, bias = ((), ()) if processes is None else light.formation()
        ln_totals = ByField(*(at_steps(field.ln_total) for field in light.fields))
        found = Shining(ln_totals, at_steps(light.injected), tuple(map(at_steps, ln_rates)))
        clustered = tuple(self.steps.growth * at_steps(one) for one in bias)
        return found, jax.tree.map(jnp.zeros_like, found)._replace(ln_rates=clustered)

    def _forcing(
        self, shining: Shining, light: Light, igm: Igm, seen: bool
    ) -> tuple[Forcing, Glow | None]:
        flux, absorbed, *radio = (self.lit * jnp.exp(x) for x in shining.ln_totals)
        primary = absorbed * jnp.exp(self.from_radiation_z @ jnp.log(light.primary))
        heating, injected = flux * igm.lyman_alpha_heating, shining.injected
        forcing = Forcing(absorbed, primary, heating * (1 - injected), heating * injected)
        if not seen:
            return forcing, None
        uniform = uniform_background(igm, self.steps.z, self.regions[1][0].t_cmb)
        pop2, *pop3 = (self.lit * jnp.exp(x) for x in shining.ln_rates)
        return forcing, Glow(sum(radio, uniform), flux, pop2, sum(pop3, 0 * pop2))

    def _solve(
        self, processes: Acting | None, igm: Igm, forcing: tuple[Forcing, Glow | None]
    ) -> tuple[Solved, Solved | None]:
        """At the likeliest speed, and at each of `streaming.speeds` if a process reads that."""

        def without_stars(speed: Scalar) -> tuple[Starless, Starless, Bool[Array, ""]]:
            if processes is None:
                zero = jnp.zeros_like(self.output.z)
                of_class = (x[1][0] for x in (self.regions, self.denser))
                found, denser = (Starless(one, None, (zero, zero), zero) for one in of_class)
                return found, denser, jnp.array(True)
            solve = partial(solve_starless, processes, self.early_grid, igm, speed)
            return jax.jvp(solve, self.regions, self.denser, has_aux=True)

        def at_speed(speed: Scalar) -> Solved:
            starless, denser, converged = without_stars(speed)
            y, last_steps = equations.solve(processes, (starless[:2], forcing))
            # A step that comes after every output cannot spoil one.
            matters = self.steps.z >= jnp.min(self.grid.z) - 1
            converged &= ~jnp.any(matters & (last_steps > stiff.LAST_STEP))
            return Solved(starless, denser, y, converged)

        if processes is None or "velocity" not in processes.reads:
            return at_speed(jnp.ones(())), None
        speeds, weights = streaming.speeds(self.resolution)
        by_speed = jax.vmap(at_speed)(jnp.asarray(speeds))
        likeliest = jax.tree.map(lambda x: x[weights[:, 0].argmax()], by_speed)
        return likeliest._replace(converged=jnp.all(by_speed.converged)), by_speed

    def _at_output(self, solved: Solved) -> Vector:
        """The state over CLASS's gas."""
        pairs = zip(solved.starless.y, solved.y, strict=False)
        return tuple(base + jnp.dot(self.grid.time.at_output, part) for base, part in pairs)

    def _typical(self, by_speed: Solved) -> Vector:
        """The state with the mean of 1/T_k, which T21 follows, and with the mean odds."""
        ln_t, ln_odds = jax.vmap(self._at_output)(by_speed)
        weights = streaming.speeds(self.resolution)[1][:, 0]
        return -jnp.log(weights @ jnp.exp(-ln_t)), jnp.log(weights @ jnp.exp(ln_odds))

    def _spread(self, by_speed: Solved, spin: Spin) -> Spread:
        def at_speed(solved: Solved) -> tuple[ByZ, ByZ, ByZ]:
            gas = thermal.state_of(self._at_output(solved), self.output.t_ad, self.output.x_rec)
            parcel = Parcel(0 * gas.t_k, gas.t_k, spin.flux, gas.x_e)
            t21 = spin.medium.scale * brightness_per_mass(spin.medium, parcel)
            return t21 - spin.t21, gas.t_k, gas.x_e

        return Spread(self.resolution, self.eta_spectra, *jax.vmap(at_speed)(by_speed))

    def _lyman_alpha(
        self, gas: thermal.State, light: Light, *of_processes: tuple[ByZ, ByZ, Moved]
    ) -> tuple[ByZ, Moved]:
        """J_alpha of starlight, of X-rays and of any processes, and its response.

        That of the processes comes with its slope in gas without stars, and its `responses`.
        """
        grid, (starlight, absorbed, *radio) = self.grid, self.grid.totals(light)
        atoms = self.atoms * (1 + grid.z) ** 3
        excited = thermal.excited_flux(gas, absorbed, atoms, self.output.hubble)
        parts = starlight, excited, *[0 * excited] * (len(radio) + 1)
        found = Moved(excited * self.output.growth, self._on_the_spot(jnp.stack(parts, axis=1)))
        for flux, denser, (density, radiation) in of_processes:
            found = Moved(found.density + denser + density, found.radiation + radiation)
            return starlight + excited + jnp.maximum(flux, 0), found
        return starlight + excited, found

    def _on_the_spot(self, slopes: Float[Array, "z block"]) -> Float[Array, "z block radiation_z"]:
        return slopes[..., None] * self.grid.from_radiation_z[:, None]

    def _coupling(self, gas: thermal.State, spin: Spin, flux: Moved, warmed: Moved) -> JointDrives:
        radio = [self._on_the_spot(jnp.pad(x[:, None], ((0, 0), (2, 1)))) for x in spin.radio]
        pairs = (spin.per_flux, flux), (gas.t_k, warmed)
        radiation = [*(factor[:, None, None] * one.radiation for factor, one in pairs), *radio]
        density = (spin.per_flux * flux.density)[None]
        return JointDrives(jnp.stack(radiation), jnp.pad(density, ((0, 1 + len(radio)), (0, 0))))

    def _electrons(
        self, gas: thermal.State, light: Light, heat: tuple[Moved, ByZ], odds: tuple[Moved, ByZ]
    ) -> Electrons:
        """Their depth -ln(1 - x_e) and T_X answer alike to a region of even density."""
        (warmed, heated), (freed, share) = heat, odds
        depth, even = jnp.log1p(gas.x_e / gas.neutral), _blocks(light)[..., 0]
        of_depth = gas.x_e * jnp.tensordot(freed.radiation, even, 2) / (depth * share + FAINT)
        of_heat = gas.t_k * jnp.tensordot(warmed.radiation, even, 2) / heated
        power = jnp.clip(of_depth / jnp.maximum(of_heat, 0.01 * self.output.growth), 0, STEEPEST)
        return Electrons(depth, share, power)

    def _driven_parts(
        self, gas: thermal.State, starless: Starless, terms: thermal.Terms, at_steps: thermal.State
    ) -> tuple[ByZ, ByZ]:
        """The part of T_k that the sources gave, and the like share of the electrons.

        Losses take from every part alike, so neither is ever negative. What is left of T_k is at
        least half that of gas without stars, or no heating could make a void so cold.
        """
        time, unheated = self.grid.time, self.output.t_ad * jnp.exp(starless.y[0])
        gains = terms.heating / at_steps.t_k, terms.ionizing / at_steps.x_e
        heat, ions = (jnp.maximum(time.to_output @ (self.steps.dt_dz * x), 0) for x in gains)
        share = jnp.minimum(-jnp.expm1(-heat), gas.t_k / (gas.t_k + unheated))
        return gas.t_k * share + FAINT, -jnp.expm1(-ions)

    def _own_fields(self, gas: thermal.State, dense: list[ByZ]) -> tuple[GasFields, ByZ]:
        """The gas's own fields at each wavenumber, and c_T. `dense` is the response of its state.

        They are those of CLASS's gas, plus what the sources and the processes change at
        `K_TYPICAL`, which follows the baryons.
        """
        unlit, output = self.fields, self.output
        baryons = unlit.baryons / unlit.baryons[:, -1:]

        def field(table: Array, size: ByZ, unheated: ByZ, response: ByZ) -> Array:
            more = (size / unheated - 1) * table[:, -1] + size * response
            return table + more[:, None] * baryons

        temperature = field(unlit.temperature, gas.t_k, output.t_ad, dense[0])
        odds = gas.x_e * gas.neutral, output.x_rec * (1 - output.x_rec)
        found = unlit._replace(
            temperature=temperature, electrons=field(unlit.electrons, *odds, dense[1])
        )
        return GasFields(*(table[:, :-1] for table in found)), temperature[:, -1]


class FullGrid(NamedTuple):
    gas: GasGrid
    early: EarlyGrid
    eta: streaming.EtaGrid | None


def full_grid(grid: GasGrid, resolution: Resolution) -> FullGrid:
    early = early_grid(np.asarray(grid.time.z), np.asarray(grid.z), resolution)
    return FullGrid(grid, early, streaming.eta_grid(np.asarray(grid.k), resolution))


def full_gas(linear: Linear, grids: FullGrid, settings: Settings) -> FullGas:
    grid, early, eta = grids
    background, time, scheme = linear.background, grid.time, stepping(settings)
    z, free = jnp.asarray(time.z), float(fixed_electrons(settings) is None)

    def regions(delta: Scalar) -> tuple[Region, Region]:
        dz = jnp.append(early.dz, jnp.full_like(z, z[0] - z[1]))
        both = unlit_region(linear, jnp.append(early.z, z), dz, settings, delta)
        first = jax.tree.map(lambda x: x[: -len(z)], both)
        return first, jax.tree.map(lambda x: x[-len(z) :], both)

    steps, output = (gas_epoch(background, jnp.asarray(x), settings) for x in (z, grid.z))
    fields = gas_fields(linear, output, jnp.append(grid.k, K_TYPICAL))
    onset = jnp.minimum((z[0] - z) / ONSET, 1)
    return FullGas(
        grid,
        early,
        steps,
        output,
        *with_slope(regions, jnp.zeros(())),
        jnp.asarray(time.from_radiation_z - scheme.lead * grid.slope_at_steps),
        scheme.gain * onset**3 * (10 - 15 * onset + 6 * onset**2),
        spin_kernel(ThickLine(), background, output, settings),
        fields._replace(electrons=free * fields.electrons),
        background.n_h * (1 + background.x_he),
        streaming.eta_spectra(linear, eta),
        settings.resolution,
    )
