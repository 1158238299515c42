"""Run 21cmFAST 3.3 at the parameters of the preset `21cmfast3-dawn`, and tabulate what it gives.

Needs py21cmfast and NumPy, but neither JAX nor zeusjax. A run whose boxes are already in the
folder is not repeated. See docs/paper.md.
"""

import argparse
import json
import logging
import math
import sys
import time
import tomllib
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

ROOT = Path(__file__).resolve().parents[1]
PRESET = ROOT / "zeusjax" / "cases" / "presets" / "21cmfast3-dawn.toml"
# What the preset leaves at zeusjax's defaults.
DEFAULTS = {
    "cosmology": {"omega_b": 0.0223828, "omega_cdm": 0.1201075, "h": 0.6781, "n_s": 0.9660499},
    "pop2": {"alpha": 0.5, "l40": 10**0.5, "alpha_x": -1.0, "e0": 500.0},
    "pop3": {"alpha": 0.0, "l40": 10**0.5},
    "feedback": {"a_lw": 2.0, "beta_lw": 0.6, "a_vcb": 1.0, "beta_vcb": 1.8},
}
SIGMA_8 = 0.82514  # of the default cosmology
NEGLIGIBLE = 1e-8  # stands for 0 where 21cmFAST takes a logarithm
STOPS = (35.0, 19.0, 16.0, 13.0, 10.0)  # the steps in redshift land on these
STEP = 1.02  # in 1 + z: 21cmFAST's default
K_EDGES = 0.1 * 2 ** (np.arange(-2.5, 8) / 2)  # [1/Mpc]: bins about 0.05, 0.07, 0.1, ..., 1.1

SEED = 1
T_CMB = 2.728  # [K], in 21cmFAST
MAIN_COLUMNS = (
    *("z", "k", "t21", "t_k", "t_s"),
    *("delta_sq_21", "delta_sq_21_error", "delta_sq_t_k", "delta_sq_t_k_error"),
)

Inputs = dict[str, dict[str, Any]]
Boxes = dict[str, np.ndarray]
Row = dict[str, Any]


class Run(NamedTuple):
    """One simulation. The same `length` and `fine_cells` give the same realisation."""

    cells: int
    length: float  # [Mpc]
    fine_cells: int  # of the initial conditions
    pop3: bool = False
    minihalos: bool = False  # ten times slower in a small box, but M_atom follows the source's z
    linear: bool = True  # or else the density is moved by 2LPT


MAIN = {
    "pop2": Run(96, 144.0, 288, minihalos=True),
    "both": Run(96, 144.0, 288, minihalos=True, pop3=True),
}
VARIATIONS = {
    "cell-3": Run(24, 72.0, 144),
    "cell-1.5": Run(48, 72.0, 144),
    "2lpt": Run(48, 72.0, 144, linear=False),
}
COMPARED = (19.0, 16.0, 13.0)


def inputs(run: Run) -> Inputs:
    """The preset in 21cmFAST's names."""
    preset = tomllib.loads(PRESET.read_text())
    cosmology, pop2, pop3, feedback = (own | preset.get(name, {}) for name, own in DEFAULTS.items())
    h, omega_b = cosmology["h"], cosmology["omega_b"]

    def log10(value: float) -> float:
        return math.log10(max(value, NEGLIGIBLE))

    def log10_efficiency(pop: dict[str, float], mass: float) -> float:
        return log10(pop["epsilon"] * (mass / pop["pivot_mass"]) ** pop["alpha"])

    return {
        "user": {
            "HII_DIM": run.cells,
            "DIM": run.fine_cells,
            "BOX_LEN": run.length,
            "POWER_SPECTRUM": 5,  # its table from CLASS
            "USE_RELATIVE_VELOCITIES": True,
            "USE_INTERPOLATION_TABLES": True,
            "USE_2LPT": not run.linear,
            "N_THREADS": 1,
        },
        "cosmo": {
            "SIGMA_8": SIGMA_8,
            "hlittle": h,
            "OMm": (omega_b + cosmology["omega_cdm"]) / h**2,
            "OMb": omega_b / h**2,
            "POWER_INDEX": cosmology["n_s"],
        },
        "astro": {
            "F_STAR10": log10_efficiency(pop2, 1e10),
            "ALPHA_STAR": pop2["alpha"],
            "F_STAR7_MINI": log10_efficiency(pop3, 1e7) if run.pop3 else log10(0),
            "ALPHA_STAR_MINI": pop3["alpha"],
            "F_ESC10": log10(pop2["f_esc"]),
            "F_ESC7_MINI": log10(pop3["f_esc"]),
            "L_X": 40 + log10(pop2["l40"]),
            "L_X_MINI": 40 + log10(pop3["l40"]),
            "NU_X_THRESH": pop2["e0"],
            "X_RAY_SPEC_INDEX": -pop2["alpha_x"],
            "t_STAR": 0.5,  # dM/dt = 2 H M
            "M_TURN": 5.0,
            "R_BUBBLE_MAX": run.length / run.cells,  # no photons escape, so there are no bubbles
        }
        | {name.upper(): value for name, value in feedback.items()},
        "flags": {
            "USE_MINI_HALOS": run.minihalos,
            "USE_MASS_DEPENDENT_ZETA": True,
            "USE_TS_FLUCT": True,
            "INHOMO_RECO": True,
            "USE_CMB_HEATING": False,
            "USE_LYA_HEATING": False,
        },
        "global": {
            "EVOLVE_DENSITY_LINEARLY": int(run.linear),
            "T_USE_VELOCITIES": 0,  # mu = 0
            "USE_ADIABATIC_FLUCTUATIONS": 0,  # c_T starts from 0 at z = 35
            "R_XLy_MAX": float(preset["model"]["shell_max"]),
        },
    }


def redshifts() -> list[float]:
    """Steps of close to `STEP`, an even number of them between any two of `STOPS`."""
    steps = [STOPS[0]]
    for high, low in pairwise(STOPS):
        count = 2 * round(math.log((1 + high) / (1 + low), STEP) / 2)
        steps += [round(z - 1, 2) for z in np.geomspace(1 + high, 1 + low, count + 1)[1:].tolist()]
    return steps


def simulate(given: Inputs, wanted: list[float]) -> Iterator[tuple[float, Boxes]]:
    """The boxes at each wanted redshift, which must be among `redshifts()`."""
    import py21cmfast as p21c

    if not p21c.__version__.startswith("3.3."):
        raise SystemExit(f"This script needs 21cmFAST 3.3, not {p21c.__version__}.")
    logging.getLogger("21cmFAST").setLevel(logging.ERROR)
    p21c.config.update(write=False, regenerate=True, ignore_R_BUBBLE_MAX_error=True)
    with p21c.global_params.use(**given["global"]):
        start = p21c.initial_conditions(
            user_params=given["user"], cosmo_params=given["cosmo"], random_seed=SEED
        )
        spin = ionized = earlier = None
        for z in (z for z in redshifts() if z >= min(wanted)):
            astro = p21c.AstroParams(given["astro"])
            if not given["flags"]["USE_MINI_HALOS"]:  # then the turnover is moved step by step
                astro.update(M_TURN=math.log10(3.3e7 * ((1 + z) / 21) ** -1.5))
                for box in filter(None, (spin, ionized)):
                    box.astro_params = astro
            density = p21c.perturb_field(redshift=z, init_boxes=start)
            shared = {
                "init_boxes": start,
                "perturbed_field": density,
                "astro_params": astro,
                "flag_options": p21c.FlagOptions(given["flags"]),
                "cleanup": False,
            }
            spin = p21c.spin_temperature(previous_spin_temp=spin, **shared)
            if z in wanted or ionized is None:  # the spin temperature does not depend on this
                ionized = p21c.ionize_box(
                    spin_temp=spin,
                    previous_ionize_box=ionized,
                    previous_perturbed_field=earlier,
                    **shared,
                )
                earlier = density
            if z in wanted:
                t21 = p21c.brightness_temperature(
                    ionized_box=ionized, perturbed_field=density, spin_temp=spin
                )
                boxes = {"t21": t21.brightness_temp, "t_k": spin.Tk_box, "t_s": spin.Ts_box}
                yield z, boxes | {"density": density.density, "x_e": spin.x_e_box}


def save_boxes(run: Run, wanted: list[float], folder: Path) -> None:
    """Simulate, and write `run.json` last, so that it marks a finished run."""
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "run.json").unlink(missing_ok=True)
    given = inputs(run)
    for z, boxes in simulate(given, wanted):
        np.savez(folder / f"z{z:g}.npz", **boxes)
        print(f"{folder.name}: z = {z:g}, T21 = {boxes['t21'].mean():.1f} mK", flush=True)
    version = sys.modules["py21cmfast"].__version__
    record = {"version": version, "seed": SEED, "cpu_seconds": round(time.process_time())}
    write_atomically(folder / "run.json", json.dumps(given | {"run": record}))


def spectrum(box: np.ndarray, length: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """In each bin below the Nyquist wavenumber: k, Delta^2, and its Gaussian sample error."""
    axis = 2 * np.pi * np.fft.fftfreq(len(box), length / len(box))
    k = np.sqrt(sum(part**2 for part in np.ix_(axis, axis, axis))).ravel()
    modes = np.fft.fftn(box.astype(float), norm="forward").ravel()
    power = np.abs(modes) ** 2 * (k * length) ** 3 / (2 * np.pi**2)
    edges = K_EDGES[: np.searchsorted(K_EDGES, np.abs(axis).max())]
    count, k_sum, power_sum = (np.histogram(k, edges, weights=w)[0] for w in (None, k, power))
    count, k_sum, power_sum = (total[count > 0] for total in (count, k_sum, power_sum))
    return k_sum / count, power_sum / count, power_sum / count * np.sqrt(2 / count)


def first_order(z: float, boxes: Boxes) -> tuple[np.ndarray, np.ndarray]:
    """The coupling x that gives each cell its T_s, and T21 expanded as zeusjax expands it.

    T21 = T_0 (1 + delta) (x/(1 + x)) (1 - T_gamma/T_c), to first order in delta, x and T_k.
    """
    t21, t_k, t_s, delta = (boxes[name] for name in ("t21", "t_k", "t_s", "density"))
    t_gamma = T_CMB * (1 + z)
    t_c = t_k / (1 + 0.405535 * (1 / t_s - 1 / t_k))
    known = t_s != t_k  # false in a few empty cells
    x = (1 / t_gamma - 1 / t_s) / np.where(known, 1 / t_s - 1 / t_c, 1)
    x[~known] = x[known].mean()
    shape = (1 + delta) * (1 - t_gamma / t_s)
    t_0 = np.sum(t21 * shape) / np.sum(shape**2)
    coupled, colour = x.mean() / (1 + x.mean()), t_gamma / t_c.mean()
    by_delta_and_x = (1 - colour) * (coupled * delta + x / (1 + x.mean()) ** 2)
    return x, t_0 * (by_delta_and_x + coupled * colour * t_k / t_k.mean())


def measure(z: float, file: Path, length: float) -> list[Row]:
    """The means and spectra of one redshift, a row for each k."""
    with np.load(file) as stored:
        boxes = {name: box.astype(float) for name, box in stored.items()}
    boxes["x_alpha"], boxes["21_first_order"] = first_order(z, boxes)
    boxes["21"] = boxes["t21"]
    means = {name: boxes[name].mean() for name in ("t21", "t_k", "t_s", "x_alpha")}
    columns = {}
    for name in ("21", "t_k", "21_first_order", "x_alpha", "density"):
        k, columns[f"delta_sq_{name}"], error = spectrum(boxes[name], length)
        if name in ("21", "t_k"):
            columns[f"delta_sq_{name}_error"] = error
    return [
        {"z": z, "k": k[i]} | means | {name: values[i] for name, values in columns.items()}
        for i in range(len(k))
    ]


def write_atomically(path: Path, text: str) -> None:
    partial = path.with_name(f"{path.name}.partial")
    partial.write_text(text)
    partial.replace(path)


def write_table(path: Path, label: str, records: Inputs, rows: dict[str, list[Row]]) -> None:
    """CSV, below a comment line of JSON for each group of each run's settings."""
    lines = ["# From benchmarks/run_21cmfast.py. k in 1/Mpc, T21 in mK, T_k and T_s in K."]
    for name, record in records.items():
        lines += [f"# {name} {group} {json.dumps(values)}" for group, values in record.items()]
    lines.append(",".join([label, *next(iter(rows.values()))[0]]))
    for name, table in rows.items():
        lines += [",".join([name, *(f"{value:.5g}" for value in row.values())]) for row in table]
    write_atomically(path, "\n".join(lines) + "\n")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("boxes", type=Path, help="a folder for the boxes, 0.8 GB")
    parser.add_argument("--output", type=Path, default=ROOT / "tests" / "reference" / "21cmfast")
    arguments = parser.parse_args()
    arguments.output.mkdir(parents=True, exist_ok=True)

    records, rows = {}, {}
    for name, run in (MAIN | VARIATIONS).items():
        # Below z = 10.9 a few cells of a linear density field break 21cmFAST's temperatures.
        wanted = [
            z for z in redshifts()[::2] if 10.9 < z < 25.7 and (name in MAIN or z in COMPARED)
        ]
        folder = arguments.boxes / name
        record = folder / "run.json"
        if not (record.exists() and inputs(run).items() <= json.loads(record.read_text()).items()):
            # 21cmFAST keeps arrays of the box's size between calls, so each run has a process.
            with ProcessPoolExecutor(1) as pool:
                pool.submit(save_boxes, run, wanted, folder).result()
        records[name] = json.loads(record.read_text())
        rows[name] = [
            row for z in sorted(wanted) for row in measure(z, folder / f"z{z:g}.npz", run.length)
        ]

    short = {name: [{c: row[c] for c in MAIN_COLUMNS} for row in rows[name]] for name in MAIN}
    write_table(arguments.output / "main.csv", "population", {n: records[n] for n in MAIN}, short)
    compared = {name: [row for row in rows[name] if row["z"] in COMPARED] for name in rows}
    write_table(arguments.output / "variations.csv", "run", records, compared)


if __name__ == "__main__":
    main()
