"""The shape of the package: what is declared once, and what users see of it."""

import ast
import collections
import dataclasses
import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import zeusjax as zj
from zeusjax.core.constants import Z_SPECTRUM
from zeusjax.cosmology.tables import Z_BACKGROUND
from zeusjax.inference import Fit, Problem
from zeusjax.inference.fitting import Optimum
from zeusjax.inputs.settings import SWITCHES, Settings
from zeusjax.numerics.splines import even_spline, look_up
from zeusjax.pipeline.outputs import OUTPUTS

from .reference_tables import ROOT


@pytest.mark.quick
def test_one_name_means_one_class():
    trees = (ast.parse(path.read_text()) for path in (ROOT / "zeusjax").rglob("*.py"))
    names = [node.name for tree in trees for node in tree.body if isinstance(node, ast.ClassDef)]
    assert [name for name, count in collections.Counter(names).items() if count > 1] == []


@pytest.mark.quick
def test_a_switch_is_read_in_one_place():
    """`shell_min`, `shell_max` and `precision` are the sizes of grids, and choose nothing."""
    choices = SWITCHES.keys() - {"precision", "shell_min", "shell_max"}
    read = collections.Counter(
        node.attr
        for path in (ROOT / "zeusjax").rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.Attribute) and ast.unparse(node.value).endswith("settings")
    )
    assert {name: read[name] for name in choices - {"physics"} if read[name] != 1} == {}


@pytest.mark.quick
def test_every_switch_is_a_documented_keyword_of_model():
    keywords = inspect.signature(zj.Model).parameters
    assert all(one.kind is one.KEYWORD_ONLY for one in keywords.values())
    assert all(f"\n{name}:" in inspect.getdoc(zj.Model).replace("    ", "") for name in keywords)
    for switch in dataclasses.fields(Settings):
        assert keywords[switch.name].default == switch.default
        assert keywords[switch.name].annotation == switch.type


@pytest.mark.parametrize("needs", dict.fromkeys(row.needs for row in OUTPUTS.values()), ids=str)
def test_outputs_declare_their_axes_and_all_that_they_need(needs):
    names = [name for name, row in OUTPUTS.items() if row.needs == needs]
    grid = {"z": [12, 16], "k": [0.1, 0.2, 0.3], "m_uv": [-20, -19, -18, -17]}
    model = zj.Model(
        **grid, r_bubble=[5], xray_min=1, xray_max=2, radio_frequency=80, outputs=names
    )
    sizes = {axis: len(values) for axis, values in model._grid().items()}
    signal = jax.eval_shape(model, zj.Params())
    for name in names:
        assert getattr(signal, name).shape == tuple(sizes[axis] for axis in OUTPUTS[name].dims)


@given(st.floats(-3, 12))
def test_tables_do_not_extrapolate(x):
    spline, nodes = even_spline([0, 9], 1), np.arange(10.0)
    found = [
        look_up(jnp.asarray(x), jnp.asarray(nodes**3)),
        spline.weights(np.asarray(x)) @ nodes**3,
        jax.device_put(spline).traced_weights(jnp.asarray(x)) @ nodes**3,
    ]
    if 0 <= x <= 9:
        np.testing.assert_allclose(found, x**3, atol=1e-8)
    elif abs(x - 4.5) > 4.501:
        assert np.isnan(found).all()


def test_linear_theory_ends_at_its_limits(model):
    linear, near = model._kernel_inputs.linear, jnp.array([0.0, 0.1])
    hubble = linear.background.at(Z_BACKGROUND + near).hubble
    variance = linear.variance(linear.region, jnp.ones(2), Z_SPECTRUM + near)
    assert np.isnan([hubble, variance]).tolist() == [[False, True]] * 2


def test_values_are_printed(model):
    params = zj.Params().replace(
        {"pop3.epsilon": 3e-3, "igm.heating": zj.modules.PowerLawHeating()}
    )
    fit = Fit(
        {"pop2.l40": 2.5},
        params,
        {"power": -1.0},
        True,
        1,
        1,
        (Optimum({"pop2.l40": 2.5}, 2.0, 0.0, 1),),
        "",
        {"power": 2.0},
    )
    free = {"pop2.l40": {"uniform": [1, 10]}}
    shown = {
        "epsilon=0.003": params,
        "heating=PowerLawHeating(amplitude=0, index=0)": params,
        "A_s=2.100549e-09": zj.Cosmology(),
        "z=[10, 11, 12, ...": model,
        "accretion='eps'": zj.Model(z=16, outputs=["hubble"], accretion="eps"),
        f"t21=[{model(zj.Params()).t21[0]:.4g}, ": model(zj.Params()),
        "mK^2": model(zj.Params()),
        "2.5": fit,
        "start=[3.162]": Problem(free=free, z=model.z, k=model.k, physics="zeus21"),
    }
    for text, thing in shown.items():
        for printed in (str(thing), repr(thing)):
            assert text in printed and "f64[" not in printed


def test_traced_values_are_printed_too():
    printed = []
    jax.jit(lambda params: printed.append(repr(params)))(zj.Params())
    assert "epsilon=<traced" in printed[0]
