import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gmis_jax.problems._table import read_table

TABLE = [
    [10400.5, 98.125, 1.5, 46.25, 0.3],
    [12.0, 1250.75, 20.0, 60.0, 2.0],
    [12.0, 3.5, 0.0, -5.5, 1.125],
    [0.002, 300.0, 60.5, 31.0, 6.0],
]
NAMES = ["freq", "rho", "err_rho", "phase", "err_phase"]
HEADERS = [
    [],
    [NAMES],
    [["# f", "rho_a", "error", "phi", "error"], ["Hz", "ohm.m", "ohm.m", "°", "°"]],
    [["Frequency (Hz)", "Apparent resistivity (Ω m)", "Error", "Phase (deg)", "Phase error"]],
]
TITLES = ["Station 16-A", "Apparent resistivity and phase against frequency", "# 1 2", "2024-01-02"]
ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "utf-32-le", "cp1252", "cp932"]
GOOD = "10 100 5.5 45 2\n1 80 4.5 50 3\n"

# Rows come in any order here, and so at times in that of periods.
pytestmark = pytest.mark.filterwarnings("ignore:.*The first column rises")


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "table.txt"

    def read_text(text, encoding="utf-8"):
        path.write_bytes(text.encode(encoding, errors="replace"))
        return read_table(path).tolist()

    return read_text


@settings(max_examples=200)
@given(
    rows=st.permutations(TABLE),
    separator=st.sampled_from([" ", "   ", "\t", ",", ", ", ";", " | "]),
    mark=st.sampled_from(".,"),
    style=st.sampled_from(["", ".4f", ".8e"]),
    quoted=st.booleans(),
    above=st.tuples(st.lists(st.sampled_from(TITLES), max_size=2), st.sampled_from(HEADERS)),
    blank_at=st.integers(0, 8),
    end=st.sampled_from(["\n", "\r\n", "\r"]),
    encoding=st.sampled_from(ENCODINGS),
)
def test_formatting_changes_nothing(
    read, rows, separator, mark, style, quoted, above, blank_at, end, encoding
):
    titles, header = above
    cells = header + [[format(value, style).replace(".", mark) for value in row] for row in rows]
    quote = '"' if quoted or mark in separator else ""
    lines = titles + [separator.join(quote + cell + quote for cell in row) for row in cells]
    lines.insert(blank_at, separator * 4)
    assert read(end.join(lines), encoding) == TABLE


@pytest.mark.parametrize("separator", [" ", ",", "\t"])
def test_a_header_orders_the_columns_and_leaves_out_others(read, separator):
    frame = pd.DataFrame(TABLE, columns=NAMES).assign(site="A").iloc[::-1, [3, 5, 0, 4, 2, 1]]
    assert read(frame.to_csv(sep=separator, index=False)) == TABLE
    assert read_table(frame).tolist() == TABLE


def test_a_spreadsheet_may_end_each_line_with_its_own_separator(read):
    assert read(GOOD.replace("\n", ",\n")) == read(GOOD)


def test_arrays_lists_and_unnamed_frames_are_sorted_alike():
    for table in (TABLE[::-1], np.array([*TABLE, [np.nan] * 5]), pd.DataFrame(TABLE)):
        assert read_table(table).tolist() == TABLE


@pytest.mark.parametrize(
    "header",
    [
        "period rho err phase err",
        "# T(s) rho_a error phi error",
        "1/f rho err phase err",
        "per rho err phase err\ns ohm.m ohm.m deg deg",
        "Periode (Sekunden)  Widerstand  Fehler  Phase  Fehler",
        "period app res res error phase phase error",
    ],
)
def test_a_header_may_name_periods(read, header):
    assert read(f"{header}\n{GOOD}") == [[1, 80, 4.5, 50, 3], [0.1, 100, 5.5, 45, 2]]


@pytest.mark.parametrize("name", ["f(1/s)", "1/T", "freq(s^-1)", "cycles_per_second"])
def test_a_reciprocal_time_is_a_frequency(read, name):
    assert read(f"{name} rho err phase err\n{GOOD}") == read(GOOD)


@pytest.mark.parametrize(
    "above",
    [
        "Hz ohm.m ohm.m deg deg",
        "freq,rho,,phase,",
        "f rho +/- phi +/-",
        "f rho s_rho phi s_phi",
        "# North ridge second field season",
        "Sounding at the north ridge",
        "MT line 2 station 16",
    ],
)
def test_units_short_names_and_titles_are_no_unknown_header(read, above):
    assert read(f"{above}\n{GOOD.replace(' ', ',' if ',' in above else ' ')}") == read(GOOD)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_accents_and_signs_keep_their_meaning(read, encoding):
    text = "Période;Résistivité;±;Phase (°);±\r\n0,5;1\xa0234,5;5;–135;2\r\n"
    assert read(text, encoding) == [[2, 1234.5, 5, 45, 2]]


def test_a_typographic_minus_does_not_hide_utf_8(read):
    assert read("freq rho err phase err\n10\t100.5\t5\t−135\t2\n") == [[10, 100.5, 5, 45, 2]]


def test_frames_and_records_may_name_periods():
    frame = pd.DataFrame(TABLE, columns=NAMES)
    frame["period"] = 1 / frame["freq"]
    assert read_table(frame.assign(period=1)).tolist() == TABLE
    frame = frame.drop(columns="freq")
    for table in (frame, frame.set_index("period"), frame.to_records(index=False)):
        np.testing.assert_allclose(read_table(table), TABLE)


@pytest.mark.parametrize(
    ("sign", "turns"), [(1, -180), (1, 180), (1, [0, -180, 180, 360]), (-1, 0), (-1, 180)]
)
def test_phases_are_folded(sign, turns, capsys):
    table = np.array(TABLE)
    table[:, 3] = sign * table[:, 3] + np.array(turns) * [1, 1, 1, -1]
    given = table.copy()
    assert read_table(table).tolist() == TABLE
    assert "phases were folded" in capsys.readouterr().err
    assert (table == given).all()


@pytest.mark.parametrize("text", ["1.234;2,5;1;45;1", "1,234 2.5 1 45 1", "1 234;2,5;1;45;1"])
def test_another_number_settles_a_thousands_separator(read, text):
    assert read(text) == [[1234, 2.5, 1, 45, 1]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "line 1: .*no rows"),
        ("1,234;100;5;45;2", "line 1: '1,234' is ambiguous"),
        ("10 100 5 45 2\n1.234 100 5 45 2", "line 2: '1.234' is ambiguous"),
        (GOOD + "2000 1 1 1 1\n1,234 1 1 1 1", "line 4: '1,234' is ambiguous"),
        (GOOD + "2,5 1 1 1 1", "line 3: .*one decimal mark"),
        ("10 100 45 2\n1 80 50 3", "line 1: .*column is missing"),
        ("10 100\n" + GOOD, "line 1: .*column is missing"),
        ("1O 100 5 45 2\n" + GOOD, "line 1: the frequency is '1O'"),
        ("#N/A 100 5 45 2\n" + GOOD, "line 1: the frequency is '#N/A'"),
        ("10;100;5;45;2\n" + GOOD, "line 1: "),
        ("10;100;5;45;2\n1;80;;50;3", "line 2: the resistivity error is missing"),
        (GOOD + "lost row", "line 3: .*not a row"),
        (GOOD + "1 1 1 1 1 1", "line 3: found 6 values"),
        (GOOD + "\n0 1 1 1 1", "line 4: the frequency must be positive"),
        (GOOD + "2 -1 1 1 1", "line 3: the apparent resistivity must be positive"),
        (GOOD + "2 1 1 1 -1", "line 3: the phase error must not be negative"),
        (GOOD + "2 1e32 1 1 1", "line 3: .*marked as missing"),
        ("period(ms) rho err phase err\n" + GOOD, "line 1: .*'ms'"),
        ("period(Hz) rho err phase err\n" + GOOD, "line 1: .*both a frequency and a period"),
        ("period rho err phase err\n0 1 1 1 1", "line 2: the period must be positive"),
        ("period rho err phase err\nn/a 1 1 1 1", "line 2: the period is 'n/a'"),
        ("Long period resistivity and phase\n" + GOOD, "line 1: .*delete the line"),
        ("T rho err phase err\n# freq, app res and phase\n" + GOOD, "line 1 and line 2: "),
        ("freq rho err phase(rad) err\n" + GOOD, "line 1: .*'rad'"),
        ("a b c d e\n" + GOOD, "line 1: .*not understood. Name one column each.*start it with #"),
        ("Site 4\n周期,电阻率,误差,相位,误差\n1,80,4.5,50,3", "line 2: .*not understood"),
        ("Tp rho err phase err\n" + GOOD, "line 1: .*no columns for the frequency. Name one"),
        ("freq rho x y z\n" + GOOD, "line 1: .*no columns for the resistivity error"),
        ("freq rho_xy rho_yx phi_xy phi_yx\n" + GOOD, "line 1: .*2 columns for the apparent"),
        ("freq rho phase err err\n" + GOOD, "line 1: .*resistivity error"),
        ("freq app res phase res err phase err\n" + GOOD, "line 1: .*another order"),
    ],
)
def test_a_bad_file_is_refused_by_line_and_cause(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ([TABLE[0], TABLE[1][:4]], "row 2: expected five columns"),
        (np.ones((5, 4)), "expected five columns"),
        ([TABLE[0], [1, np.nan, 1, 1, 1]], "row 2: the apparent resistivity is missing"),
        (pd.DataFrame(TABLE[1:], columns=list(map(str, TABLE[0]))), "header=None"),
        (pd.DataFrame(TABLE, columns=list("vwxyz")), "no columns for the frequency. Name one"),
    ],
)
def test_a_bad_array_is_refused(table, message):
    with pytest.raises(ValueError, match=message):
        read_table(table)
