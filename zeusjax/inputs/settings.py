"""The switches of a model. They are static: each combination is compiled on its own."""

import dataclasses
import numbers
from collections.abc import Mapping
from typing import Any, Literal, Self, get_args

import jax
import numpy as np

from ..core.errors import InputError, InputTypeError, unknown_name

# The defaults that each `physics` gives to other names of `[model]`.
PHYSICS: dict[str, dict[str, Any]] = {
    "full": {"bubbles": True, "dark_ages": True, "mu": "spherical"},
    "zeus21": {"bubbles": False, "dark_ages": False, "mu": 0.6},
}
# Those that follow from `bubbles`. Only the paper's series needs its sources smoothed in regions.
SOURCES: dict[bool, dict[str, Any]] = {
    True: {"response": "tinker", "shell_min": 0.0},
    False: {"response": "sheth-tormen", "shell_min": 0.5},
}
FULL = PHYSICS["full"] | SOURCES[True]
# For each value of a switch that needs another, the other's values.
REQUIRES: dict[tuple[str, Any], dict[str, Any]] = {
    ("bubble_filter", "top-hat"): {"bubbles": True},
    ("response", "tinker"): {"bubbles": True},
    ("response", "moving-barrier"): {"bubbles": True},
}
# Likewise for any value of a switch that is unset by default.
REQUIRED_BY: dict[str, dict[str, Any]] = {
    "cell_size": {"bubbles": True},
    "time_step": {"dark_ages": True},
}


def implied_by(physics: str, given: Mapping[str, Any]) -> dict[str, Any]:
    """The defaults of other names of `[model]`, where these are given."""
    defaults = PHYSICS[physics]
    return defaults | SOURCES[given.get("bubbles", defaults["bubbles"]) is True]


def _switch(default: Any, meaning: str, limits: tuple[float, float] | None = None) -> Any:
    return dataclasses.field(default=default, metadata={"meaning": meaning, "limits": limits})


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, kw_only=True)
class Resolution:
    """How fine the internal grids are."""

    precision: float = _switch(
        1.0, "Multiplies the size of every internal grid, by 1 to 3.", (1, 3)
    )

    def count(self, nodes: int) -> int:
        """The size of a grid that has this many nodes at the default precision."""
        return round(nodes * self.precision)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, kw_only=True)
class Settings(Resolution):
    """The keywords of `Model` and the names of `[model]`, but for `mu`, which is traced."""

    physics: Literal["full", "zeus21"] = _switch(
        "full",
        '"full", or "zeus21" for the model of Cruz et al. (2024). It sets the defaults of '
        "`bubbles`, `dark_ages` and `mu`.",
    )
    pop3: bool = _switch(True, "Whether there are Pop III stars.")
    mass_function: Literal["sheth-tormen", "yung", "moving-barrier"] = _switch(
        "sheth-tormen",
        "Sheth and Tormen (1999), Yung et al. (2024), or Sheth and Tormen (2002) as in 21cmFAST 4.",
    )
    accretion: Literal["exponential", "eps", "hubble"] = _switch(
        "exponential", "The law by which halos grow."
    )
    velocity_block: Literal["laguerre", "two-exponential"] = _switch(
        "laguerre", "The exact response of Pop III to the relative velocity, or the paper's fit."
    )
    nonlinear_density: bool = _switch(
        False, "Makes the density lognormal in the paper's model, which it therefore selects."
    )
    halo_window: Literal["calibrated", "top-hat", "sharp-k"] = _switch(
        "calibrated",
        "The default is the top hat in cold dark matter, and follows simulations under a cut-off.",
    )
    bubbles: bool = _switch(
        FULL["bubbles"],
        "Ionized bubbles, their feedback on galaxies, and a T21 that is nonlinear in every field.",
    )
    dark_ages: bool = _switch(
        FULL["dark_ages"],
        "The full equations of the gas and the line, with Lyman-alpha heating and collisions.",
    )
    ionizing: Literal["star-formation", "stellar-mass"] = _switch(
        "star-formation",
        "Whether ionizing photons follow the star-formation rate or the stellar mass.",
    )
    response: Literal["tinker", "moving-barrier", "sheth-tormen", "press-schechter"] = _switch(
        FULL["response"],
        'The bias of the sources. The first two need `bubbles`, and without it "sheth-tormen" is '
        "the default.",
    )
    # The remaining switches exist for comparison with simulations.
    linear_theory: Literal["standard", "21cmfast", "21cmfast-4"] = _switch(
        "standard", "Takes the variances and the unheated gas of version 3 or 4 of that code."
    )
    cell_size: float | None = _switch(
        None,
        "The side of a simulation's cells [Mpc]. The walk ends at their resolution, and the "
        '"moving-barrier" mass function is conditional on them.',
        (0.3, 10),
    )
    bubble_filter: Literal["sharp-k", "top-hat"] = _switch(
        "sharp-k", '"top-hat" finds bubbles as 21cmFAST does, which loses photons.'
    )
    time_step: float | None = _switch(
        None,
        "Gives the gas the lag of a simulation whose explicit steps are this share of 1 + z.",
        (0, 0.1),
    )
    lyman_coupling: Literal["standard", "21cmfast"] = _switch(
        "standard", '"21cmfast" takes that code\'s constant in x_alpha.'
    )
    xray_opacity: Literal["exponential", "step", "21cmfast-4"] = _switch(
        "exponential",
        '"step" absorbs X-rays all at once, at an optical depth of 1. "21cmfast-4" also drops '
        "those that have redshifted below `e0`.",
    )
    fixed_x_e: float | None = _switch(
        None, "Holds the free-electron fraction of the neutral gas at this value.", (1e-6, 1)
    )
    shell_min: float = _switch(
        FULL["shell_min"],
        "The radius at which the shells of sources start [Mpc]. Without `bubbles`, 0.5 by default.",
        (0, 1.9),
    )
    shell_max: float = _switch(2000.0, "The radius of the largest shell [Mpc].", (200, 2000))
    shell_window: Literal["shell", "top-hat"] = _switch(
        "shell", "The window of a shell in the linear power."
    )
    acausal_feedback: bool = _switch(False, "Takes Pop III's feedback at the observer's redshift.")

    @classmethod
    def checked(cls, **values: Any) -> Self:
        """Settings from values that a user gave. `physics` fills in the switches that it sets."""
        for name in values.keys() - SWITCHES.keys():
            raise unknown_name("model setting", name, [*SWITCHES, "mu"])
        given = {name: _checked(SWITCHES[name], value) for name, value in values.items()}
        physics = given.setdefault(
            "physics", "zeus21" if given.get("nonlinear_density") else cls.physics
        )
        made = cls(**{n: x for n, x in implied_by(physics, given).items() if n in SWITCHES} | given)
        for name, value in given.items():
            needed = REQUIRES.get((name, value), {} if value is None else REQUIRED_BY.get(name, {}))
            if switch := made.lacks(needed):
                raise InputError(f"{name} = {value!r} needs {switch}.")
        if made.bubbles and made.nonlinear_density:
            raise InputError(
                "nonlinear_density has no meaning with bubbles, whose gas is already lognormal."
            )
        if made.ionizing == "stellar-mass" and made.accretion != "hubble":
            raise InputError(
                'ionizing = "stellar-mass" needs accretion = "hubble": under any other law, the '
                "stellar mass is not the star-formation rate times t_star/H."
            )
        return made

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> Self:
        """The settings in the arguments of a `Model`."""
        return cls.checked(**{name: x for name, x in arguments.items() if name in SWITCHES})

    @property
    def resolution(self) -> Resolution:
        """The precision alone, so that models with other switches share what is compiled for it."""
        return Resolution(precision=self.precision)

    @property
    def default_mu(self) -> float | str:
        return PHYSICS[self.physics]["mu"]

    def conserves_light(self, stated: bool | None) -> bool:
        """Whether scatter leaves the galaxies' mean light as it is, given `uv.conserve_light`."""
        return self.physics == "full" if stated is None else stated

    def changed(self) -> dict[str, Any]:
        """The switches that a user would have to give, for these settings."""
        usual = vars(Settings()) | implied_by(self.physics, vars(self))
        return {name: value for name, value in vars(self).items() if value != usual[name]}

    def lacks(self, needed: Mapping[str, Any]) -> str | None:
        """The first of these values that its switch does not have, as a case file would set it."""
        for name, value in needed.items():
            if getattr(self, name) != value:
                return f'{name} = "{value}"' if isinstance(value, str) else f"{name} = true"
        return None


SWITCHES = {field.name: field for field in dataclasses.fields(Settings)}


def _checked(field: dataclasses.Field, value: Any) -> Any:
    name = field.name
    if isinstance(field.default, bool):
        if not isinstance(value, bool | np.bool_):
            raise InputTypeError(f"{name} must be true or false, not {value!r}.")
        return bool(value)
    if isinstance(field.default, str):
        if not isinstance(value, str) or value not in get_args(field.type):
            raise unknown_name(name, value, get_args(field.type))
        return value
    if field.default is None and (value is None or value == "none"):  # TOML has no None
        return None
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise InputTypeError(f"{name} must be a number, not {value!r}.")
    low, high = field.metadata["limits"]
    if not low <= value <= high:
        raise InputError(f"{name} must be {low:g} to {high:g}, not {value}.")
    return float(value)
