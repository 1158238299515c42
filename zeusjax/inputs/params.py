"""The parameter pytrees, with their defaults and limits. Every value is linear."""

from collections.abc import Callable, Mapping
from typing import Any, Self

import equinox as eqx

from ..numerics import Scalar
from .trees import Parameters, Processes, group, number, replace, slot

SLOPE = (-10.0, 10.0)
PHOTONS = (0.0, 1e8)
HALO_MASS = (1e3, 1e18)
T_STAR = 0.5


class Population(Parameters):
    """One stellar population: how halos make it, and what it emits."""

    epsilon: Scalar  # star-formation efficiency at pivot_mass and z = 8
    pivot_mass: Scalar
    alpha: Scalar  # slope of the efficiency at low mass
    beta: Scalar  # and at high mass
    f_esc: Scalar  # escape fraction of ionizing photons
    alpha_esc: Scalar  # and its slope in mass
    n_alpha: Scalar  # Lyman-series photons per baryon
    n_lw: Scalar  # Lyman-Werner photons per baryon
    n_ion: Scalar  # ionizing photons per baryon
    dlog10_epsilon_dz: Scalar = number(0.0, (-1, 1), (-0.15, 0.15))
    # Unset, it is 0, and the efficiency has a factor for each axis, which is quicker.
    dlog10_pivot_mass_dz: Scalar | None = number(None, (-1, 1), (-0.15, 0.15))
    l40: Scalar = number(10**0.5, (0, 1e10), (0.01, 300), "1e40 erg/s per Msun/yr")
    alpha_x: Scalar = number(-1.0, SLOPE, (-2.5, 0.5))
    e0: Scalar = number(500.0, (13.6, 1990), (100, 1500), "eV")
    t_star: Scalar = number(T_STAR, (1e-4, 100), (0.01, 1))  # M H/(dM/dt), for "hubble" accretion
    efficiency: Callable | None = slot("pop, mass, z")
    escape: Callable | None = slot("pop, mass, z")
    lyman_spectrum: Callable | None = slot("energy")
    xray_spectrum: Callable | None = slot("energy")
    xray_efficiency: Callable | None = slot("star_formation, stellar_mass, z")
    radio: Callable | None = slot("frequency")


class Pop2(Population):
    """Stars in halos that cool by atomic hydrogen."""

    epsilon: Scalar = number(0.1, (0, 1), (0.01, 0.5))
    pivot_mass: Scalar = number(3e11, HALO_MASS, (1e10, 3e12), "Msun")
    alpha: Scalar = number(0.5, SLOPE, (0, 1.5))
    beta: Scalar = number(-0.5, SLOPE, (-1.5, 0))
    f_esc: Scalar = number(0.1, (0, 1))
    alpha_esc: Scalar = number(0.0, SLOPE, (-1, 0.5))
    n_alpha: Scalar = number(9690.0, PHOTONS, (1e3, 1e5))
    n_lw: Scalar = number(6200.0, PHOTONS, (1e2, 1e5))
    n_ion: Scalar = number(5000.0, PHOTONS, (1e3, 1e5))
    # If it is set, it takes the place of M_atom in the duty.
    turnover_mass: Scalar | None = number(None, (1e5, 1e12), (1e8, 1e10), "Msun")


class Pop3(Population):
    """Stars in halos that cool by molecular hydrogen."""

    epsilon: Scalar = number(1e-3, (0, 1), (1e-5, 0.03))
    pivot_mass: Scalar = number(1e7, HALO_MASS, (1e6, 1e8), "Msun")
    alpha: Scalar = number(0.0, SLOPE, (0, 1))
    beta: Scalar = number(0.0, SLOPE, (-1, 0))
    f_esc: Scalar = number(10**-1.35, (0, 1))
    alpha_esc: Scalar = number(-0.3, SLOPE, (-1, 0.5))
    n_alpha: Scalar = number(17900.0, PHOTONS, (1e3, 1e5))
    n_lw: Scalar = number(12900.0, PHOTONS, (1e2, 1e5))
    n_ion: Scalar = number(52480.0, PHOTONS, (1e3, 1e5))


class Feedback(Parameters):
    """What raises the mass that a halo needs to form stars. The first four act on Pop III."""

    a_lw: Scalar = number(2.0, (0, 1e4), (0, 8))
    beta_lw: Scalar = number(0.6, (0, 3), (0.3, 1))
    a_vcb: Scalar = number(1.0, (0, 100), (0, 2))
    beta_vcb: Scalar = number(1.8, (0, 10), (1, 2.5))
    photoheating: Scalar = number(1.0, (0, 100), (0, 3))  # scales the mass that ionized gas needs
    # If it is set, neither population's turnover mass falls below it.
    turnover_floor: Scalar | None = number(None, (1e3, 1e12), (1e3, 1e10), "Msun")


class Igm(Parameters):
    """The gas between the halos."""

    clumping: Scalar = number(3.0, (0, 100), (0, 10))
    # That of ionizing photons at z = 6, and its power of (1 + z)/7.
    mean_free_path: Scalar = number(50.0, (5, 1000), (10, 200), "Mpc")
    mean_free_path_index: Scalar = number(0.0, SLOPE, (-5, 0))
    lyman_alpha_heating: Scalar = number(1.0, (0, 100), (0, 2))  # scales that heating
    radio_background: Callable | None = slot("z, t_cmb")
    heating: Callable | None = slot("z, hubble")
    processes: Processes = group(Processes)


class Uv(Parameters):
    """From star formation to ultraviolet magnitudes."""

    kappa: Scalar = number(1.15e-28, (1e-32, 1e-24), unit="Msun/yr per erg/s/Hz")
    sigma: Scalar = number(0.5, (0, 10), (0.2, 2), "mag")
    dsigma_dlog10_mass: Scalar = number(0.0, (-5, 5), (-0.7, 0.3), "mag")
    dsigma_dz: Scalar = number(0.0, (-2, 2), (-0.2, 0.2), "mag")
    kappa_pop3: Scalar = number(1.15e-28, (1e-32, 1e-24), unit="Msun/yr per erg/s/Hz")
    # The attenuation against the colour (Meurer et al. 1999), and its evolution above z = 8.
    dust_intercept: Scalar = number(4.43, (0, 10), unit="mag")
    dust_slope: Scalar = number(1.99, (0, 5), unit="mag")
    dlog10_dust_dz: Scalar = number(0.0, (-5, 0.1))
    dust: bool = eqx.field(default=True, static=True, kw_only=True)
    # Unset, it is true in the full model, and false in the paper's.
    conserve_light: bool | None = eqx.field(default=None, static=True, kw_only=True)
    scatter: Callable | None = slot("uv, mass, z")
    attenuation: Callable | None = slot("uv, magnitude, z")


class Params(Parameters):
    """The astrophysics. `Params().replace({"pop3.epsilon": 3e-3})` changes a value."""

    pop2: Pop2 = group(Pop2)
    pop3: Pop3 = group(Pop3)
    feedback: Feedback = group(Feedback)
    igm: Igm = group(Igm)
    uv: Uv = group(Uv)
    mass_function: Callable | None = slot("sigma, z")


class Cosmology(Parameters):
    """Flat LCDM, and optionally a module that multiplies the matter spectrum."""

    omega_b: Scalar = number(0.0223828, (1e-3, 0.5))
    omega_cdm: Scalar = number(0.1201075, (0, 1))
    h: Scalar = number(0.6781, (0.2, 2))
    A_s: Scalar = number(2.100549e-9, (1e-10, 1e-7))
    n_s: Scalar = number(0.9660499, (0.3, 2))
    modifier: Callable | None = slot("cosmology, k")

    def replace(self, updates: Mapping[str, Any]) -> Self:
        """A copy with new values. Names may start with "cosmology."."""
        return replace(self, updates, "cosmology.")
