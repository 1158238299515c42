"""A program written against a release still runs, and gets all that it got then.

Where it names no physics it now has the full model, whose numbers are free to improve.
"""

import json
import runpy

import jax
import pytest

import zeusjax as zj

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
RECORDED["calls"]["case"]["model"]["mu"] = "spherical"  # the default of the full model

# Its chains are short, and so they warn.
pytestmark = pytest.mark.filterwarnings("ignore::zeusjax.ModelWarning")


def check(part, found):
    found, recorded = PROGRAM["plain"](found), RECORDED[part]
    assert_kept(found, recorded | {name: {} for name in UNMOVED.get(part, ())}, where=part)
    for name in UNMOVED.get(part, ()):
        assert_kept(found[name], recorded[name], numbers=True, where=f"{part}/{name}")
    for name in OF_THE_PAPER.get(part, ()):
        assert_within_tolerances(found[name], recorded[name])


@pytest.mark.parametrize("part", PROGRAM["PARTS"], ids=lambda part: part.__name__)
def test_part(part, tmp_path, monkeypatch):
    def load(*sources, present=zj.load, **keywords):
        """The paper's preset `21cmfast` is now `21cmfast3-dawn`."""
        return present(*("21cmfast3-dawn" if x == "21cmfast" else x for x in sources), **keywords)

    monkeypatch.setattr(zj, "load", load)
    monkeypatch.chdir(tmp_path)
    with jax.numpy_rank_promotion("allow"):  # JAX's default, which users have
        check(part.__name__, part())


def test_commands(zeusjax):
    def upgraded(command, *arguments):
        """`fisher --seed` had no effect, and is gone."""
        if command == "fisher":
            place = arguments.index("--seed")
            arguments = arguments[:place] + arguments[place + 2 :]
        return zeusjax(command, *arguments)

    check("commands", PROGRAM["commands"](upgraded))
