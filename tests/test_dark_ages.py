"""The dark ages: against CAMB and their own equations, and with the rest of the model."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import zeusjax as zj
from zeusjax.cosmology import boltzmann, cache
from zeusjax.igm import collisions
from zeusjax.inference import Global, Problem

from .accuracy import dark_errors, random_values
from .models import ionized
from .reference_tables import REFERENCE, table

pytestmark = ionized

CASES = REFERENCE / "dark_ages"
SEAMS = [z + step for z in (35, 42, 50) for step in (-0.02, -0.01, 0, 0.01, 0.02)]
Z, K = [7, 8, 10, 12, 16, 20, 25, 30, *SEAMS, 80, 200], [0.05, 0.1, 0.3, 1]
OUTPUTS = [
    "t21",
    "t_k",
    "t_s",
    "x_alpha",
    "x_c",
    "x_e",
    "x_hi",
    "tau_21",
    "t_cmb",
    "frequency",
    "hubble",
    "sfrd_pop3",
]
OUTPUTS += [
    "delta_sq_21",
    "delta_sq_21_l0",
    "delta_sq_21_l2",
    "delta_sq_21_l4",
    "delta_sq_density_21",
]


@pytest.fixture(scope="module", params=[False, True], ids=["series", "bubbles"])
def whole(request):
    return zj.Model(z=Z, k=K, outputs=OUTPUTS, bubbles=request.param, mu=0.6)


@pytest.fixture(scope="module")
def dark():
    return zj.load(CASES / "default.toml", overrides={"model.outputs": ["t21", "delta_sq_21"]})[0]


NEAR = zj.Cosmology(omega_b=0.0232, omega_cdm=0.116, h=0.7, n_s=0.95)


@pytest.mark.parametrize(("case", "cosmology"), [("default", None), ("near", NEAR)])
def test_camb(dark, case, cosmology):
    """The near cosmology is reached by the shipped expansion, with no run of CLASS."""
    right = table(f"dark_ages/{case}").reshape(len(dark.z), -1)
    found = [dark(zj.Params(), cosmology=cosmology, mu=mu) for mu in (0, 1)]
    powers = right["delta_sq_21_mu0"], right["delta_sq_21_mu1"]
    assert max(dark_errors(found, right["t21"][:, 0], powers)) < 1


def test_the_mean_solves_its_equations():
    radio = zj.Params().replace({"igm.radio_background": zj.modules.RadioExcess(amplitude=0.5)})
    s = jax.device_get(zj.Model(z=Z, outputs=OUTPUTS[:11], bubbles=False)(radio))
    t_gamma = s.t_cmb * (1 + 0.5 * (s.frequency / 78) ** -2.6)
    x_gamma, inverse_t_c = (
        -np.expm1(-s.tau_21) / s.tau_21,
        (1 + 0.405535 * (1 / s.t_s - 1 / s.t_k)) / s.t_k,
    )
    mixed = x_gamma / t_gamma + s.x_c / s.t_k + s.x_alpha * inverse_t_c
    assert_allclose(1 / s.t_s, mixed / (x_gamma + s.x_c + s.x_alpha), rtol=1e-5)
    right = 1e3 * (s.t_s - t_gamma) * -np.expm1(-s.tau_21) / (1 + s.z) * s.x_hi / (1 - s.x_e)
    assert_allclose(s.t21, right, rtol=1e-4)
    atoms, hubble = 1.8968e-7 * (1 + s.z) ** 3 * (1 - s.x_e), s.hubble / 3.08568e19
    depth = 3 / (32 * np.pi) * 2.869e-15 * 21.106**3 * atoms * 0.06817 / (s.t_s * hubble)
    assert_allclose(s.tau_21, depth, rtol=1e-3)


def test_collision_rates_pass_through_their_tables_and_level_off():
    for place, (rates, unit) in enumerate(
        [(collisions.ATOMS, 1e-12), (collisions.ELECTRONS, 1e-9)]
    ):
        found = collisions.collision_rates(jnp.array([*rates, 1e6, 1e9], float))[place] / unit
        assert_allclose(found[:-2], list(rates.values()), rtol=1e-4)
        assert found[-1] == pytest.approx(found[-2]) and 1 < found[-1] / found[-3] < 1.2


def test_smooth_where_the_parts_of_the_model_join(whole):
    signal = whole(zj.Params().replace({"pop3.epsilon": 1e-2}))
    for values in (signal.t21[:, None], signal.delta_sq_21):
        near = np.reshape(values[8:-2], (3, 5, -1))
        # A step of 1e-5 would show, as would a kink of 0.1% for each unit of z.
        assert_allclose(np.diff(near, 4, axis=1) / near[:, 2:3], 0, atol=3e-5)
    assert (signal.x_alpha[:20] > 0).all() and not signal.x_alpha[20:].any()
    assert signal.sfrd_pop3[-1] == 0


def test_multipoles_give_every_direction(whole):
    """The walk cuts its variance at 0, so its power is not exactly a polynomial in mu."""
    signal = whole(zj.Params())
    along = signal.delta_sq_21_l0 + signal.delta_sq_21_l2 + signal.delta_sq_21_l4
    assert_allclose(along, whole(zj.Params(), mu=1).delta_sq_21, rtol=1e-9, atol=1e-12)


def test_bubbles_change_little_before_the_stars(whole):
    signal, right = whole(zj.Params(), mu=1), table("dark_ages/default")
    right = right[(right["z"] == 200) & np.isin(right["k"], K)]
    assert_allclose(signal.t21[-1], right["t21"][0], rtol=3e-3)
    assert_allclose(signal.delta_sq_21[-1], right["delta_sq_21_mu1"], rtol=0.015)


@pytest.mark.filterwarnings("ignore:The grids may not resolve")
def test_the_prior_is_ok_up_to_z_200(whole):
    rng = np.random.default_rng(0)
    for _ in range(50):
        signal = whole(zj.Params().replace(random_values(rng)))
        assert signal.ok and (signal.delta_sq_21 >= 0).all()


def test_low_frequencies_need_the_switch():
    lunar = Global({"MHz": [7, 30], "t21": [-5, -20], "sigma": 5})
    with pytest.raises(zj.InputError, match=r"\(7 MHz\) is outside .* dark_ages = true"):
        Problem(data=lunar, physics="zeus21")
    assert np.isfinite(Problem(data=lunar, dark_ages=True, pop3=False).log_likelihood([]))
    with pytest.raises(zj.InputError, match="x_c needs dark_ages = true"):
        zj.Model(z=30, outputs="x_c", physics="zeus21")


def test_pieces_end_at_the_first_halos(dark):
    with pytest.raises(zj.InputError, match="no halos above z = 50"):
        zj.pieces.halos(dark, zj.Params(), [1e6])


def test_a_cache_of_the_first_format_is_remade(tmp_path, monkeypatch):
    shipped = cache.read_tables(cache.SHIPPED / "tables.npz")
    monkeypatch.setenv("ZEUSJAX_CACHE", str(tmp_path))
    monkeypatch.setattr(boltzmann, "run_class", lambda _: shipped)
    cache.cached_tables({})
    (entry,) = tmp_path.glob("class/*.npz")
    np.savez(entry, format_version=1, **{name: 0 for name in cache.STORED if name != "gas"})
    assert cache.cached_tables({}).gas.shape == cache.read_tables(entry).gas.shape


def test_the_whole_history_with_the_limits_at_hand(zeusjax, tmp_path, monkeypatch):
    (tmp_path / "HERA2026.yaml").write_text("data: {z: [9], k: [0.2], delta_squared: [800]}")
    monkeypatch.setenv("ZEUSJAX_DATA", str(tmp_path))
    status, out, errors = zeusjax("run", "full", "--plot", "figure.svg")
    assert (status, errors) == (0, "") and "redshifts, 5 to 200" in out
    assert "HERA Phase II" in (tmp_path / "figure.svg").read_text()
