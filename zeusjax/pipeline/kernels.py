"""The second stage: all that depends on cosmology but not on astrophysics, made in JAX."""

import inspect
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..cosmology.background import Background
from ..cosmology.gas_fields import K_TYPICAL, GasFields, gas_fields
from ..cosmology.linear import Linear, linear_theory
from ..cosmology.tables import Tables
from ..igm.excursion import Sizes, Variances, tabulate_sizes, tabulate_variances
from ..igm.history import HistoryKernel, TimeGrid, history_kernel
from ..igm.optical_depth import DepthKernel, depth_kernel
from ..igm.radiation import RadiationKernel, radiation_kernel
from ..igm.reionization import IonizationGrid, IonizationKernel, ionization_kernel
from ..inputs.params import Cosmology
from ..inputs.settings import Settings
from ..numerics import AnyArray
from ..spectra.kernels import PowerKernel, correlations, power_kernel, shell_basis
from ..spectra.walk.spectra import WalkKernel, walk_kernel
from ..stars.luminosity import POP2_MASSES, POP3_MASSES, UvKernel, uv_kernel
from ..stars.mean import MeanKernel, mean_kernel
from ..stars.sources import StarKernel, star_kernel
from .grids import Grids

QUICK: dict[str, int | bool] = {"xla_backend_optimization_level": 0}
if jax.__version_info__ <= (0, 10, 2):  # an option that XLA may drop, and would then refuse
    QUICK["xla_cpu_use_fusion_emitters"] = False


class BubbleKernel(NamedTuple):
    variances: Variances
    spectra: WalkKernel | None
    sizes: Sizes | None


class Kernels(NamedTuple):
    background: Background
    from_radiation_z: Float[AnyArray, "z radiation_z"]
    stars: StarKernel
    radiation: RadiationKernel
    history: HistoryKernel
    ionization: IonizationKernel
    depth: DepthKernel
    bubbles: BubbleKernel | None
    power: PowerKernel | None
    uv: UvKernel | None
    roughness: Float[AnyArray, "row radiation_z"]
    fine_rates: tuple[MeanKernel, Float[AnyArray, "z node"], Float[AnyArray, "row node"]] | None
    starlight: Float[AnyArray, " z"] | None
    gas_fields: GasFields | None
    first_galaxies: tuple[UvKernel, MeanKernel, Float[AnyArray, "z_uv node"]] | None
    tracers: UvKernel | None


@cache
def compiled_quickly(function: Callable) -> Callable:
    """For code that runs once: unoptimised, it compiles several times faster."""
    static = {"settings"} & inspect.signature(function).parameters.keys()
    return jax.jit(function, static_argnames=static, compiler_options=QUICK)


def _gas_kernels(
    background: Background, time: TimeGrid, ionization: IonizationGrid, z: Array, settings: Settings
) -> tuple[HistoryKernel, IonizationKernel, DepthKernel]:
    history = history_kernel(background, time, z, settings)
    photons = ionization_kernel(background, ionization, time, settings)
    return history, photons, depth_kernel(background, time)


def _dark_kernels(
    linear: Linear, history: HistoryKernel, k: Array | None, settings: Settings
) -> tuple[HistoryKernel, GasFields | None]:
    """The history with the true response of T_ad, and the gas's fields at the wavenumbers."""
    every_k = jnp.append(jnp.empty(0) if k is None else k, K_TYPICAL)
    fields = gas_fields(linear, history.output, every_k)
    if settings.fixed_x_e is not None:
        fields = fields._replace(electrons=0 * fields.electrons)
    at_k = None if k is None else GasFields(*(one[:, :-1] for one in fields))
    return history._replace(adiabatic=fields.temperature[:, -1]), at_k


def _bubble_kernel(
    linear: Linear, k: Array | None, radius: Array | None, settings: Settings
) -> BubbleKernel:
    variances = tabulate_variances(linear)
    return BubbleKernel(
        variances,
        None if k is None else walk_kernel(linear, variances, k, settings),
        None if radius is None else tabulate_sizes(linear, variances, radius),
    )


def build_kernels(
    linear: Linear, grids: Grids, settings: Settings, compiled: Callable = lambda part: part
) -> tuple[Kernels, Grids]:
    """The kernels, and the grids with the basis of the power kernels if they had none.

    `compiled` wraps each part on its own, so that models on different grids share most of them.
    """
    background, g = linear.background, grids
    stars = compiled(star_kernel)(linear, g.fourier, g.radial, g.masses, g.source_z, settings)
    radiation = compiled(radiation_kernel)(
        linear, g.radiation_z, g.source_z, g.radial, g.windows, settings
    )
    history, photons, depth = compiled(_gas_kernels)(
        background, g.time, g.ionization, g.z, settings
    )
    bubbles = power = fields = None
    if settings.dark_ages:
        history, fields = compiled(_dark_kernels)(linear, history, g.k, settings)
    if settings.bubbles:
        bubbles = compiled(_bubble_kernel)(linear, g.k, g.r_bubble, settings)
    if g.pairs is not None:
        found = compiled(correlations)(linear, g.pairs)
        basis = g.basis or compiled(shell_basis)(found, g.pairs, settings)
        grids = g._replace(basis=basis)
        growth = history.output.growth
        power = compiled(power_kernel)(linear, found, basis, g.transforms, growth, settings)
    uv, tracers = (
        bins and compiled(uv_kernel)(linear, bins, POP2_MASSES, settings)
        for bins in (g.uv, g.tracers)
    )
    fine_rates = first_galaxies = None
    if g.pop3_feedback is not None:
        hosts = compiled(uv_kernel)(linear, g.uv, POP3_MASSES, settings)
        feedback = compiled(mean_kernel)(linear, g.masses, g.pop3_feedback[0], settings)
        first_galaxies = hosts, feedback, g.pop3_feedback[1]
    if g.fine_rates is not None:
        fine_rates = (
            compiled(mean_kernel)(linear, g.masses, g.fine_rates[0], settings),
            *g.fine_rates[1:],
        )
    kernels = Kernels(
        background,
        g.from_radiation_z,
        stars,
        radiation,
        history,
        photons,
        depth,
        bubbles,
        power,
        uv,
        g.roughness,
        fine_rates,
        g.starlight,
        fields,
        first_galaxies,
        tracers,
    )
    return kernels, grids


def fiducial_kernels(
    tables: Tables, cosmology: Cosmology, grids: Grids, settings: Settings
) -> tuple[Kernels, Grids, Linear]:
    """`build_kernels` for a new model, outside any trace, with the linear theory that it used."""
    linear = compiled_quickly(linear_theory)(grids.fourier, tables, cosmology)
    return *build_kernels(linear, grids, settings, compiled_quickly), linear
