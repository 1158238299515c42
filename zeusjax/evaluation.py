"""One compiled call: bring the kernels up to date, run the last stage, and contain any failure."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from .cosmology.linear import Linear, linear_theory
from .cosmology.tables import REACH, Tables, expand
from .fields import Limits, Number, Scalar, numbers
from .forward import forward, mean_state, state_status
from .grids import Grids
from .igm.radiation import radiation_sums
from .kernels import Kernels, build_kernels
from .numerics.isolation import isolated
from .numerics.packing import Packed
from .params import Cosmology, Params
from .settings import Settings
from .stars.formation import populations
from .validity import Fault, within

MU_LIMITS = Limits((-1.0, 1.0))
Status = Int[Array, ""]


class Point(NamedTuple):
    """What a user may vary from call to call. A cosmology of None is the model's own."""

    params: Params
    mu: Scalar
    cosmology: Cosmology | None

    def numbers(self) -> list[Number]:
        mu = Number("mu", self.mu, MU_LIMITS)
        return [*numbers(self.params), mu, *numbers(self.cosmology, "cosmology.")]


class Recipe(NamedTuple):
    """What the kernels were made from."""

    grids: Grids
    linear: Linear
    expansion: Tables | None = None  # needed only if omega_b, omega_cdm or h move


def _ratios(cosmology: Cosmology, centre: Cosmology) -> Float[Array, " 3"]:
    return jnp.stack([getattr(cosmology, name) / getattr(centre, name) for name in REACH])


def needs_recipe(point: Point) -> bool:
    """Whether a call at this point must rebuild some of the kernels."""
    spectra = point.params.pop2.lyman_spectrum, point.params.pop3.lyman_spectrum
    return point.cosmology is not None or any(spectrum is not None for spectrum in spectra)


def updated(
    kernels: Kernels, recipe: Recipe, point: Point, settings: Settings
) -> tuple[Kernels, Recipe, Status]:
    """The kernels for the cosmology and the Lyman-series spectra of `point`."""
    grids, linear, status = recipe.grids, recipe.linear, jnp.asarray(0)
    if point.cosmology is not None:
        tables, ratios = linear.tables, _ratios(point.cosmology, linear.cosmology)
        if recipe.expansion is not None:
            tables = expand(tables, recipe.expansion, jnp.log(ratios))
        reach = np.array(list(REACH.values())) + 1e-6
        status = Fault.FAR_COSMOLOGY.unless(jnp.abs(ratios - 1) <= reach)
        linear = linear_theory(grids.fourier, tables, point.cosmology)
        kernels, _ = build_kernels(linear, grids, settings)
    spectra = [pop.lyman_spectrum for pop in populations(point.params, settings)]
    if any(spectrum is not None for spectrum in spectra):
        z = kernels.radiation.shells.z
        sums, _ = radiation_sums(
            linear.background, z, grids.radial, grids.windows, spectra, settings
        )
        kernels = kernels._replace(radiation=kernels.radiation._replace(sums=sums))
    return kernels, recipe._replace(linear=linear), status


class Stage(NamedTuple):
    """What the last stage of a computation starts from."""

    kernels: Kernels
    recipe: Recipe
    params: Params
    mu: Scalar
    settings: Settings


def _guarded(
    compute: Callable[[Any, Any], tuple[PyTree, Status]], inputs: tuple, settings: Settings
) -> tuple[PyTree, Status]:
    """`compute(stage, extra)`. Where it fails or the point is bad, it is NaN with no slope.

    The status also notes a value outside the promised range.
    """

    def run(inputs: tuple[Kernels, Any, Point, PyTree]) -> tuple[PyTree, Status]:
        kernels, recipe, point, extra = inputs
        status = Fault.INPUT.unless(within(point.numbers(), "physical"))
        if needs_recipe(point):
            kernels, recipe, moved = updated(kernels, recipe, point, settings)
            status |= moved
        results, found = compute(Stage(kernels, recipe, point.params, point.mu, settings), extra)
        return results, status | found

    results, status = isolated(run, inputs)
    return results, status | Fault.UNUSUAL.unless(within(inputs[2].numbers(), "promised"))


@partial(jax.jit, static_argnames=("names", "settings"))
def evaluate(
    kernels: Packed[Kernels],
    recipe: Recipe | None,
    point: Point,
    names: tuple[str, ...],
    settings: Settings,
) -> tuple[dict[str, Array], Status]:
    """The outputs with `ok`, and the status. The recipe may be None, unless `needs_recipe`."""

    def compute(stage: Stage, _: None) -> tuple[PyTree, Status]:
        return forward(stage.kernels, stage.params, stage.mu, names, settings)

    outputs, status = _guarded(compute, (kernels.unpacked(), recipe, point, None), settings)
    return {**outputs, "ok": (status & ~int(Fault.UNUSUAL)) == 0}, status


@partial(jax.jit, static_argnames=("compute", "settings"))
def apply(
    compute: Callable[[Stage, Any], PyTree],
    kernels: Packed[Kernels],
    recipe: Recipe,
    point: Point,
    extra: PyTree,
    settings: Settings,
) -> tuple[PyTree, Status]:
    """Any other result, and the status of the mean signal at the same point."""

    def checked(stage: Stage, extra: PyTree) -> tuple[PyTree, Status]:
        state = mean_state(stage.kernels, stage.params, settings)
        return compute(stage, extra), state_status(stage.kernels, state)

    return _guarded(checked, (kernels.unpacked(), recipe, point, extra), settings)
