"""The promised ranges and tolerances, shared by the tests and the benchmarks."""

import numpy as np

import zeusjax as zj
from zeusjax.inputs.trees import numbers

SHOWN_BY_Z = ("t21", "t_k", "t_s", "x_alpha", "x_e", "x_hi", "j21_lw", "sfrd_pop2", "sfrd_pop3")
SPECTRA_21 = ("delta_sq_21", "delta_sq_21_linear", "delta_sq_density_21")
COMPONENTS = ("delta_sq_x_alpha", "delta_sq_t_x", "delta_sq_t_k")
OPTIONAL = ("igm.mean_free_path", "pop2.turnover_mass", "pop2.t_star", "pop3.t_star")
OPTIONAL += ("pop2.dlog10_pivot_mass_dz",)
# Those that the full model adds to the paper's.
OF_FULL = ("igm.mean_free_path", "igm.mean_free_path_index", "igm.lyman_alpha_heating")
OF_FULL += ("feedback.photoheating",)
BUBBLE_SPECTRA = (*SPECTRA_21, "delta_sq_x_hi")


def tolerance(name, right, z, k):
    """The allowed difference from `right`, which maps names to converged values."""
    size = np.abs(right[name])
    if name == "t21":
        allowed = 0.1 + 1e-3 * size  # it crosses zero, where a relative error means nothing
    elif name == "x_hi":
        allowed = np.full_like(size, 0.002)
    elif name == "sfrd_pop3":
        allowed = 0.005 * size + 1e-5 * right["sfrd_pop2"]
    elif name in SPECTRA_21:
        allowed = 0.01 * size + 1e-3 * size.max(axis=0)  # terms cancel near some redshifts
    elif name in COMPONENTS:
        allowed = 0.03 * size + 1e-3 * size.max(axis=1, keepdims=True)
        allowed[z > 25] = np.inf
    else:
        allowed = 0.005 * size
    allowed[z > 30] = np.inf
    return allowed * np.where(k > 1, 3, 1) if allowed.ndim == 2 else allowed


def errors(signal, right):
    """The largest error of each output, in units of its tolerance."""
    z, k = np.asarray(signal.z), np.asarray(signal.k)
    found = {}
    for name in SHOWN_BY_Z + SPECTRA_21 + COMPONENTS:
        if getattr(signal, name) is not None and name in right:
            difference = np.abs(np.asarray(getattr(signal, name)) - right[name])
            found[name] = np.max(difference / (tolerance(name, right, z, k) + 1e-300))
    return found


def values(signal):
    names = SHOWN_BY_Z + SPECTRA_21 + COMPONENTS
    return {n: np.asarray(getattr(signal, n)) for n in names if getattr(signal, n) is not None}


def ranges(extra=()):
    """The promised range of each parameter of the default 21-cm signal, and of the `extra` ones."""
    found, params = (
        {},
        zj.Params().replace({"pop2.turnover_mass": 1e9, "pop2.dlog10_pivot_mass_dz": 0}),
    )
    for name, _, bounds in numbers(params):
        if not name.startswith("uv.") and (name in extra or name not in OPTIONAL + OF_FULL):
            found[name] = bounds.promised if np.isfinite(bounds.promised).all() else bounds.physical
    return found


def random_values(rng, corners=False, size=None, spans=None):
    """Even over each range, or over its logarithm where it spans more than a factor of 20."""
    found = {}
    for name, (low, high) in (spans or ranges()).items():
        t = rng.integers(2, size=size) if corners else rng.random(size)
        wide = low > 0 and high / low > 20
        found[name] = np.clip(
            low * (high / low) ** t if wide else low + (high - low) * t, low, high
        )
    return found


def assert_close(signal, right, fraction=1.0):
    """Every output is within this fraction of its tolerance."""
    assert signal.ok
    found = errors(signal, right)
    assert found
    assert not {name: error for name, error in found.items() if not error <= fraction}


def bubble_errors(signal, right):
    """With bubbles, the largest error of each output, in units of its tolerance.

    Where x_hi < 0.03, the outputs need only fall smoothly to 0.
    """
    counts = (right["x_hi"] >= 0.03) & (np.asarray(signal.z) <= 30)
    allowed = {"t21": np.where(counts, 0.2 + 0.005 * np.abs(right["t21"]), np.inf)}
    allowed |= {"x_hi": 0.003, "x_hi_volume": 0.003}
    for name in BUBBLE_SPECTRA:
        size = np.abs(right[name])
        allowed[name] = np.where(counts[:, None], 0.03 * size + 3e-3 * size.max(axis=0), np.inf)
    return {
        name: np.max(np.abs(np.asarray(getattr(signal, name)) - right[name]) / (limit + 1e-300))
        for name, limit in allowed.items()
    }


def dark_errors(signals, t21, powers):
    """Against CAMB, at mu = 0 and 1: the errors of T21 and the power, over their tolerances."""
    pairs = zip(signals, powers, strict=True)
    of_power = max(
        np.max(np.abs(signal.delta_sq_21 - right) / powers[1]) for signal, right in pairs
    )
    return np.max(np.abs(signals[0].t21 / t21 - 1)) / 0.003, of_power / 0.015
