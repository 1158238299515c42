"""What users stored with a release opens whole, with the physics that made it."""

import hashlib
import re
import tomllib
from functools import reduce

import numpy as np
import pytest
import xarray
from numpy.testing import assert_allclose

import zeusjax as zj
from zeusjax.cases.description import describe
from zeusjax.cases.loading import resolve
from zeusjax.inference import derive, load_problem, predict, summary
from zeusjax.inputs.settings import Settings

from .released.comparing import FIRST, SECOND, assert_kept, assert_within_tolerances

RELEASES = FIRST.parent
PAPER = {"physics": "zeus21", "bubbles": False, "dark_ages": False}
PARK19 = PAPER | {"bubbles": True}
FULL = {"physics": "full", "bubbles": True, "dark_ages": True}
STORED = {  # the kind of each file, and its physics
    "1/best.toml": ("case", PAPER),
    "1/result-1.nc": ("signal", PAPER),
    "1/signal.nc": ("signal", PAPER),
    "1/fisher.nc": ("fisher", PAPER),
    "1/chain.nc": ("chain", PAPER),
    "1/sweep.nc": ("sweep", PAPER),
    "1/map.nc": ("maps", PAPER),
    "2/best.toml": ("case", PAPER),
    "2/signal.nc": ("signal", PAPER),
    "2/fisher.nc": ("fisher", PAPER),
    "2/chain.nc": ("chain", PAPER),
    "2/evidence.nc": ("evidence", PAPER),
    "2/prediction.nc": ("prediction", PAPER),
    "2/sweep.nc": ("sweep", PAPER),
    "2/map.nc": ("maps", PARK19),
    "2/bubbles.nc": ("signal", PARK19),
    "2/full.nc": ("signal", FULL),
}
CHAINS = [name for name, (kind, _) in STORED.items() if kind in ("chain", "evidence")]
# What format 1 meant by a switch that it did not record.
LEFT_OUT = {"ionizing": "star-formation", "fixed_x_e": "none", "bubble_filter": "sharp-k"}
LEFT_OUT |= {"cell_size": "none", "time_step": "none"}
FREE = ["pop3.epsilon", "pop2.l40", "feedback.a_vcb"]
FISHER_RTOL = 0.01  # the tolerance of the power, whose slopes a forecast squares and inverts
MAP_SHARE = 0.005  # of a field's largest value: the root of the same


def case_in(path):
    text = xarray.load_dataset(path).case if path.suffix == ".nc" else path.read_text()
    return {name: table for name, table in tomllib.loads(text).items() if name != "format_version"}


def switches_of(name):
    """All of them, as format 2 writes them."""
    stored = case_in(RELEASES / name)["model"]
    return LEFT_OUT | STORED[name][1] | {n: x for n, x in stored.items() if n != "outputs"}


def as_written(settings, mu):
    return {n: "none" if x is None else x for n, x in vars(settings).items()} | {"mu": mu}


def assert_holds(node, table):
    """Parameters have the values and modules of a case's table."""
    for name, value in table.items():
        if isinstance(value, dict):
            assert_holds(getattr(node, name), value)
        elif name == "module":
            assert type(node) is getattr(zj.modules, value)
        else:
            assert np.asarray(getattr(node, name)).tolist() == value, name


def assert_same_layout(found, stored):
    """Every variable and attribute is still there, and the case is the same."""
    for name, variable in stored.variables.items():
        assert found[name].dims == variable.dims, name
        assert found[name].attrs.get("units") == variable.attrs.get("units"), name
        assert_kept(found[name].values, variable.values, name in stored.coords, name)
    assert set(stored.attrs) <= set(found.attrs) and found.format_version == 2
    for name in stored.attrs.keys() & {"kind", "seed", "degenerate"}:
        assert found.attrs[name] == stored.attrs[name]
    for name in stored.attrs.keys() & {"case", "priors"}:
        then = tomllib.loads(stored.attrs[name])
        then.pop("format_version", None)
        assert_kept(tomllib.loads(found.attrs[name]), then, numbers=True, where=name)


def assert_same_samples(found, stored):
    assert_same_layout(found, stored)
    for name in (name for name in stored.data_vars if "." in name):
        assert_allclose(found[name], stored[name], rtol=1e-12)
    for i in range(stored.sizes["sample"]):
        assert_within_tolerances(found.isel(sample=i), stored.isel(sample=i), stored.z.values)


@pytest.mark.quick
@pytest.mark.parametrize("folder", [FIRST, SECOND], ids=["1", "2"])
def test_files_are_as_released(folder):
    for line in (folder / "SHA256SUMS").read_text().splitlines():
        digest, name = line.split()
        assert hashlib.sha256((folder / name).read_bytes()).hexdigest() == digest, name
    for path in folder.glob("*.nc"):
        data = xarray.load_dataset(path)
        assert (data.kind, data.format_version) == (STORED[f"{folder.name}/{path.name}"][0], 1)


@pytest.mark.quick
@pytest.mark.parametrize("name", STORED)
@pytest.mark.parametrize("under", [(), ("full",), ("park19",)], ids=["alone", "full", "park19"])
def test_a_file_has_its_own_switches_whatever_lies_under_it(name, under):
    arguments = resolve(describe((*under, RELEASES / name), None))[0]
    assert as_written(Settings.among(arguments), arguments["mu"]) == switches_of(name)


@pytest.mark.quick
@pytest.mark.parametrize("name", ["1/chain.nc", "2/best.toml", "2/bubbles.nc"])
def test_a_later_physics_moves_a_file_to_the_full_model(name):
    arguments = resolve(describe((RELEASES / name,), {"model.physics": "full"}))[0]
    found = Settings.among(arguments)
    mu = arguments.get("mu", found.default_mu)
    moved = FULL | {"mu": "spherical"}
    if not switches_of(name)["bubbles"]:  # these had only repeated the defaults of the paper
        moved |= {"response": "tinker", "shell_min": 0}
    assert as_written(found, mu) == switches_of(name) | moved


@pytest.mark.parametrize("name", STORED)
def test_python_and_the_command_line_open_the_whole_case(zeusjax, tmp_path, name):
    """The expansion rate needs no stars, so that each file costs little."""
    case, (model, params) = case_in(RELEASES / name), zj.load(RELEASES / name, outputs="hubble")
    others = "grid", "model", "cosmology", "nuisance"
    assert_holds(params, {name: table for name, table in case.items() if name not in others})
    assert_holds(model.cosmology, case["cosmology"])
    assert_holds(model, {axis: case["grid"][axis] for axis in case["grid"].keys() & {"z", "k"}})
    assert as_written(model._settings, model.mu) == switches_of(name)

    assert zeusjax("run", RELEASES / name, "--set", "model.outputs=hubble", "--out", "b.nc")[0] == 0
    case.pop("nuisance", None)  # a signal has no data
    assert_kept(case_in(tmp_path / "b.nc"), case | {"model": switches_of(name)}, numbers=True)


@pytest.mark.parametrize("name", ["fisher.nc", "chain.nc", "sweep.nc", "best.toml"])
def test_file_sets_the_values_and_the_physics_of_a_problem(name, tmp_path):
    (tmp_path / "other.toml").write_text('pop2.l40 = 9\n[free]\n"sky.noise" = { uniform = [1, 9] }')
    case = case_in(FIRST / name)
    problem = load_problem(FIRST / "problem.toml", tmp_path / "other.toml", FIRST / name)
    right = [reduce(dict.get, dotted.split("."), case) for dotted in FREE]
    assert problem.start.tolist() == [*right, case["nuisance"]["sky.noise"]]
    assert as_written(problem.model._settings, problem.model.mu) == switches_of(f"1/{name}")


@pytest.mark.parametrize(
    ("source", "result"),
    [("1/case.toml", "1/signal.nc"), ("1/result-1.nc",) * 2, ("2/signal.nc",) * 2],
)
@pytest.mark.filterwarnings("ignore:The gas is over 20% ionized")
def test_signal_is_computed_again(source, result):
    model, params = zj.load(RELEASES / source)
    found, stored = model(params).to_xarray(), xarray.load_dataset(RELEASES / result)
    assert_same_layout(found, stored)
    assert_within_tolerances(found, stored, stored.z.values)


@pytest.mark.parametrize("name", CHAINS)
def test_chain_opens_in_arviz_and_gives_its_summary(zeusjax, name):
    import arviz

    posterior = arviz.from_netcdf(RELEASES / name).posterior
    status, out, errors = zeusjax("summary", RELEASES / name)
    assert (status, errors) == (0, "") and summary(RELEASES / name) in out
    for parameter, draws in posterior.data_vars.items():
        assert re.search(rf"{parameter}\b.* {np.median(draws):.4g} ", out)


def test_draws_of_the_first_chain_give_its_predictions():
    model, params = zj.load(FIRST / "chain.nc", outputs="t21")
    chain = xarray.load_datatree(FIRST / "chain.nc")
    for row in (0, 99):
        draw = {name: chain["posterior"][name].values.flat[row] for name in FREE}
        signal = model(params.replace(draw | {"pop3.l40": draw["pop2.l40"]}))
        assert_within_tolerances({"t21": signal.t21}, {"t21": chain["prediction"]["sky"][row]})


def test_prediction_is_made_again_from_the_chain_and_the_evidence_has_its_physics():
    stored = xarray.load_dataset(SECOND / "prediction.nc")
    assert_same_samples(predict(SECOND / "chain.nc", draws=8), stored)
    found = predict(SECOND / "evidence.nc", draws=8)
    assert tomllib.loads(found.case)["model"] == switches_of("2/evidence.nc")


def test_a_derived_chain_keeps_the_physics_and_so_do_its_checks(zeusjax, tmp_path):
    stored = xarray.load_dataset(SECOND / "prediction.nc")
    found = derive(SECOND / "chain.nc", {"trough": "t21(z=16)"}, tmp_path / "derived.nc")
    first = found["posterior"]["trough"].values.ravel()[:1]
    assert_within_tolerances({"t21": first}, {"t21": stored.t21.sel(z=[16])[0]})
    # The problem file names no physics. With any but the chain's, this would warn.
    assert zeusjax("check", "derived.nc", SECOND / "problem.toml", "--out", "a.nc")[::2] == (0, "")
    arguments = resolve(describe((tmp_path / "a.nc",), None))[0]
    assert as_written(Settings.among(arguments), arguments["mu"]) == switches_of("2/chain.nc")


def test_best_fit_is_still_a_fit():
    """The full model is several sigma from these data, and 0.1 mK is a small share of one."""
    problem = load_problem(SECOND / "problem.toml", SECOND / "best.toml")
    stored = float(re.search(r"chi\^2 = (\S+)", (SECOND / "best.toml").read_text())[1])
    assert -2 * problem.log_likelihood(problem.start) == pytest.approx(stored, abs=0.01)


@pytest.mark.parametrize("folder", [FIRST, SECOND], ids=["1", "2"])
def test_forecast_is_made_again(zeusjax, folder):
    assert zeusjax("fisher", folder / "problem.toml", folder / "fisher.nc", "--quiet")[0] == 0
    found, stored = map(xarray.load_dataset, ("fisher.nc", folder / "fisher.nc"))
    assert_same_layout(found, stored)
    assert_allclose([found.value, found.sigma], [stored.value, stored.sigma], rtol=FISHER_RTOL)


@pytest.mark.parametrize("folder", [FIRST, SECOND], ids=["1", "2"])
def test_sweep_is_made_again(zeusjax, folder):
    stored = xarray.load_dataset(folder / "sweep.nc")
    options = "--samples", stored.sizes["sample"], "--seed", stored.seed, "--quiet"
    assert zeusjax("sweep", folder / "problem.toml", folder / "sweep.nc", *options)[0] == 0
    assert_same_samples(xarray.load_dataset("sweep.nc"), stored)


def test_maps_are_made_again_from_their_seed(zeusjax):
    stored = xarray.load_dataset(FIRST / "map.nc")
    box = "--z", float(stored.z), "--size", 160, "--cells", 16, "--seed", stored.seed
    assert zeusjax("map", FIRST / "map.nc", *box)[0] == 0
    assert_same_layout(found := xarray.load_dataset("map.nc"), stored)
    for name, right in stored.data_vars.items():
        assert_allclose(found[name], right, rtol=0, atol=MAP_SHARE * float(abs(right).max()))
