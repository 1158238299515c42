"""Write the tables of tests/reference/full: those of the cases that are named, or else of all."""

import sys
import time

import numpy as np

import zeusjax as zj
from tests.reference_tables import REFERENCE

from .solver import Solution

FOLDER = REFERENCE / "full"


def write(path, columns, *comments):
    header = "\n".join([*(f"# {comment}" for comment in comments), ",".join(columns)])
    np.savetxt(path, np.transpose(list(columns.values())), "%.6g", ",", header=header, comments="")


def main(cases):
    for case in cases or sorted(path.stem for path in FOLDER.glob("*.toml")):
        # The solver needs only the model's linear theory, so the cheapest output will do.
        model, params = zj.load(FOLDER / f"{case}.toml", overrides={"model.outputs": ["hubble"]})
        start = time.process_time()
        found = Solution(model, params).outputs()
        z, k = np.meshgrid(model.z, model.k, indexing="ij")
        history = {name: np.broadcast_to(x, len(z)) for name, x in found.items() if x.ndim < 2}
        power = {name: x.ravel() for name, x in found.items() if x.ndim == 2}
        write(FOLDER / f"{case}_history.csv", {"z": z[:, 0]} | history)
        note = "delta_sq_21 has no velocity part."
        write(FOLDER / f"{case}_power.csv", {"z": z.ravel(), "k": k.ravel()} | power, note)
        print(f"{case}: {time.process_time() - start:.0f} s")


if __name__ == "__main__":
    main(sys.argv[1:])
