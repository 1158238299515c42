"""Kernels that wait for a cosmology.

A model is assembled once, as a tree that has a `Deferred` in the place of each kernel. `tabulate`
fills those in: when the model is built, and again in every call that moves the cosmology.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, Concatenate, ParamSpec, TypeVar, cast

import jax

from ..cosmology.linear import Linear

Arguments = ParamSpec("Arguments")
T = TypeVar("T")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Deferred:
    build: Callable = dataclasses.field(metadata={"static": True})
    arguments: tuple
    keywords: dict[str, Any]


def deferred(
    build: Callable[Concatenate[Linear, Arguments], T],
    *arguments: Arguments.args,
    **keywords: Arguments.kwargs,
) -> T:
    """Stands for `build(linear, *arguments)`. An argument may itself be deferred."""
    return cast(T, Deferred(build, arguments, keywords))


def tabulate(plan: T, linear: Linear, compiled: Callable = lambda build: build) -> T:
    """The tree with its kernels in this linear theory.

    `compiled` wraps each builder on its own, so that models on different grids share most of them.
    """

    def filled(node: Any) -> Any:
        if not isinstance(node, Deferred):
            return node
        arguments, keywords = tabulate((node.arguments, node.keywords), linear, compiled)
        return compiled(node.build)(linear, *arguments, **keywords)

    return jax.tree.map(filled, plan, is_leaf=lambda node: isinstance(node, Deferred))
