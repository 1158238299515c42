"""The tables of tests/reference: brute-force solutions on dense grids, CAMB and 21cmFAST."""

from pathlib import Path

import numpy as np

ROOT = Path(__file__).parents[1]
REFERENCE = ROOT / "tests" / "reference"


def table(name):
    lines = (REFERENCE / f"{name}.csv").read_text().splitlines()
    rows = [line for line in lines if not line.startswith("#")]
    return np.genfromtxt(rows, delimiter=",", names=True, dtype=None if "21cm" in name else float)


def converged(case, folder="converged"):
    """A case's outputs by name."""
    history, power = table(f"{folder}/{case}_history"), table(f"{folder}/{case}_power")
    spectra = {name: power[name].reshape(len(history), -1) for name in power.dtype.names[2:]}
    return {name: history[name] for name in history.dtype.names[1:]} | spectra
