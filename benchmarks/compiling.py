"""What a first call waits for: the operations of each stage, and whole processes from cold."""

import argparse
import re
import subprocess
import sys
import time

import jax
from jax.extend.core import Jaxpr, jaxprs_in_params

import zeusjax as zj
from zeusjax.igm.radiation import shine
from zeusjax.pipeline.forward import Kernels, forward
from zeusjax.stars.sources import form_stars

from .measuring import ROOT, once, report, time_zeus21
from .speed import MAIN, on_grid


def _stars(params: zj.Params, kernels: Kernels, mu: object) -> object:
    return form_stars(kernels.stars, params)._replace(kernel=None)


def _light(params: zj.Params, kernels: Kernels, mu: object) -> object:
    light = shine(kernels.shells, form_stars(kernels.stars, params), params)
    return light.fields, light.primary, light.stars.photons


def _gas(params: zj.Params, kernels: Kernels, mu: object) -> object:
    stars, gas, _ = forward(kernels, params, mu)
    return stars.photons, gas.history, gas.spin.medium, gas.windows("table"), gas.fields


def _field(params: zj.Params, kernels: Kernels, mu: object) -> object:
    return [forward(kernels, params, mu).field.reading.outputs[name] for name in MAIN]


def _count(jaxpr: Jaxpr) -> int:
    return sum(1 + sum(map(_count, jaxprs_in_params(step.params))) for step in jaxpr.eqns)


def stages() -> None:
    """Each row includes the stages above it."""
    model = on_grid("full")
    for stage in (_stars, _light, _gas, _field):
        traced = jax.jit(stage).trace(zj.Params(), model._kernels, model.mu)
        start, compiled = time.process_time(), traced.lower().compile()
        taken, kernels = time.process_time() - start, compiled.as_text().count(" fusion(")
        print(
            f"{stage.__name__[1:]:6} {_count(traced.jaxpr.jaxpr):6} operations traced, "
            f"{kernels:5} kernels, {taken:.1f} s of CPU to compile",
            flush=True,
        )


def readme() -> None:
    """Its example, without and with the last line, which is a gradient."""
    peer = time_zeus21()
    code = re.findall(r"(?s)```python\n(.*?)```", (ROOT / "README.md").read_text())[0].splitlines()
    for label, lines in (("the README's call", code[:-1]), ("and its gradient", code)):
        line = [sys.executable, "-c", "\n".join(lines)]
        taken, _ = once(lambda line=line: subprocess.check_output(line))
        report(label, taken, peer.set_up + peer.call)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (stages, readme)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="+", choices=parts)
    jax.config.update("jax_enable_compilation_cache", False)
    for name in parser.parse_args().parts:
        parts[name]()
