"""The posterior and the evidence, as a chain for ArviZ."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import xarray

from ...core.errors import InputError, ModelWarning
from ...core.files import PathLike, input_names
from ...core.progress import progress_bar
from ...core.resources import release_memory
from ...inputs.conversion import as_count, as_float
from ...io.netcdf import ENGINE, attributes, write_netcdf
from ..problems.fingerprint import digest, identity, rounded
from ..problems.problem import Problem, Vector, assessment
from ..reports.goodness import data_groups
from ..running.checkpoints import Checkpoints
from .chains import HOPELESS, MOST_EXTRA_STAGES, STAGES, Chains
from .diagnostics import FEWEST_EFFECTIVE, LARGEST_MODE_ERROR, LARGEST_R_HAT, Diagnostics
from .integral import ln_counted, ln_evidence
from .jumps import tail_index
from .runs import Plan, run_until
from .target import BLOCK, ln_likelihood, ln_likelihoods, ln_priors, values_at

MOST_DRAWS = 10_000  # of each chain, when drawing for a number of effective samples
TARGET_ACCEPTANCE = 0.9  # of NUTS, where it joins without being asked for
WARM_UP = 400
PROBES = 64  # points of the prior, whose ln L goes into the fingerprint
PARTICLES_EACH = 100  # for each free parameter, and no fewer than for ten
# ln Z from the tempering is rougher than its own error says. This much more than the final one
# means that it saw a mode which was then lost.
LOST = 1.0, 5.0  # absolute, and in its errors


def _tree(
    problem: Problem, chains: Chains, found: Diagnostics, attrs: dict[str, Any]
) -> xarray.DataTree:
    assert chains.draws is not None
    u, ln_like, *_ = chains.draws
    values, dims, bounds = values_at(problem, u), ("chain", "draw"), problem._bounds()
    coords = {dim: np.arange(size) for dim, size in zip(dims, values.shape, strict=False)}
    ranges = problem._priors.ranges(bounds, problem.model.cosmology)
    posterior = {
        name: (dims, values[..., i], {"units": bounds[name].unit or "1", "limits": ranges[name]})
        for i, name in enumerate(problem.names)
    }
    statistics = {name: (dims, x) for name, x in list(chains.draws._asdict().items())[2:]}
    statistics["lp"] = dims, ln_like - np.sum(u**2, axis=-1) / 2
    statistics["log_posterior"] = dims, ln_like + ln_priors(problem, u)
    diagnostics = {"r_hat": ("parameter", found.r_hat), "effective": ("parameter", found.effective)}
    unmended = chains.extra_stages == MOST_EXTRA_STAGES and not chains.step_size
    tail = tail_index(ln_counted(problem, chains)) if unmended else 0.0
    checks = {"mode_error": found.mode_error, "tail_index": tail}
    groups = {
        "/": xarray.Dataset(attrs=attrs),
        "posterior": xarray.Dataset(posterior, coords, attrs),
        "sample_stats": xarray.Dataset(statistics, coords),
        "diagnostics": xarray.Dataset(diagnostics, {"parameter": list(problem.names)}, checks),
    }
    best = values.reshape(-1, len(problem.names))[ln_like.argmax()]
    problem._review(best)
    problem._warn_of_idle(problem._vector(best))
    return xarray.DataTree.from_dict(groups | data_groups(problem, values))


def _reviewed(problem: Problem, chain: xarray.DataTree) -> xarray.DataTree:
    stored, attrs = chain["diagnostics"].to_dataset(), chain.attrs
    divergent = float(chain["sample_stats"]["diverging"].mean())
    found = Diagnostics(stored.r_hat.values, stored.effective.values, divergent, stored.mode_error)
    complaints = found.complaints(problem.names)
    excess = attrs["log_evidence_tempered"] - attrs["log_evidence"]
    if excess > max(LOST[0], LOST[1] * attrs["log_evidence_tempered_error"]):
        complaints.append(
            f"The tempering found ln Z higher by {excess:.2g} than the "
            "chains did, so they may have "
            "lost a mode. Raise `particles`."
        )
    if stored.tail_index > HOPELESS:
        complaints.append(
            f"The weights of the tries have a heavy tail (Pareto's k is {stored.tail_index:.2g}), "
            "so a part of the posterior may be missing. Turn NUTS on, with a target acceptance."
        )
    for complaint in complaints:
        warnings.warn(complaint, ModelWarning, stacklevel=4)
    return chain


def _plan(
    problem: Problem,
    chains: Any,
    particles: Any,
    warm_up: Any,
    acceptance: Any,
    longest: int,
    seed: Any,
) -> Plan:
    problem._require_free()
    with_nuts = acceptance is not None
    acceptance = float(
        as_float("target_acceptance", acceptance if with_nuts else TARGET_ACCEPTANCE)
    )
    if not 0 < acceptance < 1:
        raise InputError(f"target_acceptance must be between 0 and 1, not {acceptance:g}.")
    if particles is None:
        particles = -(-PARTICLES_EACH * max(len(problem.names), 10) // BLOCK) * BLOCK
    return Plan(
        as_count("chains", chains, 1, 1024),
        as_count("particles", particles, 100, 1_000_000),
        as_count("warm_up", warm_up, STAGES, 100_000),
        acceptance,
        with_nuts,
        longest,
        as_count("seed", seed, 0),
    )


def _computed(problem: Problem, u: Vector) -> Any:
    """All that a run computes."""
    return ln_likelihood(problem, u), assessment(problem, u)


def _fingerprint(problem: Problem, *options: Any) -> str:
    known = identity(problem, _computed)
    u = np.random.default_rng(0).normal(size=(PROBES, len(problem.names)))
    return digest(known, rounded(ln_likelihoods(problem, u)), options)


def _drawn(
    kind: str,
    problem: Problem,
    out: PathLike | None,
    plan: Plan,
    goal: tuple[Callable[[Chains, Diagnostics], bool], Any],
    progress: bool,
) -> xarray.DataTree:
    """`goal` says when there are enough draws, and has the number that it depends on."""
    with progress_bar("sample" if kind == "chain" else kind, progress, unit=" steps") as bar:
        bar.set_postfix_str("compiling")
        fingerprint = _fingerprint(problem, kind, plan, goal[1])
        release_memory()
        problem._review(problem.start)
        saved = None if out is None else Checkpoints(out, fingerprint)
        if saved and saved.finished():
            with xarray.open_datatree(saved.out, engine=ENGINE) as stored:
                return _reviewed(problem, stored.load())
        particles, chains, found = run_until(goal[0], problem, plan, saved, bar)

        bar.set_postfix_str("comparing the draws with the data")
        value, error = ln_evidence(problem, chains)
        constant = sum(x.ln_constant() for x in problem.data.values())
        attrs = attributes(kind, problem._case_text()) | {"inputs": "\n".join(input_names())}
        attrs |= {"priors": problem._priors.text, "seed": plan.seed, "fingerprint": fingerprint}
        attrs |= {"log_evidence": value + constant, "log_evidence_error": error}
        attrs["log_evidence_tempered"] = particles.ln_evidence + constant
        attrs["log_evidence_tempered_error"] = max(particles.variance, 0) ** 0.5
        chain = _tree(problem, chains, found, attrs)
    if saved:
        write_netcdf(saved.out, chain)
        saved.clear()
    return _reviewed(problem, chain)


def _converged(found: Diagnostics, effective: int) -> bool:
    """The margins cover the small differences between estimators."""
    mixed = found.r_hat.max() < LARGEST_R_HAT - 1e-3 and found.mode_error < 0.6 * LARGEST_MODE_ERROR
    return bool(mixed and found.effective.min() > 1.03 * effective)


def sample(
    problem: Problem,
    out: PathLike | None = None,
    *,
    effective: int = 1000,
    draws: int | None = None,
    chains: int = 4,
    warm_up: int = WARM_UP,
    particles: int | None = None,
    target_acceptance: float | None = None,
    seed: int = 0,
    progress: bool = True,
) -> xarray.DataTree:
    """Draw from the posterior, with every mode at its weight, and warn if the chains are not good.

    Args:
        out: A NetCDF file to write. With it, a run that was interrupted goes on where it stopped.
        effective: Draw until each parameter has this many effective samples, and R-hat < 1.01.
        draws: Or else draw this many in each chain, after the warm-up.
        warm_up: The draws of each chain from which the moves are tuned.
        particles: Those that search the prior for modes: by default 1,024, or 100 a parameter.
        target_acceptance: Turns NUTS on. Higher values take smaller steps, and so diverge less.
            Without it, NUTS joins only where jumps are not enough, with a target of 0.9.
    """
    effective = as_count("effective", effective, 1)
    longest = MOST_DRAWS if draws is None else as_count("draws", draws, 8, 1_000_000)
    plan = _plan(problem, chains, particles, warm_up, target_acceptance, longest, seed)
    goal = (lambda _, found: draws is None and _converged(found, effective)), (effective, draws)
    return _drawn("chain", problem, out, plan, goal, progress)


def evidence(
    problem: Problem,
    out: PathLike | None = None,
    *,
    error: float = 0.1,
    warm_up: int = WARM_UP,
    particles: int | None = None,
    seed: int = 0,
    progress: bool = True,
) -> xarray.DataTree:
    """ln Z, for a normalised likelihood and prior, with draws of equal weight from the posterior.

    The result is a chain, with the attributes `log_evidence` and `log_evidence_error`.

    Args:
        error: Draw until that of ln Z is below this, and there are 400 effective samples.
        out, warm_up, particles: As for `sample`.
    """
    if not (error := float(as_float("error", error))) > 0:
        raise InputError(f"error must be positive, not {error:g}.")
    plan = _plan(problem, 4, particles, warm_up, None, MOST_DRAWS, seed)

    def enough(chains: Chains, found: Diagnostics) -> bool:
        return _converged(found, FEWEST_EFFECTIVE) and ln_evidence(problem, chains)[1] < error

    result = _drawn("evidence", problem, out, plan, (enough, error), progress)
    if (reached := result.attrs["log_evidence_error"]) > error:
        message = f"After {MOST_DRAWS} draws a chain, the error of ln Z is still {reached:.2g}."
        warnings.warn(message, ModelWarning, stacklevel=2)
    return result
