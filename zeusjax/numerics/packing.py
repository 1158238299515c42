"""A tree of arrays as few buffers, since a compiled call pays a microsecond for each argument."""

import dataclasses
import math
from typing import Any, Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

Tree = TypeVar("Tree")
LARGEST_PACKED = 4096  # numbers. Copying more out of the buffer would cost more than it saves.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Packed(Generic[Tree]):
    small: Float[Array, " number"]
    large: list[Array]
    layout: tuple[Any, tuple[tuple[int, ...], ...]] = dataclasses.field(metadata={"static": True})

    @jax.jit
    def unpacked(self) -> Tree:
        structure, shapes = self.layout
        ends = np.cumsum([math.prod(shape) for shape in shapes if _is_small(shape)])
        small, large = iter(jnp.split(self.small, ends[:-1])), iter(self.large)
        leaves = [next(small).reshape(s) if _is_small(s) else next(large) for s in shapes]
        return jax.tree.unflatten(structure, leaves)


def _is_small(shape: tuple[int, ...]) -> bool:
    return math.prod(shape) <= LARGEST_PACKED


def pack(tree: Tree) -> Packed[Tree]:
    """For a tree of concrete float64 arrays."""
    leaves, structure = jax.tree.flatten(tree)
    small = np.concatenate([np.asarray(x).ravel() for x in leaves if _is_small(x.shape)])
    large = [x for x in leaves if not _is_small(x.shape)]
    return Packed(jax.device_put(small), large, (structure, tuple(x.shape for x in leaves)))
