"""A hundred runs of 21cmFAST 3 against the preset park19, for its test and its benchmark.

They are the test sample of 21cmEMU (Breitman et al. 2024, arXiv:2309.05697).
docs/comparisons.md has the method.
"""

import itertools
import warnings
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import brentq

import zeusjax as zj

FILES = ("Test_data_sample.npz", "emulator_constants.npz")
TARGET = 1.3  # the largest median error in Delta^2/T21^2, as a factor
T_CMB = 2.728  # [K], in 21cmFAST
HOT, COLD = 4.0, 0.5  # T_s/T_gamma. Between them T21 nears 0, where a ratio to it means nothing
COMPARED_Z = slice(0, 33, 4)  # of the runs' redshifts: every fourth, from 5.9 to 12.0
COMPARED_K = slice(3, 8)  # of the wavenumbers of their spectra: 0.10 to 0.33
N_ION = (1e-3, 1e8)  # the bracket of the search. The upper end is the physical limit


class Snapshots(NamedTuple):
    """A row for each run at each redshift, of the runs or of the model."""

    x_hi: np.ndarray  # weighted by volume
    t21: np.ndarray
    power: np.ndarray  # Delta^2_21, by (snapshot, k)

    @property
    def contrast(self):
        """Delta^2/T21^2, from which the mean temperature cancels."""
        return self.power / self.t21[:, None] ** 2


class Runs(NamedTuple):
    z: np.ndarray
    k: np.ndarray
    limits: np.ndarray  # of the prior, in 21cmEMU's units
    row: np.ndarray  # this and the rest are by snapshot: its index in z
    values: dict  # the parameters, by dotted name
    hot: np.ndarray
    simulated: Snapshots


def to_values(unit, limits):
    """Our parameters, at points in the unit cube of 21cmEMU's nine."""
    found = limits[:, 0] + unit * (limits[:, 1] - limits[:, 0])
    f_star, alpha_star, f_esc, alpha_esc, m_turn, t_star, l_x, e0_kev, x_ray_index = found.T
    return {
        "pop2.epsilon": 10**f_star,
        "pop2.alpha": alpha_star,
        "pop2.f_esc": 10**f_esc,
        "pop2.alpha_esc": alpha_esc,
        "pop2.turnover_mass": 10**m_turn,
        "pop2.t_star": t_star,
        "pop2.l40": 10 ** (l_x - 40),
        "pop2.e0": 1e3 * e0_kev,
        "pop2.alpha_x": -x_ray_index,
    }


def read_runs(folder: Path, chosen=range(1, 100)) -> Runs:
    """The snapshots of these runs with 0.1 < x_HI < 0.9, in hot or cold gas. Run 0 is faulty."""
    with np.load(folder / FILES[0]) as sample, np.load(folder / FILES[1]) as constants:
        z, k, limits = constants["zs"][COMPARED_Z], constants["ks"][1:-3], constants["limits"]
        unit = sample["X_test"][list(chosen)]
        x_hi, t21, log10_t_s, log10_power = (
            sample[name][list(chosen), COMPARED_Z] for name in ("xHI", "Tb", "Ts", "PS")
        )
    warmth = 10**log10_t_s / (T_CMB * (1 + z[None, :]))
    kept = (x_hi > 0.1) & (x_hi < 0.9) & ((warmth > HOT) | (warmth < COLD))
    run, row = np.nonzero(kept)
    simulated = Snapshots(x_hi[kept], t21[kept], 10 ** log10_power[kept][:, COMPARED_K])
    values = to_values(unit[run], limits)
    return Runs(z, k[COMPARED_K], limits, row, values, warmth[kept] > HOT, simulated)


def load_preset(runs: Runs, response="press-schechter"):
    outputs = ["x_hi_volume", "t21", "delta_sq_21"]
    return zj.load("park19", z=runs.z, k=runs.k, outputs=outputs, response=response)


def _matched(model, params, row, x_hi):
    """These parameters, with the n_ion at which the model has this neutral fraction."""

    def with_n_ion(ln_n_ion):
        return params.replace({"pop2.n_ion": min(np.exp(ln_n_ion), N_ION[1])})

    def excess(ln_n_ion):
        return np.asarray(model(with_n_ion(ln_n_ion)).x_hi_volume)[row] - x_hi

    return with_n_ion(brentq(excess, *np.log(N_ION), xtol=1e-5))


def predict(model, preset, runs: Runs, *, scaled: bool) -> Snapshots:
    """The model at each snapshot. If `scaled`, n_ion gives it the snapshot's neutral fraction."""
    found = []
    with warnings.catch_warnings():  # the runs' prior is wider than the promised ranges
        warnings.simplefilter("ignore", zj.ModelWarning)
        for i, row in enumerate(runs.row):
            params = preset.replace({name: column[i] for name, column in runs.values.items()})
            if scaled:
                params = _matched(model, params, row, runs.simulated.x_hi[i])
            signal = model(params)
            outputs = signal.x_hi_volume, signal.t21, signal.delta_sq_21
            found.append([np.asarray(output)[row] for output in outputs])
    return Snapshots(*map(np.array, zip(*found, strict=True)))


def median_error(ratio):
    """As a factor: half of the ratios are between its inverse and it. A wrong sign is outside."""
    with np.errstate(divide="ignore"):
        return np.exp(np.median(np.abs(np.log(np.maximum(ratio, 0)))))


def prior_points(limits, count, *, corners):
    """Random points, or distinct corners, of which nine parameters have at most 512."""
    rng, size = np.random.default_rng(0), len(limits)
    if not corners:
        return to_values(rng.random((count, size)), limits)
    every = np.array(list(itertools.product((0, 1), repeat=size)))
    return to_values(rng.permutation(every)[:count], limits)


def soundness(shared, point):
    """Whether a point is ok, and has finite values and gradients. For `batch`."""
    model, preset = shared

    def total(params):
        signal = model(params)
        return sum(jnp.sum(getattr(signal, name)) for name in model.outputs), signal.ok

    (value, ok), slopes = jax.value_and_grad(total, has_aux=True)(preset.replace(point))
    finite_slopes = jnp.isfinite(jnp.stack(jax.tree.leaves(slopes))).all()
    return {"ok": ok, "finite values": jnp.isfinite(value), "finite gradients": finite_slopes}
