import pickle
from functools import partial
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.sparse.csgraph import connected_components

import gridlane as gl
from support import pypower_flow, pypower_voltage

LINE = [("A", "p", 1), ("p", "q", 1), ("q", "r", 1), ("r", "B", 1)]
THIN_AND_THICK = [("thin", 0.9, 0.4, 400, 100), ("thick", 0.1, 0.3, 600, 5000)]
plan_routes = partial(gl.plan_feeders, serve="routes")


@pytest.fixture(scope="module")
def plan():
    return plan_routes(gl.load_area("example"), draws=30, threads=1)


def pypower_scenario(plan, candidate, state, draw):
    """Loss in kW, lowest voltage and loadings, from a chain with a reference bus at each end."""
    area, row = plan.area, plan.candidates.loc[candidate]
    nodes, wire = [area.nodes.index(node) for node in row.route], area.conductors.index(row.conductor)
    km = dict(zip(map(frozenset, area.corridor_ends.tolist()), area.length_km, strict=True))
    z = [
        km[frozenset(step)] * area.impedance_ohm_per_km[wire] / area.voltage_kv**2 for step in pairwise(nodes)
    ]
    p, q = plan.load_p_mw[draw, nodes], plan.load_q_mvar[draw, nodes]
    bus = [[k, 3 if area.is_substation[node] else 1, p[k], q[k]] for k, node in enumerate(nodes)]
    branch = [[k, k + 1, z[k].real, z[k].imag] for k in range(len(z)) if k + 1 != state]
    solved = pypower_flow(gl.Network(1, bus, [[k, 0, 0, 99, -99, 1] for k in (0, len(z))], branch))
    flows, vm = solved["branch"], solved["bus"][:, 7]
    amperes = (
        1000 * np.hypot(*flows[:, 13:15].T) / (np.sqrt(3) * area.voltage_kv * vm[flows[:, 0].astype(int)])
    )
    return 1000 * (flows[:, 13] + flows[:, 15]).sum(), vm.min(), amperes / area.ampacity_a[wire]


def assert_radial_and_solved(plan):
    net, closed = plan.network, plan.network.branch_in_service
    lines = np.ones(closed.sum()), (net.from_bus_rows[closed], net.to_bus_rows[closed])
    islands, island = connected_components(sparse.coo_matrix(lines, (len(net.bus),) * 2), directed=False)
    assert closed.sum() == len(net.bus) - islands
    assert sorted(island[net.gen_bus_rows]) == list(range(islands))
    flow = gl.power_flow(net)
    np.testing.assert_allclose(flow.voltage, pypower_voltage(net), atol=1e-7)
    assert plan.min_vm_pu <= flow.vm_pu.min() + 1e-8
    loads = {str(node) for node, kva in zip(plan.area.nodes, plan.area.max_peak_kva, strict=True) if kva}
    assert loads - set(net.bus_names) == set(map(str, plan.unserved_nodes))


def test_every_figure_of_a_candidate_matches_pypower():
    plan = plan_routes(gl.load_area("example"), routes=1, draws=3, dg_penetration=1.5, dg_sweep=())
    row = plan.candidates.loc[0]
    runs = [[pypower_scenario(plan, 0, state, draw) for draw in range(3)] for state in range(len(row.route))]
    loss, vm, mean, most = np.array([[(kw, v, i.mean(), i.max()) for kw, v, i in run] for run in runs]).T
    np.testing.assert_allclose(plan.scenario_loss_kw[0], loss.T, atol=1e-5)
    frequency = np.bincount(loss[:, 1:].argmin(axis=1), minlength=len(row.route) - 1) / 3
    np.testing.assert_allclose(plan.states.query("candidate == 0").frequency[1:], frequency)
    state = row.route.index(row.open_point[1])
    assert frequency[state - 1] == frequency.max()
    found = row[["loss_p99_kw", "loading", "worst_vm_pu", "worst_loading", "min_vm_pu", "max_loading"]]
    normal = vm[:, [0, state]].min(), most[:, [0, state]].max()
    expected = np.percentile(loss, 99), mean.mean(), vm.min(), most.max(), *normal
    np.testing.assert_allclose(found.astype(float), expected, rtol=1e-6)


@pytest.mark.parametrize("name", ["node24", "node54", "node138"])
def test_published_areas(published, name):
    plan, rng = plan_routes(published(name), draws=20, dg_sweep=()), np.random.default_rng(0)
    assert_radial_and_solved(plan)
    for candidate in rng.choice(plan.candidates.query("converged").index, 6):
        state, draw = rng.integers(plan.scenario_loss_kw[candidate].shape)
        expected = pypower_scenario(plan, candidate, state, draw)[0]
        assert plan.scenario_loss_kw[candidate][state, draw] == pytest.approx(expected, rel=1e-6)
    if name == "node54":
        printed = {(51, 1, 9, 22, 54), (51, 3, 4, 5, 6, 28, 53), (51, 3, 4, 7, 8, 27, 28, 53)}
        assert printed <= set(plan.candidates.route)
        assert {51, 54} <= set(plan.network.bus_ids)


def test_the_best_unflagged_candidate_of_each_pair_wins(plan):
    table = plan.candidates
    scores = gl.dea(table[["cost", "loss_p99_kw", "loading"]], np.ones(len(table)))
    np.testing.assert_allclose(table.super_efficiency, scores.super_efficiency)
    best = table[table.flag == ""].groupby(["source", "sink"]).super_efficiency.idxmax()
    assert sorted(best) == plan.feeders.index.tolist()
    assert len(best) == 3
    assert (table.transfer_bound_kw <= table.transfer_loss_kw).all()
    assert_radial_and_solved(plan)


def test_the_seed_alone_decides_the_plan(plan):
    again = pickle.loads(pickle.dumps(plan_routes(plan.area, draws=30, threads=3)))
    for name, table in plan.tables().items():
        pd.testing.assert_frame_equal(again.tables()[name], table, check_exact=True)
    other = plan_routes(plan.area, draws=30, seed=1, routes=1, dg_sweep=())
    assert not np.array_equal(other.load_p_mw, plan.load_p_mw)


def test_draws_span_the_peaks_and_generation_can_reverse_them(make_area):
    area = make_area(LINE, low=0.2)
    plain, generating = (plan_routes(area, draws=500, dg_penetration=dg, dg_sweep=()) for dg in (0, 0.5))
    kva = 1000 * np.hypot(plain.load_p_mw, plain.load_q_mvar)[:, 2:]
    assert (kva.min(), kva.max()) == pytest.approx((60, 300), abs=1)
    assert (plain.load_p_mw - generating.load_p_mw).max() == pytest.approx(0.5 * 0.27, abs=1e-3)
    assert generating.load_p_mw.min() < 0


def test_the_sweep_repeats_the_main_run_at_its_penetration(plan):
    np.testing.assert_allclose(plan.dg_sweep.groupby(["candidate", "dg_penetration"]).frequency.sum(), 1)
    main = plan.states[plan.states.candidate.isin(plan.feeders.index)]
    np.testing.assert_allclose(plan.dg_sweep.query("dg_penetration == 0.3").mean_loss_kw, main.mean_loss_kw)
    closed = plan.dg_sweep.query("state == 0").groupby("dg_penetration").mean_loss_kw.sum()
    assert closed.is_monotonic_decreasing


def test_a_candidate_that_breaks_a_limit_never_wins(make_area):
    plan = plan_routes(make_area(LINE, 1000, THIN_AND_THICK), vm_min_pu=0.99, dg_sweep=())
    assert plan.candidates.flag.tolist() == ["undervoltage", ""]
    assert plan.candidates.super_efficiency.idxmax() == 0
    assert plan.candidates.selected.tolist() == [False, True]


@pytest.mark.parametrize(
    ("wire", "options", "flag"),
    [
        ((0.3, 0.4, 50), {}, "overload"),
        ((0.9, 0.4, 900), {"dg_penetration": 6, "vm_max_pu": 1.01}, "overvoltage"),
    ],
)
def test_an_area_where_every_candidate_is_flagged(make_area, wire, options, flag):
    plan = plan_routes(make_area(LINE, 1000, [("wire", *wire, 1)]), transfer_mw=0.1, **options)
    assert plan.unlinked_pairs == {("A", "B"): f"every candidate is flagged ({flag})"}
    assert plan.network is None
    assert not plan.converged


def test_failed_power_flows_are_not_dropped(make_area):
    area = make_area([("A", "p", 1), ("p", "B", 16)], 2000, THIN_AND_THICK, low=0.1)
    plan = plan_routes(area, transfer_mw=0.1, dg_sweep=())
    thin, failed = plan.candidates.loc[0], np.isnan(plan.scenario_loss_kw[0]).sum()
    assert 0 < failed < 100
    assert thin.flag == f"{failed} of 300 power flows failed"
    assert thin.within_limits
    assert thin[["loss_p99_kw", "loading", "efficiency"]].isna().all()
    assert plan.candidates.selected.tolist() == [False, True]


def test_pairs_without_a_route_name_what_limits_them(make_area):
    area = make_area([("A", "p", 1), ("p", "B", 9), ("B", "q", 1), ("q", "C", 1)], conductors=THIN_AND_THICK)
    plan = plan_routes(area, transfer_mw=2, dg_sweep=())
    first = plan.blocked.loc[0]
    assert (first.source, first.sink, first.conductor, first.corridor) == ("A", "B", "thin", ("p", "B"))
    assert first.capacity_mw == area.capacities().capacity_mw[1]
    assert list(plan.unlinked_pairs) == [("A", "C")]
    assert "another substation" in plan.unlinked_pairs["A", "C"]
    nothing = plan_routes(area, transfer_mw=50)
    assert "corridor p > B carries 2.265 of 50 MW, even with thick" in str(nothing)
    assert nothing.unserved_nodes == ("p", "q")
    assert nothing.tables()["candidates"].empty
    assert nothing.plot().axes


def test_the_transfer_is_a_share_of_the_peak_or_all_of_it(make_area):
    sizes = [
        plan_routes(make_area(LINE), transfer_mw=rule, dg_sweep=()).transfer_mw for rule in ("share", "total")
    ]
    assert sizes == pytest.approx([0.405, 0.81])


def test_a_route_must_serve_some_load(make_area):
    area = make_area([("A", "B", 1), ("A", "t", 1), ("t", "B", 1), ("A", "p", 2), ("p", "B", 2)], {"p": 300})
    assert plan_routes(area, routes=1, dg_sweep=()).candidates.route.tolist() == [("A", "p", "B")]


def test_a_lone_feeder_keeps_its_own_open_point(make_area):
    plan = plan_routes(make_area(LINE, {"p": 100, "q": 100, "r": 900}), dg_sweep=())
    assert plan.open_points == (plan.feeders.open_point.item(),)
    assert plan.cost == 4000


def test_an_open_point_moves_to_relieve_a_shared_line(make_area):
    corridors = [("A", "h", 0.2), ("h", "p", 0.2), ("p", "B", 3), ("h", "q", 0.2), ("q", "C", 3)]
    area = make_area(corridors, {"p": 1000, "q": 1000}, [("wire", 0.3, 0.4, 100, 1)])
    plan = plan_routes(area, transfer_mw=0.5, dg_sweep=())
    assert {("p", "B"), ("C", "q")} & set(plan.feeders.open_point)
    assert set(plan.open_points) != {("p", "B"), ("q", "C")}
    assert plan.within_limits
    assert_radial_and_solved(plan)


def test_a_combined_network_that_breaks_a_limit_says_so(make_area):
    plan = plan_routes(make_area(LINE, 1000, [("wire", 0.3, 0.4, 110, 1)], low=0), draws=5, dg_sweep=())
    assert plan.converged
    assert plan.max_loading > 1
    assert "BREAKS A LIMIT" in str(plan)


@settings(max_examples=10)
@given(st.integers(0, 2**32))
def test_feeders_that_share_nodes_combine_into_a_radial_network(random_area, seed):
    area = random_area(np.random.default_rng(seed), conductors=THIN_AND_THICK)
    plan = plan_routes(area, routes=1, draws=4, dg_sweep=(), transfer_mw=0.5)
    if plan.network is None:
        assert len(plan.unlinked_pairs) == 3
        return
    assert_radial_and_solved(plan)
    built = {frozenset(line[:2]): line.conductor for line in plan.lines.itertuples(index=False)}
    for feeder in plan.feeders.itertuples():
        assert {built[frozenset(step)] for step in pairwise(feeder.route)} <= {feeder.conductor, "thick"}


def test_the_map_marks_feeders_and_open_points(plan):
    ax = plan.plot().axes[0]
    (marks,) = (drawn for drawn in ax.collections if drawn.get_label() == "Open point")
    assert len(marks.get_offsets()) == len(plan.open_points)
    assert len(ax.lines) == len(plan.feeders)


def test_progress_counts_candidates(make_area):
    calls = []
    plan_routes(make_area(LINE, 300, THIN_AND_THICK), dg_sweep=(), progress=lambda *done: calls.append(done))
    assert calls == [(1, 2), (2, 2)]


@pytest.mark.parametrize(
    "option",
    [
        {"draws": 0},
        {"routes": 1.5},
        {"seed": -1},
        {"dg_penetration": -1},
        {"dg_sweep": [np.nan]},
        {"vm_min_pu": 95},
    ],
)
def test_bad_options(make_area, option):
    with pytest.raises(gl.InputError, match=next(iter(option))):
        plan_routes(make_area(LINE), **option)
