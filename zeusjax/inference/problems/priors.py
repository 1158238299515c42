"""The free parameters of a problem: their priors, and the parameters that are tied to them."""

import dataclasses
import math
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import tomli_w
from jax.scipy.special import ndtri
from jaxtyping import Array, Float

from ...cases.description import TABLES
from ...core.errors import InputError, ModelWarning, unknown_name
from ...cosmology.tables import REACH
from ...inputs.params import Cosmology
from ...inputs.ranges import Bounds, Number, cautions
from ...numerics import Scalar
from .distributions import KINDS, Prior, parse_prior
from .joint import JointPrior, parse_joint
from .tabulated import is_distribution, tabulated_prior


def flat_priors(free: Mapping[Any, Any], prefix: str = "") -> dict[Any, Any]:
    """TOML nests a dotted name that is not in quotes."""
    found: dict[Any, Any] = {}
    for key, given in free.items():
        nested = (
            isinstance(given, Mapping)
            and not given.keys() & {*KINDS, "names"}
            and (key in TABLES or any(isinstance(value, Mapping) for value in given.values()))
        )
        name = prefix + key if isinstance(key, str) else key
        found |= flat_priors(given, f"{name}.") if nested else {name: given}
    return found


def _is_joint(key: Any, given: Any) -> bool:
    return isinstance(key, tuple) or (isinstance(given, Mapping) and "names" in given)


def names_in(free: Mapping[Any, Any]) -> list[str]:
    """All that a flat [free] table frees or ties."""
    joint = (
        key if isinstance(key, tuple) else x["names"]
        for key, x in free.items()
        if _is_joint(key, x)
    )
    single = [key for key, given in free.items() if not _is_joint(key, given)]
    return single + [name for names in joint for name in np.ravel(names).tolist()]


def _check_reach(name: str, prior: Prior, bounds: Bounds, cosmology: Cosmology) -> None:
    ends = np.array(prior.typical())
    for message in cautions([Number(name, ends, bounds)]):
        warnings.warn(f"In its prior, {message}", ModelWarning, stacklevel=7)
    if reach := REACH.get(short := name.removeprefix("cosmology.")):
        centre = float(getattr(cosmology, short))
        if np.abs(ends / centre - 1).max() > reach + 1e-6:
            raise InputError(
                f"The prior of {name} reaches more than {reach:.0%} from the case's value. "
                "Narrow it, or set the case's cosmology nearer to its middle."
            )
        tails = np.asarray(prior.from_scale(prior.from_normal(jnp.array([-2.0, 2.0]))))
        if np.abs(tails / centre - 1).max() > reach + 1e-6:
            message = (
                f"The prior of {name} is cut {reach:.0%} from the case's value, the model's reach."
            )
            warnings.warn(message, ModelWarning, stacklevel=7)


def _text(free: Mapping[Any, Any]) -> str:
    """As TOML. A distribution of numpyro is only described."""

    def plain(given: Any) -> Any:
        if not is_distribution(given):
            return jax.tree.map(lambda x: np.asarray(x).tolist(), given)
        numbers = [np.asarray(leaf).tolist() for leaf in jax.tree.leaves(given)]
        return {"numpyro": f"{type(given).__name__}{numbers}"}

    named = {", ".join(key) if isinstance(key, tuple) else key: plain(x) for key, x in free.items()}
    return tomli_w.dumps({"free": named})


def _parse_free(
    free: Mapping[Any, Any], bounds: Mapping[str, Bounds], cosmology: Cosmology
) -> tuple[dict[str, Prior], tuple[JointPrior, ...], tuple[tuple[str, str], ...]]:
    """The priors, the joint ones among them, and each tied name with the one that it follows."""
    priors: dict[str, Prior] = {}
    joint, leaders = [], {}
    for name, given in free.items():
        if _is_joint(name, given):
            joint.append(parse_joint(name, given, bounds))
            priors |= joint[-1].marginals()
        elif name not in bounds:
            raise unknown_name("parameter", name, bounds)
        elif isinstance(given, Mapping) and list(given) == ["same_as"]:
            leaders[name] = given["same_as"]
        else:
            parse = tabulated_prior if is_distribution(given) else parse_prior
            priors[name] = parse(name, given, bounds[name])
    for name, prior in priors.items():
        if names_in(free).count(name) > 1:
            raise InputError(f"{name} has two priors in [free].")
        _check_reach(name, prior, bounds[name], cosmology)
    ties = []
    for name, leader in leaders.items():
        for _ in leaders:
            leader = leaders.get(leader, leader) if isinstance(leader, str) else leader
        if not isinstance(leader, str) or leader not in priors:
            raise InputError(
                f"{name} is the same as {leaders[name]!r}, which has no prior in [free]."
            )
        ties.append((name, leader))
    return priors, tuple(joint), tuple(ties)


Vectors = Float[Array, "*batch free"]


def _each(method: str) -> Callable[["Priors", Vectors], Vectors]:
    """A method of Prior, applied along the last axis: to each free parameter by its prior."""

    def apply(priors: "Priors", vectors: Vectors) -> Vectors:
        return jnp.stack(
            [getattr(prior, method)(vectors[..., i]) for i, prior in enumerate(priors)], -1
        )

    return apply


@dataclasses.dataclass(frozen=True)
class Priors:
    """All the priors, which map whole vectors between the coordinates of `Prior`."""

    names: tuple[str, ...]
    marginals: tuple[Prior, ...]
    joint: tuple[JointPrior, ...]
    ties: tuple[tuple[str, str], ...]  # a name, and the free one that it follows
    text: str  # the [free] table, as TOML

    @classmethod
    def parse(
        cls, free: Mapping[Any, Any], bounds: Mapping[str, Bounds], cosmology: Cosmology
    ) -> Self:
        """From a flat [free] table. `bounds` has every name that may be free."""
        priors, joint, ties = _parse_free(free, bounds, cosmology)
        return cls(tuple(priors), tuple(priors.values()), joint, ties, _text(free))

    def __iter__(self) -> Iterator[Prior]:
        return iter(self.marginals)

    def ranges(
        self, bounds: Mapping[str, Bounds], cosmology: Cosmology
    ) -> dict[str, tuple[float, float]]:
        """Where each posterior ends: with its prior, its physical range, or the model's reach."""
        found = {}
        for name, prior in zip(self.names, self, strict=True):
            sharing = [name, *(tied for tied, leader in self.ties if leader == name)]
            spans = [prior.ends, *(bounds[one].physical for one in sharing)]
            spans += [(0.0, math.inf)] * prior.is_log
            if reach := REACH.get(short := name.removeprefix("cosmology.")):
                centre = float(getattr(cosmology, short))
                spans.append((centre * (1 - reach - 1e-6), centre * (1 + reach + 1e-6)))
            found[name] = max(low for low, _ in spans), min(high for _, high in spans)
        return found

    def only_names(self, names: tuple[str, ...]) -> Self:
        """These names as the free ones, with no priors. Ties to them still hold."""
        ties = tuple((a, b) for a, b in self.ties if b in names and a not in names)
        return dataclasses.replace(self, names=names, marginals=(), joint=(), ties=ties)

    def by_name(self, values: Iterable[Any]) -> dict[str, Any]:
        """The values of the free parameters, and of those that are tied to them."""
        given = dict(zip(self.names, values, strict=True))
        return given | {name: given[leader] for name, leader in self.ties}

    def setting(self, prefix: str) -> np.ndarray:
        """Whether each coordinate of u has a say in the names that start so."""
        pairs = [*zip(self.names, self.names, strict=True), *self.ties]
        leaders = {leader for name, leader in pairs if name.startswith(prefix)}
        leaders.update(*(joint.names for joint in self.joint if leaders & set(joint.names)))
        return np.array([name in leaders for name in self.names], bool)

    def _places(self, joint: JointPrior) -> np.ndarray:
        return np.array([self.names.index(name) for name in joint.names])

    def _sum(self, method: str, vector: Float[Array, " free"]) -> Scalar:
        together = {name for joint in self.joint for name in joint.names}
        rows = zip(self.names, self, vector, strict=True)
        terms = [getattr(prior, method)(x) for name, prior, x in rows if name not in together]
        terms += [joint.ln_density(vector[self._places(joint)]) for joint in self.joint]
        return sum(terms, jnp.zeros(()))

    def _mapped(self, method: str, vectors: Vectors) -> Vectors:
        found = _each(method)(self, vectors)
        for joint in self.joint:
            places = self._places(joint)
            found = found.at[..., places].set(getattr(joint, method)(vectors[..., places]))
        return found

    def ln_density(self, values: Float[Array, " free"]) -> Scalar:
        """Normalised, in the values themselves."""
        return self._sum("ln_density", values)

    def ln_shape(self, scaled: Float[Array, " free"]) -> Scalar:
        """Up to a constant, in the scaled values."""
        return self._sum("ln_shape", scaled)

    def ln_excess(self, scaled: Float[Array, " free"]) -> Scalar:
        """ln of the prior over a standard normal in u. Only a joint one of numpyro has any."""
        found = ((j, scaled[self._places(j)]) for j in self.joint if j.distribution is not None)
        return sum((j.ln_density(x) - j.ln_gaussian(x) for j, x in found), jnp.zeros(()))

    def from_normal(self, u: Vectors) -> Vectors:
        return self._mapped("from_normal", u)

    def to_normal(self, scaled: Vectors) -> Vectors:
        return self._mapped("to_normal", scaled)

    def quantile(self, probabilities: Vectors) -> Vectors:
        """The scaled values, from coordinates in which the prior is uniform in a cube."""
        return (
            self.from_normal(ndtri(probabilities))
            if self.joint
            else self.each_quantile(probabilities)
        )

    to_scale, from_scale = _each("to_scale"), _each("from_scale")
    to_angle, from_angle = _each("to_angle"), _each("from_angle")
    each_quantile = _each("quantile")
