"""The posterior of examples/hera.toml, and what each choice in that analysis does to it.

Every row but the chain's is an importance sample: galaxies are drawn around the chain's, and X-rays
from their prior. That is wider than the chain, so it also serves the default model of
examples/hera-full.toml, and any change that weakens the limits. The rows of 21cmEMU need
EMULATOR_PYTHON, a Python that has py21cmemu 3.
"""

import argparse
import io
import os
import subprocess
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import xarray
from scipy.interpolate import RegularGridInterpolator
from scipy.spatial.distance import cdist
from scipy.special import logsumexp

import zeusjax as zj
from zeusjax.cases.description import describe
from zeusjax.cases.loading import resolve
from zeusjax.inference import Hera, batch, load_problem
from zeusjax.inference.likelihoods.base import Needs, Term, grid_arguments, merged, place, read
from zeusjax.inference.sampling.mixture import truncated

from .measuring import ROOT

EXAMPLE, NEWER = ROOT / "examples" / "hera.toml", ROOT / "examples" / "limits.toml"
FULL = ROOT / "examples" / "hera-full.toml"
OTHERS = ("uvlf", "tau", "neutral_fraction")
LIMITS = ("hera2026", "mertens2025")
L40, LOCAL, WIDEST = "pop2.l40", 0.3, 1000.0  # the value of nearby galaxies, and the widest prior
REPORTED = 10**0.4, 10**1.8  # the paper's interval of l40
X_RAYS = (L40, "pop2.e0", "pop2.alpha_x")
LOGARITHMIC = ("pop2.epsilon", "pop2.f_esc", "pop2.turnover_mass", "pop2.t_star")
KERNELS, WIDTHS = 1000, (0.4, 0.8)  # of the proposal. The widths are shares of the chain's
TRIES = 8  # proposals for each point that is kept
OFFSET = 1.3  # a systematic error of the power
BLOCK = 100  # points in one compiled call, so that every number of them shares it
RESAMPLES = 200  # of the bootstrap

# 21cmEMU needs PyTorch, so it runs in a Python of its own.
EMULATOR = """
import io, sys
import numpy as np
from py21cmemu import Emulator
points, emulator = np.load(io.BytesIO(sys.stdin.buffer.read())), Emulator(emulator="acg")
parts = [emulator.predict(part)[1] for part in np.array_split(points, -(-len(points) // 100))]
found = {n: np.concatenate([np.asarray(getattr(p, n)) for p in parts])
         for n in ("PS", "Ts", "xHI", "tau")}
found |= {n: np.asarray(getattr(parts[0], n)) for n in ("redshifts", "PS_redshifts", "PS_ks")}
np.savez(buffer := io.BytesIO(), **found)
sys.stdout.buffer.write(buffer.getvalue())
"""

Points = dict[str, np.ndarray]  # by dotted name, or by the name of a data set


class Sample(NamedTuple):
    points: Points
    ln_weight: np.ndarray  # of the prior over the density of the points


class SpinTemperature(Term):
    """No data: it only reads T_s beside them."""

    z: np.ndarray

    def needs(self) -> Needs:
        return Needs(("t_s",), self.z)

    def predict(self, signal: zj.Signal) -> jax.Array:
        return read(signal, "t_s", place(signal.z, self.z))


def _predict(shared: tuple, point: dict) -> dict:
    model, params, data = shared
    signal = model(params.replace(point))
    return {name: one.predict(signal) for name, one in data.items()}


class Analysis(NamedTuple):
    files: tuple[Path, ...]
    data: dict

    def predict(self, names: tuple, points: Points, changes: dict | None = None) -> Points:
        """The model for these data sets at each point. It is NaN where the model has no answer."""
        arguments, params = resolve(describe(self.files, changes))
        data, count = {name: self.data[name] for name in names}, len(points[L40])
        model = zj.Model(**arguments | grid_arguments(merged(one.needs() for one in data.values())))
        blocks = np.resize(np.arange(count), (-(-count // BLOCK), BLOCK))
        found = [
            batch(_predict, (model, params, data), {n: x[rows] for n, x in points.items()})
            for rows in blocks
        ]
        return {name: np.concatenate([one[name] for one in found])[:count] for name in names}


def ln_likelihood(data: dict, predicted: Points, names: tuple) -> np.ndarray:
    total = sum(np.asarray(jax.vmap(data[name].compare)(predicted[name])) for name in names)
    return np.where(np.isnan(total), -np.inf, total)


def proposed(draws: Points, count: int, rng: np.random.Generator) -> Sample:
    """Galaxies from a kernel estimate of the chain's, and X-rays from the widest prior."""
    free = describe((EXAMPLE,), None).free | {L40: {"log_uniform": [0.01, WIDEST]}}
    priors = {name: next(iter(prior.items())) for name, prior in free.items()}
    names = [name for name in priors if name not in X_RAYS]
    # The posterior's ridges are straight in these coordinates.
    chain = np.column_stack([np.log(draws[n]) if n in LOGARITHMIC else draws[n] for n in names])
    root = np.linalg.cholesky(np.cov(chain.T))
    centres = np.linalg.solve(root, chain[rng.choice(len(chain), KERNELS)].T).T
    steps = rng.choice(WIDTHS, (count, 1)) * rng.normal(size=(count, len(names)))
    white = centres[rng.choice(KERNELS, count)] + steps
    squares = cdist(white, centres, "sqeuclidean")
    densities = [logsumexp(-squares / (2 * w**2), axis=1) - len(names) * np.log(w) for w in WIDTHS]
    ln_weight = -logsumexp(densities, axis=0)
    points = dict(zip(names, root @ white.T, strict=True))
    inside = np.ones(count, bool)
    for name, (kind, (low, high)) in priors.items():
        if name in X_RAYS:
            unit = rng.random(count)
            is_log = kind == "log_uniform"
            points[name] = low * (high / low) ** unit if is_log else low + unit * (high - low)
        elif name in LOGARITHMIC:
            ln_weight += points[name] if kind == "uniform" else 0
            points[name] = np.exp(points[name])
        inside &= (points[name] >= low) & (points[name] <= high)
    return Sample({name: points[name][inside] for name in priors}, ln_weight[inside])


def thinned(
    sample: Sample, ln_l: np.ndarray, count: int, rng: np.random.Generator
) -> tuple[Sample, np.ndarray]:
    """About `count` of the points, of more even weight, and which. Light ones drop at random."""
    ln_posterior = sample.ln_weight + ln_l
    weight = np.exp(ln_posterior - ln_posterior.max())
    chances = (np.minimum(weight / bar, 1) for bar in np.geomspace(1, 1e-6, 600))
    chance = next((one for one in chances if one.sum() >= count), np.minimum(weight / 1e-6, 1))
    kept = rng.random(len(chance)) < chance
    points = {name: column[kept] for name, column in sample.points.items()}
    return Sample(points, sample.ln_weight[kept] - np.log(chance[kept])), kept


def emulated(python: str, data: dict, points: Points) -> Points:
    """What `predict` gives, from 21cmEMU. As in 21CMMC, the power is flat beyond its last k."""
    free = describe((EXAMPLE,), None).free  # in 21cmEMU's order
    given = np.column_stack(
        [np.log10(points[n]) if "log_uniform" in prior else points[n] for n, prior in free.items()]
    )
    given[:, 6] += 40
    given[:, 8] *= -1
    np.save(buffer := io.BytesIO(), given)
    answer = subprocess.check_output([python, "-c", EMULATOR], input=buffer.getvalue())
    found = dict(np.load(io.BytesIO(answer)))

    def at(name: str, z: Any) -> np.ndarray:
        return np.array([np.interp(z, found["redshifts"], row) for row in found[name]])

    z, k = np.asarray(data["hera"].nodes)
    grid = found["PS_redshifts"], found["PS_ks"]
    spectra = RegularGridInterpolator(grid, np.moveaxis(found["PS"], 0, -1).astype(float))
    return {
        "hera": (data["hera"].window @ spectra((z, np.minimum(k, grid[1].max())))).T,
        "t_s": at("Ts", data["t_s"].z),
        "tau": found["tau"].reshape(-1, 1),
        "neutral_fraction": at("xHI", data["neutral_fraction"].z),
    }


def quantiles(x: np.ndarray, weight: np.ndarray, levels: Any) -> np.ndarray:
    order = np.argsort(x)[: np.isfinite(x).sum()]  # 21cmEMU has no T_s once the gas is ionized
    weight = weight[order] / weight[order].sum()
    return np.interp(levels, np.cumsum(weight) - weight / 2, x[order])


def densest(x: np.ndarray, weight: np.ndarray, share: float) -> str:
    """The interval that holds this share and is shortest in the logarithm."""
    starts = np.linspace(0, 1 - share, 101)
    low, high = quantiles(x, weight, starts), quantiles(x, weight, starts + share)
    best = np.argmin(high / low)
    return f"{low[best]:.3g} to {high[best]:.4g}"


def row(label: str, l40: np.ndarray, t_s: np.ndarray, ln_weight: np.ndarray) -> None:
    used = np.isfinite(ln_weight)
    l40, t_s, weight = l40[used], t_s[used], np.exp(ln_weight[used] - logsumexp(ln_weight[used]))
    weight = truncated(weight)
    weight /= weight.sum()
    below = weight @ (l40 < LOCAL)
    error = np.sqrt(weight**2 @ ((l40 < LOCAL) - below) ** 2)
    fifths = " ".join(f"{quantiles(x, weight, 0.05):6.3g}" for x in (l40, *t_s.T))
    intervals = " ".join(f"{densest(x, weight, 0.95):>15}" for x in (l40, *t_s.T))
    again = np.random.default_rng(0).integers(len(l40), size=(RESAMPLES, len(l40)))
    dex = np.std([np.log10(quantiles(l40[rows], weight[rows], 0.05)) for rows in again])
    share, size = f"{below:6.2%} ± {error:5.2%}", 1 / np.sum(weight**2)
    print(f"{label:36} {size:6.0f} {share} {dex:5.2f} {fifths} {intervals}", flush=True)


def of_chain(analysis: Analysis, draws: Points, emulator: str | None) -> None:
    data, names = analysis.data, ("hera", *OTHERS)
    found = analysis.predict(("t_s", *names), draws)
    even = np.full(len(draws[L40]), 1 / len(draws[L40]))
    print("The chain: median, and the highest-density 68%, 95% and 99%")
    columns = draws[L40], *found["t_s"].T
    for label, x in zip(("l40", "T_s(7.9)", "T_s(10.4)"), columns, strict=True):
        intervals = "".join(f"{densest(x, even, share):>18}" for share in (0.68, 0.95, 0.99))
        print(f"{label:10} {np.median(x):8.3g} {intervals}")
    inside = (draws[L40] > REPORTED[0]) & (draws[L40] < REPORTED[1])
    print(f"{inside.mean():.0%} of the draws have l40 in the paper's interval")
    if emulator:
        theirs = emulated(emulator, data, draws)
        print("21cmEMU at the draws: 16%, 50% and 84%")
        compared = {
            "T_s over ours, at z = 7.9 and 10.4": theirs["t_s"] / found["t_s"],
            "the same for the power, at its deepest limit": power_ratio(data, theirs, found),
            "tau less ours": theirs["tau"] - found["tau"],
            "x_HI(5.9) less ours": theirs["neutral_fraction"] - found["neutral_fraction"],
        }
        for label, x in compared.items():
            print(f"{label:46}", *np.nanpercentile(x, [16, 50, 84], axis=0).T.round(4))
    print("\nEffective size, share below the local l40, error of the 5% point of l40 in dex, and")
    print("then for l40, T_s(7.9) and T_s(10.4) the 5% points and the highest-density 95%.")
    print("The chain's draws count as independent.")
    row("the chain", draws[L40], found["t_s"], np.log(even))


def power_ratio(data: dict, theirs: Points, ours: Points) -> np.ndarray:
    hera = data["hera"]
    rows = [np.argmin(np.where(hera.z == z, hera.shown().y, np.inf)) for z in data["t_s"].z]
    return theirs["hera"][:, rows] / ours["hera"][:, rows]


def causes(analysis: Analysis, tried: Sample, count: int, more: bool, emulator: str | None) -> None:
    data, usual, is_full = analysis.data, ("hera", *OTHERS), FULL in analysis.files
    base, rng = analysis.predict(("t_s", *usual), tried.points), np.random.default_rng(1)
    sample, chosen = thinned(tried, ln_likelihood(data, base, OTHERS), count, rng)
    base = {name: x[chosen] for name, x in base.items()}
    points, l40 = sample.points, sample.points[L40]

    def show(label: str, new: Points, names: tuple = usual, top: float = 100, **sets: Any) -> None:
        found = base | new
        ln_weight = sample.ln_weight + ln_likelihood(data | sets, found, names)
        row(label, l40, found["t_s"], np.where(l40 <= top, ln_weight, -np.inf))
        if (lost := np.any([np.isnan(found[name]).any(axis=1) for name in names], axis=0)).any():
            kept = sample.ln_weight + ln_likelihood(data, base, usual)
            kept = np.where((l40 <= top) & ~lost, kept, -np.inf)
            row(f"  unchanged, less the {lost.mean():.0%} it fails", l40, base["t_s"], kept)

    def changed(changes: dict, names: tuple = ("t_s", *usual)) -> Points:
        return analysis.predict(names, points, changes)

    show("the default model" if is_full else "park19", {})
    show("no HERA", {}, OTHERS)
    if is_full:
        show("no Lyman-alpha heating", changed({"igm.lyman_alpha_heating": 0}))
    for z in data["t_s"].z:
        show(f"HERA at z = {z:.1f} alone", {"hera": np.where(data["hera"].z == z, base["hera"], 0)})
    for top in (30, WIDEST):
        show(f"l40 up to {top:g}", {}, top=top)
    for error in (0, 0.4):
        show(f"model_error = {error}", {}, hera=Hera(model_error=error))
    for factor in (OFFSET, 1 / OFFSET):
        show(f"the power times {factor:.2g}", {"hera": factor * base["hera"]})
    if emulator:  # beyond its range, where `show` gives no weight, it sees the range's end
        theirs = emulated(emulator, data, points | {L40: np.minimum(l40, 100)})
        show("21cmEMU's power", {"hera": theirs["hera"]})
        show("21cmEMU's T_s", {"t_s": theirs["t_s"]})
        show("21cmEMU's tau and x_HI", {name: theirs[name] for name in OTHERS[1:]})
        show("21cmEMU for all but the galaxies", theirs)
    if not more:
        return
    if is_full:
        show("no photoheating", changed({"feedback.photoheating": 0}))
    else:
        show("no bubbles in the power", changed({"model.bubbles": False}, ("hera",)))
    show("precision = 2", changed({"model.precision": 2}))
    newer = changed({}, LIMITS)
    for names in (LIMITS[:1], LIMITS[1:], LIMITS):
        show(f"with {' and '.join(names)}", newer, usual + names)
    show("those two without HERA Phase I", newer, OTHERS + LIMITS)
    show("mean_free_path = 200", changed({"igm.mean_free_path": 200}))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("chain", type=Path, help="from `zeusjax sample examples/hera.toml`")
    parser.add_argument("--points", type=int, default=1500, help="of the sample without HERA")
    parser.add_argument("--more", action="store_true", help="add the rows that take longest")
    given, emulator = parser.parse_args(), os.environ.get("EMULATOR_PYTHON")
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", zj.ModelWarning)  # the priors exceed the promised ranges
    problem, rng = load_problem(EXAMPLE, NEWER), np.random.default_rng(0)
    hera = Hera()  # that of the problem asks only for what its own physics needs
    data = problem.data | {"hera": hera, "t_s": SpinTemperature(np.unique(hera.z))}
    with xarray.open_dataset(given.chain, group="posterior", engine="h5netcdf") as posterior:
        draws = {name: posterior[name].values.ravel() for name in problem.names}
    park19, full = Analysis((EXAMPLE,), data), Analysis((EXAMPLE, FULL), data)
    of_chain(park19, draws, emulator)
    tried = proposed(draws, TRIES * given.points, rng)
    causes(park19, tried, given.points, given.more, emulator)
    causes(full, tried, given.points, given.more, None)


if __name__ == "__main__":
    main()
