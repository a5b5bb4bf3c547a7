"""The planning of feeders after Morillo, Pérez, Quijano and Cadena, and of laterals."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from gridlane._base.arguments import choice, count, floats, positive, reporter, thread_count
from gridlane._base.errors import InputError
from gridlane._base.labels import Labels, aligned
from gridlane._base.memory import require_memory
from gridlane._base.types import Floats, Progress
from gridlane.planning import tables
from gridlane.planning.area import Area, Node, capacity_mw, node_names, require_area, row_of
from gridlane.planning.building import Built, Terms
from gridlane.planning.candidates import Blocked, find_candidates
from gridlane.planning.combination import combine
from gridlane.planning.costs import Prices
from gridlane.planning.dea import dea
from gridlane.planning.laterals import Planner, WholePlan
from gridlane.planning.operation import VoltageLimits, draw_demand, operate_feeder
from gridlane.planning.plan import FeederPlan
from gridlane.planning.transfer import Transfer, transfer_size_mw


def plan_feeders(
    area: Area,
    *,
    serve: Literal["all", "routes"] = "all",
    routes: int = 3,
    transfer_mw: Transfer = "share",
    max_drop_pu: float = 0.05,
    draws: int = 100,
    dg_penetration: float = 0.3,
    dg_sweep: Sequence[float] = (0.1, 0.15, 0.2, 0.25, 0.3),
    vm_min_pu: float = 0.95,
    vm_max_pu: float = 1.05,
    substation_mva: ArrayLike | Mapping[Node, float] | None = None,
    discount_rate: float = 0.07,
    years: float = 30,
    energy_price_per_mwh: float = 80.0,
    loss_factor: float = 0.3,
    trunks: bool = True,
    choose: Literal["cost", "dea"] = "cost",
    seed: int = 0,
    threads: int | None = None,
    progress: Progress | None = None,
) -> FeederPlan:
    """Plan an area's feeders: trunks between the substations, laterals, conductors and open points.

    Args:
        serve: "all" reaches every load, and chooses the tree and each line's conductor by lifetime cost.
            "routes" is the paper's method alone, which serves only the nodes that its feeders pass.
        routes: the routes to try for each pair of substations and each conductor.
        transfer_mw: what a route must be able to carry from end to end: a number, "share" (the area's peak
            over its substations) or "total" (all of the peak).
        max_drop_pu: the voltage drop along one corridor that sets its reach current.
        draws: the random demands that every candidate is run with, in every switch state.
        dg_penetration: each node's generating capacity, as a share of its highest peak.
        dg_sweep: the penetrations at which the chosen feeders are run again.
        vm_min_pu, vm_max_pu: the voltage limits in normal operation. Substations hold 1 p.u.
        substation_mva: what substations can supply at peak: one number, or by substation.
        discount_rate, years, energy_price_per_mwh: for the present value of the losses.
        loss_factor: the mean loss over a year, as a share of the loss at the highest peak.
        trunks: with serve="all", False builds no links between substations, and so no open points.
        choose: with serve="all", the whole plan of least lifetime "cost", or the one that "dea" ranks first.
        progress: called with the candidates and rounds of whole plans that are done, and their total.
    """
    require_area(area)
    draws, seed, threads = count("draws", draws), count("seed", seed, least=0), thread_count(threads)
    dg_penetration = positive("dg_penetration", dg_penetration, or_zero=True)
    levels = [
        positive("dg_sweep", level, or_zero=True) for level in floats("dg_sweep", dg_sweep).ravel().tolist()
    ]
    limits = VoltageLimits(positive("vm_min_pu", vm_min_pu, or_zero=True), positive("vm_max_pu", vm_max_pu))
    if not limits.vm_min_pu < 1 <= limits.vm_max_pu:
        raise InputError(
            f"vm_min_pu {vm_min_pu} and vm_max_pu {vm_max_pu} must enclose the substations' 1 p.u."
        )
    transfer_mw = transfer_size_mw(area, transfer_mw)

    whole = choice("serve", serve, ("all", "routes")) == "all"
    choice("choose", choose, ("cost", "dea"))
    if not whole and (not trunks or choose != "cost"):
        raise InputError(f'{"choose" if trunks else "trunks"} must be left out unless serve is "all"')
    prices = Prices.checked(discount_rate, years, energy_price_per_mwh, loss_factor)
    capacity_mva, routes = _capacities_mva(area, substation_mva), count("routes", routes)
    reporter(progress, 0)  # refuses what cannot be called
    require_memory(
        f"{draws:,} draws of {len(area.nodes):,} nodes", 120 * draws * len(area.nodes), "use fewer draws"
    )

    carries = capacity_mw(area, max_drop_pu) >= transfer_mw
    found, blocked = find_candidates(area, routes, transfer_mw, max_drop_pu) if trunks else ([], [])
    lengths = [len(candidate.route.nodes) for candidate in found]
    # Each state's figures are kept, and the voltages of one candidate's states are held at once.
    states, draw_bytes = sum(lengths), 48 * sum(lengths) + 100 * max(lengths, default=0) ** 2
    require_memory(
        f"{draws:,} draws of {states:,} switch states", draws * draw_bytes, "use fewer draws or routes"
    )
    demand = draw_demand(area, draws, dg_penetration, seed)
    terms = Terms(demand, limits, capacity_mva, prices, threads)
    pairs = len({tuple(candidate.route.nodes[[0, -1]]) for candidate in found})
    total = len(found) + (pairs + 1 if whole else 0)
    report = reporter(progress, total)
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

    built, trunk_set, plans = None, tuple(chosen), tables.plans(area, found, [])
    if whole:
        planner = Planner(area, terms, found, carries, dg_penetration, seed)
        usable = np.flatnonzero(candidates.converged & candidates.within_limits).tolist()
        tried = planner.explore(chosen, usable, reporter(progress, total, total - len(chosen) - 1))
        plans = tables.plans(area, found, tried)
        trunk_set, built = _select(plans, tried, choose)
    elif chosen:
        open_corridors = [found[row].route.corridors[runs[row].open_state(limits) - 1] for row in chosen]
        built = combine(area, [found[row] for row in chosen], open_corridors, terms)
    unserved = (area.max_peak_kva > 0) & ~area.is_substation
    if built is not None:
        unserved[built.nodes] = False
    return FeederPlan(
        area=area,
        serve=serve,
        transfer_mw=transfer_mw,
        candidates=candidates,
        blocked=pd.DataFrame(blocked, columns=Blocked._fields),
        states=tables.states(area, found, runs),
        dg_sweep=tables.dg_sweep(area, found, sweep),
        plans=plans,
        trunks=tables.trunks(area, found, trunk_set),
        lines=tables.lines(area, built),
        substations=tables.substations(area, built),
        network=None if built is None else built.network,
        unserved_nodes=node_names(area, np.flatnonzero(unserved)),
        load_p_mw=demand.p_mw,
        load_q_mvar=demand.q_mvar,
        scenario_loss_kw=tuple(run.loss_kw for run in runs),
        **_network_figures(built),
    )


def _capacities_mva(area: Area, given: Any) -> Floats:
    """Per node. What is not given keeps the area's own, if it has one."""
    capacity = np.full(len(area.nodes), np.inf)
    if area.capacity_kva is not None:
        capacity = np.where(np.isnan(area.capacity_kva), np.inf, area.capacity_kva / 1000)
    if given is None:
        return capacity
    for name in given if isinstance(given, Mapping) else ():
        row_of("substation", name, area.substations)  # refuses a stranger
    own, labels = capacity[area.is_substation], Labels("substation", area.substations)
    values = floats("substation_mva", aligned("substation_mva", given, labels, fill=own))
    if values.shape not in ((), own.shape) or not (values > 0).all():
        raise InputError(
            f"substation_mva must be one positive number, or one for each of the {len(own)} substations"
        )
    capacity[area.is_substation] = values
    return capacity


def _select(plans: pd.DataFrame, tried: list[WholePlan], choose: str) -> WholePlan:
    """If no plan keeps the limits, the one that comes nearest."""
    row = min(range(len(tried)), key=lambda row: tried[row].merit)
    if choose == "dea" and plans.within_limits.any():
        row = plans["rank"].idxmin()
    plans.loc[row, "selected"] = True
    return tried[row]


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


def _network_figures(built: Built | None) -> dict[str, Any]:
    if built is None:
        figures = "min_vm_pu", "max_vm_pu", "max_loading", "peak_loss_kw", "lifetime_cost", "share_carried"
        return {"within_limits": False, "broken_limits": (), **dict.fromkeys(figures, np.nan)}
    run = built.operation
    return {
        "within_limits": built.excess == 0,
        "broken_limits": tuple(built.broken_limits()),
        "share_carried": built.share_carried() if built.excess else 1.0,
        "min_vm_pu": float(run.min_vm_pu.min()),
        "max_vm_pu": float(run.max_vm_pu.max()),
        "max_loading": float(run.max_loading.max()),
        "peak_loss_kw": 1000 * built.peak.loss_mw,
        "lifetime_cost": built.lifetime_cost,
    }
