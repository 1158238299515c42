"""The paper's model across its prior, against a finer grid."""

import numpy as np
import pytest

import zeusjax as zj
from tests.accuracy import assert_close, random_values, ranges, values

pytestmark = pytest.mark.filterwarnings("ignore::zeusjax.ModelWarning")

# A corner where velocities carry the power, through the highest terms of the series.
HIGHEST = {
    "pop2": "epsilon pivot_mass beta n_ion dlog10_epsilon_dz alpha_x e0",
    "pop3": "epsilon alpha alpha_esc l40",
    "feedback": "a_lw beta_lw a_vcb beta_vcb",
    "igm": "clumping",
}
STREAMING = {
    name: ends[name.split(".")[1] in HIGHEST[name.split(".")[0]].split()]
    for name, ends in ranges().items()
} | {"pop2.dlog10_epsilon_dz": 0.05, "pop3.dlog10_epsilon_dz": -0.05}


def test_default_precision_agrees_with_a_finer_one():
    z, k = [5, 6, 7, 8, 10, 12, 14, 16, 18, 22, 26, 30], np.geomspace(0.02, 2, 21)
    default, fine = (
        zj.Model(z=z, k=k, precision=precision, physics="zeus21") for precision in (1, 2)
    )
    rng = np.random.default_rng(0)
    points = (random_values(rng, corners=i % 4 == 0) for i in range(100))
    resolved = [p for p in map(zj.Params().replace, points) if default(p).resolved]
    assert len(resolved) > 60
    for params in [zj.Params().replace(STREAMING), *resolved]:
        assert_close(default(params), values(fine(params)))

    # Halos of every mass reach the cap on the efficiency at once, at z = 14.7.
    capped = zj.Params().replace({"pop2.alpha": 0, "pop2.beta": 0, "pop2.dlog10_epsilon_dz": 0.15})
    with pytest.warns(zj.ModelWarning, match="grids may not resolve"):
        signal = default(capped)
    assert signal.ok and not signal.to_xarray().resolved and fine(capped).resolved
