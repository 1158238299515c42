"""Fisher forecasts, from the exact Jacobian of the signal."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray
from jaxtyping import Array, Float
from tqdm import tqdm

from ..core.errors import InputError
from ..io.netcdf import attributes
from .problems.problem import Problem, Vector

# A direction is degenerate if it has less than this fraction of the information of its parameters.
DEGENERATE = 1e-9


@jax.jit
def information(problem: Problem, values: Vector) -> Float[Array, "free free"]:
    """The curvature of -ln L, with the predictions taken as linear in the parameters.

    For Gaussian data that is J^T C^-1 J, whatever was measured.
    """

    def predictions(values: Vector) -> dict[str, Array]:
        return problem._predictions(values, problem.signal(values))

    centre, slopes = jax.vmap(
        lambda step: jax.jvp(predictions, (values,), (step,)), out_axes=(None, -1)
    )(jnp.eye(len(values)))

    def linearised(step: Vector) -> Array:
        data = problem._at(values + step)[1]
        return sum(
            (one.compare(centre[n] + slopes[n] @ step) for n, one in data.items()), jnp.zeros(())
        )

    return -jax.hessian(linearised)(jnp.zeros_like(values))


def _invert(matrix: np.ndarray, names: tuple[str, ...]) -> tuple[np.ndarray, list[str]]:
    """The covariance, and each degenerate direction in words."""
    scale = np.sqrt(np.abs(np.diag(matrix)))
    scale[scale == 0] = 1
    eigenvalues, vectors = np.linalg.eigh(matrix / np.outer(scale, scale))
    good = eigenvalues > DEGENERATE
    covariance = (
        (vectors[:, good] / eigenvalues[good]) @ vectors[:, good].T / np.outer(scale, scale)
    )
    null = vectors[:, ~good].T
    directions = []
    if len(null):
        from scipy.linalg import qr

        # Any rotation of the null space would do. This one keeps unrelated degeneracies apart.
        null = np.linalg.solve(null[:, qr(null, pivoting=True)[2][: len(null)]], null)
    for vector in null:
        (involved,) = np.nonzero(np.abs(vector) > 1e-3)
        step = vector[involved] / scale[involved]
        terms = (f"{x:+.3g} {names[i]}" for x, i in zip(step / step[0], involved, strict=True))
        directions.append(" ".join(terms) if len(involved) > 1 else names[involved[0]])
        covariance[involved, :] = covariance[:, involved] = np.nan
        covariance[involved, involved] = np.inf
    return covariance, directions


def fisher(problem: Problem, values: Any = None, *, progress: bool = True) -> xarray.Dataset:
    """The Fisher matrix and covariance of the free parameters, in their linear values.

    They are taken at `values`, or else at the case's own. Normal priors are added, and flat ones
    add nothing. A parameter in a degenerate direction has an infinite `sigma`.
    """
    problem._require_free()
    values = problem._vector(problem.start if values is None else values)
    with tqdm(desc="fisher", total=2, unit="step", disable=not progress) as bar:
        terms = problem._review(values)
        problem._warn_of_idle(values)
        bar.update()
        matrix = np.asarray(information(problem, values))
        bar.update()
    if not np.isfinite([*terms.values(), *matrix.flat]).all():
        problem._check(values)
        raise InputError("The likelihood or its curvature is not finite at these values.")
    matrix = (matrix + matrix.T) / 2 + np.diag([prior.sigma**-2 for prior in problem._priors])
    covariance, directions = _invert(matrix, problem.names)
    square, names = ("parameter", "other"), list(problem.names)
    variables = {
        "value": ("parameter", np.asarray(values)),
        "sigma": ("parameter", np.sqrt(np.diag(covariance))),
        "fisher": (square, matrix),
        "covariance": (square, covariance),
    }
    attrs = attributes("fisher", problem._case_text(values))
    attrs |= {"priors": problem._priors.text, "degenerate": "\n".join(directions)}
    return xarray.Dataset(variables, {"parameter": names, "other": names}, attrs)


def summary(problem: Problem, forecast: xarray.Dataset) -> str:
    width = max(map(len, problem.names))
    lines = ["Marginal errors of the Fisher forecast"]
    rows = zip(
        problem.names, problem._priors, forecast.value.values, forecast.sigma.values, strict=True
    )
    for name, prior, value, sigma in rows:
        scaled = sigma / value if prior.is_log else sigma
        note = f"  ({scaled / np.log(10):.3g} dex)" if prior.is_log and np.isfinite(scaled) else ""
        if np.isfinite(scaled) and scaled > (prior.high - prior.low) / 2:
            note += "  wider than its prior"
        lines.append(f"  {name:{width}}  {value:<10.5g} +- {sigma:.3g}{note}")
    lines += [
        f"Degenerate: the data do not constrain {d}" for d in forecast.degenerate.splitlines()
    ]
    return "\n".join(lines)
