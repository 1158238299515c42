"""The stages of the slow solver, in order."""

import jax
import numpy as np
from scipy.integrate import quad, simpson

from zeusjax.core.constants import C_MPC_YR, MPC_CM, THOMSON_CM2, Z_END, Z_START

from .gas import History
from .light import shine
from .spectra import WINDOW_K, signal_at
from .stars import EXCESS, Stars
from .theory import Theory, Z, of_z
from .walk import Walk

K_TYPICAL = 1.0  # [1/Mpc], at which the walk takes the gas's response to compression
SWITCHES = {"pop3", "accretion", "ionizing", "precision"}  # the others must have their defaults


class Solution:
    """For a model's cosmology, switches and grids. Its `mu` must be a number."""

    def __init__(self, model, params):
        if others := model._settings.changed().keys() - SWITCHES:
            raise ValueError(f"The slow solver has no {', '.join(sorted(others))}.")
        self.model, params = model, jax.tree.map(float, params)
        self.z, self.k, self.mu = np.asarray(model.z), np.asarray(model.k), float(model.mu)
        self.theory = Theory(model, np.append(self.k, K_TYPICAL))
        self.stars = Stars(self.theory, params, model._settings)
        self.history = History(self.theory, params.igm, *shine(self.theory, self.stars, WINDOW_K))

    def walk(self, z):
        filling = of_z(self.stars.filling)(z)
        bias = 1 + np.clip(of_z(self.stars.photon_bias)(z) - 1, *EXCESS)
        return Walk(self.theory, z, filling, bias, self.stars.mean_free_path(z))

    def optical_depth(self):
        """All gas is ionized below the end of the model, and helium twice so below z = 3."""
        theory, z = self.theory, np.geomspace(1 + Z_END, 1 + Z_START, 61) - 1
        x_hi = [(1 - self.history.at(one).x_e) * self.walk(one).neutral_means()[0] for one in z]
        early = simpson((1 + z) ** 3 / theory.hubble(z) * (1 - np.array(x_hi)), x=np.log1p(z))
        late, helium = (
            quad(lambda z: (1 + z) ** 2 / theory.late_hubble(z), 0, end)[0] for end in (Z_END, 3)
        )
        column = (1 + theory.x_he) * (early + late) + theory.x_he * helium
        return THOMSON_CM2 * C_MPC_YR * MPC_CM * theory.n_h * column

    def outputs(self):
        """By name. `delta_sq_21` has no velocity part."""
        stars, theory = self.stars, self.theory
        rows = [
            signal_at(theory, self.walk(z), self.history.at(z), z, self.k, self.mu) for z in self.z
        ]
        found = {name: np.array([row[name] for row in rows]) for name in rows[0]}
        rates = dict(zip(("sfrd_pop2", "sfrd_pop3"), stars.rates, strict=False))
        rates |= {"j21_lw": stars.j21, "gamma_hi": stars.gamma_hi()}
        for name, table in rates.items():
            found[name] = np.exp(of_z(np.log(table[:-1]), Z[:-1])(self.z))
        return found | {"tau": self.optical_depth()}
