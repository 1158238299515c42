"""The whole prior, what lies outside it, and the faults that such codes are known for."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import zeusjax as zj
from zeusjax.inputs.trees import numbers
from zeusjax.pipeline.surveys import SplinedRates

from .accuracy import random_values, values
from .models import POP2_ONLY

pytestmark = pytest.mark.filterwarnings("ignore::zeusjax.ModelWarning")


def roughness(curve):
    """The largest fourth difference, over the curve's range. A kink stands out in it."""
    return np.max(np.abs(np.diff(curve, 4, axis=0)) / np.ptp(curve, axis=0))


def test_feedback_converges_where_pop3_alone_holds_itself_back(late):
    rng = np.random.default_rng(0)
    faint = {"pop2.epsilon": 0.01, "pop2.alpha": 1.5, "pop2.n_lw": 100}
    bright = {"pop3.epsilon": 0.03, "pop3.n_lw": 1e5, "feedback.a_lw": 8, "feedback.beta_lw": 1}
    for _ in range(300):
        point = random_values(rng, corners=True) | faint | bright
        assert late(zj.Params().replace(point)).ok, point


def test_paths_past_the_first_halos_do_not_amplify_the_rate(late):
    """Large weights there made the fixed point diverge at a few ordinary points."""
    (paths,) = (one.mean.paths for one in late._kernels.surveys if isinstance(one, SplinedRates))
    assert_allclose(paths.along.sum(axis=-1), 1, rtol=1e-9)
    assert np.abs(paths.along).sum(axis=-1).max() < 6


def test_far_outside_the_ranges_is_physical_or_not_ok(late):
    rng, good = np.random.default_rng(2), 0
    limits = {n.name: n.bounds.physical for n in numbers(zj.Params())}
    for _ in range(150):
        change = {}
        for name in rng.choice(list(limits), 4):
            low, high = limits[name]
            wide = low >= 0 and high >= 100
            change[name] = (
                np.exp(rng.uniform(np.log(low + 1e-6), np.log(high)))
                if wide
                else rng.uniform(low, high)
            )
        signal = late(zj.Params().replace(change))
        if not signal.ok:
            assert np.isnan(signal.t21).all()
            continue
        good += 1
        assert all(np.isfinite(x).all() for x in values(signal).values()), change
        assert min(signal.t_k.min(), signal.t_s.min(), signal.x_e.min()) > 0, change
        assert min(signal.x_hi.min(), signal.x_alpha.min(), signal.delta_sq_21.min()) >= 0, change
        assert max(signal.x_hi.max(), signal.x_e.max()) <= 1, change
    assert good > 100


def test_bright_x_rays_ionize_no_more_than_all_the_gas(late):
    signal = late(zj.Params().replace({"pop2.l40": 1e4, "pop3.l40": 1e4}))
    assert signal.ok and signal.x_e.max() == 1 and signal.x_hi.min() == 0


def test_no_halo_makes_more_stars_than_it_has_baryons(late):
    flat = {"pop2.alpha": 0, "pop2.beta": 0, "pop2.epsilon": 1}
    whole = late(zj.Params().replace(flat)).sfrd_pop2
    rising = zj.Params().replace(flat | {"pop2.dlog10_epsilon_dz": 0.05})
    early = np.asarray(late.z) >= 9
    assert_allclose(late(rising).sfrd_pop2[early], whole[early], rtol=1e-4)
    baryons = 0.0223828 / (0.0223828 + 0.1201075)
    largest = zj.pieces.efficiency(late, rising, np.geomspace(1e5, 1e14, 50)).pop2.max()
    assert largest == pytest.approx(baryons, rel=1e-5)


@pytest.mark.parametrize(
    ("name", "scan"),
    [("e0", np.geomspace(100, 1500, 300)), ("alpha_x", np.linspace(-1.1, -0.9, 41))],
)
def test_x_ray_spectrum_moves_the_signal_smoothly(model, name, scan):
    curve = []
    for value in scan:
        signal = model(zj.Params().replace({f"pop2.{name}": value, f"pop3.{name}": value}))
        curve.append([signal.t21[3], signal.t21[6], signal.delta_sq_21[5, 7]])
    assert roughness(np.array(curve)) < 3e-5


def test_global_signal_has_no_kinks_in_redshift():
    signal = zj.Model(z=np.linspace(10, 35, 2000), outputs="t21", physics="zeus21")(zj.Params())
    assert signal.k is None and signal.delta_sq_21 is None
    assert roughness(np.asarray(signal.t21)) < 1e-7


def test_lower_redshifts_in_the_grid_change_nothing_that_matters(model, late):
    rng = np.random.default_rng(3)
    shared, rows, others = np.intersect1d(model.z, late.z, return_indices=True)
    assert len(shared) == 4
    for _ in range(10):
        params = zj.Params().replace(random_values(rng))
        one, other = model(params), late(params)
        assert_allclose(one.t21[rows], other.t21[others], atol=0.1, rtol=1e-3)
        floor = 1e-3 * one.delta_sq_21.max(axis=0)[None]
        difference = np.abs(one.delta_sq_21[rows] - other.delta_sq_21[others])
        assert (difference <= 0.01 * one.delta_sq_21[rows] + floor).all()


def test_scatter_moves_galaxies_between_bins_and_loses_none():
    """Scatter is a convolution, so a wide one follows from a narrow one."""
    m_uv = np.arange(-29.75, 0, 0.25)
    model = zj.Model(z=6, m_uv=m_uv, m_uv_width=0.25, outputs="uvlf", **POP2_ONLY)
    narrow, wide = (model(zj.Params().replace({"uv.sigma": s})).uvlf[0] for s in (0.5, 2))
    variance, bright = 2**2 - 0.5**2, (m_uv > -24) & (m_uv < -12)
    kernel = np.exp(-(np.subtract.outer(m_uv, m_uv) ** 2) / (2 * variance))
    right = 0.25 / np.sqrt(2 * np.pi * variance) * kernel @ np.asarray(narrow)
    assert np.isfinite(wide).all()
    assert_allclose(wide[bright], right[bright], rtol=1e-3)
