"""What every likelihood has in common, and their sum."""

import warnings
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...core.errors import InputError, InputTypeError, ModelWarning
from ...core.status import MOST_IONIZED, Fault
from ...inputs.axes import Z_USUAL
from ...inputs.case import Case
from ...inputs.ranges import Bounds, Number
from ...inputs.trees import numbers, replace
from ...numerics import AnyArray, Scalar
from ...pipeline.outputs import OUTPUTS
from ...signal import Signal

Rows = Float[AnyArray, " row"]
LONGEST_REPEATING = 200  # a shorter grid keeps a point for each row, in their order
NOTHING = np.empty(0)


class Needs(NamedTuple):
    """What a likelihood reads from a signal."""

    outputs: tuple[str, ...]
    z: np.ndarray = NOTHING
    k: np.ndarray = NOTHING
    z_uv: np.ndarray = NOTHING
    bins: np.ndarray = NOTHING.reshape(0, 2)  # centre and width, in magnitudes
    r_bubble: np.ndarray = NOTHING
    bands: np.ndarray = NOTHING.reshape(0, 2)  # the ends of each, in keV
    radio_frequency: np.ndarray = NOTHING


class Shown(NamedTuple):
    """Data for a figure. Without errors they are upper limits."""

    x: np.ndarray
    y: np.ndarray
    error: np.ndarray | None  # below and above
    group: np.ndarray  # the redshift of each curve
    x_label: str
    y_label: str
    logarithmic: bool = False


def merged(needs: Iterable[Needs]) -> Needs:
    outputs, *grids = zip(*needs, strict=True)
    unique = (np.unique(np.concatenate(parts), axis=0) for parts in grids)
    return Needs(tuple(dict.fromkeys(sum(outputs, ()))), *unique)


def grid_arguments(needs: Needs) -> dict[str, Any]:
    """The arguments of the smallest Model that meets these needs."""
    if max(len(needs.z), len(needs.k), len(needs.bins), len(needs.z_uv)) > LONGEST_REPEATING:
        needs = merged([needs])
    arguments = {
        "z": needs.z if needs.z.size else [Z_USUAL],
        "outputs": needs.outputs or ("hubble",),
    }
    if needs.k.size:
        arguments["k"] = needs.k
    if needs.bins.size:
        arguments |= {"z_uv": needs.z_uv, "m_uv": needs.bins[:, 0], "m_uv_width": needs.bins[:, 1]}
    others = {"r_bubble": needs.r_bubble, "radio_frequency": needs.radio_frequency}
    others |= {"xray_min": needs.bands[:, 0], "xray_max": needs.bands[:, 1]}
    return arguments | {name: axis for name, axis in others.items() if axis.size}


class Term(eqx.Module):
    """A term of ln L. `likelihood(signal)` gives it, or -inf where the signal is not `ok`."""

    __hash__ = object.__hash__  # so that `jax.jit` takes it
    __eq__ = object.__eq__  # type: ignore[assignment]

    def needs(self) -> Needs:
        raise NotImplementedError

    def predict(self, signal: Signal) -> Float[Array, " row"]:
        """The model at the data's points."""
        raise NotImplementedError

    def compare(self, predicted: Float[Array, " row"]) -> Scalar:
        """ln L of a prediction."""
        raise NotImplementedError

    def chi_sq(self, predicted: Float[Array, " row"]) -> Scalar:
        """The misfit alone, without any term for the size of the errors."""
        return 0.0 - 2 * self.compare(predicted)

    def ln_constant(self) -> float:
        """What makes ln L the logarithm of a density of the data, in the model's units."""
        return 0.0

    def pointwise(self, predicted: Float[Array, " row"]) -> Float[Array, " point"]:
        """ln of the density of each point, given all the others."""
        raise NotImplementedError

    def p_value(self, chi_sq: np.ndarray) -> np.ndarray:
        """The chance of a larger chi^2, for new data from the same model."""
        return np.full_like(chi_sq, np.nan)

    def as_rows(self, predicted: Float[Array, " row"]) -> Float[Array, " row"]:
        """A prediction as one vector."""
        return predicted

    def nuisance(self) -> dict[str, Number]:
        """Its own parameters: the scalars with physical bounds."""
        return {n.name: n for n in numbers(self) if n.bounds != Bounds() and np.ndim(n.value) == 0}

    def with_values(self, values: Mapping[str, Any]) -> Self:
        return replace(self, values)

    def shown(self) -> Shown | None:
        return None

    def prepared(self, free: Iterable[str]) -> Self:
        """The same likelihood, ready for these nuisance parameters of its own to vary."""
        return self

    def grid(self) -> dict[str, Any]:
        """Arguments for a Model whose signal this can read: `Model(**likelihood.grid())`."""
        return grid_arguments(self.needs())

    def __call__(self, signal: Signal) -> Scalar:
        def finite(output: Array | None) -> Array | None:  # keeps NaN out of the gradient
            return None if output is None else jnp.where(signal.ok, output, 1.0)

        safe = eqx.tree_at(
            lambda s: [getattr(s, name) for name in OUTPUTS],
            signal,
            [finite(getattr(signal, name)) for name in OUTPUTS],
            is_leaf=lambda leaf: leaf is None,
        )
        if not isinstance(signal.ok, jax.core.Tracer):
            self.review(signal)
        return jnp.where(signal.ok, self.compare(self.predict(safe)), -jnp.inf)

    def review(self, signal: Signal) -> None:
        """Warn if the model does not apply to these data, for this concrete signal."""

    def __add__(self, other: "Term") -> "Joint":
        return Joint((*parts(self), *parts(other)))


class Joint(Term):
    """The sum of independent likelihoods."""

    terms: tuple[Term, ...]

    def needs(self) -> Needs:
        return merged(term.needs() for term in self.terms)

    def __call__(self, signal: Signal) -> Scalar:
        return jnp.sum(jnp.stack([term(signal) for term in self.terms]))


def parts(likelihood: Any) -> tuple[Term, ...]:
    if not isinstance(likelihood, Term):
        raise InputTypeError(f"{likelihood!r} is no likelihood. Wrap a function in Custom.")
    return likelihood.terms if isinstance(likelihood, Joint) else (likelihood,)


def output(signal: Signal, name: str) -> Array:
    if (found := getattr(signal, name)) is None:
        raise InputError(f"This likelihood needs {name}. Build Model(**likelihood.grid()).")
    return found


def case_of(signal: Signal) -> Case:
    if signal._case is None:
        raise InputError("This likelihood needs a signal that a Model gave, with its parameters.")
    return signal._case


def place(grid: Array | None, values: AnyArray) -> Array:
    """Where each value is in a signal's grid. A missing one is an error, or traced, reads NaN."""
    if grid is None:
        raise InputError("The signal lacks a grid of the data. Build Model(**likelihood.grid()).")
    distance = jnp.abs(jnp.expand_dims(grid, range(values.ndim)) - values[..., None])
    found = distance.min(axis=-1) <= 1e-9
    if not isinstance(found, jax.core.Tracer) and not found.all():
        missing = np.asarray(values)[~np.asarray(found)][0]
        raise InputError(f"The signal's grid lacks {missing:g}. Build Model(**likelihood.grid()).")
    return jnp.where(found, distance.argmin(axis=-1), len(grid))


def at_places(values: Array, *places: Array) -> Array:
    return values.at[places].get(mode="fill", fill_value=np.nan)


def read(signal: Signal, name: str, *places: Array) -> Array:
    return at_places(output(signal, name), *places)


class Once:
    """A flag that a static field can hold, since all compare equal."""

    done = False

    def __hash__(self) -> int:
        return 0

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Once)


class OfPower(Term):
    """A likelihood of the power spectrum, which needs bubbles where the gas is ionized."""

    z: Rows
    k: Rows
    warned: Once = eqx.field(static=True, repr=False)

    def needs(self) -> Needs:
        return Needs(("delta_sq_21", "x_hi"), np.asarray(self.z), np.asarray(self.k))

    def predict(self, signal: Signal) -> Float[Array, " row"]:
        return read(signal, "delta_sq_21", place(signal.z, self.z), place(signal.k, self.k))

    def review(self, signal: Signal) -> None:
        if self.warned.done or signal.x_hi is None or isinstance(signal.x_hi, jax.core.Tracer):
            return
        if signal._status is not None and not int(signal._status) & Fault.IONIZED:
            return
        ionized = 1 - np.asarray(read(signal, "x_hi", place(signal.z, self.z)))
        if (ionized > MOST_IONIZED).any():
            self.warned.done, worst = True, ionized.argmax()
            warnings.warn(
                f"The gas is {ionized[worst]:.0%} ionized at z = {self.z[worst]:.3g}. The model "
                "has no ionized bubbles, so its power spectrum is wrong there: set "
                'physics = "full", or bubbles = true.',
                ModelWarning,
                stacklevel=3,
            )
