"""What every likelihood has in common, their sum, and a user's own."""

import math
import warnings
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...core.errors import InputError, InputTypeError, ModelWarning
from ...inputs.axes import Z_USUAL, checked_axis
from ...numerics import AnyArray, Scalar
from ...pipeline.outputs import OUTPUTS
from ...signal import Signal

MOST_IONIZED = 0.2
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
    arguments = {"z": needs.z if needs.z.size else [Z_USUAL], "outputs": needs.outputs}
    if needs.k.size:
        arguments["k"] = needs.k
    if needs.bins.size:
        arguments |= {"z_uv": needs.z_uv, "m_uv": needs.bins[:, 0], "m_uv_width": needs.bins[:, 1]}
    return arguments


class Likelihood(eqx.Module):
    """`likelihood(signal)` is ln L, up to a constant, and -inf where the signal is not `ok`."""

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

    def __add__(self, other: "Likelihood") -> "Joint":
        return Joint((*parts(self), *parts(other)))


class Joint(Likelihood):
    """The sum of independent likelihoods."""

    terms: tuple[Likelihood, ...]

    def needs(self) -> Needs:
        return merged(term.needs() for term in self.terms)

    def __call__(self, signal: Signal) -> Scalar:
        return jnp.sum(jnp.stack([term(signal) for term in self.terms]))


def parts(likelihood: Any) -> tuple[Likelihood, ...]:
    if not isinstance(likelihood, Likelihood):
        raise InputTypeError(f"{likelihood!r} is no likelihood. Wrap a function in Custom.")
    return likelihood.terms if isinstance(likelihood, Joint) else (likelihood,)


class Custom(Likelihood):
    """A user's own `function(signal) -> ln L`.

    Its signal has these redshifts, wavenumbers and outputs, in the order given.
    """

    function: Callable[[Signal], Scalar] = eqx.field(static=True)
    outputs: tuple[str, ...] = eqx.field(static=True)
    z: Rows
    k: Rows

    def __init__(
        self,
        function: Callable[[Signal], Scalar],
        *,
        z: Any,
        k: Any = None,
        outputs: Iterable[str] | None = None,
    ) -> None:
        usual = ["t21"] if k is None else ["t21", "delta_sq_21"]
        self.function = function
        self.outputs = (outputs,) if isinstance(outputs, str) else tuple(outputs or usual)
        self.z, self.k = checked_axis("z", z), NOTHING if k is None else checked_axis("k", k)

    def needs(self) -> Needs:
        return Needs(self.outputs, np.asarray(self.z), np.asarray(self.k))

    def predict(self, signal: Signal) -> Float[Array, " row"]:
        """All that the function reads, in one vector."""
        axes = ((name, getattr(self, name)) for name in ("z", "k"))
        places = {name: place(getattr(signal, name), at) for name, at in axes if at.size}
        found = []
        for name in self.outputs:
            values = output(signal, name)
            for axis, dim in enumerate(OUTPUTS[name].dims):
                values = jnp.take(values, places[dim], axis)
            found.append(jnp.ravel(values))
        return jnp.concatenate(found)

    def compare(self, predicted: Float[Array, " row"]) -> Scalar:
        asked: dict[str, Any] = {"z": self.z, "k": self.k if self.k.size else None}
        for name in self.outputs:
            shape = tuple(len(asked[dim]) for dim in OUTPUTS[name].dims)
            values, predicted = jnp.split(predicted, [math.prod(shape)])
            asked[name] = values.reshape(shape)
        return jnp.reshape(self.function(Signal(ok=jnp.array(True), **asked)), ())


def has_bubbles(signal: Signal) -> bool:
    return signal._case is not None and signal._case.settings.bubbles


def output(signal: Signal, name: str) -> Array:
    if (found := getattr(signal, name)) is None:
        raise InputError(f"This likelihood needs {name}. Build Model(**likelihood.grid()).")
    return found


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


def read(signal: Signal, name: str, *places: Array) -> Array:
    return output(signal, name).at[places].get(mode="fill", fill_value=np.nan)


class Once:
    """A flag that a static field can hold, since all compare equal."""

    done = False

    def __hash__(self) -> int:
        return 0

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Once)


class OfPower(Likelihood):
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
        if has_bubbles(signal):
            return
        ionized = 1 - np.asarray(read(signal, "x_hi", place(signal.z, self.z)))
        if (ionized > MOST_IONIZED).any():
            self.warned.done, worst = True, ionized.argmax()
            warnings.warn(
                f"The gas is {ionized[worst]:.0%} ionized at z = {self.z[worst]:.3g}. The model "
                "has no ionized bubbles, so its power spectrum is not reliable there: set "
                "bubbles = true in [model].",
                ModelWarning,
                stacklevel=3,
            )
