"""What zeusjax raises and warns with."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """A name, value, grid or file that zeusjax cannot use. The message gives the cause."""


class InputTypeError(InputError, TypeError):
    """A value of the wrong type or shape."""


class ModelWarning(UserWarning):
    """The model ran outside its promised range, or had no answer."""


def unknown_name(kind: str, name: object, valid: Iterable[str]) -> InputError:
    """The error for a name that is not among `valid`, with the nearest one that is."""
    names = list(valid)
    by_case = {option.lower(): option for option in reversed(names)}
    typed = str(name).lower()
    same_ending = [option for option in names if option.lower().endswith("." + typed)]
    near = same_ending or [by_case[n] for n in difflib.get_close_matches(typed, by_case, n=1)]
    hint = f" Did you mean {' or '.join(map(repr, near))}?" if near else ""
    choices = f" Valid: {', '.join(names)}." if names and (len(names) <= 8 or not near) else ""
    return InputError(f"Unknown {kind} {name!r}.{hint}{choices}")


def unknown_column(kind: str, name: object, valid: Iterable[str]) -> InputError:
    """Likewise, with no guess: in a table, the nearest name is mostly that of another quantity."""
    return InputError(f"Unknown {kind} {name!r}. Valid: {', '.join(valid) or 'none'}.")
