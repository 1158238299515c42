"""The code in the README and the manual runs, as a reader would run it from the checkout."""

import contextlib
import re
import shutil
from functools import cache

import jax
import matplotlib
import numpy as np
import pytest
from numpyro.infer.util import log_density

import zeusjax as zj
from zeusjax.cases.description import describe
from zeusjax.cases.loading import resolve
from zeusjax.inputs.settings import Settings
from zeusjax.inputs.trees import numbers
from zeusjax.pipeline.outputs import DESCRIBED

from .reference_tables import ROOT

MANUAL = sorted(ROOT.glob("docs/**/*.md"))
PAGES = ["README.md", *(path.relative_to(ROOT).as_posix() for path in MANUAL)]
# The pages whose code reads public data.
FIT, NEW_PHYSICS = "docs/tutorials/fit.md", "docs/tutorials/new-physics.md"
SIXTY_FOUR_BITS = 'jax.config.update("jax_enable_x64", True)'


def blocks(page, language):
    """Each is moved down to its line of the page, so that a traceback points there."""
    text = (ROOT / page).read_text()
    found = re.finditer(rf"^```{language}\n(.*?)^```", text, re.DOTALL | re.MULTILINE)
    return ["\n" * text.count("\n", 0, match.start(1)) + match[1] for match in found]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Stands for the checkout, so that the blocks write nothing there."""
    folder = tmp_path_factory.mktemp("docs")
    shutil.copytree(ROOT / "examples", folder / "examples")
    return folder


@pytest.fixture(scope="module")
def executed(folder):
    """Runs a page's blocks, once and in order, and gives the names that they define."""

    @cache
    def execute(page):
        matplotlib.use("agg")
        names = {"__name__": __name__}
        with contextlib.chdir(folder), jax.numpy_rank_promotion("allow"):  # numpyro relies on it
            for block in blocks(page, "python"):
                exec(compile(block, ROOT / page, "exec"), names)
        return names

    return execute


@pytest.fixture
def public_data(observations, monkeypatch):
    monkeypatch.setenv("ZEUSJAX_DATA", str(observations.resolve()))  # the blocks run elsewhere


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")])
def test_python_blocks_run(executed, page, request):
    if page in (FIT, NEW_PHYSICS):
        request.getfixturevalue("public_data")
    code = blocks(page, "python")
    assert SIXTY_FOUR_BITS in code[0]  # the tests have it on already, and a reader has not
    assert all(block.strip().count("\n") < 20 for block in code)
    executed(page)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "toml")])
def test_toml_blocks_load(folder, page):
    for block in blocks(page, "toml"):
        (folder / "block.toml").write_text(block)
        if "[free" in block or "[[data]]" in block:
            zj.inference.load_problem(folder / "block.toml", z=8, outputs="t21")
        else:  # all but the model's kernels, and any run of CLASS
            resolve(describe((folder / "block.toml",), None))


def test_readme_runs_the_full_model_through_reionization(executed):
    found = executed("README.md")
    signal = found["signal"]
    assert found["model"]._settings == Settings() and {6, 8, 10} <= set(signal.z.tolist())
    assert signal.ok and signal.resolved and (signal.delta_sq_21 > 0).all()
    assert found["slopes"].pop2.f_esc != 0  # it acts on the power through the bubbles


def test_fit_describes_the_real_data(public_data, executed):
    found = executed(FIT)
    points = len(found["galaxies"].z) + 1
    assert found["best"].converged and found["best"].chi_sq < 2 * points


def test_forecast_constrains_every_parameter(executed):
    sigma = executed("docs/tutorials/forecast.md")["forecast"].sigma
    assert len(sigma) == 3 and np.isfinite(sigma).all()


def test_new_physics_is_forecast_and_bounded(public_data, executed):
    found = executed(NEW_PHYSICS)
    assert (found["errors"].sigma < found["errors"].value).all()
    assert not found["allowed"][:2].any() and found["allowed"][-1].any()


def test_own_physics(executed):
    found = executed("docs/own-physics.md")
    for name, x in (("floor", 0.003), ("length", 0.005)):
        function = found[f"by_{name}"]
        difference = (function(1.001 * x) - function(0.999 * x)) / (0.002 * x)
        assert difference != 0
        assert float(found[f"{name}_slope"]) == pytest.approx(float(difference), rel=1e-4)


def test_numpyro_model_meets_the_mock_data(executed):
    with jax.numpy_rank_promotion("allow"):
        model = executed("docs/inference.md")["posterior"]
        density = log_density(model, (), {}, {"epsilon": 0.1})[0]
    ln_prior = -np.log(0.1 * np.log(0.5 / 0.01))
    assert density == pytest.approx(ln_prior, abs=0.01)  # chi^2 = 0


def test_every_name_is_documented():
    text = "".join(path.read_text() for path in MANUAL)
    fields = [n.name.split(".")[-1] for n in (*numbers(zj.Params()), *numbers(zj.Cosmology()))]
    public = [*zj.modules.__all__, *zj.pieces.__all__, *zj.inference.__all__, *zj.maps.__all__]
    names = [*fields, *vars(Settings()), *DESCRIBED, *public]
    assert not [name for name in names if not re.search(rf"[`.]{name}\b", text)]
