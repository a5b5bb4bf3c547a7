"""The control data of RAW files, as the tables of docs/controls.md."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose

import gridlane as gl
from gridlane.network import columns as col
from raw_files import RATINGS, line, raw, read, three_windings, transformer

RANGE = [col.SETTING_MIN, col.SETTING_MAX, col.POSITIONS]


def winding(code=1, held=3, limits="1.1,0.9", band="1.02,0.98", rest="17", ratio="1.0,0"):
    return f"{ratio},0,100,0,0,{code},{held},{limits},{band},{rest}"


def control(*arguments, **given):
    return raw(transformer=transformer(2, 3, winding(*arguments, **given))).branch_controls[3]


@pytest.mark.parametrize("held", [2, -2, 3, -3, -4, 5])
def test_the_direction_is_the_one_in_which_the_voltage_answers(held):
    """Bus 4 hangs on the winding's own side, and bus 5 on the other."""
    bus = [f"{k},'',230,{3 if k == 1 else 1}" for k in range(1, 6)]
    branch = [line(1, 2), line(1, 3), line(2, 4), line(3, 5)]
    net, raised = (
        raw(bus=bus, branch=branch, transformer=transformer(2, 3, winding(held=held, ratio=ratio)))
        for ratio in ("1.0,0", "1.01,0")
    )
    change = (gl.power_flow(raised).vm_pu - gl.power_flow(net).vm_pu)[abs(held) - 1]
    assert net.branch_controls[4, [col.HELD_BUS, col.DIRECTION]].tolist() == [abs(held), np.sign(change)]


@pytest.mark.parametrize(
    ("codes", "first", "limits", "second"),
    [
        ("1", "1.0,0", "1.1,0.9", "1.05"),
        ("2", "230,0", "253,207", "241.5"),
        ("3", "1.15,200", "1.265,1.035", "1.05"),
    ],
)
def test_the_range_is_in_the_unit_of_the_ratio_and_divided_by_the_second(codes, first, limits, second):
    net = raw(transformer=transformer(2, 3, winding(limits=limits, ratio=first), second, f"{codes},1,1"))
    assert_allclose(net.branch_controls[3, RANGE], [0.9 / 1.05, 1.1 / 1.05, 17])


def test_kinds_bands_and_compensation():
    assert control(rest="17,0,0.01,0.03").tolist() == [
        1,
        3,
        0.98,
        1.02,
        0.9,
        1.1,
        17,
        -1,
        0.01,
        0.03,
        0,
        0,
        0,
    ]
    assert control(2, 0, band="20,-5", rest="")[:7].tolist() == [col.ON_MVAR, 0, -5, 20, 0.9, 1.1, 33]
    assert control(3, 0, "30,-20", "60,50")[:7].tolist() == [col.ON_MW, 0, 50, 60, -20, 30, 0]


@pytest.mark.parametrize(("version", "node", "last"), [(35, "0,", ""), (35, "", ",0,0"), (36, "0,", "")])
def test_later_versions_have_more_ratings_and_perhaps_a_node(version, node, last):
    first = f"1.0,0,0,{RATINGS},1,3,{node}1.1,0.9,1.02,0.98,17,0,0,0{last}"
    assert_allclose(raw(version, transformer=transformer(2, 3, first)).branch_controls[3], control())


def test_each_of_three_windings_may_move():
    net = raw(transformer=three_windings(winding(held=-2), winding(held=2), winding(3, 0, "9,-9", "5,4")))
    found = net.branch_controls[3:, [col.CONTROL, col.HELD_BUS, col.DIRECTION]]
    assert found.tolist() == [[1, 2, -1], [1, 2, 1], [3, 0, 0]]


def test_a_correction_table_gives_the_impedance_of_a_file_stored_at_another_tap():
    table = ["4,1.1,0.8,0.9,1.3,1.0,1.0"]
    net, moved = (
        raw(transformer=transformer(2, 3, winding(rest="17,4", ratio=ratio), "1.05"), correction=table)
        for ratio in ("1.025,0", "0.95,0")
    )
    points = net.impedance_tables[net.impedance_tables[:, 0] == net.branch_controls[3, col.TABLE]]
    old, new = np.interp([net.branch[3, col.TAP], moved.branch[3, col.TAP]], points[:, 1], points[:, 2])
    assert_allclose([old, new], [0.95, 1.15])
    assert_allclose(net.branch[3, col.BR_X] * new / old, moved.branch[3, col.BR_X])


@pytest.mark.parametrize("code", [0, -1, -3])
def test_a_control_that_the_file_locks_is_no_omission(code):
    assert raw(transformer=transformer(2, 3, winding(code))).branch_controls is None


@pytest.mark.parametrize(
    ("odd", "cause"),
    [
        *[({"code": code}, "unknown mode") for code in (4, 9, "X")],
        *[({"held": held}, "missing") for held in (0, 99, "'NAME'")],
        *[({"band": band}, "band") for band in ("0.98,1.02", "235,225", "high,low", "0,0")],
        *[({"limits": limits}, "range") for limits in ("0.9,1.1", "1,1", "1.1,0", "253,207")],
        *[({"rest": rest}, "positions") for rest in ("0", "1", "1e9")],
    ],
)
def test_odd_tap_data_lock_that_tap_alone(odd, cause):
    both = transformer(2, 3, winding(**odd)) + transformer(1, 2, winding(held=2))
    net, warning = read(transformer=both)
    assert net.branch_controls[3:, col.CONTROL].tolist() == [0, 1]
    assert cause in warning
    assert "(1, at line 19): locked" in warning


def shunt(blocks, mode=1, order=0, band="1.02,0.98", held=0, status=1):
    return f"3,{mode},{order},{status},{band},{held},100,'',12,{blocks}"


def levels(*arguments, **given):
    row = raw(switched=[shunt(*arguments, **given)]).switched_shunts[0]
    return row[col.LEVELS :][: int(row[col.LEVEL_COUNT])].tolist()


def test_the_levels_of_a_switched_shunt():
    assert levels("2,-10, 2,10, 3,15") == [-20, -10, 0, 10, 20, 35, 50, 65]
    assert levels("2,-10, 2,10, 3,15", mode=2) == [-20, 65]
    assert levels("1,5, 0,0, 1,7") == [0, 5]
    sums = {-7 * a + 10 * b + 15 * c for a, b, c in itertools.product(range(2), range(3), range(2))}
    assert levels("1,-7, 2,10, 1,15", order=1) == sorted(sums)


def test_a_hundred_million_combinations_are_thinned():
    found = levels(",".join(f"9,{np.pi**k / 100}" for k in range(8)), order=1)
    assert len(found) <= 501
    assert (found[0], found[-1]) == (0, pytest.approx(0.09 * sum(np.pi**k for k in range(8))))


@pytest.mark.parametrize(
    ("version", "record"),
    [
        (33, shunt("2,6,1,9", held=2)),
        (33, "3,1,1.02,0.98,2,100,'',12,2,6,1,9"),
        (35, "3,'A',1,0,1,1.02,0.98,2,0,100,'',12,1,2,6,0,4,50,1,1,9"),
        (36, "3,'A',1,0,1,1.02,0.98,2,0,100,'',12,1,2,6,1,1,9"),
        (36, "3,'A',1,0,1,1.02,0.98,2,0,100,'',12,'BANK',1,2,6,1,1,9"),
    ],
)
def test_every_layout_of_a_switched_shunt(version, record):
    net = raw(version, switched=[record])
    assert net.switched_shunts.tolist() == [[3, 2, 0.98, 1.02, 0, 12, 0, 4, 0, 6, 12, 21]]
    assert net.bus[2, col.BS] == 12


@pytest.mark.parametrize(
    "odd", [{"mode": 3}, {"mode": "X"}, {"held": 9}, {"band": "0.9,1.1"}, {"blocks": ""}, {"blocks": "-2,5"}]
)
def test_an_odd_shunt_keeps_its_value(odd):
    net, warning = read(switched=[shunt(**{"blocks": "2,6"} | odd), shunt("1,5"), shunt("1,5", mode=0)])
    assert (len(net.switched_shunts), net.bus[2, col.BS]) == (1, 36)
    assert "(1, at line 28): locked" in warning


def old_file(*adjustment, angle=0):
    bus = [f"{k},{3 if k == 1 else 1},0,0,0,0,1,1,0,'B',230,1" for k in (1, 2, 3)]
    branch = [line(1, 2), f"2,-3,'A',0.01,0.1,0,0,0,0,0.97,{angle}"]
    return read(23, "0 100.0", bus=bus, branch=branch, adjustment=adjustment, correction=["1,0.9,2,1.1,1"])


@pytest.mark.parametrize(
    ("record", "expected"),
    [
        ("2,3,'A',3,1.1,0.9,1.02,0.98,0.01", [1, 3, 0.98, 1.02, 0.9, 1.1, 21, -1]),
        ("3,2,'A',2,1.1,0.9,1.02,0.98,0.03", [1, 2, 0.98, 1.02, 0.91, 1.09, 7, 1]),
        ("2,3,'A',0,1.1,0.9,20,-20,0", [2, 0, -20, 20, 0.9, 1.1, 0, 0]),
        ("2,3,'A',0,30,-30,55,45,1", [3, 0, 45, 55, -30, 30, 0, 0]),
    ],
)
def test_adjustment_records(record, expected):
    net, warning = old_file(record)
    assert_allclose(net.branch_controls[1, :8], expected)
    assert warning == ""


def test_adjustment_records_that_move_nothing():
    net, warning = old_file("2,3,'A',3,1.1,0.9,1.02,0.98,0.01,1,0", "1,2,'1',2,1.1,0.9,1.02,0.98")
    assert net.branch_controls is None
    assert net.branch[1, col.BR_X] == pytest.approx(0.165)
    assert "name no transformer (1, at line 14)" in warning
