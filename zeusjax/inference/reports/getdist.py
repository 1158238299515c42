"""A chain as files for getdist."""

import math
import re
import warnings
from contextlib import suppress
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import xarray

from ...cases.description import CaseText, describe
from ...cases.loading import resolve
from ...core.errors import InputError, ModelWarning
from ...core.files import PathLike, atomic_path, write_lines
from ...inputs.angle import MU_BOUNDS
from ...inputs.params import Cosmology, Params
from ...inputs.ranges import Bounds
from ...inputs.trees import numbers
from ..problems.loading import nuisance_bounds
from ..problems.priors import Priors, names_in
from ..problems.problem import with_evolution
from .stored import Chain, open_chain, parameters, priors_of

Ranges = dict[str, tuple[float, float]]


def _stored_priors(chain: xarray.DataTree) -> tuple[Priors, Ranges]:
    """From their text, with the ranges of the names in the stored case."""
    free, params, cosmology = priors_of(chain), Params(), Cosmology()
    with suppress(InputError):  # a module of the user's cannot be loaded
        arguments, params = resolve(describe((CaseText(chain.attrs["case"]),), None))
        cosmology = arguments["cosmology"]
    found = [*numbers(with_evolution(params, names_in(free))), *numbers(cosmology, "cosmology.")]
    known = {number.name: number.bounds for number in found} | {"model.mu": MU_BOUNDS}
    of_data = nuisance_bounds()
    bounds = {n: known.get(n, of_data.get(n.partition(".")[2], Bounds())) for n in names_in(free)}
    with warnings.catch_warnings(action="ignore", category=ModelWarning):
        priors = Priors.parse(free, bounds, cosmology)
    return priors, priors.ranges(bounds, cosmology)


def _posterior(chain: xarray.DataTree) -> tuple[np.ndarray, Ranges]:
    """ln of its density in the free parameters at each draw, and their ranges."""
    statistics, draws = chain["sample_stats"], parameters(chain)
    if "log_posterior" in statistics:
        return np.ravel(statistics["log_posterior"]), {
            n: chain["posterior"][n].limits for n in draws
        }
    # Only `lp` was stored, the density in the sampler's coordinates, where the prior is normal.
    if "numpyro" in chain.attrs["priors"]:
        message = "This chain stores no posterior density, so getdist's column 2 is 0."
        warnings.warn(message, ModelWarning, stacklevel=3)
        return 0 * np.ravel(statistics["lp"]), {}
    with jax.enable_x64(True):
        priors, ranges = _stored_priors(chain)
        values = jnp.column_stack([draws[name] for name in priors.names])
        u = np.asarray(priors.to_normal(priors.to_scale(values)))
        ln_prior = np.asarray(jax.vmap(priors.ln_density)(values))
    return np.ravel(statistics["lp"]) + np.sum(u**2, axis=1) / 2 + ln_prior, ranges


def getdist_files(chain: Chain, root: PathLike) -> list[Path]:
    """Those that `to_getdist` would write, if it may."""
    files = [Path(f"{root}.{ending}") for ending in ("txt", "paramnames", "ranges")]
    if not open_chain(chain, *files).attrs.get("inputs") and files[0].exists() > files[1].exists():
        raise InputError(f"Cannot write {files[0]}: it is not getdist's, and may be an input.")
    return files


def to_getdist(chain: Chain, root: PathLike) -> None:
    """Write ROOT.txt, ROOT.paramnames and ROOT.ranges, for `getdist.loadMCSamples(root)`."""
    table, names_file, ranges_file = getdist_files(chain, root)
    tree = open_chain(chain)
    draws, free, (ln_posterior, ranges) = parameters(tree, True), parameters(tree), _posterior(tree)
    ranges |= {name: (0, 1) for name in draws if name.startswith(("x_hi(", "x_hi_volume("))}
    plain = {name: re.sub(r"[\s*?#]+", "_", name) for name in draws}
    labels = {
        name: re.sub(r"([_%&{}])", r"\\\1", re.sub(r"[$\\^#~! ]", "", name)) for name in draws
    }
    write_lines(
        names_file, [rf"{plain[n]}{'*' * (n not in free)} \mathrm{{{labels[n]}}}" for n in draws]
    )
    ends = {n: [repr(float(x)) if math.isfinite(x) else "N" for x in ranges[n]] for n in ranges}
    write_lines(ranges_file, [" ".join([plain[name], *pair]) for name, pair in ends.items()])
    columns = [np.ones_like(ln_posterior), -ln_posterior, *draws.values()]
    with atomic_path(table) as temporary:
        np.savetxt(temporary, np.column_stack(columns), "%.12g")
