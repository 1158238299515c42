"""What is found now against what a release recorded. Additions pass, and losses do not."""

from pathlib import Path

import numpy as np

from ..accuracy import COMPONENTS, SHOWN_BY_Z, SPECTRA_21, tolerance

FIRST, SECOND = (Path(__file__).parent / name for name in "12")


def assert_kept(found, recorded, numbers=False, where=""):
    """Nested tables have every recorded name, shape, text and flag, and no new NaN.

    Their numbers may move, unless they are inputs, for which `numbers` is true.
    """
    if isinstance(recorded, dict):
        for name, value in recorded.items():
            assert name in found, f"{where}/{name} is lost"
            assert_kept(found[name], value, numbers, f"{where}/{name}")
        return
    found, recorded = np.asarray(found), np.asarray(recorded)
    assert found.shape == recorded.shape, where
    if recorded.dtype.kind not in "fi":
        assert found.tolist() == recorded.tolist(), where
    elif numbers:
        np.testing.assert_allclose(found, recorded, rtol=1e-12, err_msg=where)
    else:
        assert np.isfinite(found)[np.isfinite(recorded)].all(), where


def assert_within_tolerances(found, recorded, z=0.0):
    """The outputs of the paper's model, by name, are as near as its tolerances promise."""
    names = [name for name in (*SHOWN_BY_Z, *SPECTRA_21, *COMPONENTS) if name in recorded]
    assert names
    right = {"sfrd_pop2": 0} | {name: np.asarray(recorded[name]) for name in names}
    for name in names:
        rows = np.broadcast_to(z, len(right[name]))
        allowed = tolerance(name, right, rows, np.zeros(1))
        assert (np.abs(np.asarray(found[name]) - right[name]) <= allowed).all(), name
