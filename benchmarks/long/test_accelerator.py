"""The forms that the model takes on an accelerator, run on the CPU and lowered for CUDA."""

import jax
import numpy as np
from numpy.testing import assert_allclose

import zeusjax as zj
from tests.lowering import lowered_for_cuda
from tests.models import FULL
from tests.test_full_derivatives import START, pulled_back


def test_they_give_the_same_signal_and_gradient(full, monkeypatch):
    weights = np.random.default_rng(0).normal(size=(len(full.z), 1 + len(full.k)))
    right = pulled_back(full, START, weights)
    with monkeypatch.context() as patch:
        patch.setattr(jax, "default_backend", lambda: "gpu")
        jax.clear_caches()
        arguments = zj.Model(**FULL), START, weights
        found = pulled_back(*arguments)
        text = lowered_for_cuda(pulled_back, *arguments)
    jax.clear_caches()
    for one, other in zip(found, right, strict=True):
        assert_allclose(one, other, rtol=1e-6, atol=1e-9 * np.abs(other).max())
    assert "inlineable" not in text
