"""Makes the switches of `Settings` the documented keywords of a constructor."""

import functools
import inspect
import textwrap
from typing import Any, TypeVar

from ..core.errors import InputError, unknown_name
from .settings import SWITCHES

Built = TypeVar("Built", bound=type)


def with_switches(kind: Built) -> Built:
    """For a class that takes `**switches`, and whose docstring ends with its arguments.

    `help` then shows each switch, and an unknown keyword is answered with the nearest known one.
    """
    init = kind.__init__  # type: ignore[misc]
    signature = inspect.signature(init)
    parameters = [one for one in signature.parameters.values() if one.kind is not one.VAR_KEYWORD]
    parameters += [
        inspect.Parameter(
            name, inspect.Parameter.KEYWORD_ONLY, default=x.default, annotation=x.type
        )
        for name, x in SWITCHES.items()
    ]
    known = [one.name for one in parameters[1:]]

    @functools.wraps(init)
    def checked(*positional: Any, **keywords: Any) -> None:
        if "preset" in keywords:
            raise InputError(
                "A preset sets parameters too, so it gives both: "
                f"model, params = zeusjax.load({keywords['preset']!r}, z=..., k=...)."
            )
        for name in keywords.keys() - known:
            raise unknown_name("model setting", name, known)
        init(*positional, **keywords)

    checked.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
    kind.__init__ = checked  # type: ignore[misc]
    rows = (f"{name}: {field.metadata['meaning']}" for name, field in SWITCHES.items())
    wrapper = textwrap.TextWrapper(92, initial_indent=" " * 4, subsequent_indent=" " * 8)
    kind.__doc__ = "\n".join([inspect.cleandoc(kind.__doc__ or ""), *map(wrapper.fill, rows)])
    return kind
