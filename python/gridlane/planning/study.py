"""The planning of feeders after Morillo, Pérez, Quijano and Cadena: candidates, operation and choice."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from gridlane._arguments import count, floats, positive, reporter, thread_count
from gridlane._types import Progress
from gridlane.envelopment import dea
from gridlane.errors import InputError
from gridlane.planning import tables
from gridlane.planning.area import Area, node_names, require_area
from gridlane.planning.candidates import Blocked, find_candidates
from gridlane.planning.combination import Combination, combine
from gridlane.planning.operation import Limits, draw_demand, operate_feeder
from gridlane.planning.plan import FeederPlan
from gridlane.planning.transfer import Transfer, transfer_size_mw


def plan_feeders(
    area: Area,
    *,
    routes: int = 3,
    transfer_mw: Transfer = "share",
    max_drop_pu: float = 0.05,
    draws: int = 100,
    dg_penetration: float = 0.3,
    dg_sweep: Sequence[float] = (0.1, 0.15, 0.2, 0.25, 0.3),
    vm_min_pu: float = 0.95,
    vm_max_pu: float = 1.05,
    seed: int = 0,
    threads: int | None = None,
    progress: Progress | None = None,
) -> FeederPlan:
    """Choose the route, conductor and open point of a feeder between every two substations.

    Args:
        routes: the routes to try for each pair of substations and each conductor.
        transfer_mw: what a route must be able to carry from end to end: a number, "share" (the area's peak
            over its substations) or "total" (all of the peak).
        max_drop_pu: the voltage drop along one corridor that sets its reach current.
        draws: the random demands that every candidate is run with, in every switch state.
        dg_penetration: each node's generating capacity, as a share of its highest peak.
        dg_sweep: the penetrations at which the chosen feeders are run again.
        vm_min_pu, vm_max_pu: the voltage limits in normal operation. Substations hold 1 p.u.
        progress: called with the candidates done and their total.
    """
    require_area(area)
    draws, seed, threads = count("draws", draws), count("seed", seed, least=0), thread_count(threads)
    dg_penetration = positive("dg_penetration", dg_penetration, or_zero=True)
    levels = [
        positive("dg_sweep", level, or_zero=True) for level in floats("dg_sweep", dg_sweep).ravel().tolist()
    ]
    limits = Limits(positive("vm_min_pu", vm_min_pu, or_zero=True), positive("vm_max_pu", vm_max_pu))
    if not limits.vm_min_pu < 1 <= limits.vm_max_pu:
        raise InputError(
            f"vm_min_pu {vm_min_pu} and vm_max_pu {vm_max_pu} must enclose the substations' 1 p.u."
        )
    transfer_mw = transfer_size_mw(area, transfer_mw)

    found, blocked = find_candidates(area, count("routes", routes), transfer_mw, max_drop_pu)
    demand, report = draw_demand(area, draws, dg_penetration, seed), reporter(progress, len(found))
    runs = []
    for candidate in found:
        runs.append(operate_feeder(area, candidate.route, candidate.conductor, demand, limits, threads))
        if report:
            report(len(runs))
    candidates = tables.candidates(area, found, runs, limits)
    chosen = _score_and_select(candidates)

    sweep = {}
    for level in levels:
        at_level = draw_demand(area, draws, level, seed)
        for row in chosen:
            sweep[row, level] = operate_feeder(
                area, found[row].route, found[row].conductor, at_level, limits, threads
            )

    feeders = [found[row] for row in chosen]
    open_corridors = [found[row].route.corridors[runs[row].open_state(limits) - 1] for row in chosen]
    combined = combine(area, feeders, open_corridors, demand, limits, threads) if chosen else None
    unserved = (area.max_peak_kva > 0) & ~area.is_substation
    for feeder in feeders:
        unserved[feeder.route.nodes] = False
    return FeederPlan(
        area=area,
        transfer_mw=transfer_mw,
        candidates=candidates,
        blocked=pd.DataFrame(blocked, columns=Blocked._fields),
        states=tables.states(area, found, runs),
        dg_sweep=tables.dg_sweep(area, found, sweep),
        lines=tables.lines(area, combined),
        network=None if combined is None else combined.network,
        unserved_nodes=node_names(area, np.flatnonzero(unserved)),
        load_p_mw=demand.p_mw,
        load_q_mvar=demand.q_mvar,
        scenario_loss_kw=tuple(run.loss_kw for run in runs),
        **_network_figures(combined, limits),
    )


def _score_and_select(candidates: pd.DataFrame) -> list[int]:
    """Fill in the scores, and return the rows of the best unflagged candidate of each pair, best first."""
    solved = candidates.converged
    if solved.any():
        scores = dea(candidates.loc[solved, ["cost", "loss_p99_kw", "loading"]])
        candidates.loc[solved, "efficiency"] = scores.efficiency
        candidates.loc[solved, "super_efficiency"] = scores.super_efficiency
    eligible = candidates[solved & candidates.within_limits & candidates.super_efficiency.notna()]
    ranked = eligible.round({"super_efficiency": 8}).sort_values(
        ["super_efficiency", "cost"], ascending=[False, True]
    )
    chosen = ranked.drop_duplicates(["source", "sink"]).index
    candidates.loc[chosen, "selected"] = True
    return chosen.tolist()


def _network_figures(combined: Combination | None, limits: Limits) -> dict[str, Any]:
    if combined is None:
        return {"within_limits": False, "min_vm_pu": np.nan, "max_vm_pu": np.nan, "max_loading": np.nan}
    run = combined.operation
    return {
        "within_limits": bool(run.within(limits).all()),
        "min_vm_pu": float(run.min_vm_pu.min()),
        "max_vm_pu": float(run.max_vm_pu.max()),
        "max_loading": float(run.max_loading.max()),
    }
