"""From a chain to a paper, for a chain of the first release."""

import shutil

import numpy as np
import pytest
import xarray
from matplotlib.image import imread
from numpy.testing import assert_allclose
from scipy import stats

import zeusjax as zj
from zeusjax.inference import check, derive, load_problem, predict, summary, to_getdist
from zeusjax.inference.reports.tables import _tex, _tex_numbers

from .models import ionized
from .released.comparing import FIRST

CHAIN = FIRST / "chain.nc"


def params_at(draw):
    """With the tied parameter."""
    found = xarray.load_dataset(CHAIN, group="posterior")
    values = {name: x.values.ravel()[draw] for name, x in found.items()}
    return zj.Params().replace(values | {"pop3.l40": values["pop2.l40"]})


def test_bands_of_any_output_on_any_grid(zeusjax, model):
    grid = "--set", "grid.z=[12,16,20]", "--set", "grid.k=[0.1,0.3]"
    outputs = "--output", "t21", "--output", "delta_sq_21", "--output", "tau"
    assert zeusjax("predict", CHAIN, *grid, *outputs, "--out", "p.nc")[::2] == (0, "")
    found = xarray.load_dataset("p.nc")
    assert_allclose(found.t21[-1], model(params_at(-1)).t21[np.array([2, 6, 10])], atol=0.05)
    assert_allclose(found.delta_sq_21_bands.sel(quantile=0.5), found.delta_sq_21.median("sample"))
    assert found.sizes["sample"] == 100 and imread("p_bands.png").std() > 0.05
    assert "cannot be set" in zeusjax("predict", CHAIN, "--set", "pop2.l40=1", "--out", "p.nc")[2]
    with pytest.raises(zj.InputError, match="it is the chain that is read"):
        predict(CHAIN, CHAIN)


@ionized
def test_derived_parameters_in_tables_and_in_getdist(zeusjax, tmp_path, late):
    import getdist

    shutil.copy(CHAIN, tmp_path)
    (tmp_path / "mine.py").write_text("def l_x(signal, params):\n    return 1e40 * params.pop3.l40")
    status, out, _ = zeusjax(
        "derive", "chain.nc", "tau", "z_midpoint", "x_hi(z = 8)", "mine.py:l_x"
    )
    found, right = xarray.load_dataset("chain_derived.nc", group="posterior"), late(params_at(0))
    assert status == 0 and "x_hi(z=8)" in out
    assert_allclose([found.tau[0, 0], found.z_midpoint[0, 0]], [right.tau, right.z_midpoint])
    assert_allclose(found["x_hi(z=8)"][0, 0], right.x_hi[late.z == 8][0])
    assert_allclose(found.l_x, 1e40 * found["pop2.l40"])

    assert zeusjax("summary", "chain_derived.nc", "--latex", "t.tex", "--getdist", "root")[0] == 0
    assert r"z\_midpoint & $" in (tmp_path / "t.tex").read_text()
    samples = getdist.loadMCSamples(str(tmp_path / "root"), no_cache=True)
    assert samples.mean("tau") == pytest.approx(float(found.tau.mean()))
    assert samples.getUpper("pop2.l40") == 20 and samples.paramNames.parWithName("l_x").isDerived


def test_no_report_is_written_over_an_input_or_twice(zeusjax, tmp_path):
    (tmp_path / "gal.txt").write_text("data")
    assert "may be an input" in zeusjax("summary", CHAIN, "--getdist", "gal")[2]
    assert "write it twice" in zeusjax("summary", CHAIN, "--latex", "x.txt", "--getdist", "x")[2]
    assert [path.read_text() for path in tmp_path.iterdir()] == ["data"]


def test_a_name_is_no_option_of_latex():
    assert [_tex(name) for name in ("[HST]", "*a", "a[1]")] == ["{}[HST]", "{}*a", "a[1]"]


def test_mistakes_in_derived_parameters():
    for quantity, message in (
        ("t21", r"as t21\(z=VALUE\)"),
        ("tua", "Did you mean 'tau'"),
        (lambda s: 1, "mapping"),
    ):
        with pytest.raises(zj.InputError, match=message):
            derive(CHAIN, quantity)


def test_goodness_of_fit_and_leaving_one_out(zeusjax):
    import arviz

    status, out, err = zeusjax("check", CHAIN, FIRST / "problem.toml", "--out", "checked.nc")
    assert (status, err) == (0, "") and "p-value" in out
    checked, problem = arviz.from_netcdf("checked.nc"), load_problem(FIRST / "problem.toml", CHAIN)
    power, found = problem.data["power"], checked.goodness.sel(data_set="power")
    predicted = xarray.load_dataset(CHAIN, group="prediction").power.values
    chi_sq = np.sum(((predicted - power.delta_sq) / power.errors.above) ** 2, axis=1)
    assert_allclose([found.points, found.mean_chi_sq], [len(power.k), chi_sq.mean()], rtol=1e-6)
    assert_allclose(found.p_value, stats.chi2.sf(chi_sq, len(power.k)).mean(), rtol=1e-6)
    first = checked.log_likelihood["data"][0, 0, : len(power.k)]
    assert_allclose(
        first, stats.norm.logpdf(power.delta_sq, predicted[0], power.errors.above), rtol=1e-5
    )
    to_getdist(CHAIN, "old")
    minus, draws = np.split(np.loadtxt("old.txt")[::10, 1:], [1], axis=1)
    draws = draws[:, [list(checked.posterior).index(name) for name in problem.names]]
    right = [sum(problem._review(x).values()) + problem.log_prior(x) for x in draws]
    assert_allclose(-minus[:, 0], right, atol=0.05)
    found = arviz.loo(checked)
    assert 0 < (found.p if int(arviz.__version__[0]) else found.p_loo) < 4
    assert r"best $\chi^2$" in summary("checked.nc", latex=True)
    with pytest.warns(zj.ModelWarning, match="not the problem that the chain was drawn for"):
        check(CHAIN, load_problem(FIRST / "problem.toml", CHAIN, overrides={"pop2.epsilon": 0.2}))


def test_numbers_in_latex_keep_two_digits_of_the_error():
    assert _tex_numbers(3.14159, 3.1, 3.3, 3.0, 3.5) == [
        "$3.142^{+0.158}_{-0.042}$",
        "$[3.000, 3.500]$",
    ]
    assert (
        _tex_numbers(2e-4, 1.5e-4, 3e-4, 1e-4, 4e-4)[0] == r"$2.00^{+1.00}_{-0.50} \times 10^{-4}$"
    )
