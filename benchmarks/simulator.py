"""The time of one run of 21cmFAST 4.

It has an environment of its own, whose Python SIMULATOR_PYTHON names:

    python -m venv ../simulator && ../simulator/bin/pip install 21cmFAST==4.3.2
    SIMULATOR_PYTHON=../simulator/bin/python python -m benchmarks.simulator

The run is its template of Park et al. (2019), in a box of 200 Mpc with 80 cells a side, from z = 35
to 6, on every core. It writes no boxes, and measures no spectra.
"""

from .measuring import time_elsewhere

TIMED = """
import os
import tempfile
import time

import numpy as np
import py21cmfast as p21c

redshifts = p21c.get_logspaced_redshifts(min_redshift=6, max_redshift=35, z_step_factor=1.02)
box = {"HII_DIM": 80, "DIM": 160, "BOX_LEN": 200, "N_THREADS": os.cpu_count()}
inputs = p21c.InputParameters.from_template(
    "park19", random_seed=1, node_redshifts=redshifts, **box
)
with tempfile.TemporaryDirectory() as folder:
    start = time.perf_counter()
    for coeval, _ in p21c.generate_coeval(
        inputs=inputs, out_redshifts=redshifts, cache=p21c.OutputCache(folder), write=False
    ):
        if not np.isfinite(coeval.brightness_temp).all():
            raise SystemExit(f"21cmFAST's T21 is not finite at z = {coeval.redshift:g}.")
print(f"21cmFAST {p21c.__version__} ({len(redshifts)} redshifts)")
print(time.perf_counter() - start)
"""


def time_simulator() -> float:
    return time_elsewhere("SIMULATOR_PYTHON", "21cmFAST 4", TIMED)


if __name__ == "__main__":
    time_simulator()
