"""What tells one problem from another, so that saved work serves only its own."""

import hashlib
import re
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np

from ...version import __version__
from ..likelihoods.own import Likelihood
from .problem import Problem, Vector

TRACING = jax.make_user_context()  # under a new value, JAX traces every function anew
Computation = Callable[[Problem, Vector], Any]


def _is_users(node: Any) -> bool:
    own = isinstance(node, eqx.Module) and not type(node).__module__.startswith("zeusjax.")
    return own or isinstance(node, Likelihood)


def _program(computation: Computation, problem: Problem) -> str:
    """The text of a computation, with every constant that the user's code holds at this moment.

    JAX keeps a function as it first traced it. If a global variable has changed since, what it
    keeps is dropped, or the run would be of the old problem under the new fingerprint.
    """

    def text() -> str:
        return jax.jit(lambda *given: computation(*given)).lower(problem, problem.start).as_text()

    kept = text()
    with TRACING(object()):
        present = text()
    if kept != present:
        jax.clear_caches()
    return present


def digest(*parts: Any) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


def rounded(values: Any) -> list[str]:
    """To the digits on which all machines agree."""
    return [f"{value:.6g}" for value in np.ravel(values)]


def identity(problem: Problem, computation: Computation, points: Any = None) -> str:
    """It changes with the case, the priors, the data, and any code of the user's in `computation`.

    Call it before computing, and join it with some results: they stand for code that JAX cannot
    see, such as a callback, and for modules that acted when the model was built.
    """
    case = re.sub(r" at 0x\w+", "", problem._case_text())  # a static function has its address there
    found = hashlib.sha256(repr((__version__, case, problem._priors.text)).encode())
    given = problem.data, problem._inputs()
    for leaf in jax.tree.leaves((given, points)):
        found.update(np.asarray(leaf).tobytes())
    if "numpyro" in problem._priors.text or any(map(_is_users, jax.tree.leaves(given, _is_users))):
        found.update(_program(computation, problem).encode())
    return found.hexdigest()
