"""The time that 21cmEMU takes for one model.

It needs PyTorch, so it has an environment of its own, whose Python EMULATOR_PYTHON names:

    python -m venv ../emulator && ../emulator/bin/pip install py21cmemu==3.0.0
    EMULATOR_PYTHON=../emulator/bin/python python -m benchmarks.emulator

The emulator is "acg", of Breitman et al. (2024, arXiv:2309.05697), which has the nine parameters
of the preset park19. The package's default is another, with minihalos.
"""

from .measuring import time_elsewhere

# As `measuring.seconds`, which that environment cannot import: the median time of a call, in the
# quietest of 10 rounds of 0.4 s.
TIMED = """
import time
from importlib.metadata import version
from statistics import median

import numpy as np
from py21cmemu import Emulator

PARK19 = {
    "F_STAR10": -1.3,
    "ALPHA_STAR": 0.5,
    "F_ESC10": -1.0,
    "ALPHA_ESC": -0.5,
    "M_TURN": 8.7,
    "t_STAR": 0.5,
    "L_X": 40.5,
    "NU_X_THRESH": 500.0,
    "X_RAY_SPEC_INDEX": 1.0,
}
emulator = Emulator(emulator="acg")

def one_round():
    times = []
    while sum(times) < 0.4:
        start = time.perf_counter()
        emulator.predict(PARK19)
        times.append(time.perf_counter() - start)
    return median(times)

if not np.isfinite(emulator.predict(PARK19)[1].PS).all():  # also warms it
    raise SystemExit("21cmEMU's power spectrum is not finite.")
print(f"21cmEMU {version('py21cmemu')} (acg, PyTorch {version('torch')}, {emulator.device})")
print(min(one_round() for _ in range(10)))
"""


def time_emulator() -> float:
    return time_elsewhere("EMULATOR_PYTHON", "py21cmemu 3.0.0", TIMED)


if __name__ == "__main__":
    time_emulator()
