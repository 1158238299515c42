"""A distribution of numpyro as the prior of one parameter."""

import dataclasses
import math
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array

from ...core.errors import InputError
from ...inputs.ranges import ANY, Bounds
from .distributions import Prior

TABLE_NODES, TABLE_REACH = 8001, 14.0
CUT = 50  # nodes at each end, among which more crowd toward it


@dataclasses.dataclass(frozen=True, eq=False)
class TabulatedPrior(Prior):
    """Any continuous distribution of numpyro, cut at the physical limits.

    Few have an inverse of their cumulative distribution, so that is tabulated from the density.
    """

    distribution: Any = None
    ln_mass: float = 0.0  # within the limits
    normal_scores: Any = None  # at the nodes
    nodes: Any = None  # of the scaled value

    __hash__ = object.__hash__
    __eq__ = object.__eq__  # type: ignore[assignment]

    def ln_shape(self, scaled: Array) -> Array:
        value = self.from_scale(jnp.clip(scaled, self.nodes[0], self.nodes[-1]))
        return self.distribution.log_prob(value) + self.is_log * scaled

    def ln_density(self, value: Array) -> Array:
        inside = (value >= self.ends[0]) & (value <= self.ends[1])
        safe = jnp.where(inside, value, self.typical()[0])
        return jnp.where(inside, self.distribution.log_prob(safe) - self.ln_mass, -jnp.inf)

    def from_normal(self, u: Array) -> Array:
        return jnp.interp(u, self.normal_scores, self.nodes)

    def to_normal(self, scaled: Array) -> Array:
        return jnp.interp(scaled, self.nodes, self.normal_scores)

    def _window(self) -> tuple[float, float]:
        low, high = np.interp([-5, 5], self.normal_scores, self.nodes).tolist()
        return low, high

    def quantile(self, probability: Array) -> Array:
        return self.from_normal(ndtri(probability))


def is_distribution(given: Any) -> bool:
    """Of numpyro, which need not be imported to ask."""
    return hasattr(given, "log_prob") and hasattr(given, "event_shape")


def tabulated_prior(name: str, given: Any, bounds: Bounds) -> Prior:
    from numpyro.distributions import biject_to
    from scipy import special

    if given.is_discrete or given.shape():
        raise InputError(f"The prior of {name} must be a continuous distribution of one number.")
    # The nodes are even where the support has no ends, and spread out in the tails.
    to_value = biject_to(given.support)
    draws = np.asarray(to_value.inv(given.sample(jax.random.key(0), (4000,))))
    low, centre, high = np.percentile(draws, [16, 50, 84])
    free = centre + (high - low) / 2 * np.sinh(np.linspace(-TABLE_REACH, TABLE_REACH, TABLE_NODES))
    values = np.unique(np.clip(np.asarray(to_value(jnp.asarray(free))), *bounds.physical))
    values = values[np.isfinite(values)]
    for end, inner in (values[[0, CUT]], values[[-1, -CUT]]) if len(values) > CUT else ():
        values = np.union1d(values, end + (inner - end) * np.geomspace(1e-12, 1, 1000))
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):  # at the ends
        middles = np.exp(np.asarray(given.log_prob(jnp.asarray((values[1:] + values[:-1]) / 2))))
        masses = np.nan_to_num(middles * np.diff(values), posinf=0)
    if not masses.sum() > 0.5:
        span = f"{bounds.physical[0]:g} to {bounds.physical[1]:g}"
        raise InputError(f"Most of the prior of {name} is not physical: it must be {span}.")
    below, above = np.cumsum([0, *masses]), np.cumsum([0, *masses[::-1]])[::-1]
    scores = np.where(below < above, 1, -1) * special.ndtri(np.minimum(below, above) / masses.sum())
    kept = np.abs(scores) < 8
    is_log = type(given).__name__.startswith("Log") and values[kept][0] > 0
    nodes = np.log(values[kept]) if is_log else values[kept]
    first, median, last = np.interp([-1, 0, 1], scores[kept], nodes).tolist()
    limits = (
        getattr(given.support, f"{side}_bound", x)
        for side, x in zip(("lower", "upper"), ANY, strict=True)
    )
    ends = np.clip(np.array(list(limits), float), *bounds.physical).tolist()
    shape = is_log, nodes[0], nodes[-1], median, (last - first) / 2, tuple(ends)
    return TabulatedPrior(*shape, given, math.log(masses.sum()), scores[kept], nodes)
