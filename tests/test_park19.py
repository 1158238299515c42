"""The preset park19 against runs of 21cmFAST. `benchmarks/park19.py` takes all of them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from zeusjax.cases.description import describe
from zeusjax.cases.loading import resolve

from . import park19_runs as park19


@pytest.fixture(scope="module")
def runs(observations):
    if not all((observations / name).is_file() for name in park19.FILES):
        pytest.skip("ZEUSJAX_DATA lacks the runs of 21cmFAST")
    return park19.read_runs(observations, range(1, 100, 4))


@pytest.fixture(scope="module")
def preset(runs):
    return park19.load_preset(runs)


def test_power_agrees_at_the_same_neutral_fraction(runs, preset):
    found = park19.predict(*preset, runs, scaled=True)
    assert_allclose(found.x_hi, runs.simulated.x_hi, atol=1e-4)
    ratio = found.contrast / runs.simulated.contrast
    for gas in (runs.hot, ~runs.hot):
        assert gas.sum() > 20
        assert park19.median_error(ratio[gas]) <= park19.TARGET
        # The mean cancels from that ratio, so it would pass with the wrong X-rays.
        assert park19.median_error((found.t21 / runs.simulated.t21)[gas]) < 1.2


def test_reionization_is_near_with_nothing_scaled(runs, preset):
    found = park19.predict(*preset, runs, scaled=False)
    assert abs(np.median(found.x_hi - runs.simulated.x_hi)) < 0.11


@pytest.mark.filterwarnings("ignore::zeusjax.ModelWarning")  # they are outside the ranges
def test_corners_of_the_prior_are_ok(runs, preset):
    model, params = preset
    corners = park19.prior_points(runs.limits, 128, corners=True)
    for values in zip(*corners.values(), strict=True):
        signal = model(params.replace(dict(zip(corners, values, strict=True))))
        assert signal.ok and np.isfinite(signal.delta_sq_21).all(), values


def test_preset_is_the_published_model_in_our_units():
    published = np.array([np.log10(0.05), 0.5, -1, -0.5, np.log10(5e8), 0.5, 40.5, 0.5, 1])
    converted = park19.to_values(np.zeros(9), np.column_stack([published, published]))
    params = resolve(describe(("park19",), None))[1]
    for name, value in converted.items():
        assert getattr(params.pop2, name.removeprefix("pop2.")) == pytest.approx(value)
