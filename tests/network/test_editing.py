"""Adding buses, branches and generators, and what follows the rows of a table through `replace`."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gridlane as gl
from gridlane.network import columns as col
from raw_files import buses, line, raw, three_windings, transformer, unit
from support import case, pypower_voltage

NET = case("case14")
REGULATING = "1,0,0,200,0,0,1,3,1.1,0.9,1.02,1.0,33"


def test_a_project_equals_the_same_tables_in_pypower():
    after = (
        NET.with_buses([90, 91], base_kv=230, names=["NEW", "TOWN"], like=4, load_p_mw=[0, 20])
        .with_branches([4, 90], [90, 91], r_pu=0.01, x_pu=[0.1, 0.05], tap_ratio=[0, 0.98], rating_mva=300)
        .with_generators([90], p_mw=50, vm_pu=1.03)
    )
    assert_array_equal(after.bus[:14], NET.bus)
    assert_array_equal(after.branch[20:, [0, 1, 3, 5, 8]], [[4, 90, 0.1, 300, 0], [90, 91, 0.05, 300, 0.98]])
    assert after.bus_names[14:] == ("NEW", "TOWN") and len(after.gencost) == 6
    flow = gl.power_flow(after, q_limits=True)
    assert flow.vm_pu[14] == pytest.approx(1.03)
    assert_allclose(gl.power_flow(after).voltage, pypower_voltage(after), atol=1e-7)


def test_a_new_bus_is_like_another():
    net = raw(bus=[*buses()[:2], "3,'C',115,1,7,4,9,1,0,1.05,0.95,1.08,0.92"]).with_buses([8], like=3)
    assert (net.base_kv[3], net.areas[3], net.zones[3], net.bus_owners[3]) == (115, 7, 4, 9)
    assert [*net.bus[3, [col.VMIN, col.VMAX]], *net.emergency_vm_limits[3]] == [0.95, 1.05, 0.92, 1.08]


def test_a_star_point_gives_up_its_number():
    net = raw(transformer=three_windings())
    after = net.with_buses([11], like=1)
    assert (net.bus_ids[3], after.bus_ids[4], after.bus_names[3]) == (11, 11, "star 1-2-3")
    assert_allclose(gl.power_flow(after).voltage[:4], gl.power_flow(net).voltage)


def test_circuits_and_units_take_the_next_free_number():
    net = raw().with_branches([2, 2, 1], [1, 1, 2], x_pu=0.1, circuit=[None, "2", None])
    assert net.circuit_ids[3:] == ("3", "2", "4")
    assert net.with_generators([1, 1, 2]).unit_ids == ("1", "2", "3", "1")
    assert NET.with_branches([2], [1], x_pu=0.1).without(branches="1-2:2").branch[-1, col.BR_STATUS] == 0


def test_the_columns_of_a_table_of_lines_go_by_its_index():
    table = pd.DataFrame({"a": [1, 2], "b": [3, 9], "x": [0.1, 0.2], "name": ["P", "Q"]}, index=[7, 3])
    net = NET.with_branches(table.a, table.b, x_pu=table.x.sort_index(), names=table.name)
    assert (net.branch[20:, col.BR_X].tolist(), net.branch_names[20:]) == ([0.1, 0.2], ("P", "Q"))


def test_a_fixed_unit_stays_fixed_beside_one_that_holds_the_voltage():
    net = NET.with_generators([4], q_mvar=5, q_min_mvar=-50, q_max_mvar=50).with_generators([4], vm_pu=1.04)
    flow = gl.power_flow(net)
    assert (flow.gen_q_mvar[5], flow.vm_pu[3]) == pytest.approx((5, 1.04))


@pytest.mark.parametrize(
    ("edit", "cause"),
    [
        (lambda net: net.with_buses([2], like=1), "has a bus 2 already"),
        (lambda net: net.with_buses([8, 8], like=1), "bus 8 appears twice"),
        (lambda net: net.with_buses([8]), "needs base_kv"),
        (lambda net: net.with_buses([8], like=1, names=["A", "B"]), "one text or 1"),
        (lambda net: net.with_branches([1], [8], x_pu=0.1), "no bus 8"),
        (lambda net: net.with_branches([1], [1], x_pu=0.1), "to itself"),
        (lambda net: net.with_branches([1], [4], x_pu=0.1), "isolated"),
        (lambda net: net.with_branches([2], [1], x_pu=0.1, circuit=1), "circuit '1' between buses 1 and 2"),
        (lambda net: net.with_branches([2], [1], x_pu=np.nan), "x_pu holds NaN"),
        (lambda net: net.with_branches([2], [1], x_pu=0.1, rating_mva=-1), "rating_mva must be zero or more"),
        (lambda net: net.with_generators([2], vm_pu=1.0), "the plant at bus 2 holds bus 3"),
        (lambda net: net.with_generators([3], vm_pu=0), "VG is 0"),
    ],
)
def test_an_impossible_addition_is_refused(edit, cause):
    with pytest.raises(gl.InputError, match=cause):
        edit(raw(bus=buses((3, 2, 1, 4)), gen=[unit(1), unit(2, holds=3)]))


@pytest.mark.parametrize("blocks", [1, 2])
def test_costs_and_fuels_follow_their_generators(blocks):
    costs = np.vstack([NET.gencost + 100 * block * (np.arange(7) > 3) for block in range(blocks)])
    net = NET.replace(gencost=costs, extra_fields={"genfuel": tuple("abcde")})
    edited = net.replace(gen=net.gen[[2, 0, 1]])
    assert_array_equal(edited.gencost, costs[[2, 0, 1, 7, 5, 6][: 3 * blocks]])
    assert edited.extra_fields["genfuel"] == tuple("cab")


def test_costs_follow_units_that_change_places_at_one_bus():
    net = NET.with_generators([4, 4], p_max_mw=[10, 20], cost_per_mwh=[1, 2])
    assert net.replace(gen=net.gen[[0, 1, 2, 3, 4, 6, 5]]).gencost[5:, col.COST].tolist() == [2, 1]


def test_a_generator_that_is_inserted_takes_no_others_cost():
    net = NET.replace(gen=np.vstack([NET.with_generators([4]).gen[5], NET.gen]))
    assert_array_equal(net.gencost[1:], NET.gencost)
    with pytest.raises(gl.InputError, match="cost"):
        gl.optimal_power_flow(net, "cost", method="dc")


def test_interfaces_follow_their_branches():
    net = NET.replace(
        extra_fields={"if": {"map": np.array([[1, -3], [1, 1], [2, 20]]), "lims": [[1, -9, 9]]}}
    )
    assert_array_equal(net.replace(branch=net.branch[:0:-1]).extra_fields["if"]["map"], [[1, -18], [2, 1]])


def test_a_transformer_that_moves_to_a_new_bus_keeps_its_control():
    net = raw(branch=[line(1, 2)], transformer=transformer(2, 3, REGULATING))
    bus, branch = np.vstack([net.bus, net.bus[1]]), np.vstack([net.branch, net.branch[0]])
    bus[-1, col.BUS_I] = branch[1, col.F_BUS] = 4
    branch[-1, :2] = 2, 4
    after = net.replace(bus=bus, branch=branch)
    assert after.circuit_ids == ("1", "T", "") and after.branch_controls[:, col.CONTROL].tolist() == [0, 1, 0]


def test_an_edit_that_does_not_show_which_row_is_which_is_refused():
    net = raw(branch=[line(1, 2, "A"), line(1, 2, "B", "0.01,0.2"), line(2, 3), line(1, 3)])
    uprated, replaced, split = net.branch[1:].copy(), net.branch[[0, 1, 3, 2]], net.branch[[0, 1, 2, 3, 3]]
    uprated[0, col.RATE_A] = replaced[3, col.RATE_A] = 300
    split[2, [col.T_BUS, col.BR_X]] = 1, 0.05
    for table in (uprated, replaced, split):
        with pytest.raises(gl.InputError, match=r"which row is which.* circuit_ids"):
            net.replace(branch=table)
    assert net.replace(branch=uprated, circuit_ids=["B", "1", "1"]).circuit_ids[0] == "B"


def test_random_edits_are_followed_or_refused():
    net, random, followed = case("case118"), np.random.default_rng(1), 0
    net = net.replace(branch_names=list(map(str, range(186))))
    for _ in range(100):
        rows = random.permutation(186)[: random.integers(170, 187)]
        rows = np.sort(rows) if random.random() < 0.5 else rows
        table = net.branch[rows]
        table[random.random(len(rows)) < 0.1, col.BR_STATUS] = 0
        try:
            found = np.array(net.replace(branch=table).branch_names, int)
        except gl.InputError:
            continue
        assert_array_equal(net.branch[found], net.branch[rows])  # identical circuits may change places
        followed += 1
    assert followed > 50


def test_removing_a_held_bus_is_refused():
    net = raw(bus=buses((3, 1, 1, 1)), transformer=transformer(2, 3, REGULATING.replace(",1,3,", ",1,4,")))
    with pytest.raises(gl.InputError, match='ignore="controls"'):
        net.replace(bus=net.bus[:3])
    with pytest.warns(gl.InputWarning, match="locked"):
        assert net.replace(bus=net.bus[:3], ignore="controls").branch_controls is None


@pytest.mark.parametrize(
    ("table", "column", "value", "cause"),
    [("bus", col.PD, np.nan, "PD"), ("bus", col.BUS_TYPE, 7, "BUS_TYPE"), ("gen", col.VG, 0, "VG")],
)
def test_new_values_in_the_same_rows_are_checked(table, column, value, cause):
    edited = getattr(NET, table).copy()
    edited[1, column] = value
    with pytest.raises(gl.InputError, match=cause):
        NET.replace(**{table: edited})


def test_a_row_that_is_edited_in_place_keeps_its_data():
    moved = NET.gen.copy()
    moved[2, [col.GEN_BUS, col.VG]] = 2, 1.045
    assert_array_equal(NET.replace(gen=moved).gencost, NET.gencost)


def test_controls_follow_renumbered_buses():
    devices = gl.load(Path(__file__).parents[1] / "io/data/devices.raw")
    bus, gen, branch = devices.bus.copy(), devices.gen.copy(), devices.branch.copy()
    for numbers in (bus[:, :1], gen[:, :1], branch[:, :2]):
        numbers += 1
    renumbered = devices.replace(bus=bus, gen=gen, branch=branch)
    flows = [gl.power_flow(net, taps=True, shunts=True) for net in (devices, renumbered)]
    assert len(flows[0].moves) > 0
    assert_allclose(flows[1].voltage, flows[0].voltage)
    assert renumbered.bus_devices[:, col.DEVICE_BUS].tolist() == [4, 5, 4, 5]


def test_a_removed_bus_takes_its_shunts_along_and_locks_what_held_it():
    net = raw(
        switched=[f"{bus},1,0,1,1.02,0.99,{held},100,'',5,8,5" for bus, held in ((2, 0), (3, 2), (3, 0))]
    )
    with pytest.warns(gl.InputWarning, match="locked"):
        smaller = net.replace(bus=net.bus[[0, 2]], branch=net.branch[2:], ignore="controls")
    assert smaller.switched_shunts[:, :2].tolist() == [[3, 3]]
    assert len(smaller.bus_device_ids) == 3
