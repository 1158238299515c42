"""Parts of the model on their own: halos, efficiency, radiation, response and linear spectra.

Each takes a model for its cosmology and switches. Like a model's call, each is differentiable in
the parameters, and gives NaN for bad ones.
"""

from functools import partial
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
from .numerics import AnyArray
from .numerics.hankel import to_spectrum, top_hat
from .pipeline.evaluation import CallContext
from .stars import cooling, formation, lyman_werner, region, sources
from .stars.formation import of_both
from .stars.velocity_block import velocity_block_of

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


def _to(context: CallContext, z: AnyArray) -> Float[Array, "z source"]:
    """Weights that interpolate from the source redshifts."""
    return context.grids.source_z.traced_weights(jnp.log1p(z))


def _halos(context: CallContext, mass: Array) -> tuple[Halos, int]:
    found = tabulate_halos(context.linear, jnp.asarray(context.grids.z), mass, context.settings)
    law = context.params.mass_function
    f = found.mass_function if law is None else law(found.sigma, found.z)
    return Halos(found.sigma, found.number * f), 0


def halos(model: Model, params: Params, mass: Any) -> Halos:
    """The rms density and the number of halos of each mass [Msun], at the model's redshifts."""
    return _with_halos(model)._apply(_halos, params, checked_axis("mass", mass, MASSES))


def _efficiency(context: CallContext, mass: Array) -> tuple[Populations, int]:
    params, mean, background = context.params, context.stars.mean, context.linear.background
    z, mass = jnp.asarray(context.grids.z)[:, None], mass[None, :]
    ln_j21 = _to(context, z[:, 0]) @ mean.ln_j21
    duties = cooling.duties(mean.past.survival, params, z, mass, ln_j21[:, None])
    found = [
        jnp.exp(jnp.minimum(formation.ln_efficiency(pop, mass, z), 0)) * duty
        for pop, duty in zip(mean.populations, duties, strict=False)
    ]
    return Populations(*of_both(background.omega_b / background.omega_m * jnp.stack(found))), 0


def efficiency(model: Model, params: Params, mass: Any) -> Populations:
    """f_* f_duty, the fraction of accreted mass that forms stars, by (z, mass [Msun])."""
    return _with_halos(model)._apply(_efficiency, params, checked_axis("mass", mass, MASSES))


def _j21(context: CallContext, _: None) -> tuple[Populations, int]:
    mean, to_output, found = context.stars.mean, _to(context, context.grids.z), []
    for pop, ln_rate in zip(mean.populations, mean.ln_rate, strict=True):
        terms = lyman_werner.intensity(context.kernels.stars.mean.paths, ln_rate)
        found.append(pop.n_lw * jnp.exp(to_output @ jnp.log(jnp.sum(terms, axis=1))))
    return Populations(*of_both(jnp.stack(found))), 0


def j21(model: Model, params: Params) -> Populations:
    """Each population's part of the output `j21_lw`."""
    return _with_halos(model)._apply(_j21, params, None)


def _response(context: CallContext, extra: tuple[Array, Array]) -> tuple[Response, int]:
    (radius, window), linear, grids, stars = extra, context.linear, context.grids, context.stars
    mean, paths = stars.mean, stars.kernel.mean.paths
    sigma = jnp.sqrt(linear.variance(linear.region, radius[None, :], mean.hosts.z))
    regions = stars.kernel.response.on_radii(mean.hosts, sigma)
    pop2, pop3 = of_both(sources.density_response(mean, regions))
    radial = grids.radial._replace(radius=radius, window=window)
    overlap = lyman_werner.overlap(linear, grids.fourier, radial, paths)
    unshifted = sources.density_response(mean, stars.kernel.response)
    shift = sources.lw_shift(mean, paths, overlap, unshifted)
    rate = partial(sources.by_speed, mean, regions, context.params)
    v_m = velocity_block_of(context.settings).coefficients(rate)
    found = sigma, pop2, pop3 + shift, shift, v_m[..., 0], v_m[..., 1]
    return Response(*(_to(context, grids.z) @ x for x in found)), 0


def response(model: Model, params: Params, radius: Any) -> Response:
    """The blocks' coefficients, by (the model's z, radius [Mpc]). Without Pop III, its are 0."""
    radius = checked_axis("radius", radius, RADII)
    window = top_hat(np.outer(radius, wavenumbers(model._settings.precision)))
    return _with_halos(model)._apply(_response, params, (radius, window))


def _region(context: CallContext, z: Array, radius: Array) -> tuple[region.Region, Array]:
    """A region, and ln J21 of the mean background."""
    linear, params, stars = context.linear, context.params, context.stars
    hosts = formation.tabulate_hosts(linear, z.reshape(1), context.grids.masses, context.settings)
    ln_j21 = _to(context, z.reshape(1))[0] @ stars.mean.ln_j21
    turnovers = cooling.turnovers(params, hosts.z, ln_j21.reshape(1, 1))
    found = region.Region(
        formation.with_mass_function(hosts, params.mass_function),
        jnp.sqrt(linear.variance(linear.region, radius.reshape(()), z.reshape(()))),
        params,
        stars.mean.populations,
        stars.kernel.response.law,
        tuple(stars.mean.past.survival(hosts.z, lowest, hosts.mass) for lowest in turnovers),
    )
    return found, ln_j21


def _full(context: CallContext, extra: tuple) -> tuple[Array, int]:
    z, radius, delta, speed, given = extra
    found, ln_j21 = _region(context, z, radius)
    ln_j21 = jnp.full_like(delta, ln_j21) if given is None else jnp.log(given + FAINT)
    return region.full_rates(found, delta, speed, ln_j21), 0


def _blocks(context: CallContext, extra: tuple) -> tuple[Array, int]:
    z, radius, delta, speed, _ = extra
    found, ln_j21 = _region(context, z, radius)
    return region.block_rates(found, delta, speed, ln_j21, velocity_block_of(context.settings)), 0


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
