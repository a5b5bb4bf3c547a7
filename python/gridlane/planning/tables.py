"""The tables of a plan. Each has its columns even when it has no rows."""

from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from gridlane.planning.area import Area, Node, node_names
from gridlane.planning.candidates import Candidate
from gridlane.planning.combination import Combination
from gridlane.planning.operation import CLOSED_LOOP, Limits, Operation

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


def candidates(area: Area, found: list[Candidate], runs: list[Operation], limits: Limits) -> pd.DataFrame:
    """Not yet scored. A figure is NaN if any power flow that it covers failed."""
    rows = [_candidate(area, candidate, run, limits) for candidate, run in zip(found, runs, strict=True)]
    table = pd.DataFrame(rows, columns=list(_CANDIDATE_COLUMNS)).astype(_CANDIDATE_COLUMNS)
    return table.infer_objects().rename_axis("candidate")


def _candidate(area: Area, candidate: Candidate, run: Operation, limits: Limits) -> dict[str, Any]:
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
        "undervoltage": low < limits.vm_min_pu,
        "overvoltage": high > limits.vm_max_pu,
        "overload": loading > 1,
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


def lines(area: Area, combined: Combination | None) -> pd.DataFrame:
    rows = []
    if combined is not None:
        for corridor, conductor, closed in zip(
            combined.corridors, combined.conductors, combined.closed, strict=True
        ):
            ends, length_km = node_names(area, area.corridor_ends[corridor]), area.length_km[corridor]
            rows.append(
                (
                    *ends,
                    area.conductors[conductor],
                    length_km,
                    length_km * area.cost_per_km[conductor],
                    closed,
                )
            )
    table = pd.DataFrame(rows, columns=["from_node", "to_node", "conductor", "length_km", "cost", "closed"])
    return table.astype({"closed": bool}).rename_axis("branch")
