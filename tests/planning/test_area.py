import numpy as np
import pandas as pd
import pytest

import gridlane as gl
from gridlane.io.tables import write_tables
from gridlane.planning import example


def assert_is_the_example(area):
    expected = gl.load_area("example")
    for field in vars(expected).keys() - {"name"}:
        np.testing.assert_array_equal(getattr(area, field), getattr(expected, field))


@pytest.mark.parametrize("target", ["town", "town.xlsx"])
def test_files_give_the_same_area_as_tables(tmp_path, target):
    write_tables(example.tables(), tmp_path / target)
    area = gl.load_area(tmp_path / target, voltage_kv=11)
    assert_is_the_example(area)
    assert area.name == "town"
    assert area.substations == ("North", "West", "East")
    assert area.peak_mw == pytest.approx(6.23 * 0.9)


def test_files_as_a_european_spreadsheet_saves_them(tmp_path):
    tables = example.tables()
    nodes = tables["nodes"]
    nodes["min_peak_kva"] = nodes.min_peak_kva.mask(nodes.kind != "load")
    nodes["kind"] = nodes.kind.str.title()
    for name, table in tables.items():
        headed = table.rename(columns=lambda heading: heading.replace("_", " ").upper())
        headed.to_csv(tmp_path / f"{name.title()}.CSV", sep=";", decimal=",", encoding="utf-16", index=False)
    assert_is_the_example(gl.load_area(tmp_path, voltage_kv=11))


def test_a_table_in_its_own_workbook_may_have_a_cover_sheet(tmp_path):
    with pd.ExcelWriter(tmp_path / "nodes.xlsx") as book:
        pd.DataFrame({"Read me": ["The town's nodes"]}).to_excel(book, sheet_name="Cover", index=False)
        example.tables()["nodes"].to_excel(book, sheet_name="Sheet1", index=False)
    assert_is_the_example(gl.load_area(example.tables() | {"nodes": tmp_path / "nodes.xlsx"}, voltage_kv=11))


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        ([7.0, 0.0, 30.0], (7, 0, 30)),
        (["7.00", "0.00", "30.00"], (7, 0, 30)),
        (["07", "7", "NA"], ("07", "7", "NA")),
    ],
)
def test_names_are_numbers_only_if_all_are(names, expected):
    kinds = ["substation", "load", "substation"]
    tables = example.tables() | {
        "nodes": pd.DataFrame({"node": names, "kind": kinds, "min_peak_kva": 1, "max_peak_kva": 2}),
        "corridors": pd.DataFrame({"from_node": names[:2], "to_node": names[1:], "length_km": 1}),
    }
    area = gl.load_area(tables, voltage_kv=11)
    assert area.nodes == expected
    assert gl.plan_feeders(area, serve="routes", draws=2).network.bus_names == tuple(map(str, expected))


def test_names_match_across_tables_however_they_were_typed():
    tables = example.tables()
    tables["nodes"] = tables["nodes"].replace("Mill", "Vieux Caf\u00e9")
    tables["corridors"] = tables["corridors"].replace("Mill", "Vieux\u00a0Cafe\u0301")
    assert "Vieux Caf\u00e9" in gl.load_area(tables, voltage_kv=11).nodes


def test_a_map_without_coordinates_follows_the_lengths(make_area):
    ax = make_area([("A", "p", 3), ("p", "B", 4), ("A", "B", 5)]).plot().axes[0]
    drawn = [np.linalg.norm(first - second) for first, second in ax.collections[0].get_segments()]
    np.testing.assert_allclose(drawn, [3, 4, 5], rtol=1e-3)


@pytest.mark.parametrize(
    ("table", "rows", "column", "value", "message"),
    [
        ("corridors", 2, "length_km", 0, "corridors.csv: line 4, column 'length_km': '0.0' must be positive"),
        ("corridors", 2, "to_node", "Atlantis", "line 4, column 'to_node': 'Atlantis' is an unknown node"),
        ("corridors", 2, "to_node", "North", "also where the corridor starts"),
        ("corridors", 2, "to_node", "Quarry", "line 4.* already linked"),
        (
            "corridors",
            22,
            "to_node",
            "Dairy",
            "disconnected: no corridors lead from node North to Lighthouse",
        ),
        ("nodes", [0, 1], "kind", "load", "two substations, but the area has only one, node East"),
        ("nodes", 4, "kind", "school", "must be one of load, substation, transfer"),
        ("nodes", 4, "kind", "transfer", "must be 0 at a transfer node"),
        ("nodes", 4, "node", "Quarry", "line 6.* appears twice"),
        ("nodes", 4, "min_peak_kva", 999, "is above max_peak_kva"),
        ("nodes", 4, "max_peak_kva", np.nan, "must hold a number at a load node"),
        ("nodes", 4, "x", np.nan, "line 6, column 'x'"),
        ("nodes", slice(None), ["min_peak_kva", "max_peak_kva"], 0, "no load node has any demand"),
        ("conductors", 1, "ampacity_a", -5, "must be positive"),
        ("conductors", 1, "name", "Al 50", "appears twice"),
    ],
)
def test_bad_tables(tmp_path, table, rows, column, value, message):
    tables = example.tables()
    tables[table].loc[rows, column] = value
    write_tables(tables, tmp_path)
    with pytest.raises(gl.InputError, match=message):
        gl.load_area(tmp_path, voltage_kv=11)


def test_bad_sources(tmp_path):
    tables = example.tables()
    for source, options, message in [
        (tmp_path, {}, "has no nodes.csv"),
        (tmp_path / "absent", {}, "is not an area"),
        (tables["nodes"], {}, "not a DataFrame"),
        ({"nodes": tables["nodes"]}, {}, "no corridors table"),
        (tables | {"corridors": tables["corridors"][:0]}, {}, "the corridors table has no rows"),
        (tables, {}, "voltage_kv"),
        (tables, {"voltage_kv": 11, "power_factor": 90}, "at most 1"),
    ]:
        with pytest.raises(gl.InputError, match=message):
            gl.load_area(source, **options)
    with pytest.raises(gl.InputError, match="must come from load_area"):
        gl.plan_feeders("example")
