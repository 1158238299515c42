"""The prior of one parameter, and the coordinates in which optimisers and samplers see it."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array

from ...core.errors import InputError, unknown_name
from ...inputs.conversion import as_float
from ...inputs.ranges import ANY, Bounds, Number, raise_first

KINDS = ("uniform", "log_uniform", "normal", "log_normal", "same_as")
FAR = 6.0  # a physical limit this many sigma from a normal prior's mean does not truncate it
FARTHEST = 37.0  # sigma, beyond which a tail's probability underflows


def _cdf(x: float) -> float:
    return math.erfc(-x / math.sqrt(2)) / 2


@dataclasses.dataclass(frozen=True)
class Prior:
    """Flat between `low` and `high` on its scale, or normal and cut at them.

    The scaled value is the value itself, or its natural logarithm if `is_log`.
    """

    is_log: bool
    low: float
    high: float
    mean: float = 0.0
    sigma: float = math.inf
    ends: tuple[float, float] = ANY  # of the value itself, as the user gave them

    @property
    def is_flat(self) -> bool:
        return math.isinf(self.sigma)

    def from_scale(self, scaled: Array) -> Array:
        """The value. Rounding never takes it past a limit, and its slope is kept there."""
        value = jnp.exp(scaled) if self.is_log else scaled
        return value + jax.lax.stop_gradient(jnp.clip(value, *self.ends) - value)

    def to_scale(self, value: Array) -> Array:
        return jnp.log(value) if self.is_log else value

    def ln_shape(self, scaled: Array) -> Array:
        """ln of the density of the scaled value, relative to its peak."""
        return -(((scaled - self.mean) / self.sigma) ** 2) / 2

    def ln_density(self, value: Array) -> Array:
        """Normalised, in the value itself."""
        scaled = self.to_scale(jnp.where(value > 0, value, 1.0) if self.is_log else value)
        slack = 1e-12 * (1 + jnp.abs(scaled))
        inside = (
            (scaled >= self.low - slack)
            & (scaled <= self.high + slack)
            & ((value > 0) | (not self.is_log))
        )
        first, last = self._cut_probabilities()
        width = (
            self.high - self.low
            if self.is_flat
            else self.sigma * math.sqrt(2 * math.pi) * (last - first)
        )
        return jnp.where(
            inside, self.ln_shape(scaled) - math.log(width) - self.is_log * scaled, -jnp.inf
        )

    def typical(self) -> list[float]:
        """Values that show where it lies: its limits, or its median."""
        return (
            list(self.ends) if self.is_flat else [math.exp(self.mean) if self.is_log else self.mean]
        )

    def _cut_probabilities(self) -> tuple[float, float]:
        return _cdf((self.low - self.mean) / self.sigma), _cdf((self.high - self.mean) / self.sigma)

    def _is_cut(self) -> bool:
        return math.isfinite(self.low) or math.isfinite(self.high)

    def quantile(self, probability: Array) -> Array:
        """The scaled value below which this much of the prior lies."""
        if self.is_flat:
            return self.low + (self.high - self.low) * probability
        first, last = self._cut_probabilities()
        return self.mean + self.sigma * ndtri(first + (last - first) * probability)

    def from_normal(self, u: Array) -> Array:
        """The scaled value, from a coordinate in which the prior is a standard normal."""
        if self.is_flat:
            return self.quantile(ndtr(u))
        if not self._is_cut():
            return self.mean + self.sigma * u
        # Each half from its own tail, since a probability near 1 has no digits left.
        sign = jnp.where(u > 0, -1.0, 1.0)
        first, last = self._tail_probabilities(sign)
        tail = ndtr(jnp.maximum(sign * u, -FARTHEST))
        return self.mean + sign * self.sigma * ndtri(first + (last - first) * tail)

    def _tail_probabilities(self, sign: Array) -> tuple[Array, Array]:
        """Beyond the nearer cut and the farther one: from below if `sign` is 1, or from above."""
        low, high = ((end - self.mean) / self.sigma for end in (self.low, self.high))
        first = jnp.where(sign > 0, _cdf(low), _cdf(-high))
        return first, jnp.where(sign > 0, _cdf(high), _cdf(-low))

    def to_normal(self, scaled: Array) -> Array:
        if self.is_flat:
            return ndtri((scaled - self.low) / (self.high - self.low))
        u = (scaled - self.mean) / self.sigma
        sign = jnp.where(u > 0, -1.0, 1.0)
        first, last = self._tail_probabilities(sign)
        return sign * ndtri((ndtr(sign * u) - first) / (last - first)) if self._is_cut() else u

    def _window(self) -> tuple[float, float]:
        return max(self.low, self.mean - 30 * self.sigma), min(
            self.high, self.mean + 30 * self.sigma
        )

    def from_angle(self, angle: Array) -> Array:
        """The scaled value, from a coordinate in which an optimum on a limit is an ordinary one."""
        low, high = self._window()
        return (low + high) / 2 + (high - low) / 2 * jnp.sin(angle / self._angle_scale())

    def to_angle(self, scaled: Array) -> Array:
        low, high = self._window()
        return self._angle_scale() * jnp.arcsin((2 * scaled - low - high) / (high - low))

    def _angle_scale(self) -> float:
        low, high = self._window()
        return max((high - low) / (6 * self.sigma), 1.0)


def parse_prior(name: str, given: Any, bounds: Bounds) -> Prior:
    """The prior of one entry of `[free]`, such as {"log_uniform": [1e-5, 3e-2]}."""
    if not isinstance(given, Mapping) or len(given) != 1:
        raise InputError(
            f"The prior of {name} must be like {{ uniform = [low, high] }}, not {given!r}."
        )
    ((kind, pair),) = given.items()
    if kind not in KINDS:
        raise unknown_name(f"prior of {name}:", kind, KINDS)
    a, b = as_float(f"The {kind} prior of {name}", pair, (2,)).tolist()
    try:
        if kind == "log_uniform" and min(a, b) <= 0:
            raise InputError("its limits must be positive. They are values, not their log10.")
        if kind == "log_normal" and a <= 0:
            raise InputError("its first number, the median, must be positive. It is no logarithm.")
        is_normal = kind.endswith("normal")
        raise_first(Number(name, end, bounds) for end in ([a] if is_normal else [a, b]))
        if is_normal and not 0 < b < math.inf:
            raise InputError("its second number, the width, must be positive.")
        if not is_normal and not a < b:
            raise InputError("its first limit must be below its second.")
    except InputError as error:
        raise InputError(f"In the {kind} prior of {name}: {error}") from None
    if is_normal:
        is_log = kind == "log_normal"
        scaled = (math.log(x) if x > 0 else -math.inf for x in (a, *bounds.physical))
        mean, *limits = scaled if is_log else (a, *bounds.physical)
        low, high = (
            x if abs(x - mean) < FAR * b else math.copysign(math.inf, x - mean) for x in limits
        )
        ends = [
            end if math.isfinite(cut) else cut
            for end, cut in zip(bounds.physical, (low, high), strict=True)
        ]
        return Prior(is_log, low, high, mean, b, (ends[0], ends[1]))
    if kind == "log_uniform":
        return Prior(True, math.log(a), math.log(b), ends=(a, b))
    return Prior(False, a, b, ends=(a, b))
