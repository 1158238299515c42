"""The model against runs of 21cmFAST 4, loaded from their own files. See docs/comparisons.md."""

import argparse
import os
from pathlib import Path

import numpy as np

from tests.simulation_runs import TARGETS, VARIABLE, Comparison, Errors, compare, errors, run_files
from zeusjax.inputs.settings import Settings

FIGURE = Path(__file__).parents[1] / "docs" / "simulations.png"
# The switches that follow the simulator's methods. Its galaxies and its gas are kept.
CONVENTIONS = (
    "mass_function",
    "response",
    "linear_theory",
    "xray_opacity",
    "bubble_filter",
    "cell_size",
    "time_step",
    "shell_max",
)
Z_SHOWN = (5.5, 25)


def row(label: str, found: Errors) -> None:
    cells = (f"{x:9.{digits}f}" for x, digits in zip(found, (2, 2, 2, 2, 3, 1), strict=True))
    print(f"{label:30}", *cells, flush=True)


def table(title: str, files: list[Path], **switches) -> dict[str, Comparison]:
    print(f"\n{title:30}", *(f"{x:>9}" for x in ("dawn", "middle", "end", "90%", "x_HI", "T21")))
    found = {}
    for path in files:
        found[path.stem] = one = compare(path, **switches)
        row(path.stem + ("" if one.signal.resolved else " (unresolved)"), errors([one]))
    row("all", errors(list(found.values())))
    return found


def draw(runs: dict[str, Comparison], path: Path) -> None:
    """Points are the runs, and lines the model."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3.3), layout="constrained")
    axes = figure.subplots(1, 3, sharex=True)
    for name, (history, power, signal) in runs.items():
        pairs = (
            (history["t21"], signal.t21),
            (history["x_hi_volume"], signal.x_hi_volume),
            (power["delta_sq_21"][:, 1], signal.delta_sq_21[:, 1]),
        )
        for panel, (simulated, modelled) in zip(axes, pairs, strict=True):
            (line,) = panel.plot(history["z"], modelled, lw=1.1, label=name)
            panel.plot(history["z"], simulated, "o", ms=2.5, color=line.get_color())
    labels = "$T_{21}$ [mK]", "$x_\\mathrm{HI}$", "$\\Delta^2_{21}$ [mK$^2$] at $k$ = %.2f/Mpc"
    for panel, label in zip(axes, (*labels[:2], labels[2] % power["k"][0, 1]), strict=True):
        panel.set(xlabel="$z$", ylabel=label, xlim=Z_SHOWN, xscale="log")
        panel.set_xticks([6, 8, 10, 15, 20, 25], labels=["6", "8", "10", "15", "20", "25"])
        panel.set_xticks([], minor=True)
    axes[2].set(yscale="log", ylim=(0.3, None))
    axes[1].legend(fontsize=8, frameon=False, loc="lower right")
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "folder", nargs="?", default=os.environ.get(VARIABLE), help=f"the runs; or set {VARIABLE}"
    )
    parser.add_argument("--figure", type=Path, default=FIGURE, help="where to draw the comparison")
    arguments = parser.parse_args()
    if not arguments.folder or not (files := run_files(Path(arguments.folder))):
        parser.error("name a folder with NAME.toml, NAME_history.csv and NAME_power.csv")
    print("Errors of the power as a factor, then the largest errors of x_HI and of T21 [mK].")
    runs = table("the simulator's conventions", files)
    row("target", TARGETS)
    draw(runs, arguments.figure)
    table("our conventions", files, **{name: getattr(Settings, name) for name in CONVENTIONS})
    met = np.less_equal(errors(list(runs.values())), TARGETS).all()
    print(f"\nWith the simulator's conventions, the targets are {'met' if met else 'MISSED'}.")
    raise SystemExit(0 if met else 1)


if __name__ == "__main__":
    main()
