"""Closed switches of no impedance: the answer is that of one bus, and outages keep their speed."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import gridlane as gl
from networks import after, edited, random_network, some_outages, with_ties
from support import case, pypower_flow


def with_a_unit_across_a_tie(net, unit):
    """That unit, which shares its bus with another, moves to a new bus behind a tie."""
    bus, gen, tie = net.bus[net.gen_bus_rows[[unit]]].copy(), net.gen.copy(), np.zeros((1, 13))
    tie[0, [0, 1, 10]] = gen[unit, 0], 999, 1
    bus[0, :6], gen[unit, 0] = (999, 2, 0, 0, 0, 0), 999
    return gl.Network(
        100, np.r_[net.bus, bus], gen, np.r_[net.branch[:, :13], tie], slack_weights=net.slack_weights
    )


def twins(seed, at_reference):
    net = random_network(seed)
    if at_reference:
        net = edited(net, "gen", -2, [0, 5], net.gen[0, [0, 5]])
    return net.with_distributed_slack() if seed % 2 else net


@pytest.mark.parametrize("at_reference", [False, True])
@pytest.mark.parametrize("q_limits", [False, "all"])
@pytest.mark.parametrize("seed", range(4))
def test_units_across_a_tie_share_as_those_of_one_bus(seed, q_limits, at_reference):
    net = twins(seed, at_reference)
    one, two = (gl.power_flow(n, q_limits=q_limits) for n in (net, with_a_unit_across_a_tie(net, -2)))
    assert_allclose(two.voltage[:-1], one.voltage, atol=1e-7)
    assert_allclose(two.gen_q_mvar, one.gen_q_mvar, atol=1e-3)
    assert two.q_to_mvar[-1] == pytest.approx(two.gen_q_mvar[-2], abs=1e-3)


def test_of_two_set_points_across_a_tie_the_last_holds_as_in_matpower():
    net = edited(random_network(0), "gen", -2, 5, 1.04)
    flow = gl.power_flow(with_a_unit_across_a_tie(net, -2))
    assert flow.vm_pu[-1] == pytest.approx(1.04)
    assert_allclose(flow.vm_pu[:-1], pypower_flow(edited(net, "gen", 1, 5, 1.04))["bus"][:, 7], atol=1e-7)
    assert "set-points" in str(flow)


@pytest.mark.parametrize("at_reference", [False, True])
@pytest.mark.parametrize("seed", range(4))
def test_outages_of_tied_units_and_of_the_tie_equal_the_edited_network(seed, at_reference):
    net = with_a_unit_across_a_tie(twins(seed, at_reference), -2)
    loop = net.branch[:1].copy()
    loop[0, :2] = 999, net.bus_ids[net.bus[:, 1] == 1][0]
    net = gl.Network(100, net.bus, net.gen, np.r_[net.branch, loop], slack_weights=net.slack_weights)
    outages = some_outages(net, seed)[:-10]
    n1 = gl.contingency_analysis(net, outages=outages, q_limits=True, keep_voltages=True)
    for row, outage in enumerate(outages):
        assert_allclose(n1.voltage[row], gl.power_flow(after(net, outage), q_limits=True).voltage, atol=3e-7)
    assert n1.left_lanes.mean() < 0.25


@pytest.mark.parametrize("q_limits", [False, True])
def test_many_ties_keep_the_outages_in_the_lanes(q_limits):
    net = case("case_ACTIVSg2000")
    options = {"branches": np.arange(0, len(net.branch), 30), "q_limits": q_limits}
    tied, whole = (gl.contingency_analysis(n, **options) for n in (with_ties(net, 40), net))
    assert tied.left_lanes.mean() <= 0.02
    assert_allclose(tied.min_vm_pu, whole.min_vm_pu, atol=1e-7)
