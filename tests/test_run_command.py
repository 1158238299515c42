"""`zeusjax run`, and the package as it is installed."""

import importlib.metadata
import os
import subprocess
import sys
import zipfile

import numpy as np
import pytest
import xarray
from matplotlib.image import imread

import zeusjax as zj
from zeusjax.cli import COMMANDS, main
from zeusjax.core.files import atomic_path, cache_folder

from .reference_tables import REFERENCE, ROOT

CASE = REFERENCE / "cases" / "fiducial.toml"


def test_result_holds_the_signal_and_runs_again(zeusjax, model, tmp_path):
    change = "--set", "pop3.epsilon=3e-3"
    status, out, err = zeusjax("run", CASE, "lw-only", *change, "--out", "a.nc", "--plot", "a.png")
    assert (status, err) == (0, "") and "T21 is lowest" in out
    right = model(zj.Params().replace({"pop3.epsilon": 3e-3, "feedback.a_vcb": 0})).to_xarray()
    found = xarray.load_dataset("a.nc")
    xarray.testing.assert_allclose(found, right, rtol=1e-9, atol=1e-12)
    assert found.attrs == right.attrs
    assert (found.format_version, found.zeusjax_version) == (2, zj.__version__)
    assert (found.t21.units, found.delta_sq_21.units, found.k.units) == ("mK", "mK^2", "1/Mpc")
    assert imread("a.png").std() > 0.05

    for _ in range(2):  # the second time, from a damaged store of built models
        assert zeusjax("run", "a.nc", "--out", "b.nc")[0] == 0
        xarray.testing.assert_identical(xarray.load_dataset("b.nc"), found)
        for path in (cache_folder() / "models").glob("*.npz"):
            path.write_bytes(path.read_bytes()[:1000])
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.nc", "a.png", "b.nc"]


@pytest.mark.quick
def test_unusual_value_warns_once(zeusjax):
    status, _, err = zeusjax("run", CASE, "--set", "pop2.l40=0.004")
    assert status == 0 and err.startswith("warning: pop2.l40 = 0.004") and err.count("\n") == 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--set pop3.epsilom=1e-3", "Did you mean 'pop3.epsilon'"),
        ("--set pop3.epsilon=lots", "must be a number"),
        ("--set pop3.epsilon=nan", "is NaN"),
        ("--set pop2.epsilon=-1.3", "if this is a log10, write 0.05012"),
        ("--set pop2.pivot_mass=11", "if this is a log10, write 1e+11"),
        ("--set pop2.epsilon", "NAME=VALUE"),
        ("--set grid.z=3,10", "z = 3 is outside"),
        ("--set grid.k=10", "k = 10 is outside"),
        ("--set model.pop3=maybe", "true or false"),
        ("pop2only", "Did you mean 'pop2-only'"),
        ("missing.toml", "Cannot read missing.toml"),
        ("--plot nowhere/a.png", "there is no folder nowhere"),
        ("--plot a.txt", "must end in"),
        ("--frobnicate", "frobnicate"),
    ],
)
@pytest.mark.quick
def test_bad_input_gives_one_line_and_no_file(zeusjax, tmp_path, arguments, message):
    status, out, err = zeusjax("run", *arguments.split(), "--out", "result.nc")
    assert (status, out) == (1, "") and message in err and err.count("\n") == 1
    assert not list(tmp_path.iterdir())


@pytest.mark.quick
def test_an_input_is_never_overwritten(zeusjax, tmp_path):
    (tmp_path / "case.toml").write_text("# mine")
    assert "is an input" in zeusjax("run", "case.toml", "--out", "case.toml")[2]
    assert (tmp_path / "case.toml").read_text() == "# mine"


def test_a_failed_write_leaves_the_old_file(tmp_path):
    (tmp_path / "old").write_text("whole")
    with pytest.raises(KeyboardInterrupt), atomic_path(tmp_path / "old") as temporary:
        temporary.write_text("half")
        raise KeyboardInterrupt
    assert [path.read_text() for path in tmp_path.iterdir()] == ["whole"]


def test_the_installed_command(zeusjax):
    (script,) = importlib.metadata.entry_points(group="console_scripts", name="zeusjax")
    assert script.load() is main and zeusjax("--version")[:2] == (0, f"{zj.__version__}\n")


@pytest.mark.parametrize("command", [one.__name__.rstrip("_") for one in COMMANDS])
@pytest.mark.quick
def test_every_command_has_its_help(zeusjax, command):
    status, out, _ = zeusjax(command, "--help")
    assert status == 0 and f"Usage: zeusjax {command}" in out


def test_wheel_runs_outside_the_checkout_without_class(tmp_path, model):
    build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path]
    subprocess.run(build, cwd=ROOT, check=True)
    zipfile.ZipFile(next(tmp_path.glob("*.whl"))).extractall(tmp_path)
    (tmp_path / "classy.py").write_text("raise ImportError")

    def run(*arguments):
        environment = os.environ | {"PYTHONPATH": str(tmp_path)}
        command = [sys.executable, *map(str, arguments)]
        return subprocess.run(
            command, cwd=tmp_path, env=environment, capture_output=True, text=True
        )

    assert run("-c", "import zeusjax; print(zeusjax.__file__)").stdout.startswith(str(tmp_path))
    assert run("-m", "zeusjax", "run", CASE, "fiducial", "--out", "a.nc").stderr == ""
    found = xarray.load_dataset(tmp_path / "a.nc").t21
    np.testing.assert_allclose(found, model(zj.Params()).t21, rtol=1e-9)
    refused = run("-m", "zeusjax", "run", "--set", "cosmology.h=0.7")
    assert refused.returncode == 1 and "pip install classy" in refused.stderr
    assert refused.stderr.count("\n") == 1
