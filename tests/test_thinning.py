"""A model with dense redshifts walks at fewer, and interpolates."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import zeusjax as zj
from zeusjax.inputs.settings import Resolution
from zeusjax.maps.box import MapModel
from zeusjax.pipeline.thinning import STEP, solved_redshifts

from .accuracy import BUBBLE_SPECTRA, bubble_errors

OUTPUTS = ["t21", "x_hi", "x_hi_volume", *BUBBLE_SPECTRA]
Z = np.random.default_rng(0).permutation(np.linspace(5.5, 8, 120))
GRID = {"z": Z, "k": [0.05, 0.5], "outputs": OUTPUTS, "pop3": False}


@pytest.fixture(scope="module")
def thinned():
    return zj.Model(**GRID)


@given(st.floats(5, 100), st.floats(0, 1), st.integers(1, 500), st.sampled_from([1.0, 2.5]))
def test_the_nodes_span_the_redshifts_and_are_never_more(lowest, ratio, count, precision):
    z = np.linspace(lowest, lowest * (1 + ratio), count)
    nodes = solved_redshifts(z, Resolution(precision=precision))
    assert len(nodes) <= count
    assert_allclose([nodes.min(), nodes.max()], [z.min(), z.max()])
    assert nodes is z or np.diff(np.log1p(nodes)).max() <= 1.001 * STEP / precision


def test_the_outputs_are_those_of_a_walk_at_every_redshift(thinned):
    exact = MapModel(**GRID)
    assert len(thinned._kernels.gas.output.z) < len(Z) / 2
    for f_esc in (0.1, 0.3):  # the second ends reionization within the span
        params = zj.Params().replace({"pop2.f_esc": f_esc})
        found, right = thinned(params), exact(params)
        errors = bubble_errors(found, {name: np.asarray(getattr(right, name)) for name in OUTPUTS})
        assert max(errors.values()) < 0.1
        assert found.x_hi.min() >= 0 and found.delta_sq_21.min() >= 0
    assert right.x_hi.min() < 1e-3 < 0.1 < right.x_hi.max()


def test_a_box_has_the_gas_at_each_of_those_redshifts(thinned):
    assert_allclose(zj.maps.Box(thinned, size=96, cells=16)._epoch.z, Z)
