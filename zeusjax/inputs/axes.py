"""The axes on which outputs are wanted, and their ranges."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from ..core.constants import Z_DARK_AGES, Z_END, Z_END_UV, Z_START
from ..core.errors import InputError, InputTypeError


class Axis(NamedTuple):
    low: float
    high: float
    longest: int
    unit: str = ""


AXES = {
    "z": Axis(Z_END, Z_DARK_AGES, 5000),
    "k": Axis(1e-3, 5.0, 1000, " /Mpc"),
    "z_uv": Axis(Z_END_UV, Z_START, 200),
    "m_uv": Axis(-30.0, 0.0, 500, " mag"),
    "m_uv_width": Axis(1e-3, 10.0, 500, " mag"),
    "r_bubble": Axis(0.1, 1000.0, 200, " Mpc"),
    "xray_min": Axis(0.2, 200.0, 200, " keV"),
    "xray_max": Axis(0.2, 200.0, 200, " keV"),
    "radio_frequency": Axis(1.0, 1e5, 1000, " MHz"),
}
Z_USUAL = 10  # every grid above this has the same internal nodes, and so the same values
DEFAULT_GRID = {"z": np.linspace(Z_USUAL, Z_START, 101), "k": np.geomspace(0.01, 2, 120)}
LARGEST_SPECTRUM = 1_000_000  # values of z times values of k


def checked_axis(name: str, values: Any, axis: Axis | None = None) -> Float[np.ndarray, " n"]:
    """A number, list or array that a user gave for an axis, in the order given."""
    axis = axis or AXES[name]
    if isinstance(values, jax.core.Tracer):
        raise InputTypeError(f"{name} cannot be traced: build the Model outside jit and grad.")
    if isinstance(values, list | tuple | range) and len(values) > axis.longest:
        raise InputError(f"{name} has {len(values)} values: the limit is {axis.longest}.")
    try:
        array = np.atleast_1d(np.asarray(values))
    except (ValueError, TypeError):
        array = np.array([None])
    has_flag = isinstance(values, list | tuple) and any(isinstance(v, bool) for v in values)
    if array.dtype.kind not in "fiu" or array.ndim != 1 or has_flag:
        raise InputTypeError(f"{name} must be a number or a flat list of numbers.")
    if not 0 < len(array) <= axis.longest:
        raise InputError(f"{name} has {len(array)} values: it needs 1 to {axis.longest}.")
    array = array.astype(np.float64)
    slack = 1e-7 * np.abs(array)  # an end that was computed may be off by rounding
    outside = ~((array >= axis.low - slack) & (array <= axis.high + slack) & np.isfinite(array))
    if outside.any():
        raise InputError(
            f"{name} = {array[outside][0]:g} is outside the supported range, "
            f"{axis.low:g} to {axis.high:g}{axis.unit}."
        )
    return array


def checked_bands(low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if low.shape != high.shape or (low >= high).any():
        raise InputError("Each band of X-rays needs one xray_min, and one xray_max above it.")
    return low, high
