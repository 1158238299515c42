"""The model as users compile it. Every other test turns XLA's optimisations off."""

import json
import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import zeusjax as zj

from .accuracy import errors
from .models import FULL
from .reference_tables import REFERENCE, ROOT, converged

CASES = sorted(path.stem for path in (REFERENCE / "cases").glob("*.toml"))
ROUNDING = 1e-8  # the optimised code only reorders and fuses operations
# These move the barrier, the steps of the walk, both radiation fields and the feedback.
MOVED = {
    "pop2.f_esc": 0.1,
    "igm.mean_free_path": 40.0,
    "pop2.l40": 2.0,
    "pop2.n_alpha": 9000.0,
    "pop3.epsilon": 2e-3,
    "feedback.a_lw": 3.0,
    "feedback.a_vcb": 0.8,
}
STEP = 1e-5  # in the logarithms of those


def errors_of(case):
    """In units of the tolerances."""
    model, params = zj.load(REFERENCE / "cases" / f"{case}.toml")
    return {name: float(error) for name, error in errors(model(params), converged(case)).items()}


def outputs(ln_ratios, model):
    values = jnp.array(list(MOVED.values())) * jnp.exp(ln_ratios)
    signal = model(zj.Params().replace(dict(zip(MOVED, values, strict=True))))
    return jnp.column_stack([signal.t21, signal.delta_sq_21])


def total(found):
    """A sum to which every output adds, whatever its size."""
    return jnp.sum(jnp.arcsinh(found))


def walk_and_gradient():
    def with_outputs(ln_ratios, model):
        return total(found := outputs(ln_ratios, model)), found

    slopes, found = jax.jit(jax.grad(with_outputs, has_aux=True))(
        np.zeros(len(MOVED)), zj.Model(**FULL)
    )
    return {"outputs": found.tolist(), "slopes": slopes.tolist()}


def in_own_process(*parts):
    """XLA reads its flags once, so this takes a process. In one, most cases share their code."""
    environment = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}
    command = [sys.executable, "-m", __name__, *parts]
    return json.loads(subprocess.check_output(command, cwd=ROOT, env=environment))


@pytest.fixture(scope="module")
def optimised():
    return in_own_process("fiducial", "walk")


def test_the_papers_model(optimised):
    """`make long` has the other cases."""
    assert max(optimised["fiducial"].values()) <= 1


def test_walk_is_that_of_the_plain_code(optimised, full):
    right = outputs(np.zeros(len(MOVED)), full)
    assert np.isfinite(right).all()
    assert_allclose(optimised["outputs"], right, rtol=ROUNDING, atol=ROUNDING)


def test_gradient_is_the_slope_of_the_plain_code(optimised, full):
    steps = STEP * np.eye(len(MOVED))
    right = np.array([total(outputs(h, full)) - total(outputs(-h, full)) for h in steps]) / 2 / STEP
    assert np.abs(right).min() > 1e-4
    assert_allclose(optimised["slopes"], right, rtol=1e-4)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    found = {case: errors_of(case) for case in CASES if case in sys.argv}
    print(json.dumps(found | (walk_and_gradient() if "walk" in sys.argv else {})))
