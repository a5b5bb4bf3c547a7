"""Radial networks, on which the relaxation is exact."""

import numpy as np
import pandas as pd
import pytest

import gridlane as gl
from gridlane.network import columns as col
from gridlane.opf import OpfStatus
from opf.problems import (
    assert_operating_point,
    edited,
    linear_costs,
    open_feeder,
    paper_feeder,
    pypower_opf,
)
from support import case, pypower_flow, shared


def assert_matches_pypower(net, objective="cost", **options):
    limit, expected = "current" if options else "power", pypower_opf(net, objective, **options)["f"]
    result, local = (
        gl.optimal_power_flow(net, objective, method=way, flow_limit=limit) for way in ("cone", "ac")
    )
    assert result.converged
    assert (result.objective, local.objective) == pytest.approx((expected, expected), rel=1e-6)
    assert_operating_point(result)
    return result


@pytest.mark.parametrize(("objective", "value"), [("cost", 319.804862876), ("loss", 0.0682281358856)])
def test_the_papers_feeder(objective, value):
    """The values are those of MATPOWER 8.1's AC OPF (MIPS, tolerances of 1e-8)."""
    result = gl.optimal_power_flow(paper_feeder(), objective=objective)
    assert result.status is OpfStatus.OPTIMAL
    assert result.exact
    assert result.objective == pytest.approx(value, rel=1e-7)
    assert result.recovery_steps == 0
    assert max(result.gap, result.cone_gap_mva, result.relaxation_error_pu, result.mismatch_pu) < 1e-8
    assert_operating_point(result)


def reference_problem(units):
    first = units.iloc[0]
    net = edited(case(first.case), "bus", slice(None), VMIN=first.vmin, VMAX=first.vmax)
    net = edited(net, "bus", 0, VMIN=first.v_substation, VMAX=first.v_substation)
    net = edited(net, "branch", slice(None), RATE_A=0)
    if "alt78" in first.setup:
        ohm = net.base_mva / 12.66**2
        net = edited(net, "branch", 6, BR_R=1.7114 * ohm, BR_X=1.2351 * ohm)
    gen = np.repeat(net.gen[:1], len(units), axis=0)
    columns = [col.GEN_BUS, col.PMIN, col.PMAX, col.QMIN, col.QMAX]
    gen[:, columns] = units[["bus", "pmin_mw", "pmax_mw", "qmin_mvar", "qmax_mvar"]]
    return net.replace(gen=gen, gencost=linear_costs(units.cost_per_mwh))


@pytest.mark.parametrize("row", range(14))
def test_matpowers_optima(row):
    expected = pd.read_csv(shared("reference/opf_radial.csv")).iloc[row]
    units = pd.read_csv(shared("reference/opf_dgs.csv"))
    net = reference_problem(units[units.setup == expected.setup])
    result = gl.optimal_power_flow(net, objective=expected.problem.removeprefix("min_"))
    assert result.exact
    assert result.objective == pytest.approx(expected.objective, rel=1e-7)
    assert result.gen_p_mw == pytest.approx(np.array(expected.pg_mw.split(), float), abs=1e-3)  # flat optima
    assert result.relaxation_error_pu < 1e-7
    if expected.case != "case141":  # rounding keeps PYPOWER from its tolerance there
        assert_operating_point(result)


@pytest.mark.parametrize("name", ["ieee123_single_phase", "ieee123_balanced"])
def test_more_generation_on_the_123_node_feeder_loses_less(name):
    net = gl.load(shared(f"systems/feeders/{name}.m"))
    net = edited(net, "bus", 0, VMIN=1, VMAX=1)
    net = edited(net, "bus", slice(1, None), VMAX=1.1)
    sites = net.bus_ids[np.argsort(-net.load_p_mw, kind="stable")[:10]]
    losses = []
    for level in 0, 0.1, 0.3, 0.5:
        size = level * net.load_p_mw.sum() / len(sites)
        result = gl.optimal_power_flow(net.with_generators(sites, p_max_mw=size, q_max_mvar=size / 2), "loss")
        assert result.exact
        assert_operating_point(result)
        losses.append(result.objective)
    assert losses[0] == pytest.approx(pypower_flow(net)["branch"][:, [13, 15]].sum(), rel=1e-7)
    assert np.all(np.diff(losses) < 0)


@pytest.mark.parametrize("objective", ["cost", "loss"])
def test_taps_shifts_shunts_charging_and_reversed_branches(objective):
    net = edited(open_feeder(), "branch", [0, 7, 25], TAP=[0.98, 1.02, 0.99], SHIFT=[0, 5, -3])
    net = edited(net, "branch", slice(None), BR_B=0.002)
    net = edited(net, "bus", [9, 29], BS=0.2, GS=0.05 * (objective == "cost"))
    turned = slice(1, None, 2)
    net = edited(net, "branch", turned, F_BUS=net.branch[turned, 1], T_BUS=net.branch[turned, 0])
    assert assert_matches_pypower(net, objective).exact


@pytest.mark.parametrize("factor", [1e-3, 7.3, 1e4])
def test_the_base_does_not_matter(factor):
    net = open_feeder()
    r, x = net.branch.T[[col.BR_R, col.BR_X]] * factor
    rebased = edited(net, "branch", slice(None), BR_R=r, BR_X=x).replace(base_mva=net.base_mva * factor)
    result, expected = gl.optimal_power_flow(rebased, "loss"), gl.optimal_power_flow(net, "loss")
    assert result.exact
    assert result.objective == pytest.approx(expected.objective, rel=1e-8)
    assert result.price_per_mw == pytest.approx(expected.price_per_mw, abs=1e-6)


def test_switches():
    expected = pypower_opf(edited(open_feeder(), "branch", [0, 9], BR_R=0, BR_X=1e-5), "loss")["f"]
    for r, x in (0, 1e-9), (1e-9, 1e-9), (0, 0), (1e-9, 0):
        net = edited(open_feeder(), "branch", [0, 9], BR_R=r, BR_X=x)
        result, local = (gl.optimal_power_flow(net, "loss", method=method) for method in ("cone", "ac"))
        assert result.exact
        assert (result.objective, local.objective) == pytest.approx((expected, expected), rel=1e-4)


@pytest.mark.parametrize("factor", [1, 100])
def test_rounding_in_a_switch_at_the_substation_breaks_no_limit(factor):
    net = edited(open_feeder(), "gen", 0, PMAX=1)
    r, x = net.branch.T[[col.BR_R, col.BR_X]] * factor * (np.arange(37) > 0)
    net = edited(net, "branch", slice(None), BR_R=r, BR_X=x).replace(base_mva=net.base_mva * factor)
    result = gl.optimal_power_flow(net, "cost")
    assert result.exact
    assert (result.gen_p_mw[0], result.p_from_mw[0]) == pytest.approx((1, 1), abs=1e-7)


def test_several_feeders_with_open_ties():
    net = edited(case("case16ci"), "branch", slice(None), RATE_A=0)
    net = edited(net, "bus", slice(3, None), VMIN=0.9, VMAX=1.1)
    net = edited(net, "gen", slice(None), PMAX=100, QMAX=100)
    net = net.with_generators([7, 12, 16], p_max_mw=3, q_max_mvar=1)
    assert assert_matches_pypower(net, "loss").exact


def test_the_substation_voltage_is_a_decision_within_its_limits():
    result = assert_matches_pypower(edited(open_feeder(), "bus", 0, VMIN=0.95, VMAX=1.04, VA=30))
    assert (result.vm_pu[0], result.va_deg[0]) == pytest.approx((1.04, 30))


def test_voltage_limits_bind():
    result = assert_matches_pypower(edited(open_feeder(), "bus", slice(1, None), VMIN=0.985))
    assert result.vm_pu.min() == pytest.approx(0.985)


@pytest.mark.parametrize("options", [{}, {"OPF_FLOW_LIM": 2}], ids=["power", "current"])
@pytest.mark.parametrize("ends", [(2, 3), (3, 2)])
def test_ratings_bind(options, ends):
    net = edited(open_feeder(), "branch", 1, RATE_A=1.0, BR_B=0.02, TAP=1.01, F_BUS=ends[0], T_BUS=ends[1])
    assert assert_matches_pypower(net, **options).loading[1] == pytest.approx(1)
    assert gl.optimal_power_flow(net, "cost", flow_limit="none").loading[1] > 1.1


@pytest.mark.parametrize("shift", [0, 30])
def test_angle_limits_bind_exactly(shift):
    net = edited(open_feeder(), "branch", 5, SHIFT=shift)
    free = gl.optimal_power_flow(net, "cost")
    limit = free.va_deg[5] - free.va_deg[6] - 0.05
    result = gl.optimal_power_flow(edited(net, "branch", 5, ANGMAX=limit), "cost")
    assert result.exact
    assert result.va_deg[5] - result.va_deg[6] == pytest.approx(limit, abs=1e-6)
    assert result.objective > free.objective


def test_linear_angles_follow_equation_19():
    net = case("case33bw")
    result, flows = gl.optimal_power_flow(net, "loss"), pypower_flow(net)["branch"][:32]
    r, x, p, q = flows.T[[col.BR_R, col.BR_X, 13, 14]]
    i, j = net.from_bus_rows[:32], net.to_bus_rows[:32]
    linear = result.va_linear_deg[i] - result.va_linear_deg[j]
    assert linear == pytest.approx(np.degrees(x * p - r * q) / net.base_mva, abs=1e-8)
    assert 0.1 < np.abs(linear / (result.va_deg[i] - result.va_deg[j]) - 1).max() < 0.2


def test_prices_are_those_of_the_ac_problem():
    result, bus = gl.optimal_power_flow(open_feeder(), "cost"), pypower_opf(open_feeder())["bus"]
    assert result.price_per_mw == pytest.approx(bus[:, 13], abs=1e-3)
    for row in 17, 24:
        less, more = (
            gl.optimal_power_flow(edited(open_feeder(), "bus", row, QD=bus[row, col.QD] + step), "cost")
            for step in (-1e-4, 1e-4)
        )
        assert result.price_per_mvar[row] == pytest.approx((more.objective - less.objective) / 2e-4, abs=2e-4)


def test_quadratic_and_reactive_costs():
    active = [[2, 0, 0, 3, 2, 80, 7], [2, 0, 0, 3, 9, 70, 0], [2, 0, 0, 2, 85, 1, 0], [2, 0, 0, 3, 5, 82, 0]]
    net = open_feeder()
    assert assert_matches_pypower(net.replace(gencost=active)).exact
    result = gl.optimal_power_flow(net.replace(gencost=active + [[2, 0, 0, 3, 1e4, 0, 0]] * 4), "cost")
    p, q = result.gen_p_mw, result.gen_q_mvar
    expected = 8 + np.dot([2, 9, 0, 5], p**2) + np.dot([80, 70, 85, 82], p) + 1e4 * q @ q
    assert result.objective == pytest.approx(expected)
    assert q[1:] == pytest.approx(0.5)


def test_a_piecewise_linear_cost_is_one_unit_per_segment():
    net = case("case33bw").replace(gencost=linear_costs([90]))
    split = net.with_generators([18] * 3, p_max_mw=[0.2, 0.3, 1], cost_per_mwh=[50, 93, 120])
    costs = [[2, 0, 0, 2, 90, *[0] * 7], [1, 0, 0, 4, 0, 0, 0.2, 10, 0.5, 37.9, 1.5, 157.9]]
    result = gl.optimal_power_flow(net.with_generators([18], p_max_mw=1.5).replace(gencost=costs), "cost")
    assert result.exact
    assert result.objective == pytest.approx(pypower_opf(split)["f"], rel=1e-7)


def test_a_flexible_load_keeps_its_power_factor():
    net = open_feeder().with_generators([17], p_min_mw=-1, q_min_mvar=-0.5, cost_per_mwh=97)
    result = gl.optimal_power_flow(net, "cost")
    assert result.exact
    assert -0.99 < result.gen_p_mw[-1] < -0.01
    assert result.gen_q_mvar[-1] == pytest.approx(result.gen_p_mw[-1] / 2)
    assert result.price_per_mw[16] + result.price_per_mvar[16] / 2 == pytest.approx(97)
    assert_operating_point(result)


def test_a_capability_curve_binds():
    net = open_feeder()
    gen = net.to_matpower()["gen"]
    gen[3, 10:16] = 0, 1.5, -0.5, 0.5, -0.1, 0.1
    result = gl.optimal_power_flow(net.replace(gen=gen), "loss")
    assert result.exact
    assert result.gen_q_mvar[3] == pytest.approx(0.5 - 0.4 * result.gen_p_mw[3] / 1.5)


@pytest.mark.parametrize("shares", [(0, 0, 0.6, 0.3), (0.5, 0.4, 0.2, 0)], ids=["admittance", "current"])
def test_voltage_dependent_loads_and_branch_shunts(shares):
    net = open_feeder().replace(
        load_shares=np.tile(shares, (33, 1)), branch_shunts=np.tile([1e-5, 2e-4, 2e-5, -1e-4], (37, 1))
    )
    result = gl.optimal_power_flow(edited(net, "branch", 3, TAP=0.99), "cost")
    flow = gl.power_flow(result.network, start="flat")
    assert result.converged
    assert result.gap < (0.005 if shares[0] else 1e-8)
    assert result.vm_pu == pytest.approx(flow.vm_pu, abs=1e-7)
    assert result.q_to_mvar == pytest.approx(flow.q_to_mvar, abs=1e-6)
    assert result.loss_mw == pytest.approx(flow.loss_mw, abs=1e-6)
    for step in -0.01, 0.01:
        moved = gl.power_flow(edited(result.network, "gen", 1, PG=result.gen_p_mw[1] + step))
        assert moved.gen_p_mw @ [90, 94, 92, 95] > result.objective


def test_each_objective_is_best_at_its_own_measure():
    net = open_feeder()
    i, j = net.from_bus_rows[:32], net.to_bus_rows[:32]
    measures = {
        "loss": lambda r: (r.p_from_mw + r.p_to_mw).sum(),
        "cost": lambda r: r.gen_p_mw @ [90, 94, 92, 95],
        "voltage": lambda r: np.sum((r.vm_pu**2 - 1) ** 2) / 4,
        "voltage_drop": lambda r: np.sum(r.vm_pu[i] ** 2 - r.vm_pu[j] ** 2),
        "voltage_level": lambda r: np.sum(r.vm_pu**2),
    }
    results = {name: gl.optimal_power_flow(net, name) for name in measures}
    for name, measure in measures.items():
        assert results[name].objective == pytest.approx(measure(results[name]))
        assert min(results, key=lambda other: measure(results[other])) == name
        assert_operating_point(results[name])

    weights = {"cost": 1, "loss": 50, "voltage": 1e3}
    mixed = gl.optimal_power_flow(net, weights)
    scores = [sum(w * measures[name](r) for name, w in weights.items()) for r in (mixed, *results.values())]
    assert mixed.objective == pytest.approx(scores[0])
    assert scores[0] < min(scores[1:])


def test_the_voltage_target():
    net = edited(open_feeder(), "bus", 0, VMIN=0.9, VMAX=1.1)
    assert gl.optimal_power_flow(net, "voltage", vm_target_pu=1.03).vm_pu == pytest.approx(1.03, abs=0.01)


@pytest.mark.parametrize(
    "name", ["case4_dist", "case15nbr", "case16am", "case18", "case70da", "case118zh", "case533mt_lo"]
)
def test_random_generators_on_standard_feeders(name):
    rng, net = np.random.default_rng(len(name)), case(name)
    net = edited(net, "bus", net.bus[:, col.BUS_TYPE] != col.REF, VMIN=0.8, VMAX=1.2)
    net = edited(net, "gen", slice(None), PMIN=-9999, PMAX=9999, QMIN=-np.inf, QMAX=np.inf)
    size = rng.uniform(0.05, 0.4, 4) * np.abs(net.load_p_mw).sum()
    net = net.with_generators(rng.choice(net.bus_ids, 4), p_max_mw=size, q_min_mvar=-size, q_max_mvar=size)
    result = gl.optimal_power_flow(net, "loss", flow_limit="none")
    flow = gl.power_flow(result.network, start="flat", tolerance=1e-6)
    assert result.exact
    assert result.vm_pu == pytest.approx(flow.vm_pu, abs=1e-5)
    assert result.objective < gl.power_flow(net, tolerance=1e-6).loss_mw
