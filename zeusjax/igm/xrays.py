"""The X-ray energy that the gas absorbs from each shell."""

import math
from collections.abc import Sequence
from functools import cache
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..core.constants import EV_ERG, FAINT, MPC_CM, YEAR_S, Z_END, Z_FIRST_HALOS
from ..cosmology.background import Background
from ..inputs.params import Population
from ..inputs.settings import Resolution, Settings
from ..modules.emission import PowerLaw, span
from ..numerics import AnyArray
from ..numerics.quadrature import gauss, integral_weights, step_weight
from ..numerics.splines import even_spline, lagrange

HYDROGEN_EV, HELIUM_EV = 13.6, 24.59
BAND_TOP_EV, TOP_EV = 2e3, 1e4  # where l40 ends, and where the spectrum does
SOFTEST_EV = 25.0  # softer photons do not leave the smallest shell
# E_s, sigma_0, y_a, P, y_w, y_0 and y_1 of Verner et al. (1996).
HYDROGEN = (0.4298, 5.475e-14, 32.88, 2.963, 0.0, 0.0, 0.0)
HELIUM = (13.61, 9.492e-16, 1.469, 3.188, 2.039, 0.4434, 2.136)
# Cross sections are interpolated in the logarithm of a photon's energy over that at its source.
LN_LEAST_SHIFT = math.log((1 + Z_END) / (1 + Z_FIRST_HALOS))
SHIFTS = (1 - np.cos(np.linspace(0, np.pi, 12))) / 2


def cross_section(
    energy: Float[np.ndarray, "*shape"], fit: tuple[float, ...]
) -> Float[np.ndarray, "*shape"]:
    """sigma = sigma_0 ((x - 1)^2 + y_w^2) y^(P/2 - 5.5) (1 + sqrt(y/y_a))^-P [cm^2]."""
    scale, sigma_0, y_a, p, y_w, y_0, y_1 = fit
    x = energy / scale - y_0
    y = np.hypot(x, y_1)
    return sigma_0 * ((x - 1) ** 2 + y_w**2) * y ** (p / 2 - 5.5) * (1 + np.sqrt(y / y_a)) ** -p


class Opacity(eqx.Module):
    """The share of the X-rays that crosses an optical depth tau: exp(-tau)."""

    resolution: Resolution
    ln_step: ClassVar[float] = 0.19  # between the energy nodes that it needs

    def passed(self, tau: Float[Array, "node z shell"]) -> Float[Array, "node z shell"]:
        return jnp.exp(-tau)


class StepOpacity(Opacity):
    """All of them up to tau = 1, and none beyond, as in 21cmFAST."""

    ln_step = 0.05

    def passed(self, tau: Float[Array, "node z shell"]) -> Float[Array, "node z shell"]:
        ln_tau = jnp.log(tau)
        return step_weight(ln_tau / jnp.minimum(jnp.asarray(jnp.gradient(ln_tau, axis=0)), -1e-3))


def opacity_of(settings: Settings) -> Opacity:
    return {"exponential": Opacity, "step": StepOpacity}[settings.xray_opacity](settings.resolution)


class EnergyGrid(NamedTuple):
    """Absorption is smooth, and needs few nodes. The spectrum and its cut get a fine grid."""

    nodes: Float[np.ndarray, " node"]  # [eV]
    ln_fine: Float[np.ndarray, " fine"]
    to_nodes: Float[np.ndarray, "fine node"]  # dE, times the interpolation from the nodes


@cache
def energy_grid(opacity: Opacity) -> EnergyGrid:
    step, count = opacity.ln_step / opacity.resolution.precision, opacity.resolution.count(256)
    spline = even_spline(np.log([SOFTEST_EV, TOP_EV]).tolist(), step)
    ln_fine, step = np.linspace(np.log(12), np.log(TOP_EV), count, retstep=True)
    nodes, fine = np.exp(spline.nodes), np.exp(ln_fine)
    de = fine * step * integral_weights(len(fine))
    # E^3 times the absorption is nearly flat, so that is what the spline carries.
    basis = spline.weights(np.maximum(ln_fine, spline.nodes[0]))
    basis *= np.outer(fine**-3 * (fine >= SOFTEST_EV), nodes**3)
    return EnergyGrid(nodes, ln_fine, de[:, None] * basis)


@cache
def _cross_sections(opacity: Opacity) -> tuple[np.ndarray, ...]:
    """Of hydrogen and helium at each node's energy times x, for each of `SHIFTS`, times x^3."""
    shift = np.exp(SHIFTS * LN_LEAST_SHIFT)
    energy = np.outer(energy_grid(opacity).nodes, shift)
    return tuple(cross_section(energy, fit) * shift**3 for fit in (HYDROGEN, HELIUM))


def absorption(
    background: Background,
    z: Float[Array, "z 1"],
    radius: Float[Array, "z shell"],
    opacity: Opacity,
) -> Float[Array, "node z shell"]:
    """Heating [eV/yr a particle], for 1 Msun/yr/Mpc^2 with l40 = 1, all at one energy E'.

    (1 + z)^2 (E/E'^2) e^-tau (sigma_H (E - 13.6) + x_He sigma_He (E - 24.59))/(1 + x_He).
    """
    x_he, z_source = background.x_he, background.behind(z, radius)
    emitted = jnp.asarray(energy_grid(opacity).nodes)
    of_hydrogen, of_helium = _cross_sections(opacity)

    def from_shifts(shift: Array) -> AnyArray:
        return lagrange(SHIFTS, jnp.log(shift) / LN_LEAST_SHIFT, axis=0) / shift[None] ** 3

    nodes, weights = gauss(opacity.resolution.count(3))
    path = 1 + background.behind(z[None], nodes[:, None, None] * radius[None])
    column = weights[:, None, None] * path**2 * (background.n_h * MPC_CM * radius)[None]
    by_shift = sum(jnp.unstack(column[None] * from_shifts(path / (1 + z_source)[None]), axis=1))
    tau = jnp.tensordot(of_hydrogen + x_he * of_helium, by_shift, 1)
    passed = opacity.passed(tau)

    shift = (1 + z) / (1 + z_source)
    energy, arriving = emitted[:, None, None] * shift[None], from_shifts(shift)
    hydrogen = jnp.tensordot(of_hydrogen, arriving, 1) * jnp.maximum(energy - HYDROGEN_EV, 0)
    helium = jnp.tensordot(of_helium, arriving, 1) * jnp.maximum(energy - HELIUM_EV, 0)
    flux = (1 + z[None]) ** 2 * (1e40 / EV_ERG * YEAR_S / MPC_CM**2)
    absorbed = (hydrogen + x_he * helium) / (1 + x_he)
    return flux * energy / emitted[:, None, None] ** 2 * passed * absorbed


def luminosities(pops: Sequence[Population], opacity: Opacity) -> Float[Array, "pop node"]:
    """l40 times the spectrum, as weights of the nodes. It has unit integral from e0 to 2 keV."""
    grid = energy_grid(opacity)
    energy, step = jnp.asarray(np.exp(grid.ln_fine)), grid.ln_fine[1] - grid.ln_fine[0]

    def above(ln_limit: Array) -> Array:
        return step_weight((grid.ln_fine - ln_limit) / step)

    def one(pop: Population) -> Array:
        spectrum = PowerLaw(index=pop.alpha_x) if pop.xray_spectrum is None else pop.xray_spectrum
        first, last = span(spectrum)
        low, emitted = jnp.log(jnp.maximum(pop.e0, first)), spectrum(energy)
        in_band, in_all = (
            emitted * (above(low) - above(jnp.maximum(jnp.log(jnp.minimum(top, last)), low)))
            for top in (BAND_TOP_EV, 2 * TOP_EV)
        )
        return (pop.l40 + FAINT) / (in_band @ (energy * step)) * (in_all @ grid.to_nodes)

    return jnp.stack([one(pop) for pop in pops])
