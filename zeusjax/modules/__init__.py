"""Physics modules that ship with zeusjax. docs/own-physics.md shows how to write another."""

from .backgrounds import PowerLawHeating, RadioExcess
from .dark_matter import TabulatedRatio, WarmDarkMatter
from .efficiencies import DoublePowerLaw, SinglePowerLaw
from .emission import LymanBands, PowerLaw, Tabulated
from .galaxies import ColourDust, EvolvingEscape, LinearScatter, MetalPoorXrays
from .mass_functions import ShethTormen

__all__ = [
    "ColourDust",
    "DoublePowerLaw",
    "EvolvingEscape",
    "LinearScatter",
    "LymanBands",
    "MetalPoorXrays",
    "PowerLaw",
    "PowerLawHeating",
    "RadioExcess",
    "ShethTormen",
    "SinglePowerLaw",
    "Tabulated",
    "TabulatedRatio",
    "WarmDarkMatter",
]

# The modules that a case file may name in each place.
FOR_SLOT: dict[str, tuple[type, ...]] = {
    "efficiency": (DoublePowerLaw, SinglePowerLaw),
    "escape": (EvolvingEscape,),
    "scatter": (LinearScatter,),
    "attenuation": (ColourDust,),
    "lyman_spectrum": (LymanBands, PowerLaw, Tabulated),
    "xray_spectrum": (PowerLaw, Tabulated),
    "xray_efficiency": (MetalPoorXrays,),
    "radio_background": (RadioExcess,),
    "heating": (PowerLawHeating,),
    "mass_function": (ShethTormen,),
    "modifier": (WarmDarkMatter, TabulatedRatio),
}
