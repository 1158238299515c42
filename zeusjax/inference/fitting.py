"""The maximum of the posterior, by L-BFGS from several starts."""

import warnings
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy.optimize import line_search
from scipy.stats import qmc
from tqdm import tqdm

from ..core.errors import InputError
from ..core.files import PathLike, atomic_path
from ..inputs.conversion import as_count
from ..inputs.params import Params
from ..numerics import with_slope
from .problems.problem import Problem, likelihood_and_slope

MAX_STEPS = 1000
FLAT = 1e-6  # of ln posterior, gained over `PATIENCE` steps
PATIENCE = 8
FAILED = 1e100  # stands for -ln posterior where the model has no answer
DIRECTION = optax.scale_by_lbfgs(memory_size=20)


@dataclass(frozen=True)
class Fit:
    """The best point found."""

    values: dict[str, float]  # of the free parameters
    params: Params = field(repr=False)
    log_likelihoods: dict[str, float]  # of each data set
    converged: bool
    agreeing: int  # starts that ended within 0.05 of the best ln posterior
    starts: int
    _case: str = field(repr=False)
    _chi_sq: dict[str, float] = field(repr=False)  # of each data set

    @property
    def chi_sq(self) -> float:
        """The sum of the squared residuals, and -2 ln L of any data that are not Gaussian."""
        return sum(self._chi_sq.values())

    def __str__(self) -> str:
        width = max(map(len, [*self.values, *self.log_likelihoods]))
        return "\n".join(
            [
                f"The fit {'converged' if self.converged else 'did NOT converge'}. "
                f"{self.agreeing} of {self.starts} starts reached the best point.",
                *(f"  {name:{width}}  {value:.6g}" for name, value in self.values.items()),
                f"chi^2 = {self.chi_sq:.4g}",
                *(f"  {name:{width}}  {value:.4g}" for name, value in self._chi_sq.items()),
            ]
        )

    def save(self, path: PathLike) -> None:
        """Write the whole case at this point."""
        with atomic_path(path) as temporary:
            summary = "".join(f"# {line}\n" for line in str(self).splitlines())
            temporary.write_text(f"{summary}\n{self._case}", encoding="utf-8")


@jax.jit
def _at_angles(problem: Problem, angles: jax.Array) -> tuple[jax.Array, ...]:
    """The scaled values and ln prior, and their slopes."""
    scaled, slope = with_slope(problem._priors.from_angle, angles)
    return scaled, slope, *with_slope(problem._priors.ln_shape, scaled)


def _minimise(problem: Problem, angles: np.ndarray) -> tuple[float, np.ndarray, bool]:
    """The loop is in Python, so that the gradient of the model is compiled only once."""

    @lru_cache(maxsize=4)
    def evaluate(key: bytes) -> tuple[float, np.ndarray]:
        scaled, slope, ln_prior, prior_slope = jax.device_get(
            _at_angles(problem, np.frombuffer(key))
        )
        value, gradient = jax.device_get(likelihood_and_slope(problem, scaled))
        if not np.isfinite([value, *gradient]).all():
            return FAILED, np.zeros_like(scaled)
        # Far from the data, chi^2 spans many decades. Its logarithm has the same minimum.
        loss = -(value + ln_prior.sum())
        return float(np.arcsinh(loss / 100) * 100), -(gradient + prior_slope) * slope / np.hypot(
            1, loss / 100
        )

    def loss(x: np.ndarray) -> float:
        return evaluate(x.tobytes())[0]

    def gradient(x: np.ndarray) -> np.ndarray:
        return evaluate(x.tobytes())[1]

    state, history, fresh = DIRECTION.init(angles), [loss(angles)], True
    while history[-1] < FAILED and len(history) < MAX_STEPS:
        slope = gradient(angles)
        update, state = _direction(slope, state, angles)
        direction = -np.asarray(update) / max(np.abs(update).max(), 1)
        step = line_search(loss, gradient, angles, direction, slope, history[-1], amax=1e3)[0]
        if step is None:
            trials = (s for s in 0.3 ** np.arange(16) if loss(angles + s * direction) < history[-1])
            step = next(trials, None)
        if step is None and fresh:  # not even the steepest descent descends
            return history[-1], angles, True
        if fresh := step is None:
            state = DIRECTION.init(angles)
            continue
        angles = angles + step * direction
        history.append(loss(angles))
        if len(history) > PATIENCE and history[-PATIENCE - 1] - history[-1] < FLAT:
            return history[-1], angles, True
    return history[-1], angles, False


@jax.jit
def _direction(slope: Any, state: Any, angles: Any) -> tuple[Any, Any]:
    return DIRECTION.update(slope, state, angles)


def fit(problem: Problem, *, starts: int = 8, seed: int = 0, progress: bool = True) -> Fit:
    """The maximum of the posterior, as a density on each prior's scale, linear or logarithmic.

    The first start is the case's values, and the rest are spread over the priors.
    """
    problem._require_free()
    starts, seed = as_count("starts", starts, 1, 1000), as_count("seed", seed, 0)
    probabilities = qmc.LatinHypercube(len(problem.names), rng=seed).random(starts)
    scaled = problem._priors.quantile(jnp.asarray(0.1 + 0.8 * probabilities))
    # A start on a limit would never leave it.
    ends = problem._priors.quantile(
        jnp.outer(jnp.array([1e-3, 1 - 1e-3]), jnp.ones(scaled.shape[1]))
    )
    scaled = scaled.at[0].set(jnp.clip(problem._priors.to_scale(problem.start), *ends))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The line search|Rounding errors")
        bar = tqdm(
            np.asarray(problem._priors.to_angle(scaled)), "fit", unit="start", disable=not progress
        )
        results = [_minimise(problem, angles) for angles in bar]
    best, angles, _ = min(results, key=lambda result: result[0])
    values = problem._priors.from_scale(_at_angles(problem, angles)[0])
    if best == FAILED:
        problem._check(values)
        raise InputError("The likelihood is not finite at any start.")
    agreeing = [
        converged for loss, _, converged in results if (loss - best) * np.cosh(best / 100) < 0.05
    ]
    by_name = dict(zip(problem.names, values.tolist(), strict=True))
    terms, case = problem._review(values), problem._case_text(values)
    problem._warn_of_idle(values)
    found = any(agreeing), len(agreeing), starts, case, problem._chi_sq(values)
    return Fit(by_name, problem._at(values)[0], terms, *found)
