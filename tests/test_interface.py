"""Model, Params and Signal, as a Python user meets them."""

import os
import pickle
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import zeusjax as zj
from zeusjax.inputs.trees import numbers
from zeusjax.pipeline.evaluation import evaluate

from .accuracy import ranges
from .models import ionized


@pytest.mark.quick
def test_outputs_keep_the_order_given(model):
    z, k = np.random.default_rng(0).permutation(15), np.arange(17)[::-1]
    shuffled = zj.Model(
        z=np.asarray(model.z)[z].astype(int).tolist(), k=model.k[k], physics="zeus21"
    )(zj.Params())
    assert_allclose(shuffled.delta_sq_21, model(zj.Params()).delta_sq_21[z][:, k], rtol=1e-8)
    assert_array_equal(shuffled.z, model.z[z])


def test_one_point_has_the_value_it_has_on_any_grid(model):
    signal = zj.Model(z=16, k=0.3, outputs=("delta_sq_21", "t21"), physics="zeus21")(zj.Params())
    assert_allclose(signal.delta_sq_21, model(zj.Params()).delta_sq_21[6:7, 12:13], rtol=1e-8)
    assert signal.t21.shape == (1,)
    assert signal.t_k is None and signal.delta_sq_t_k is None


@pytest.mark.quick
def test_new_values_never_recompile(model):
    model(zj.Params())
    before = evaluate._cache_size()
    for value in (3, 2.5, np.float32(4), np.int64(5), jnp.array(6), np.array(1.5)):
        assert model(zj.Params().replace({"pop2.l40": value}), mu=value / 8).ok
    assert evaluate._cache_size() == before


@pytest.mark.quick
def test_mu_enters_through_the_density_term(model):
    across, along = (model(zj.Params(), mu=mu) for mu in (0, 1))
    t21 = across.t21[:, None]
    more = 2 * t21 * across.delta_sq_density_21 + t21**2 * across.delta_sq_density
    assert_allclose(along.delta_sq_21, across.delta_sq_21 + more, rtol=1e-9)


def test_model_is_a_function_to_jit_and_scan(model):
    values = jnp.array([1.0, 10.0])
    right = [model(zj.Params().replace({"pop2.l40": value})).t21 for value in values]
    found = jax.lax.map(lambda x: jax.jit(model)(zj.Params().replace({"pop2.l40": x})).t21, values)
    assert_allclose(found, right, rtol=1e-9)


@pytest.mark.quick
def test_pickled_model_gives_the_same(model):
    copy, params = pickle.loads(pickle.dumps((model, zj.Params())))
    assert_array_equal(copy(params).delta_sq_21, model(zj.Params()).delta_sq_21)


@given(st.sampled_from(sorted(ranges())), st.floats(allow_nan=False) | st.integers(-99, 99))
@pytest.mark.quick
def test_replace_changes_one_number_to_float64(name, value):
    before = {n.name: n.value for n in numbers(zj.Params())}
    after = {n.name: n.value for n in numbers(zj.Params().replace({name: value}))}
    assert all(x.dtype == np.float64 and not x.weak_type for x in after.values())
    assert {n: float(x) for n, x in after.items()} == {
        n: value if n == name else float(x) for n, x in before.items()
    }


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"pop3.epsilom": 1e-3}, "Did you mean 'pop3.epsilon'"),
        ({"a_lw": 1}, "Did you mean 'feedback.a_lw'"),
        ({"pop2.l40": "3"}, "must be a number"),
        ({"pop2.l40": True}, "must be a number"),
        ({"pop2.l40": [1, 2]}, "single number"),
        ({"uv.dust": 1}, "true or false"),
        ({"pop2.efficiency": lambda *_: 0.1}, "equinox Module"),
    ],
)
@pytest.mark.quick
def test_names_and_types_raise(change, message):
    with pytest.raises(zj.InputError, match=message):
        zj.Params().replace(change)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"z": [4]}, "z = 4 is outside"),
        ({"z": [np.nan]}, "z = nan is outside"),
        ({"z": []}, "0 values"),
        ({"z": [[10, 11]]}, "flat list"),
        ({"z": range(10**9)}, "limit is 5000"),
        ({"z": 10, "k": 7}, "k = 7 is outside"),
        ({"z": np.full(5000, 10), "k": np.ones(1000)}, "a million"),
        ({"z": 10, "outputs": ["t_21"]}, "Did you mean 't21'"),
        ({"z": 10, "outputs": ["delta_sq_21"]}, "needs a grid of k"),
        ({"z": 10, "accretion": "EPS"}, "Did you mean 'eps'"),
        ({"z": 10, "popIII": False}, "Unknown model setting"),
        ({"z": 10, "precision": 10}, "precision must be 1 to 3"),
    ],
)
@pytest.mark.quick
def test_bad_models_raise(arguments, message):
    with pytest.raises(zj.InputError, match=message):
        zj.Model(**arguments)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"pop2.epsilon": -1.3}, "if this is a log10, write 0.05012"),
        ({"pop2.pivot_mass": 11}, r"if this is a log10, write 1e\+11"),
        ({"feedback.a_lw": np.nan}, "feedback.a_lw is NaN"),
    ],
)
@pytest.mark.quick
def test_bad_values_give_nan_and_a_warning(model, change, message):
    params = zj.Params().replace(change)
    with pytest.warns(zj.ModelWarning, match=message):
        signal = model(params)
    assert not signal.ok and np.isnan(signal.t21).all() and np.isnan(signal.delta_sq_21).all()
    with pytest.raises(zj.InputError, match=message):
        model.check(params)


@ionized
def test_unusual_value_runs_with_a_warning(model):
    with pytest.warns(zj.ModelWarning, match="pop2.l40 = 10000 is outside the range"):
        assert model(zj.Params().replace({"pop2.l40": 1e4})).ok


@pytest.mark.quick
def test_batch_becomes_a_dataset(model):
    signals = [model(zj.Params().replace({"pop2.l40": value})) for value in (1, 2)]
    data = jax.tree.map(lambda *leaves: jnp.stack(leaves), *signals).to_xarray()
    assert data.delta_sq_21.dims == ("sample", "z", "k")
    assert data["pop2.l40"].values.tolist() == [1, 2]


def test_import_leaves_jax_alone_and_model_asks_for_64_bits():
    script = "import jax, zeusjax as zj; print(jax.config.jax_enable_x64); zj.Model(z=10)"
    environment = {name: v for name, v in os.environ.items() if name != "JAX_ENABLE_X64"}
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, env=environment
    )
    assert done.stdout == "False\n"
    assert 'jax.config.update("jax_enable_x64", True)' in done.stderr.splitlines()[-1]


def test_no_import_starts_jax():
    code = "import jax, zeusjax.cli, zeusjax.inference, zeusjax.maps, zeusjax.pieces\n"
    code += "jax.config.update('jax_num_cpu_devices', 3); print(jax.device_count('cpu'))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "3\n"
