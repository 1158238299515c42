"""Star formation under both feedbacks, its bias, and the ionizing photons that it has made."""

from typing import NamedTuple

import numpy as np
from scipy.integrate import cumulative_simpson, simpson
from scipy.interpolate import CubicSpline, RegularGridInterpolator
from scipy.special import ndtr, spherical_jn

from zeusjax.core.constants import DELTA_C, EV_ERG, MPC_CM, PROTON_MASS_G, SOLAR_MASS_G, YEAR_S

from .theory import LN_Z, MASS, K, Z, gauss, of_z

K_LAST = 1.2  # [1/Mpc], where the walk ends
TURNOVERS = np.geomspace(1e4, 1e12, 1601)  # [Msun], at which the integrals over mass are done
RADII = np.geomspace(0.01, 200, 200)  # [Mpc], of the Lyman-Werner shift
ATOMIC = 3.3e7 * ((1 + Z) / 21) ** -1.5
# J21 for one photon a baryon, from a column of 1 Msun/yr/Mpc^2.
LYMAN_WERNER = 11.9 * EV_ERG / (4 * np.pi * PROTON_MASS_G * 5.8e14) / 1e-21
LYMAN_WERNER *= SOLAR_MASS_G / YEAR_S / MPC_CM**2
DAMPING, CONVERGED, MOST_PASSES = 0.6, 1e-6, 300
EXCESS = (0.5, 100)  # the limits of the photons' b - 1
STEP = 1e-3  # of the finite differences


def halo_bias(sigma):
    """Tinker et al. (2010), and no more than that of Press and Schechter for rare halos."""
    nu, y = DELTA_C / sigma, np.log10(200)
    a, cut = 0.44 * y - 0.88, np.exp(-((4 / y) ** 4))
    fit = 1 - (1 + 0.24 * y * cut) * nu**a / (nu**a + DELTA_C**a) + 0.183 * nu**1.5
    fit += (0.019 + 0.107 * y + 0.19 * cut) * nu**2.4
    return np.where(nu > 3, np.minimum(fit, 1 + (nu**2 - 1) / DELTA_C), fit)


class Population:
    """The integrals over halo mass, as functions of the turnover mass in the duty exp(-M_t/M)."""

    def __init__(self, theory, values, is_pop3, accretion):
        self.values, self.is_pop3 = values, is_pop3
        z, ln_mass = Z[:, None], np.log(MASS)
        nu = np.sqrt(0.707) * DELTA_C / theory.sigma
        f = 0.3222 * np.sqrt(2 / np.pi) * nu * (1 + nu**-0.6) * np.exp(-(nu**2) / 2)
        slope = -np.gradient(np.log(theory.sigma), ln_mass, axis=1, edge_order=2)
        growing = {"exponential": 0.79 * (1 + z), "hubble": 1 / values.t_star}[accretion]

        x = MASS / values.pivot_mass
        epsilon = values.epsilon * 10 ** (values.dlog10_epsilon_dz * (z - 8))
        efficiency = np.minimum(2 * epsilon / (x**-values.alpha + x**-values.beta), 1)
        formed = f * slope * theory.rho_b * growing * theory.hubble(z) * efficiency
        if is_pop3:
            formed *= np.exp(-MASS / ATOMIC[:, None])
        pivot = 1e7 if is_pop3 else 1e10
        escaping = formed * np.minimum(values.f_esc * (MASS / pivot) ** values.alpha_esc, 1)

        bias = halo_bias(theory.sigma)
        integrands = {"rate": formed, "biased": formed * bias}
        integrands |= {"escaping": escaping, "escaping_biased": escaping * bias}
        duty = simpson(np.eye(len(MASS)), x=ln_mass)[:, None] * np.exp(-TURNOVERS / MASS[:, None])
        self.ln_tables = {name: np.log(one @ duty + 1e-200) for name, one in integrands.items()}

    def turnover(self, feedback, j21):
        """In neutral gas, at the mean relative velocity."""
        if self.is_pop3:
            streaming = (1 + feedback.a_vcb * np.sqrt(8 / (3 * np.pi))) ** feedback.beta_vcb
            return 3.3e7 * (1 + Z) ** -1.5 * (1 + feedback.a_lw * j21**feedback.beta_lw) * streaming
        given = self.values.turnover_mass
        return ATOMIC if given is None else np.full_like(Z, given)

    def integral(self, name, lowest, sites):
        """Its mean over the sites, each of which has the larger of two turnover masses."""
        rows = zip(
            np.log(np.maximum(lowest[:, None], sites.mass)), self.ln_tables[name], strict=True
        )
        nodes = np.log(TURNOVERS)
        found = np.exp([np.interp(ln_mass, nodes, table) for ln_mass, table in rows])
        return np.sum(sites.share * found, axis=1)


class Sites(NamedTuple):
    """At each redshift, the places where halos form, in bins of the time since their ionization."""

    mass: np.ndarray  # the turnover mass that photoheating sets
    share: np.ndarray


NEUTRAL = Sites(np.zeros((len(Z), 1)), np.ones((len(Z), 1)))


def ionized_share(filling):
    return filling / np.cbrt(1 + filling**3)


def heated_sites(heated_mass, filling, width):
    """Sobacchi and Mesinger (2013). The first bin holds the sites that are still neutral."""
    gap = -np.log(ionized_share(np.maximum(filling, 1e-100)))
    neutral = ndtr(gap / width - width / 2) - np.exp(gap) * ndtr(-gap / width - width / 2)
    later = np.minimum(np.add.outer(np.arange(len(Z)), np.arange(len(Z))), len(Z) - 1)
    lag = np.maximum(np.arange(len(Z)) - 0.5, 0) * (LN_Z[1] - LN_Z[0])  # in ln(1 + z)
    mass = np.outer(heated_mass, (1 - np.exp(-2 * lag)) ** 2.5)
    return Sites(mass, np.diff(neutral[later], prepend=0))


class Stars:
    """Each table is on the redshifts `Z`, and each list has an entry for each population."""

    def __init__(self, theory, params, settings):
        self.theory, self.params, self.ionizing = theory, params, settings.ionizing
        pops = (params.pop2, params.pop3)[: 1 + settings.pop3]
        self.pops = [Population(theory, x, i == 1, settings.accretion) for i, x in enumerate(pops)]
        nodes, weights = gauss(48)
        horizon = theory.distance(np.minimum(1.04 * (1 + Z) - 1, Z[-1])) - theory.distance(Z)
        self.path_radius = np.outer(horizon, nodes)
        self.path_z = theory.behind(Z[:, None], self.path_radius)
        self.path_weight = LYMAN_WERNER * np.outer((1 + Z) ** 2 * horizon, weights)

        # The solution without photoheating sets Gamma_HI and the photons' bias in that feedback.
        self.j21, self.sites = np.zeros_like(Z), NEUTRAL
        self._iterate(lambda filling: NEUTRAL)
        excess = np.clip(self._photons("escaping_biased") / self._photons("escaping") - 1, *EXCESS)
        width = excess * theory.growth(Z) * np.sqrt(theory.variance(K_LAST))
        heated_mass = 3e9 * (2 * self.gamma_hi() / 1e-12) ** 0.17 * ((1 + Z) / 10) ** -2.1
        heated_mass *= params.feedback.photoheating
        self._iterate(lambda filling: heated_sites(heated_mass, filling, width))
        self.rates, self.filling = self._each("rate"), self._filling()

        # A dense region was ionized earlier, which lowers the bias of its sources.
        dense, sparse = (
            self._each("rate", sites=heated_sites(heated_mass, self.filling * np.exp(x), width))
            for x in (STEP, -STEP)
        )
        shift = excess * np.log(dense / sparse) / (2 * STEP)
        escaping = self._each("escaping")
        self.bias, of_photons = (
            bias * np.exp(shift / bias)
            for bias in (
                self._each("biased") / self.rates,
                self._each("escaping_biased") / escaping,
            )
        )

        growth = theory.growth(Z)
        source = self._emitted(escaping * (of_photons - 1) * growth)
        clustered = self._accumulated(source - self._recombination() * self.filling * growth)
        self.photon_bias = 1 + clustered / np.maximum(self.filling * growth, 1e-200)
        self._shift = RegularGridInterpolator((LN_Z, np.log(RADII)), self._lyman_werner_shift())

    def _each(self, name, j21=None, sites=None):
        j21, sites = self.j21 if j21 is None else j21, sites or self.sites
        feedback = self.params.feedback
        return np.array([p.integral(name, p.turnover(feedback, j21), sites) for p in self.pops])

    def _photons(self, name):
        return np.array([pop.values.n_ion for pop in self.pops]) @ self._each(name)

    def _along_paths(self, tables):
        """The terms of J21, for these rates of the populations."""
        emitted = np.array([pop.values.n_lw for pop in self.pops]) @ tables
        return self.path_weight * np.exp(of_z(np.log(emitted))(self.path_z))

    def _iterate(self, sites_under):
        """Damped iteration, in ln J21 and in Q."""
        filling = self._filling()
        self.j21 = self._along_paths(self._each("rate")).sum(axis=1) + 1e-100
        for _ in range(MOST_PASSES):
            self.sites = sites_under(filling)
            ratio = (self._along_paths(self._each("rate")).sum(axis=1) + 1e-100) / self.j21
            change = self._filling() - filling
            if max(np.abs(ratio - 1).max(), np.abs(change).max()) < CONVERGED:
                return
            self.j21, filling = self.j21 * ratio**DAMPING, filling + DAMPING * change
        raise RuntimeError("The feedback did not converge.")

    def _emitted(self, escaping):
        """Ionizing photons for each baryon and year."""
        found, hubble = 0, self.theory.hubble(Z)
        for pop, rate in zip(self.pops, escaping, strict=True):
            if self.ionizing == "stellar-mass":
                rate = -hubble * CubicSpline(LN_Z, rate * pop.values.t_star / hubble)(LN_Z, 1)
            found += pop.values.n_ion * rate / self.theory.rho_b
        return found

    def _recombination(self):
        electrons = self.theory.n_h * (1 + self.theory.x_he) * (1 + Z) ** 3
        return 2.581e-13 * YEAR_S * self.params.igm.clumping * electrons

    def _accumulated(self, source):
        """The y with dy/dt = source - r y."""

        def over_time(rate):
            per_step = (rate / self.theory.hubble(Z))[::-1]
            return cumulative_simpson(per_step, dx=LN_Z[1] - LN_Z[0], initial=0)[::-1]

        factor = np.exp(over_time(self._recombination()))
        return over_time(source * factor) / factor

    def _filling(self):
        return self._accumulated(self._emitted(self._each("escaping")))

    def _lyman_werner_shift(self):
        """Of Pop III's bias, by redshift and radius."""
        if len(self.pops) == 1:
            return np.zeros((len(Z), len(RADII)))
        above, below = (self._each("rate", j21=self.j21 * np.exp(x))[1] for x in (STEP, -STEP))
        per_j21 = np.log(above / below) / (2 * STEP) / self.j21
        x = np.outer(RADII, K)
        window = 3 * spherical_jn(1, x) / x
        shared = (window * self.theory.matter_table) @ window.T
        overlap = np.where(RADII[:, None] >= RADII, 1, shared / np.diag(shared)[:, None])
        terms = self._along_paths(self.rates * self.bias)
        found = [np.sum(terms * np.interp(self.path_radius, RADII, row), axis=1) for row in overlap]
        return per_j21[:, None] * np.transpose(found)

    def mean_free_path(self, z):
        return (
            self.params.igm.mean_free_path * ((1 + z) / 7) ** self.params.igm.mean_free_path_index
        )

    def gamma_hi(self):
        """[1/s], for a spectrum of slope 5 (Sobacchi and Mesinger 2014)."""
        atoms = self.theory.n_h * (1 + self.theory.x_he)
        emissivity = self._photons("escaping") / self.theory.rho_b * atoms / YEAR_S
        return (1 + Z) ** 2 * self.mean_free_path(Z) * MPC_CM * 6.3e-18 * 5 / 7.75 * emissivity

    def on_shells(self, z_source, radius):
        """The rate and g = b D of each population, on shells at these redshifts and radii."""
        rates, bias = np.exp(of_z(np.log(self.rates.T))(z_source)).T, of_z(self.bias.T)(z_source).T
        ln_z = np.clip(np.log1p(z_source), LN_Z[0], LN_Z[-1])
        bias[1:] += self._shift((ln_z, np.log(np.clip(radius, RADII[0], RADII[-1]))))
        return rates, bias * self.theory.growth(z_source)
