"""The physics that users get without asking, and how they ask for the paper's."""

import tomllib

import numpy as np
import pytest
import xarray
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import zeusjax as zj
from zeusjax.cases.description import PRESETS, CaseText, describe, preset_names
from zeusjax.cases.loading import resolve
from zeusjax.inference import Problem, load_problem
from zeusjax.inputs.angle import model_mu
from zeusjax.inputs.case import Case
from zeusjax.inputs.settings import SWITCHES, Settings
from zeusjax.io.case_text import case_text

from .accuracy import random_values
from .models import FULL

pytestmark = pytest.mark.quick

DEFAULT = {"physics": "full", "bubbles": True, "dark_ages": True, "mu": "spherical"}
PAPER = {"physics": "zeus21", "bubbles": False, "dark_ages": False, "mu": 0.6}
SMALL = {"z": [12, 16], "outputs": "t21"}


def physics_of(model):
    return {name: (vars(model._settings) | {"mu": model.mu})[name] for name in DEFAULT}


def stacked(*sources, **overrides):
    """What a stack of presets and texts asks of `Model`, without building it."""
    sources = tuple(one if one in preset_names() else CaseText(one) for one in sources)
    arguments = resolve(describe(sources, {f"model.{n}": x for n, x in overrides.items()}))[0]
    found = Settings.among(arguments)
    return vars(found) | {"mu": model_mu(arguments.get("mu"), found)}


def written(switches, mu):
    """The case that a result of this model stores."""
    case = Case(zj.Params(), zj.Cosmology(), model_mu(mu, switches), switches, ())
    return case_text(case, {"z": [12]})


def stored_switches(data):
    return tomllib.loads(data.attrs["case"])["model"]


def test_python_has_the_full_model(full, model):
    assert physics_of(full) == DEFAULT and physics_of(model) == PAPER
    assert physics_of(zj.load(**SMALL)[0]) == DEFAULT
    assert physics_of(Problem(**SMALL).model) == physics_of(load_problem(**SMALL).model) == DEFAULT


def test_a_case_that_names_no_format_has_the_full_model():
    for text in ("[pop2]\nl40 = 1", "format_version = 2"):
        assert stacked(text).items() >= DEFAULT.items()
    assert stacked("model.physics = 'zeus21'").items() >= PAPER.items()


def test_default_grid_of_a_case():
    arguments = resolve(describe((), None))[0]
    assert_allclose(arguments["z"], np.linspace(10, 35, 101))
    assert_allclose(arguments["k"], np.geomspace(0.01, 2, 120))


def test_commands_have_the_full_model_and_a_sweep_of_points_needs_no_case(zeusjax, tmp_path):
    small = "--set", "grid.z=[12,16]", "--set", "model.outputs=t21"
    (tmp_path / "points.csv").write_text("pop2.l40\n1\n10\n")
    assert zeusjax("run", *small, "--set", "pop2.l40=10", "--out", "run.nc")[::2] == (0, "")
    assert zeusjax("sweep", "--points", "points.csv", *small, "--quiet")[::2] == (0, "")
    run, sweep = map(xarray.load_dataset, ("run.nc", "sweep.nc"))
    for found in (run, sweep):
        assert found.format_version == 2 and stored_switches(found).items() >= DEFAULT.items()
    assert_allclose(sweep.t21[1], run.t21, rtol=1e-9)
    assert "Give a problem file" in zeusjax("sweep", "--samples", 8)[2]


def test_a_switch_may_differ_from_its_physics():
    assert stacked(physics="zeus21", bubbles=True).items() >= (PAPER | {"bubbles": True}).items()
    assert stacked(dark_ages=False).items() >= (DEFAULT | {"dark_ages": False}).items()
    assert stacked(nonlinear_density=True).items() >= PAPER.items()
    with pytest.raises(zj.InputError, match="Did you mean 'zeus21'"):
        zj.Model(z=12, physics="Zeus21")


@pytest.mark.parametrize("preset", preset_names())
def test_a_preset_states_its_physics(preset):
    stated = tomllib.loads((PRESETS / f"{preset}.toml").read_text())["model"]["physics"]
    full, found = preset in ("full", "21cmfast"), stacked(preset)
    assert stated == ("full" if full else "zeus21")
    assert found["bubbles"] == (full or preset == "park19")
    assert found["dark_ages"] == full


def test_a_preset_is_one_line(model):
    found, params = zj.load("lw-only", z=model.z, k=model.k, mu=1, overrides={"pop2.l40": 7})
    right = model(zj.Params().replace({"feedback.a_vcb": 0, "pop2.l40": 7}), mu=1)
    assert_allclose(found(params).delta_sq_21, right.delta_sq_21, rtol=1e-12)
    alone, _ = zj.load("fiducial", physics="full", **SMALL)
    assert physics_of(alone) == DEFAULT and alone.k is None


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: zj.Model(preset="park19", z=8), r"zeusjax.load\('park19', z="),
        (lambda: zj.load("park19", bubles=False), "Did you mean 'bubbles'"),
        (lambda: zj.load("park19", l40=3), "Parameters go in overrides"),
        (lambda: zj.load("park19", z=8, overrides={"grid.z": [9]}), "cannot both be given"),
        (lambda: zj.Params().replace({"pop2.l40": np.arange(3)}), r"inference\.batch.*\.sweep"),
    ],
)
def test_a_mistake_points_to_the_right_call(call, message):
    with pytest.raises(zj.InputError, match=message):
        call()


def test_a_result_records_every_switch(full):
    found = stored_switches(full(zj.Params()).to_xarray())
    assert found.keys() == {*SWITCHES, "mu", "outputs"} and found["fixed_x_e"] == "none"


@given(
    st.fixed_dictionaries(
        {"physics": st.sampled_from(["full", "zeus21"])},
        optional={
            **dict.fromkeys(["bubbles", "dark_ages", "pop3"], st.booleans()),
            "response": st.sampled_from(["sheth-tormen", "press-schechter"]),
            "fixed_x_e": st.floats(1e-6, 1),
        },
    ),
    st.sampled_from([None, "spherical", 0.6, 1.0]),
    st.sampled_from(preset_names()),
)
def test_a_written_case_has_its_switches_whatever_lies_under_it(given, mu, preset):
    switches = Settings.checked(**given)
    assert stacked(preset, written(switches, mu)) == vars(switches) | {"mu": model_mu(mu, switches)}


def test_a_later_physics_resets_only_the_switches_that_repeated_the_earlier_one():
    paper = written(Settings.checked(physics="zeus21", response="press-schechter"), None)
    right = DEFAULT | {"response": "press-schechter"}
    assert stacked(paper, physics="full").items() >= right.items()
    assert stacked(paper, "model.physics = 'full'").items() >= right.items()
    assert (
        stacked(written(Settings(), 1.0), physics="zeus21").items() >= (PAPER | {"mu": 1}).items()
    )
    assert stacked(paper, "model.mu = 0.6", physics="full")["mu"] == 0.6


def test_a_preset_of_the_paper_keeps_the_switches_under_it():
    """`zeusjax run full lw-only` reaches z = 200, which takes the dark ages."""
    found = stacked("full", "lw-only")
    assert found["bubbles"] and found["dark_ages"]


def test_format_1_had_the_papers_model():
    assert stacked("format_version = 1").items() >= PAPER.items()
    bubbles = stacked("format_version = 1\nmodel.bubbles = true")
    assert bubbles.items() >= (PAPER | {"bubbles": True}).items()
    both = stacked("format_version = 1\nmodel.bubbles = true\nmodel.dark_ages = true")
    assert (both["bubbles"], both["dark_ages"], both["mu"]) == (True, True, 0.6)


@pytest.mark.filterwarnings("ignore::zeusjax.ModelWarning")
@settings(max_examples=15)
@given(st.integers(0, 10**6))
def test_the_default_model_has_an_answer_across_the_prior(full, seed):
    signal = full(zj.Params().replace(random_values(np.random.default_rng(seed))))
    assert signal.ok and np.isfinite(signal.t21).all() and (signal.delta_sq_21 >= 0).all()


def test_bubbles_raise_the_contrast_of_the_default_model(full):
    """Hot gas that is ionized evenly would have the contrast of the density, or about 0.02."""
    hot = zj.Params().replace({"pop2.l40": 100})
    signal, row = full(hot), FULL["z"].index(6.5)
    assert signal.delta_sq_21[row, 1] / signal.t21[row] ** 2 > 0.1
