"""The free parameters of a problem: their priors, and the parameters that are tied to them."""

import dataclasses
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import tomli_w
from jaxtyping import Array, Float

from ...cases.description import TABLES
from ...core.errors import InputError, ModelWarning, unknown_name
from ...cosmology.tables import REACH
from ...inputs.params import Cosmology
from ...inputs.ranges import Bounds, Number, cautions
from ...numerics import Scalar
from .distributions import KINDS, Prior, parse_prior


def flat_priors(free: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """TOML nests a dotted name that is not in quotes."""
    found: dict[str, Any] = {}
    for key, given in free.items():
        nested = (
            isinstance(given, Mapping)
            and not given.keys() & KINDS
            and (key in TABLES or any(isinstance(value, Mapping) for value in given.values()))
        )
        found |= flat_priors(given, f"{prefix}{key}.") if nested else {prefix + key: given}
    return {"model.mu" if name == "mu" else name: given for name, given in found.items()}


def _parse_free(
    free: Mapping[str, Any], bounds: Mapping[str, Bounds], cosmology: Cosmology
) -> tuple[dict[str, Prior], tuple[tuple[str, str], ...]]:
    """The priors, and each tied name with the free one that it follows."""
    priors, leaders = {}, {}
    for name, given in free.items():
        if name not in bounds:
            raise unknown_name("parameter", name, bounds)
        if isinstance(given, Mapping) and list(given) == ["same_as"]:
            leaders[name] = given["same_as"]
            continue
        prior = priors[name] = parse_prior(name, given, bounds[name])
        ends = np.array(prior.ends if prior.is_flat else [prior.mean])
        for message in cautions([Number(name, ends, bounds[name])]):
            warnings.warn(f"In its prior, {message}", ModelWarning, stacklevel=5)
        reach = REACH.get(short := name.removeprefix("cosmology."))
        if reach and np.abs(ends / float(getattr(cosmology, short)) - 1).max() > reach + 1e-6:
            raise InputError(
                f"The prior of {name} reaches more than {reach:.0%} from the case's value. "
                "Narrow it, or set the case's cosmology nearer to its middle."
            )
    ties = []
    for name, leader in leaders.items():
        for _ in leaders:
            leader = leaders.get(leader, leader) if isinstance(leader, str) else leader
        if not isinstance(leader, str) or leader not in priors:
            raise InputError(
                f"{name} is the same as {leaders[name]!r}, which has no prior in [free]."
            )
        ties.append((name, leader))
    return priors, tuple(ties)


Vectors = Float[Array, "*batch free"]


def _each(method: Callable[[Prior, Array], Array]) -> Callable[["Priors", Vectors], Vectors]:
    """A method of Prior, applied along the last axis: to each free parameter by its prior."""

    def apply(priors: "Priors", vectors: Vectors) -> Vectors:
        return jnp.stack([method(prior, vectors[..., i]) for i, prior in enumerate(priors)], -1)

    return apply


@dataclasses.dataclass(frozen=True)
class Priors:
    """Independent priors, which map whole vectors between the coordinates of `Prior`."""

    names: tuple[str, ...]
    marginals: tuple[Prior, ...]
    ties: tuple[tuple[str, str], ...]  # a name, and the free one that it follows
    text: str  # the [free] table, as TOML

    @classmethod
    def parse(
        cls, free: Mapping[str, Any], bounds: Mapping[str, Bounds], cosmology: Cosmology
    ) -> Self:
        """From a flat [free] table. `bounds` has every name that may be free."""
        priors, ties = _parse_free(free, bounds, cosmology)
        text = tomli_w.dumps({"free": jax.tree.map(lambda x: np.asarray(x).tolist(), free)})
        return cls(tuple(priors), tuple(priors.values()), ties, text)

    def __iter__(self) -> Iterator[Prior]:
        return iter(self.marginals)

    def only_names(self, names: tuple[str, ...]) -> Self:
        """These names as the free ones, with no priors. Ties to them still hold."""
        ties = tuple((a, b) for a, b in self.ties if b in names and a not in names)
        return dataclasses.replace(self, names=names, marginals=(), ties=ties)

    def by_name(self, values: Iterable[Any]) -> dict[str, Any]:
        """The values of the free parameters, and of those that are tied to them."""
        given = dict(zip(self.names, values, strict=True))
        return given | {name: given[leader] for name, leader in self.ties}

    def ln_density(self, values: Float[Array, " free"]) -> Scalar:
        """Normalised, in the values themselves."""
        pairs = zip(self, values, strict=True)
        return sum((prior.ln_density(value) for prior, value in pairs), jnp.zeros(()))

    to_scale, from_scale = _each(Prior.to_scale), _each(Prior.from_scale)
    to_normal, from_normal = _each(Prior.to_normal), _each(Prior.from_normal)
    to_angle, from_angle = _each(Prior.to_angle), _each(Prior.from_angle)
    quantile, ln_shape = _each(Prior.quantile), _each(Prior.ln_shape)
