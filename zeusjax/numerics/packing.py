"""A tree of arrays as few buffers, since a compiled call pays a microsecond for each argument."""

import dataclasses
import math
from typing import Any, Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from . import on_cpu

Tree = TypeVar("Tree")
Shape = tuple[int, ...]
LARGEST_PACKED = 4096  # numbers. Copying more out of the buffer would cost more than it saves.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Packed(Generic[Tree]):
    small: Float[Array, " number"]
    large: list[Array]
    layout: tuple[Any, tuple[Shape | None, ...]] = dataclasses.field(metadata={"static": True})

    def __reduce__(self) -> tuple:
        """A pickle holds the tree itself, since a Module's pickled structure does not load."""
        return pack, (self.unpacked(),)

    @jax.jit
    def unpacked(self) -> Tree:
        structure, shapes = self.layout
        ends = np.cumsum([math.prod(shape) for shape in shapes if shape is not None])
        small, large = iter(jnp.split(self.small, ends[:-1])), iter(self.large)
        leaves = [next(large) if s is None else next(small).reshape(s) for s in shapes]
        return jax.tree.unflatten(structure, leaves)


def pack(tree: Tree) -> Packed[Tree]:
    """For a tree of float64 arrays. Traced ones stay apart, so that those not used are dropped."""
    leaves, structure = jax.tree.flatten(tree)
    largest = LARGEST_PACKED if on_cpu() else 0  # elsewhere, each copy would be a kernel to launch
    shapes = tuple(
        None if isinstance(x, jax.core.Tracer) or x.size > largest else x.shape for x in leaves
    )
    pairs = list(zip(leaves, shapes, strict=True))
    small = np.concatenate(
        [[], *(np.asarray(x).ravel() for x, shape in pairs if shape is not None)]
    )
    large = [x for x, shape in pairs if shape is None]
    return Packed(jax.device_put(small), large, (structure, shapes))
