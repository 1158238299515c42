"""The table of a source's spectrum, which a case file may name."""

import re
from typing import Any

import numpy as np

from ..core.constants import LYMAN_LIMIT_EV
from ..core.errors import InputError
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
COUNTS = {0: r"photons?|ph|counts?|cts?", 1: r"erg|w|m?jy|luminosity|[lf]_?(?:nu|e)"}
MEANINGS = {0: "photons per energy", 1: "luminosity per energy"}
OTHER_MEASURES = (
    r"angstrom|aa|å|nm|um|micron|(?:[lf]_?)?lam(?:bda)?|(?:nu|e)_?[lf]_?(?:nu|e)|mag|ab|e\^?2"
)


def _mentions(pattern: str, text: str) -> bool:
    return bool(re.search(rf"(?i)(?<![a-z])(?:{pattern})(?![a-z])", text))


def _energy_power(table: Table, wanted: int) -> int:
    """The scale is free, but photons and luminosity differ by a power of the energy."""
    unit, name = table.unit("value"), table.heading("value").name
    if _mentions(OTHER_MEASURES, unit or name):
        raise InputError(
            f"{table.source}: the spectrum must be {MEANINGS[wanted]}, which {unit or name!r} is "
            'not. If it is, set units = { value = "1" }.'
        )
    stated = [power for power, pattern in COUNTS.items() if _mentions(pattern, unit)]
    if not unit and _mentions(COUNTS[1 - wanted], name):
        table.warn(
            f"the column {name!r} is taken as {MEANINGS[wanted]}. State what it is: units = "
            '{ value = "photons/eV" } or "erg/eV".'
        )
    return wanted - stated[0] if stated else 0


def read_spectrum(slot: str, path: Any, **options: Any) -> dict[str, np.ndarray]:
    """The arguments of `Tabulated`, from the columns energy and value, or from any two."""
    low, high, wanted = SLOTS_OF_SPECTRA[slot.rpartition(".")[2]]
    table = selected(read_table(path, SPECTRUM, **options), options.get("select"))
    energy, value = table.values("energy"), table.values("value")
    table.require((energy > 0) & (value >= 0), "the energy or the spectrum is negative.")
    if energy.max() <= low or energy.min() >= high:
        raise InputError(
            f"{table.source} has energies of {energy.min():g} to {energy.max():g} eV, but {slot} "
            f"needs {low:.4g} to {high:.4g} eV. Are they in keV or Ry? Set "
            'units = { energy = "keV" }.'
        )
    power = _energy_power(table, wanted)
    report(table, f"converted to {MEANINGS[wanted]}" if power else "")
    return {"energy": energy, "value": value * energy**power}
