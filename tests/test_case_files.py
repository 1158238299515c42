"""Case files: stacking, writing them back, and what people get wrong in them."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import zeusjax as zj
from zeusjax.cases.description import describe, preset_names
from zeusjax.cases.loading import resolve
from zeusjax.inputs.case import Case
from zeusjax.inputs.settings import Settings
from zeusjax.inputs.trees import numbers
from zeusjax.io.case_text import case_text

from .accuracy import random_values

pytestmark = pytest.mark.quick

TEXT = "# A case, in \u00b5K\n[grid]\nz = [12, 10]\n\n[pop3]\nepsilon = 3e-3\n"


def read(folder, *texts, **overrides):
    paths = [folder / f"{i}.toml" for i in range(len(texts))]
    for path, text in zip(paths, texts, strict=True):
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
    return resolve(describe(tuple(paths), overrides))


def flat(params):
    return {number.name: np.asarray(number.value).tolist() for number in numbers(params)}


def test_later_files_and_overrides_win(tmp_path):
    later = "[pop3]\nepsilon = 1e-4\nl40 = 1\n[model]\naccretion = 'eps'"
    arguments, params = read(tmp_path, TEXT, later, **{"pop3.l40": 7})
    assert (params.pop3.epsilon, params.pop3.l40, params.pop2.epsilon) == (1e-4, 7, 0.1)
    assert (arguments["z"], arguments["accretion"]) == ([12, 10], "eps")


@pytest.mark.parametrize(
    "saved",
    [
        TEXT.encode("utf-8-sig"),
        TEXT.replace("\n", "\r\n"),
        TEXT.replace("\n", "\r"),
        'grid.z = [12, 10]\n"pop3.epsilon" = 0.003',
    ],
)
def test_files_as_editors_save_them(tmp_path, saved):
    arguments, params = read(tmp_path, saved)
    assert (arguments["z"], params.pop3.epsilon) == ([12, 10], 3e-3)


@pytest.mark.parametrize("encoding", ["utf-16", "cp1252"])
def test_another_encoding_is_refused_with_its_remedy(tmp_path, encoding):
    with pytest.raises(zj.InputError, match=r"line \d+: it is not UTF-8 text. Save it as UTF-8"):
        read(tmp_path, TEXT.encode(encoding))


def test_spaced_grids(tmp_path):
    arguments, _ = read(tmp_path, "[grid]\nz = {linear = [20, 10, 3]}\nk = {log = [0.01, 1, 3]}")
    np.testing.assert_allclose([arguments["z"], arguments["k"]], [[20, 15, 10], [0.01, 0.1, 1]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[pop4]\nepsilon = 0.1", "Did you mean 'pop3.epsilon'"),
        ("epsilon = 0.1", "'pop2.epsilon' or 'pop3.epsilon'"),
        ("[pop2]\nepsilon = 0,1", "line 2.*'epsilon = 0,1'"),
        ("[pop2]\nepsilon = '0.1'", "pop2.epsilon must be a number"),
        ("[pop2]\nepsilon = nan", "pop2.epsilon is NaN"),
        ("[pop2]\nepsilon = -1.3", "log10"),
        ("[pop3]\npivot_mass = 7", "log10"),
        ("[cosmology]\nA_s = 2.1", "cosmology.A_s = 2.1 is not physical"),
        ("[model]\nmu = 2", "mu = 2 is not physical"),
        ("pop2 = 1", "pop2 must be a table"),
        ("[grid]\nz = {linear = [10, 20, 1_000_000_000]}", "1 to 5000"),
        ("[cosmology]\nmodifier = 'WDM'", "Valid: WarmDarkMatter"),
        ("[cosmology.modifier]\nmass = 3", "needs a module"),
        ("format_version = 3", "from a newer zeusjax"),
        ("#" * 2_000_001, "larger than the limit"),
    ],
    ids=lambda value: value[:30],
)
def test_mistakes_are_named(tmp_path, text, message):
    with pytest.raises(zj.InputError, match=message):
        read(tmp_path, text)


def test_a_file_names_modules_and_tables(tmp_path):
    (tmp_path / "sed.csv").write_text("Value;Energy [keV]\n1;2,0\n4;0,5\n")
    text = """
        [cosmology.modifier]
        module = "WarmDarkMatter"
        mass = 3
        [pop2.xray_spectrum]
        module = "Tabulated"
        path = "sed.csv"
    """
    arguments, params = read(tmp_path, text)
    assert arguments["cosmology"].modifier.mass == 3
    assert flat(params.pop2.xray_spectrum) == {"energy": [500, 2000], "value": [4, 1]}
    assert read(tmp_path, text, "cosmology.modifier = 'none'")[0]["cosmology"].modifier is None


@given(st.integers(0, 10**6), st.sampled_from(preset_names()))
def test_a_written_case_reads_back_exactly(tmp_path_factory, seed, preset):
    params = resolve(describe((preset,), random_values(np.random.default_rng(seed))))[1]
    spectrum = zj.modules.Tabulated(energy=[10, 14], value=[1, seed])
    params = params.replace({"pop3.lyman_spectrum": spectrum, "uv.dust": seed % 2 == 0})
    case = Case(params, zj.Cosmology(n_s=0.9), params.pop2.f_esc, Settings(), (("N_ur", 2.0),))
    arguments, found = read(tmp_path_factory.mktemp("case"), case_text(case, {"z": [11.1]}))
    assert flat(found) == flat(params) and found.uv.dust == params.uv.dust
    assert arguments["cosmology"].n_s == 0.9 and arguments["class_settings"] == {"N_ur": 2.0}
