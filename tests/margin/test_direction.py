"""What grows along a curve, and in what the margin is given."""

import numpy as np
import pytest

import gridlane as gl
from gridlane.network import columns as col
from networks import edited, random_network, with_injections
from support import case


def two_buses(kind):
    bus = [[1, 3, 0, 0, 0, 0, 1, 1, 0, 110, 1, 1.1, 0.9], [2, kind, 0, 0, 0, 0, 1, 1, 0, 110, 1, 1.1, 0.9]]
    gen = [[k, 0, 0, 999, -999, 1, 100, 1, 999, -999] for k in range(1, kind + 1)]
    return gl.Network(100, bus, gen, [[1, 2, 0, 0.5, 0, 100, 0, 0, 0, 0, 1]] * 2)


def test_a_transfer_is_given_in_its_mw():
    moved = {"gen_p_mw": {1: 100, 0: -100}, "max_loading": 1.0}
    one_line_mw = 200 * np.sin(2 * np.arcsin(0.25))
    curve = gl.continuation(two_buses(2), **moved)
    assert curve.margin_mw == pytest.approx(2 * one_line_mw, abs=0.01)
    assert "MW transferred" in str(curve)
    assert gl.outage_margins(two_buses(2), **moved).margin_mw == pytest.approx(one_line_mw, abs=0.01)


def test_a_qv_curve_is_given_in_mvar():
    curve = gl.continuation(two_buses(1), load_q_mvar={2: 10})
    assert curve.margin_mvar == pytest.approx(100, abs=1e-3)  # 1 / 4x
    assert "the margin is 100 MVAr" in str(curve)
    assert "50 MVAr" in str(gl.outage_margins(two_buses(1), load_q_mvar={2: 10}))


def test_fixed_loads_and_dc_lines_do_not_grow():
    net, shares = case("case14"), np.zeros((14, 2))
    shares[13], shares[8] = 1, 0.5
    net = net.with_generators([4, 12], p_mw=[-10, 10])
    net = net.replace(fixed_load_shares=shares, gen_origins=[""] * 5 + ["dcline 0"] * 2)
    asked = gl.continuation(
        net,
        load_p_mw=net.load_p_mw * (1 - shares[:, 0]),
        load_q_mvar=net.load_q_mvar * (1 - shares[:, 1]),
        gen_p_mw=np.r_[net.gen_p_mw[:5], 0, 0],
    )
    assert gl.continuation(net).margin_mw == pytest.approx(asked.margin_mw)


def test_growth_of_a_unit_that_is_off_is_refused():
    with pytest.raises(gl.InputError, match="out of service"):
        gl.continuation(case("case14").without(generators=[1]), load_p_mw={5: 10}, gen_p_mw={1: 10})


@pytest.mark.parametrize(("shared", "p_limits"), [(False, False), (True, False), (True, True)])
def test_a_point_and_its_units_past_pmax_are_those_of_the_power_flow(shared, p_limits):
    net = random_network(2, loads=True, shared_slack=shared)
    net = edited(net, "gen", 0, col.PMAX, net.gen_p_mw[0] + 5)
    curve = gl.continuation(net, load_p_mw=net.load_p_mw, stop_at=0.5, p_limits=p_limits)
    flow = gl.power_flow(with_injections(net, load_p_mw=1.5 * net.load_p_mw), p_limits=p_limits)
    assert curve.voltage[-1] == pytest.approx(flow.voltage, abs=1e-6)
    expected = [line for line in flow.broken_limits.sentences() if not line.startswith("reactive")]
    assert curve.summary()["broken_limits"] == expected
    assert any(line.startswith("active") for line in expected) != p_limits


def test_an_outage_margin_names_lost_load_closes_branches_and_fails_if_not_applied():
    net = case("case33bw")
    outages = [gl.Outage([16]), gl.Outage([16], closed=[35]), gl.Outage([3], fault="no such circuit")]
    margins = gl.outage_margins(net, outages=outages)
    assert margins.lost_load_mw[:2] == pytest.approx([0.09, 0])
    tied = edited(net.without(branches=[16]), "branch", 35, col.BR_STATUS, 1)
    assert margins.lambda_max[1] == pytest.approx(gl.continuation(tied).lambda_max)
    assert not margins.converged[2] and "not applied: no such circuit" in str(margins)


def test_a_star_point_ends_no_curve():
    net = case("case14")
    hidden = net.replace(auxiliary_buses=np.arange(14) == 13)
    ends = [gl.continuation(n, load_p_mw={14: 10}, vm_min_pu=0.95).events.bus.iloc[-1] for n in (net, hidden)]
    assert ends[0] == 14 != ends[1]
