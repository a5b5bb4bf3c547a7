"""Reverse flow, loops, and problems without an answer."""

from dataclasses import replace

import numpy as np
import pytest

import gridlane as gl
from gridlane.network import columns as col
from gridlane.opf import OpfStatus
from gridlane.opf.cone import program as conic
from opf.problems import assert_operating_point, edited, open_feeder, pypower_opf, solar_feeder
from support import case, pypower_flow


def assert_no_dispatch(result, status):
    assert result.status is status
    assert not result.converged
    assert not result.exact
    assert np.isnan([result.objective, result.gap, *result.gen_p_mw, *result.vm_pu, *result.p_from_mw]).all()


def test_reverse_flow_is_detected_and_recovered():
    calls = []
    result = gl.optimal_power_flow(
        solar_feeder(), "cost", method="cone", progress=lambda *done: calls.append(done)
    )
    expected = pypower_opf(solar_feeder())
    assert result.status is OpfStatus.FEASIBLE
    assert result.converged
    assert not result.exact
    assert result.cone_gap_mva > 0.1
    assert result.relaxation_error_pu > 0.01
    assert result.objective == pytest.approx(expected["f"], rel=1e-6)
    assert result.price_per_mw == pytest.approx(expected["bus"][:, 13], abs=1e-2)
    assert result.gap == pytest.approx(1 - result.objective / result.lower_bound)
    assert calls[:2] == [(1, 60), (2, 60)]
    assert_operating_point(result)


def test_a_relaxed_point_is_never_given_as_a_dispatch():
    result = gl.optimal_power_flow(solar_feeder(), "cost", max_recovery_steps=0)
    assert_no_dispatch(result, OpfStatus.BOUND_ONLY)
    assert np.isfinite(result.lower_bound)
    assert {(broken.element, broken.limit) for broken in result.violations} == {("bus", "VMAX")}


def test_free_power_that_cannot_be_exported_is_curtailed():
    net = case("case33bw").with_generators([3], p_max_mw=9, q_max_mvar=3)
    result = gl.optimal_power_flow(net, "cost")
    assert result.exact
    assert result.objective == pytest.approx(0, abs=1e-5)
    assert_operating_point(result)


def test_must_run_power_that_raises_the_voltage_too_far():
    net = edited(case("case33bw"), "bus", slice(1, None), VMAX=1.05).with_generators([18], p_mw=2.5)
    result = gl.optimal_power_flow(net)
    assert_no_dispatch(result, OpfStatus.BOUND_ONLY)
    worst = result.violations[0]
    assert (worst.index, worst.limit) == (18, "VMAX")
    assert worst.value == pytest.approx(pypower_flow(net)["bus"][17, col.VM])
    assert result.recovery_steps < 10


@pytest.mark.parametrize(
    ("name", "optimum", "gap"),
    [("case30", 576.8923, 0.00574), ("case118", 129660.69, 0.00246), ("case300", 719725.10, 0.00149)],
)
def test_meshed_networks(name, optimum, gap):
    """The optima are those of PYPOWER's runopf."""
    result = gl.optimal_power_flow(case(name), "cost")
    assert result.status is OpfStatus.FEASIBLE
    assert result.objective == pytest.approx(optimum, rel=1e-6)
    assert 1 - result.lower_bound / optimum == pytest.approx(gap, abs=1e-5)
    assert_operating_point(result)


def test_loop_constraints_narrow_the_loop_gap_but_leave_the_bound():
    plain, closed = (
        gl.optimal_power_flow(case("case118"), "cost", loop_constraints=loops, max_recovery_steps=0)
        for loops in (False, True)
    )
    assert closed.lower_bound == plain.lower_bound == pytest.approx(plain.relaxed_objective)
    assert closed.relaxed_objective > closed.lower_bound + 10
    assert closed.loop_gap_deg < plain.loop_gap_deg / 5
    assert_no_dispatch(closed, OpfStatus.BOUND_ONLY)


@pytest.mark.parametrize("loops", [False, True])
def test_closed_ties_with_a_phase_shifter(loops):
    net = edited(edited(open_feeder(), "branch", slice(None), BR_STATUS=1), "branch", 33, SHIFT=0.5)
    result, optimum = (
        gl.optimal_power_flow(net, "loss", loop_constraints=loops),
        pypower_opf(net, "loss")["f"],
    )
    assert result.lower_bound < result.objective == pytest.approx(optimum, rel=1e-6)
    assert_operating_point(result)


def test_two_substations_on_one_feeder_keep_their_angles():
    net = edited(open_feeder().with_generators([22], p_max_mw=5, q_max_mvar=5), "bus", 21, BUS_TYPE=3, VA=0.2)
    result = gl.optimal_power_flow(net)
    assert result.converged
    assert result.va_deg[[0, 21]] == pytest.approx([0, 0.2])
    assert_operating_point(result)


def test_parallel_branches_leave_the_relaxation_exact():
    net = open_feeder()
    twin = net.branch[2].copy()
    twin[[col.F_BUS, col.T_BUS, col.BR_X, col.TAP]] = twin[1], twin[0], 3 * twin[col.BR_X], 1.002
    net = net.replace(branch=np.vstack([net.branch, twin]))
    result = gl.optimal_power_flow(net, "cost")
    assert result.exact
    assert result.objective == pytest.approx(pypower_opf(net)["f"], rel=1e-7)
    assert_operating_point(result)


@pytest.mark.parametrize(
    ("table", "row", "change", "expected"),
    [
        ("bus", slice(1, None), {"VMIN": 0.95}, ("bus", 18, "VMIN", 0.95, 0.91309)),
        ("branch", 0, {"RATE_A": 4}, ("branch", 0, "RATE_A", 4, 4.6128)),
        ("gen", 0, {"PMAX": 3}, ("generator", 0, "PMAX", 3, 3.91768)),
        ("gen", 0, {"QMAX": 2}, ("generator", 0, "QMAX", 2, 2.43514)),
    ],
)
def test_infeasible_problems_name_the_limit(table, row, change, expected):
    """Nothing can be dispatched here, so the values are those of the power flow."""
    result = gl.optimal_power_flow(edited(case("case33bw"), table, row, **change))
    assert_no_dispatch(result, OpfStatus.INFEASIBLE)
    worst = result.violations[0]
    assert (worst.element, worst.index, worst.limit) == expected[:3]
    assert (worst.allowed, worst.value) == pytest.approx(expected[3:], rel=1e-4)
    assert str(worst) in str(result)
    assert result.tables()["violations"].limit[0] == worst.limit


def test_a_load_beyond_the_transfer_limit():
    result = gl.optimal_power_flow(edited(case("case33bw"), "bus", 17, PD=50))
    assert_no_dispatch(result, OpfStatus.INFEASIBLE)
    assert "cannot carry" in str(result)


def test_a_solver_that_gives_up_is_not_read_as_infeasible(monkeypatch):
    defaults = conic.clarabel.DefaultSettings

    def impatient():
        settings = defaults()
        settings.max_iter = 2
        return settings

    monkeypatch.setattr(conic.clarabel, "DefaultSettings", impatient)
    assert_no_dispatch(gl.optimal_power_flow(open_feeder(), method="cone"), OpfStatus.NUMERICAL_FAILURE)
    rescued = gl.optimal_power_flow(open_feeder())
    assert (rescued.status, rescued.method) == (OpfStatus.FEASIBLE, "ac")
    assert np.isnan(rescued.lower_bound)


def test_a_dispatch_is_still_found_if_only_the_bound_fails(monkeypatch):
    expected, solve = gl.optimal_power_flow(open_feeder(), "voltage", method="cone"), conic.Program.solve
    failures = iter([True, True])

    def stalling(program):
        solution = solve(program)
        return replace(solution, solved=False) if next(failures, False) else solution

    monkeypatch.setattr(conic.Program, "solve", stalling)
    result = gl.optimal_power_flow(open_feeder(), "voltage", method="cone")
    assert result.status is OpfStatus.FEASIBLE
    assert np.isnan([result.lower_bound, result.gap]).all()
    assert result.objective == pytest.approx(expected.objective, rel=1e-5)
    assert "no reliable lower bound" in str(result)


def test_unlimited_trade_is_unbounded():
    net = edited(case("case33bw"), "gen", 0, PMIN=-np.inf).with_generators([1], p_max_mw=np.inf)
    assert_no_dispatch(gl.optimal_power_flow(net, "cost"), OpfStatus.UNBOUNDED)


def test_load_without_a_source_is_no_success():
    result = gl.optimal_power_flow(open_feeder().without(branches=[22]))
    assert result.status is OpfStatus.LOAD_UNSERVED
    assert not result.converged
    assert (list(result.unserved_buses), result.unserved_mw) == ([24, 25], pytest.approx(0.84))
    assert list(np.flatnonzero(np.isnan(result.vm_pu))) == [23, 24]
    assert result.gen_p_mw[2] == 0
    assert result.gen_p_mw.sum() == pytest.approx(3.715 - 0.84 + result.loss_mw)
    assert "No source for 0.84 MW at bus 24, 25" in str(result)


def test_an_island_with_a_pv_bus_serves_itself():
    net = edited(open_feeder().without(branches=[22]), "bus", 24, BUS_TYPE=col.PV)
    result = gl.optimal_power_flow(net)
    assert result.exact
    assert result.gen_p_mw[2] == pytest.approx(0.84, abs=0.01)


def test_no_source_at_all():
    result = gl.optimal_power_flow(case("case33bw").without(generators=[0]))
    assert_no_dispatch(result, OpfStatus.LOAD_UNSERVED)
    assert result.unserved_mw == pytest.approx(3.715)


def test_a_single_bus():
    net = gl.Network(100, [[7, 3, 5, 1]], [[7, 0, 0, 9, -9, 1]], [], gencost=[[2, 0, 0, 2, 30, 0]])
    result = gl.optimal_power_flow(net.with_generators([7], p_max_mw=2, cost_per_mwh=10), "cost")
    assert result.exact
    assert result.gen_p_mw == pytest.approx([3, 2])
    assert result.price_per_mw == pytest.approx([30])
