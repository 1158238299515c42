"""The gradient of the full model in the cosmology and in modules, which compiles for minutes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import zeusjax as zj
from tests.cosmologies import moved
from tests.test_full_derivatives import NEW, outputs


def test_a_moved_cosmology_with_modules_from_reionization_to_z_200():
    grid = {"z": [6.5, 12, 38, 45, 200], "k": 0.2, "outputs": ["t21", "delta_sq_21"], "pop3": False}
    model = zj.Model(**grid)
    radio, heating = zj.modules.RadioExcess(), zj.modules.PowerLawHeating()
    start = zj.Params().replace({"igm.radio_background": radio, "igm.heating": heating})
    names = [*NEW, "igm.radio_background.amplitude", "igm.heating.amplitude"]

    @jax.jit
    @jax.value_and_grad
    def total(x, model, weights):
        params = start.replace(dict(zip(names, x[5:], strict=True)))
        return jnp.sum(weights * jnp.log(jnp.abs(outputs(model, params, moved(x[:5])))))

    x = np.array([0.02, -0.03, 0.04, 0.05, -0.01, -2, 1, 1, 0.01, 2])
    weights = np.random.default_rng(0).normal(size=(5, 2))
    above, below = (
        np.array([total(x + step, model, weights)[0] for step in h * np.eye(len(x))])
        for h in (1e-6, -1e-6)
    )
    found = total(x, model, weights)[1]
    assert np.abs(found).min() > 1e-4
    assert_allclose(found, (above - below) / 2e-6, rtol=1e-3)

    # Before the stars, the power is in proportion to A_s.
    last = np.zeros((5, 2))
    last[-1, 1] = 1
    assert float(total(x, model, last)[1][3]) == pytest.approx(1 / 1.05, rel=5e-3)

    # A_s and n_s need no CLASS, so a model can be built at each of their values.
    x[:3] = 0
    rebuilt = zj.Model(**grid, cosmology=moved(x[:5]))
    right = outputs(rebuilt, start.replace(dict(zip(names, x[5:], strict=True))))
    assert_allclose(total(x, model, weights)[0], np.sum(weights * np.log(np.abs(right))), 1e-7)
