"""What a RAW file says beside the network: solver settings, areas, emergency limits and fixed loads."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import gridlane as gl
from gridlane.io.psse import read_raw
from raw_files import assert_same, buses, raw, read, text, three_windings, unit

SWITCHED = ["2,'1',1,0,1,1.02,0.98,0,0,100,'',0,1,8,10", "3,'1',2,0,1,1.0,1.0,0,0,100,'',0,1,1,50"]


@pytest.mark.parametrize(
    ("setting", "field"),
    [("ACTAPS=2", "default_taps"), ("SWSHNT=1", "default_shunts"), ("PHSHFT=1", "default_phase_shifters")],
)
def test_the_solver_line_gives_the_default_controls(setting, field):
    net = raw(35, system=[f"SOLVER, FNSL, {setting}"])
    for other in ("default_taps", "default_shunts", "default_phase_shifters"):
        assert getattr(net, other) == (other == field)


def test_a_solver_line_may_let_only_continuous_shunts_move():
    assert raw(35, system=["SOLVER, FNSL, SWSHNT=2"], switched=SWITCHED).switched_shunts[:, 0] == [3]


@pytest.mark.parametrize("name", ["case.m", "case.mat", "case.pickle"])
def test_the_planners_data_is_read_and_saved(tmp_path, name):
    net = raw(
        35,
        system=["SOLVER, FNSL, ACTAPS=1"],
        bus=[*buses()[:2], "3,'C',115,1,7,4,9,1,0,1.05,0.95,1.08,0.92"],
        load=["3,'1',1,1,1,60,10,0,0,0,0,1,1", "3,'2',1,1,1,20,10,0,0,0,0,1,0"],
        area=["1,1,80,10,'NORTH'", "7,0,-80,10,'SOUTH'"],
        transformer=three_windings(),
    )
    if name.endswith("pickle"):
        net = pickle.loads(pickle.dumps(net))
    else:
        gl.save(net, tmp_path / name)
        net = gl.load(tmp_path / name)
    assert (net.source_tool, net.title_lines, net.default_taps) == ("psse", ("title", "title"), True)
    assert (net.base_kv[2], net.areas[2], net.zones[2], net.bus_owners[2]) == (115, 7, 4, 9)
    assert_array_equal(net.emergency_vm_limits, [[0, 0], [0, 0], [0.92, 1.08], [0, 0]])
    assert_array_equal(net.fixed_load_shares, [[0, 0], [0, 0], [0.25, 0.5], [0, 0]])
    assert_array_equal(net.area_schedules, [[1, 80], [7, -80]])
    assert net.area_names == ("NORTH", "SOUTH")
    assert_array_equal(net.three_winding_rows, [[3, 4, 5]])


def test_area_interchange_that_is_on_is_refused():
    given = {"system": ["SOLVER, FNSL, AREAIN=1"], "bus": buses((3, 2, 1)), "gen": [unit(1), unit(2)]}
    with pytest.raises(gl.InputError, match=r'interchange.*line \d+.*ignore="interchange"'):
        raw(35, area=["1,2,80,1"], **given)
    assert "keep their schedules" in read(35, area=["1,2,80,1"], ignore="interchange", **given)[1]
    assert_same(raw(35, area=["1,1,80,1", "2,0,-80,1"], **given), raw(bus=given["bus"], gen=given["gen"]))


def test_the_largest_double_is_no_limit():
    huge = "1.7976931348623157E308"
    net = raw(
        gen=[f"1,'1',0,0,{huge},-{huge},1,0,100,0,1,0,0,1,1,100,{huge},-{huge}"],
        branch=[f"1,2,'1',0,0.1,0,{huge}", "2,3,'1',0,0.1,0,Infinity"],
    )
    assert_array_equal(net.gen[0, [3, 4, 8, 9]], [np.inf, -np.inf] * 2)
    assert_array_equal(net.branch[:, 5], [0, 0])


def test_a_file_cut_at_any_place_is_refused_or_whole():
    whole = text(35, switched=SWITCHED).encode()
    for end in range(len(whole)):
        try:
            net = read_raw(whole[:end], "cut")
        except gl.InputError:
            continue
        assert (len(net.branch), len(net.switched_shunts)) == (3, 2)
    assert len(read_raw(whole.removesuffix(b"Q\n"), "whole").branch) == 3
