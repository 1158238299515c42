"""Trees of named numbers: declaring them, finding them by dotted name, and replacing them."""

import dataclasses
import inspect
from collections.abc import Iterator, Mapping
from functools import cache
from typing import Any, Self

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from ..core.errors import InputError, InputTypeError, unknown_name
from .conversion import as_float
from .printing import readable
from .ranges import ANY, Bounds, Interval, Number

MANY_VALUES = " For many values, use zeusjax.inference.batch, or zeusjax.inference.sweep."


def number(
    default: float | None, physical: Interval = ANY, promised: Interval = ANY, unit: str = ""
) -> Any:
    """Declare a differentiable scalar. With a default of None it may be unset."""
    bounds = Bounds(physical, promised, unit)
    return eqx.field(default=default, kw_only=True, metadata={"bounds": bounds})


def group(kind: type) -> Any:
    """Declare a branch of the tree."""
    return eqx.field(default_factory=kind, kw_only=True)


def slot(arguments: str) -> Any:
    """Declare a place for a module that is called with these. None means the built-in physics."""
    return eqx.field(default=None, kw_only=True, metadata={"slot": arguments})


@jax.tree_util.register_pytree_with_keys_class
class Processes(dict):
    """Modules under the names that a user gave them, which are also its attributes."""

    def __getattr__(self, name: str) -> Any:
        if name not in self:
            raise AttributeError(name)
        return self[name]

    def tree_flatten_with_keys(self) -> tuple[list, tuple[str, ...]]:
        names = tuple(sorted(self))
        return [(jax.tree_util.GetAttrKey(name), self[name]) for name in names], names

    @classmethod
    def tree_unflatten(cls, names: tuple[str, ...], modules: Any) -> Self:
        return cls(zip(names, modules, strict=True))


PROCESS = slot("gas")


def _check_call(name: str, method: Any, arguments: str, title: str = "__call__") -> None:
    signature = inspect.signature(method)
    try:
        signature.bind(*arguments.split(", "))
    except TypeError:
        given = ", ".join(["self", *signature.parameters])
        raise InputTypeError(
            f"{name} must have {title}(self, {arguments}), but has {title}({given})."
        ) from None


def _as_processes(name: str, modules: Any) -> Processes:
    if not isinstance(modules, Mapping | None):
        raise InputTypeError(f'Give the process a name, as in {{"{name}.cooling": module}}.')
    found = Processes()
    for key, module in (modules or {}).items():
        if not isinstance(key, str) or not key.isidentifier() or hasattr(Processes, key):
            raise InputError(f"{key!r} cannot name a process. Choose another single word.")
        if callable(start := getattr(module, "start", None)):
            _check_call(f"{name}.{key}", start, "gas", "start")
        if module is not None:
            arguments = "gas, state" if callable(start) else "gas"
            found[key] = _as_module(f"{name}.{key}", module, arguments)
    return found


def _as_module(name: str, module: Any, arguments: str) -> Any:
    if module is None:
        return None
    if not isinstance(module, eqx.Module) or not callable(module):
        raise InputTypeError(
            f"{name} must be an instance of an equinox Module with __call__(self, {arguments}), "
            f"not {module!r}."
        )
    _check_call(name, type(module).__call__.__get__(module), arguments)

    def convert(path: Any, leaf: Any) -> Array:
        label = name + jax.tree_util.keystr(path)
        if isinstance(leaf, str | bool) or callable(leaf):
            raise InputTypeError(f"{label} is not a number: declare it eqx.field(static=True).")
        return as_float(label, leaf, None)

    return jax.tree.map_with_path(convert, module)


def _converted(name: str, field: dataclasses.Field, value: Any, old: Any) -> Any:
    """`value`, checked and converted for a field that now holds `old`."""
    if field.metadata.get("slot"):
        return _as_module(name, value, field.metadata["slot"])
    if field.default_factory is Processes:
        return _as_processes(name, value)
    unset = value is None or (isinstance(value, str) and value == "none")  # TOML has no None
    if "bounds" in field.metadata and field.default is None and np.ndim(old) == 0 and unset:
        return None
    if "bounds" in field.metadata or eqx.is_array(old):
        return as_float(name, value, np.shape(old), "" if np.ndim(old) else MANY_VALUES)
    if field.type == bool | None and value is not None:
        old = False
    if isinstance(old, float) and type(value) is int:
        return float(value)
    if old is not None and not isinstance(value, type(old)):
        kind = "true or false" if isinstance(old, bool) else f"a {type(old).__name__}"
        raise InputTypeError(f"{name} must be {kind}, not {value!r}.")
    return value


def fields_of(node: Any) -> dict[str, dataclasses.Field]:
    if isinstance(node, Processes):
        return dict.fromkeys(node, PROCESS)
    return {f.name: f for f in dataclasses.fields(node)} if isinstance(node, eqx.Module) else {}


def dotted_names(tree: Any, prefix: str = "") -> Iterator[str]:
    """Every name that `replace` accepts."""
    for name, field in fields_of(tree).items():
        value = getattr(tree, name)
        if field.metadata.get("slot") or not isinstance(value, eqx.Module):
            yield prefix + name
        yield from dotted_names(value, f"{prefix}{name}.")


def slot_names(kind: type, prefix: str = "") -> Iterator[str]:
    """The dotted name of every place for a physics module."""
    for field in dataclasses.fields(kind):
        if field.metadata.get("slot"):
            yield prefix + field.name
        elif isinstance(field.default_factory, type) and field.default_factory is not Processes:
            yield from slot_names(field.default_factory, f"{prefix}{field.name}.")


def numbers(tree: Any, prefix: str = "") -> Iterator[Number]:
    """Every number in a tree, with its dotted name and bounds."""
    for name, field in fields_of(tree).items():
        value = getattr(tree, name)
        if isinstance(value, eqx.Module | Processes):
            yield from numbers(value, f"{prefix}{name}.")
        elif not field.metadata.get("static"):
            bounds = field.metadata.get("bounds", Bounds())
            for path, leaf in jax.tree.leaves_with_path(value):
                yield Number(prefix + name + jax.tree_util.keystr(path), leaf, bounds)


@cache
def _defaults(kind: type) -> dict[str, Any]:
    return {f.name: f.default for f in dataclasses.fields(kind) if f.default is None}


def unchecked(kind: type, **values: Any) -> Any:
    """A Module with these fields, made without its constructor, which takes 100 microseconds."""
    made: Any = object.__new__(kind)
    vars(made).update(_defaults(kind), **values)
    return made


def with_field(node: Any, name: str, value: Any) -> Any:
    """A copy of a Module with one field changed, unchecked."""
    if isinstance(node, Processes):
        return Processes(node | {name: value})
    return unchecked(type(node), **vars(node) | {name: value})


def replace(tree: Any, updates: Mapping[str, Any], prefix: str = "") -> Any:
    """A copy of `tree` with new values. Names start with `prefix`, which may be left out."""
    if not isinstance(updates, Mapping) or not all(isinstance(name, str) for name in updates):
        raise InputTypeError('replace takes a mapping of names, such as {"pop3.epsilon": 3e-3}.')

    def put(node: Any, path: list[str], name: str) -> Any:
        key, *rest = path
        if isinstance(node, Processes) and not rest:
            others = {other: module for other, module in node.items() if other != key}
            return Processes(others | _as_processes(name.rpartition(".")[0], {key: updates[name]}))
        field = fields_of(node).get(key)
        if field is None:
            raise unknown_name("parameter", name, dotted_names(tree, prefix))
        old = getattr(node, key)
        new = put(old, rest, name) if rest else _converted(name, field, updates[name], old)
        return with_field(node, key, new)

    # Modules go in first, so that their own fields can be set in the same call.
    for name in sorted(updates, key=lambda name: name.count(".")):
        tree = put(tree, name.removeprefix(prefix).split("."), name)
    return tree


class Parameters(eqx.Module):
    """An immutable tree whose numbers are float64 arrays."""

    def __post_init__(self) -> None:
        for name, field in fields_of(self).items():
            value = getattr(self, name)
            if field.default is not dataclasses.MISSING:
                setattr(self, name, _converted(name, field, value, field.default))
            elif field.default_factory is Processes:
                setattr(self, name, _as_processes(name, value))
            elif isinstance(kind := field.default_factory, type) and not isinstance(value, kind):
                raise InputError(
                    f"{name} must be a {kind.__name__}. To set its numbers, call "
                    f'.replace({{"{name}.NAME": value}}).'
                )

    def __repr__(self) -> str:
        return readable(self)

    def replace(self, updates: Mapping[str, Any]) -> Self:
        """A copy with new numbers or physics modules, given by dotted name."""
        return replace(self, updates)
