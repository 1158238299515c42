"""A chain as a table for a paper."""

import math

import numpy as np
import xarray

from ...core.files import PathLike, write_lines
from .stored import Chain, open_chain, parameters

TEX = {character: "\\" + character for character in "&%$#_{}"}
TEX |= {"\\": r"\textbackslash{}", "^": r"\^{}", "~": r"\~{}", "<": "$<$", ">": "$>$", "|": "$|$"}
PERCENTILES = [50, 16, 84, 2.5, 97.5]


def _tex(text: str) -> str:
    """After the end of a row, TeX would take a bracket or a star for an option of that."""
    return "{}" * text.lstrip().startswith(("[", "*")) + text.translate(str.maketrans(TEX))


def _tex_numbers(median: float, low: float, high: float, *wider: float) -> list[str]:
    """To two digits of the smaller error, with a power of ten where the value is large or small."""
    if not np.isfinite([median, low, high, *wider]).all():
        return ["--", "--"]
    size = max(abs(median), high - low) or 1
    power = math.floor(math.log10(size)) * (not 1e-2 <= size < 1e4)
    error = min(median - low, high - median) or (high - low) or size / 1e3
    digits = max(1 - math.floor(math.log10(error)) + power, 0)
    value, below, above, first, last = (
        f"{x / 10.0**power:.{digits}f}" for x in (median, median - low, high - median, *wider)
    )
    ten = rf" \times 10^{{{power}}}" if power else ""
    return [f"${value}^{{+{above}}}_{{-{below}}}{ten}$", f"$[{first}, {last}]{ten}$"]


def _goodness(chain: xarray.DataTree) -> list[list[str]]:
    if "goodness" not in chain.children:
        return []
    found = chain["goodness"].to_dataset()
    rows = zip(
        *(found[name].values for name in ("data_set", "points", "chi_sq", "p_value")), strict=True
    )
    return [
        [str(n), str(count), f"{x:.4g}", "-" if np.isnan(p) else f"{p:.2g}"]
        for n, count, x, p in rows
    ]


def _aligned(rows: list[list[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])] for row in rows)
    return [("  " + "  ".join(line)).rstrip() for line in lines]


def _tabular(header: list[str], rows: list[list[str]]) -> list[str]:
    first, *body = (" & ".join(row) + r" \\" for row in (header, *rows))
    columns = "l" + "c" * (len(header) - 1)
    return [
        rf"\begin{{tabular}}{{{columns}}}",
        r"\hline",
        first,
        r"\hline",
        *body,
        r"\hline",
        r"\end{tabular}",
    ]


def _as_text(
    chain: xarray.DataTree, labels: dict[str, str], found: dict[str, np.ndarray]
) -> list[str]:
    checks = chain["diagnostics"].to_dataset()
    rows = [["", "median", "16%", "84%", "2.5%", "97.5%", "R-hat", "effective"]]
    for name, numbers in found.items():
        one = checks.sel(parameter=name) if name in checks.parameter else None
        last = (
            ["", ""] if one is None else [f"{float(one.r_hat):.3f}", f"{float(one.effective):.0f}"]
        )
        rows.append([labels[name], *(f"{x:.4g}" for x in numbers), *last])
    stats = chain["sample_stats"].to_dataset()
    lines = [
        *_aligned(rows),
        f"{stats.sizes['chain']} chains of {stats.sizes['draw']} draws, of which "
        f"{float(stats.jumped.mean()):.0%} jumped, at "
        f"{float(stats.n_steps.mean()):.0f} gradients a "
        f"draw. {float(stats.diverging.mean()):.2%} were divergences.",
    ]
    if goodness := _goodness(chain):
        lines += _aligned([["data", "points", "best chi^2", "p-value"], *goodness])
    if "log_evidence" in chain.attrs:
        lines.append(f"ln Z = {chain.log_evidence:.3f} +- {chain.log_evidence_error:.3f}")
    return lines


def summary(chain: Chain, out: PathLike | None = None, *, latex: bool = False) -> str:
    """The median, 68% and 95% of each free and derived parameter, and the fit to each data set.

    Args:
        out: A file to write it to.
        latex: As `tabular` environments, which need no package.
    """
    tree = open_chain(chain, out)
    found = {name: np.nanpercentile(x, PERCENTILES) for name, x in parameters(tree, True).items()}
    units = {name: tree["posterior"].to_dataset()[name].attrs.get("units", "1") for name in found}
    labels = {name: name if unit == "1" else f"{name} [{unit}]" for name, unit in units.items()}
    if latex:
        rows = [[_tex(labels[name]), *_tex_numbers(*x.tolist())] for name, x in found.items()]
        lines = _tabular(["parameter", r"median and 68\%", r"95\%"], rows)
        if goodness := [[_tex(cell) for cell in row] for row in _goodness(tree)]:
            lines += ["", *_tabular(["data", "points", r"best $\chi^2$", "$p$"], goodness)]
    else:
        lines = _as_text(tree, labels, found)
    if out is not None:
        write_lines(out, lines)
    return "\n".join(lines)
