"""Units as people type them. Astropy converts them, and is imported only if one needs it."""

import re
import warnings
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import cache
from typing import Any, NamedTuple

from .cells import untypeset

# Spellings in lower case, as headers lose their capitals. No table here is in mpc, MK or hours.
WORDS = {
    **{w.lower(): w for w in ("Mpc", "Gpc", "kpc", "K", "mK", "uK", "Hz", "kHz", "MHz", "GHz")},
    **{w.lower(): w for w in ("eV", "keV", "Ry", "mag", "dex", "erg", "Msun", "Jy", "nm", "yr")},
    **dict.fromkeys(("h", "littleh"), "littleh"),
    **dict.fromkeys(("ryd", "rydberg"), "Ry"),
    **dict.fromkeys(("ab", "abmag", "magab", "mags", "magnitude"), "mag"),
    **dict.fromkeys(("msol", "solmass", "modot"), "Msun"),
    **{"cmpc": "Mpc", "cgpc": "Gpc", "kelvin": "K", "millikelvin": "mK", "percent": "%"},
    **{"hmpc": "littleh Mpc", "hcmpc": "littleh Mpc", "angstrom": "Angstrom", "per": "/"},
    **dict.fromkeys(("sec", "second"), "s"),
}
GAMMA_12 = "1e-12/s"  # the usual unit of the photoionization rate
NO_UNIT = {"", "-", "--", "---", "1", "none", "null", "dimensionless", "unitless"}
WORD = "|".join(sorted(WORDS, key=len, reverse=True))
PER_SECOND = r"(?:/s|(?<![a-z])s\^?-1)(?![a-z])"
UNIT_LIKE = re.compile(
    rf"(?<![a-z])(?!per\b|sec)(?:{WORD})(?![a-z])|{PER_SECOND}|%|10\^|1e-?\d", re.IGNORECASE
)
# In prose, a run of units with their proper capitals, unless it is that of a number: "300 K".
SYMBOL = r"(?:h?c?[MGk]pc|m?K|[kMG]?Hz|k?eV|Ryd?|[Kk]elvin|mag|h)(?![A-Za-z])"
IN_PROSE = re.compile(
    rf"(?P<number>\d\s*)??(?P<unit>(?:(?:10\^|1e)-?\d+\s*)?(?:1?/)?"
    rf"(?<![A-Za-z_])(?:{SYMBOL}(?:\^|\*\*)?-?\d?\s*[/*]?\s*)+)"
    r"|units of (?P<scale>(?:10\^|1e)-?\d+)"
)


class Conversion(NamedTuple):
    """A number in one unit, times `factor` h^`h_power`, is in another."""

    factor: float = 1.0
    h_power: float = 0.0


def spelled(text: str) -> str:
    """A unit in astropy's spelling."""
    text = re.sub(r"[µμ]", "u", untypeset(text)).replace("**", "^").replace("·", " ")
    text = re.sub(r"(?i)^\s*(?:gamma|Γ)[_-]*12\s*$", GAMMA_12, text)
    text = re.sub(r"(?i)m_?(?:sun|odot|☉|⊙)", "Msun", text)
    text = re.sub(r"(?i)\bab mag\b|\bmag ?\(ab\)", "mag", text).strip()
    text = re.sub(r"(?:^x\s*(?=10\^-)|(?<![\d.]))10\^\(?([-+]?\d+)\)?\s*[x*]?", r"1e\1 ", text)
    text = re.sub(r"(?<![\d.])[A-Za-z]+", lambda m: WORDS.get(m[0].lower(), m[0]), text)
    text = re.sub(r"\bS\b", "s", text)  # of a header in capitals: no table here is in siemens
    text = re.sub(r"(?<=[A-Za-z])\^(?=[-+]?\d)", "", text)
    text = re.sub(r"(?<=[a-zK]\d)(?=[A-Za-z])|(?<=[a-zK]-\d)(?=[A-Za-z])", " ", text)
    return " ".join(re.sub(r"^\s*/", "1/", text).split())


def _powers(text: str) -> list[str]:
    """The factors of a simple unit, in one order, to know our own without astropy."""
    factors = re.findall(r"(/?)\s*([^\s/]+?)(-?\d|)(?=[\s/]|$)", re.sub(r"^1\s*/", "/", text))
    return sorted(f"{name}{int(power or 1) * (-1 if over else 1)}" for over, name, power in factors)


@cache
def _little_h() -> Any:
    from astropy import units

    return units.def_unit("littleh")


def _parsed(text: str) -> Any:
    from astropy import units

    def raised(group: re.Match) -> str:  # astropy takes no power of a bracket
        unit = _parsed(group[1]) ** int(group[2])
        return " ".join(
            f"{base}{power}" for base, power in zip(unit.bases, unit.powers, strict=True)
        )

    with warnings.catch_warnings(), units.set_enabled_units([units.si, units.cgs]):
        warnings.simplefilter("ignore")
        named = [units.astrophys, units.misc, units.mag, units.dex, _little_h()]
        with units.add_enabled_units(named):
            unit = units.dimensionless_unscaled
            text = re.sub(r"\(([^()]*)\)\^?(-?\d+)", raised, text)
            # In "1e-5/Mpc3/mag" and "h3/Mpc3 mag", all that follows a slash divides.
            for place, part in enumerate(re.split(r"/(?![^()]*\))", text)):
                unit *= units.Unit(part.strip().removeprefix("x ")) ** (-1 if place else 1)
            return unit


@cache
def conversion(stated: str, wanted: str, bare_scale: bool = True) -> Conversion | None:
    """From one unit to another, or None if it is not understood or has another dimension.

    With `bare_scale`, a mere number or power of h multiplies the wanted unit.
    """
    stated, wanted = spelled(stated), spelled(wanted)
    if stated.lower() in NO_UNIT or ("(" not in stated and _powers(stated) == _powers(wanted)):
        return Conversion()
    from astropy import constants, units

    with suppress(ValueError, TypeError, OverflowError, ZeroDivisionError):
        given, own = _parsed(stated), _parsed(wanted)
        power = dict(zip(given.bases, given.powers, strict=True)).get(_little_h(), 0)
        given /= _little_h() ** power
        ratios = [given / own, *[given] * bare_scale]
        if wanted == "eV":
            ratios.append((given * constants.h / own).decompose())
        for ratio in ratios:
            with suppress(units.UnitsError):
                factor = abs(float((1 * ratio).to_value(units.dimensionless_unscaled)))
                return Conversion(factor, float(power)) if 0 < factor < float("inf") else None
    return None


def units_in_prose(notes: Iterable[str], wanted: str) -> Iterator[tuple[str, Conversion]]:
    """Each unit of this dimension that some notes mention."""
    names = {re.sub("^[kmMG]", "", name) for name in re.findall("[A-Za-z]+", wanted)} - {"ag"}
    for note in notes:
        for found in IN_PROSE.finditer(untypeset(note)):
            unit = (found["unit"] or found["scale"]).strip(" /*")
            if found["scale"] or (not found["number"] and any(n in spelled(unit) for n in names)):
                converted = conversion(found["unit"] or unit, wanted, bool(found["scale"]))
                if converted is not None:
                    yield unit, converted
