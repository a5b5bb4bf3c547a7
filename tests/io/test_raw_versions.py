"""One circuit in each version of RAW, and in RAWX."""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import gridlane as gl
from gridlane.io.psse import read_raw, read_rawx
from gridlane.network import columns as col
from raw_files import RATINGS, assert_same, line, load, raw, read, text, transformer, unit
from support import shared

pytestmark = pytest.mark.filterwarnings("ignore::gridlane._base.errors.InputWarning")

DATA = Path(__file__).parent / "data"
OLD_BRANCHES = [
    f"{ends},'1',0.01,0.1,0,100,0,0,{tap},0,0,0,0,0,1"
    for ends, tap in (("1,2", 0), ("2,3", 0.95), ("1,3", 0))
]
OLD_SHUNT = ["2,0,1.1,0.9,0,15.0,1,15.0"]


def plain():
    fixed = ["2,'1',1,0,15", "3,'1',1,0,10"]
    return raw(branch=[line(1, 2), line(1, 3)], transformer=transformer(2, 3, "0.95"), fixed=fixed)


@pytest.mark.parametrize(("heading", "name"), [("0  100.0", "'7'"), ("0, 100, 23", "'A B'"), ("0,100", "AB")])
def test_version_23(heading, name):
    bus = [f"{start},1,1.0,0.0,{name},230,1" for start in ("1,3,0,0,0,0", "2,1,0,0,0,0", "3,1,80,40,0,10")]
    assert_same(raw(23, heading, bus=bus, branch=OLD_BRANCHES, switched=OLD_SHUNT), plain())


@pytest.mark.parametrize("heading", ["0,100.0", "0,100,26", "0 100 / PSS/E-26.2"])
def test_version_26(heading):
    bus = ["1,'A',230,3,0,0,1,1,1.0,0,1", "2,'B',230,1,0,0,1,1,1.0,0,1", "3,'C',230,1,0,10,1,1,1.0,0,1"]
    branch = [record + ",0.0,1,1.0" for record in OLD_BRANCHES]
    assert_same(raw(26, heading, bus=bus, branch=branch, switched=OLD_SHUNT), plain())


def test_bus_names_that_are_numbers_do_not_make_it_version_23():
    assert_same(
        raw(33, "0,100", bus=[f"{k},{k},230,{3 if k == 1 else 1},1,1,1,1.0,0" for k in (1, 2, 3)]), raw()
    )


def test_version_36_has_names_rating_sets_a_bypass_and_droop_control():
    machine = unit(2, 20) + ",0,100,0,1,0,0,1,1,100,99,0,0,1,1,0,1,0,1,0,1,0,1.0,'DROOP','HYDRO 1'"
    branch = [f"1,2,'{k}',0.01,0.1,0,'LINE {k}',{RATINGS},0,0,0,0,1,{k},1,0.0" for k in (0, 1)]
    net, warning = read(
        36,
        ignore="droop",
        bus=["1,'A',230,3", "2,'B',230,2", "3,'C',230,1"],
        droop=["'DROOP',1,2"],
        gen=[unit(1), machine],
        ratings=["'SET','',120,130,140"],
        branch=branch,
        switch=["2,3,'1',0.0001,'SET',1,1,1,2,'BREAKER'"],
        loadtype=["'RES','HOMES'"],
    )
    assert (net.gen_names, net.branch_names) == (("", "HYDRO 1"), ("LINE 0", "LINE 1", "BREAKER"))
    assert net.branch[:, [col.BR_X, col.RATE_A]].tolist() == [[0.1, 100], [1e-4, 100], [1e-4, 120]]
    assert np.ptp(gl.power_flow(net).va_deg) < 1e-6
    assert "droop control (1, 20 MW" in warning


def test_a_metered_end_in_the_place_of_the_bypass_flag_bypasses_nothing():
    branch = [f"{ends},'1',0.01,0.1,0,'',{RATINGS},0,0,0,0,1,1,0.00,1" for ends in ("1,2", "2,3", "1,3")]
    assert_same(raw(36, branch=branch), raw())


def test_comments_that_agree_at_both_ends_overrule_the_order():
    sections = {"BUS": ["1,'A',230,3", "3,'C',230,1"], "LOAD": [load(3, 80, 40)], "GENERATOR": [unit(1)]}
    sections |= {"BRANCH": [line(1, 3)], "SWITCHED SHUNT": ["3,0,0,1,1,1,0,100,'',7"], "FACTS DEVICE": []}
    lines, names = ["0,100,36", "", "", "0"], [*sections, ""]
    for k, records in enumerate(sections.values()):
        lines += [*records, f"0 / END OF {names[k]} DATA, BEGIN {names[k + 1]} DATA"]
    net = read_raw("\n".join([*lines, "Q"]).encode(), "t")
    assert (len(net.branch), net.bus[1, col.BS], net.unit_ids) == (1, 7, ("1",))


def test_one_wrong_comment_does_not():
    lines = text(fixed=["2,'1',1,0,15"]).split("\n")
    lines[8], lines[10] = "0 / END OF LOAD DATA, BEGIN GENERATOR DATA", "0 / END OF FIXED SHUNT DATA"
    assert read_raw("\n".join(lines).encode(), "t").bus[1, col.BS] == 15


def test_ic_1_is_read_if_the_case_is_whole():
    assert_same(raw(33, "1,100,33"), raw())
    with pytest.raises(gl.InputError, match=r"line 11, branch data: I is 2.*IC is 1"):
        raw(33, "1,100,33", bus=["1,'A',230,3"], load=[])


def test_rawx_gives_the_network_of_the_same_raw_file():
    ours, other = (
        gl.load(DATA / f"devices.{suffix}").replace(title_lines=()).to_matpower()
        for suffix in ("raw", "rawx")
    )
    assert (
        ours.keys()
        == other.keys()
        >= {"branch_controls", "switched_shunts", "impedance_tables", "split_from"}
    )
    for key, value in ours.items():
        np.testing.assert_array_equal(other[key], value, key)


def rawx(**changes):
    tables = {
        "bus": {"fields": ["IDE", "ibus"], "data": [[3, 1], [None, 2]]},
        "acline": {"fields": ["ibus", "jbus", "xpu", "ckt"], "data": [[1, 2, 0.1]]},
    }
    return json.dumps({"network": tables | changes}).encode()


@pytest.mark.parametrize("name", ["case.rawx", "case.json", "case.raw"])
def test_rawx_is_known_by_its_contents_and_needs_few_fields(name, tmp_path):
    (tmp_path / name).write_bytes(rawx(solver={"fields": ["method", "varlim"], "data": ["FNSL", -1]}))
    net = gl.load(tmp_path / name)
    assert (net.base_mva, net.branch[0, :4].tolist(), net.default_q_limits) == (100, [1, 2, 0, 0.1], False)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b'{"network":\n {"bus": [}}', "line 2, column 11: it is no JSON"),
        (b"[1]", "under 'network'"),
        (b"[" * 100_000, "nested too deeply"),
        (rawx(bus={"data": [[1]]}), "'bus' must have a list of 'fields'"),
        (
            rawx(load={"fields": ["ibus"], "data": [[2], [2, 5]]}),
            "row 2 of 'load' must be a list of at most 1",
        ),
        (rawx(load={"fields": ["ibus", "pl"], "data": [[2, "much"]]}), "row 1 of 'load': pl is 'much'"),
        (
            rawx(load={"fields": ["ibus"], "data": [[7]]}),
            "row 1 of 'load': ibus is 7, which is not in the bus",
        ),
    ],
    ids=range(7),
)
def test_rawx_refusals_name_the_place(data, message):
    with pytest.raises(gl.InputError, match=message):
        read_rawx(data, "t")


@pytest.mark.parametrize(
    ("name", "tolerance"),
    [
        ("v33_activsg2000.raw", 1e-4),
        ("v23_wscc9.raw", 1e-5),
        ("v35_ieee14.rawx", 1e-5),
        ("v34_ieee14_pst.raw", 1e-5),
    ],
)
def test_real_files_give_back_their_stored_voltages_from_a_flat_start(name, tolerance):
    net = gl.load(shared(f"files/{name}"))
    flow = gl.power_flow(net, start="flat")
    assert_allclose(flow.vm_pu, net.bus[:, col.VM], rtol=0, atol=tolerance)
    assert_allclose(flow.va_deg, net.bus[:, col.VA], rtol=0, atol=100 * tolerance)
