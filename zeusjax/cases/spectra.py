"""The table of a source's spectrum, which a case file may name."""

import re
from typing import Any

import numpy as np

from ..core.constants import LYMAN_LIMIT_EV
from ..core.errors import InputError
from ..io.tables.cells import is_number
from ..io.tables.headings import Column, Schema
from ..io.tables.reporting import report
from ..io.tables.selection import selected
from ..io.tables.table import Table, read_table
from ..modules.emission import LYMAN_ALPHA_EV

SPECTRUM = Schema(
    (Column("energy", "eV", ("photon_energy",), ("e",)), Column("value", None)),
    unnamed=("energy", "value"),
)
OPTIONS = ("columns", "units", "select")
# The energies [eV] that the model uses, and the power of the energy in what it takes.
SLOTS_OF_SPECTRA = {
    "lyman_spectrum": (LYMAN_ALPHA_EV, LYMAN_LIMIT_EV, 0),
    "xray_spectrum": (100, 2000, 1),
}
COUNTS = {
    0: r"photons?(?![ _]energ)|ph|counts?|cts?",
    1: r"ergs?|w|m?jy|luminosity|energy_flux|[lfij]_?(?:nu|e)",
}
MOSTLY_ENERGY = r"flux|intensity|sed|emissivity|power"  # but photons have them too
ENERGY_UNITS = ("eV", "keV", "Ry", "Hz")
MEANINGS = {0: "photons per energy", 1: "luminosity per energy"}
OTHER_MEASURES = (
    r"angstrom|aa|å|nm|um|micron|(?:[lf]_?)?lam(?:bda)?|(?:nu|e)_?[lf]_?(?:nu|e)|mag|ab|e\^?2"
)


def _mentions(pattern: str, text: str) -> bool:
    return bool(re.search(rf"(?i)(?<![a-z])(?:{pattern})(?![a-z])", text))


def _counted(text: str) -> list[int]:
    return [power for power, pattern in COUNTS.items() if _mentions(pattern, text)]


def _energy_power(table: Table, wanted: int) -> int:
    """The scale is free, but photons and luminosity differ by a power of the energy."""
    unit, name = table.unit("value"), table.heading("value").name
    if _mentions(OTHER_MEASURES, unit or name):
        raise InputError(
            f"{table.source}: the spectrum must be {MEANINGS[wanted]}, which {unit or name!r} is "
            'not. If it is, set units = { value = "1" }.'
        )
    if is_number(unit):
        return 0
    if stated := _counted(unit) or _counted(name):
        return wanted - stated[0]
    notes = " ".join(table.sheet.notes)
    hinted = {*_counted(notes), *[1] * _mentions(MOSTLY_ENERGY, name)}
    doubts = {
        f"it is in {unit}": "/" in unit or "-1" in unit,
        f"its heading or a note suggests {MEANINGS[1 - wanted]}": 1 - wanted in hinted,
        "it is given by frequency": _mentions("[kmgt]?hz", table.unit("energy")),
    }
    for reason in (x for x, holds in doubts.items() if holds and hinted != {wanted}):
        raise InputError(
            f"{table.source}: does the spectrum count photons or energy? It does not say, and "
            f'{reason}. Set units = {{ value = "photons/eV" }} or "erg/eV".'
        )
    return 0


def _advice(table: Table, low: float, high: float) -> str:
    """The units in which the table's energies would reach this range."""
    energy = table.values("energy") / table.factor("energy")
    factors = {unit: table.converted("energy", unit, "eV") for unit in ENERGY_UNITS}
    fitting = [u for u, x in factors.items() if energy.max() * x > low and energy.min() * x < high]
    if not fitting:
        return "If they are wavelengths, convert them to energies."
    return f'Are they in {" or ".join(fitting)}? Set units = {{ energy = "{fitting[0]}" }}.'


def read_spectrum(slot: str, path: Any, **options: Any) -> dict[str, np.ndarray]:
    """The arguments of `Tabulated`, from the columns energy and value, or from any two."""
    low, high, wanted = SLOTS_OF_SPECTRA[slot.rpartition(".")[2]]
    table = selected(read_table(path, SPECTRUM, **options), options.get("select"))
    energy, value = table.values("energy"), table.values("value")
    table.require((energy > 0) & (value >= 0), "the energy or the spectrum is negative.")
    if energy.max() <= low or energy.min() >= high:
        raise InputError(
            f"{table.source} has energies of {energy.min():g} to {energy.max():g} eV, but {slot} "
            f"needs {low:.4g} to {high:.4g} eV. {_advice(table, low, high)}"
        )
    power = _energy_power(table, wanted)
    report(table, f"converted to {MEANINGS[wanted]}" if power else "")
    return {"energy": energy, "value": value * energy**power}
