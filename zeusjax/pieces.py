"""Parts of the model on their own: halos, efficiency, radiation, response and linear spectra.

Each takes a model for its cosmology and switches. Like a model's call, each is differentiable in
the parameters, and gives NaN for bad ones.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .core.constants import FAINT, Z_FIRST_HALOS
from .core.errors import InputError, unknown_name
from .cosmology.halos import MASS_RANGE, tabulate_halos
from .cosmology.linear import wavenumbers
from .cosmology.velocity import eta_correlation, velocity_grid
from .inputs.axes import Axis, checked_axis
from .inputs.conversion import as_float
from .inputs.params import Params
from .model import Model
from .numerics.hankel import to_spectrum, top_hat
from .pipeline.evaluation import CallContext
from .stars import cooling, density_block, formation, lyman_werner, region, sources, velocity_block
from .stars.mean import Mean, mean_rates

__all__ = ["efficiency", "halos", "j21", "linear_spectra", "response", "sfrd"]

MASSES = Axis(*MASS_RANGE, 10_000, " Msun")
RADII = Axis(0.5, 2000, 1000, " Mpc")


class Populations(NamedTuple):
    pop2: Array
    pop3: Array


class Halos(NamedTuple):
    sigma: Float[Array, "z mass"]
    dn_dlnm: Float[Array, "z mass"]  # [1/Mpc^3]


class Response(NamedTuple):
    sigma: Float[Array, "z radius"]  # the rms density
    gamma_pop2: Float[Array, "z radius"]
    gamma_pop3: Float[Array, "z radius"]  # with `lw_shift`
    lw_shift: Float[Array, "z radius"]
    v_1: Float[Array, "z radius"]  # the first two coefficients of the velocity block
    v_2: Float[Array, "z radius"]


class LinearSpectra(NamedTuple):
    delta_sq_m: Float[Array, " k"]  # today
    delta_sq_eta: Float[Array, " k"]


def _with_halos(model: Model) -> Model:
    if (highest := float(model.z.max())) > Z_FIRST_HALOS:
        raise InputError(
            f"The model has no halos above z = {Z_FIRST_HALOS:g}, and this one reaches {highest:g}."
        )
    return model


def _mean(context: CallContext) -> Mean:
    return mean_rates(context.kernels.stars.mean, context.params, context.settings)


def _to(context: CallContext, z: Float[Array, " z"]) -> Float[Array, "z source"]:
    return context.kernel_inputs.grids.source_z.traced_weights(jnp.log1p(z))


def _halos(context: CallContext, mass: Array) -> Halos:
    found = tabulate_halos(
        context.kernel_inputs.linear,
        jnp.asarray(context.kernel_inputs.grids.z),
        mass,
        context.settings,
    )
    law = context.params.mass_function or formation.BUILT_IN[context.settings.mass_function]()
    return Halos(found.sigma, found.number * law(found.sigma, found.z))


def halos(model: Model, params: Params, mass: Any) -> Halos:
    """The rms density and the number of halos of each mass [Msun], at the model's redshifts."""
    return _with_halos(model)._apply(_halos, params, checked_axis("mass", mass, MASSES))


def _efficiency(context: CallContext, mass: Array) -> Populations:
    params, z, mass = (
        context.params,
        jnp.asarray(context.kernel_inputs.grids.z)[:, None],
        mass[None, :],
    )
    ln_j21 = _to(context, z[:, 0]) @ _mean(context).ln_j21
    lowest = cooling.molecular_mass(params.feedback, z, ln_j21[:, None])
    duties = (
        cooling.pop2_duty(cooling.turnover_mass(params.pop2, z), mass),
        context.settings.pop3 * cooling.pop3_duty(z, mass, lowest),
    )
    baryons = context.kernels.background.omega_b / context.kernels.background.omega_m
    laws = (formation.ln_efficiency(pop, mass, z) for pop in (params.pop2, params.pop3))
    return Populations(
        *(baryons * jnp.exp(jnp.minimum(f, 0)) * d for f, d in zip(laws, duties, strict=True))
    )


def efficiency(model: Model, params: Params, mass: Any) -> Populations:
    """f_* f_duty, the fraction of accreted mass that forms stars, by (z, mass [Msun])."""
    return _with_halos(model)._apply(_efficiency, params, checked_axis("mass", mass, MASSES))


def _j21(context: CallContext, _: None) -> Populations:
    to_output, found = _to(context, jnp.asarray(context.kernel_inputs.grids.z)), []
    pops = formation.populations(context.params, context.settings)
    for pop, ln_rate in zip(pops, _mean(context).ln_rate, strict=True):
        terms = lyman_werner.intensity(context.kernels.stars.mean.paths, ln_rate)
        found.append(pop.n_lw * jnp.exp(to_output @ jnp.log(jnp.sum(terms, axis=1))))
    return Populations(found[0], found[1] if context.settings.pop3 else 0 * found[0])


def j21(model: Model, params: Params) -> Populations:
    """Each population's part of the output `j21_lw`."""
    return _with_halos(model)._apply(_j21, params, None)


def _response(context: CallContext, extra: tuple[Array, Array]) -> Response:
    (radius, window), params, settings = extra, context.params, context.settings
    linear, grids, kernel = (
        context.kernel_inputs.linear,
        context.kernel_inputs.grids,
        context.kernels.stars,
    )
    stars = sources.solve_sources(kernel, params, settings, fluctuations=False)
    mean, hosts = stars.mean, stars.mean.hosts
    sigma = jnp.sqrt(linear.variance(linear.region, radius[None, :], hosts.z))
    regions = density_block.regions(hosts, sigma, settings)
    integrand = sources.stacked(mean) * density_block.responding(hosts, settings)[:, None, :]
    gamma = density_block.lognormal_slope(regions, jnp.unstack(integrand, axis=1))
    pop3 = [0 * sigma] * 4
    if stars.lw_shift is not None:
        radial = grids.radial._replace(radius=radius, window=window)
        overlap = lyman_werner.overlap(linear, grids.fourier, radial, kernel.mean.paths)
        unshifted = stars.gamma.at[1].add(-stars.lw_shift)
        shift = sources.lw_shift(mean, kernel.mean.paths, overlap, unshifted, params)
        rates = sources.by_speed(
            mean, regions, jnp.asarray(velocity_block.speeds(settings)), params, settings
        )
        v_m = velocity_block.coefficients(rates, settings)
        pop3 = [gamma[1] + shift, shift, v_m[..., 0], v_m[..., 1]]
    return Response(*(_to(context, jnp.asarray(grids.z)) @ x for x in (sigma, gamma[0], *pop3)))


def response(model: Model, params: Params, radius: Any) -> Response:
    """The blocks' coefficients, by (the model's z, radius [Mpc]). Without Pop III, its are 0."""
    radius = checked_axis("radius", radius, RADII)
    window = top_hat(np.outer(radius, wavenumbers(model._settings.precision)))
    return _with_halos(model)._apply(_response, params, (radius, window))


def region_at(context: CallContext, z: Array, radius: Array) -> tuple[region.Region, Array]:
    """A region, and ln J21 of the mean background."""
    linear, grids = context.kernel_inputs.linear, context.kernel_inputs.grids
    hosts = formation.tabulate_hosts(linear, z.reshape(1), grids.masses, context.settings)
    hosts = formation.with_mass_function(hosts, context.params.mass_function)
    sigma = jnp.sqrt(linear.variance(linear.region, radius.reshape(()), z.reshape(())))
    return region.Region(hosts, sigma, context.params), _to(context, z.reshape(1))[0] @ _mean(
        context
    ).ln_j21


def _full(context: CallContext, extra: tuple[Array, Array, Array, Array, Array | None]) -> Array:
    z, radius, delta, speed, given = extra
    found, ln_j21 = region_at(context, z, radius)
    ln_j21 = jnp.full_like(delta, ln_j21) if given is None else jnp.log(given + FAINT)
    return region.full_rates(found, delta, speed, ln_j21, context.settings)


def _blocks(context: CallContext, extra: tuple[Array, Array, Array, Array, None]) -> Array:
    z, radius, delta, speed, _ = extra
    found, ln_j21 = region_at(context, z, radius)
    return region.block_rates(found, delta, speed, ln_j21, context.settings)


def one_of_the_redshifts(model: Model, z: Any) -> int:
    """Its place in the model's grid."""
    z = float(as_float("z", z))
    if not (distance := np.abs(np.asarray(model.z) - z)).min() < 1e-9:
        raise InputError(f"z = {z:g} is not among the model's redshifts.")
    return int(distance.argmin())


def sfrd(
    model: Model,
    params: Params,
    *,
    z: float,
    radius: float,
    delta: Any = 0.0,
    speed: Any = cooling.MEAN_SPEED,
    j21: Any = None,
    method: str = "full",
) -> Populations:
    """The rate density [Msun/yr/Mpc^3] in a region. `delta`, `speed` and `j21` broadcast.

    Args:
        z: One of the model's redshifts.
        radius: Of the region [Mpc].
        speed: The relative velocity, over its rms.
        j21: The Lyman-Werner intensity, if not the mean one.
        method: The "full" integral, or the lognormal and velocity "blocks" with the same mean.
    """
    methods = {"full": _full, "blocks": _blocks}
    if method not in methods:
        raise unknown_name("method", method, methods)
    if method == "blocks" and j21 is not None:
        raise InputError('The blocks have the mean j21. To set it, use method="full".')
    given = {"delta": delta, "speed": speed, "j21": 0.0 if j21 is None else j21}
    points = jnp.broadcast_arrays(*(as_float(name, x, None) for name, x in given.items()))
    where = (
        model.z[one_of_the_redshifts(model, z)],
        checked_axis("radius", as_float("radius", radius), RADII),
    )
    extra = (
        *where,
        points[0].ravel(),
        points[1].ravel(),
        None if j21 is None else points[2].ravel(),
    )
    return Populations(
        *_with_halos(model)._apply(methods[method], params, extra).reshape(2, *points[0].shape)
    )


@jax.jit
def _linear_spectra(linear: Any, grid: Any, k: Array, transform: Array) -> LinearSpectra:
    return LinearSpectra(linear.matter_at(k), eta_correlation(grid, linear) @ transform)


def linear_spectra(model: Model, k: Any) -> LinearSpectra:
    """Delta^2 of the density today, and of eta = v^2/sigma_v^2 - 1, at these k [1/Mpc]."""
    k, grid = checked_axis("k", k), velocity_grid(model._settings.precision)
    return _linear_spectra(model._kernel_inputs.linear, grid, k, to_spectrum(np.asarray(grid.r), k))
