"""The preset park19 against a hundred runs of 21cmFAST, and its soundness over their whole prior.

ZEUSJAX_DATA names a folder with 21cmEMU's two files. See docs/comparisons.md.
"""

import argparse
import os
from itertools import pairwise
from pathlib import Path

import jax
import numpy as np

import zeusjax as zj
from tests.park19_runs import (
    FILES,
    TARGET,
    Runs,
    Snapshots,
    load_preset,
    median_error,
    predict,
    prior_points,
    read_runs,
    soundness,
    to_values,
)
from zeusjax.inference import batch

from .prior import K, Z

X_HI_EDGES = (0.1, 0.3, 0.5, 0.7, 0.9)
LOG10_TURNOVER_EDGES = (8, 8.5, 9, 9.5, 10)
Z_UV = [6, 7, 8, 10]  # of the runs' luminosity functions
M_UV = [-20, -19, -18, -17, -16, -15]

Groups = dict[str, np.ndarray]  # masks of snapshots, by label


def data_folder() -> Path:
    folder = Path(os.environ.get("ZEUSJAX_DATA", ""))
    if missing := [name for name in FILES if not (folder / name).is_file()]:
        raise SystemExit(
            f"Set ZEUSJAX_DATA to a folder with {' and '.join(missing)}. They are in "
            "github.com/21cmfast/21cmEMU at commit 9476e53: see docs/comparisons.md."
        )
    return folder


def binned(name: str, values: np.ndarray, edges: tuple[float, ...]) -> Groups:
    return {f"{name} {a:g} to {b:g}": (a <= values) & (values < b) for a, b in pairwise(edges)}


def table(title: str, groups: Groups, ratios: dict[str, np.ndarray]) -> None:
    print(f"\n{title}: median error as a factor (median of model/run)")
    print(f"{'':34} snapshots" + "".join(f"{name:>18}" for name in ratios))
    for label, rows in groups.items():
        cells = (f"{median_error(r[rows]):.2f} ({np.median(r[rows]):.2f})" for r in ratios.values())
        print(f"{label:34} {rows.sum():9}" + "".join(f"{cell:>18}" for cell in cells), flush=True)


def ratios(found: Snapshots, runs: Runs) -> dict[str, np.ndarray]:
    return {
        "Delta^2/T21^2": found.contrast / runs.simulated.contrast,
        "Delta^2": found.power / runs.simulated.power,
        "T21": found.t21 / runs.simulated.t21,
    }


def compare(runs: Runs) -> bool:
    """Prints the tables, and says whether the target is met."""
    x_hi = runs.simulated.x_hi
    gas = {"hot": runs.hot, "cold": ~runs.hot}
    groups = gas | {
        f"{kind}, {label}": of_kind & rows
        for kind, of_kind in gas.items()
        for label, rows in binned("x_HI", x_hi, X_HI_EDGES).items()
    }
    turnover = np.log10(runs.values["pop2.turnover_mass"])
    by_turnover = binned("log10 turnover_mass", turnover, LOG10_TURNOVER_EDGES)
    model, preset = load_preset(runs)

    matched = ratios(predict(model, preset, runs, scaled=True), runs)
    table("At the run's neutral fraction", groups | by_turnover, matched)

    early = {"x_HI above 0.5": x_hi > 0.5}
    early |= {f"{kind}, x_HI above 0.5": rows & (x_hi > 0.5) for kind, rows in gas.items()}
    other = predict(*load_preset(runs, "sheth-tormen"), runs, scaled=True)
    table("The same, Press-Schechter response", early, matched)
    table("The same, Sheth-Tormen response", early, ratios(other, runs))

    plain = predict(model, preset, runs, scaled=False)
    groups = {"all": np.ones_like(runs.hot)} | groups
    table("With nothing scaled", groups, ratios(plain, runs))
    print("\nWith nothing scaled: median size of the error (median of model - run)")
    print(f"{'':34} {'x_HI':>18} {'T21 [mK]':>18}")
    for label, rows in groups.items():
        differences = {3: plain.x_hi - x_hi, 1: plain.t21 - runs.simulated.t21}
        cells = (
            f"{np.median(np.abs(d[rows])):.{digits}f} ({np.median(d[rows]):+.{digits}f})"
            for digits, d in differences.items()
        )
        print(f"{label:34}" + "".join(f" {cell:>18}" for cell in cells))

    met = all(median_error(matched["Delta^2/T21^2"][rows]) <= TARGET for rows in gas.values())
    print(f"\nThe target of {TARGET} in Delta^2/T21^2, hot and cold: {'met' if met else 'MISSED'}")
    return met


def _uvlf(shared: tuple[zj.Model, zj.Params], point: dict) -> jax.Array:
    model, preset = shared
    return model(preset.replace(point)).uvlf


def compare_galaxies(folder: Path) -> None:
    """21cmFAST has no dust or scatter, and its duty thins the galaxies where ours dims them."""
    with np.load(folder / FILES[0]) as sample, np.load(folder / FILES[1]) as constants:
        points = to_values(sample["X_test"][1:], constants["limits"])
        simulated = 10 ** sample["UVLFs"][1:, :, np.isin(constants["UVLFs_MUVs"], M_UV)]
    grid = {"grid.z": Z_UV, "grid.m_uv": M_UV, "grid.m_uv_width": 0.1, "model.outputs": ["uvlf"]}
    print(f"\nLuminosity function at z = {Z_UV}: median error as a factor (median of model/run)")
    print(f"{'M_UV':22}" + "".join(f"{magnitude:>13}" for magnitude in M_UV))
    choices = {
        "dust and scatter": {"uv.dust": True, "uv.sigma": 0.5},
        "neither": {"uv.dust": False, "uv.sigma": 0},
    }
    for label, uv in choices.items():
        ratio = np.asarray(batch(_uvlf, zj.load("park19", overrides=grid | uv), points)) / simulated
        columns = (column[np.isfinite(column)] for column in ratio.T)
        cells = (f"{median_error(column):.2f} ({np.median(column):.2f})" for column in columns)
        print(f"{label:22}" + "".join(f"{cell:>13}" for cell in cells), flush=True)


def check_prior(limits: np.ndarray, count: int) -> bool:
    """Prints the points that fail, and says whether none does. Every output takes part."""
    grid = {"z": Z, "k": K[::2].tolist(), "m_uv": M_UV, "z_uv": Z_UV, "r_bubble": [3, 10, 30]}
    overrides = {f"grid.{name}": axis for name, axis in grid.items()} | {"model.mu": "spherical"}
    shared, failures = zj.load("park19", overrides=overrides), 0
    print()
    for kind, size in (("corners", max(count // 10, 1)), ("random points", count)):
        points = prior_points(limits, size, corners=kind == "corners")
        checks = jax.device_get(batch(soundness, shared, points))
        sound = np.all(list(checks.values()), axis=0)
        print(f"{sound.sum():,} of {sound.size:,} {kind} are ok, with finite values and gradients")
        for i in np.flatnonzero(~sound)[:20]:
            lacking = ", ".join(name for name, passed in checks.items() if not passed[i])
            print(f"  lacks {lacking}:", {name: float(x[i]) for name, x in points.items()})
        failures += np.sum(~sound)
    return not failures


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--points",
        type=int,
        default=20_000,
        help="random points of the prior, with a tenth as many of its 512 corners; 0 for none",
    )
    parser.add_argument("--prior-only", action="store_true", help="leave out the comparison")
    arguments = parser.parse_args()
    folder = data_folder()
    runs, passed = read_runs(folder), True
    if not arguments.prior_only:
        passed &= compare(runs)
        compare_galaxies(folder)
    if arguments.points > 0:
        passed &= check_prior(runs.limits, arguments.points)
    raise SystemExit(0 if passed else 1)


if __name__ == "__main__":
    main()
