"""A program written against a release still runs, and gets all that it got then.

Where it names no physics it now has the full model, whose numbers are free to improve.
"""

import json
import runpy

import jax
import pytest

import zeusjax as zj
from zeusjax.inputs.settings import Settings

from .released.comparing import FIRST, assert_kept, assert_within_tolerances

PROGRAM = runpy.run_path(str(FIRST / "program.py"))
RECORDED = json.loads((FIRST / "program.json").read_text())
# The entries of each part that a preset or a switch gives the paper's model.
OF_THE_PAPER = {
    "presets": ["no-feedback", "vcb-only", "lw-only", "fiducial"],
    "switches_and_modules": ["in Python", "21cmfast, acausal", "stacked on a file"],
    "commands": ["run"],
}
# Those that depend on no physics.
UNMOVED = {
    "calls": ["grid", "parameters", "case"],
    "presets": ["batch"],
    "switches_and_modules": ["case"],
    "cosmology_in_the_call": ["default", "replaced", "axes of the slopes"],
    "likelihoods": ["start", "log_prior", "from_normal"],
    "forecasts_and_sweeps": ["a sum and a list"],
    "commands": ["bad input"],
}
# These compile the most, so here they take the upgrade step that keeps the paper's model.
# `make long` runs them as they were written.
UPGRADED = ["own_physics_and_gradients", "cosmology_in_the_call", "own_cosmology", "maps"]
UPGRADED += ["likelihoods", "forecasts_and_sweeps", "fits_and_chains", "commands"]
WITH_CLASS = "own_cosmology"  # which runs CLASS many times, and so is left to `make long`
PARTS = [*(part.__name__ for part in PROGRAM["PARTS"]), "commands"]
# The defaults that CHANGELOG.md lists as changed.
CHANGED = {"mu": "spherical", "halo_window": "calibrated", "response": "tinker", "shell_min": 0.0}
RECORDED["calls"]["case"]["model"] |= CHANGED

# Its chains are short, and so they warn.
pytestmark = pytest.mark.filterwarnings("ignore::zeusjax.ModelWarning")


def check(part, found):
    found, recorded = PROGRAM["plain"](found), RECORDED[part]
    assert_kept(found, recorded | {name: {} for name in UNMOVED.get(part, ())}, where=part)
    for name in UNMOVED.get(part, ()):
        assert_kept(found[name], recorded[name], numbers=True, where=f"{part}/{name}")
    for name in OF_THE_PAPER.get(part, ()):
        assert_within_tolerances(found[name], recorded[name])


def run(name, zeusjax, monkeypatch):
    """One part of the program, in the empty folder of the command line."""

    def load(*sources, present=zj.load, **keywords):
        """The paper's preset `21cmfast` is now `21cmfast3-dawn`."""
        return present(*("21cmfast3-dawn" if x == "21cmfast" else x for x in sources), **keywords)

    def command(word, *arguments):
        """`fisher --seed` had no effect, and is gone."""
        if word == "fisher":
            place = arguments.index("--seed")
            arguments = arguments[:place] + arguments[place + 2 :]
        return zeusjax(word, *arguments)

    monkeypatch.setattr(zj, "load", load)
    with jax.numpy_rank_promotion("allow"):  # JAX's default, which users have
        check(name, PROGRAM[name](*[command] * (name == "commands")))


@pytest.mark.parametrize("name", [name for name in PARTS if name != WITH_CLASS])
def test_part(name, zeusjax, monkeypatch):
    if name in UPGRADED:
        monkeypatch.setattr(Settings, "physics", "zeus21")
    run(name, zeusjax, monkeypatch)
