"""Many evaluations of one function, shared among this process's devices."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, Mesh, PartitionSpec
from jaxtyping import PyTree

from ...core.errors import InputError

# Points that one `vmap` takes at a time. On a CPU more would only spill out of the cache.
CHUNK = {"cpu": 1}
ACCELERATOR_CHUNK = 256


@partial(jax.jit, static_argnames=("function", "devices", "chunk"))
def _mapped(
    function: Callable, shared: PyTree, points: PyTree, devices: tuple, chunk: int
) -> PyTree:
    def on_device(shared: PyTree, points: PyTree) -> PyTree:
        return jax.lax.map(
            partial(function, shared), points, batch_size=chunk if chunk > 1 else None
        )

    mesh = Mesh(np.array(devices), ("point",), axis_types=(AxisType.Auto,))
    split = PartitionSpec("point")
    specs: dict[str, Any] = {"in_specs": (PartitionSpec(), split), "out_specs": split}
    return jax.shard_map(on_device, mesh=mesh, check_vma=False, **specs)(shared, points)


def _chunk() -> int:
    return CHUNK.get(jax.local_devices()[0].platform, ACCELERATOR_CHUNK)


def points_at_once() -> int:
    return _chunk() * jax.local_device_count()


def batch(
    function: Callable[[Any, Any], PyTree], shared: PyTree, points: PyTree, chunk: int | None = None
) -> PyTree:
    """`function(shared, point)` for each point along the first axis of `points`.

    It equals `vmap`, but its working memory does not grow with the number of points, and it uses
    every local device. Pass the model as `shared`, and the same function each time.

    Args:
        chunk: The number of points that a device evaluates at once.
    """
    sizes = {np.shape(leaf)[:1] for leaf in jax.tree.leaves(points)}
    if len(sizes) != 1 or sizes & {(), (0,)}:
        raise InputError("Every array of points must have the same, non-empty first axis.")
    ((count,),) = sizes
    devices = tuple(jax.local_devices()[:count])
    chunk = min(chunk or _chunk(), -(-count // len(devices)))
    if not (extra := -count % (chunk * len(devices))):
        return _mapped(function, shared, points, devices, chunk)
    padded = jax.tree.map(lambda x: jnp.concatenate([x, jnp.repeat(x[-1:], extra, axis=0)]), points)
    return jax.tree.map(lambda x: x[:count], _mapped(function, shared, padded, devices, chunk))
