"""Brings a case of an earlier format up to date. Every stored kind holds its physics in a case."""

from typing import Any

# Every case that zeusjax wrote in format 1 records these switches. One typed by hand need not.
ALWAYS_WRITTEN = {"pop3", "mass_function", "accretion", "precision", "response", "acausal_feedback"}
# What a written case of format 1 meant by leaving a switch out.
LEFT_OUT = {
    "bubbles": False,
    "dark_ages": False,
    "ionizing": "star-formation",
    "fixed_x_e": "none",
    "bubble_filter": "sharp-k",
    "cell_size": "none",
    "time_step": "none",
}
# The parameter that turns off what each switch has gained since.
LATER_PHYSICS = {
    "bubbles": ("feedback", "photoheating"),
    "dark_ages": ("igm", "lyman_alpha_heating"),
}


def from_format_1(case: dict[str, Any]) -> dict[str, Any]:
    """The same physics in format 2. Format 1 had no `physics`, and the paper's was its default."""
    model = case.get("model", {})
    if not isinstance(model, dict) or "physics" in model or "model.physics" in case:
        return case
    if model.keys() >= ALWAYS_WRITTEN:
        model = LEFT_OUT | model
        for switch, (table, name) in LATER_PHYSICS.items():
            if model[switch] is True and isinstance(case.get(table, {}), dict):
                case = case | {table: {name: 0.0} | case.get(table, {})}
    is_full = model.get("bubbles") is True and model.get("dark_ages") is True and "mu" in model
    return case | {"model": {"physics": "full" if is_full else "zeus21"} | model}
