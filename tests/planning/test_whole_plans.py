"""Plans that serve every load, against PYPOWER and against trying every plan."""

import pickle
from itertools import pairwise

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.sparse.csgraph import connected_components

import gridlane as gl
from exhaustive_plans import PER_MW_OF_LOSS, PRICES, least_lifetime_cost, small_area
from gridlane.planning import example
from support import pypower_flow

QUICK = {"draws": 4, "dg_sweep": (), "threads": 1}
FORK = [("A", "p", 1), ("p", "B", 1), ("p", "q", 2), ("q", "r", 2)]
THIN_AND_THICK = [("thin", 0.9, 0.4, 400, 10_000), ("thick", 0.1, 0.3, 600, 50_000)]


@pytest.fixture(scope="module")
def plan():
    return gl.plan_feeders(gl.load_area("example"), **QUICK, **PRICES)


def assert_serves_all(plan, vm_min_pu=0.95):
    """Radial, whole and within the limits by PYPOWER. Returns the loss in MW and each substation's MVA."""
    area, net, closed = plan.area, plan.network, plan.network.branch_in_service
    assert plan.within_limits and not plan.unserved_nodes and not plan.broken_limits
    assert net.load_p_mw.sum() == pytest.approx(area.peak_mw)
    lines = np.ones(closed.sum()), (net.from_bus_rows[closed], net.to_bus_rows[closed])
    islands, island = connected_components(sparse.coo_matrix(lines, (len(net.bus),) * 2), directed=False)
    assert closed.sum() == len(net.bus) - islands and sorted(island[net.gen_bus_rows]) == list(range(islands))
    solved = pypower_flow(net)
    vm, flows = solved["bus"][:, 7], solved["branch"]
    amperes = 1000 * np.hypot(*flows[:, 13:15].T) / (np.sqrt(3) * area.voltage_kv * vm[net.from_bus_rows])
    assert vm.min() >= vm_min_pu
    assert (amperes <= area.ampacity_a[[area.conductors.index(name) for name in plan.lines.conductor]]).all()
    np.testing.assert_allclose(plan.lines.current_a, amperes, atol=1e-3)
    return (flows[:, 13] + flows[:, 15]).sum(), np.hypot(*solved["gen"][:, 1:3].T)


@pytest.mark.parametrize("name", ["node24", "node54", "node138"])
def test_the_published_areas_are_served_whole(published, name):
    plan = gl.plan_feeders(published(name), **QUICK, routes=1)
    assert_serves_all(plan)
    assert len(plan.trunks) >= 3 and plan.open_points


def test_the_lifetime_cost_is_the_investment_and_the_discounted_losses(plan):
    loss_mw, _ = assert_serves_all(plan)
    assert plan.lifetime_cost == pytest.approx(plan.cost + PER_MW_OF_LOSS * loss_mw, rel=1e-7)
    undiscounted = gl.plan_feeders(plan.area, draws=2, dg_sweep=(), routes=1, discount_rate=0, years=10)
    energy_mwh = undiscounted.peak_loss_kw / 1000 * 0.3 * 87_600
    assert undiscounted.lifetime_cost == pytest.approx(undiscounted.cost + 80 * energy_mwh)


@pytest.mark.parametrize(("vm_min_pu", "substation_mva"), [(0.95, np.inf), (0.98, np.inf), (0.95, 3.4)])
@pytest.mark.parametrize("seed", range(2))
def test_the_plan_is_near_the_best_of_all(seed, vm_min_pu, substation_mva):
    area, limits = small_area(seed), {"vm_min_pu": vm_min_pu, "substation_mva": substation_mva}
    plan = gl.plan_feeders(area, **QUICK, **PRICES, **limits, trunks=False)
    best = least_lifetime_cost(area, **limits)
    assert plan.within_limits == np.isfinite(best)
    if plan.within_limits:
        assert assert_serves_all(plan, vm_min_pu)[1].max() <= substation_mva
        assert best * (1 - 1e-7) <= plan.lifetime_cost <= 1.01 * best


def test_with_a_trunk_too():
    plan = gl.plan_feeders(small_area(0), **QUICK, **PRICES)
    best = least_lifetime_cost(plan.area, 0.95, route=plan.trunks.route[0], transfer_mw=plan.transfer_mw)
    assert plan.lifetime_cost == pytest.approx(best, rel=1e-6)


def test_each_trunk_is_built_can_carry_the_transfer_and_stands_open(plan):
    lines = plan.lines.merge(plan.area.capacities(), on=["from_node", "to_node", "conductor"])
    built = {frozenset(line[:2]): line for line in lines.itertuples(index=False)}
    for route in plan.trunks.route:
        steps = [built[frozenset(step)] for step in pairwise(route)]
        assert all(step.role == "trunk" and step.capacity_mw >= plan.transfer_mw for step in steps)
        assert not all(step.closed for step in steps)
    assert len(plan.trunks) == 3 and lines.closed[lines.role == "lateral"].all()


def test_dea_ranks_the_whole_plans_and_can_choose(plan):
    plans = plan.plans
    scores = gl.dea(plans[["lifetime_cost", "loss_p99_kw", "loading"]]).super_efficiency
    assert len(plans) > 3 and plans.sort_values("rank").super_efficiency.round(8).is_monotonic_decreasing
    np.testing.assert_allclose(plans.super_efficiency, scores)
    assert plans.lifetime_cost[plans.selected].item() == plan.lifetime_cost == plans.lifetime_cost.min()
    by_dea = gl.plan_feeders(plan.area, **QUICK, **PRICES, choose="dea")
    assert by_dea.lifetime_cost == plans.lifetime_cost[plans["rank"] == 1].item()


def test_dear_energy_a_tight_limit_or_export_buys_thicker_conductors(make_area):
    area = make_area(FORK, 500, THIN_AND_THICK)

    def thick_km(**options):
        plan = gl.plan_feeders(area, **QUICK, trunks=False, **options)
        assert plan.within_limits
        return plan.lines.length_km[plan.lines.conductor == "thick"].sum()

    assert thick_km(energy_price_per_mwh=1) == 0
    assert thick_km(energy_price_per_mwh=5000) == 5
    assert 0 < thick_km(energy_price_per_mwh=1, vm_min_pu=0.975) < 5
    assert thick_km(energy_price_per_mwh=1, dg_penetration=3) > 0


@pytest.mark.parametrize(
    ("kva", "options", "words"),
    [
        (1000, {"vm_min_pu": 0.99}, "undervoltage: node r is at"),
        (6000, {"vm_min_pu": 0.5}, "overload: line "),
        (1000, {"substation_mva": pd.Series({"B": 1.5, "A": 2.0})}, "MVA over its 2"),
        (90_000, {}, "voltage collapse"),
    ],
)
def test_an_area_that_cannot_be_served_names_the_limit(make_area, kva, options, words):
    plan = gl.plan_feeders(make_area(FORK, kva, THIN_AND_THICK), **QUICK, **options)
    assert not plan.within_limits and "no plan was found" in str(plan) and words in str(plan)
    assert 0 < plan.share_carried < 1
    lighter = make_area(FORK, kva * plan.share_carried, THIN_AND_THICK)
    assert gl.plan_feeders(lighter, **QUICK, **options).within_limits


def test_the_figure_of_a_broken_limit_is_pypower_s(make_area):
    plan = gl.plan_feeders(make_area(FORK, 1000, THIN_AND_THICK), **QUICK, vm_min_pu=0.99)
    lowest = pypower_flow(plan.network)["bus"][:, 7].min()
    assert f"{lowest:.4f} p.u., {0.99 - lowest:.2g} p.u. past the limit" in plan.broken_limits[0]


def test_nodes_without_load_get_no_line_and_an_idle_substation_no_bus(make_area):
    plan = gl.plan_feeders(
        make_area([*FORK[:1], ("p", "B", 9), *FORK[2:]], {"q": 100}), **QUICK, trunks=False
    )
    assert plan.network.bus_names == ("A", "p", "q")
    assert_serves_all(plan)


def test_the_seed_alone_decides_the_plan(plan):
    calls = []
    options = QUICK | PRICES | {"threads": 3, "progress": lambda *call: calls.append(call)}
    again = pickle.loads(pickle.dumps(gl.plan_feeders(plan.area, **options)))
    for name, table in plan.tables().items():
        pd.testing.assert_frame_equal(again.tables()[name], table, check_exact=True)
    assert calls == sorted(calls) and calls[-1][0] == calls[-1][1]


def test_the_map_shows_trunks_laterals_and_open_points(plan):
    figure = plan.plot()
    drawn = {part.get_label(): part for part in figure.axes[0].collections}
    counts = {role: len(drawn[role.title()].get_segments()) for role in ("trunk", "lateral")}
    assert counts == plan.lines.role.value_counts().to_dict()
    assert len(drawn["Open point"].get_offsets()) == len(plan.open_points)
    plt.close(figure)


@pytest.mark.parametrize(
    ("option", "message"),
    [
        ({"years": -1}, "years must"),
        ({"loss_factor": 30}, "30 % is 0.3"),
        ({"substation_mva": 0}, "substation_mva must"),
        ({"substation_mva": {"A": 1, "Z": 2}}, "no substation 'Z'"),
        ({"draws": 10**12}, "memory.*fewer draws"),
    ],
)
def test_bad_options(make_area, option, message):
    with pytest.raises(gl.InputError, match=message):
        gl.plan_feeders(make_area(FORK), **QUICK | option)


def test_the_nodes_table_may_give_the_substations_capacities():
    tables = example.tables()
    tables["nodes"]["Capacity (MVA)"] = [1.5, 9, None] + [None] * 13
    plan = gl.plan_feeders(gl.load_area(tables, voltage_kv=11), **QUICK, trunks=False)
    assert plan.substations.capacity_mva.tolist() == [1.5, 9, np.inf]
    assert assert_serves_all(plan)[1][0] <= 1.5
