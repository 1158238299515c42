"""Runs of 21cmFAST 4 against the model of their own parameter files, for a test and a benchmark.

A run is NAME.toml, NAME_history.csv with volume means, and NAME_power.csv with three bins of k.
"""

from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

import zeusjax as zj

VARIABLE = "ZEUSJAX_SIMULATIONS"
OUTPUTS = ["t21", "x_hi_volume", "delta_sq_21"]
STAGES = {"dawn": (0.85, np.inf), "middle": (0.3, 0.85), "end": (0.0, 0.3)}  # in the run's x_HI
# The power is compared up to this redshift, and above this x_HI and this power [mK^2].
Z_HIGHEST, LEAST_NEUTRAL, FAINTEST = 25.0, 0.03, 0.5


class Errors(NamedTuple):
    """The first three are the power's median error as a factor, in each stage."""

    dawn: float
    middle: float
    end: float
    most: float  # the factor that holds 90% of all points
    x_hi: float  # the largest error, in any snapshot
    t21: float  # likewise [mK]


TARGETS = Errors(dawn=1.25, middle=1.25, end=1.25, most=1.7, x_hi=0.08, t21=6.0)


class Comparison(NamedTuple):
    history: np.ndarray  # the run's table, by z
    power: np.ndarray  # and by (z, k)
    signal: zj.Signal

    def points(self):
        """The run's x_HI, and the error of the power as a factor, at each point that counts."""
        x_hi, simulated = self.history["x_hi_volume"], self.power["delta_sq_21"]
        kept = (self.history["z"] <= Z_HIGHEST) & (x_hi > LEAST_NEUTRAL)
        kept &= simulated[:, 1] > FAINTEST
        ratio = self.signal.delta_sq_21[kept] / simulated[kept]
        return np.repeat(x_hi[kept], ratio.shape[1]), np.exp(np.abs(np.log(ratio))).ravel()

    def largest_error(self, name):
        return np.abs(getattr(self.signal, name) - self.history[name]).max()


def run_files(folder: Path) -> list[Path]:
    """The parameter file of each run in a folder."""
    histories = sorted(folder.glob("*_history.csv"))
    return [path.with_name(path.name.replace("_history.csv", ".toml")) for path in histories]


def compare(path: Path, **switches) -> Comparison:
    """A run beside its model, in which `switches` take the place of the simulator's."""
    history, power = (
        np.genfromtxt(path.with_name(f"{path.stem}_{kind}.csv"), delimiter=",", names=True)
        for kind in ("history", "power")
    )
    power = power.reshape(len(history), -1)
    model, params = zj.load(path, z=history["z"], k=power["k"][0], outputs=OUTPUTS, **switches)
    return Comparison(history, power, jax.device_get(model(params)))


def errors(comparisons) -> Errors:
    """Over all of these runs together."""
    x_hi, factor = map(np.concatenate, zip(*(one.points() for one in comparisons), strict=True))
    medians = [np.median(factor[(low <= x_hi) & (x_hi < high)]) for low, high in STAGES.values()]
    names = ("x_hi_volume", "t21")
    largest = [np.max([one.largest_error(name) for one in comparisons]) for name in names]
    return Errors(*medians, np.percentile(factor, 90), *largest)
