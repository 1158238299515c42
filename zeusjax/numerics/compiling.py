"""Options for code whose compilation would cost more than its runs. They cannot be under `jit`."""

from collections.abc import Callable
from functools import cache

import jax

# XLA's older generator of code for the CPU, which later versions no longer have. It takes half the
# time and a third of the memory, and its code runs a fifth slower.
LIGHT: dict[str, int | bool] = {}
if jax.__version_info__ <= (0, 10, 2):
    LIGHT["xla_cpu_use_fusion_emitters"] = False
QUICK = LIGHT | {"xla_backend_optimization_level": 0}


@cache
def compiled_quickly(function: Callable) -> Callable:
    """For code that runs once: unoptimised, it compiles several times faster."""
    return jax.jit(function, compiler_options=QUICK)


@cache
def compiled_lightly(function: Callable, *static: int) -> Callable:
    """For code that runs some thousands of times. `static` has the places of static arguments."""
    return jax.jit(function, static_argnums=static, compiler_options=LIGHT)
