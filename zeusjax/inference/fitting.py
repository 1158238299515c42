"""The maximum of the posterior, by L-BFGS from several starts."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy.optimize import line_search
from scipy.stats import qmc

from ..core.errors import InputError
from ..core.files import PathLike, check_writable, write_lines
from ..core.progress import progress_bar
from ..inputs.conversion import as_count
from ..inputs.params import Params
from ..numerics import with_slope
from ..numerics.compiling import compiled_quickly
from .problems.problem import Problem, assess_once, likelihood_and_slope

FEW_STARTS = 3  # up to which optimising the gradient's code costs more time than it saves
MAX_STEPS = 1000
FLAT = 1e-6  # of ln posterior, gained over `PATIENCE` steps
PATIENCE = 8
SAME = 0.5  # two ends are one optimum, unless ln posterior dips by this between them
LISTED = 5
FAILED = 1e100  # stands for -ln posterior where the model has no answer
DIRECTION = optax.scale_by_lbfgs(memory_size=20)

End = tuple[float, np.ndarray, bool]  # of a start: its loss, its angles, and whether it converged


class Optimum(NamedTuple):
    """Where some of the starts ended."""

    values: dict[str, float]
    chi_sq: float
    below_best: float  # in ln posterior
    starts: int


@dataclass(frozen=True)
class Fit:
    """The best point found."""

    values: dict[str, float]  # of the free parameters
    params: Params = field(repr=False)
    log_likelihoods: dict[str, float]  # of each data set
    converged: bool
    agreeing: int  # starts that ended within 0.05 of the best ln posterior
    starts: int
    optima: tuple[Optimum, ...] = field(repr=False)  # the distinct ones, from the best
    _case: str = field(repr=False)
    _chi_sq: dict[str, float] = field(repr=False)  # of each data set

    @property
    def chi_sq(self) -> float:
        """The sum of the squared residuals, and -2 ln L of any data that are not Gaussian."""
        return sum(self._chi_sq.values())

    def __str__(self) -> str:
        width, shown = max(map(len, [*self.values, *self._chi_sq])), self.optima[:LISTED]
        found = "one optimum" if len(self.optima) == 1 else f"{len(self.optima)} distinct optima"
        rows = {name: [f"{one.values[name]:.6g}" for one in shown] for name in self.values}
        if len(shown) > 1:
            rows["chi^2"] = [f"{one.chi_sq:.4g}" for one in shown]
            rows["ln posterior"] = [f"{0.0 - one.below_best:.3g}" for one in shown]
            rows["starts"] = [str(one.starts) for one in shown]
            width = max(width, len("ln posterior"))
        return "\n".join(
            [
                "The fit "
                f"{'converged' if self.converged else 'did NOT converge'}. Its {self.starts} "
                f"start{'s' * (self.starts > 1)} found {found}, and "
                f"{self.agreeing} reached the best "
                "point. Other starts may find more.",
                *(
                    f"  {n:{width}}  {' '.join(f'{x:<12}' for x in row)}".rstrip()
                    for n, row in rows.items()
                ),
                f"chi^2 = {self.chi_sq:.4g}",
                *(f"  {name:{width}}  {value:.4g}" for name, value in self._chi_sq.items()),
            ]
        )

    def save(self, path: PathLike) -> None:
        """Write the whole case at this point."""
        summary = (f"# {line}" for line in str(self).splitlines())
        write_lines(path, [*summary, "", self._case.rstrip()])


@jax.jit
def _at_angles(problem: Problem, angles: jax.Array) -> tuple[jax.Array, ...]:
    """The scaled values and ln prior, and their slopes."""
    scaled, slope = with_slope(problem._priors.from_angle, angles)
    return scaled, slope, *jax.value_and_grad(problem._priors.ln_shape)(scaled)


def _with_gradient(starts: int) -> Callable:
    """Unoptimised code compiles in a quarter of the time, and runs at a quarter of the speed."""
    return compiled_quickly(likelihood_and_slope) if starts <= FEW_STARTS else likelihood_and_slope


def _minimise(problem: Problem, angles: np.ndarray, ln_like: Callable) -> End:
    """The loop is in Python, so that the gradient of the model is compiled only once."""

    @lru_cache(maxsize=4)
    def evaluate(key: bytes) -> tuple[float, np.ndarray]:
        scaled, slope, ln_prior, prior_slope = jax.device_get(
            _at_angles(problem, np.frombuffer(key))
        )
        value, gradient = jax.device_get(ln_like(problem, scaled))
        if not np.isfinite([value, *gradient]).all():
            return FAILED, np.zeros_like(scaled)
        # Far from the data, chi^2 spans many decades. Its logarithm has the same minimum.
        loss = -(value + ln_prior)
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


def _optima(problem: Problem, results: list[End]) -> tuple[Optimum, ...]:
    """The ends of the starts, of which those with no valley between them are one."""

    def height(scaled: jax.Array) -> float:
        ln_like = _with_gradient(len(results))(problem, scaled)[0]
        return float(ln_like + problem._priors.ln_shape(scaled))

    groups: list[list[jax.Array]] = []
    for _, angles, _ in sorted((r for r in results if r[0] < FAILED), key=lambda result: result[0]):
        end = _at_angles(problem, angles)[0]
        for group in groups:
            line = (end + share * (group[0] - end) for share in (0.5, 0.25, 0.75, 0.1, 0.9))
            if all(height(point) > height(end) - SAME for point in line):
                group.append(end)
                break
        else:
            groups.append([end])
    optima = []
    for group in groups:
        values = problem._priors.from_scale(group[0])
        chi_sq, below = (
            sum(assess_once(problem, values).chi_sq.values()),
            height(groups[0][0]) - height(group[0]),
        )
        optima.append(
            Optimum(
                dict(zip(problem.names, values.tolist(), strict=True)),
                float(chi_sq),
                below,
                len(group),
            )
        )
    return tuple(optima)


def fit(
    problem: Problem,
    out: PathLike | None = None,
    *,
    starts: int = 8,
    seed: int = 0,
    progress: bool = True,
) -> Fit:
    """The maximum of the posterior, as a density on each prior's scale, linear or logarithmic.

    The first start is the case's values, and the rest are spread over the priors.

    Args:
        out: A case file for the best point. It is written as soon as a start gives one.
    """
    problem._require_free()
    check_writable(*filter(None, [out]))
    starts, seed = as_count("starts", starts, 1, 1000), as_count("seed", seed, 0)
    probabilities = qmc.LatinHypercube(len(problem.names), rng=seed).random(starts)
    scaled = problem._priors.quantile(jnp.asarray(0.1 + 0.8 * probabilities))
    # A start on a limit would never leave it.
    ends = problem._priors.each_quantile(
        jnp.outer(jnp.array([1e-3, 1 - 1e-3]), jnp.ones(scaled.shape[1]))
    )
    scaled = scaled.at[0].set(jnp.clip(problem._priors.to_scale(problem.start), *ends))
    with progress_bar("fit", progress, total=starts, unit="start") as bar:
        results: list[End] = []
        for angles in np.asarray(problem._priors.to_angle(scaled)):
            bar.set_postfix_str("" if results else "compiling")
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "The line search|Rounding errors")
                loss, end, _ = result = _minimise(problem, angles, _with_gradient(starts))
            if out is not None and loss < min([FAILED, *(earlier[0] for earlier in results)]):
                values = problem._priors.from_scale(_at_angles(problem, end)[0])
                note = "# The best point so far, of a fit that has not ended."
                write_lines(out, [note, "", problem._case_text(values).rstrip()])
            results.append(result)
            bar.update()
        bar.set_postfix_str("comparing the optima with the data")
        best = _concluded(problem, results)
    if out is not None:
        best.save(out)
    return best


def _concluded(problem: Problem, results: list[End]) -> Fit:
    best, angles, _ = min(results, key=lambda result: result[0])
    values = problem._priors.from_scale(_at_angles(problem, angles)[0])
    if best == FAILED:
        problem._check(values)
        raise InputError("The likelihood is not finite at any start.")
    agreeing = [
        converged for loss, _, converged in results if (loss - best) * np.cosh(best / 100) < 0.05
    ]
    terms, case, optima = (
        problem._review(values, once=True),
        problem._case_text(values),
        _optima(problem, results),
    )
    problem._warn_of_idle(values, once=True)
    chi_sq = {name: float(assess_once(problem, values).chi_sq[name]) for name in problem.data}
    found = any(agreeing), len(agreeing), len(results), optima, case, chi_sq
    return Fit(optima[0].values, problem._at(values)[0], terms, *found)
