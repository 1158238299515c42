"""Users' own likelihoods: a class to derive from, and a wrapper for a function."""

import inspect
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...core.errors import InputError, InputTypeError, unknown_name
from ...inputs.axes import checked_axis, checked_bands
from ...inputs.conversion import as_float
from ...inputs.params import Cosmology, Params
from ...inputs.ranges import Bounds, Number
from ...inputs.trees import numbers, replace, unchecked, with_field
from ...numerics import Scalar
from ...pipeline.outputs import GRID_NAMES, OUTPUTS, PAIRED
from ...signal import Signal
from .base import NOTHING, Needs, Term, case_of, output, place

USUAL = {"z": "t21", "k": "delta_sq_21", "m_uv": "uvlf", "r_bubble": "bubble_sizes"}
USUAL |= {"xray_min": "xray_background", "radio_frequency": "radio_background"}


class Asked(NamedTuple):
    """All that a user's likelihood reads."""

    outputs: dict[str, Array]
    params: Params
    cosmology: Cosmology


def call_with(function: Callable, signal: Signal, **available: Any) -> Any:
    """A user's function, with those of these that it names. A first other one is the signal."""
    parameters = inspect.signature(function).parameters.values()
    takes_any = any(one.kind is one.VAR_KEYWORD for one in parameters)
    names = [one.name for one in parameters if one.kind is not one.VAR_KEYWORD]
    given = {name: value for name, value in available.items() if takes_any or name in names}
    if "signal" in names:
        return function(signal=signal, **given)
    return function(*[signal] * (bool(names) and names[0] not in given), **given)


def _axes(grid: Mapping[str, Any]) -> dict[str, Any]:
    """The grids that are given, with those that follow from them."""
    for name in grid.keys() - {*GRID_NAMES, "outputs"}:
        raise unknown_name("name in a likelihood's grid:", name, [*GRID_NAMES, "outputs"])
    axes = {name: grid[name] for name in GRID_NAMES if grid.get(name) is not None}
    return ({"z_uv": axes.get("z"), "m_uv_width": 0.5} if "m_uv" in axes else {}) | axes


def _outputs(grid: Mapping[str, Any]) -> tuple[str, ...]:
    axes, names = _axes(grid), grid.get("outputs")
    names = [USUAL[axis] for axis in USUAL if axis in axes] if names is None else names
    names = (names,) if isinstance(names, str) else tuple(names)
    for name in names:
        if name not in OUTPUTS:
            raise unknown_name("output", name, OUTPUTS)
        for dim in (dim for dim in OUTPUTS[name].dims if axes.get(dim) is None):
            raise InputError(f"A likelihood of {name} needs a grid of {dim}.")
    return names


class Likelihood(Term):
    """The base of your own likelihood, an equinox Module.

    Define `grid` and `log_likelihood`. Each field that is one number is a nuisance parameter, and
    may be free as `"NAME.field"`. Keep data in arrays, and declare any other field static.
    """

    def grid(self) -> dict[str, Any]:
        """The `outputs` that it reads, and their grids, by the names of `Model`."""
        return {}

    def log_likelihood(self, signal: Signal, params: Params, cosmology: Cosmology) -> Any:
        """ln L, or a vector of independent terms. The signal is on `grid`, in its order.

        Normalise it, if the evidence is to be compared between different data or errors.
        """
        raise InputError(f"{type(self).__name__} must define log_likelihood.")

    def needs(self) -> Needs:
        outputs, axes = _outputs(self.grid()), _axes(self.grid())
        found = {name: checked_axis(name, values) for name, values in axes.items()}
        if "xray_min" in found:
            found["bands"] = np.column_stack(
                checked_bands(found.pop("xray_min"), found.pop("xray_max", NOTHING))
            )
        if "m_uv" not in found:
            return Needs(outputs, **{n: x for n, x in found.items() if n in Needs._fields})
        if len(width := found.pop("m_uv_width")) not in (1, len(centre := found.pop("m_uv"))):
            raise InputError(f"m_uv_width has {len(width)} values, for {len(centre)} of m_uv.")
        return Needs(outputs, bins=np.column_stack(np.broadcast_arrays(centre, width)), **found)

    def _own_axes(self) -> dict[str, Array]:
        axes = {n: jnp.atleast_1d(jnp.asarray(x, float)) for n, x in _axes(self.grid()).items()}
        if "m_uv" in axes:
            axes["m_uv_width"] = jnp.broadcast_to(axes["m_uv_width"], axes["m_uv"].shape)
        return axes

    def predict(self, signal: Signal) -> Asked:  # type: ignore[override]
        axes, found = self._own_axes(), {}
        for name in _outputs(self.grid()):
            values = output(signal, name)
            for axis, dim in enumerate(OUTPUTS[name].dims):
                grid, wanted = getattr(signal, dim), axes[dim]
                if second := PAIRED.get(dim):
                    grid, wanted = grid + 1j * getattr(signal, second), wanted + 1j * axes[second]
                values = jnp.take(values, place(grid, wanted), axis)
            found[name] = values
        case = case_of(signal)
        return Asked(found, case.params, case.cosmology)

    def pointwise(self, predicted: Asked) -> Float[Array, " point"]:  # type: ignore[override]
        signal = unchecked(Signal, ok=jnp.array(True), **self._own_axes(), **predicted.outputs)
        found = call_with(
            self.log_likelihood, signal, params=predicted.params, cosmology=predicted.cosmology
        )
        return jnp.ravel(as_float(f"The ln L of {type(self).__name__}", found, None))

    def compare(self, predicted: Asked) -> Scalar:  # type: ignore[override]
        return jnp.sum(self.pointwise(predicted))

    def chi_sq(self, predicted: Asked) -> Scalar:  # type: ignore[override]
        return 0.0 - 2 * self.compare(predicted)

    def as_rows(self, predicted: Asked) -> Float[Array, " row"]:  # type: ignore[override]
        return jnp.concatenate(
            [jnp.ravel(x) for x in predicted.outputs.values()] or [self.pointwise(predicted)]
        )

    def nuisance(self) -> dict[str, Number]:
        return {n.name: n for n in numbers(self) if np.ndim(n.value) == 0 and "[" not in n.name}

    def with_values(self, values: Mapping[str, Any]) -> Self:
        return replace(self.prepared(()), values)

    def prepared(self, free: Iterable[str]) -> Self:
        def convert(path: Any, leaf: Any) -> Any:
            name = type(self).__name__ + jax.tree_util.keystr(path)
            if isinstance(leaf, str | bool) or callable(leaf):
                raise InputTypeError(f"{name} is not a number: declare it eqx.field(static=True).")
            return leaf if eqx.is_array(leaf) and np.ndim(leaf) else as_float(name, leaf, None)

        return jax.tree.map_with_path(convert, self)


class Custom(Likelihood):
    """A function that gives ln L, or a vector of independent terms.

    Its first argument is a signal with these grids and outputs, in the order given. It also gets
    `params`, `cosmology` and its nuisance parameters, if it has arguments of those names.

    Args:
        function: If it is an equinox Module, its numbers are nuisance parameters too.
        nuisance: Their names and values, such as `{"gain": 1.0}`.
    """

    function: Callable | None = eqx.field(static=True)
    module: Callable | None  # in its place, a function with parameters
    outputs: tuple[str, ...] = eqx.field(static=True)
    axes: dict[str, np.ndarray]
    values: dict[str, Scalar]

    def __init__(
        self,
        function: Callable,
        *,
        z: Any = None,
        k: Any = None,
        outputs: Iterable[str] | None = None,
        z_uv: Any = None,
        m_uv: Any = None,
        m_uv_width: Any = None,
        r_bubble: Any = None,
        xray_min: Any = None,
        xray_max: Any = None,
        radio_frequency: Any = None,
        nuisance: Mapping[str, float] | None = None,
    ) -> None:
        given = {
            "z": z,
            "k": k,
            "z_uv": z_uv,
            "m_uv": m_uv,
            "m_uv_width": m_uv_width,
            "r_bubble": r_bubble,
            "xray_min": xray_min,
            "xray_max": xray_max,
            "radio_frequency": radio_frequency,
        }
        self.axes = {
            name: checked_axis(name, axis) for name, axis in given.items() if axis is not None
        }
        self.outputs = _outputs(self.axes | {"outputs": outputs or None})
        has_numbers = isinstance(function, eqx.Module) and all(
            eqx.is_array_like(leaf) and not isinstance(leaf, bool)
            for leaf in jax.tree.leaves(function)
        )
        self.function, self.module = (None, function) if has_numbers else (function, None)
        self.values = {name: as_float(name, value) for name, value in (nuisance or {}).items()}
        if self.values:
            try:
                inspect.signature(function).bind_partial(**self.values)
            except TypeError as error:
                raise InputError(f"The function of Custom {error}.") from None

    def grid(self) -> dict[str, Any]:
        return {**self.axes, "outputs": self.outputs}

    def log_likelihood(self, signal: Signal, params: Params, cosmology: Cosmology) -> Any:
        function: Any = self.function or self.module
        return call_with(function, signal, params=params, cosmology=cosmology, **self.values)

    def nuisance(self) -> dict[str, Number]:
        own = {
            n.name: n for n in numbers(self.module) if np.ndim(n.value) == 0 and "[" not in n.name
        }
        return own | {name: Number(name, value, Bounds()) for name, value in self.values.items()}

    def with_values(self, values: Mapping[str, Any]) -> Self:
        ready = self.prepared(())
        named = {name: as_float(name, values.get(name, old)) for name, old in self.values.items()}
        module = replace(ready.module, {n: x for n, x in values.items() if n not in named})
        return with_field(with_field(ready, "values", named), "module", module)
