"""The HERA likelihood on a small made-up file, against ln L written out row by row."""

import math

import jax.numpy as jnp
import numpy as np
import pytest

import zeusjax as zj
from zeusjax.inference import Hera

pytestmark = pytest.mark.quick

PADDING = [np.nan] * 3
# Each band has two fields of two rows: k, the measured power and its variance. The bands differ in
# every respect, and no window is symmetric, so that a mix-up changes ln L.
FILE = {
    "z_bands": [10.4, 7.9],
    "band10": [[[0.2, 900, 400**2], [0.4, -300, 900**2]], [[0.3, 2500, 700**2], PADDING]],
    "kwfband10": [0.1, 0.25, 0.5],
    "wfband10": [[[0.3, 0.6, 0.1], [0.0, 0.3, 0.7]], [[0.1, 0.7, 0.2], PADDING]],
    "band8": [[PADDING, [0.35, 150, 120**2]], [[0.45, 700, 300**2], PADDING]],
    "kwfband8": [0.25, 0.6],
    "wfband8": [[[9.0, 9.0], [0.8, 0.2]], [[0.4, 0.6], [0.0, 0.0]]],
}


def written(folder, arrays):
    np.savez(folder / "hera.npz", **arrays)
    return folder / "hera.npz"


def power(z, k, scale):
    return scale * k * (z - 5)


def ln_likelihood(scale, model_error):
    total = 0.0
    for z, band in ((10.4, "band10"), (7.9, "band8")):
        for rows, windows in zip(FILE[band], FILE[f"wf{band}"], strict=True):
            for row, window in zip(rows, windows, strict=True):
                if row is PADDING:
                    continue
                _, measured, variance = row
                nodes = zip(window, FILE[f"kwf{band}"], strict=True)
                model = sum(weight * power(z, k, scale) for weight, k in nodes)
                width = math.sqrt(variance + (model_error * model) ** 2)
                total += math.log(math.erfc((model - measured) / width / math.sqrt(2)) / 2)
    return total


# The last is 26 sigma above one row, where the likelihood changes to an asymptotic series.
@pytest.mark.parametrize(
    ("scale", "options"),
    [(0, {}), (500, {}), (500, {"model_error": 0.5}), (3500, {"model_error": 0})],
)
def test_likelihood(tmp_path, scale, options):
    hera = Hera(written(tmp_path, FILE), **options)
    z, k = (jnp.asarray(hera.grid()[name]) for name in ("z", "k"))
    signal = zj.Signal(ok=jnp.array(True), z=z, k=k, delta_sq_21=power(z[:, None], k[None], scale))
    right = ln_likelihood(scale, options.get("model_error", 0.2))
    assert float(hera(signal)) == pytest.approx(right, rel=1e-10)


def test_model_is_needed_at_the_nodes_of_the_windows(tmp_path):
    grid = Hera(written(tmp_path, FILE)).grid()
    assert (set(grid["z"]), set(grid["k"])) == ({7.9, 10.4}, {0.1, 0.25, 0.5, 0.6})


@pytest.mark.parametrize("missing", FILE)
def test_other_layout_is_refused(tmp_path, missing):
    path = written(tmp_path, {name: array for name, array in FILE.items() if name != missing})
    with pytest.raises(zj.InputError, match="does not have the layout"):
        Hera(path)
