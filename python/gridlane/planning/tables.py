"""The tables of a plan. Each has its columns even when it has no rows."""

from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from gridlane._study.criteria import breaks
from gridlane.planning.area import Area, Node, chain, node_names
from gridlane.planning.building import Built
from gridlane.planning.candidates import Candidate
from gridlane.planning.dea import dea
from gridlane.planning.laterals import TrunkSet, WholePlan
from gridlane.planning.operation import CLOSED_LOOP, Operation, VoltageLimits

_CANDIDATE_COLUMNS = {
    **dict.fromkeys(["source", "sink", "route", "conductor"], object),
    **dict.fromkeys(["length_km", "cost", "loss_p99_kw", "loading", "efficiency", "super_efficiency"], float),
    "selected": bool,
    "open_point": object,
    **dict.fromkeys(["converged", "within_limits"], bool),
    "flag": object,
    **dict.fromkeys(["min_vm_pu", "max_vm_pu", "max_loading", "worst_vm_pu", "worst_loading"], float),
    **dict.fromkeys(["transfer_loss_kw", "transfer_bound_kw"], float),
}
_STATE_COLUMNS = ["candidate", "state", "arrangement", "open_point"]


def candidates(
    area: Area, found: list[Candidate], runs: list[Operation], limits: VoltageLimits
) -> pd.DataFrame:
    """Not yet scored. A figure is NaN if any power flow that it covers failed."""
    rows = [_candidate(area, candidate, run, limits) for candidate, run in zip(found, runs, strict=True)]
    table = pd.DataFrame(rows, columns=list(_CANDIDATE_COLUMNS)).astype(_CANDIDATE_COLUMNS)
    return table.infer_objects().rename_axis("candidate")


def _candidate(area: Area, candidate: Candidate, run: Operation, limits: VoltageLimits) -> dict[str, Any]:
    route, length_km = (
        node_names(area, candidate.route.nodes),
        area.length_km[candidate.route.corridors].sum(),
    )
    state = run.open_state(limits)
    normal = [CLOSED_LOOP, state]
    low, high, loading = (
        run.min_vm_pu[normal].min(),
        run.max_vm_pu[normal].max(),
        run.max_loading[normal].max(),
    )
    failed = np.isnan(run.loss_kw)
    flags = {
        f"{failed.sum():,} of {failed.size:,} power flows failed": failed.any(),
        "undervoltage": breaks(low, low=limits.vm_min_pu),
        "overvoltage": breaks(high, high=limits.vm_max_pu),
        "overload": breaks(loading, high=1),
    }
    return {
        "source": route[0],
        "sink": route[-1],
        "route": route,
        "conductor": area.conductors[candidate.conductor],
        "length_km": length_km,
        "cost": length_km * area.cost_per_km[candidate.conductor],
        "loss_p99_kw": np.percentile(run.loss_kw, 99),
        "loading": run.mean_loading.mean(),
        "selected": False,
        "open_point": route[state - 1 : state + 1],
        "converged": not failed.any(),
        "within_limits": run.within(limits)[normal].all(),
        "flag": ", ".join(flag for flag, raised in flags.items() if raised),
        "min_vm_pu": low,
        "max_vm_pu": high,
        "max_loading": loading,
        "worst_vm_pu": run.min_vm_pu.min(),
        "worst_loading": run.max_loading.max(),
        "transfer_loss_kw": candidate.transfer_loss_kw,
        "transfer_bound_kw": candidate.transfer_bound_kw,
    }


def _state_labels(
    area: Area, row: int, candidate: Candidate
) -> list[tuple[int, int, str, tuple[Node, ...] | None]]:
    route = node_names(area, candidate.route.nodes)
    open_loops = ["open loop"] * (len(route) - 3)
    arrangements = ["closed loop", f"without {route[0]}", *open_loops, f"without {route[-1]}"]
    labels = zip(arrangements, [None, *pairwise(route)], strict=True)
    return [(row, state, arrangement, line) for state, (arrangement, line) in enumerate(labels)]


def states(area: Area, found: list[Candidate], runs: list[Operation]) -> pd.DataFrame:
    rows = []
    for row, (candidate, run) in enumerate(zip(found, runs, strict=True)):
        frequency = run.wins(with_closed_loop=False) / run.loss_kw.shape[1]
        frequency[CLOSED_LOOP] = np.nan
        figures = frequency, run.loss_kw.mean(axis=1), run.min_vm_pu.min(axis=1), run.max_loading.max(axis=1)
        rows += [
            (*label, *rest)
            for label, *rest in zip(_state_labels(area, row, candidate), *figures, strict=True)
        ]
    return pd.DataFrame(
        rows, columns=[*_STATE_COLUMNS, "frequency", "mean_loss_kw", "min_vm_pu", "max_loading"]
    )


def dg_sweep(area: Area, found: list[Candidate], sweep: dict[tuple[int, float], Operation]) -> pd.DataFrame:
    rows = []
    for (row, level), run in sorted(sweep.items()):
        frequency = run.wins(with_closed_loop=True) / run.loss_kw.shape[1]
        figures = frequency, run.loss_kw.mean(axis=1), run.max_vm_pu.max(axis=1)
        labels = _state_labels(area, row, found[row])
        rows += [(*label, level, *rest) for label, *rest in zip(labels, *figures, strict=True)]
    return pd.DataFrame(
        rows, columns=[*_STATE_COLUMNS, "dg_penetration", "frequency", "mean_loss_kw", "max_vm_pu"]
    )


def lines(area: Area, built: Built | None) -> pd.DataFrame:
    columns = (
        "from_node",
        "to_node",
        "conductor",
        "length_km",
        "cost",
        "closed",
        "role",
        "current_a",
        "loading",
    )
    rows = []
    if built is not None:
        current_a = built.current_a(built.peak)
        rows = list(
            zip(
                *(node_names(area, end) for end in area.corridor_ends[built.corridors].T),
                [area.conductors[conductor] for conductor in built.conductors],
                area.length_km[built.corridors],
                built.line_costs,
                built.closed,
                np.where(built.is_trunk, "trunk", "lateral").tolist(),
                current_a,
                current_a / area.ampacity_a[built.conductors],
                strict=True,
            )
        )
    return pd.DataFrame(rows, columns=columns).astype({"closed": bool}).rename_axis("branch")


def substations(area: Area, built: Built | None) -> pd.DataFrame:
    """At peak."""
    rows = []
    if built is not None:
        capacity_mva = built.terms.capacity_mva[built.substations]
        rows = list(zip(node_names(area, built.substations), built.supply_mva, capacity_mva, strict=True))
    return pd.DataFrame(rows, columns=["node", "supply_mva", "capacity_mva"])


def trunks(area: Area, found: list[Candidate], chosen: TrunkSet) -> pd.DataFrame:
    routes = [
        (node_names(area, found[row].route.nodes), found[row].route.corridors) for row in sorted(chosen)
    ]
    rows = [(route[0], route[-1], route, area.length_km[corridors].sum()) for route, corridors in routes]
    return pd.DataFrame(rows, columns=["source", "sink", "route", "length_km"])


def plans(area: Area, found: list[Candidate], whole: list[WholePlan]) -> pd.DataFrame:
    """Those within the limits are scored by DEA against each other, and ranked by super-efficiency."""
    rows = [
        (
            "; ".join(chain(node_names(area, found[row].route.nodes)) for row in sorted(chosen)),
            built.line_costs.sum(),
            built.lifetime_cost,
            np.percentile(built.operation.loss_kw[0, :-1], 99),
            built.operation.mean_loading[0, :-1].mean(),
            built.operation.min_vm_pu.min(),
            built.excess == 0,
        )
        for chosen, built in whole
    ]
    columns = ["trunks", "cost", "lifetime_cost", "loss_p99_kw", "loading", "min_vm_pu", "within_limits"]
    table = pd.DataFrame(rows, columns=columns).astype({"within_limits": bool})
    table = table.assign(efficiency=np.nan, super_efficiency=np.nan).rename_axis("plan")
    if (scored := table.within_limits).any():
        scores = dea(table.loc[scored, ["lifetime_cost", "loss_p99_kw", "loading"]])
        table.loc[scored, "efficiency"] = scores.efficiency
        table.loc[scored, "super_efficiency"] = scores.super_efficiency
    order = table[scored].round({"super_efficiency": 8})
    order = order.sort_values(["super_efficiency", "lifetime_cost"], ascending=[False, True])
    return table.assign(rank=pd.Series(np.arange(1, len(order) + 1), order.index, "Int64"), selected=False)
