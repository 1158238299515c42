"""New physics: its cost in a call, its convergence, and its fluctuations against maps."""

import argparse
import warnings
from functools import partial

import equinox as eqx
import jax
import numpy as np

import zeusjax as zj
from tests.realizations import bubble_statistics
from zeusjax import modules

from .measuring import seconds


class Cooling(eqx.Module):
    rate: float

    def __call__(self, gas: modules.LocalGas) -> modules.Rates:
        return modules.Rates(heating=-self.rate * gas.hubble * gas.t_k)


CASES = {
    "none": {},
    "cooling": {"igm.processes.own": Cooling(0.2)},
    "decay": {"igm.processes.dark": modules.DecayingDarkMatter(lifetime=1e27)},
    "millicharge": {"igm.processes.dark": modules.MillichargedDarkMatter()},
    "radio": {f"pop{i}.radio": modules.RadioGalaxies(efficiency=3e3) for i in (2, 3)},
}
PARAMS = {name: zj.Params().replace(changes) for name, changes in CASES.items()}
OUTPUTS = ["t21", "delta_sq_21"]


def cost() -> None:
    model = zj.Model(z=np.linspace(6, 25, 64), k=np.geomspace(0.02, 1, 45), outputs=OUTPUTS)
    times = dict(zip(PARAMS, seconds(*(partial(model, p) for p in PARAMS.values())), strict=True))
    for name, time in times.items():
        print(f"{name:12} {1e3 * time:6.2f} ms, {time / times['none']:.2f} times")


def convergence() -> None:
    grid = {"z": [8, 12, 15, 18, 22, 30, 60, 150], "k": [0.05, 0.2, 0.8], "outputs": OUTPUTS}
    models = [zj.Model(**grid, precision=precision) for precision in (1, 2)]
    for name in ("decay", "millicharge", "radio"):
        found, right = (model(PARAMS[name]) for model in models)
        t21 = np.abs(found.t21 - right.t21) / (0.2 + 0.005 * np.abs(right.t21))
        allowed = 0.03 * right.delta_sq_21 + 0.003 * right.delta_sq_21.max(axis=0)
        power = np.abs(found.delta_sq_21 - right.delta_sq_21) / allowed
        print(f"{name:12} over the tolerance: T21 {t21.max():.2f}, power {power.max():.2f}")


def maps() -> None:
    z = [9, 14, 17, 20]
    box = zj.maps.Box(zj.Model(z=z, outputs="t21"), size=288, cells=72)
    outputs = [*OUTPUTS, "x_hi_volume", "delta_sq_x_hi"]
    model = zj.Model(z=z, k=np.geomspace(0.05, 1, 30), outputs=outputs)
    for name in ("radio", "millicharge"):
        for at in z:
            found = bubble_statistics(box, model, PARAMS[name], at, range(3))
            ratios = found["delta_sq_t21"].round(2)
            print(f"{name:12} z = {at}: T21 {found['t21']:.3f}, power {ratios}", flush=True)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (cost, convergence, maps)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="+", choices=parts)
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", zj.ModelWarning)
    for name in parser.parse_args().parts:
        parts[name]()
