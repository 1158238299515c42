"""Parameter files of 21cmFAST 4 as cases: their values, their doubts, and their refusals."""

import sys
import tomllib
import warnings
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
import tomli_w
import xarray
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import zeusjax as zj
from zeusjax.cases.description import CaseText, describe
from zeusjax.cases.loading import resolve
from zeusjax.cases.simulator import translate
from zeusjax.cases.simulator.cosmology import class_spectrum, eisenstein_hu, sigma_8
from zeusjax.cases.simulator.names import NAMES, TABLES
from zeusjax.cases.simulator.reading import HEADER, RENAMED
from zeusjax.cosmology.theory import DEFAULT_CENTRE, Theory

H = 0.6781
PLANCK = {"hlittle": 0.6766, "OMb": 0.02242 / 0.6766**2, "OMm": 0.14175 / 0.6766**2}
# A run at our cosmology, all of which the model follows. It has no name of one version alone.
PLAIN = {
    "hlittle": H,
    "OMb": 0.0223828 / H**2,
    "OMm": (0.0223828 + 0.1201075) / H**2,
    "POWER_INDEX": 0.9660499,
    "SIGMA_8": 0.825,
    "Y_He": 0.2454,
    "POWER_SPECTRUM": "CLASS",
    "USE_TS_FLUCT": True,
    "R_BUBBLE_MAX": 50.0,
    "SIGMA_STAR": 0.0,
    "SIGMA_LX": 0.0,
    "SIGMA_SFR_LIM": 0.0,
}
ON_A_GRID = {"SOURCE_MODEL": "L-INTEGRAL", "USE_UPPER_STELLAR_TURNOVER": False}
MUNOZ = ON_A_GRID | {
    "USE_METALLICITY": False,
    "USE_MCGS": True,
    "V_CB_MODEL": "FLUCTS",
    "F_STAR10_ACG": -1.25,
    "F_STAR7_MCG": -2.5,
    "ALPHA_STAR_MCG": 0.0,
    "F_ESC10_ACG": -1.35,
    "F_ESC7_MCG": -1.35,
    "ALPHA_ESC": -0.3,
    "M_TURN_STELLAR_FEEDBACK": 5.0,
}
HOME = {name: title for title, table in TABLES.items() for name in table}


def text_of(**changes):
    """The file of the plain run with these settings. None leaves one out."""
    document = {}
    for name, value in (PLAIN | changes).items():
        if value is not None:
            home = HOME.get(RENAMED.get(name, name))
            (document.setdefault(home, {}) if home else document)[name] = value
    return tomli_w.dumps(document)


def read(text=None, **changes):
    """The values of the case by dotted name, and its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        values = describe((CaseText(text or text_of(**changes)),), None).values
    assert all(one.category is zj.ModelWarning for one in caught)
    return values, [str(one.message) for one in caught]


def case(**changes):
    """The arguments of the model, and the parameters, of a run that must give no warning."""
    return resolve(describe((CaseText(text_of(**changes)),), None))


@pytest.mark.quick
def test_values_are_in_our_units():
    arguments, params = case(
        **ON_A_GRID,
        USE_METALLICITY=False,
        F_STAR10_ACG=-1,
        F_ESC10_ACG=-2,
        LX_OVER_SFR_ACG=39,
        X_RAY_SPEC_INDEX=1.5,
        M_TURN_STELLAR_FEEDBACK=9,
        POP2_ION=1000,
        USE_LYA_HEATING=False,
        HII_DIM=80,
        BOX_LEN=200,
        node_redshifts=[8.0, 3.0, 5.0, 4.5, 4.1, 3.7, 3.35],
    )
    pop2 = params.pop2
    found = pop2.epsilon, pop2.f_esc, pop2.l40, pop2.alpha_x, pop2.n_alpha, pop2.pivot_mass
    assert_allclose(found, [0.1, 0.01, 0.1, -1.5, 2217.7, 1e10])
    assert params.feedback.turnover_floor == 1e9 and params.igm.lyman_alpha_heating == 0
    assert params.igm.mean_free_path == pytest.approx(37.58, abs=0.01)
    assert arguments["cell_size"] == 2.5 and arguments["z"] == [5, 8] and not arguments["pop3"]
    assert arguments["time_step"] == pytest.approx(0.086, abs=0.002)  # between its redshifts


def test_our_cosmology_needs_no_class():
    arguments, _ = case()
    assert Theory(arguments["cosmology"], arguments["class_settings"]).is_shipped
    assert float(arguments["cosmology"].A_s) == pytest.approx(2.1005e-9, rel=1e-3, abs=0)
    assert arguments["cosmology"].modifier is None


@pytest.mark.parametrize("changes", [PLANCK, {"OMb": 0.03}, {"Y_He": 0.24}])
def test_another_cosmology_asks_for_class(changes, monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "classy", None)
    monkeypatch.setenv("ZEUSJAX_CACHE", str(tmp_path))
    with pytest.raises(zj.InputError, match="pip install classy"):
        zj.load(CaseText(text_of(**changes)))


def test_its_two_default_amplitudes_agree():
    planck = PLANCK | {"POWER_INDEX": None, "SIGMA_8": None}
    by_sigma_8, by_a_s = (read(**planck, A_s=x)[0]["cosmology.A_s"] for x in (None, 2.105e-9))
    assert by_a_s == pytest.approx(by_sigma_8, rel=2e-3, abs=0)


def test_eisenstein_hu_spectrum():
    cosmology = case(POWER_SPECTRUM=None)[0]["cosmology"]
    k, per_amplitude = class_spectrum(DEFAULT_CENTRE, float(cosmology.n_s), {})
    ratio = np.asarray(cosmology.modifier(cosmology, jnp.asarray(k)))
    delta_sq = float(cosmology.A_s) * per_amplitude * ratio
    assert sigma_8(k, delta_sq, H) == pytest.approx(0.825, rel=1e-5)
    fit = k ** (3 + float(cosmology.n_s)) * eisenstein_hu(k, 0.1424903, 0.0223828) ** 2
    assert_allclose(delta_sq / fit, delta_sq[0] / fit[0], rtol=1e-4)
    assert_allclose(ratio[k < 100], 1, atol=0.1)  # It is a fit to such spectra, without wiggles.


def test_upper_turnover():
    pop2 = case()[1].pop2
    mass, upper = np.array([[1e8, 1e10, 1e12]]), 10**11.447
    x, y = mass / upper, upper / 1e10
    found = zj.modules.DoublePowerLaw()(pop2, jnp.asarray(mass), jnp.array([[8.0]]))
    assert pop2.efficiency is None
    assert_allclose(found, 10**-1.3 * (y**0.5 + y**-0.6) / (x**-0.5 + x**0.6))


def test_metal_poor_xrays():
    law = case()[1].pop2.xray_efficiency
    rate, stars, z = jnp.array([[0.0, 1, 0.01]]), jnp.array([[0, 1e8, 1e12]]), jnp.array([[10.0]])
    found = law(rate, stars, z)[0]
    metallicity = 1.23 * 10**-0.496 * np.array([(1 + 128.825**2.1) ** -0.148, 1])
    assert_allclose(found[1:], 1 / (1 + (metallicity / 0.05) ** 0.64), rtol=1e-6)
    assert 0 < found[0] <= 1


def test_scatter_raises_only_medians():
    scatters = ON_A_GRID | {"SIGMA_STAR": 0.25, "SIGMA_LX": 0.5, "SIGMA_SFR_LIM": 0.19}
    mean, median = (
        read(**scatters, HALO_SCALING_RELATIONS_MEDIAN=flag)[0] for flag in (False, True)
    )
    ratios = [
        median[f"pop2.{name}"] / mean[f"pop2.{name}"] for name in ("epsilon", "l40", "t_star")
    ]
    assert mean["pop2.epsilon"] == 10**-1.3
    assert_allclose(ratios, [1.180, 1.940, 1 / 1.100], rtol=1e-3)


@pytest.mark.parametrize(("index", "share"), [(1, 0.5), (0, 0.2), (2, 0.8), (1 + 1e-12, 0.5)])
def test_another_band_of_xrays(index, share):
    l40 = case(NU_X_BAND_MAX=8000, LX_OVER_SFR_ACG=40, X_RAY_SPEC_INDEX=index)[1].pop2.l40
    assert l40 == pytest.approx(share)


def test_preset_is_the_file_of_its_galaxies():
    run = MUNOZ | {"USE_REIONIZATION_PHOTOHEATING_FEEDBACK": False}
    from_file, preset = case(**run), resolve(describe(("21cmfast",), None))
    for name, value in preset[0].items():
        assert name in ("z", "k", "cosmology") or from_file[0][name] == value
    values = read(**run)[0]
    for name, value in values.items():
        group, _, field = name.partition(".")
        if group in ("pop2", "pop3", "igm", "feedback") and not isinstance(value, str):
            ours = getattr(getattr(preset[1], group), field)
            assert field == "turnover_floor" or ours == pytest.approx(value, rel=2e-4), name


def test_preset_reionizes_under_the_acausal_one():
    model, params = zj.load("21cmfast", "acausal", z=[5, 12], outputs=["x_hi_volume"])
    late, early = model(params).x_hi_volume
    assert late < 0.15 and early > 0.8


def test_older_names_bring_older_physics():
    older = {NAMES[name].before or name: value for name, value in MUNOZ.items()}
    older |= {"USE_RELATIVE_VELOCITIES": True, "USE_METALLICITY": None, "INHOMO_RECO": True}
    (old, doubts), (new, _) = read(**older), read(**MUNOZ)
    assert {name for name in new if new[name] != old[name]} == {"pop2.n_lw", "pop3.n_lw"}
    assert old["pop2.n_lw"] == pytest.approx(3030, rel=0.03) and not doubts  # as Zeus21 has it
    pop2 = case(M_TURN=7.0)[1].pop2
    assert pop2.turnover_mass == 1e7 and pop2.xray_efficiency is not None
    assert case(M_TURN_STELLAR_FEEDBACK=7.0)[1].pop2.turnover_mass is None


@pytest.mark.parametrize(
    ("changes", "named"),
    [
        (ON_A_GRID, "USE_METALLICITY"),
        ({"SOURCE_MODEL": "E-INTEGRAL"}, "E-INTEGRAL"),
        ({"USE_EXP_FILTER": False}, "USE_EXP_FILTER"),
        ({"R_BUBBLE_MAX": None}, "R_BUBBLE_MAX = 15 (its default)"),
        ({"INHOMO_RECO": True, "CELL_RECOMB": False}, "CELL_RECOMB"),
        ({"RECOMB_MODEL": "homogeneous"}, "RECOMB_MODEL"),
        ({"SIGMA_LX": None}, "SIGMA_LX"),
        ({"BOX_LEN": 1e4}, "cell_size"),
        ({"ZPRIME_STEP_FACTOR": 1.2}, "time_step"),
        ({"LYA_MULTIPLE_SCATTERING": True}, "LYA_MULTIPLE_SCATTERING"),
        ({"USE_X_RAY_HEATING": False}, "l40 = 0"),
        ({"PHOTON_CONS_TYPE": "f-photoncons"}, "PHOTON_CONS_TYPE"),
        ({"F_STAR10_ACG": -0.2}, "USE_UPPER_STELLAR_TURNOVER"),
        (MUNOZ | {"M_TURN_STELLAR_FEEDBACK": 8.7}, "pop3 = false"),
        (MUNOZ | {"M_TURN_STELLAR_FEEDBACK": 8.0}, "above z = 9.0"),
        (MUNOZ | {"V_CB_MODEL": "AVG-AUTO"}, "one speed"),
    ],
)
def test_what_is_not_followed_is_named(changes, named):
    (doubt,) = read(**changes)[1]
    assert named in doubt


def test_minimal_file_that_its_own_reader_would_change():
    text = text_of(**MUNOZ | {"F_STAR7_MCG": None})
    assert not read(text)[1]
    values, doubts = read(f"{HEADER}\n{text}")
    assert values["pop3.epsilon"] == pytest.approx(10**-2.75)
    assert len(doubts) == 2 and "F_STAR7_MCG" in doubts[0] and "PHOTOHEATING" in doubts[1]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"{HEADER}.run_templates.write_template\n", "USE_TS_FLUCT = false .its default"),
        (text_of(SOURCE_MODEL="CONST-ION-EFF", HMF="WATSON"), "CONST-ION-EFF.*WATSON"),
        (text_of(OMk=0.01), "OMk"),
        (text_of(POWER_SPECTRUM="BBKS"), "BBKS"),
        (text_of(HMF="st"), "Did you mean 'ST'"),
        (text_of(L_X=3e40), "L_X must be 0 to 50"),
        (text_of(L_X=40, LX_OVER_SFR_ACG=39), "two values"),
        (text_of(INHOMO_RECO=False, RECOMB_MODEL="homogeneous"), "two values"),
        (text_of(A_s=2e-9), "cannot both"),
        (text_of(USE_MCGS="false"), "true or false"),
        (text_of(OMb=0.5), "OMb = 0.5 must be less"),
        (text_of(NU_X_BAND_MAX=400), "must exceed"),
        (text_of(node_redshifts=7), "must be a list"),
        (text_of() + "[pop2]\nl40 = 1", "second file"),
        ("[AstroParams]\nF_STAR_10 = -1", "'F_STAR_10'. Did you mean 'F_STAR10'"),
        ("[astro_params]\nHII_DIM = 8", r"belongs in \[SimulationOptions\]"),
    ],
    ids=lambda value: value if len(value) < 45 else "",
)
def test_refusals(text, message):
    with pytest.raises(zj.InputError, match=message):
        read(text)


def values_of(name):
    entry = NAMES[name]
    if entry.choices:
        return st.sampled_from(entry.choices)
    return st.booleans() if entry.limits is None else st.floats(*entry.limits)


def some_of(names, values, size):
    pairs = st.sampled_from(sorted(names)).flatmap(lambda n: st.tuples(st.just(n), values(n)))
    return st.lists(pairs, max_size=size).map(dict)


WITHOUT_CLASS = NAMES.keys() - {"hlittle", "OMm", "OMb"}
JUNK = st.one_of(st.floats(), st.integers(-(2**63), 2**63 - 1), st.text(max_size=3), st.just([1]))


def outcome(text):
    """The translation, or None for a refusal. Any other exception is a fault."""
    with warnings.catch_warnings(action="ignore", category=zj.ModelWarning):
        try:
            return translate(tomllib.loads(text), text, Path("run.toml"))
        except zj.InputError as error:
            assert str(error).startswith("run.toml: ")


@settings(max_examples=150)
@given(
    st.sampled_from([{}, MUNOZ, {"HALO_SCALING_RELATIONS_MEDIAN": True, "SIGMA_SFR_LIM": 0.2}]),
    some_of(WITHOUT_CLASS, values_of, 12),
    some_of(WITHOUT_CLASS, lambda name: JUNK, 1),
)
def test_any_file_is_translated_or_refused(base, changes, junk):
    for text in (text_of(**base | changes), text_of(**base | changes | junk)):
        written = tomli_w.dumps(outcome(text) or {})
        assert "= nan" not in written and "= inf" not in written


@given(some_of(WITHOUT_CLASS - {"FIX_VCB_AVG"}, values_of, 6))
def test_full_and_minimal_files_agree(changes):
    minimal = MUNOZ | changes
    defaults = {n: x.default for n, x in NAMES.items() if not callable(x.default)}
    unstated = "LOWRES_CELL_SIZE_MPC" if "BOX_LEN" in changes else ""
    full = {n: x for n, x in defaults.items() if n not in PLAIN and n != unstated} | minimal
    assert outcome(text_of(**full)) == outcome(text_of(**minimal))


def test_files_stack_like_any_case(tmp_path):
    for name, changes in {"a": MUNOZ | {"HMF": "PS"}, "b": {}}.items():
        (tmp_path / f"{name}.toml").write_text(text_of(**changes))
    both = describe((tmp_path / "a.toml", tmp_path / "b.toml"), {"pop2.l40": 7})
    arguments, params = resolve(both)
    assert params.mass_function is None and arguments["cosmology"].modifier is None
    assert params.pop2.efficiency is None and params.pop2.l40 == 7 and not arguments["pop3"]


def test_command_line_warns_each_time_and_its_result_reloads(zeusjax, tmp_path):
    its_defaults = ("POWER_SPECTRUM", "POWER_INDEX", "SIGMA_8", "SIGMA_STAR", "SIGMA_LX")
    (tmp_path / "run.toml").write_text(text_of(**dict.fromkeys(its_defaults)))
    changes = ["--set", "grid.z=[7, 12]", "--set", 'model.outputs=["sfrd_pop2", "t_k"]']
    for _ in ("built", "from the cache"):
        status, _, errors = zeusjax("run", "run.toml", *changes, "--out", "run.nc")
        assert status == 0 and errors.startswith("warning: run.toml: The scatter between halos")
    stored, params = resolve(describe((tmp_path / "run.nc",), None))
    assert isinstance(stored["cosmology"].modifier, zj.modules.TabulatedRatio)
    assert isinstance(params.pop2.xray_efficiency, zj.modules.MetalPoorXrays)
    with xarray.open_dataset(tmp_path / "run.nc") as result:
        # 21cmFAST 4.3.2 had this mean in a box of 96 Mpc, with halos sampled above 3e8 Msun.
        assert float(result.sfrd_pop2[0]) == pytest.approx(0.0180, rel=0.05)


def test_problem_takes_the_file(tmp_path):
    (tmp_path / "run.toml").write_text(text_of(F_STAR10_ACG=-1.5))
    (tmp_path / "free.toml").write_text('[free]\n"pop2.l40" = { log_uniform = [0.1, 100] }')
    files = tmp_path / "run.toml", tmp_path / "free.toml"
    problem = zj.inference.load_problem(*files, z=8, outputs="sfrd_pop2")
    assert problem.params.pop2.pivot_mass == 10**11.447
