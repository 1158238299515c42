"""Second derivatives through the walk."""

import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

import zeusjax as zj
from tests.test_full_derivatives import outputs


def test_hessian_under_vmap_with_modules():
    grid = {"grid.z": [7, 12], "grid.k": [0.2], "model.outputs": ["t21", "delta_sq_21"]}
    model, params = zj.load("park19", overrides=grid)
    radio, heating = zj.modules.RadioExcess(amplitude=0.5), zj.modules.PowerLawHeating(amplitude=2)
    params = params.replace({"igm.radio_background": radio, "igm.heating": heating})
    centre = {"igm.mean_free_path": 40.0, "igm.radio_background.amplitude": 0.5}

    def total(x, model):
        pairs = zip(centre.items(), x, strict=True)
        found = jnp.sum(outputs(model, params.replace({n: c * (1 + one) for (n, c), one in pairs})))
        return found, found

    def slope(x, model):
        found, value = jax.grad(total, has_aux=True)(x, model)
        return found, (found, value)

    points = 1e-4 * np.vstack([np.zeros(2), np.eye(2), -np.eye(2)])
    everything = jax.jit(jax.vmap(jax.jacfwd(slope, has_aux=True), (0, None)))
    hessians, (slopes, values) = everything(points, model)
    assert np.abs(slopes[0]).min() > 1e-3
    assert_allclose(slopes[0], (values[1:3] - values[3:]) / 2e-4, rtol=1e-4)
    assert_allclose(hessians[0], (slopes[1:3] - slopes[3:]) / 2e-4, rtol=1e-3, atol=1e-4)


def test_hessian_through_the_gas_and_the_photoheating():
    model = zj.Model(z=[7, 12], outputs="t21", pop3=False)

    def total(x, model):
        moved = {"pop2.l40": x[0], "feedback.photoheating": x[1]}
        return jnp.sum(model(zj.Params().replace(moved)).t21)

    def slope(x, model):
        return (found := jax.grad(total)(x, model)), found

    both, x = jax.jit(jax.jacfwd(slope, has_aux=True)), np.ones(2)
    right = [(both(x + h, model)[1] - both(x - h, model)[1]) / 2e-4 for h in 1e-4 * np.eye(2)]
    assert_allclose(both(x, model)[0], right, rtol=1e-3, atol=1e-5)
