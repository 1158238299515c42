"""The full model against runs of 21cmFAST 4. `benchmarks/simulations.py` prints the table."""

import os
from pathlib import Path

import pytest

from . import simulation_runs as runs


def test_model_meets_the_runs_of_its_files():
    """Any warning fails the test, since the model follows all of these files."""
    folder = os.environ.get(runs.VARIABLE)
    if not folder or not (files := runs.run_files(Path(folder))):
        pytest.skip(f"{runs.VARIABLE} does not name a folder with runs of 21cmFAST 4")
    found = runs.errors([runs.compare(path) for path in files])
    for name, error, target in zip(found._fields, found, runs.TARGETS, strict=True):
        assert error <= target, name
