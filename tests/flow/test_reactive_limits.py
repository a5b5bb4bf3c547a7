"""Reactive limits: a normal solution is found wherever there is one, and a failure says why there is none."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import gridlane as gl
from limit_states import normal_solutions, remote_plants, three_ways
from networks import after, assert_balanced, assert_limits_hold, edited, random_network, scaled
from support import case


def test_every_study_finds_what_a_search_of_all_limit_states_finds():
    solvable = 0
    for seed in range(80):
        net = remote_plants(seed)
        solutions = list(normal_solutions(net))
        solvable += bool(solutions)
        for vm in three_ways(net) if solutions else ():
            assert min(abs(vm - solution).max() for solution in solutions) < 1e-6, seed
    assert solvable > 70


def small_remote_unit():
    """Without limits, it would have to absorb more than its transformer can pass."""
    bus = [
        [k, kind, p, p / 4, 0, 0, 1, 1, 0, 115, 1, 1.1, 0.9]
        for k, kind, p in [(1, 3, 0), (2, 1, 20), (3, 2, 0)]
    ]
    gen = [[1, 0, 0, 999, -999, 1.03, 100, 1, 999, 0], [3, 15, 0, 11, -7, 1, 100, 1, 999, 0]]
    branch = [[*line, 0, 0, 0, 0, 0, 0, 1, -360, 360] for line in [(1, 2, 0.002, 0.02), (3, 2, 0.012, 0.48)]]
    return gl.Network(
        100, *(np.array(t, float) for t in (bus, gen, branch)), regulation=np.array([[0, 1], [2, 1.0]])
    )


@pytest.mark.parametrize("start", ["auto", "flat", "stored", np.full(3, 0.97 + 0j)], ids=str)
@pytest.mark.parametrize("q_limits", [True, "all"])
def test_the_limit_is_found_from_any_start_with_a_shared_slack_and_loads_that_follow_the_voltage(
    start, q_limits
):
    net = small_remote_unit().replace(load_shares=np.full((3, 4), 0.3)).with_distributed_slack()
    assert not gl.power_flow(net).vm_pu.min() > 0.5
    flow = gl.power_flow(net, q_limits=q_limits, start=start)
    assert flow.gen_q_mvar[1] == pytest.approx(-7)
    assert_balanced(flow)
    assert_limits_hold(net, flow.voltage, everywhere=q_limits == "all")


def test_a_limit_that_goes_with_the_voltage_is_found_too():
    net = small_remote_unit().replace(reactive_shares=np.array([[0, 0], [1, 0.0]]))
    flow = gl.power_flow(net, q_limits=True)
    assert flow.gen_q_mvar[1] == pytest.approx(-7 * flow.vm_pu[2])
    assert_balanced(flow)


def test_each_island_finds_its_own_limits():
    one, other = small_remote_unit(), remote_plants(3)
    bus, gen, branch, held = (getattr(other, name).copy() for name in ("bus", "gen", "branch", "regulation"))
    for numbers in (bus[:, 0], gen[:, 0], branch[:, :2], held[1:, 0]):
        numbers += 3
    both = gl.Network(
        100,
        np.r_[one.bus, bus],
        np.r_[one.gen, gen],
        np.r_[one.branch, branch],
        regulation=np.r_[one.regulation, held],
    )
    apart = [next(normal_solutions(net)) for net in (one, other)]
    assert_allclose(gl.power_flow(both, q_limits=True).vm_pu, np.concatenate(apart), atol=1e-7)


def test_the_margin_and_the_hosting_capacity_start_from_that_solution():
    net = small_remote_unit()
    assert_allclose(gl.continuation(net, q_limits=True).vm_pu[0], next(normal_solutions(net)), atol=1e-7)
    p_mw = gl.hosting_capacity(net, [3], q_limits=True).p_mw[0]
    assert gl.power_flow(net.with_generators([3], p_mw=0.999 * p_mw), q_limits=True).vm_pu.min() > 0.9


@pytest.mark.parametrize("remote", [False, True])
def test_a_solution_as_the_start_keeps_its_limits(remote):
    net = scaled(random_network(5, 40, remote=remote), 1.3)
    flow = gl.power_flow(net, q_limits=True)
    again = gl.power_flow(net, q_limits=True, start=flow.voltage)
    assert (flow.gen.q_limit != "").any()
    assert again.iterations <= 1
    assert_allclose(again.voltage, flow.voltage, atol=1e-8)


def test_a_unit_that_takes_over_the_slack_keeps_its_reactive_limits():
    net = small_remote_unit().replace(regulation=None)
    weak = edited(net, "gen", 1, 3, 3)  # the load alone takes 5 Mvar
    for network, secure in ((net, True), (weak, False)):
        n1 = gl.contingency_analysis(network, generators=[0], q_limits=True)
        assert n1.secure[0] == secure
        assert gl.power_flow(network.without(generators=[0]), q_limits=True).converged == secure


def test_too_little_load_is_told_from_an_overload():
    net = case("case_ACTIVSg2000")
    light, heavy = (gl.power_flow(scaled(net, share), q_limits=True).diagnosis for share in (0.75, 1.3))
    assert heavy.overloaded
    assert not light.overloaded
    assert "cannot absorb" in light.findings[0]
    assert 0.75 * light.solvable_share == pytest.approx(0.819, abs=0.01)  # where the curve ends


def test_loads_in_kilowatts_are_no_lack_of_load():
    net = case("case33bw")
    flow = gl.power_flow(edited(net, "bus", slice(None), 2, 1000 * net.load_p_mw), q_limits=True)
    assert "kW" in flow.diagnosis.findings[0]


@pytest.mark.parametrize(
    ("seed", "remote", "load"), [(41, 0, 2.5), (158, 0, 2.5), (584, 1, 1), (1866, 1, 2.5)]
)
def test_a_unit_at_its_other_limit_takes_over_from_the_last_that_regulate(seed, remote, load):
    """Switching all that are due leaves nothing to hold a voltage here, and then cycles."""
    net = scaled(random_network(seed, remote=remote, loads=seed % 3 == 0, shared_slack=seed % 2 == 0), load)
    flow = gl.power_flow(net, q_limits="all")
    assert flow.vm_pu.min() > 0.9
    assert_balanced(flow)
    if not remote:
        assert_limits_hold(net, flow.voltage, everywhere=True)


def test_a_slack_that_is_cut_off_holds_no_voltage_in_the_rest():
    """With every unit at its lower limit, the rest has a second solution at 1.19 p.u."""
    net = random_network(67)
    n1 = gl.contingency_analysis(net, q_limits=True, keep_voltages=True)
    for outage, voltage in zip(n1.outages, n1.voltage, strict=True):
        assert_allclose(voltage, gl.power_flow(after(net, outage), q_limits=True).voltage, atol=3e-7)


def test_a_reference_that_ends_within_its_range_is_solved_as_if_unlimited():
    for load in np.linspace(1.27, 1.295, 26):
        net = scaled(case("case14"), load)
        limited, free = (gl.power_flow(net, q_limits=limits) for limits in ("all", True))
        assert limited.voltage == pytest.approx(free.voltage, abs=1e-7)
