"""Lists of outages from .con files."""

import json
import warnings
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import gridlane as gl
from gridlane.cli import main
from gridlane.network import columns as col
from networks import edited, outage_rows, with_injections
from raw_files import line, load, raw
from support import case, shared

DATA = Path(__file__).parent / "data"
EXAMPLES = Path(__file__).parents[2] / "examples" / "data"


@pytest.fixture
def listed(tmp_path):
    def read(text, net, subsystems=None):
        """The outages, and the one warning or ''."""
        (tmp_path / "list.con").write_text(text)
        if subsystems:
            (tmp_path / "list.sub").write_text(subsystems)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            outages = gl.load_outages(tmp_path / "list.con", net)
        assert len(caught) <= 1
        return outages, "".join(str(warning.message) for warning in caught)

    return read


def block(*statements, name="X"):
    return "\n".join([f"CONTINGENCY {name}", *statements, "END", ""])


@pytest.mark.parametrize(
    ("statement", "branches", "generators"),
    [
        ("OPEN BRANCH FROM BUS 2 TO BUS 1 CIRCUIT 2", [3], []),
        ("\ttrip  line from bus 1 to 2/ circuit 2", [0], []),
        ('DISCONNECT BRANCH FROM BUS 1 TO BUS 2 CKT " 2"', [3], []),
        ("OPEN LINE FROM BUS 'BUS 3       230.00' TO BUS 'bus 1'", [2], []),
        ("OPEN BRANCH FROM BUS 3 TO BUS 1 TO BUS 2 CIRCUIT t", [4, 5, 6], []),
        ("DISCONNECT THREEWINDING AT BUS 2 TO BUS 3 TO BUS 1 CKT T", [5], []),
        ("REMOVE UNIT 'B ' FROM BUS 2", [], [2]),
        ("REMOVE MACHINE FROM BUS 2", [], [1, 2]),
        ("DISCONNECT BUS 2", [0, 1, 3, 5], [1, 2]),
    ],
)
def test_statements(statement, branches, generators, meshed, listed):
    outages, warning = listed(block(statement), meshed)
    assert (outage_rows(outages), warning) == ([(branches, generators)], "")


def test_names_of_contingencies(meshed, listed):
    names = ["'A / B' / comment", "two words", "'O'HARE~1'", "COMET", "\u2018CURLY ONE\u2019"]
    outages, _ = listed("".join(block("DISCONNECT BUS 3", name=name) for name in names), meshed)
    assert [outage.name for outage in outages] == ["A / B", "two words", "O'HARE~1", "COMET", "CURLY ONE"]


@pytest.mark.parametrize("model", ["ac", "dc"])
def test_what_is_not_applied_whole_is_unsolved_and_says_why(model, meshed, listed):
    text = block("OPEN BRANCH FROM BUS 1 TO BUS 2 CIRCUIT 9", name="GONE")
    text += block("REMOVE UNIT A FROM BUS 2 DISPATCH", "BUS 1 100", "END", "OPEN LINE 1 TO 2", name="PART")
    text += block("OPEN LINE 1 TO 2", name="FINE") + block("SET BUS 1 GENERATION TO 0 MW", name="SWING")
    text += "PARALLEL BRANCH IN SUBSYSTEM A\nEND\n" + block("DISCONNECT BUS 3", name="PARKED")
    outages, warning = listed(text, meshed)
    assert [entry.split(",")[0] for entry in warning.split("\n  ")[1:]] == [
        f"line {k}" for k in (2, 5, 14, 16, 18)
    ]
    n1 = gl.contingency_analysis(meshed, outages=outages, model=model, keep_voltages=True)
    assert n1.secure.tolist() == n1.converged.tolist() == [False, False, True, False, False, False]
    assert np.isnan(n1.voltage[~n1.secure]).all()
    assert n1.table.failure[0].endswith("1-2 has no circuit '9', only '1', '2'")
    assert "bus 1 is the slack" in n1.summary()["not_applied"][2] and "DISPATCH" in str(n1)
    hours = gl.contingency_batch(meshed, load_p_mw=[meshed.load_p_mw] * 3, outages=outages, model=model)
    assert (hours.secure == n1.secure).all() and hours.table.failure[2, 0] == n1.table.failure[0]


def test_an_outage_that_is_not_applied_has_no_margin(meshed):
    margins = gl.outage_margins(meshed, outages=[gl.Outage((0,), fault="mistyped"), gl.Outage((0,))])
    assert np.isnan(margins.lambda_max).tolist() == [True, False]


@pytest.mark.parametrize(
    ("statements", "loads", "units", "lost_mw"),
    [
        ("INCREASE BUS 3 LOAD BY 40 MW", [0, 0, 120 + 60j], [20, 30], 0),
        ("raise bus 3 load by 50 percent", [0, 0, 120 + 60j], [20, 30], 0),
        ("DECREASE BUS 'BUS 3' LOAD BY 25 %", [0, 0, 60 + 30j], [20, 30], 20),
        ("CHANGE BUS 3 LOAD BY -20 MW", [0, 0, 60 + 30j], [20, 30], 20),
        ("SET BUS 3 LOAD TO 0 MW", [0, 0, 0], [20, 30], 80),
        ("SET BUS 2 LOAD TO 15 MW", [0, 15, 80 + 40j], [20, 30], 0),
        ("SET BUS 3 LOAD TO 150 PERCENT\nREDUCE BUS 3 LOAD BY 20 MW", [0, 0, 100 + 50j], [20, 30], 20),
        ("MOVE 20 MW LOAD FROM BUS 3 TO BUS 2", [0, 20 + 10j, 60 + 30j], [20, 30], 0),
        ("MOVE 100 PERCENT LOAD FROM BUS 3 TO BUS 2\nDISCONNECT BUS 3", [0, 80 + 40j, 0], [20, 30], 0),
        ("INCREASE BUS 3 LOAD BY 40 MW\nREMOVE LOAD FROM BUS 3", [0, 0, 0], [20, 30], 120),
        ("REMOVE LOAD FROM BUS 3\nINCREASE BUS 3 LOAD BY 10 PERCENT", [0, 0, 0], [20, 30], 80),
        ("REMOVE LOAD FROM BUS 3\nSET BUS 3 LOAD TO 30 MW", [0, 0, 30], [20, 30], 80),
        ("SET BUS 2 GENERATION TO 100 MW", [0, 0, 80 + 40j], [40, 60], 0),
        ("REMOVE UNIT A FROM BUS 2\nINCREASE BUS 2 GENERATION BY 10 PERCENT", [0, 0, 80 + 40j], [0, 33], 0),
    ],
)
def test_changes_of_load_and_generation_give_the_edited_case(
    statements, loads, units, lost_mw, meshed, listed
):
    (outage,), warning = listed(block(statements), meshed)
    switched = meshed.without(branches=outage.branches, generators=outage.generators)
    expected = with_injections(switched, np.real([*loads, 0]), np.imag([*loads, 0]), [0, *units])
    for model, flow in (
        ("ac", gl.power_flow(expected).voltage),
        ("dc", np.exp(1j * np.radians(gl.dc_power_flow(expected).va_deg))),
    ):
        n1 = gl.contingency_analysis(
            meshed, outages=[outage, gl.Outage((0,))] * 2, model=model, keep_voltages=True
        )
        assert_allclose(n1.voltage[2], flow, atol=1e-7)
        assert_allclose(
            n1.voltage[1],
            gl.contingency_analysis(meshed, branches=[0], model=model, keep_voltages=True).voltage[0],
            atol=1e-7,
        )
        assert (n1.lost_load_mw[2], warning) == (pytest.approx(lost_mw), "")


def test_generation_cannot_be_set_where_the_outage_removes_the_units(meshed, listed):
    (outage,), _ = listed(block("REMOVE UNIT FROM BUS 2", "SET BUS 2 GENERATION TO 50 MW"), meshed)
    assert outage.fault.endswith("changes the generation at bus 2, and also removes its units")


def test_a_list_is_refused_by_a_network_whose_rows_have_moved(meshed, listed):
    outages, _ = listed(block("OPEN LINE 2 TO 3"), meshed)
    assert gl.contingency_analysis(meshed.with_branches([1], [3], x_pu=0.1), outages=outages).converged[0]
    with pytest.raises(gl.InputError, match="'X' was read for a network with other rows"):
        gl.contingency_analysis(meshed.replace(branch=meshed.branch[[0, 2, 3, 4, 5, 6]]), outages=outages)


def test_a_percentage_is_of_each_hours_load(meshed, listed):
    outages, _ = listed(block("INCREASE BUS 3 LOAD BY 50 PERCENT"), meshed)
    loads = np.outer([0.5, 1], meshed.load_p_mw)
    hours = gl.contingency_batch(meshed, load_p_mw=loads, outages=outages, keep_voltages=True)
    raised = gl.power_flow_batch(meshed, load_p_mw=1.5 * loads, load_q_mvar=1.5 * meshed.load_q_mvar)
    assert_allclose(hours.voltage[:, 0], raised.voltage, atol=1e-7)


def test_moved_generation_keeps_the_units_limits(listed):
    net = case("case24_ieee_rts")
    outages, _ = listed(block("MOVE 100 MW GENERATION FROM BUS 22 TO BUS 18"), net)
    n1 = gl.contingency_analysis(net, outages=outages)
    assert n1.table.outage[0] == "X: 100 MW of the generation at bus 22 moved to bus 18"
    assert n1.violations.iloc[0][["kind", "element", "value"]].tolist() == ["active limit", 22, 500]


@pytest.mark.parametrize("model", ["ac", "dc"])
def test_a_closed_branch_carries_and_is_judged(model, listed):
    sections = {"branch": [line(1, 2), line(1, 3), f"{line(2, 3)},0,50,0,0,0,0,0,0,0"]}
    net = raw(**sections)
    outages, _ = listed(
        block("OPEN LINE 1 TO 3", "CLOSE LINE FROM BUS 2 TO BUS 3") + block("OPEN LINE 1 TO 3"), net
    )
    n1 = gl.contingency_analysis(net, outages=outages, model=model)
    switched = edited(net, "branch", [1, 2], col.BR_STATUS, [0, 1])
    assert n1.max_loading[0] == pytest.approx(
        (gl.power_flow if model == "ac" else gl.dc_power_flow)(switched).loading[2]
    )
    assert (n1.lost_load_mw.tolist(), n1.violating[0]) == ([0, 80], True)


@pytest.mark.parametrize(
    ("text", "subsystems", "message"),
    [
        ("CONTINGENCY A\nDISCONNECT BUS 3\n", None, r"list.con: line 1: CONTINGENCY A has no END"),
        ("CONTINGENCY A\n" + block(), None, "line 1: CONTINGENCY A has no END"),
        (block("DISCONNECT BUS 9"), None, "no outage of triangle\n  line 2, .*: there is no bus 9"),
        ("SINGLE BRANCH IN SUBSYSTEM A", None, "line 1: the subsystem 'A' needs a .sub file"),
        ("SINGLE BRANCH IN SUBSYSTEM A", "SYSTEM B AREA 1 END", "list.sub has no subsystem 'A'"),
        (
            "SINGLE BRANCH IN SUBSYSTEM A",
            "SUBSYSTEM A\nKVRANGE 100\nEND",
            "list.sub: line 2: KVRANGE needs two",
        ),
        ("SINGLE BRANCH IN SUBSYSTEM A", "SUBSYSTEM A\nJOIN\nAREA 1\nEND", "list.sub: line 1: .* has no END"),
    ],
)
def test_refusals(text, subsystems, message, meshed, listed):
    with pytest.raises(gl.InputError, match=message):
        listed(text, meshed, subsystems)


@pytest.mark.parametrize(
    ("form", "selectors", "expected"),
    [
        ("SINGLE BRANCH IN", "AREA 1", [[0], [1], [2], [3], [4, 5, 6]]),
        ("SINGLE LINE IN", "BUS 1\nBUS 2", [[0], [3]]),
        ("SINGLE BRANCH IN", "JOIN\nBUSES 2 9\nKVRANGE 100 300\nEND", [[1]]),
        ("SINGLE BRANCH IN", "JOIN J BUS 1 BUS 3 ZONE 1 END", [[2]]),
        ("SINGLE BRANCH IN", "BUSES 2 3 KVRANGE 100 300", [[1]]),
        ("SINGLE TIE FROM", "BUS 3", [[1], [2], [4, 5, 6]]),
        ("DOUBLE TIE FROM", "BUS 3", [[1, 2], [1, 4, 5, 6], [2, 4, 5, 6]]),
        ("SINGLE UNIT IN", "BUS 2", [[1], [2]]),
        ("DOUBLE MACHINE IN", "OWNER 1", [[0, 1], [0, 2], [1, 2]]),
    ],
)
def test_automatic_forms(form, selectors, expected, meshed, listed):
    outages, warning = listed(
        f"{form} SUBSYSTEM 'a b'\nEND", meshed, f"SUBSYSTEM 'A B'\n{selectors}\nEND\nEND"
    )
    assert ([branches + generators for branches, generators in outage_rows(outages)], warning) == (
        expected,
        "",
    )


def test_automatic_forms_pass_over_what_is_skipped_or_out_of_service(meshed, listed):
    text = "SINGLE BRANCH IN SUBSYSTEM A\nSKIP\nFROM BUS 2 TO BUS 1 CKT 2\n2 3\nEND\nEND"
    outages, warning = listed(text, meshed.without(branches=[0]), "SUBSYSTEM A\nAREA 1\nBUS 77\nEND")
    assert [outage.name for outage in outages] == ["BRANCH 1-3:1", "BRANCH 1-2-3:T"]
    assert "list.sub, line 3, BUS 77: it selects no bus" in warning
    outages, _ = listed(block("DISCONNECT BUS 3") + text, meshed, "SUBSYSTEM A\nAREA 1\nEXCEPT\nEND")
    assert outages[1].fault.endswith("list.sub, line 3, EXCEPT: this selector is not supported")


def test_a_range_of_voltages_narrows_the_area_before_it(meshed, listed):
    net = edited(meshed, "bus", 2, col.BASE_KV, 69)
    assert outage_rows(listed("SINGLE BRANCH IN AREA 1 KVRANGE 100 500", net)[0]) == [([0], []), ([3], [])]


@pytest.mark.parametrize(
    ("statement", "section", "kept"),
    [
        ("LOAD B", "load", [0]),
        ("LOAD", "load", []),
        ("SHUNT 2", "fixed", [0]),
        ("SHUNT", "fixed", []),
        ("SWSHUNT", "switched", []),
    ],
)
def test_a_lost_load_or_shunt_gives_the_file_without_it(statement, section, kept, listed):
    sections = {
        "load": [load(3, 50, 30, "A"), load(3, 30, -5, "B")],
        "fixed": ["3,'1',1,1,10", "3,'2',1,2,-4"],
        "switched": ["3,1,0,1,1.02,0.99,0,100,'',5,8,5"],
    }
    net = raw(**sections)
    outages, warning = listed(block(f"REMOVE {statement} FROM BUS 3"), net)
    without = raw(**sections | {section: [sections[section][k] for k in kept]})
    for shunts in (False, True) if section == "switched" else (False,):
        study = gl.contingency_analysis(net, outages=outages, shunts=shunts, keep_voltages=True)
        assert_allclose(study.voltage[0], gl.power_flow(without).voltage, atol=1e-7)
    assert warning == ""


def test_loads_of_different_kinds_at_one_bus_are_not_guessed_at(listed):
    net = raw(load=[load(3, 50, 30, "A"), "3,'B',1,1,1,0,0,30,5"])
    assert "share of their sum" in listed(block("REMOVE LOAD A FROM BUS 3"), net)[0][0].fault


def test_a_case_without_identifiers_counts_circuits_and_units_from_1(listed):
    net = case("case24_ieee_rts")
    statements = (
        "OPEN LINE FROM BUS 21 TO BUS 15 CKT 2",
        "REMOVE UNIT 3 FROM BUS 1",
        "REMOVE SHUNT FROM BUS 6",
    )
    (outage,), warning = listed(block(*statements, "REMOVE LOAD 1 FROM BUS 3"), net)
    assert (outage.branches, outage.generators, warning) == ((25,), (2,), "")
    assert [loss[:5] for loss in outage.at_buses] == [(6, 0, 0, 0, -100), (3, 1, 1, 0, 0)]


def test_devices_sections_and_split_buses(devices, listed):
    outages = gl.load_outages(DATA / "devices.con", devices)
    assert outage_rows(outages[:5]) == [([0], [1]), ([2, 3], []), ([], []), ([], [2, 3]), ([5], [12])]
    assert [outage.name for outage in outages[5:8]] == ["BRANCH 1-2:1", "BRANCH 2-3:1", "BRANCH 5-3:1"]
    assert listed(block("OPEN LINE FROM BUS 3 TO BUS 1 CKT 2"), devices)[0][0].branches == (4,)
    assert len(listed("SINGLE UNIT IN KV 230", devices)[0]) == 2


@pytest.mark.filterwarnings("ignore:v33_go14. not modelled")
def test_a_real_list_whose_names_give_its_elements():
    net = gl.load(shared("files/v33_go14.raw"))
    outages = gl.load_outages(shared("files/v33_go14.con"), net)
    assert len(outages) == 24
    for outage in outages:
        kind, *ends, _ = outage.name.split("_")
        found = net.gen[outage.generators, :1] if kind == "G" else net.branch[outage.branches, :2]
        assert found.tolist() == [list(map(float, ends))]


@pytest.mark.parametrize("command", ["contingency", "margin"])
def test_commands_take_lists_and_names(command, capsys):
    chosen = ["--branches", "t2-4-1, 1-2:1+4,0-1", "--generators", "STATCOM"]
    assert (
        main(
            [
                command,
                str(EXAMPLES / "valley.raw"),
                "--outages",
                str(EXAMPLES / "valley.con"),
                *chosen,
                "--json",
            ]
        )
        == 0
    )
    text = json.dumps(json.loads(capsys.readouterr().out))
    for part in (
        "MILL CAPACITOR: shunt at bus 6",
        "BRANCH 2-7:1",
        "'T2-4-1'",
        "'GRID - NORTH' + branch 4",
        "'STATCOM'",
    ):
        assert part in text
