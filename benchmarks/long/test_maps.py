"""Maps of the dark ages, against the analytic model."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import zeusjax as zj


@pytest.mark.parametrize("bubbles", [False, True])
def test_a_box_has_the_mean_and_the_power(bubbles):
    k, outputs = np.geomspace(0.03, 0.6, 40), ["t21", "delta_sq_21", "delta_sq_density"]
    model = zj.Model(z=80, k=k, outputs=outputs, bubbles=bubbles, pop3=False)
    box, signal = zj.maps.Box(model, size=256, cells=48), model(zj.Params())
    maps = box.coeval(zj.Params(), box.fields(1), 80)
    edges = np.geomspace(0.15, 0.55, 4)
    found, density = (box.spectrum(x, edges=edges) for x in (maps.t21, maps.density))
    right = np.interp(found.k, model.k, signal.delta_sq_21[0] / signal.delta_sq_density[0])
    assert_allclose(maps.t21.mean(), signal.t21[0], rtol=2e-3)
    assert_allclose(found.delta_sq / density.delta_sq, right, rtol=0.03)
