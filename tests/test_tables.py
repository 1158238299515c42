"""Tables as people and programs save them: the same numbers, or a message that names the cause."""

import subprocess
import sys
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import zeusjax as zj
from zeusjax.inference import Forecast, Global, Power, Uvlf
from zeusjax.inference.likelihoods.power import POWER_TABLE
from zeusjax.io.tables.table import read_table
from zeusjax.io.tables.units import conversion

NAMES = ("z", "k", "delta_sq", "sigma")
STYLES = [(",", "."), (", ", "."), (";", ","), (";", "."), ("\t", "."), ("\t", ","), ("  ", ".")]
ABOVE = ["", "# k and z of 2 fields", "Survey of 2025, field 3", "% note"]
CLEAN = {"z": [10, 10, 12], "k": [0.1, 0.2, 0.3], "delta_sq": [7.5, 9.5, 20], "sigma": [1, 2, 3]}


@pytest.fixture
def saved(tmp_path):
    def save(text, name="mine.csv"):
        (tmp_path / name).write_text(text, encoding="utf-8")
        return tmp_path / name

    return save


def assert_clean(power):
    found = [power.z, power.k, power.delta_sq, power.errors.below, power.errors.above]
    assert_allclose(found, [*CLEAN.values(), CLEAN["sigma"]], rtol=1e-12)


@settings(max_examples=300)
@given(
    st.lists(st.tuples(*[st.floats(-1e6, 1e6)] * 4), min_size=1, max_size=5),
    st.permutations(range(4)),
    st.sampled_from(STYLES),
    st.sampled_from([str.lower, str.upper, str.title, '"{}"'.format]),
    st.lists(st.sampled_from(ABOVE), max_size=3),
    st.sampled_from(["\n", "\r\n", "\n\n", "\n# between\n"]),
    st.sampled_from(["utf-8", "utf-8-sig"]),
    st.lists(st.sampled_from(["HERA", "A23", "Band 12", "et al. 2018", ""]), max_size=6),
    st.sampled_from([[], [""], ["see 2 below"]]),
)
def test_any_way_of_saving_reads_the_same(
    tmp_path_factory, rows, order, style, spelled, above, newline, encoding, words, ending
):
    delimiter, point = style
    if delimiter.isspace() and delimiter != "\t":
        words, ending = ([f'"{word}"' for word in some] for some in (words, ending))
    lines = [[f"note{i}" for i in range(len(words))] + [spelled(NAMES[i]) for i in order]]
    lines[0] += ["remark"] * len(ending)
    lines += [words + [repr(x[i]).replace(".", point) for i in order] + ending for x in rows]
    path = tmp_path_factory.getbasetemp() / "table.csv"
    path.write_bytes(newline.join([*above, *map(delimiter.join, lines), ""]).encode(encoding))
    table = read_table(path, POWER_TABLE)
    found = [table.plain(name, table.cells(name), False, False) for name in NAMES]
    np.testing.assert_array_equal(found, np.transpose(rows))


PIECES = [
    *NAMES,
    *[
        "0",
        "1",
        "10",
        "0.1",
        "1e400",
        "-5",
        "nan",
        "inf",
        "1,5",
        "<3",
        ">2",
        "±",
        "limit",
        "upper",
        "log_",
        "K",
        "h/Mpc",
        "mK^2",
    ],
]
PIECES += [*',;| \t\n\n\n#%"[]()$\\{}^_/-+', "z,k,delta_sq,sigma\n", "10,0.1,5,1\n", "10 0.1 5 1\n"]


def test_a_damaged_table_is_refused_by_name_or_loses_no_row(saved):
    whole = {"11,0.2,6,2": 11, "12,0.3,7,3": 12, "13,0.4,8,4": 13}
    clean = "\n".join(["z,k,delta_sq,sigma", *whole, ""])
    rng, refused, tries = np.random.default_rng(0), 0, 1000
    for _ in range(tries):
        strange = chr(rng.integers(0x3000))
        pieces = rng.choice(np.array([*PIECES, strange], object), rng.geometric(0.35))
        place = rng.integers(len(clean) + 1)
        text = clean[:place] + "".join(pieces) + clean[place:]
        try:
            with warnings.catch_warnings(action="ignore"):
                power = Power(saved(text))
        except zj.InputError as error:
            assert "mine.csv" in str(error), text
            refused += 1
            continue
        assert np.isfinite([power.z, power.k, power.delta_sq]).all(), text
        assert {z for row, z in whole.items() if row in text.split("\n")} <= set(power.z), text
    # A reader that refused everything, or nothing, would pass all of the above.
    assert 0.5 < refused / tries < 0.95


@pytest.mark.parametrize(
    "text",
    [
        "z,k [1/Mpc],Δ² [mK²],σ\n{rows}",  # noqa: RUF001
        "Redshift,k (Mpc^-1),Delta^2(k),delta_sq_err\n{rows}",
        "z,k_per_Mpc,delta_sq_mK2,sigma_mK2\n{rows}",
        "z,k/Mpc,delta_sq / mK^2,1sigma\n{rows}",
        "# Columns: z, k, delta_sq, sigma\n# -, [1/Mpc], [mK^2], [mK^2]\n{rows}",
        "z,k,delta_sq,sigma\n(1),(2),(3),(4)\n{rows}\nSource: our survey",
        "z,k,delta_sq,sigma\n10,0.1,7.5,1\nz,k,delta_sq,sigma\n10,0.2,9.5,2\n12,0.3,20,3",
        "| z | k | delta_sq | sigma |\n|---|---|---|---|\n| 10 | 0.1 | 7.5 | 1 |\n"
        "| 10 | 0.2 | 9.5 | 2 |\n| 12 | 0.3 | 20 | 3 |",
        "z k delta_sq\n10 0.1 7.5 ± 1\n10 0.2 9.5+/-2\n12 0.3 (2.0±0.3)x10^1",
        "z,k,delta_sq,variance\n10,0.1,7.5,1\n10,0.2,9.5,4\n12,0.3,20,9",
        "z,k,delta_sq,error (2 sigma)\n10,0.1,7.5,2\n10,0.2,9.5,4\n12,0.3,20,6",
        "z,k [1/Gpc],delta_sq [10^-6 K^2],sigma\n10,100,7.5,1\n10,200,9.5,2\n12,300,20,3",
        "z\tk delta_sq\tsigma\n10\t0.1 7.5\t1\n10 0.2 9.5 2\n12\t0.3\t20   3",
        "ref\tz\tk\tdelta_sq\tsigma\tnote\nA 1\t10\t0.1\t7.5\t1\nA 2\t10\t0.2\t9.5\t2\n"
        "A 3\t12\t0.3\t20\t3",
        "z\tk\t\tdelta_sq\tsigma\n10\t0.1\t7.5\t1\n10\t0.2\t9.5\t2\n12\t0.3\t20\t3",
        "\\begin{{tabular}}{{ccc}}\n\\hline\n$z$ & $k$ [Mpc$^{{-1}}$] & $\\Delta^2$ \\\\\n\\hline\n"
        "10 & 0.1 & $7.5 \\pm 1$ \\\\\n10 & 0.2 & $9.5^{{+2}}_{{-2}}$ \\\\\n"
        "12 & 0.3 & $(2 \\pm 0.3) \\times 10^{{1}}$ \\\\\n\\end{{tabular}}",
    ],
)
@pytest.mark.quick
def test_ways_to_write_one_table(saved, text):
    assert_clean(Power(saved(text.format(rows="10,0.1,7.5,1\n10,0.2,9.5,2\n12,0.3,20,3"))))


@pytest.mark.parametrize(
    ("stated", "wanted", "factor", "h_power"),
    [
        ("h Mpc^-1", "1/Mpc", 1, 1),
        ("littleh / Mpc", "1/Mpc", 1, 1),
        (r"$h\,\mathrm{Mpc}^{-1}$", "1/Mpc", 1, 1),
        ("hMpc-1", "1/Mpc", 1, 1),
        ("(Mpc/h)^-3 mag^-1", "1/Mpc3/mag", 1, 3),
        ("10^-5 Mpc^-3 mag^-1", "1/Mpc3/mag", 1e-5, 0),
        ("1e-05 / (mag Mpc3)", "1/Mpc3/mag", 1e-5, 0),
        ("Mpc-3 dex-1", "1/Mpc3/mag", 0.4, 0),
        ("1e-5", "1/Mpc3/mag", 1e-5, 0),
        ("MK^2", "mK2", 1, 0),
        ("(K)^2", "mK2", 1e6, 0),
        ("µK", "mK", 1e-3, 0),
        ("ghz", "MHz", 1e3, 0),
        ("Ryd", "eV", 13.605693, 0),
        ("Hz", "eV", 4.135668e-15, 0),
        ("%", "", 0.01, 0),
        ("M_sun/h", "Msun", 1, -1),
        ("erg/s per Msun/yr", "1e40 erg/s per Msun/yr", 1e-40, 0),
    ],
)
def test_units(stated, wanted, factor, h_power):
    assert_allclose(conversion(stated, wanted), (factor, h_power), rtol=1e-6)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("z,k,sigma\n10,0.1,1", "no column 'delta_sq' in the header before row 2.*columns = "),
        ("z,k,delta_sq\n10,0.1,1", "no column 'sigma'"),
        ("z,k,delta_sq,sigma_up\n10,0.1,1,1", "no column 'sigma_low'"),
        ("z,k,delta_sq,sigma\n10,0.1,5,1\n\n10,0.2,5,0", "row 4: sigma must be positive"),
        ("z,k,delta_sq,sigma\n10,0.1,5,1\n3,0.2,5,1", "row 3: z = 3 is outside.*select = "),
        ("z,k,delta_sq,sigma\n10,9,5,1", "row 2: k = 9 is outside"),
        ("z,k,delta_sq,sigma\n10,0.1,5,1\n10,0.1,,1", "row 3: delta_sq is empty"),
        ("z,k,delta_sq,sigma\n10,0.1,nan,1", "row 2: delta_sq is 'nan'"),
        ("z,k,delta_sq,sigma\n10,0.1,(5),1", "row 2: delta_sq is '.5.', which is not"),
        ("z,k,delta_sq,sigma\n10,0,1,5,1", "row 2: it has 5 values, for 4 columns"),
        ("z;k;delta_sq;sigma\n10;0.1;1,234;1", "row 2: '1,234' is ambiguous"),
        ("z;k;delta_sq;sigma\n10;1;1,234;1", "row 2: '1,234' is ambiguous"),
        ("z,k [h/Mpc],delta_sq,sigma\n10,0.1,5,1", "give the value of h"),
        ("z,k_hMpc,delta_sq,sigma\n10,0.1,5,1", "give the value of h"),
        ("# k in h/Mpc\nz,k,delta_sq,sigma\n10,0.1,5,1", "a note speaks of h/Mpc"),
        ("z,k,delta_sq [mK],sigma\n10,0.1,5,1", "no unit that converts to mK2.*units = "),
        ("z,k,delta_sq [mK^2 Mpc^3],sigma\n10,0.1,5,1", "no unit that converts"),
        ("z,k,delta_sq,sigma\n,,Jy,Jy\n10,0.1,5,1", "'Jy', which is no unit"),
        ("z,k,delta_sq [K^2],sigma\n,,mK^2,\n10,0.1,5,1", r"in K\^2 and in mK\^2"),
        ("z,k,delta_sq,sigma\n,,K^2,\n10,0.1,5,1\n,,mK^2,\n9,0.1,5,1", "row 4: the units change"),
        ("z,k,delta_sq,sigma\n10,0.1,7.5e-6,1e-6", r"Is it in K\^2"),
        ("z,k,delta_sq,sigma,error\n10,0.1,5,1,1", "both give sigma"),
        ("z,k,delta_sq,sigma\nn/a,n/a,?,1\n10,0.1,5,1", "row 2: delta_sq is '.'"),
        ("z,k,delta_sq,sigma\n10,0.1,5,1\n#N/A,0.1,5,1", "row 3: z is '#N/A'"),
        ("z,k,delta_sq,sigma\n>10,0.1,5,1", "row 2: z is '>10', but can have no error or limit"),
        ("z,k,delta_sq,sigma\n10,0.1,5,1\nLimits\n9,0.1,5,1", "row 3: "),
        ("z,k,delta_sq,sigma,lolim\n10,0.1,<5,1,1", "as an upper limit and as a lower"),
        ("9,0.1,5,1\nz,k,delta_sq,sigma\n10,0.1,5,1", "row 1: it has numbers, but is above"),
        ("a,z,k,delta_sq,sigma\nA,10,0.1,5,1\nTotal,10,0.1,5,1", "row 3: it is a total"),
        ("10,0.1,5,1", "needs a header"),
        ("", "no rows of numbers"),
        ("\0\0", "not a text file"),
    ],
)
@pytest.mark.quick
def test_mistakes_name_the_file_and_the_row(saved, text, message):
    with pytest.raises(zj.InputError, match=f"mine.csv.*{message}"):
        Power(saved(text))


@pytest.mark.parametrize(
    "start", ["PK\3\4", "SIMPLE  =", "# %ECSV 1.0\n# ---\n# {", "Byte-by-byte Description"]
)
def test_a_damaged_file_of_any_format_gives_one_message(saved, start):
    with pytest.raises(zj.InputError, match=r"Cannot read .*mine.csv as"):
        Power(saved(start + " and so on"))


@pytest.mark.parametrize(
    ("name", "cells"),
    [("k_width", "12"), ("sys_err", "12"), ("dz", "11"), ("weight", "12"), ("kind", ["upper", ""])],
)
def test_a_column_that_may_change_the_meaning_is_named(saved, name, cells):
    path = saved(f"z,k,delta_sq,sigma,{name}\n10,0.1,5,1,{cells[0]}\n10,0.2,5,1,{cells[1]}")
    with pytest.warns(zj.ModelWarning, match=f"'{name}' was not understood"):
        Power(path)
    assert len(Power(path, columns={"ignore": name}).k) == 2


@pytest.mark.parametrize(
    ("reader", "text", "message"),
    [
        (Uvlf, "z,m_uv,W,phi,sigma\n6,-20,1.0,1e-3,1e-4", "'W' was not understood"),
        (Uvlf, "z,m_uv,phi [Mpc^-3],sigma\n6,-20,1e-3,1e-4", "taken to be per magnitude"),
        (Power, "z,k,delta_sq,sigma\n9,1,5,1 # upper limit", "a note speaks of limits"),
        (Power, "z,k,delta_sq,sigma\n9,1,5,1\n9,1,5,1", "row 3 repeats row 2"),
        (Global, "z,t21,sigma [K]\n15,-90,0.01", "but t21 has no unit"),
    ],
)
def test_doubts(saved, reader, text, message):
    with pytest.warns(zj.ModelWarning, match=message):
        reader(saved(text))


def test_options_read_a_published_table_unedited(saved):
    rows = ["C,10,0.2,75,10", "D,10,0.2,9,1", "C,10,0.4,95,20", "C,12,0.6,200,30", "C,3,0.6,?,?"]
    path = saved("\n".join(["field,zc,kk,P,dP", *rows]))
    columns = {"z": "zc", "k": "kk", "delta_sq": "P", "sigma": 5}
    options = {"units": {"kk": "h/Mpc"}, "h": 0.5, "scale": 0.1}
    for select in ({"z": [5, 20], "field": "c"}, {"zc": [20, 5], "tag": ["C"]}):
        assert_clean(Power(path, columns=columns, select=select, **options))
    with pytest.raises(zj.InputError, match=r"Unknown field .*'E'.* Valid: C, D"):
        Power(path, columns=columns, select={"field": "E"})
    turned = {"zc": "z", "kk": "k", "P": "delta_sq", "dP": "sigma"}
    assert len(Power(path, columns=turned, select={"z": 10, "k": [0.15, 0.3]}, h=0.5).k) == 1
    bare = saved("0.1 7.5 1 99\n0.2 9.5 2 98")
    assert_allclose(Power(bare, columns=["k", "delta_sq", "sigma", "ignore"], z=9).z, [9, 9])


def test_a_list_of_columns_overrides_a_header_that_does_not_fit(saved):
    for above in ("z k", "# z k", "# k is given for each z here"):
        path = saved(f"{above}\n10 0.1 7.5 1\n10 0.2 9.5 2\n12 0.3 20 3")
        assert_clean(Power(path, columns=NAMES))


def test_no_column_of_another_quantity_is_offered_or_taken(saved):
    path = saved("z,k_perp,delta_sq,noise_snr\n10,0.1,5,1")
    for options in (
        {"columns": {"k": "k_par"}},
        {"units": {"noise": "K2"}},
        {"select": {"k_p": 1}},
    ):
        with pytest.raises(zj.InputError, match=r"Unknown column[^?]*k_perp[^?]*$"):
            Power(path, **options)
    with pytest.raises(zj.InputError, match="no column 'sigma'"):
        Forecast(saved("k,snr\n0.1,5"), z=9)


def test_a_covariance_follows_the_selection_and_the_unit(saved):
    path = saved("z,k,delta_sq [K^2]\n10,0.1,1\n11,0.1,1\n12,0.1,1")
    errors = Power(path, covariance=np.diag([1, 4, 9]), select={"z": [11, 12]}).errors
    assert_allclose(errors.bars()[0], [2e6, 3e6])
    own = saved("# in mK^4\n1 0 0\n0 4 0\n0 0 9", "c.txt")
    assert_allclose(Power(path, covariance=own).errors.bars()[0], [1, 2, 3])


def in_kelvin():
    from astropy import table, units

    found = table.QTable(CLEAN)
    found["k"] = found["k"] / units.Mpc
    for name in NAMES[2:]:
        found[name] = found[name] * 1e-6 * units.K**2
    return found


@pytest.mark.parametrize(
    "kind", ["fits", "ascii.ecsv", "ascii.ipac", "ascii.latex", "ascii.aastex"]
)
def test_what_astropy_writes(tmp_path, kind):
    in_kelvin().write(tmp_path / "table.dat", format=kind)
    assert_clean(Power(tmp_path / "table.dat"))


def test_workbooks(tmp_path):
    import openpyxl

    book, rows = openpyxl.Workbook(), [NAMES, *zip(*CLEAN.values(), strict=True)]
    book.active.append(["Made in", 2025])
    for title in ("first", "second"):
        page = book.create_sheet(title)
        for row in [["Our survey"], [], *rows]:
            page.append([None, *row])
        book.save(tmp_path / f"{title}.xlsx")
    assert_clean(Power(tmp_path / "first.xlsx"))
    assert_clean(Power(tmp_path / "second.xlsx", select={"sheet": "second"}))
    with pytest.raises(zj.InputError, match="several tables: first, second"):
        Power(tmp_path / "second.xlsx")


def test_tables_in_memory(tmp_path):
    import pandas

    frame, table = pandas.DataFrame(CLEAN), in_kelvin()
    dataset = frame.to_xarray().assign(other=("elsewhere", [1, 2]))
    dataset["delta_sq"] = (dataset.delta_sq / 1e6).assign_attrs(units="K^2")
    dataset["sigma"] = dataset.sigma.assign_attrs(units="mK^2")
    dataset.to_netcdf(tmp_path / "table.nc")
    sources = [CLEAN, frame, frame.set_index("z"), frame.to_records(index=False), table]
    for source in [*sources, dict(table.columns), dataset, tmp_path / "table.nc"]:
        assert_clean(Power(source))
    with pytest.raises(zj.InputError, match="different lengths"):
        Power(CLEAN | {"k": [0.1]})
    with pytest.raises(zj.InputError, match="row 2: delta_sq is 'nan'"):
        Power(frame.replace(9.5, np.nan))


def test_a_signal_with_errors_is_a_table(model):
    signal = model(zj.Params())
    data = signal.to_xarray()[["t21", "delta_sq_21"]].assign(sigma=5.0)
    power, line = Power(data), Global(data)
    assert (len(power.z), len(line.z)) == (signal.delta_sq_21.size, len(signal.z))
    assert_allclose([power.compare(power.predict(signal)), line(signal)], 0, atol=1e-20)


def test_a_plain_table_imports_no_library_of_formats(saved):
    path = saved("# z MUV Phi_UV [Mpc^-3 mag^-1] sigma\n6 -20 1e-3 1e-4")
    code = "import sys, zeusjax; zeusjax.inference.Uvlf(sys.argv[1]); print(*sys.modules)"
    imported = subprocess.check_output([sys.executable, "-c", code, path], text=True).split()
    assert "zeusjax.io.tables" in imported and not {"astropy", "openpyxl"} & set(imported)
