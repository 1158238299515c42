"""One call in its several forms, on 64 redshifts and 45 wavenumbers, beside Zeus21."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from unittest.mock import patch

import jax
import jax.numpy as jnp
import numpy as np

import zeusjax as zj
from tests.accuracy import random_values
from zeusjax.inference import batch

from .emulator import time_emulator
from .measuring import Zeus21, command, report, seconds, time_zeus21

MAIN = ("t21", "delta_sq_21")
BATCH = 1024


def on_grid(redshifts: int = 64, wavenumbers: int = 45, outputs: tuple | None = MAIN) -> zj.Model:
    z, k = np.linspace(10, 35, redshifts), np.geomspace(0.01, 2, wavenumbers)
    return zj.Model(z=z, k=k, outputs=outputs)


def main_outputs(model: zj.Model, params: zj.Params) -> tuple[jax.Array, jax.Array]:
    signal = model(params)
    return signal.t21, signal.delta_sq_21


@jax.jit
@jax.value_and_grad
def with_gradient(point: tuple[zj.Params, zj.Cosmology | None], model: zj.Model) -> jax.Array:
    signal = model(point[0], cosmology=point[1])
    return jnp.sum(signal.t21**2) + jnp.sum(signal.delta_sq_21**2)


def _of_values(model: zj.Model, values: dict) -> tuple[jax.Array, jax.Array]:
    return main_outputs(model, zj.Params().replace(values))


def calls(peer: Zeus21) -> None:
    model, params, whole = on_grid(), zj.Params(), on_grid(outputs=None)
    mean = zj.Model(z=model.z, outputs=["t21"])
    points = jax.device_put(random_values(np.random.default_rng(0), size=BATCH))
    other = zj.Cosmology(omega_b=0.023, omega_cdm=0.118, h=0.7, A_s=2.2e-9, n_s=0.97)
    with_set_up = peer.set_up + peer.call
    rows = {
        "T21 and power": (lambda: model(params).delta_sq_21, peer.call),
        "all outputs": (lambda: whole(params).delta_sq_21, peer.call),
        "with the gradient": (lambda: with_gradient((params, None), model), peer.call),
        f"{BATCH} random points": (lambda: batch(_of_values, model, points), BATCH * peer.call),
        "global signal alone": (lambda: mean(params).t21, peer.global_signal),
        f"{BATCH} of those": (lambda: batch(_of_values, mean, points), BATCH * peer.global_signal),
        "new cosmology": (lambda: model(params, cosmology=other).delta_sq_21, with_set_up),
        "with its gradient": (lambda: with_gradient((params, other), model), with_set_up),
    }
    times = seconds(*(function for function, _ in rows.values()))
    for (label, (_, against)), taken in zip(rows.items(), times, strict=True):
        report(label, taken, against)


def bubbles(peer: Zeus21) -> None:
    z, k = np.linspace(6, 25, 64), np.geomspace(0.01, 2, 45)
    model, params = zj.Model(z=z, k=k, outputs=MAIN, bubbles=True), zj.Params()
    park, its_params = zj.load(
        "park19", overrides={"grid.z": z, "grid.k": k, "model.outputs": MAIN}
    )
    rows = {
        "with bubbles": lambda: model(params).delta_sq_21,
        "with bubbles and the gradient": lambda: with_gradient((params, None), model),
        "park19": lambda: park(its_params).delta_sq_21,
    }
    emulator, times = time_emulator(), seconds(*rows.values())
    for label, taken in zip(rows, times, strict=True):
        report(label, taken, peer.call, f"{emulator / taken:.2g} x 21cmEMU")


def processes(peer: Zeus21) -> None:
    with tempfile.TemporaryDirectory() as name:
        first, *later = (
            command(Path(name), "run", "--set", f"pop2.l40={value}", "--out", "result.nc")
            for value in (1, 2, 3, 4)
        )
    for label, run in (("cold", first), ("again", sorted(later)[1])):
        report(
            f"zeusjax run, {label}", run.seconds, peer.set_up + peer.call, f"{run.gigabytes:.2f} GB"
        )


@contextmanager
def unrolled_scans() -> Iterator[None]:
    """XLA counts the body of a loop only once."""
    jax.clear_caches()
    with patch.object(jax.lax, "scan", partial(jax.lax.scan, unroll=True)):
        yield


def work() -> None:
    """XLA's count of operations, the share of the rate of a large product, and the growth."""
    square = jnp.ones((2048, 2048))
    shapes, params = ((64, 45), (640, 45), (64, 450)), zj.Params()
    models = [on_grid(*shape) for shape in shapes]
    for redshifts, wavenumbers in (*shapes, (640, 450)):
        grid = {
            "grid.z": np.geomspace(5, 200, redshifts),
            "grid.k": np.geomspace(0.01, 2, wavenumbers),
        }
        models.append(zj.load("full", overrides=grid | {"model.outputs": MAIN})[0])
    *times, product = seconds(
        *(partial(main_outputs, m, params) for m in models), lambda: square @ square
    )
    peak = 2 * 2048**3 / product
    print(f"A large float64 product runs at {peak / 1e9:.0f} GFLOP/s.")
    for model, taken in zip(models, times, strict=True):
        compiled = jax.jit(main_outputs).lower(model, params).compile()
        memory = compiled.memory_analysis()
        with unrolled_scans():
            cost = jax.jit(partial(main_outputs)).lower(model, params).compile().cost_analysis()
        size = (
            memory.temp_size_in_bytes + memory.argument_size_in_bytes + memory.output_size_in_bytes
        )
        print(
            f"{'full' if model._settings.bubbles else 'default'}, {len(model.z)} z, "
            f"{len(model.k)} k: {taken * 1e3:.2f} ms, {size / 1e6:.1f} MB, "
            f"{cost['flops'] / 1e6:.1f} MFLOP and {cost['transcendentals'] / 1e3:.0f}k functions, "
            f"{cost['flops'] / taken / peak:.0%} of that rate"
        )


if __name__ == "__main__":
    zeus21 = time_zeus21()
    calls(zeus21)
    bubbles(zeus21)
    processes(zeus21)
    work()
