"""Fisher forecasts, from the exact Jacobian of the signal."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray
from jaxtyping import Array, Float

from ..core.errors import InputError, InputTypeError, unknown_name
from ..core.progress import progress_bar
from ..io.netcdf import attributes
from ..numerics import with_slope
from ..numerics.compiling import compiled_quickly
from .problems.problem import Problem, Vector

# A direction is degenerate if it has less than this fraction of the information of its parameters.
DEGENERATE = 1e-9
COORDINATES: dict[str, tuple[str, Callable]] = {
    "linear": ("{}", jnp.positive),
    "log10": ("log10({})", jnp.log10),
    "ln": ("ln({})", jnp.log),
    "inverse": ("1/{}", jnp.reciprocal),
}


@compiled_quickly
def information(problem: Problem, values: Vector) -> Float[Array, "free free"]:
    """The curvature of -ln L, with the predictions taken as linear in the parameters.

    For Gaussian data that is J^T C^-1 J, whatever was measured.
    """

    def predictions(values: Vector) -> dict[str, Any]:
        return problem._predictions(values, problem.signal(values))

    centre, slopes = jax.vmap(
        lambda step: jax.jvp(predictions, (values,), (step,)), out_axes=(None, -1)
    )(jnp.eye(len(values)))

    def linearised(step: Vector) -> Array:
        data = problem._at(values + step)[1]
        moved = jax.tree.map(lambda value, slope: value + slope @ step, centre, slopes)
        return sum((one.compare(moved[name]) for name, one in data.items()), jnp.zeros(()))

    return -jax.hessian(linearised)(jnp.zeros_like(values))


def _from_priors(problem: Problem, values: Vector) -> np.ndarray:
    """Their curvature on their own scales, carried to the linear values."""
    scaled, slope = with_slope(problem._priors.to_scale, values)
    curvature = -np.asarray(jax.hessian(problem._priors.ln_shape)(scaled)) * np.outer(slope, slope)
    convex = np.diag(curvature) > 0  # the tail of a heavy distribution adds nothing
    return curvature * np.outer(convex, convex)


def _coordinates(
    problem: Problem, values: Vector, kinds: Mapping[str, str]
) -> tuple[list[str], np.ndarray, np.ndarray]:
    """The labels, the values, and the slope of each linear value in its coordinate."""
    if not isinstance(kinds, Mapping):
        raise InputTypeError(f'coordinates must be like {{"NAME": "log10"}}, not {kinds!r}.')
    labels, found, slopes = list(problem.names), np.array(values), np.ones(len(values))
    for name, kind in kinds.items():
        if name not in problem.names:
            raise unknown_name("free parameter", name, problem.names)
        if kind not in COORDINATES:
            raise unknown_name("coordinate", kind, COORDINATES)
        place, (label, function) = problem.names.index(name), COORDINATES[kind]
        found[place], slope = jax.value_and_grad(function)(values[place])
        if not np.isfinite([found[place], slope]).all():
            raise InputError(f"{name} = {float(values[place]):g} has no {kind}.")
        labels[place], slopes[place] = label.format(name), 1 / slope
    return labels, found, slopes


def _invert(matrix: np.ndarray, names: list[str]) -> tuple[np.ndarray, list[str]]:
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


def fisher(
    problem: Problem,
    values: Any = None,
    *,
    coordinates: Mapping[str, str] | None = None,
    progress: bool = True,
) -> xarray.Dataset:
    """The Fisher matrix and covariance of the free parameters.

    They are taken at `values`, or else at the case's own. Normal priors are added, and flat ones
    add nothing. A parameter in a degenerate direction has an infinite `sigma`. Each `Forecast`
    has the sample variance of the model there, and their `signal_to_noise` is an attribute.

    Args:
        coordinates: For any name, "log10", "ln" or "inverse", in place of its linear value.
    """
    problem._require_free()
    values = problem._vector(problem.start if values is None else values)
    names, centre, slopes = _coordinates(problem, values, coordinates or {})
    with progress_bar("fisher", progress, total=2, unit="step") as bar:
        problem = problem._around(values)
        terms = problem._review(values, once=True)
        problem._warn_of_idle(values, once=True)
        bar.update()
        matrix = np.asarray(information(problem, values))
        bar.update()
    if not np.isfinite([*terms.values(), *matrix.flat]).all():
        problem._check(values)
        raise InputError("The likelihood or its curvature is not finite at these values.")
    matrix = ((matrix + matrix.T) / 2 + _from_priors(problem, values)) * np.outer(slopes, slopes)
    covariance, directions = _invert(matrix, names)
    square = ("parameter", "other")
    variables = {
        "value": ("parameter", centre),
        "sigma": ("parameter", np.sqrt(np.diag(covariance))),
        "fisher": (square, matrix),
        "covariance": (square, covariance),
    }
    attrs = attributes("fisher", problem._case_text(values))
    attrs |= {"priors": problem._priors.text, "degenerate": "\n".join(directions)}
    if problem._forecasts():
        attrs["signal_to_noise"] = problem.signal_to_noise()
    found = xarray.Dataset(variables, {"parameter": names, "other": names}, attrs)
    return _with_units(found, problem, coordinates or {})


def _with_units(
    found: xarray.Dataset, problem: Problem, kinds: Mapping[str, str]
) -> xarray.Dataset:
    """Each row has its own, which the coordinate `unit` gives."""
    bounds, forms = problem._bounds(), {"log10": "dex({})", "ln": "ln({})", "inverse": "1/({})"}
    pairs = ((forms.get(kinds.get(n, ""), "{}"), bounds[n].unit or "1") for n in problem.names)
    units = [form.format(unit).replace("1/(1)", "1").removesuffix("(1)") for form, unit in pairs]
    return found.assign_coords(unit=("parameter", units))


def summary(problem: Problem, forecast: xarray.Dataset) -> str:
    names = forecast.parameter.values.tolist()
    width = max(map(len, names))
    lines = ["Marginal errors of the Fisher forecast"]
    rows = zip(names, problem._priors, forecast.value.values, forecast.sigma.values, strict=True)
    for name, prior, value, sigma in rows:
        scaled = (sigma / value if prior.is_log else sigma) if name in problem.names else np.nan
        note = f"  ({scaled / np.log(10):.3g} dex)" if prior.is_log and np.isfinite(scaled) else ""
        if np.isfinite(scaled) and scaled > (prior.high - prior.low) / 2:
            note += "  wider than its prior"
        lines.append(f"  {name:{width}}  {value:<10.5g} +- {sigma:.3g}{note}")
    lines += [
        f"Degenerate: the data do not constrain {d}" for d in forecast.degenerate.splitlines()
    ]
    if "signal_to_noise" in forecast.attrs:
        assumed = "; ".join(dict.fromkeys(one.assumes for one in problem._forecasts().values()))
        lines.append(f"S/N of the model's power: {forecast.signal_to_noise:.4g} ({assumed})")
    return "\n".join(lines)
