"""What labels and masks may be, and which are refused."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import gridlane as gl
from support import case

NET = case("case14")
LOADS = np.outer([0.8, 1.0, 1.3], NET.load_p_mw)
TIMES = pd.date_range("2024-03-01 06:00", periods=3, freq="h")


def losses(**inputs):
    return gl.power_flow_batch(NET, threads=1, **inputs).loss_mw


@pytest.mark.parametrize(
    "labels",
    [NET.bus_ids * 1.0, NET.bus_ids.astype(str), NET.bus_names, [f"Bus {bus}" for bus in NET.bus_ids]],
    ids=["floats", "digits", "names", "words"],
)
def test_the_forms_of_a_bus_label(labels):
    frame = pd.DataFrame(LOADS, columns=labels).iloc[:, ::-1]
    expected = losses(load_p_mw=LOADS)
    assert_array_equal(losses(load_p_mw=frame), expected)
    assert_array_equal(losses(load_p_mw=frame.convert_dtypes()), expected)
    assert_array_equal(losses(load_p_mw=frame.to_dict("list")), expected)
    assert_array_equal(losses(load_p_mw=[row for _, row in frame.iterrows()]), expected)


def test_default_labels_go_by_position_and_so_does_unknown_text():
    assert_array_equal(losses(load_p_mw=pd.DataFrame(LOADS)), losses(load_p_mw=LOADS))
    with pytest.raises(gl.InputError, match=r"there is no bus 'a'.*to_numpy"):
        losses(load_p_mw=pd.DataFrame(LOADS, columns=list("abcdefghijklmn")))


def test_buses_numbered_from_zero_in_another_order():
    bus = [[2, 3, 0, 0], [0, 1, 0, 0], [1, 1, 0, 0]]
    net = gl.Network(100, bus, [[2, 0, 0, 99, -99, 1]], [[2, 0, 0.01, 0.1], [0, 1, 0.01, 0.1]])
    expected = gl.power_flow_batch(net, load_p_mw=[0, 10, 40]).loss_mw
    assert gl.power_flow_batch(net, load_p_mw=pd.Series([10, 40, 0]).rename_axis("bus")).loss_mw == expected
    with pytest.raises(gl.InputError, match="default labels"):
        gl.power_flow_batch(net, load_p_mw=pd.Series([0, 10, 40]))
    assert gl.power_flow_batch(net, load_p_mw=pd.Series([10, 40, 0]).rename_axis("bus")).loss_mw == expected


def test_what_is_left_out_keeps_its_value():
    loads, outputs = NET.load_p_mw.copy(), NET.gen_p_mw.copy()
    loads[8], outputs[3] = 50, 20
    expected = losses(load_p_mw=loads, gen_p_mw=outputs)
    assert losses(load_p_mw=pd.Series({9: 50}), gen_p_mw={3: 20}) == expected
    assert losses(load_p_mw={9: 50}, gen_p_mw=pd.Series({6: 20}).rename_axis("bus")) == expected


@pytest.mark.parametrize(
    ("inputs", "message"),
    [
        ({"load_p_mw": pd.Series({9: 1, 99: 2})}, "labels, and there is no bus 99"),
        ({"load_p_mw": pd.Series([1, 2], [9, 9])}, "bus 9 is among its labels twice"),
        ({"load_p_mw": pd.Series(LOADS[0]).sort_values()}, "no bus 0"),
        ({"load_p_mw": pd.Series([1.0, 2.0])}, "must have shape"),
        ({"load_p_mw": gl.power_flow(NET).gen.p_mw}, "goes by bus, but its labels are called 'generator'"),
        ({"gen_p_mw": pd.Series({7: 1})}, "rows count from 0"),
        (
            {"load_p_mw": pd.DataFrame(LOADS, TIMES), "load_q_mvar": pd.DataFrame(LOADS, TIMES.shift(1))},
            "row labels of load_q_mvar do not match",
        ),
    ],
)
def test_labels_that_are_refused(inputs, message):
    with pytest.raises(gl.InputError, match=message):
        losses(**inputs)


def test_a_name_that_several_buses_have():
    net = NET.replace(bus_names=["Quay"] * 2 + list("abcdefghijkl"))
    assert gl.power_flow_batch(net, load_p_mw=pd.Series(LOADS[0], net.bus_names)).converged.all()
    with pytest.raises(gl.InputError, match="'Quay' fits more than one bus"):
        gl.power_flow_batch(net, load_p_mw={"Quay": 1})


def test_rows_are_matched_and_their_times_are_kept():
    p, q = pd.DataFrame(LOADS, TIMES, NET.bus_ids), pd.DataFrame(LOADS / 4, TIMES, NET.bus_ids)
    batch = gl.power_flow_batch(NET, load_p_mw=p, load_q_mvar=q[::-1], threads=1)
    assert_array_equal(batch.loss_mw, losses(load_p_mw=LOADS, load_q_mvar=LOADS / 4))
    assert_array_equal(batch.table["time"], TIMES)
    assert_array_equal(batch.tables()["vm_pu"].xs(TIMES[2], level="time"), batch.vm_pu[[2]])


def test_a_row_of_totals_is_no_scenario():
    frame = pd.DataFrame(LOADS, ["night", "day", "peak"], NET.bus_ids)
    frame.loc["Total"] = frame.sum()
    with pytest.warns(gl.InputWarning, match="row 3 is a row of totals"):
        assert_array_equal(losses(load_p_mw=frame), losses(load_p_mw=LOADS))


def test_new_generators_from_the_columns_of_a_filtered_table():
    table = pd.DataFrame({"bus": [4, 9, 14, 5], "p_mw": [1, 2, 3, 4]}).iloc[[3, 1, 2]]
    for outputs in (table.p_mw, table.p_mw.sort_values(), table.set_index("bus").p_mw.sort_values()):
        assert NET.with_generators(table.bus, p_mw=outputs).gen[5:, :2].tolist() == [[5, 4], [9, 2], [14, 3]]
    with pytest.raises(gl.InputError, match="leave out bus 14"):
        NET.with_generators([9, 14], p_mw=pd.Series({9: 1, 13: 2}))


def test_masks_of_several_outages():
    masks = np.zeros((2, 20), bool)
    masks[0, [2, 5]] = masks[1, 7] = True
    for given in (masks, masks.tolist(), pd.DataFrame(masks).iloc[:, ::-1], pd.Series([(2, 5), (7,)])):
        outages = gl.contingency_analysis(NET, branches=given, threads=1).outages
        assert [outage.branches for outage in outages] == [(2, 5), (7,)]


@pytest.mark.parametrize(
    ("mask", "message"),
    [
        ([True, False], "one entry for each of the 5"),
        (True, "one entry for each of the 5"),
        ([True, 3, False, False, False], "True and False alone"),
        (pd.array([True, None, False, False, False], "boolean"), "missing value"),
    ],
)
def test_masks_that_are_refused(mask, message):
    with pytest.raises(gl.InputError, match=message):
        NET.without(generators=mask)


def test_zeros_and_ones_are_not_taken_for_rows_or_buses():
    for read in (
        lambda: NET.without(generators=np.array([0, 0, 0, 1, 0])),
        lambda: gl.contingency_analysis(NET, branches=pd.Series(np.arange(20) % 2)),
        lambda: gl.hosting_capacity(NET, [1] * 14),
    ):
        with pytest.raises(gl.InputError, match="astype"):
            read()


def test_a_name_wins_over_the_number_within_it():
    net = NET.replace(bus_names=["", "", "BUS2", *[""] * 11])
    found = gl.power_flow_batch(net, load_p_mw={"BUS2": 90, "Bus 4": 30})
    assert found.loss_mw == gl.power_flow_batch(net, load_p_mw={3: 90, 4: 30}).loss_mw
