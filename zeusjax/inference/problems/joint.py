"""One prior over several parameters: a correlated Gaussian, or a distribution of numpyro."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...core.errors import InputError, unknown_name
from ...inputs.conversion import as_float
from ...inputs.ranges import Bounds
from .distributions import Prior

KEYS = ("names", "mean", "covariance", "sigma", "correlation")
NEAREST_LIMIT = 3.0  # sigma. A limit this far cuts off only 0.1% of the prior
Vectors = Float[Array, "*batch name"]


@dataclasses.dataclass(frozen=True, eq=False)
class JointPrior:
    """A Gaussian, which is the prior itself, or else the nearest to `distribution`."""

    names: tuple[str, ...]
    mean: np.ndarray
    root: np.ndarray  # the Cholesky factor of the covariance
    distribution: Any = None

    def marginals(self) -> dict[str, Prior]:
        rows = zip(
            self.names, self.mean.tolist(), np.linalg.norm(self.root, axis=1).tolist(), strict=True
        )
        return {name: Prior(False, -math.inf, math.inf, mean, sigma) for name, mean, sigma in rows}

    def from_normal(self, u: Vectors) -> Vectors:
        return u @ self.root.T + jnp.broadcast_to(self.mean, u.shape)

    def to_normal(self, values: Vectors) -> Vectors:
        return (values - jnp.broadcast_to(self.mean, values.shape)) @ np.linalg.inv(self.root).T

    def ln_gaussian(self, values: Vectors) -> Float[Array, "*batch"]:
        volume = np.log(np.diag(self.root) * math.sqrt(2 * math.pi)).sum()
        return -jnp.sum(self.to_normal(values) ** 2, axis=-1) / 2 - volume

    def ln_density(self, values: Vectors) -> Float[Array, "*batch"]:
        if self.distribution is None:
            return self.ln_gaussian(values)
        inside = self.distribution.support(values)
        safe = jnp.where(inside[..., None], values, jnp.broadcast_to(self.mean, values.shape))
        return jnp.where(inside, self.distribution.log_prob(safe), -jnp.inf)


def _root(label: str, covariance: np.ndarray) -> np.ndarray:
    size = np.sqrt(np.abs(np.outer(np.diag(covariance), np.diag(covariance))))
    try:
        if (np.abs(covariance - covariance.T) <= 1e-4 * size).all():
            return np.linalg.cholesky((covariance + covariance.T) / 2)
    except np.linalg.LinAlgError:
        pass
    raise InputError(f"The covariance of {label} is not symmetric and positive definite.")


def _from_table(label: str, given: Mapping[str, Any], count: int) -> tuple[np.ndarray, np.ndarray]:
    for key in given.keys() - KEYS:
        raise unknown_name(f"key of the prior {label}:", key, KEYS)

    def array(key: str, *shape: int) -> np.ndarray:
        return np.asarray(as_float(f"{label}.{key}", given[key], shape))

    if given.keys() == {"names", "mean", "covariance"}:
        return array("mean", count), array("covariance", count, count)
    if given.keys() != {"names", "mean", "sigma", "correlation"}:
        raise InputError(
            f"The prior {label} needs names, mean, and either covariance, or sigma and correlation."
        )
    sigma, correlation = array("sigma", count), array("correlation", count, count)
    if not np.allclose(np.diag(correlation), 1) or (sigma <= 0).any():
        raise InputError(
            f"The prior {label} needs a positive sigma, and a correlation with 1 on its diagonal."
        )
    return array("mean", count), correlation * np.outer(sigma, sigma)


def _from_distribution(label: str, given: Any, count: int) -> tuple[np.ndarray, np.ndarray, Any]:
    if given.is_discrete or given.shape() != (count,):
        raise InputError(
            f"The prior of {label} must be a continuous distribution of {count} numbers."
        )
    if type(given).__name__ == "MultivariateNormal":
        return np.asarray(given.mean), np.asarray(given.covariance_matrix), None
    given = given.to_event(len(given.batch_shape))
    draws = np.asarray(given.sample(jax.random.key(0), (20_000,)))
    draws = np.clip(draws, *np.percentile(draws, [0.05, 99.95], axis=0))
    if "Simplex" in type(given.support).__name__:
        raise InputError(f"The prior of {label} fixes their sum, so they cannot all be free.")
    return draws.mean(axis=0), 1.5 * np.atleast_2d(np.cov(draws.T)), given


def parse_joint(key: str | tuple[str, ...], given: Any, bounds: Mapping[str, Bounds]) -> JointPrior:
    """From a table that lists its `names`, or a distribution whose key is a tuple of them."""
    names, label = (key, ", ".join(key)) if isinstance(key, tuple) else (given["names"], key)
    if (
        isinstance(names, str)
        or not isinstance(names, Sequence)
        or len(set(map(str, names))) < max(len(names), 1)
    ):
        raise InputError(f"The prior {label} needs a list of different names, not {names!r}.")
    for name in names:
        if not isinstance(name, str) or name not in bounds:
            raise unknown_name("parameter", name, bounds)
    if isinstance(given, Mapping):
        (mean, covariance), distribution = (
            _from_table(label, {"names": names, **given}, len(names)),
            None,
        )
    elif hasattr(given, "log_prob"):
        mean, covariance, distribution = _from_distribution(label, given, len(names))
    else:
        raise InputError(f"The prior of {label} must be a distribution of numpyro, not {given!r}.")
    found = JointPrior(tuple(names), mean, _root(label, covariance), distribution)
    for name, prior in found.marginals().items():
        low, high = bounds[name].physical
        margin = NEAREST_LIMIT * prior.sigma * (distribution is None)
        if not low + margin <= prior.mean <= high - margin:
            raise InputError(
                f"The prior {label} reaches beyond the physical range of {name}, {low:g} to "
                f"{high:g}. A prior over several names is not cut there."
            )
    return found
