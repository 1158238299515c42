"""Nothing is lost and nothing hangs: inputs, failed writes, limits of the machine, and clusters."""

import errno
import fcntl
import os
import resource
import shutil
import signal
import subprocess
import sys
from types import SimpleNamespace

import filelock
import jax
import numpy as np
import pytest
import xarray

import zeusjax as zj
from zeusjax.core import resources
from zeusjax.core.files import write_lines
from zeusjax.cosmology import boltzmann, cache
from zeusjax.inference import Problem, Tau, sweep, sweeping
from zeusjax.io import netcdf
from zeusjax.io.figures import save_figure
from zeusjax.plot.posterior import corner_figure, predictive_figure

from .models import POP2_ONLY

SMALL = "pop2-only", "--set", "grid.z=[20,15]", "--set", "model.outputs=t21"
NAMED = """
model = { physics = "zeus21", pop3 = false }
pop2.xray_spectrum = { module = "Tabulated", path = "spectrum.csv" }
free = { "pop2.l40" = { uniform = [1, 10] } }
data = [{ kind = "forecast", path = "Errlist_a_0.100.txt" }]
"""
FILES = {"spectrum.csv": "200,1\n2000,2", "Errlist_a_0.100.txt": "1", "klist_a_0.054.txt": "0.2"}


@pytest.mark.parametrize(
    ("command", "out"),
    [
        ("run", "spectrum.csv"),
        ("run", "link.csv"),
        ("run", "Errlist_a_0.100.txt"),
        ("run", "klist_a_0.054.txt"),
        ("map", "spectrum.csv"),
        ("fit", "spectrum.csv"),
        ("fit", "klist_a_0.054.txt"),
    ],
)
def test_every_file_that_a_case_names_is_an_input(zeusjax, tmp_path, command, out):
    for name, text in (FILES | {"case.toml": NAMED}).items():
        (tmp_path / name).write_text(text)
    os.link("spectrum.csv", "link.csv")
    status, _, errors = zeusjax(command, "case.toml", "--out", out)
    assert status == 1 and f"Cannot write {out}: it is an input" in errors
    assert {name: (tmp_path / name).read_text() for name in FILES} == FILES


@pytest.mark.parametrize("command", ["sample", "evidence", "fisher", "fit", "sweep", "map"])
def test_a_folder_is_no_output(zeusjax, command):
    status, _, errors = zeusjax(command, "pop2-only", "--out", ".")
    assert (status, errors) == (1, "error: Cannot write .: it is not a regular file.\n")


@pytest.mark.parametrize("mode", [0o600, 0o664, 0o444])
def test_overwriting_keeps_the_permissions(tmp_path, mode):
    (path := tmp_path / "file").touch()
    path.chmod(mode)
    write_lines(path, ["new"])
    assert (path.stat().st_mode & 0o777, path.read_text()) == (mode, "new\n")


def test_a_terminated_write_leaves_no_file(tmp_path):
    code = """import os, signal
from zeusjax.core.files import atomic_path
with atomic_path("out") as temporary:
    temporary.write_text("half")
    os.kill(os.getpid(), signal.SIGTERM)"""
    ended = subprocess.run([sys.executable, "-c", code], cwd=tmp_path)
    assert ended.returncode == -signal.SIGTERM and not list(tmp_path.iterdir())


def in_a_process(folder, *arguments, largest_file=resource.RLIM_INFINITY):
    """With a cache of its own, as a user has."""
    environment = os.environ | {"ZEUSJAX_CACHE": str(folder / "cache")}
    del environment["JAX_COMPILATION_CACHE_DIR"]
    limit = f"resource.setrlimit(resource.RLIMIT_FSIZE, ({largest_file},) * 2)"
    code = f"import resource, sys; from zeusjax.cli import main; {limit}; sys.exit(main())"
    command = [sys.executable, "-c", code, *map(str, arguments)]
    return subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)


def test_a_failed_write_is_one_line_and_the_cache_that_it_cut_is_mended(tmp_path):
    (tmp_path / "out.nc").write_text("earlier")
    failed = in_a_process(tmp_path, "run", *SMALL, "--out", "out.nc", largest_file=4000)
    assert (failed.returncode, failed.stderr) == (1, "error: out.nc: File too large.\n")
    assert sorted(os.listdir(tmp_path)) == ["cache", "out.nc"]
    assert (tmp_path / "out.nc").read_text() == "earlier"

    entries = list((tmp_path / "cache" / "jax").glob("*-cache"))
    assert {entry.stat().st_size for entry in entries} == {4000}
    again = in_a_process(tmp_path, "run", *SMALL, "--out", "out.nc")
    assert (again.returncode, again.stderr) == (0, "")
    sizes = [entry.stat().st_size for entry in entries if entry.exists()]
    assert max(sizes) > 4000  # that of the call. The model is now kept, and needs no others


@pytest.fixture(scope="module")
def problem():
    return Problem(free={"pop2.l40": {"uniform": [1, 10]}}, z=[20, 15], **POP2_ONLY)


def test_a_sweep_whose_file_fails_keeps_its_blocks(problem, tmp_path, monkeypatch):
    soft, hard = resource.getrlimit(resource.RLIMIT_FSIZE)
    assemble = sweeping._assemble

    def limited(*given):
        resource.setrlimit(resource.RLIMIT_FSIZE, (30_000, hard))
        try:
            assemble(*given)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, (soft, hard))

    monkeypatch.setattr(sweeping, "_assemble", limited)
    with pytest.raises(OSError, match=r"File too large: .*sweep.nc"):
        sweep(problem, tmp_path / "sweep.nc", samples=2048, progress=False)
    (kept,) = tmp_path.iterdir()
    assert len(list(kept.iterdir())) == 2


def test_what_a_sink_never_wrote_reads_as_zeros(tmp_path):
    """HDF5 reads its strings back, and would follow any stray bytes as pointers."""
    with netcdf.atomic_sink(tmp_path / "file") as sink:
        sink.write(b"ab")
        sink.seek(0)
        assert sink.readinto(found := bytearray(b"stray")) == 5 and found == b"ab\0\0\0"


def test_an_equal_sweep_may_finish_first(problem, tmp_path, monkeypatch):
    write, out = sweeping.Checkpoints.write, tmp_path / "sweep.nc"

    def overtaken(*given):
        write(*given)
        monkeypatch.undo()
        sweep(problem, out, samples=2048, progress=False)

    monkeypatch.setattr(sweeping.Checkpoints, "write", overtaken)
    sweep(problem, out, samples=2048, progress=False)
    assert xarray.load_dataset(out).ok.all() and list(tmp_path.iterdir()) == [out]


def test_a_sweep_that_cannot_fit_is_refused(problem, tmp_path, monkeypatch):
    usage = shutil.disk_usage(tmp_path)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage._replace(free=1e9))
    with pytest.raises(zj.InputError, match=r"needs about \d+\.\d GB of disk .* 1.0 GB is free"):
        sweep(problem, tmp_path / "sweep.nc", samples=100_000_000, progress=False)
    assert not list(tmp_path.iterdir())


def test_an_accelerator_has_its_own_memory(monkeypatch):
    figures = {"bytes_limit": 3 * 10**8, "bytes_in_use": 10**8}
    device = SimpleNamespace(memory_stats=lambda: figures)
    monkeypatch.setattr(jax, "local_devices", lambda: [device])
    assert resources.free_memory() == 2 * 10**8


@pytest.mark.parametrize(
    ("member", "folder", "limit", "held"),
    [
        ("0::/slurm/job_1/step_0", "slurm/job_1", "memory.max", "anon"),
        ("4:cpu,memory:/slurm/job_1/step_0", "memory/slurm", "memory.limit_in_bytes", "total_rss"),
    ],
)
def test_a_jobs_own_limit_on_memory(tmp_path, monkeypatch, member, folder, limit, held):
    (tmp_path / folder).mkdir(parents=True)
    (tmp_path / "cgroup").write_text(member)
    (tmp_path / limit).write_text("max")
    (tmp_path / folder / limit).write_text("1200000000\n")
    (tmp_path / folder / "memory.stat").write_text(f"file 999\n{held} 200000000\n")
    monkeypatch.setattr(resources, "GROUPS", tmp_path)
    monkeypatch.setattr(resources, "MEMBERSHIP", tmp_path / "cgroup")
    with pytest.raises(zj.InputError, match=r"precision = 3 .* 1\.\d GB of memory, and 1.0 GB"):
        zj.Model(z=16, k=0.2, precision=3, physics="zeus21")
    with pytest.raises(zj.InputError, match="Use at most 170 cells"):
        zj.maps.Box(zj.Model(z=[20, 15], outputs="t21", **POP2_ONLY), size=600, cells=200)


@pytest.mark.parametrize("failure", [errno.ENOSYS, errno.ENOLCK, NotImplementedError])
def test_the_cache_needs_no_locks(tmp_path, monkeypatch, failure):
    def refuse(*_, **__):
        raise OSError(failure, "no locks") if isinstance(failure, int) else failure

    shipped, runs = cache.read_tables(cache.SHIPPED / "tables.npz"), []
    monkeypatch.setenv("ZEUSJAX_CACHE", str(tmp_path))
    monkeypatch.setattr(boltzmann, "run_class", lambda _: runs.append(1) or shipped)
    monkeypatch.setattr(
        *(fcntl, "flock") if isinstance(failure, int) else (filelock.FileLock, "acquire"), refuse
    )
    for _ in range(2):
        assert cache.cached_tables({"h": 0.5}).y_he == shipped.y_he
    assert runs == [1]


def test_a_name_is_text_in_figures(tmp_path):
    name = r"EDGES $\textrm{low}$"
    noisy = zj.inference.Global({"z": [15, 17], "t21": [-90, -80]}, noise=5)
    free = {f"{name}.noise": {"uniform": [1, 9]}}
    problem = Problem(data={name: noisy, "$": Tau()}, free=free, **POP2_ONLY)
    draws = np.random.default_rng(0).uniform(1, 9, (50, 2))
    groups = {
        "posterior": xarray.Dataset({f"{name}.noise": (("chain", "draw"), draws)}),
        "prediction": xarray.Dataset({name: (("s", "a"), draws), "$": (("s", "b"), draws[:, :1])}),
    }
    for draw in (corner_figure, predictive_figure):
        save_figure(draw(problem, xarray.DataTree.from_dict(groups)), tmp_path / "figure.svg")
        assert name in (tmp_path / "figure.svg").read_text().replace(r"\$", "$")


SRUN = {"SLURM_PROCID": "1", "SLURM_NTASKS": "4"}
SHARED = SRUN | {"SLURM_STEP_TASKS_PER_NODE": "2(x2)"}


@pytest.mark.parametrize(
    ("variables", "flags", "right"),
    [
        (SRUN | {"SLURM_STEP_TASKS_PER_NODE": "1(x4)"}, "--distributed", {"local_device_ids": []}),
        (SHARED | {"CUDA_VISIBLE_DEVICES": "0,1"}, "--distributed", {"local_device_ids": None}),
        (SHARED | {"CUDA_VISIBLE_DEVICES": "1"}, "--distributed", {"local_device_ids": []}),
        (SRUN, "--coordinator node1:99", {"coordinator_bind_address": None, "ranks": (4, 1)}),
        (SRUN | {"PMI_RANK": "5", "PMI_SIZE": "8"}, "--coordinator a:9", {"ranks": (8, 5)}),
        (SRUN, "--coordinator 127.0.0.1:99", {"coordinator_bind_address": "127.0.0.1:99"}),
        ({}, "--distributed", {"address": None, "ranks": (None, None)}),
        ({}, "--coordinator a:9 --processes 3 --process-id 2", {"address": "a:9", "ranks": (3, 2)}),
    ],
)
def test_what_jax_is_told_of_a_cluster(zeusjax, monkeypatch, variables, flags, right):
    told = {}

    def initialize(address, *ranks, **options):
        told.update(options, address=address, ranks=ranks)
        raise RuntimeError("told")

    monkeypatch.setattr(jax.distributed, "initialize", initialize)
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    assert zeusjax("sweep", *flags.split())[2].endswith("told\n")
    assert {name: told[name] for name in right} == right
