"""Lists of outages from tables."""

import pandas as pd
import pytest

import gridlane as gl
from networks import outage_rows


@pytest.mark.parametrize(
    ("columns", "expected"),
    [
        ({"From Bus": [2, 2], "To Bus": [1, 3], "Ckt": [2, None]}, [([3], []), ([1], [])]),
        ({"name": ["a b", "b", "A\xa0b"], "branch": [0, "BANK", "2-3"]}, [([0, 1], []), ([4, 5, 6], [])]),
        ({"branch": [0, None], "generator": ["2:B", 1]}, [([0], [2]), ([], [1])]),
        ({"type": ["Gen", "Line"], "from": [2, 1], "to": [None, 3], "id": ["B", 1]}, [([], [2]), ([2], [])]),
        ({"from_bus": [3], "to_bus": [2], "third_bus": [1]}, [([4, 5, 6], [])]),
        ({"from_bus": ["1E+00"], "to_bus": ["\uff13"]}, [([2], [])]),
        ({"bus": [3]}, [([1, 2, 6], [])]),
    ],
)
@pytest.mark.parametrize("suffix", ["", ".csv", ".xlsx"])
def test_tables(columns, expected, suffix, meshed, tmp_path):
    source = table = pd.DataFrame(columns)
    if suffix:
        (table.to_csv if suffix == ".csv" else table.to_excel)(
            source := tmp_path / f"list{suffix}", index=False
        )
    assert outage_rows(gl.load_outages(source, meshed)) == expected


def test_the_tables_of_a_power_flow_are_lists_of_outages(meshed):
    flow = gl.power_flow(meshed)
    assert outage_rows(gl.load_outages(flow.branch.iloc[[3, 1]], meshed)) == [([3], []), ([1], [])]
    assert outage_rows(gl.load_outages(flow.gen.iloc[[2]], meshed)) == [([], [2])]


def test_a_table_names_its_bad_line(meshed, tmp_path):
    (tmp_path / "list.csv").write_text("outage,from_bus,to_bus\nA,1,3\nB,1,9\nC,1,2\n")
    with pytest.warns(
        gl.InputWarning, match=r"line 3, branch 1-9: there is no bus 9.*\n.*line 4, .* may be any"
    ):
        outages = gl.load_outages(tmp_path / "list.csv", meshed)
    assert [bool(outage.fault) for outage in outages] == [False, True, True]
