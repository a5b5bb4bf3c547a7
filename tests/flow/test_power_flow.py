import pickle
from itertools import combinations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gridlane as gl
from networks import (
    assert_balanced,
    assert_limits_hold,
    drawn_mva,
    edited,
    pypower_admittances,
    random_network,
    scaled,
)
from support import case, pypower_flow, pypower_voltage

seeds = st.integers(0, 10**6)


@given(seeds, st.sampled_from(["auto", "flat", "stored"]))
def test_agrees_with_pypower(seed, start):
    net = random_network(seed)
    flow, expected = gl.power_flow(net, start=start), pypower_flow(net)
    assert flow.status == gl.Status.SOLVED
    assert flow.mismatch_pu <= 1e-8
    assert flow.vm_pu == pytest.approx(expected["bus"][:, 7], abs=1e-7)
    assert flow.va_deg == pytest.approx(expected["bus"][:, 8], abs=1e-5)
    flows = np.column_stack([flow.p_from_mw, flow.q_from_mvar, flow.p_to_mw, flow.q_to_mvar])
    assert flows == pytest.approx(expected["branch"][:, 13:17], abs=1e-5)
    assert flow.gen_p_mw == pytest.approx(expected["gen"][:, 1], abs=1e-5)
    assert flow.gen_q_mvar[:-1] == pytest.approx(expected["gen"][:-1, 2], abs=1e-5)
    assert flow.gen_q_mvar[-1] == net.gen[-1, 2]  # on a PQ bus


@given(seeds)
def test_dc_agrees_with_pypower(seed):
    from pypower.api import ppoption, rundcpf

    net = random_network(seed)
    flow, (expected, _) = gl.dc_power_flow(net), rundcpf(net.to_matpower(), ppoption(VERBOSE=0, OUT_ALL=0))
    assert flow.va_deg == pytest.approx(expected["bus"][:, 8], abs=1e-9)
    assert flow.p_from_mw == pytest.approx(expected["branch"][:, 13], abs=1e-8)
    assert flow.gen_p_mw == pytest.approx(expected["gen"][:, 1], abs=1e-8)


@given(seeds)
def test_limits_hold(seed):
    flow = gl.power_flow(random_network(seed), q_limits=True)
    assert_balanced(flow)
    assert_limits_hold(flow.network, flow.voltage)


def test_slack_is_limited_only_on_request():
    net = case("case14")
    assert gl.power_flow(net, q_limits=True).gen_q_mvar[0] == pytest.approx(-16.549, abs=1e-3)
    limited = gl.power_flow(net, q_limits="all")
    assert limited.gen_q_mvar[0] == pytest.approx(0, abs=1e-5)
    assert limited.vm_pu[0] > 1.06
    assert limited.va_deg[0] == 0
    assert_balanced(limited)


@pytest.mark.parametrize(
    "ranges",
    [[(-np.inf, np.inf), (0, 2)], [(0, np.inf), (5, 5)], [(-9, 60), (1, 1)], [(-np.inf, 3), (-4, np.inf)]],
)
def test_units_on_one_bus_stay_within_their_ranges(ranges):
    net = case("case14")
    gen = np.vstack([net.gen, net.gen[1]])
    gen[-1, 1] = 0
    gen[[1, -1], 4], gen[[1, -1], 3] = np.array(ranges).T
    shares = gl.power_flow(net.replace(gen=gen, gencost=None)).gen_q_mvar[[1, -1]]
    assert shares.sum() == pytest.approx(gl.power_flow(net).gen_q_mvar[1], abs=1e-6)
    assert all(low - 1e-9 <= share <= high + 1e-9 for share, (low, high) in zip(shares, ranges, strict=True))


@given(seeds, st.booleans(), st.booleans(), st.booleans(), st.booleans())
def test_controls_compose(seed, loads, remote, shared_slack, q_limits):
    net = random_network(seed, loads=loads, remote=remote, shared_slack=shared_slack)
    flow = gl.power_flow(net, q_limits=q_limits)
    assert flow.converged
    assert_balanced(flow)
    if shared_slack:
        assert np.ptp(flow.gen_p_mw / net.gen_p_mw) < 1e-9
    if net.regulation is not None:
        units = np.flatnonzero(net.regulation[:, 0])
        free = units[flow.gen_q_limit[units] == 0]
        vm = flow.vm_pu[net.bus_rows(net.regulation[units[0], 0])[0]]
        if len(free):
            assert vm == pytest.approx(1.01, abs=1e-7)
            at = net.gen_bus_rows[free]
            per_weight = (
                np.bincount(at, flow.gen_q_mvar[free])[at] / np.bincount(at, net.regulation[free, 1])[at]
            )
            assert np.ptp(per_weight) < 1e-5
        else:
            assert np.all(flow.gen_q_limit[units] == np.sign(1.01 - vm))


def test_many_remote_regulators_give_the_same_voltages():
    net = case("case2869pegase")
    plain = gl.power_flow(net)
    degree = np.bincount(np.r_[net.from_bus_rows, net.to_bus_rows])
    gen, regulation, taken = net.gen.copy(), np.zeros((len(net.gen), 2)), set()
    for unit, at in enumerate(net.gen_bus_rows):
        other = np.r_[net.to_bus_rows[net.from_bus_rows == at], net.from_bus_rows[net.to_bus_rows == at]][0]
        if degree[at] == 1 and net.bus[other, 1] == 1 and net.bus[at, 1] == 2 and other not in taken:
            taken.add(other)
            regulation[unit, 0], gen[unit, 5] = net.bus_ids[other], plain.vm_pu[other]
    assert len(taken) > 64
    flow = gl.power_flow(net.replace(gen=gen, regulation=regulation), start="flat")
    assert flow.voltage == pytest.approx(plain.voltage, abs=1e-6)


def test_a_zero_pivot_falls_back_to_pivoting():
    """Between a reactor and a capacitor of one size, the middle buses have no admittance of their own."""
    bus = [[1, 3, 0, 0], [2, 1, 0, 0], [3, 1, 10, 2], [4, 1, 0, 0]]
    branch = [[1, 2, 0, 0.125], [2, 3, 0, -0.125], [3, 4, 0, 0.25], [4, 1, 0, 0.25]]
    net = gl.Network(100, bus, [[1, 0, 0, 99, -99, 1]], branch)
    assert gl.power_flow(net, start="stored").voltage == pytest.approx(pypower_voltage(net), abs=1e-8)
    assert gl.dc_power_flow(net).p_from_mw == pytest.approx([10, 10, 0, 0], abs=1e-9)


@pytest.mark.parametrize("reactance", [0, 1e-9, 1e-14])
def test_a_switch_joins_two_buses(reactance):
    net = case("case14")
    bus, branch = np.vstack([net.bus, net.bus[13]]), np.vstack([net.branch, net.branch[-1]])
    bus[13, 2:4], bus[14, 0] = 0, 15
    branch[-1, :5] = 14, 15, 0, reactance, 0
    flow = gl.power_flow(net.replace(bus=bus, branch=branch, bus_names=None), start="flat")
    assert flow.converged
    assert flow.voltage[[*range(13), 14]] == pytest.approx(gl.power_flow(net).voltage, abs=1e-7)
    assert flow.p_from_mw[-1] == pytest.approx(14.9, abs=1e-3)


def test_says_when_rounding_is_the_limit():
    flow = gl.power_flow(case("case16am"))
    assert flow.status == gl.Status.SOLVED_TO_ROUNDING
    assert flow.mismatch_pu > 1e-8
    assert "rounding" in str(flow)


@pytest.mark.parametrize("shifts", [(150, 150, 150), (-30, 330, -30), (180, -180, 180)])
def test_large_phase_shifts_solve_from_flat(shifts):
    net = case("case14")
    flow = gl.power_flow(edited(net, "branch", [7, 8, 9], 9, shifts), start="flat")
    assert flow.vm_pu == pytest.approx(gl.power_flow(net).vm_pu, abs=1e-7)


def test_flat_takes_nothing_from_the_stored_voltages():
    net = case("case14")
    spoilt = edited(edited(net, "bus", slice(1, None), 8, 170), "bus", slice(None), 7, 0.1)
    assert np.array_equal(
        gl.power_flow(spoilt, start="flat").voltage, gl.power_flow(net, start="flat").voltage
    )
    assert gl.power_flow(spoilt).voltage == pytest.approx(pypower_voltage(net), abs=1e-7)


def test_islands_get_references_and_dead_buses_are_reported():
    net = case("case14").without(branches=[13, 16, 19])  # cuts off bus 8, a generator, and bus 14, a load
    flow = gl.power_flow(net)
    assert flow.converged
    assert flow.reference_buses.tolist() == [1, 8]
    assert flow.dead_buses.tolist() == [14]
    assert np.flatnonzero(np.isnan(flow.voltage)).tolist() == [13]
    assert flow.unserved_load_mw == 14.9
    assert "bus 14" in str(flow)
    assert_balanced(flow)


def test_reference_without_a_generator_passes_to_the_unit_with_the_most_room():
    net = edited(case("case14").without(generators=[0]), "gen", 1, 8, 500)
    flow = gl.power_flow(net)
    assert flow.reference_buses.tolist() == [2]
    assert flow.voltage == pytest.approx(pypower_voltage(net), abs=1e-7)
    assert gl.power_flow(edited(net, "gen", 3, 8, 900)).reference_buses.tolist() == [6]


@pytest.mark.parametrize(
    "change", [{"table": "gen", "column": 7, "value": 0}, {"table": "bus", "column": 1, "value": 4}]
)
def test_no_source_is_a_status(change):
    flow = gl.power_flow(edited(case("case14"), row=slice(None), **change))
    assert flow.status == gl.Status.NO_SOURCE
    assert np.isnan(flow.voltage).all()
    assert "running generator" in str(flow)


def test_diagnosis_tells_overload_from_wrong_units():
    heavy = gl.power_flow(scaled(case("case14"), 5))
    assert not heavy.converged
    assert np.isnan([heavy.loss_mw, *heavy.vm_pu, *heavy.gen_p_mw]).all()
    assert heavy.diagnosis.overloaded
    assert heavy.diagnosis.solvable_share == pytest.approx(4.06025 / 5, rel=0.01)  # MATPOWER's nose
    assert len(heavy.diagnosis.worst_buses) == 5
    kilowatts = gl.power_flow(scaled(case("case33bw"), 1000))
    assert not kilowatts.diagnosis.overloaded
    assert "kW" in str(kilowatts)


def test_a_low_voltage_solution_is_flagged():
    net = gl.Network(100, [[1, 3, 0, 0], [2, 1, 100, 20]], [[1, 0, 0, 999, -999, 1]], [[1, 2, 0, 0.2]])
    low = gl.power_flow(net, start=[1, 0.2 * np.exp(-1.2j)])
    assert low.converged
    assert low.low_voltage
    assert "low-voltage" in str(low)
    assert not gl.power_flow(edited(net, "bus", 1, [7, 8], [0.2, -69])).low_voltage


def test_matrices_are_labelled_and_match_finite_differences():
    net = random_network(3, loads=True)
    admittance = gl.admittance_matrix(net)
    assert admittance.rows == net.bus_ids.tolist()
    assert admittance.matrix.toarray() == pytest.approx(pypower_admittances(net).toarray())

    flow = gl.power_flow(net)
    jacobian = flow.jacobian()

    def powers(quantity, bus, change):
        state = {"vm": flow.vm_pu.copy(), "va": np.radians(flow.va_deg)}
        state[quantity][net.bus_rows(bus)] += change
        v = state["vm"] * np.exp(1j * state["va"])
        s = v * np.conj(pypower_admittances(net) @ v) + drawn_mva(net, state["vm"]) / net.base_mva
        return np.array(
            [(s.real if kind == "p" else s.imag)[net.bus_rows(at)[0]] for kind, at in jacobian.rows]
        )

    expected = [(powers(*label, 1e-6) - powers(*label, -1e-6)) / 2e-6 for label in jacobian.columns]
    assert jacobian.matrix.toarray() == pytest.approx(np.transpose(expected), abs=1e-6)
    assert len(jacobian.rows) == 2 * np.sum(net.bus[:, 1] == 1) + np.sum(net.bus[:, 1] == 2)
    assert flow.jacobian(reduced=False).matrix.shape == (2 * len(net.bus),) * 2


def test_results_survive_pickling():
    flow = gl.power_flow(random_network(1, shared_slack=True), q_limits=True)
    copy = pickle.loads(pickle.dumps(flow))
    assert copy.gen.equals(flow.gen)
    assert not copy.network.bus.flags.writeable


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"start": "warm"}, "start must be one of"),
        ({"start": [1, 1]}, "14 buses"),
        ({"start": [1] * 13 + [np.nan]}, "bus 14"),
        ({"tolerance": 0}, "tolerance"),
        ({"q_limits": "yes"}, "q_limits"),
        ({"max_iterations": 1.5}, "whole number"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(gl.InputError, match=message):
        gl.power_flow(case("case14"), **options)


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (("bus", 3, 0, 1), "bus 1 appears twice"),
        (("bus", 3, 2, np.nan), r"bus 4 \(row 3\): PD is nan"),
        (("bus", 3, 1, 7), "BUS_TYPE is 7"),
        (("branch", 2, 1, 99), "branch 2 .* T_BUS is 99, which is not in the bus table"),
        (("branch", 2, 3, np.inf), "branch 2 .* BR_X is inf"),
        (("gen", 1, 5, 0), "generator 1 .* VG is 0"),
    ],
)
def test_bad_tables_are_named(edit, message):
    with pytest.raises(gl.InputError, match=message):
        edited(case("case14"), *edit)


def test_a_grid_so_dense_that_its_factors_have_long_rows():
    net = case("case118")
    ends = [pair for pair in combinations(net.bus_ids[:100], 2) if sum(pair) % 5]
    ties = np.tile(net.branch[0], (len(ends), 1))
    ties[:, :2], ties[:, 2:5] = ends, np.random.default_rng(0).uniform(1, 9, (len(ends), 1)) * [0.3, 1, 0]
    net = net.replace(branch=np.vstack([net.branch, ties]))
    flow = gl.power_flow(net, start="stored", max_iterations=4)  # too few for any but exact factors
    assert flow.voltage == pytest.approx(pypower_voltage(net), abs=1e-7)
    assert gl.contingency_analysis(net, branches=range(40))._in_lanes.all()


@pytest.mark.parametrize(("name", "newton_steps"), [("case118", 3), ("case1354pegase", 4), ("case300", 5)])
def test_old_factors_are_not_kept_at_the_cost_of_the_iteration_limit(name, newton_steps):
    for most in range(newton_steps, newton_steps + 5):
        assert gl.power_flow(case(name), start="stored", max_iterations=most).converged


@pytest.mark.parametrize("degrees", [9.7, 27.3])
def test_a_flat_start_keeps_the_angle_of_a_second_reference(degrees):
    net = edited(edited(case("case9"), "bus", 1, 1, 3), "bus", 1, 8, degrees)
    assert gl.power_flow(net, start="flat").va_deg[:2] == pytest.approx([0, degrees], abs=1e-12)


@pytest.mark.parametrize("reactance", [1e-2, 1e-4, 1e-5, 1e-6, 1e-7])
@pytest.mark.parametrize("short_of_nose", [0.1, 1e-4, 1e-6, -1e-6])
def test_a_stiff_branch_behind_a_weak_one_solves_up_to_the_nose(reactance, short_of_nose):
    """Single precision cannot tell the weak branch from rounding. Through X, at most 1 / 2X arrives."""
    total, share = 1 + reactance, 1 - short_of_nose
    bus = [[1, 3, 0, 0], [2, 1, 0, 0], [3, 1, 100 * share / (2 * total), 0]]
    flow = gl.power_flow(
        gl.Network(100, bus, [[1, 0, 0, 999, -999, 1]], [[1, 2, 0, 1], [2, 3, 0, reactance]])
    )
    assert flow.converged == (share < 1)
    if flow.converged:
        assert flow.vm_pu[2] == pytest.approx(np.sqrt((1 + np.sqrt(1 - share**2)) / 2), abs=1e-5)


def test_edited_networks_hand_on_their_workspace_and_keep_their_own_answers():
    networks = [random_network(3, loads=True, remote=True, shared_slack=True)]
    for row in range(3):
        gl.power_flow(networks[-1], q_limits=True)
        networks.append(edited(networks[-1], "branch", row, 3, 2 * networks[-1].branch[row, 3]))
    for net in reversed(networks):
        anew = pickle.loads(pickle.dumps(net))
        np.testing.assert_array_equal(gl.power_flow(net).voltage, gl.power_flow(anew).voltage)
