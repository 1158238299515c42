"""A whole run, from the prior to enough draws, in steps that are saved."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from tqdm import tqdm

from ...core.errors import InputError
from ...core.resources import release_memory
from ..problems.problem import Problem
from ..running.checkpoints import Checkpoints
from . import chains, tempering
from .chains import Chains, Draws
from .diagnostics import Diagnostics, diagnose
from .jumps import Pool, Proposal
from .mixture import Mixture
from .target import has_gradient, ln_likelihoods, sharing
from .tempering import Particles

MOST_STAGES = 500
# After this many draws of each, chains start again if so small a share of them is effective.
PATIENCE, STICKY, MOST_RESTARTS = 300, 0.1, 3


class Plan(NamedTuple):
    chains: int
    particles: int
    warm_up: int
    acceptance: float
    with_nuts: bool  # from the start
    longest: int  # draws of each chain
    seed: int


class Progress(NamedTuple):
    """A run, as it is saved."""

    steps: int
    particles: Particles
    pool: Pool
    chains: Chains | None = None

    def arrays(self) -> dict[str, np.ndarray]:
        return {jax.tree_util.keystr(path): leaf for path, leaf in jax.tree.leaves_with_path(self)}


def _restored(saved: dict[str, np.ndarray]) -> Progress:
    def blank(kind: Any, **parts: Any) -> Any:
        return kind(*kind._fields)._replace(**parts)

    proposal = Proposal(blank(Mixture), blank(Mixture))
    draws = blank(Draws) if ".chains.draws.u" in saved else None
    started = blank(
        Chains,
        pool=blank(Pool),
        peaks=blank(Mixture),
        proposal=proposal,
        draws=draws,
        tried=(0, 1, 2),
    )
    shape = Progress(0, blank(Particles), blank(Pool), started if ".chains.u" in saved else None)
    arrays = jax.tree.map_with_path(lambda path, _: saved[jax.tree_util.keystr(path)], shape)
    return jax.tree.map(lambda x: x.item() if x.ndim == 0 else x, arrays)


def _begun(problem: Problem, plan: Plan) -> Progress:
    evaluate, size = partial(ln_likelihoods, problem), len(problem.names)
    particles = tempering.from_prior(
        evaluate, plan.particles, size, np.random.default_rng(plan.seed)
    )
    if (good := np.isfinite(particles.ln_like).sum()) < 2 * size + 8:
        problem._check(problem.from_normal(particles.u[np.argmin(particles.ln_like)]))
        raise InputError(
            f"The likelihood is finite at only {good} of {plan.particles} points of the prior. "
            "Narrow the priors, or raise `particles`."
        )
    has_gradient(problem)  # compiles it now, while the memory is emptiest
    release_memory()
    return Progress(0, particles, Pool.empty(size))


def _stepped(problem: Problem, plan: Plan, run: Progress, found: Diagnostics | None) -> Progress:
    rng, run = np.random.default_rng([plan.seed, run.steps + 1]), run._replace(steps=run.steps + 1)
    if (old := run.particles).beta < 1:
        if run.steps > MOST_STAGES:
            raise InputError(
                "The posterior is too narrow for its prior to be tempered: narrow that."
            )
        new = tempering.cooled(partial(ln_likelihoods, problem), sharing(problem), old, rng)
        ln_base = -old.beta * np.nan_to_num(new.ln_like, neginf=0)
        return run._replace(particles=new, pool=run.pool.with_set(new.u, new.ln_like, ln_base))
    if (going := run.chains) is None:
        going = chains.start(problem, run.pool, old, plan.chains, plan.with_nuts, rng)
        return run._replace(chains=going, pool=Pool.empty(len(problem.names)))
    if found and going.length >= PATIENCE and going.restarts < MOST_RESTARTS:
        stuck = found.effective.min() < STICKY * going.length * plan.chains
        if stuck and not (going.step_size and going.restarts):
            return run._replace(chains=chains.restarted(problem, going, going.restarts > 1, rng))
    return run._replace(chains=chains.advanced(problem, going, plan.warm_up, plan.acceptance, rng))


def _status(run: Progress, found: Diagnostics | None) -> str:
    if found:
        return f"effective {found.effective.min():.0f}, R-hat {found.r_hat.max():.3f}"
    if run.chains is not None:
        return "warming up"
    beta = run.particles.beta
    return f"tempering, beta {beta:.2g}" if beta < 1 else "climbing to other modes"


def run_until(
    enough: Callable[[Chains, Diagnostics], bool],
    problem: Problem,
    plan: Plan,
    saved: Checkpoints | None,
    bar: tqdm,
) -> tuple[Particles, Chains, Diagnostics]:
    """Each step has a seed of its own, so a run that was interrupted gives the same result."""
    arrays = saved and saved.read("progress")
    run = _restored(arrays) if arrays else _begun(problem, plan)
    while True:
        found = None
        if (going := run.chains) is not None and going.draws is not None:
            going = going._replace(
                draws=(kept := Draws(*(x[:, : plan.longest] for x in going.draws)))
            )
            found = diagnose(kept.u, kept.diverging, going.proposal.core)
            if going.length >= plan.longest or enough(going, found):
                return run.particles, going, found
        bar.set_postfix_str(_status(run, found), refresh=False)
        run = _stepped(problem, plan, run, found)
        release_memory()
        bar.update()
        if saved:
            saved.write("progress", run.arrays())
