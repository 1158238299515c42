"""A problem: a case, the parameters that are free in it, and data."""

import itertools
import re
import warnings
from collections.abc import Iterable, Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import tomli_w
from jaxtyping import Array, Float

from ...core.errors import InputError, InputTypeError, ModelWarning, unknown_name
from ...core.status import REASONS, UNRESOLVED, Fault
from ...inputs.angle import Mu, Spherical, model_mu
from ...inputs.axes import DEFAULT_GRID, checked_axis
from ...inputs.case import CallInputs
from ...inputs.conversion import as_float
from ...inputs.params import Cosmology, Params
from ...inputs.printing import listed
from ...inputs.ranges import Bounds, Number, raise_first, within
from ...inputs.settings import Settings
from ...inputs.trees import with_field
from ...inputs.unused import free_but_unused
from ...io.case_text import case_text
from ...model import Model
from ...numerics import Scalar
from ...numerics.compiling import compiled_lightly, compiled_quickly
from ...pipeline.outputs import FLAGS, GRID_NAMES, OUTPUTS, Part
from ...signal import Signal
from ..likelihoods.base import Needs, Term, grid_arguments, merged, parts
from ..likelihoods.forecast import Forecast
from ..likelihoods.own import Likelihood
from ..likelihoods.view import OfPower
from .priors import Priors, flat_priors, names_in

Vector = Float[Array, " free"]
MOST_EXTRA_LIGHT = 1.3
MU_START = 0.6  # where a free `mu` starts if the case gives none: it is near the spherical mean
RESERVED = ("pop2", "pop3", "feedback", "igm", "uv", "mass_function", "cosmology", "model", "mu")


def default_names(kinds: Iterable[str]) -> list[str]:
    """Data sets are named for their kind: power, power2, and so on."""
    kinds = list(kinds)
    return [
        kind + (str(n + 1) if (n := kinds[:i].count(kind)) else "") for i, kind in enumerate(kinds)
    ]


def _named(data: Any) -> dict[str, Term]:
    if not isinstance(data, Mapping):
        terms = [
            term
            for one in (data if isinstance(data, list | tuple) else [data])
            for term in parts(one)
        ]
        kinds = (re.sub(r"\B([A-Z])", r"_\1", type(term).__name__).lower() for term in terms)
        return dict(zip(default_names(kinds), terms, strict=True))
    for name, one in data.items():
        if not isinstance(name, str) or not name or set(name) & set("./") or name in RESERVED:
            raise InputError(
                f"{name!r} cannot name a data set: it is taken, or has a dot or slash."
            )
        if len(parts(one)) > 1:
            raise InputError(f"The data set {name} is a sum: name its terms one by one.")
    return dict(data)


def _repeats(data: Mapping[str, Term]) -> Iterator[str]:
    """A message for each data set that an earlier one already is. A forecast may be so."""
    measured = {
        name: one for name, one in data.items() if not isinstance(one, Forecast | Likelihood)
    }
    for (first, one), (second, other) in itertools.combinations(measured.items(), 2):
        leaves = jax.tree.leaves(one), jax.tree.leaves(other)
        if type(one) is type(other) and all(map(np.array_equal, *leaves)):
            yield f"The data sets {first} and {second} are the same, and so are counted twice."


def _joins_light_and_gas(needs: list[Needs]) -> bool:
    parts = [OUTPUTS[name].needs for one in needs for name in one.outputs if name in OUTPUTS]
    sides = Part.GALAXIES, Part.HISTORY | Part.RATES
    return all(any(side & found for found in parts if found) for side in sides)


def nuisance(data: Mapping[str, Term]) -> list[Number]:
    """The parameters of the data sets, by their dotted names."""
    found = ((name, number) for name, one in data.items() for number in one.nuisance().values())
    return [number._replace(name=f"{name}.{number.name}") for name, number in found]


def _scalars(inputs: CallInputs, data: Mapping[str, Term]) -> dict[str, Number]:
    """All that can be free."""
    found = (n for n in inputs.numbers() + nuisance(data) if np.ndim(n.value) == 0)
    return {"model.mu" if number.name == "mu" else number.name: number for number in found}


def with_evolution(params: Params, names: Iterable[str]) -> Params:
    """An unset evolution of the pivot is 0, which it needs to be given before it can vary."""
    unset = (n for n in ("pop2", "pop3") if getattr(params, n).dlog10_pivot_mass_dz is None)
    return params.replace({n: 0 for pop in unset if (n := f"{pop}.dlog10_pivot_mass_dz") in names})


def require_values(names: Iterable[str], inputs: CallInputs) -> None:
    """Refuse to vary what has no number in the case."""
    if "model.mu" in names and isinstance(inputs.mu, Spherical):
        raise InputError('model.mu cannot vary while it is "spherical".')
    if "pop2.turnover_mass" in names and inputs.params.pop2.turnover_mass is None:
        raise InputError("pop2.turnover_mass is unset, and so cannot vary: give it a value too.")


class Problem(eqx.Module):
    """Free parameters with their priors, and the likelihood of data.

    Vectors of values are in the order of `names`, and linear. A mapping by name also serves.

    Args:
        data: Likelihoods: one, a sum, a list, or a mapping from names of your choice.
        free: A prior for each dotted name, as in a problem file: `{"uniform": [0, 1]}`,
            `{"log_uniform": [low, high]}`, `{"normal": [mean, sigma]}`,
            `{"log_normal": [median, sigma of ln]}` or `{"same_as": name}`. Or a distribution of
            numpyro, whose key is a tuple of names if it is over several.
        params: The values of all else, and where the fit starts.
        **arguments: Those of `Model`. Its grid and outputs serve a sweep; for the likelihood
            they are derived from the data.
    """

    params: Params
    data: dict[str, Term]
    model: Model
    _priors: Priors = eqx.field(static=True)
    _grid: dict[str, Any] = eqx.field(repr=False)
    _outputs: tuple[str, ...] | None = eqx.field(static=True, repr=False)

    __hash__ = object.__hash__
    __eq__ = object.__eq__  # type: ignore[assignment]

    def __init__(
        self,
        *,
        data: Any = (),
        free: Mapping[Any, Any] | None = None,
        params: Params | None = None,
        **arguments: Any,
    ) -> None:
        if free is not None and not isinstance(free, Mapping):
            raise InputTypeError(f"free must be a mapping from names to priors, not {free!r}.")
        self.params, data, free = (
            Params() if params is None else params,
            _named(data),
            flat_priors(free or {}),
        )
        raise_first(nuisance(data))
        self.params = with_evolution(self.params, names_in(free))
        cosmology = arguments.get("cosmology") or Cosmology()
        if "model.mu" in names_in(free) and arguments.get("mu") is None:
            arguments["mu"] = MU_START
        mu = model_mu(arguments.get("mu"), settings := Settings.among(arguments))
        inputs = CallInputs(self.params, mu, cosmology)
        bounds = {name: number.bounds for name, number in _scalars(inputs, data).items()}
        require_values(names_in(free), inputs)
        self._priors = Priors.parse(free, bounds, cosmology)
        self.data = {
            name: one.for_physics(settings).prepared(
                [n for n in names_in(free) if n.startswith(f"{name}.")]
            )
            for name, one in data.items()
        }

        grid = {name: arguments.pop(name, None) for name in GRID_NAMES}
        self._grid = {n: checked_axis(n, value) for n, value in grid.items() if value is not None}
        outputs = arguments.pop("outputs", None)
        self._outputs = outputs and ((outputs,) if isinstance(outputs, str) else tuple(outputs))
        needs = [one.needs() for one in self.data.values()]
        if _joins_light_and_gas(needs) and not self.params.uv.conserve_light:
            needs.append(Needs(("uv_light_ratio",)))
        grid = grid_arguments(merged(needs)) if needs else self._sweep_grid()
        self.model = Model(**grid, **arguments)
        for message in [*self._switched_off().values(), *_repeats(self.data)]:
            warnings.warn(message, ModelWarning, stacklevel=4)
        if self._forecasts():
            # With a signal in place, the code that is compiled here also serves a later review.
            self.data |= {n: x._centred(jnp.zeros(len(x.k))) for n, x in self._forecasts().items()}
            self.data = self._around(self.start).data

    def __repr__(self) -> str:
        shown = {"free": self.names, "start": self.start, "data": tuple(self.data)}
        return listed("Problem", shown | {"model": self.model})

    @property
    def names(self) -> tuple[str, ...]:
        """The dotted names of the free parameters."""
        return self._priors.names

    @property
    def start(self) -> Vector:
        """The free parameters' values in the case."""
        scalars = self._scalars()
        return jnp.array([scalars[name].value for name in self.names], float)

    def _inputs(self) -> CallInputs:
        return CallInputs(self.params, self.model.mu, self.model.cosmology)

    def _scalars(self) -> dict[str, Number]:
        return _scalars(self._inputs(), self.data)

    def _bounds(self) -> dict[str, Bounds]:
        return {name: number.bounds for name, number in self._scalars().items()}

    def _check(self, values: Any) -> None:
        """Raise with the cause, if the model has no answer here."""
        params, _, cosmology, mu = self._at(values)
        self.model.check(params, cosmology=cosmology, mu=mu)

    def _forecasts(self) -> dict[str, Forecast]:
        return {name: one for name, one in self.data.items() if isinstance(one, Forecast)}

    def _around(self, values: Any) -> "Problem":
        """The same problem, with its forecasts centred on the model at these values."""
        if not self._forecasts():
            return self
        found = assess_once(self, self._vector(values))
        if not found.signal.ok:
            self._check(values)
        centred = {n: x._centred(found.predictions[n]) for n, x in self._forecasts().items()}
        return with_field(self, "data", self.data | centred)

    def signal_to_noise(self, values: Any = None) -> float:
        """Of the model in all the forecasts together: at these values, or at the case's."""
        if not self._forecasts():
            raise InputError('A signal-to-noise needs a Forecast, or data of kind = "forecast".')
        forecasts = (self if values is None else self._around(values))._forecasts()
        return float(np.linalg.norm([one.signal_to_noise() for one in forecasts.values()]))

    def _with_free(self, names: tuple[str, ...]) -> "Problem":
        """The same problem with these names free, and no priors. Ties to them still hold."""
        return with_field(self, "_priors", self._priors.only_names(names))

    def _with_cosine(self) -> "Problem":
        """The same problem with a number for `mu`, so that points can give it others."""
        if not isinstance(self.model.mu, Spherical):
            return self
        return with_field(self, "model", with_field(self.model, "mu", as_float("mu", MU_START)))

    def _vector(self, values: Any) -> Vector:
        if isinstance(values, Mapping):
            for name in values.keys() - self.names:
                raise unknown_name("free parameter", name, self.names)
            return jnp.stack(
                [as_float(n, values.get(n, v)) for n, v in zip(self.names, self.start, strict=True)]
            )
        return as_float("The vector of free parameters", values, (len(self.names),))

    def _at(self, values: Any) -> tuple[Params, dict[str, Term], Cosmology | None, Mu]:
        given = self._priors.by_name(self._vector(values))
        mu = given.pop("model.mu", self.model.mu)

        def taken(prefix: str) -> dict[str, Array]:
            return {
                n.removeprefix(prefix): given.pop(n) for n in list(given) if n.startswith(prefix)
            }

        data = {name: one.with_values(taken(f"{name}.")) for name, one in self.data.items()}
        cosmology = None
        if moved := taken("cosmology."):  # concrete densities let a change of A_s run no CLASS
            cosmology = self.model.cosmology.replace(self.model._theory.centre | moved)
        return self.params.replace(given), data, cosmology, mu

    def signal(self, values: Any) -> Signal:
        """The signal on the data's grid."""
        params, _, cosmology, mu = self._at(values)
        return self.model(params, cosmology=cosmology, mu=mu)

    def _terms(self, values: Any, signal: Signal | None = None) -> dict[str, Scalar]:
        if not self.data:
            raise InputError("This problem has no data: add a [[data]] table.")
        data, signal = self._at(values)[1], self.signal(values) if signal is None else signal
        physical = within(found, "physical") if (found := nuisance(data)) else True
        return {name: jnp.where(physical, one(signal), -jnp.inf) for name, one in data.items()}

    def _predictions(self, values: Any, signal: Signal) -> dict[str, Any]:
        return {name: one.predict(signal) for name, one in self._at(values)[1].items()}

    def log_likelihood(self, values: Any) -> Scalar:
        """-chi^2/2 for Gaussian data, and -inf where the model has no answer."""
        return _log_likelihood(self, self._vector(values))

    def normalised_log_likelihood(self, values: Any) -> Scalar:
        """ln of the density of the data, whose mean over the prior is what `evidence` finds."""
        with jax.core.eval_context():
            constant = sum(one.ln_constant() for one in self.data.values())
        return self.log_likelihood(values) + constant

    def log_prior(self, values: Any) -> Scalar:
        """The normalised density of the values themselves."""
        return self._priors.ln_density(self._vector(values))

    def log_posterior(self, values: Any) -> Scalar:
        """`log_likelihood` plus `log_prior`: a plain JAX function, for any sampler."""
        return _log_posterior(self, self._vector(values))

    def from_normal(self, u: Any) -> Vector:
        """The values, from coordinates without limits in which the prior is a standard normal."""
        return self._priors.from_scale(self._priors.from_normal(self._vector(u)))

    def from_unit_cube(self, u: Any) -> Vector:
        """The values, from coordinates between 0 and 1 in which the prior is uniform."""
        for joint in (one for one in self._priors.joint if one.distribution is not None):
            raise InputError(
                f"The prior of {', '.join(joint.names)} has only a density, and no map from a "
                "cube. Use log_prior, or give it as a Gaussian."
            )
        return _from_unit_cube(self._priors, self._vector(u))

    def _switched_off(self) -> dict[str, str]:
        """A message for each free name that the switches leave out, with all tied to it."""
        unused = free_but_unused(self._priors.by_name(self.names), self.model._settings)
        serving = {leader for name, leader in self._priors.ties if name not in unused}
        return {name: unused[name] for name in self.names if name in unused.keys() - serving}

    def _warn_of_idle(self, values: Vector, once: bool = False) -> None:
        """Name each free parameter that moves nothing, from here, when it crosses its prior."""

        def found(values: np.ndarray) -> np.ndarray:
            terms, predictions = (assess_once if once else assess)(self, jnp.asarray(values))[1:3]
            return np.concatenate([np.ravel(x) for x in jax.tree.leaves((terms, predictions))])

        here, steps = found(np.asarray(values)), np.eye(len(self.names), dtype=bool)
        ends = [np.asarray(self.from_normal(np.full(len(self.names), u))) for u in (-1.5, 1.5)]
        for name, step in zip(self.names, steps, strict=True):
            moved = (found(np.where(step, end, values)) for end in ends)
            if name not in self._switched_off() and all(np.array_equal(x, here) for x in moved):
                message = f"{name} is free, but has no effect on these data: it keeps its prior."
                warnings.warn(message, ModelWarning, stacklevel=3)

    def _require_free(self) -> None:
        if not self.names:
            raise InputError("No parameter is free: add a [free] table.")

    def _review(self, values: Any, once: bool = False) -> dict[str, float]:
        """ln L of each data set, with the warnings that only concrete values can give.

        `once` is for a caller that will not go on to `assess` many points.
        """
        signal, terms, *_ = (assess_once if once else assess)(self, self._vector(values))
        for one in self.data.values():
            one.review(signal)
        # A likelihood of the power has already said at which of its redshifts the gas is ionized.
        said = any(isinstance(one, OfPower) and one.warned.done for one in self.data.values())
        doubts = UNRESOLVED if said else UNRESOLVED | Fault.IONIZED
        for fault in doubts & (int(signal._status) if signal.ok else 0):
            warnings.warn(REASONS[fault], ModelWarning, stacklevel=3)
        ratio = signal.uv_light_ratio
        if ratio is not None and (largest := float(ratio.max())) > MOST_EXTRA_LIGHT:
            warnings.warn(
                f"Through their scatter, the galaxies give up to {largest:.2g} times the light of "
                "the star formation that heats and ionizes the gas. Set uv.conserve_light = true.",
                ModelWarning,
                stacklevel=3,
            )
        return {name: float(terms[name]) for name in self.data}

    def _sweep_grid(self) -> dict[str, Any]:
        grid = self._grid if "z" in self._grid else DEFAULT_GRID | self._grid
        usual = ["t21", *["delta_sq_21"] * ("k" in grid), *["uvlf"] * ("m_uv" in grid)]
        usual += ["bubble_sizes"] * ("r_bubble" in grid)
        return grid | {"outputs": self._outputs or usual}

    def _arguments(self) -> dict[str, Any]:
        """Those of `Model` that it was made with."""
        model = self.model
        physics = {
            "cosmology": model.cosmology,
            "mu": model.mu,
            "class_settings": model._theory.extra,
        }
        return self._grid | {"outputs": self._outputs} | physics | vars(model._settings)

    def _for_sweep(self) -> "Problem":
        """The same problem, with the model on its own grid."""
        return (
            with_field(self, "model", self.model._on_grid(**self._sweep_grid()))
            if self.data
            else self
        )

    def _case_text(self, values: Any = None) -> str:
        """The whole case at these values."""
        params, data, cosmology, mu = self._at(self.start if values is None else values)
        text = case_text(self.model._case(params, cosmology, mu), self._grid, self._outputs)
        found = {number.name: float(number.value) for number in nuisance(data)}
        return text + "\n" + tomli_w.dumps({"nuisance": found}) if found else text


class Assessment(NamedTuple):
    """One point, with a value for each data set."""

    signal: Signal
    terms: dict[str, Scalar]  # of ln L
    predictions: dict[str, Array]
    chi_sq: dict[str, Scalar]
    pointwise: dict[str, Array]


@jax.jit
def assessment(problem: Problem, values: Vector) -> Assessment:
    signal, data = problem.signal(values), problem._at(values)[1]
    predicted = problem._predictions(values, signal)
    found = (
        {name: getattr(one, method)(predicted[name]) for name, one in data.items()}
        for method in ("as_rows", "chi_sq", "pointwise")
    )
    return Assessment(signal, problem._terms(values, signal), *found)


# For the draws of a chain, and for a few points. Neither can be called under `jit`.
assess, assess_once = compiled_lightly(assessment), compiled_quickly(assessment)


def summed(terms: Mapping[str, Scalar]) -> Scalar:
    total = sum(terms.values())
    return jnp.where(jnp.isnan(total), -jnp.inf, total)


@jax.jit
def _log_likelihood(problem: Problem, values: Vector) -> Scalar:
    return summed(problem._terms(values))


@partial(jax.jit, static_argnums=0)
def _from_unit_cube(priors: Priors, u: Vector) -> Vector:
    return priors.from_scale(priors.quantile(u))


@jax.jit
def _log_posterior(problem: Problem, values: Vector) -> Scalar:
    return _log_likelihood(problem, values) + problem.log_prior(values)


@jax.jit
@partial(jax.value_and_grad, argnums=1)
def likelihood_and_slope(problem: Problem, scaled: Vector) -> Scalar:
    """ln L and its gradient, in the values on their priors' scales."""
    return _log_likelihood(problem, problem._priors.from_scale(scaled))


def outputs_at(problem: Problem, values: Vector) -> dict[str, jax.Array]:
    """The model's outputs, its flags, and its status."""
    signal = problem.signal(values)
    return {name: getattr(signal, name) for name in (*problem.model.outputs, *FLAGS, "_status")}
