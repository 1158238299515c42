"""Tests run strict: float64, no implicit rank promotion, and shapes checked against annotations."""

import atexit
import gc
import os
import shutil
import tempfile
from pathlib import Path

import jax
import jaxtyping
import pytest
from hypothesis import settings

from . import typechecker
from .models import FULL
from .reference_tables import REFERENCE

if "PYTEST_XDIST_WORKER" not in os.environ:
    os.environ["ZEUSJAX_CACHE"] = tempfile.mkdtemp(prefix="zeusjax-tests-")
    atexit.register(shutil.rmtree, os.environ["ZEUSJAX_CACHE"], ignore_errors=True)
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", os.environ["ZEUSJAX_CACHE"] + "/jax")
os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_num_cpu_devices", 2)
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")
jaxtyping.install_import_hook("zeusjax", f"{typechecker.__name__}.check")

import zeusjax as zj  # noqa: E402
from zeusjax.numerics.compiling import QUICK  # noqa: E402

# Compiling takes nearly all the time of these tests. Workers and subprocesses inherit this.
os.environ["XLA_FLAGS"] = " ".join(f"--{name}={value}".lower() for name, value in QUICK.items())
# Tracing makes millions of objects that stay alive, which Python would search again and again.
gc.set_threshold(100_000, 20, 100)

# Workers take whole files in turn. With the slowest first, they finish together.
SLOWEST = [
    "released_program",
    "notebooks",
    "docs",
    "default_level",
    "full_derivatives",
    "bubbles",
    "bubble_maps",
    "dark_ages",
    "sampling",
    "released_files",
]


def pytest_configure(config):
    config.addinivalue_line("filterwarnings", "error::zeusjax.ModelWarning")


def pytest_collection_modifyitems(items):
    places = {f"test_{name}": place for place, name in enumerate(SLOWEST)}
    items.sort(key=lambda item: places.get(item.path.stem, len(places)))


@pytest.fixture(scope="module", autouse=True)
def room_for_compiled_code():
    """Each compiled kernel maps memory, and Linux ends a process that has 65,530 maps."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 30_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture(scope="session")
def model():
    """The paper's model with all its outputs, on the grid of the reference tables."""
    return zj.load(REFERENCE / "cases" / "fiducial.toml")[0]


@pytest.fixture(scope="session")
def late():
    """The paper's model down to z = 5, with all its outputs. Its calls warn of ionized gas."""
    return zj.load(REFERENCE / "cases" / "reionization.toml")[0]


@pytest.fixture(scope="session")
def full():
    """The default model, with T21 and its power."""
    return zj.Model(**FULL)


@pytest.fixture(scope="session")
def observations():
    folder = Path(os.environ.get("ZEUSJAX_DATA", ""))
    if not (folder / "UVLF_HST.txt").is_file():
        pytest.skip("ZEUSJAX_DATA does not name a folder with the public data sets")
    return folder


@pytest.fixture
def zeusjax(tmp_path, monkeypatch, capsys):
    """Runs the command line in an empty folder. Gives its status, output and errors."""
    from zeusjax.cli import main

    def run(*arguments):
        with jax.numpy_rank_promotion("allow"):  # numpyro relies on it
            return main(list(map(str, arguments))), *capsys.readouterr()

    monkeypatch.chdir(tmp_path)
    return run
