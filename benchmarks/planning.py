"""Feeder planning against PYPOWER and every possible plan, and DEA against a full linear program per unit.

python benchmarks/planning.py [AREA VOLTAGE_KV] [--whole] [--sizes NODES...]
"""

import argparse
import sys
import time
import warnings
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
from pypower.api import ppoption, runpf
from scipy.optimize import linprog
from scipy.sparse import coo_array
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.spatial import Delaunay

import gridlane as gl
from gridlane.planning import example as example_area
from gridlane.planning import minimum_loss_flow

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from exhaustive_plans import PRICES, least_lifetime_cost, small_area

PUBLISHED = Path(__file__).resolve().parents[2] / "shared/systems/planning"
VOLTAGE_KV = {"node24": 20.0, "node54": 13.5, "node138": 13.8}
SAMPLED_FLOWS, SAMPLED_UNITS = 200, 100


def timed(function, *arguments, **options):
    start = time.process_time()
    return function(*arguments, **options), time.process_time() - start


def scenario_case(plan, candidate, state, draw):
    """One scenario as a chain of buses with a substation at each end."""
    area, row = plan.area, plan.candidates.loc[candidate]
    nodes = [area.nodes.index(node) for node in row.route]
    km = dict(zip(map(frozenset, area.corridor_ends.tolist()), area.length_km, strict=True))
    z_per_km = area.impedance_ohm_per_km[area.conductors.index(row.conductor)] / area.voltage_kv**2
    z, number = z_per_km * np.array([km[frozenset(step)] for step in pairwise(nodes)]), np.arange(len(nodes))
    kind = np.where(area.is_substation[nodes], 3, 1)
    bus = np.column_stack([number, kind, plan.load_p_mw[draw, nodes], plan.load_q_mvar[draw, nodes]])
    branch = np.column_stack([number[:-1], number[1:], z.real, z.imag])[number[1:] != state]
    return gl.Network(1, bus, [[end, 0, 0, 99, -99, 1] for end in number[[0, -1]]], branch).to_matpower()


def compare_plans(areas):
    print("| Area | Candidates | Power flows | Plan, s | PYPOWER, s (estimated) | Ratio | Loss error, kW |")
    print("|---|---|---|---|---|---|---|")
    options = ppoption(VERBOSE=0, OUT_ALL=0)
    for area in areas:
        plan, ours = timed(gl.plan_feeders, area, serve="routes", threads=1)
        solved = np.vstack(
            [
                np.insert(np.argwhere(np.isfinite(kw)), 0, row, axis=1)
                for row, kw in enumerate(plan.scenario_loss_kw)
            ]
        )
        seconds, errors = [], []
        for candidate, state, draw in np.random.default_rng(0).choice(solved, SAMPLED_FLOWS):
            (case, success), taken = timed(runpf, scenario_case(plan, candidate, state, draw), options)
            loss_kw = 1000 * case["branch"][:, [13, 15]].sum() if success else np.nan
            errors.append(abs(loss_kw - plan.scenario_loss_kw[candidate][state, draw]))
            seconds.append(taken)
        theirs = np.mean(seconds) * len(solved)
        print(
            f"| {area.name} | {len(plan.candidates)} | {len(solved):,} | {ours:.2f} | {theirs:.0f} "
            f"| {theirs / ours:.0f} | {np.max(errors):.1e} |"
        )


def check_whole_plans(areas):
    """The voltage and loading are PYPOWER's, at peak."""
    print(
        "\n| Area | Unserved | Lowest, p.u. | Heaviest | Investment | Lifetime cost "
        "| Without trunks | Plans | s |"
    )
    print("|---|---|---|---|---|---|---|---|---|")
    for area in areas:
        plan, seconds = timed(gl.plan_feeders, area, threads=1)
        case, success = runpf(plan.network.to_matpower(), ppoption(VERBOSE=0, OUT_ALL=0))
        assert success and np.isclose(case["bus"][:, 2].sum(), area.peak_mw)
        vm, flows = case["bus"][:, 7], case["branch"]
        loading = np.hypot(*flows[:, 13:15].T) / vm[plan.network.from_bus_rows] / flows[:, 5]
        radial = gl.plan_feeders(area, trunks=False, threads=1)
        print(
            f"| {area.name} | {len(plan.unserved_nodes)} | {vm.min():.4f} | {loading.max():.0%} "
            f"| {plan.cost:,.0f} | {plan.lifetime_cost:,.0f} | {radial.lifetime_cost:,.0f} "
            f"| {len(plan.plans)} | {seconds:.1f} |"
        )


def compare_with_every_plan(seeds=30):
    """With trunks, the best is taken over the routes that the plan could choose from."""
    print("\n| Limits | Areas that can be served | Served | The best itself | Mean gap | Largest gap |")
    print("|---|---|---|---|---|---|")
    for label, limits, trunks in (
        ("0.95 p.u.", {"vm_min_pu": 0.95}, False),
        ("0.98 p.u.", {"vm_min_pu": 0.98}, False),
        ("0.95 p.u., 3.4 MVA a substation", {"vm_min_pu": 0.95, "substation_mva": 3.4}, False),
        ("0.95 p.u., with a trunk", {"vm_min_pu": 0.95}, True),
    ):
        gaps = []
        for area in map(small_area, range(seeds)):
            plan = gl.plan_feeders(area, draws=4, dg_sweep=(), trunks=trunks, **limits, **PRICES)
            routes = set(plan.candidates.route[plan.candidates.flag == ""]) or {()}
            best = min(
                least_lifetime_cost(area, **limits, route=r, transfer_mw=plan.transfer_mw) for r in routes
            )
            if np.isfinite(best):
                gaps.append(plan.lifetime_cost / best - 1 if plan.within_limits else np.nan)
        print(
            f"| {label} | {len(gaps)} | {np.isfinite(gaps).sum()} | {(np.abs(gaps) < 1e-6).sum()} "
            f"| {np.nanmean(gaps):.3%} | {np.nanmax(gaps):.3%} |"
        )


def compare_segments(area):
    transfer = area, *area.substations[:2], area.conductors[len(area.conductors) // 2]
    exact = minimum_loss_flow(*transfer, transfer_mw=3)
    print(f"\n{area.name}: {exact}\n\n| Segments | Loss, kW | Above the exact loss |\n|---|---|---|")
    for segments in (1, 4, 16, 64, 256):
        loss_kw = minimum_loss_flow(*transfer, transfer_mw=3, segments=segments).loss_kw
        print(f"| {segments} | {loss_kw:.3f} | {loss_kw / exact.loss_kw - 1:.3%} |")


def random_area(count, mw):
    """That load on 10 km by 10, with four substations, and three corridors for every two nodes."""
    rng = np.random.default_rng(0)
    points = rng.uniform(0, 10, (count, 2))
    points[:4] = (2, 2), (8, 2), (2, 8), (8, 8)
    ends = np.unique(np.sort(Delaunay(points).simplices[:, [[0, 1], [1, 2], [0, 2]]].reshape(-1, 2)), axis=0)
    km = np.hypot(*(points[ends[:, 0]] - points[ends[:, 1]]).T)
    tree = minimum_spanning_tree(coo_array((km, tuple(ends.T)), (count, count))).toarray()
    kept = (tree[tuple(ends.T)] > 0) | ((rng.random(len(km)) < 0.3) & (km < np.quantile(km, 0.9)))
    is_load = np.arange(count) >= 4
    kva = is_load * rng.uniform(0.5, 1.5, count) * 1000 * mw / 0.9 / count
    nodes = {
        "node": range(count),
        "kind": np.where(is_load, "load", "substation"),
        "min_peak_kva": 0.6 * kva,
        "max_peak_kva": kva,
    }
    corridors = {"from_node": ends[kept, 0], "to_node": ends[kept, 1], "length_km": km[kept]}
    tables = {"nodes": pd.DataFrame(nodes), "corridors": pd.DataFrame(corridors)}
    return gl.load_area(example_area.tables() | tables, voltage_kv=13.8)


def time_large_plans(sizes):
    """At 30 MW the voltage limit binds, and most trees need larger conductors. At 100 MW no trunk fits."""
    print("| Nodes | Load, MW | Limit, p.u. | Seconds | Lifetime cost | Lowest voltage | Within the limits |")
    print("|---|---|---|---|---|---|---|")
    for count in sizes:
        for mw, limit in ((12, 0.95), (30, 0.985), (100, 0.95)):
            plan, seconds = timed(gl.plan_feeders, random_area(count, mw), vm_min_pu=limit, threads=1)
            figures = (
                f"{seconds:.1f} | {plan.lifetime_cost:,.0f} | {plan.min_vm_pu:.4f} | {plan.within_limits}"
            )
            print(f"| {count:,} | {mw} | {limit} | {figures} |", flush=True)


def full_program(x, y, unit, returns):
    """Minimise theta over (theta, lambda), with every unit as a possible peer."""
    rows = np.column_stack([np.r_[-x[unit], 0 * y[unit]], np.hstack([x, -y]).T])
    convex = {"A_eq": [np.r_[0, np.ones(len(x))]], "b_eq": [1]} if returns == "variable" else {}
    cost = np.r_[1, np.zeros(len(x))]
    return linprog(cost, rows, np.r_[0 * x[unit], -y[unit]], **convex, options={"presolve": False}).fun


def compare_dea():
    print(
        "\n| Units | Inputs, outputs | Returns | `dea`, s | Full LPs, s (estimated) | Ratio | Score error |"
    )
    print("|---|---|---|---|---|---|---|")
    rng, units = np.random.default_rng(0), 2000
    for inputs, outputs, returns in (
        (3, 1, "constant"),
        (3, 2, "constant"),
        (3, 2, "variable"),
        (5, 4, "constant"),
    ):
        x, y = rng.uniform(1, 10, (units, inputs)), rng.uniform(1, 10, (units, outputs))
        scores, ours = timed(gl.dea, x, y, returns=returns)
        sample = rng.choice(units, SAMPLED_UNITS, replace=False)
        expected, seconds = np.transpose([timed(full_program, x, y, unit, returns) for unit in sample])
        theirs, error = seconds.mean() * units, np.abs(expected - scores.efficiency[sample]).max()
        print(
            f"| {units:,} | {inputs}, {outputs} | {returns} | {ours:.2f} | {theirs:.1f} "
            f"| {theirs / ours:.1f} | {error:.1e} |"
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("area", nargs="?")
    parser.add_argument("voltage_kv", nargs="?", type=float)
    parser.add_argument("--whole", action="store_true", help="only the plans that serve every load")
    parser.add_argument("--sizes", nargs="+", type=int, help="only the time of plans for random areas")
    chosen = parser.parse_args()
    warnings.filterwarnings("ignore", module="pypower")
    example = gl.load_area("example")
    gl.plan_feeders(example, draws=1)  # so that no import is timed
    if chosen.sizes:
        time_large_plans(chosen.sizes)
        return
    if chosen.area:
        areas = [gl.load_area(chosen.area, voltage_kv=chosen.voltage_kv)]
    elif PUBLISHED.exists():
        areas = [gl.load_area(PUBLISHED / name, voltage_kv=kv) for name, kv in VOLTAGE_KV.items()]
    else:
        areas = [example]
    check_whole_plans(areas)
    compare_with_every_plan()
    if chosen.whole:
        return
    print()
    compare_plans(areas)
    compare_segments(areas[len(areas) // 2])
    compare_dea()


if __name__ == "__main__":
    main()
