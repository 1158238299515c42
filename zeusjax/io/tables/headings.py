"""What a reader expects of a table, and what a column's heading says."""

import re
from statistics import NormalDist
from typing import NamedTuple

from .cells import untypeset
from .units import UNIT_LIKE, WORD


class Column(NamedTuple):
    """A column that a reader can use. Letter case and underscores do not matter in its names."""

    name: str
    unit: str | None = ""  # "" for a pure number, and None for any
    aliases: tuple[str, ...] = ()
    guesses: tuple[str, ...] = ()  # names that give way to those above
    with_unit: tuple[tuple[str, str], ...] = ()  # names that state a unit, and that unit

    @property
    def names(self) -> tuple[str, ...]:
        """All that it goes by."""
        return self.name, *self.aliases, *self.guesses, *dict(self.with_unit)


class Schema(NamedTuple):
    """The columns of one kind of table."""

    columns: tuple[Column, ...]
    measured: tuple[str, ...] = ()  # those that errors and limits may belong to
    unnamed: tuple[str, ...] = ()  # the columns, in order, of a table that does not name them

    @property
    def roles(self) -> tuple[str, ...]:
        """All that a column may be for."""
        companions = (*ERROR_ROLES, *LIMIT_ROLES) if self.measured else ()
        return (*(column.name for column in self.columns), *companions)


ERROR_ROLES = ("sigma_low", "sigma_up", "sigma", "variance")  # in the order of their use
LIMIT_ROLES = ("limit", "upper_limit", "lower_limit")

UP, LOW = "upper|upp|up|high|hi|plus|pos|above", "lower|low|lo|minus|neg|down|dwn|dn|below"
ERROR = "(?:sigma|sig|errors?|err|stddev|stdev|std|uncertainty|unc)+"
# The rest of a name, once that of the measured column is taken out of it.
COMPANIONS = {
    "sigma": rf"(?P<level>\d)?{ERROR}",
    "sigma_up": rf"(?P<level>\d)?(?:{ERROR}(?:{UP})|(?:{UP}){ERROR})",
    "sigma_low": rf"(?P<level>\d)?(?:{ERROR}(?:{LOW})|(?:{LOW}){ERROR})",
    "variance": "var|variance",
    "limit": "(?:is)?lim(?:it)?s?(?:flag|type)?",
    "upper_limit": r"(?:is)?(?:(?P<level>\d)sigma)?(?:ul|(?:upper|up|u)lim(?:it)?s?)(?:flag)?",
    "lower_limit": r"(?:is)?(?:(?P<level>\d)sigma)?(?:ll|(?:lower|low|lo|l)lim(?:it)?s?)(?:flag)?",
}
PREFIXES = {"e": "sigma", "E": "sigma_up", "d": "sigma", "delta": "sigma", "l": "limit"}  # as CDS's
GREEK = {"δ": "delta", "φ": "phi", "σ": "sigma", "τ": "tau", "ν": "nu", "μ": "mu"}  # noqa: RUF001
GREEK |= {"\u03b3": "gamma"}
BRACKETS = r"\[[^\[\]]*\]|\((?:[^()]|\([^()]*\))*\)"
LOGARITHM = r"(log_?10|log|lg|ln)"
# In a name, a unit has no signs. These are the ones where that matters.
SUFFIXES = {"h_?(per_?)?c?mpc(_?1)?": "h/Mpc", "(inv|per|1)_?c?mpc|c?mpc_?(inv|1)": "1/Mpc"}
SUFFIXES |= {"(inv|per)_?s(ec)?|s_?(inv|1)": "1/s"}
AVERAGED = r"(?:<|⟨|langle)\s*(.*?)\s*(?:>|⟩|rangle)"


class Heading(NamedTuple):
    """A column's name, and all that stands beside it."""

    text: str
    name: str  # in lower case, with underscores between its words
    units: tuple[str, ...] = ()  # there should be at most one
    logarithm: str = ""  # "log10" or "ln", if the column holds one
    side: int = 0  # 1 if every row is an upper limit, and -1 for lower limits
    level: float = 0.0  # the number of sigma of an error or a limit, if stated
    less_5_log_h: bool = False


def squeezed(name: str) -> str:
    return name.lower().replace("_", "")


def _level(remark: str) -> tuple[str, float]:
    """What is left of a remark without its confidence level, and that level in sigma."""
    found = re.search(
        r"(?i)(?<![\w^.-])(?:(\d(?:\.\d)?)[ -]?(?:sigma|\u03c3)|(\d\d(?:\.\d+)?) ?%( c\.?l\.?)?)",
        remark,
    )
    if not found or float(found[1] or found[2]) == 0:
        return remark, 0.0
    level = float(found[1]) if found[1] else NormalDist().inv_cdf(0.5 + float(found[2]) / 200)
    return remark.replace(found[0], " "), 1.0 if abs(level - 1) < 0.01 else level


def parse_heading(text: str, *stated: str) -> Heading:
    """`stated` are units from elsewhere in the table."""
    name = re.sub(r"^\w: ", "", untypeset(text))  # a panel's label
    name = re.sub(AVERAGED, r"\1", name)
    name, less_h = re.subn(r"(?i)\s*-\s*5\s*log_?(10)?\s*\(?h\)?", "", name)
    name = re.sub(rf"(?i)(?<![a-z]){LOGARITHM}\s*\((.*)\)", r"\1 \2", name)
    remarks = [remark[1:-1] for remark in re.findall(BRACKETS, name)]
    name, slash, divisor = re.sub(BRACKETS, " ", name).partition("/")
    if slash:  # "k/Mpc" is as common as "k/Mpc^-1"
        remarks.append("1/" * (divisor.strip().lower() in ("mpc", "cmpc")) + divisor)
    units, side, level, logarithm = [], 0, 0.0, ""
    for remark in [*remarks, *(s[1:-1] if re.fullmatch(BRACKETS, s) else s for s in stated)]:
        remark, found = _level(untypeset(remark))
        level = found or level
        if limit := re.search(r"(?i)(upper|lower)[ _-]?(limit|bound)s?", remark):
            remark, side = remark.replace(limit[0], " "), 1 if limit[1].lower() == "upper" else -1
        if inner := re.fullmatch(rf"(?i)\s*(?:dex|{LOGARITHM})\s*(?:\((.*)\)|\s(.*))?", remark):
            remark, logarithm = inner[2] or inner[3] or "", "ln" if inner[1] == "ln" else "log10"
        if remark := remark.strip(" ,;"):
            units.append(remark)
    name = "".join(GREEK.get(letter, letter) for letter in name.lower().strip())
    name = re.sub(r"^-|-$", " minus ", name.replace("+", " plus ").replace("^", ""))
    name = "_".join(name.replace("_", " ").replace("-", " ").split())
    return Heading(text, name, tuple(units), logarithm, side, level, bool(less_h))


class Match(NamedTuple):
    role: str
    heading: Heading  # with what its name turned out to say
    doubt: int  # of two columns for one role, that with less is taken
    names_value: bool = False  # a companion's name has that of the measured column


def _named(heading: Heading, schema: Schema) -> Match | None:
    key = squeezed(heading.name)
    implied = {squeezed(name): unit for c in schema.columns for name, unit in c.with_unit}

    def stating(name: str) -> Heading:
        units = (*heading.units, implied[name]) if name in implied else heading.units
        return heading._replace(units=units)

    for column in schema.columns:
        if key in map(squeezed, column.names):
            return Match(column.name, stating(key), int(key in map(squeezed, column.guesses)))
    if not schema.measured:
        return None
    measured = (c for c in schema.columns if c.name in schema.measured)
    values = {squeezed(n) for c in measured for n in c.names}
    for value in ["", *sorted((v for v in values if v in key), key=lambda v: (-len(v), v))]:
        rest = key.replace(value, "", 1)
        for role, pattern in COMPANIONS.items():
            if found := re.fullmatch(pattern, rest):
                level = float(found.groupdict().get("level") or heading.level)
                said = heading if role == "variance" else stating(value)
                return Match(role, said._replace(level=level), bool(value), bool(value))
        if value and key.endswith(value) and rest in PREFIXES:
            capital = heading.text.startswith("E_")
            return Match(PREFIXES["E" if capital else rest], stating(value), 1, True)
    return None


def _suffix_unit(suffix: str) -> str | None:
    for pattern, unit in SUFFIXES.items():
        if re.fullmatch(pattern, suffix):
            return unit
    words = re.fullmatch(rf"(?:(?:{WORD})\d?_?)+", suffix)
    return suffix.replace("_", " ") if words and UNIT_LIKE.search(suffix) else None


def recognise(heading: Heading, schema: Schema) -> Match | None:
    """What a column is for, if its name says so. The name may hold a logarithm and a unit."""
    readings = [heading]
    if found := re.search(rf"(?:^|_){LOGARITHM}_?", heading.name):
        name = heading.name.replace(found[0], "_", 1).strip("_")
        readings.append(
            heading._replace(name=name, logarithm="ln" if found[1] == "ln" else "log10")
        )
    for reading in list(readings):
        words = reading.name.split("_")[:8]
        for cut in range(1, len(words)):
            if unit := _suffix_unit("_".join(reading.name.split("_")[cut:])):
                name, units = "_".join(words[:cut]), (*reading.units, unit)
                logarithm = "log10" if unit == "dex" else reading.logarithm
                units = reading.units if unit == "dex" else units
                readings.append(reading._replace(name=name, units=units, logarithm=logarithm))
    for place, reading in enumerate(readings):
        if match := _named(reading, schema):
            return match._replace(doubt=match.doubt + (place > 0))
    return None
