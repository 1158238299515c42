"""Sweeps give the numbers of plain calls, however the work is shared or interrupted."""

import socket

import jax
import numpy as np
import pytest
import xarray
from numpy.testing import assert_allclose

import zeusjax as zj
from zeusjax.inference import batch, sweeping

from .processes import kill_once_saved, start

PROBLEM = """
grid.z = [20, 15]
model = { physics = "zeus21", pop3 = false }

[free]
"pop2.l40" = { log_uniform = [0.01, 300] }
"pop2.alpha" = { uniform = [0, 1.5] }
"pop3.l40" = { same_as = "pop2.l40" }
"""
COUNT = 3500
COMMAND = "sweep", "problem.toml", "--samples", COUNT


@pytest.fixture
def plain(zeusjax, tmp_path):
    (tmp_path / "problem.toml").write_text(PROBLEM)
    assert jax.device_count() == 2
    assert zeusjax(*COMMAND, "--out", "plain.nc", "--quiet")[::2] == (0, "")
    return xarray.load_dataset("plain.nc")


@pytest.mark.quick
def test_design_and_values(plain):
    assert plain.t21.dims == ("sample", "z") and plain.ok.dtype == bool and plain.ok.all()
    assert (plain["pop3.l40"] == plain["pop2.l40"]).all() and plain.format_version == 2
    assert np.histogram(plain["pop2.alpha"][:2048], 16, (0, 1.5))[0].tolist() == [128] * 16
    model, params = zj.load("plain.nc")
    for i in (0, 1023, 1024, COUNT - 1):
        point = params.replace({name: plain[name].values[i] for name in ("pop2.l40", "pop2.alpha")})
        assert_allclose(plain.t21[i], model(point).t21, rtol=1e-9)


def test_killed_sweep_resumes_and_a_changed_one_starts_again(plain, zeusjax, tmp_path, monkeypatch):
    kill_once_saved(tmp_path, *COMMAND)
    (folder,) = tmp_path.glob("*.partial")
    assert not (tmp_path / "sweep.nc").exists()

    assert zeusjax(*COMMAND, "--set", "pop2.epsilon=0.2")[0] == 0
    assert (xarray.load_dataset("sweep.nc").t21[0] != plain.t21[0]).all() and folder.exists()

    saved, written, write = (
        {path.stem for path in folder.glob("[!.]*")},
        [],
        sweeping.Checkpoints.write,
    )
    monkeypatch.setattr(sweeping.Checkpoints, "write", lambda *x: written.append(x[1]) or write(*x))
    assert zeusjax(*COMMAND)[0] == 0
    assert sorted([*saved, *written]) == list("0123") and not folder.exists()
    xarray.testing.assert_allclose(xarray.load_dataset("sweep.nc"), plain, rtol=1e-9)


def test_two_distributed_processes(plain):
    with socket.create_server(("127.0.0.1", 0)) as unused:
        address = f"127.0.0.1:{unused.getsockname()[1]}"
    shared = *COMMAND, "--coordinator", address, "--processes", 2
    processes = [start(*shared, "--process-id", rank) for rank in range(2)]
    try:
        assert [process.wait(300) for process in processes] == [0, 0]
    finally:
        for process in processes:
            process.kill()
    xarray.testing.assert_allclose(xarray.load_dataset("sweep.nc"), plain, rtol=1e-9)


def test_users_points_with_a_bad_one(zeusjax, tmp_path, model):
    (tmp_path / "points.csv").write_text("Pop3.Epsilon;pop2.l40\n0,003;10\n-3;1\n0,001;2\n")
    (tmp_path / "grid.toml").write_text("grid.z = [16]\ngrid.k = [0.3]\nmodel.physics = 'zeus21'")
    assert (
        "3 models, of which 2 are ok" in zeusjax("sweep", "grid.toml", "--points", "points.csv")[1]
    )
    found = xarray.load_dataset("sweep.nc")
    right = model(zj.Params().replace({"pop3.epsilon": 3e-3, "pop2.l40": 10})).delta_sq_21[6, 12]
    assert_allclose(found.delta_sq_21[:2, 0, 0], [right, np.nan], rtol=1e-8)
    assert found.cause[0] == "" and "pop3.epsilon = -3 is not physical" in found.cause.item(1)
    (tmp_path / "points.csv").write_text("pop3.epsilon,pop2.l40\n0.003,10\n0.003,1e4\n-3,1")
    _, out, err = zeusjax("sweep", "grid.toml", "--points", "points.csv", "--quiet")
    assert "sample 2: pop3.epsilon = -3" in out and "pop3.epsilon" not in err
    assert "pop2.l40 = 10000 is outside the range where accuracy is promised" in err
    (tmp_path / "points.csv").write_text("pop3.epsilon,pop2.l4\n0.003,10")
    assert "Did you mean 'pop2.l40'" in zeusjax("sweep", "grid.toml", "--points", "points.csv")[2]


@pytest.mark.parametrize(("count", "chunk"), [(1, None), (7, None), (7, 3), (8, 2)])
def test_batch_equals_vmap(count, chunk):
    found = batch(lambda a, x: {"y": a * x["x"]}, 2.0, {"x": np.arange(1.0 * count)}, chunk)
    assert found["y"].tolist() == list(range(0, 2 * count, 2))
