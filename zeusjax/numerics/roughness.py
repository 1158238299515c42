"""Whether values on even nodes are smooth enough to be interpolated."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

ORDER = 6  # of the differences, which is that of the splines' error


def roughness_rows(
    nodes: Float[np.ndarray, " node"], last: float, joints: Sequence[float]
) -> Float[np.ndarray, "row node"]:
    """Differences that are about the error of interpolation, at each node up to `last`.

    None reaches across a joint between two splines.
    """
    first, middle, end = nodes[:-ORDER], nodes[ORDER // 2 : -ORDER // 2], nodes[ORDER:]
    across = np.any([(first + 1e-9 < joint) & (joint < end - 1e-9) for joint in joints], axis=0)
    return np.diff(np.eye(len(nodes)) / 2**ORDER, ORDER, axis=0)[(middle <= last) & ~across]
