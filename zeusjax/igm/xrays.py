"""The X-rays that the gas would absorb from each shell, and the spectra of their sources."""

import math
from collections.abc import Callable, Sequence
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
from ..numerics.splines import even_spline, lagrange, row_weights

HYDROGEN_EV, HELIUM_EV = 13.6, 24.59
BAND_TOP_EV, TOP_EV = 2e3, 1e4  # where l40 ends, and where the spectrum does
SOFTEST_EV = 25.0  # softer photons do not leave the smallest shell
# E_s, sigma_0, y_a, P, y_w, y_0 and y_1 of Verner et al. (1996).
HYDROGEN = (0.4298, 5.475e-14, 32.88, 2.963, 0.0, 0.0, 0.0)
HELIUM = (13.61, 9.492e-16, 1.469, 3.188, 2.039, 0.4434, 2.136)
# Cross sections are interpolated in the logarithm of a photon's energy over that at its source.
LN_LEAST_SHIFT = math.log((1 + Z_END) / (1 + Z_FIRST_HALOS))
SHIFTS = (1 - np.cos(np.linspace(0, np.pi, 12))) / 2
RAISED_LIMITS = 32  # at which a spectrum is cut, where its lower limit depends on the shell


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

    def absorbed(
        self, pops: Sequence[Population], table: Float[Array, "node z_and_shell"], ln_shift: Array
    ) -> Float[Array, "pop z_and_shell"]:
        """The sum of `table` over each population's spectrum. `ln_shift` is ln(E'/E)."""
        # As one matrix product, its transpose would take five times as long.
        return jnp.stack([luminosity(pop, self, np.zeros(1))[0] @ table for pop in pops])


class StepOpacity(Opacity):
    """All of them up to tau = 1, and none beyond, as in 21cmFAST."""

    ln_step = 0.05

    def passed(self, tau: Float[Array, "node z shell"]) -> Float[Array, "node z shell"]:
        ln_tau = jnp.log(tau)
        return step_weight(ln_tau / jnp.minimum(jnp.asarray(jnp.gradient(ln_tau, axis=0)), -1e-3))


class BandOpacity(StepOpacity):
    """That step, for only the photons that still have `e0` when they arrive, as in 21cmFAST 4."""

    def absorbed(
        self, pops: Sequence[Population], table: Float[Array, "node z_and_shell"], ln_shift: Array
    ) -> Float[Array, "pop z_and_shell"]:
        count = self.resolution.count(RAISED_LIMITS)
        raised = -LN_LEAST_SHIFT * np.linspace(0, 1, count) ** 2
        weights = row_weights(jnp.sqrt(ln_shift / raised[-1]) * (count - 1), count).T
        return jnp.stack([jnp.sum(luminosity(p, self, raised) @ table * weights, 0) for p in pops])


OPACITIES = {"exponential": Opacity, "step": StepOpacity, "21cmfast-4": BandOpacity}


def opacity_of(settings: Settings) -> Opacity:
    return OPACITIES[settings.xray_opacity](settings.resolution)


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


class Absorption(NamedTuple):
    """For 1 Msun/yr/Mpc^2 with l40 = 1, all at one energy E', and before any loss on the way."""

    heat: Float[Array, "node z shell"]  # [eV/yr a particle]
    ions: Float[Array, "node z shell"]  # [1/yr a particle], not counting those that electrons make
    tau: Float[Array, "node z shell"]  # through neutral gas


def absorption(
    background: Background,
    z: Float[Array, "z 1"],
    radius: Float[Array, "z shell"],
    opacity: Opacity,
) -> Absorption:
    """(1 + z)^2 (E/E'^2) (sigma_H (E - 13.6) + x_He sigma_He (E - 24.59))/(1 + x_He).

    That is the heat. The ions have 1 in the place of each excess energy.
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

    shift = (1 + z) / (1 + z_source)
    energy, arriving = emitted[:, None, None] * shift[None], from_shifts(shift)
    flux = (1 + z[None]) ** 2 * (1e40 / EV_ERG * YEAR_S / MPC_CM**2) / (1 + x_he)
    photons = flux * energy / emitted[:, None, None] ** 2
    heat = ions = jnp.zeros(())
    for table, threshold in ((of_hydrogen, HYDROGEN_EV), (x_he * of_helium, HELIUM_EV)):
        absorbed = photons * jnp.tensordot(table, arriving, 1)
        heat += absorbed * jnp.maximum(energy - threshold, 0)
        ions += absorbed * (energy > threshold)
    return Absorption(heat, ions, tau)


def spectrum_of(pop: Population) -> Callable:
    return PowerLaw(index=pop.alpha_x) if pop.xray_spectrum is None else pop.xray_spectrum


def luminosity(
    pop: Population, opacity: Opacity, raised: Float[np.ndarray, " limit"]
) -> Float[Array, "limit node"]:
    """l40 times the spectrum, as weights of the nodes. It has unit integral from e0 to 2 keV.

    Each row starts above e0 by one of `raised`, in ln E.
    """
    grid = energy_grid(opacity)
    energy, step = jnp.asarray(np.exp(grid.ln_fine)), grid.ln_fine[1] - grid.ln_fine[0]
    spectrum = spectrum_of(pop)
    (first, last), emitted = span(spectrum), spectrum(energy)[None, :]

    def between(raised: np.ndarray, top: float) -> Array:
        low = jnp.maximum(jnp.log(pop.e0) + raised, jnp.log(first))[:, None]
        high = jnp.maximum(jnp.log(jnp.minimum(top, last)), low)
        above = [step_weight((grid.ln_fine[None, :] - limit) / step) for limit in (low, high)]
        return emitted * (above[0] - above[1])

    in_band = between(np.zeros(1), BAND_TOP_EV)[0] @ (energy * step)
    return (pop.l40 + FAINT) / in_band * (between(raised, 2 * TOP_EV) @ grid.to_nodes)
