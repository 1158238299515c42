"""Physics modules that ship with zeusjax. docs/own-physics.md shows how to write another."""

from .backgrounds import PowerLawHeating, RadioExcess, RadioGalaxies
from .collisions import MillichargedDarkMatter, ScatteringDarkMatter
from .dark_matter import FuzzyDarkMatter, TabulatedRatio, WarmDarkMatter
from .efficiencies import DoublePowerLaw, SinglePowerLaw
from .emission import LymanBands, PowerLaw, Tabulated
from .galaxies import ColourDust, EvolvingEscape, LinearScatter, MetalPoorXrays
from .injection import AnnihilatingDarkMatter, DecayingDarkMatter, Deposition
from .mass_functions import ShethTormen
from .processes import CmbHeating, LocalGas, Rates

__all__ = [
    "AnnihilatingDarkMatter",
    "CmbHeating",
    "ColourDust",
    "DecayingDarkMatter",
    "Deposition",
    "DoublePowerLaw",
    "EvolvingEscape",
    "FuzzyDarkMatter",
    "LinearScatter",
    "LocalGas",
    "LymanBands",
    "MetalPoorXrays",
    "MillichargedDarkMatter",
    "PowerLaw",
    "PowerLawHeating",
    "RadioExcess",
    "RadioGalaxies",
    "Rates",
    "ScatteringDarkMatter",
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
    "radio": (RadioGalaxies,),
    "radio_background": (RadioExcess,),
    "heating": (PowerLawHeating,),
    "mass_function": (ShethTormen,),
    "modifier": (WarmDarkMatter, FuzzyDarkMatter, TabulatedRatio),
    "process": (
        DecayingDarkMatter,
        AnnihilatingDarkMatter,
        ScatteringDarkMatter,
        MillichargedDarkMatter,
        CmbHeating,
    ),
}
