"""The temperature that a heating adds to gas whose x_e is held at 1e-6."""

import numpy as np
from scipy.integrate import solve_ivp

COMPTON = 4.914e-22 * 2.7255**4 * 1e-6 / 1.082  # [1/s], today
HUBBLE, OMEGA_M, OMEGA_R = 3.2408e-18, 0.1424, 4.18e-5


def excess_temperature(z, per_e_fold):
    """[K], if dT/dt is H times this function of the e-folds since z = 700."""

    def slope(e_folds, excess):
        x = 701 * np.exp(-e_folds)
        damping = COMPTON * x**4 / (HUBBLE * np.sqrt(OMEGA_M * x**3 + OMEGA_R * x**4))
        return per_e_fold(e_folds) - (2 + damping) * excess

    found = solve_ivp(slope, (0, 5), [0.0], rtol=1e-9, atol=1e-12, dense_output=True)
    return found.sol(np.log(701 / (1 + np.asarray(z))))[0]
