"""Tuples whose entries have names, and whose last entries may be missing."""

from typing import Any, ClassVar, Self, TypeVar

import jax

T = TypeVar("T")


class Named(tuple[T, ...]):
    """A pytree. A model without some field leaves it out, and so pays nothing for it."""

    names: ClassVar[tuple[str, ...]]

    def __new__(cls, *values: T) -> Self:
        return super().__new__(cls, values)

    def __getnewargs__(self) -> tuple:
        return tuple(self)

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        jax.tree_util.register_pytree_node_class(cls)

    def tree_flatten(self) -> tuple[tuple[T, ...], None]:
        return tuple(self), None

    @classmethod
    def tree_unflatten(cls, _: None, values: Any) -> Self:
        return cls(*values)

    def by_name(self) -> dict[str, T]:
        return dict(zip(self.names, self, strict=False))
