"""Reading case files and presets, and stacking them."""

import os
import re
import tomllib
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

import numpy as np

from ..core.errors import InputError, unknown_name
from ..core.files import PathLike, read_text
from ..inputs.axes import DEFAULT_GRID
from ..inputs.params import Cosmology, Params
from ..inputs.settings import PHYSICS, SOURCES, implied_by
from ..inputs.trees import slot_names
from ..io.formats import CASE_FORMAT, check_version
from ..io.migration import from_format_1
from .simulator import is_simulator_file, translate

MAX_BYTES = 2_000_000
PATHS = ("path", "covariance", "k_path", "basis")  # the keys of [[data]] that name files
PRESETS = Path(__file__).parent / "presets"
SLOTS = [*slot_names(Params), *slot_names(Cosmology, "cosmology.")]
PROCESSES = "igm.processes"
TABLES = ["grid", "model", "class", "nuisance", "cosmology", *(f.name for f in fields(Params))]


def slots_among(names: Iterable[str]) -> list[str]:
    """The places for modules: the fixed ones, and each process that these names speak of."""
    found = (re.match(rf"{PROCESSES}\.[^.]+", name) for name in names)
    return [*SLOTS, *dict.fromkeys(match[0] for match in found if match)]


class CaseText(str):
    """A case itself, where its file's name could stand."""


def preset_names() -> list[str]:
    return sorted(path.stem for path in PRESETS.glob("*.toml"))


def _locate(source: PathLike) -> Path:
    path = Path(source)
    if str(source) in preset_names() and not path.is_file():
        return PRESETS / f"{source}.toml"
    if not path.exists() and not path.suffix and path.name == str(source):
        raise unknown_name("file or preset", str(source), preset_names())
    return path


def _read_document(path: Path, text: str | None = None) -> tuple[dict[str, Any], bool]:
    """A file's tables in the present format, and whether they were migrated to it."""
    if text is None and path.suffix == ".nc":
        from ..io.netcdf import stored_case

        text = stored_case(path)
    elif text is None:
        text = read_text(path, MAX_BYTES)
    try:
        document = tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        line = re.search(r"line (\d+)", str(error))
        shown = text.split("\n")[int(line.group(1)) - 1].strip()[:80] if line else ""
        raise InputError(f"{path} is not valid TOML: {error}{shown and f': {shown!r}'}") from None
    if is_simulator_file(document, text):
        return translate(document, text, path), False
    check_version(version := document.pop("format_version", CASE_FORMAT), CASE_FORMAT, path)
    return (from_format_1(document), True) if version == 1 else (document, False)


def _flatten(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in table.items():
        name = prefix + key
        if isinstance(value, dict) and not name.startswith("grid."):
            if not value and name not in [*TABLES, *SLOTS, PROCESSES]:
                raise unknown_name("table", name, TABLES)
            yield from _flatten(value, name + ".")
        else:
            yield name, value


@dataclass
class Description:
    """The merged contents of case and problem files."""

    values: dict[str, Any] = field(default_factory=dict)  # by dotted name
    free: dict[str, Any] = field(default_factory=dict)
    data: list[tuple[Any, Path]] = field(default_factory=list)  # each with its file's folder
    files: list[Path] = field(default_factory=list)
    tables: list[Path] = field(default_factory=list)  # of modules, even if they were overridden
    implied: set[str] = field(default_factory=set)  # switches that only repeat their `physics`

    def update(self, table: Mapping[str, Any], folder: Path, keeps_switches: bool = False) -> None:
        """Stack a table on the values so far.

        A result records the switches that its `physics` set. Unless `keeps_switches`, a table with
        another `physics` sets them anew, since it would otherwise have no effect.
        """
        new: dict[str, Any] = {}
        for name, value in _flatten(table):
            name = f"{name}.module" if name in slots_among([name]) else name
            if name in new:
                raise InputError(f"{name} is given twice.")
            is_path = name.endswith(".path") and isinstance(value, str)
            new[name] = folder / Path(value).expanduser() if is_path else value
        self.tables += [value for value in new.values() if isinstance(value, Path)]
        for slot in slots_among(
            new
        ):  # another module, or another table, forgets the last one's numbers
            old = self.values.get(f"{slot}.module")
            if new.get(f"{slot}.module", old) != old or f"{slot}.path" in new:
                self.values = {n: v for n, v in self.values.items() if not n.startswith(slot + ".")}
                new = {f"{slot}.module": old} | new
        self.implied -= new.keys()
        if "model.bubbles" in new:  # which has defaults of its own
            stale = self.implied & {f"model.{name}" for name in SOURCES[True]}
            self.values = {n: v for n, v in self.values.items() if n not in stale}
        if isinstance(physics := new.get("model.physics"), str) and physics in PHYSICS:
            if not keeps_switches:
                self.values = {n: v for n, v in self.values.items() if n not in self.implied}
            given = {name.removeprefix("model."): value for name, value in new.items()}
            defaults = ((f"model.{n}", x) for n, x in implied_by(physics, given).items())
            self.implied |= {n for n, value in defaults if np.array_equal(new.get(n, ()), value)}
        self.values |= new

    def inputs(self) -> list[Path]:
        """Every file that was read or is named, whether or not a command will open it."""
        tables = ((entry, folder) for entry, folder in self.data if isinstance(entry, dict))
        named = [
            folder / os.path.expanduser(entry[key])
            for entry, folder in tables
            for key in PATHS
            if isinstance(entry.get(key), str)
        ]
        for_class = (value for value in self.group("class").values() if isinstance(value, str))
        named += [Path(name.strip()) for value in for_class for name in value.split(",")]
        return [*self.files, *named, *self.tables]

    def group(self, prefix: str) -> dict[str, Any]:
        start = prefix + "."
        return {n.removeprefix(start): v for n, v in self.values.items() if n.startswith(start)}


def describe(
    sources: tuple[PathLike, ...], overrides: Mapping[str, Any] | None, has_grid: bool = False
) -> Description:
    """Stack files and presets, later over earlier, and then the overrides.

    The default grid lies under the overrides, unless a file gives `z` or the caller `has_grid`.
    """
    found = Description()
    for source in sources:
        text = source if isinstance(source, CaseText) else None
        path = Path("the stored case") if text else _locate(source)
        document, migrated = _read_document(path, text)
        free, data = document.pop("free", {}), document.pop("data", [])
        if not isinstance(free, dict) or not isinstance(data, list):
            raise InputError(f"{path}: write [free] in single brackets, and [[data]] in double.")
        try:
            found.update(document, path.parent, migrated or path.parent == PRESETS)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        found.free |= free
        found.data += [(entry, path.parent) for entry in data]
        found.files.append(path)
    if "grid.z" not in found.values and not has_grid:
        found.values = {f"grid.{name}": axis for name, axis in DEFAULT_GRID.items()} | found.values
    found.update(overrides or {}, Path())
    return found
