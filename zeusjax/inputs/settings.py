"""The switches of a model. They are static: each combination is compiled on its own."""

import dataclasses
import numbers
from typing import Any, Literal, Self, get_args

import numpy as np

from ..core.errors import InputError, InputTypeError, unknown_name

Convention = Literal["standard", "21cmfast"]


def _ranged(default: float | None, low: float, high: float) -> Any:
    return dataclasses.field(default=default, metadata={"range": (low, high)})


@dataclasses.dataclass(frozen=True, kw_only=True)
class Settings:
    """The names of a case file's `[model]` table, but for `mu`, which is traced."""

    pop3: bool = True
    mass_function: Literal["sheth-tormen", "yung"] = "sheth-tormen"
    accretion: Literal["exponential", "eps", "hubble"] = "exponential"
    velocity_block: Literal["laguerre", "two-exponential"] = "laguerre"
    nonlinear_density: bool = False
    halo_window: Literal["top-hat", "sharp-k"] = "top-hat"
    precision: float = _ranged(1.0, 1, 3)
    bubbles: bool = False
    dark_ages: bool = False
    ionizing: Literal["star-formation", "stellar-mass"] = "star-formation"
    # The rest exist for comparison with simulations.
    response: Literal["sheth-tormen", "press-schechter"] = "sheth-tormen"
    linear_theory: Convention = "standard"
    lyman_coupling: Convention = "standard"
    xray_opacity: Literal["exponential", "step"] = "exponential"
    fixed_x_e: float | None = _ranged(None, 1e-6, 1)
    shell_min: float = _ranged(0.5, 0.5, 1.9)
    shell_max: float = _ranged(2000.0, 200, 2000)
    shell_window: Literal["shell", "top-hat"] = "shell"
    acausal_feedback: bool = False

    @classmethod
    def checked(cls, **values: Any) -> Self:
        """Settings from values that a user gave."""
        fields = {field.name: field for field in dataclasses.fields(cls)}
        for name in values:
            if name not in fields:
                raise unknown_name("model setting", name, [*fields, "mu"])
        made = cls(**{name: _checked(fields[name], value) for name, value in values.items()})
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

    def count(self, nodes: int) -> int:
        """The size of a grid that has this many nodes at the default precision."""
        return round(nodes * self.precision)


SWITCHES = tuple(field.name for field in dataclasses.fields(Settings))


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
    low, high = field.metadata["range"]
    if not low <= value <= high:
        raise InputError(f"{name} must be {low:g} to {high:g}, not {value}.")
    return float(value)
