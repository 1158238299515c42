"""Clocks, and the times of Zeus21 that every figure is a ratio to."""

import contextlib
import io
import os
import platform
import subprocess
import sys
import time
from collections.abc import Callable
from importlib.util import find_spec
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

import jax

ROOT = Path(__file__).parents[1]


def once(function: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = jax.block_until_ready(function())
    return time.perf_counter() - start, result


def seconds(*functions: Callable[[], Any], rounds: int = 10) -> list[float]:
    """For each function, the median time of a call in its quietest round of 0.4 s.

    The functions take turns, so that a noisy spell on a shared machine falls on all alike.
    """

    def one_round(function: Callable[[], Any]) -> float:
        times: list[float] = []
        while sum(times) < 0.4:
            times.append(once(function)[0])
        return median(times)

    for function in functions:
        once(function)  # compiles
    found = [[one_round(function) for function in functions] for _ in range(rounds)]
    return [min(column) for column in zip(*found, strict=True)]


class Process(NamedTuple):
    seconds: float
    gigabytes: float  # at its peak


# A forked child inherits its parent's peak memory, so a small process starts the command.
MEASURED = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def command(folder: Path, *arguments: Any) -> Process:
    """A whole `zeusjax` process. Its cache is in `folder`, so the first one there starts cold."""
    line = [sys.executable, "-c", MEASURED, sys.executable, "-m", "zeusjax", *map(str, arguments)]
    environment = os.environ | {"ZEUSJAX_CACHE": str(folder / "cache")}
    taken, peak = once(lambda: subprocess.check_output(line, cwd=folder, env=environment))
    return Process(taken, int(peak) / (1e9 if sys.platform == "darwin" else 1e9 / 1024))


def time_elsewhere(variable: str, package: str, program: str) -> float:
    """The seconds that a program prints last, after its name, in the Python of this variable."""
    if not (python := os.environ.get(variable)):
        print(f"{variable} does not name a Python with {package}, so that is not timed.")
        return float("nan")
    try:
        done = subprocess.run([python, "-c", program], stdout=subprocess.PIPE, text=True)
    except OSError as error:
        raise SystemExit(f"{variable} cannot be run: {error}") from None
    if done.returncode:
        raise SystemExit(f"The run failed in {python}, which needs {package}.")
    *_, name, taken = done.stdout.splitlines()
    print(f"{name}: {float(taken):.3g} s for one model")
    return float(taken)


class Zeus21(NamedTuple):
    """Seconds, for Pop II + III at its default resolution. NaN where it is not installed."""

    set_up: float = float("nan")
    global_signal: float = float("nan")
    call: float = float("nan")  # the global signal and the power spectrum


def time_zeus21() -> Zeus21:
    """Also names the machine."""
    device = jax.devices()[0]
    print(
        f"{jax.device_count()} x {device.device_kind}, {platform.machine()}, JAX {jax.__version__}"
    )
    if not find_spec("zeus21"):
        print("Zeus21 is not importable, so there are times but no ratios.")
        return Zeus21()
    import zeus21

    user = zeus21.User_Parameters()
    given = zeus21.Cosmo_Parameters_Input(USE_RELATIVE_VELOCITIES=True)
    with contextlib.redirect_stdout(io.StringIO()):
        set_up, (cosmo, tables, pairs, halos) = once(lambda: zeus21.cosmo_wrapper(user, given))
        astro = zeus21.Astro_Parameters(user, cosmo, USE_POPIII=True, fstar_III=1e-3)

        def global_signal() -> Any:
            return zeus21.get_T21_coefficients(user, cosmo, tables, astro, halos, zmin=10.0)

        def call() -> None:
            zeus21.Power_Spectra(user, cosmo, astro, tables, pairs, global_signal())

        found = Zeus21(set_up, *seconds(global_signal), *seconds(call, rounds=2))
    print("Zeus21: set-up {:.1f} s, global signal {:.3f} s, whole call {:.1f} s".format(*found))
    return found


def report(label: str, taken: float, peer: float, note: str = "") -> None:
    """One row. A ratio above 1 is faster than Zeus21."""
    shown = f"{taken * 1e3:.3g} ms" if taken < 1 else f"{taken:.3g} s"
    ratio = f"{peer / taken:,.0f}" if peer > 100 * taken else f"{peer / taken:.3g}"
    print(f"{label:44} {shown:>10} {ratio:>9} x  {note}", flush=True)
