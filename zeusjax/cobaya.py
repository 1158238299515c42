"""A problem file as a likelihood of cobaya (Torrado and Lewis 2021)."""

import math
import os
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from cobaya.likelihood import Likelihood

from .core.errors import InputError, unknown_name
from .cosmology.tables import REACH
from .inference import Problem, load_problem
from .inference.problems.distributions import Prior
from .inference.problems.joint import JointPrior

# What cobaya calls our cosmological parameters, beside each of its Boltzmann codes.
CONVENTIONS = {
    "camb": {"omega_b": "ombh2", "omega_cdm": "omch2", "h": "H0", "A_s": "As", "n_s": "ns"},
    "classy": {
        "omega_b": "omega_b",
        "omega_cdm": "omega_cdm",
        "h": "H0",
        "A_s": "A_s",
        "n_s": "n_s",
    },
}
FIRST_STEP = 0.02  # of the prior's central 68%, in cobaya's proposal and about its start


def _borrowed(cosmology: Any) -> dict[str, str]:
    """Cobaya's name for each of ours that it supplies."""
    if not isinstance(cosmology, Mapping):
        if not isinstance(cosmology, str) or cosmology not in CONVENTIONS:
            raise unknown_name("cosmology", cosmology, CONVENTIONS)
        cosmology = CONVENTIONS[cosmology]
    for name in cosmology.keys() - CONVENTIONS["camb"].keys():
        raise unknown_name("cosmological parameter", name, CONVENTIONS["camb"])
    return {f"cosmology.{ours}": str(theirs) for ours, theirs in cosmology.items()}


def _load(files: Any, overrides: Any) -> Problem:
    if not files:
        raise InputError("This likelihood needs `problem`: a problem file, or a list of them.")
    jax.config.update("jax_enable_x64", True)
    files = [files] if isinstance(files, str | os.PathLike) else files
    return load_problem(*files, overrides=overrides or None)


def _distribution(prior: Prior) -> dict[str, Any]:
    """One of scipy.stats. A log-normal one is not cut: ln L is -inf beyond the physical limits."""
    if prior.is_flat and prior.is_log:
        return {"dist": "loguniform", "a": prior.ends[0], "b": prior.ends[1]}
    if prior.is_flat:
        return {"min": prior.low, "max": prior.high}
    if prior.is_log:
        return {"dist": "lognorm", "s": prior.sigma, "scale": math.exp(prior.mean)}
    place = {"loc": prior.mean, "scale": prior.sigma}
    if math.isinf(prior.low) and math.isinf(prior.high):
        return {"dist": "norm", **place}
    low, high = ((end - prior.mean) / prior.sigma for end in (prior.low, prior.high))
    return {"dist": "truncnorm", "a": max(low, -30), "b": min(high, 30), **place}


def _sampled(prior: Prior, start: float) -> dict[str, Any]:
    """A parameter as cobaya describes it, which starts near the case's value."""
    low, middle, high = map(float, prior.from_scale(prior.from_normal(jnp.array([-1.0, 0, 1]))))
    start = start if np.isfinite(prior.ln_density(jnp.asarray(start))) else middle
    step = FIRST_STEP * (start * math.log(high / low) if prior.is_log else high - low)
    ref = {"dist": "norm", "loc": start, "scale": step}
    return {"prior": _distribution(prior), "ref": ref, "proposal": step}


def _own_names(problem: Problem, borrowed: Mapping[str, str]) -> dict[str, str]:
    """Cobaya's name for each free parameter that it does not supply as its cosmology."""
    return {name: name.replace(".", "_") for name in problem.names if name not in borrowed}


class ProblemLikelihood(Likelihood):
    """The normalised likelihood of a problem, whose free parameters and priors become cobaya's.

    Their names have underscores for dots, as `pop2_epsilon`.
    """

    problem: Any = None  # a problem file, or a list of files and presets to stack
    overrides: Any = None  # values by dotted name
    cosmology: Any = "camb"  # or "classy", or cobaya's name for each of ours that is to follow it

    @classmethod
    def get_modified_defaults(cls, defaults: Any, input_options: Any = None) -> Any:
        options = {**defaults, **(input_options or {})}
        problem = _load(options["problem"], options["overrides"])
        names = _own_names(problem, _borrowed(options["cosmology"]))
        rows = zip(problem.names, problem._priors, problem.start.tolist(), strict=True)
        params = {names[n]: _sampled(prior, start) for n, prior, start in rows if n in names}
        return {**defaults, "params": params}

    def initialize(self) -> None:
        loaded, self._borrowed = _load(self.problem, self.overrides), _borrowed(self.cosmology)
        self._own = _own_names(loaded, self._borrowed)
        # Cobaya withholds from a Boltzmann code any input that a likelihood takes unasked.
        self.input_params = list(self._own.values())
        self._joint = [one for one in loaded._priors.joint if self._is_ours(one)]
        for name in self._borrowed.keys() & set(loaded.names):
            self.log.warning("%s has cobaya's prior, and not that of the problem file.", name)
        self._problem = loaded._with_free((*self._own, *self._borrowed))
        self._constant = sum(one.ln_constant() for one in loaded.data.values())
        self._has_warned = False

    def _is_ours(self, joint: JointPrior) -> bool:
        shared = self._borrowed.keys() & set(joint.names)
        if shared and len(shared) < len(joint.names):
            raise InputError(f"The prior of {', '.join(joint.names)} mixes cobaya's with others.")
        return not shared

    def get_requirements(self) -> dict[str, None]:
        return dict.fromkeys(self._borrowed.values())

    def initialize_with_provider(self, provider: Any) -> None:
        """Cobaya's blocks of fast and slow parameters count only inputs, and not requirements."""
        super().initialize_with_provider(provider)
        model = provider.model
        for name, inputs in model.parameterization.sampled_input_dependence().items():
            moves_ours = {name, *inputs} & set(self._borrowed.values())
            if moves_ours and self not in model.sampled_dependence[name]:
                model.sampled_dependence[name].append(self)

    def _ln_correlation(self, values: Mapping[str, float]) -> float:
        """Each joint prior over the product of its marginals, which are all that cobaya has."""
        total = 0.0
        for joint in self._joint:
            at = jnp.array([values[name] for name in joint.names])
            pairs = zip(joint.marginals().values(), at, strict=True)
            total += float(joint.ln_density(at)) - sum(float(p.ln_density(x)) for p, x in pairs)
        return total

    def _warn_if_far(self, values: Mapping[str, float]) -> None:
        for name, reach in REACH.items():
            centre = float(getattr(self._problem.model.cosmology, name))
            if abs(values.get(f"cosmology.{name}", centre) / centre - 1) > reach:
                self._has_warned = True
                self.log.warning(
                    f"{name} is over {reach:.0%} from the problem's {centre:g}, so ln L is -inf. "
                    "If the posterior reaches there, set the problem's cosmology nearer to it."
                )

    def logp(self, _derived: Any = None, **given: float) -> float:
        values = {ours: given[theirs] for ours, theirs in self._own.items()}
        for ours, theirs in self._borrowed.items():
            values[ours] = float(self.provider.get_param(theirs)) / (100 if theirs == "H0" else 1)
        found = float(self._problem.log_likelihood(np.array(list(values.values()), float)))
        if math.isinf(found) and not self._has_warned:
            self._warn_if_far(values)
        return found + self._constant + self._ln_correlation(values)
