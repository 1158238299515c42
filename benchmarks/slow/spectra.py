"""The global signal and the spectra at one redshift, from the gas and the walk."""

import numpy as np

from .line import Parcel, solve_line
from .walk import driven_field, integrand

# The wavenumbers of the light's windows [1/Mpc]. All but the first are also the modes k'.
WINDOW_K = np.append(0, np.geomspace(1e-3, 20, 400))
SPREAD = 0.7
STEP = 1e-4  # of the finite differences


def derivative(function):
    return (function(STEP) - function(-STEP)) / (2 * STEP)


def moments(theory, walk, z, k, terms):
    """E[H], and the power that Var[H] gives, where H sums a window times a function of the walk.

    Each term is such a pair. Past the end of the walk, its functions keep their last values.
    """
    modes, tables = WINDOW_K[1:], np.array([table for _, table in terms])
    windows = np.array([np.broadcast_to(window, WINDOW_K.shape) for window, _ in terms])

    def at(k, by_level):
        return np.apply_along_axis(lambda x: np.interp(np.log(k), np.log(walk.k), x), -1, by_level)

    means = np.einsum("ln,aln->al", walk.mass, tables)
    covariance = np.einsum("ln,aln,bln->abl", walk.mass, tables, tables) - means * means[:, None]
    variance = np.einsum("ak,bk,abk->k", windows[:, 1:], windows[:, 1:], at(modes, covariance))
    column, s = k[:, None], SPREAD * modes
    near, far = (np.exp(-((column + sign * modes) ** 2) / (2 * s**2)) for sign in (-1, 1))
    kernel = column**2 / (modes * s * np.sqrt(2 * np.pi)) * (near - far)
    spread = np.trapezoid(kernel * variance * theory.matter(modes), np.log(modes))
    at_k = np.array([np.interp(k, WINDOW_K, window) for window in windows])
    return np.sum(at_k * at(k, means), axis=0), theory.growth(z) ** 2 * spread


def signal_at(theory, walk, gas, z, k, mu):
    """The outputs. The gas's response to the density is at each k, and then at a typical one."""
    c_t, s_last = gas.by_density.t_k[-1], walk.s[-1]
    windows = gas.by_sources.t_k, gas.j_alpha_by_sources
    pairs = zip((gas.heated, gas.j_alpha), windows, strict=True)
    fields = [driven_field(walk, mean, WINDOW_K, window) for mean, window in pairs]

    # The depth -ln(1 - x_e) that the sources give is a power of the heat that they give.
    depth = -np.log1p(-gas.x_e)
    of_depth = gas.by_sources.x_e[0] / ((1 - gas.x_e) * depth * gas.freed)
    power = np.clip(of_depth / (gas.by_sources.t_k[0] / gas.heated), 0, 2)

    mass = walk.mass[-1]

    def parcel(shift=0.0, added=(0.0, 0.0)):
        """By side and node, with W shifted and the mean floors raised."""
        t_x, j_alpha = (
            (f.floor[-1] + more) * f.sides + f.following * np.exp(f.bias * shift)
            for f, more in zip(fields, added, strict=True)
        )
        w, c = walk.w[-1] + shift, c_t / gas.t_k
        t_k = (gas.t_k - gas.heated + t_x) * np.exp(c * w - c**2 * s_last / 2)
        x_e = -np.expm1(-depth * (1 + gas.freed * ((t_x / gas.heated) ** power - 1)))
        return Parcel(np.exp(w - s_last / 2), t_k, np.minimum(x_e, 1 - 2 * STEP), j_alpha)

    def local(gas, shift=0.0):
        return walk.neutral_fraction(shift) * solve_line(theory, z, gas).t21.mean(axis=0)

    def scaled(name):
        """dF/dln of one property of the gas."""
        found = parcel()
        return derivative(lambda x: local(found._replace(**{name: getattr(found, name) * (1 + x)})))

    def by_floor(which):
        step = np.eye(2)[which][:, None] * (fields[which].floor[-1] + fields[which].following)
        return derivative(lambda x: local(parcel(added=x * step))) / step[which]

    value, by_density = local(parcel()), derivative(lambda x: local(parcel(x), x))
    u, h_w, h_a = integrand(walk, fields, value, by_density, [by_floor(0), by_floor(1)])
    terms = [(1.0, h_w + mu**2 * u), *zip(windows, h_a, strict=True)]
    response, spread = moments(theory, walk, z, k, terms)

    # The gas lags the rest of the matter, by an amount that depends on scale.
    by_electrons = derivative(lambda x: local(parcel()._replace(x_e=parcel().x_e + x / 100))) * 100
    baryons, flow = theory.gas_fields(z)[:2, :-1]
    response += mass @ scaled("density") * (baryons - 1)
    response += mass @ scaled("t_k") * (gas.by_density.t_k[:-1] - c_t) / gas.t_k
    response += mass @ by_electrons * gas.by_density.x_e[:-1]
    response += mu**2 * (mass @ scaled("compression") * flow - mass @ value)

    h = walk.slope(walk.expectations(walk.neutral_fraction()))
    of_neutral, neutral_spread = moments(theory, walk, z, k, [(1.0, h)])
    matter, (by_mass, by_volume) = theory.growth(z) ** 2 * theory.matter(k), walk.neutral_means()
    mean = solve_line(theory, z, Parcel(1.0, gas.t_k, gas.x_e, gas.j_alpha))
    return {
        "t21": mass @ value,
        "t_k": gas.t_k,
        "t_s": mean.t_s,
        "x_e": gas.x_e,
        "x_alpha": mean.x_alpha,
        "x_hi": (1 - gas.x_e) * by_mass,
        "x_hi_volume": (1 - gas.x_e) * by_volume,
        "delta_sq_21": response**2 * matter + spread,
        "delta_sq_21_linear": response**2 * matter,
        "delta_sq_density_21": response * matter,
        "delta_sq_x_hi": (1 - gas.x_e) ** 2 * (of_neutral**2 * matter + neutral_spread),
    }
