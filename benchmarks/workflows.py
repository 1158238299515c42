"""Whole commands from a cold start, in units of one Zeus21 call, and `sample` beside emcee."""

import os
import sys
import tempfile
from pathlib import Path

import jax
import numpy as np
import xarray

from zeusjax import Cosmology
from zeusjax.inference import Forecast, Problem, batch, fisher, load_problem, sample
from zeusjax.inference.sampling.diagnostics import diagnose

from .measuring import ROOT, Process, command, once, time_zeus21

MOCK = ROOT / "tests" / "reference" / "mock" / "problem.toml"
ASTROPHYSICS = {"pop2.epsilon": [0.01, 0.5], "pop3.epsilon": [1e-5, 0.03], "pop2.l40": [0.01, 300]}
COSMOLOGY = {"omega_b": [0.0215, 0.0233], "omega_cdm": [0.115, 0.125], "h": [0.62, 0.74]}
# The widths of Planck 2018, about the mock's own cosmology, with its strongest correlation.
PLANCK = """
[free]
"cosmology.omega_b" = { normal = [0.0223828, 0.00015] }
"cosmology.A_s" = { normal = [2.100549e-9, 3e-11] }
"cosmology.n_s" = { normal = [0.9660499, 0.0042] }

[free.expansion]
names = ["cosmology.omega_cdm", "cosmology.h"]
mean = [0.1201075, 0.6781]
sigma = [0.0012, 0.0054]
correlation = [[1, -0.97], [-0.97, 1]]
"""
SMALL_GRID = "grid.z = { linear = [10, 25, 16] }\ngrid.k = { log = [0.05, 1, 16] }"


def show(label: str, run: Process, call: float) -> None:
    calls = run.seconds / call
    print(
        f"{label}: {run.seconds:.1f} s, {calls:.2f} Zeus21 calls, {run.gigabytes:.2f} GB",
        flush=True,
    )


def _in_normal_coordinates(problem: Problem, u: jax.Array) -> jax.Array:
    return problem.log_likelihood(problem.from_normal(u)) - u @ u / 2


def with_emcee(chain: xarray.Dataset, steps: int = 5000, walkers: int = 32) -> None:
    """In the coordinates that `sample` has, on all devices, and started in the posterior."""
    import emcee

    problem = load_problem(MOCK)
    values = np.column_stack([chain[name].values.ravel() for name in problem.names])
    start = np.random.default_rng(0).choice(values, walkers, replace=False)
    start = np.asarray(problem._priors.to_normal(problem._priors.to_scale(start)))

    def ln_posterior(points: np.ndarray) -> np.ndarray:
        return np.asarray(batch(_in_normal_coordinates, problem, points))

    ln_posterior(start), ln_posterior(start[: walkers // 2])
    sampler = emcee.EnsembleSampler(walkers, len(problem.names), ln_posterior, vectorize=True)
    state = emcee.State(start, random_state=np.random.RandomState(0).get_state())
    taken, _ = once(lambda: sampler.run_mcmc(state, steps) and None)
    draws = sampler.get_chain().swapaxes(0, 1)
    effective = diagnose(draws, np.zeros(1)).effective.min()
    print(f"emcee: {effective / taken:.1f} effective samples a second, over {taken:.0f} s")


def posterior(folder: Path, call: float) -> None:
    run = command(folder, "sample", MOCK, "--quiet")
    show("mock posterior, 1,000 effective samples", run, call)
    chain = xarray.open_datatree(folder / "chain.nc").load()
    rate = float(chain["diagnostics"]["effective"].min()) / run.seconds
    print(f"sample: {rate:.1f} effective samples a second, with its set-up")
    with_emcee(chain["posterior"].to_dataset())


def planck(folder: Path, call: float) -> None:
    (folder / "planck.toml").write_text(PLANCK)
    run = command(folder, "sample", MOCK, folder / "planck.toml", "--quiet")
    show("the mock with five cosmological parameters, 1,000 effective samples", run, call)


def evidence(folder: Path, call: float) -> None:
    """Three seeds, whose scatter checks the error. The later ones find the compiled code."""
    for seed in range(3):
        run = command(folder, "evidence", MOCK, "--error", 0.3, "--seed", seed, "--quiet")
        found = xarray.load_dataset(folder / "evidence.nc")
        show(f"ln Z = {found.log_evidence:.3f} +- {found.log_evidence_error:.3f}", run, call)


def geometry(folder: Path, call: float) -> None:
    """sigma(h) from HERA's noise curves in ZEUSJAX_DATA, with and without an assumed cosmology."""
    paths = sorted(Path(os.environ["ZEUSJAX_DATA"]).glob("Errlist*"))
    free = {name: {"log_uniform": ends} for name, ends in ASTROPHYSICS.items()}
    free |= {f"cosmology.{name}": {"uniform": ends} for name, ends in COSMOLOGY.items()}
    for assumed in (None, Cosmology()):
        data = [Forecast(path, k_max=1, cosmology=assumed) for path in paths]
        sigma = fisher(Problem(data=data, free=free), progress=False).sigma
        print(f"assumed: {assumed is not None}, sigma(h) = {float(sigma[-1]):.3g}")


def hera(folder: Path, call: float) -> None:
    run = command(folder, "sample", ROOT / "examples" / "hera.toml", "--quiet")
    show("the HERA analysis, 1,000 effective samples", run, call)


def joint(folder: Path, call: float) -> None:
    run = command(folder, "sample", ROOT / "examples" / "joint.toml", "--quiet")
    show("HST, JWST, tau and HERA with Pop III, 1,000 effective samples", run, call)


def widths(folder: Path, call: float) -> None:
    free = {name: {"log_uniform": ends} for name, ends in ASTROPHYSICS.items()}
    problem = Problem(data=load_problem(MOCK).data, free=free)
    draws, forecast = sample(problem, progress=False)["posterior"], fisher(problem, progress=False)
    for name, sigma in zip(problem.names, forecast.sigma.values, strict=True):
        print(
            f"{name}: the width from the chain over Fisher's is "
            f"{float(draws[name].std()) / sigma:.3f}"
        )


def sweeps(folder: Path, call: float) -> None:
    (folder / "grid.toml").write_text(SMALL_GRID)
    for count in (10_000, 100_000):
        (fresh := folder / str(count)).mkdir()
        run = command(fresh, "sweep", MOCK, folder / "grid.toml", "--samples", count, "--quiet")
        show(f"sweep of {count:,} models, 16 z x 16 k", run, call)


def box(folder: Path, call: float) -> None:
    for label in ("cold", "again"):
        show(f"zeusjax map, 200^3 cells, {label}", command(folder, "map"), call)


if __name__ == "__main__":
    parts = {
        part.__name__: part
        for part in (posterior, planck, evidence, geometry, hera, joint, widths, sweeps, box)
    }
    zeus21 = time_zeus21()
    for name in sys.argv[1:] or parts:
        with tempfile.TemporaryDirectory() as temporary:
            parts[name](Path(temporary), zeus21.call)
