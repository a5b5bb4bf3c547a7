"""Profiles as they are published, and as a dispatch writes them."""

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gridlane as gl
from gridlane._base.unmodelled import ignoring
from gridlane.io.profiles import profile_table, read_profiles
from gridlane.io.profiles.reading import stored_inputs
from gridlane.io.tables import write_tables

# Buses 101 to 104, two in each area. The wind farm is stored as off.
NET = gl.Network(
    100,
    np.array(
        [
            [101 + k, 3 if k == 0 else 1, p, p / 2, 0, 0, 1 + k // 2, 1, 0, 230, 7, 1.1, 0.9]
            for k, p in enumerate([10, 30, 20, 20])
        ]
    ),
    np.array([[101 + k, 5, 0, 99, -99, 1, 100, k < 2, 99, 0] for k in range(3)]),
    np.array([[101 + k, 102 + k, 0.01, 0.1, 0, 0, 0, 0, 0, 0, 1, -360, 360] for k in range(3)]),
    bus_names=["Abel", "BUS104", "Load Centre", "Mill"],
    gen_names=["101_CT_1", "Mill", "103_WIND_1"],
    branch_names=["A1", "A2", "A3"],
)
EVERYTHING = tuple(stored_inputs(NET))


@pytest.fixture
def read(tmp_path):
    def read(text, takes=EVERYTHING):
        (tmp_path / "day.csv").write_text(text)
        return read_profiles(tmp_path / "day.csv", NET, takes)

    return read


@pytest.mark.parametrize("areas", ["1,2", "area_1,Area 2 (MW)"])
def test_a_column_per_area_beside_the_parts_of_a_date(read, areas):
    inputs, labels = read(f"Year,Month,Day,Period,{areas}\n2020,1,1,1,80,10\n2020,1,1,2,40,20\n")
    assert inputs["load_p_mw"].tolist() == [[20, 60, 5, 5], [10, 30, 10, 10]]
    assert_allclose(inputs["load_q_mvar"], inputs["load_p_mw"] / 2)
    assert labels.tolist() == [(2020, 1, 1, 1), (2020, 1, 1, 2)]


def test_a_total_goes_to_the_buses_that_no_narrower_column_sets(read):
    inputs = read("System load (MW),area_1,p_101\n100,50,15\n").inputs
    assert inputs["load_p_mw"].tolist() == [[15, 35, 25, 25]]


@pytest.mark.parametrize(
    ("heading", "keyword", "row", "value"),
    [
        ("Abel", "load_p_mw", 0, 1),
        ("BUS104", "load_p_mw", 1, 1),
        ("104", "load_p_mw", 3, 1),
        ("q_BUS104", "load_q_mvar", 1, 1),
        ("LOAD CENTRE (kvar)", "load_q_mvar", 2, 0.001),
        ("Mill load", "load_p_mw", 3, 1),
        ("Mill output", "gen_p_mw", 1, 1),
        ("101_CT_1", "gen_p_mw", 0, 1),
        ("101 ct 1 PMAX", "gen_p_max_mw", 0, 1),
        ("gen_2_p_min_kw", "gen_p_min_mw", 2, 0.001),
        ("gen bus 102 MVAr", "gen_q_mvar", 1, 1),
        ("103_WIND_1 status", "gen_in_service", 2, True),
    ],
)
def test_headings(read, heading, keyword, row, value):
    expected = stored_inputs(NET)[keyword].copy()
    expected[row] = value
    assert_allclose(read(f"hour,{heading}\n0,1\n").inputs[keyword][0], expected)


def test_branch_states_in_words(read):
    states = read("hour,A2 status,branch_2\n0,open,TRUE\n1,1,0\n").inputs["branch_in_service"]
    assert states.tolist() == [[True, False, True], [True, True, False]]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("hour,Mill\n0,1\n", "bus 104 and generator 1 both have this name"),
        ("hour,p_101,Day ahead wind\n0,1,7\n", "'Day ahead wind' is not understood"),
        ("hour,area_3\n0,1\n", "no area 3"),
        ("hour,103_WIND_1\n0,9\n", "out of service.*gen_in_service"),
        ("hour,gen_1,gen_1 status\n0,9,1\n1,9,0\n", "line 3.*out of service"),
        ("hour,p_101,Total\n0,9,70\n", "'Total' is not understood.*--ignore columns"),
        ("hour,load_scale\n0,80\n", r"call it 'load_scale \(%\)'"),
        ("hour,p_101,p_102,area_1\n0,1,1,9\n", "cannot be met"),
        ("hour,A1 status\n0,2\n", "must be 1 or 0"),
    ],
)
def test_refusals(read, text, cause):
    with pytest.raises(gl.InputError, match=cause):
        read(text)


def test_a_study_refuses_what_it_cannot_apply(read):
    with pytest.raises(gl.InputError, match="gives gen_vm_pu, which this study does not take"):
        read("hour,gen_0_vm_pu\n0,1.01\n", takes=("load_p_mw", "load_q_mvar"))


def test_the_stored_status_may_be_ignored(read):
    with ignoring("status"), pytest.warns(gl.InputWarning, match="runs in the rows"):
        inputs = read("hour,103_WIND_1\n0,9\n1,0\n").inputs
    assert inputs["gen_in_service"][:, 2].tolist() == [True, False]


@pytest.mark.parametrize("heading", ["date", "Date/Time", "Interval start", "Zeitpunkt"])
def test_serial_dates(read, heading):
    labels = read(f"{heading},load_scale\n45352.25,1\n45352.2916666667,1\n").labels
    assert labels.tolist() == ["2024-03-01 06:00:00", "2024-03-01 07:00:00"]


@pytest.mark.parametrize("name", ["results", "results.xlsx"])
def test_a_written_profile_comes_back(tmp_path, name):
    draw = np.random.default_rng(0)
    inputs = {
        key: draw.random((4, len(x))) < 0.7 if x.dtype == bool else draw.random((4, len(x)))
        for key, x in stored_inputs(NET).items()
    }
    inputs["gen_p_mw"] *= inputs["gen_in_service"]
    inputs["gen_p_mw"][2] = np.nan
    profile = profile_table(NET, inputs, pd.Index(list("abcd")))
    write_tables(
        {"scenarios": pd.DataFrame({"row": [0, 1], "loss_mw": 1.5}), "profile": profile}, tmp_path / name
    )
    again, labels = read_profiles(tmp_path / name, NET, EVERYTHING)
    assert labels.tolist() == ["a", "b", "d"]
    for key, values in inputs.items():
        assert_allclose(again[key], values[[0, 1, 3]], rtol=1e-14)


@pytest.mark.parametrize(
    ("rows", "is_data"),
    [
        ([("time", "load_scale"), ("00:00", 1.3)], True),
        ([("when", "Bus 101 (MW)"), ("00:00", 1.3)], True),
        ([("Author", "Planning"), ("Checked by", "Operations"), ("Revision", 3)], False),
    ],
)
def test_a_second_sheet_is_refused_if_it_holds_data(tmp_path, rows, is_data):
    book = openpyxl.Workbook()
    for sheet, own in (
        (book.active, rows),
        (book.create_sheet("May"), [("time", "load_scale"), ("00:00", 0.5)]),
    ):
        for row in own:
            sheet.append(row)
    book.save(tmp_path / "year.xlsx")
    if is_data:
        with pytest.raises(gl.InputError, match=r"(?=.*'May')(?=.*'Sheet').*--ignore sheets"):
            read_profiles(tmp_path / "year.xlsx", NET)
    else:
        assert_array_equal(
            read_profiles(tmp_path / "year.xlsx", NET).inputs["load_p_mw"][0], NET.load_p_mw / 2
        )
