"""The shared reader and writer of tables."""

from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import gridlane as gl
from gridlane.io.tables import read_table, write_tables
from support import shared

pytestmark = pytest.mark.filterwarnings("ignore::gridlane._base.errors.InputWarning")

DATA = Path(__file__).parent / "data"
PLAIN = (DATA / "plain.csv").read_text("utf-8")
HEADER, _, BODY = PLAIN.partition("\n")


@pytest.fixture
def table(tmp_path):
    def read(content, **options):
        (tmp_path / "t.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(tmp_path / "t.csv", **options)

    return read


def assert_plain(table):
    assert table.integers("node", "bus").tolist() == [1001, 2]
    assert table.text("bus") == ["1001", "2"]
    assert table.text("name") == ['Süd, "A"', "North"]
    assert table.numbers("p_mw").tolist() == [1234.5, -0.25]
    assert_array_equal(
        table.times("time"), np.array(["2024-03-01T10:15", "2024-03-14T11:15:00.25"], "M8[ns]")
    )


@pytest.mark.parametrize(
    "content",
    [
        *(PLAIN.encode(encoding) for encoding in ("utf-8", "utf-8-sig", "utf-16", "cp1252")),
        *(PLAIN.replace("\n", end) for end in ("\r\n", "\r", ",\n", "\n\n , ,\n")),
        (DATA / "spreadsheet.csv").read_bytes(),
        PLAIN.replace(",", "\t").replace("Süd\t", "Süd,"),
        PLAIN.replace("-0.25", "0.25-").replace("1234.5", '"1,234.5"'),
        PLAIN.replace("-0.25", "\N{MINUS SIGN}2.5E-1").replace("1234.5", "1\N{NO-BREAK SPACE}234.5"),
        PLAIN.replace("2024-03-01", "3/1/2024").replace("2024-03-14", "3/14/2024"),
        PLAIN.replace("2024-03-01", "01/03/24")
        .replace("2024-03-14", "14 Mar 2024")
        .replace("01/03/24", "1.3.24"),
        PLAIN.replace(" 10:15:00", "T11:15:00+01:00").replace("00.25", "00.25Z"),
        f" TIME , Bus,NAME ,P [MW]\n{BODY}",
        f"Loads of the feeder\nExported,2024-04-01\n\n{PLAIN}",
        f"when,where,where,what\n{PLAIN}",
        f"time,bus,name,p\n,-,,MW\n{BODY}",
        f"```csv\n{PLAIN}```\n",
    ],
    ids=range(20),
)
def test_resaved_forms_read_as_the_clean_file(table, content):
    assert_plain(table(content))


def test_workbooks_and_data_frames(tmp_path):
    frame = pd.read_csv(DATA / "plain.csv", parse_dates=["time"], date_format="ISO8601")
    assert_plain(read_table(frame))
    assert_plain(read_table(frame.set_index("time").convert_dtypes()))
    with pd.ExcelWriter(tmp_path / "t.xlsx") as book:
        pd.DataFrame({"Notes": ["none"]}).to_excel(book, sheet_name="cover", index=False)
        frame.to_excel(book, sheet_name="Loads", index=False, startrow=2, startcol=1)
    assert_plain(read_table(tmp_path / "t.xlsx"))
    assert_plain(read_table(tmp_path / "t.xlsx", sheet="loads"))
    with pytest.raises(gl.InputError, match="no sheet 'lines', only cover, Loads"):
        read_table(tmp_path / "t.xlsx", sheet="lines")


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("a,b\n1.250,1\n", 1.25),
        ("a;b\n1.250;0.5\n", 1.25),
        ("a;b\n1.250;0,5\n", 1250),
        ("a;b\n1,250;0,5\n", 1.25),
        ('a,b\n"1,250",0.5\n', 1250),
        ('a,b\n"1,250","9,000.5"\n', 1250),
        ("a;b\n1.250.000;1\n", 1250000),
        ("a b\n 1.250   3\n", 1.25),
    ],
)
def test_other_numbers_settle_the_decimal_mark(table, content, expected):
    assert table(content).numbers("a").tolist() == [expected]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "it is empty"),
        ("a,b\n", "no rows of data"),
        ("1.5,2\n3,4\n", "line 1 holds data"),
        ("x,b\n1,2\n", "no column 'a'; it has 'x', 'b'"),
        ("a,a\n1,2\n", "2 columns are called 'a'"),
        ('a,b\n1,"2\n', "line 2: a quote is never closed"),
        ("a,b\n1,2\n1,5,2\n3,4\n", "line 3 has 3 fields"),
        ('a,b\n1,"x\ny"\n\n2 kW,z\n', "line 5, column 'a': '2 kW' is not a finite number"),
        ("a,b\n1,1\n,2\n", "line 3, column 'a': an empty cell must hold a number"),
        ("a,b\n1,1\n1e999,2\n", "'1e999' is not a finite number"),
        ("a;b\n1.250;1\n", "decimal mark or a thousands separator"),
        ('a,b\n"1,250",1\n', "decimal mark or a thousands separator"),
        (b"PK\3\4 broken", "not a readable .xlsx"),
    ],
)
def test_refusals_name_the_place_and_cause(table, content, message):
    with pytest.raises(gl.InputError, match=f"t.csv.*{message}"):
        table(content).numbers("a")


def test_dates_that_may_be_day_or_month_first(table):
    dates = table("t,a\n01/02/2024 10:00,1\n01/02/2024 10:01,1\n")
    with pytest.raises(gl.InputError, match="day/month or month/day"):
        dates.times("t")
    assert dates.times("t", day_first=True)[0] == np.datetime64("2024-02-01T10:00")
    assert dates.seconds("t").tolist() == [0, 60]
    with pytest.raises(gl.InputError, match=r"line 3.*has no time zone"):
        table(PLAIN.replace("10:15:00", "10:15:00+01:00")).times("time")


def test_missing_values_and_bus_numbers_as_headings(table):
    found = table(",1,12,1-2\nx,1,n/a,3\ny,4,5,\n")
    assert found.columns == ("column 1", "1", "12", "1-2")
    assert [found.is_numeric(name) for name in found.columns] == [False, True, True, True]
    assert_array_equal(found.matrix(found.columns[1:], missing=True), [[1, np.nan, 3], [4, 5, np.nan]])
    assert_array_equal(found.numbers("12", missing=True), [np.nan, 5])


@pytest.mark.parametrize(
    ("stamp", "expected"),
    [
        ("1484119757366666653", "2017-01-11T07:29:17.366666653"),
        ("1484119757366666", "2017-01-11T07:29:17.366666"),
        ("1484119757366", "2017-01-11T07:29:17.366"),
        ("1484119757.366666653", "2017-01-11T07:29:17.366666653"),
        ("42746.3125", "2017-01-11T07:30"),
        ("7:30:00 PM", "1970-01-01T19:30"),
    ],
)
def test_timestamps_keep_every_digit(table, stamp, expected):
    assert table(f"t,a\n{stamp},1\n").times("t")[0] == np.datetime64(expected)


def test_a_real_pmu_export():
    path = shared("systems/pmu/lbnl_upmu_2017-01-10_sag.csv")
    found, expected = read_table(path), pd.read_csv(path, float_precision="round_trip")
    assert_array_equal(found.matrix(found.columns[1:22]), expected.iloc[:, 1:22])
    assert_array_equal(found.times("column 1").astype(np.int64), expected.iloc[:, 0])


@pytest.mark.parametrize("name", ["t.csv", "t.xlsx"])
def test_text_is_never_a_formula(tmp_path, name):
    texts = ["=1+1", "@SUM(A1)", "-2+3", "+x", "-5", "a\r=b"]
    frame = pd.DataFrame({"=name": texts, "value": -1.5}, index=pd.RangeIndex(6, name="bus"))
    write_tables({"main": frame}, tmp_path / name)
    if name == "t.csv":
        written = pd.read_csv(tmp_path / name)
        assert written["'=name"].tolist() == ["'=1+1", "'@SUM(A1)", "'-2+3", "'+x", "-5", "a\r=b"]
    else:
        assert {cell.data_type for cell in openpyxl.load_workbook(tmp_path / name)["main"]["B"]} == {"s"}
    again = read_table(tmp_path / name)
    assert again.text("name")[:5] == texts[:5]
    assert again.matrix(["bus", "value"])[5].tolist() == [5, -1.5]


@given(st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1))
def test_csv_keeps_every_digit(tmp_path, values):
    write_tables({"main": pd.DataFrame({"a": values, "b": "x"})}, tmp_path / "t.csv")
    assert read_table(tmp_path / "t.csv").numbers("a").tolist() == values


def test_where_tables_go(tmp_path):
    tables = dict.fromkeys(["bus", "../gen"], pd.DataFrame({"a": [1]}))
    assert [file.name for file in write_tables(tables, tmp_path / "x.csv")] == ["x.csv", "x__gen.csv"]
    write_tables(tables, tmp_path / "out")
    assert sorted(file.name for file in (tmp_path / "out").glob("[!.]*")) == ["_gen.csv", "bus.csv"]
    for name in ("x.json", "absent/x.csv", "absent/x.xlsx"):
        with pytest.raises(gl.InputError, match="cannot write"):
            write_tables(tables, tmp_path / name)


@pytest.mark.parametrize("heading", ["reactive_mvar", "Price", "Qmax", "in_service"])
def test_an_input_that_is_not_read_is_refused(table, heading):
    read = table(f"bus,owner,p_mw,{heading}\n1,North,5,1\n")
    read.integers("bus")
    read.refuse_unread("p_kw", heading)
    with pytest.raises(gl.InputError, match=f"'{heading}' is not read, only 'bus'.*--ignore columns"):
        read.refuse_unread("p_kw")


def test_a_failed_look_up_is_a_gap_in_a_series_but_no_default(table):
    read = table("bus,p_max_mw\n1,#N/A\n2,\n3,4\n")
    assert_array_equal(read.matrix(["p_max_mw"], missing=True)[:, 0], [np.nan, np.nan, 4])
    with pytest.raises(gl.InputError, match=r"line 2.*#N/A"):
        read.quantity("p_max_mw", missing=True)


@pytest.mark.parametrize(
    ("heading", "unit", "expected"),
    [("cost", "$", 10), ("cost_per_mwh", "$", 10), ("Cost per kWh", "ct", 100)],
)
def test_a_currency_in_the_row_of_units(table, heading, unit, expected):
    read = table(f"bus,{heading},crews\n#,{unit},units\n18,10,1\n33,20,2\n")
    assert (read.integers("bus")[0], read.quantity("cost_per_mwh", "cost")[0]) == (
        18,
        pytest.approx(expected),
    )


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (638_448_480_000_000_000, 10**7),  # .NET
        (133_537_248_000_000_000, 10**7),  # FILETIME
        (17_092_512_000_000_000, 10**7),
        (1_709_251_200_000, 10**3),
    ],
)
def test_counted_times_with_bad_cells(table, first, second):
    counts = [0, first, "#VALUE!", *(first + k * second // 4 for k in (1, 2, 3))]
    read = table("Timestamp,a\n" + "".join(f"{count},1\n" for count in counts))
    assert read.times("timestamp", missing=True)[1] == np.datetime64("2024-03-01")
    assert_array_equal(read.seconds("timestamp", missing=True), [np.nan, 0, np.nan, 0.25, 0.5, 0.75])
    with pytest.raises(gl.InputError, match="line 4"):
        read.seconds("timestamp")
