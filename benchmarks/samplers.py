"""`evidence` over many seeds on hard targets, and nautilus and pocoMC on the same.

    python -m benchmarks.samplers zeusjax modes funnel mock --seeds 10
    python -m benchmarks.samplers nautilus modes funnel hera

The peers are not dependencies: `pip install nautilus-sampler pocomc`. Each has its defaults, and
gets the same compiled likelihood, in batches. Times are those of the CPU, with any compilation.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from scipy import integrate, special, stats

from zeusjax.inference import Custom, Problem, batch, evidence, load_problem
from zeusjax.inference.sampling import target

from .measuring import ROOT

SIZE = 6


class Target(NamedTuple):
    problem: Problem
    event: Callable[[np.ndarray], np.ndarray]  # of the values, whose probability is compared
    ln_evidence: float = np.nan
    probability: float = np.nan


def toy(ln_like: Callable, edge: float) -> Problem:
    names = [f"x{i}" for i in range(SIZE)]
    data = Custom(
        lambda **x: ln_like(jnp.array([x[n] for n in names])), nuisance=dict.fromkeys(names, 0)
    )
    free = {f"custom.{name}": {"uniform": [-edge, edge]} for name in names}
    return Problem(data=data, free=free, physics="zeus21", pop3=False)


def modes() -> Target:
    """0.7 N(-4, 1) + 0.3 N(4, 1/3)."""

    def ln_like(x: jax.Array) -> jax.Array:
        wide, narrow = norm.logpdf(x, -4, 1).sum(), norm.logpdf(x, 4, 1 / 3).sum()
        return jnp.logaddexp(wide + np.log(0.7), narrow + np.log(0.3))

    return Target(toy(ln_like, 10), lambda x: x[:, 0] > 1.5, -SIZE * np.log(20), 0.3)


def funnel() -> Target:
    """That of Neal (2003): x0 ~ N(0, 3), and the others ~ N(0, exp(x0/2))."""

    def ln_like(x: jax.Array) -> jax.Array:
        return norm.logpdf(x[0], 0, 3) + norm.logpdf(x[1:], 0, jnp.exp(x[0] / 2)).sum()

    def within(x0: float) -> float:
        return stats.norm.pdf(x0, 0, 3) * special.erf(20 / np.exp(x0 / 2) / 2**0.5) ** (SIZE - 1)

    whole, neck = (integrate.quad(within, -20, end)[0] for end in (20, -3))
    ln_evidence = np.log(whole) - SIZE * np.log(40)
    return Target(toy(ln_like, 20), lambda x: x[:, 0] < -3, ln_evidence, neck / whole)


def mock() -> Target:
    problem = load_problem(ROOT / "tests" / "reference" / "mock" / "problem.toml")
    return Target(problem, lambda x: x[:, problem.names.index("pop3.epsilon")] < 1e-3)


def hera() -> Target:
    problem = load_problem(ROOT / "examples" / "hera.toml")
    return Target(problem, lambda x: x[:, problem.names.index("pop2.l40")] < 1)


class Result(NamedTuple):
    ln_evidence: float
    error: float
    values: np.ndarray
    weights: np.ndarray | None = None


def _in_cube(problem: Problem) -> Callable[[np.ndarray], np.ndarray]:
    """The normalised ln L, where the prior is uniform. The peers' batches may be of any size."""
    constant = sum(one.ln_constant() for one in problem.data.values())

    def ln_like(cube: np.ndarray) -> np.ndarray:
        u = special.ndtri(np.clip(cube, 1e-15, 1 - 1e-15))
        return np.maximum(target._in_blocks(target.ln_likelihood, problem, u, 20), -1e30) + constant

    return ln_like


def zeusjax(problem: Problem, seed: int) -> Result:
    chain = evidence(problem, seed=seed, progress=False)
    values = np.column_stack([chain["posterior"][name].values.ravel() for name in problem.names])
    return Result(chain.log_evidence, chain.log_evidence_error, values)


def nautilus(problem: Problem, seed: int) -> Result:
    from nautilus import Sampler

    size = len(problem.names)
    run = Sampler(lambda cube: cube, _in_cube(problem), size, vectorized=True, seed=seed)
    run.run(n_eff=1000)
    cube, ln_weights, _ = run.posterior()
    values = target.values_at(problem, special.ndtri(cube))
    return Result(run.log_z, run.n_eff**-0.5, values, np.exp(ln_weights))


def pocomc(problem: Problem, seed: int) -> Result:
    from pocomc import Prior, Sampler

    prior = Prior([stats.uniform()] * len(problem.names))
    run = Sampler(prior, _in_cube(problem), vectorize=True, random_state=seed)
    run.run(progress=False)
    cube, weights, *_ = run.posterior()
    return Result(*run.evidence(), target.values_at(problem, special.ndtri(cube)), weights)


def compare(sampler: Callable[[Problem, int], Result], make: Callable, seeds: int) -> None:
    (problem, event, ln_evidence, probability), rows, calls = make(), [], [0]

    def counted(function: Callable, shared: Problem, points: np.ndarray) -> jax.Array:
        calls[0] += len(jax.tree.leaves(points)[0])
        return batch(function, shared, points)

    target.batch = counted  # type: ignore[assignment]
    print(f"{sampler.__name__}, {make.__name__}: ln Z is {ln_evidence:.3f}, P {probability:.3f}")
    for seed in range(seeds):
        start, calls[0] = time.process_time(), 0
        with warnings.catch_warnings(record=True) as doubts:
            found = sampler(problem, seed)
        share = np.average(event(found.values), weights=found.weights)
        rows.append([found.ln_evidence, found.error, share, calls[0], time.process_time() - start])
        text = "  {:.3f} +- {:.3f}, P {:.3f}, {:,} calls, {:.0f} s".format(*rows[-1])
        print(text, *{str(one.message)[:60] for one in doubts}, flush=True)
    if seeds > 1:
        values, errors, shares, *_ = np.transpose(rows)
        print(
            f"  mean {values.mean():.3f}, spread {values.std(ddof=1):.3f}, stated "
            f"{np.sqrt(np.mean(errors**2)):.3f}; P {shares.mean():.3f} +- {shares.std(ddof=1):.3f}"
        )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    samplers, targets = (
        {one.__name__: one for one in some}
        for some in ((zeusjax, nautilus, pocomc), (modes, funnel, mock, hera))
    )
    parser = argparse.ArgumentParser()
    parser.add_argument("sampler", choices=samplers)
    parser.add_argument("targets", choices=targets, nargs="+")
    parser.add_argument("--seeds", type=int, default=1)
    given = parser.parse_args()
    for name in given.targets:
        compare(samplers[given.sampler], targets[name], given.seeds)
