"""One call in its several forms, on 64 redshifts and 45 wavenumbers, beside Zeus21."""

import argparse
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import NamedTuple
from unittest.mock import patch

import jax
import jax.numpy as jnp
import numpy as np

import zeusjax as zj
from tests.accuracy import random_values
from zeusjax.inference import batch
from zeusjax.numerics import passes
from zeusjax.pipeline.evaluation import evaluate
from zeusjax.pipeline.forward import Kernels, compute_outputs

from .emulator import time_emulator
from .measuring import Zeus21, command, report, seconds, time_zeus21
from .simulator import time_simulator

MAIN = ("t21", "delta_sq_21")
BATCH = 1024
SPANS = {"full": (6, 25), "zeus21": (10, 35)}  # of the redshifts


def on_grid(
    physics: str, redshifts: int = 64, wavenumbers: int = 45, outputs: tuple | None = MAIN
) -> zj.Model:
    z, k = np.linspace(*SPANS[physics], redshifts), np.geomspace(0.01, 2, wavenumbers)
    return zj.Model(z=z, k=k, outputs=outputs, physics=physics)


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


def _timed(rows: dict) -> None:
    times = seconds(*(function for function, _ in rows.values()))
    for (label, (_, against)), taken in zip(rows.items(), times, strict=True):
        report(label, taken, against)


def calls(peer: Zeus21) -> None:
    rows, params = {}, zj.Params()
    for physics in SPANS:
        model = on_grid(physics)
        rows[f"{physics}: a call"] = partial(main_outputs, model, params), peer.call
        rows[f"{physics}: its gradient"] = partial(with_gradient, (params, None), model), peer.call
    model = on_grid("full")
    eagerly = jax.grad(lambda params: sum(jnp.sum(x**2) for x in main_outputs(model, params)))
    rows["full: its gradient outside jit"] = partial(eagerly, params), peer.call
    rows["full: 640 z"] = partial(main_outputs, on_grid("full", 640), params), peer.call
    _timed(rows)


def others(peer: Zeus21) -> None:
    """All outputs, batches, the global signal, and a new cosmology."""
    points = jax.device_put(random_values(np.random.default_rng(0), size=BATCH))
    other = zj.Cosmology(omega_b=0.023, omega_cdm=0.118, h=0.7, A_s=2.2e-9, n_s=0.97)
    params, with_set_up = zj.Params(), peer.set_up + peer.call
    for physics in SPANS:
        model, whole = on_grid(physics), on_grid(physics, outputs=None)
        mean = zj.Model(z=model.z, outputs="t21", physics=physics)
        rows = {
            "all outputs": (partial(main_outputs, whole, params), peer.call),
            f"{BATCH} points": (partial(batch, _of_values, model, points), BATCH * peer.call),
            "global signal alone": (partial(main_outputs, mean, params), peer.global_signal),
            "new cosmology": (partial(model, params, cosmology=other), with_set_up),
            "with its gradient": (partial(with_gradient, (params, other), model), with_set_up),
        }
        _timed({f"{physics}: {label}": row for label, row in rows.items()})


class Unpacked(NamedTuple):
    tree: Kernels

    def unpacked(self) -> Kernels:
        return self.tree


def plain_forms(peer: Zeus21) -> None:
    """What the forms that serve only the CPU earn: each kind is turned off in turn."""
    rows, params = {}, zj.Params()
    for physics in SPANS:
        model = on_grid(physics)
        rest = None, model._inputs(params, None, None), compute_outputs, MAIN, model._settings
        for label, kernels in (("packed", model._packed), ("unpacked", Unpacked(model._kernels))):
            rows[f"{physics}: a call, {label}"] = partial(evaluate, kernels, *rest), peer.call
    _timed(rows)
    rows, model = {}, on_grid("full")
    for label, fenced in (("fenced", True), ("without fences", False)):
        jax.clear_caches()
        with patch.object(passes, "on_cpu", lambda fenced=fenced: fenced):
            for name, function, given in (
                ("a call", jax.jit(main_outputs), (model, params)),
                ("its gradient", with_gradient, ((params, None), model)),
            ):
                compiled = function.lower(*given).compile()
                rows[f"full: {name}, {label}"] = partial(compiled, *given), peer.call
    _timed(rows)


def peers(peer: Zeus21) -> None:
    report("21cmEMU", time_emulator(), peer.call)
    report("21cmFAST 4", time_simulator(), peer.call)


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


def work(peer: Zeus21) -> None:
    """XLA's count of operations, the share of the rate of a large product, and the growth."""
    square = jnp.ones((2048, 2048))
    shapes, params = ((64, 45), (640, 450)), zj.Params()
    models = [on_grid(physics, *shape) for physics in SPANS for shape in shapes]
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
            f"{model._settings.physics}, {len(model.z)} z, "
            f"{len(model.k)} k: {taken * 1e3:.2f} ms, {size / 1e6:.1f} MB, "
            f"{cost['flops'] / 1e6:.1f} MFLOP and {cost['transcendentals'] / 1e3:.0f}k functions, "
            f"{cost['flops'] / taken / peak:.0%} of that rate"
        )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (calls, others, peers, plain_forms, processes, work)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}. The default is all")
    chosen, zeus21 = parser.parse_args().parts, time_zeus21()
    for name in chosen or parts:
        parts[name](zeus21)
