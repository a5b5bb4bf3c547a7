"""What would the best dispatch gain, and what is power worth at each bus?"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Literal

import numpy as np

from gridlane.drawing import size_inches
from gridlane.errors import InputError
from gridlane.flow import PowerFlow
from gridlane.opf import OpfResult, OpfStatus, optimal_power_flow
from gridlane.opf.plots import price_view
from gridlane.quantities import branch_name
from gridlane.report.limits import loop_count
from gridlane.report.section import (
    TABLE_ROWS,
    Plot,
    Section,
    State,
    Table,
    amount,
    bus_label,
    counted,
    percent,
)

_MOST_DISPATCHED_BUSES = 15_000
_MOST_BOUNDED_BUSES, _MOST_BOUNDED_LOOPS = 3000, 200
_RECOVERY_STEPS, _ITERATIONS = 20, 300
_STATES: dict[OpfStatus, State] = {OpfStatus.INFEASIBLE: "trouble", OpfStatus.LOCALLY_INFEASIBLE: "caution"}


def _best(flow: PowerFlow) -> tuple[OpfResult, list[str]]:
    """Least cost in a mesh that has costs, and least loss elsewhere; with what the reader should know."""
    net, loops = flow.network, loop_count(flow)
    bounded = len(net.bus) <= _MOST_BOUNDED_BUSES and loops <= _MOST_BOUNDED_LOOPS
    method: Literal["auto", "ac"] = "auto" if bounded else "ac"
    solve = partial(
        optimal_power_flow, net, method=method, max_iterations=_ITERATIONS, max_recovery_steps=_RECOVERY_STEPS
    )
    scope = "within the file's limits, in the full AC model. No generation is added, and no outage is heeded."
    unusable = []
    if loops and net.gencost is not None:
        try:
            return solve("cost"), [f"These are the generator outputs with the least cost {scope}"]
        except InputError as refusal:
            unusable = [f"The costs cannot be used: {refusal}."]
    return solve("loss"), [f"These are the generator outputs with the least loss {scope}", *unusable]


def _finding(flow: PowerFlow, best: OpfResult) -> str:
    proof = (
        f"within {percent(best.gap)} of the least possible"
        if best.gap >= 0.005
        else "within 0.5\u00a0% of the least possible"
    )
    proof = "a proven optimum" if best.exact else "a local optimum" if np.isnan(best.gap) else proof
    if "cost" in best.weights:
        low, high = (amount(extreme(best.price_per_mw)) for extreme in (np.nanmin, np.nanmax))
        prices = f"Power is worth {low if low == high else f'{low} to {high}'} per MWh"
        full = np.count_nonzero(best.shadow_price_per_mva)
        limits = f"{counted(full, 'rating binds', 'ratings bind')}" if full else "no rating binds"
        return f"The best dispatch costs {amount(best.objective)} per hour ({proof}). {prices}, and {limits}."
    finding = f"The best dispatch loses {amount(best.loss_mw)} MW ({proof})"
    if abs(best.loss_mw - flow.loss_mw) <= 1e-4 * abs(flow.loss_mw):
        return f"{finding}, the same as the present one."
    return finding + (f", against {amount(flow.loss_mw)} MW now." if flow.converged else ".")


def _generators(flow: PowerFlow, best: OpfResult) -> Table:
    net = flow.network
    running = np.flatnonzero(net.gen_in_service)
    rows = [
        {
            "Generator": f"{row} at bus {bus_label(net, net.gen_bus_rows[row])}",
            "Now, MW": amount(flow.gen_p_mw[row]),
            "Best, MW": amount(best.gen_p_mw[row].round(6) + 0),
            "Now, MVAr": amount(flow.gen_q_mvar[row]),
            "Best, MVAr": amount(best.gen_q_mvar[row].round(6) + 0),
        }
        for row in running[np.argsort(-best.gen_p_mw[running], kind="stable")][:TABLE_ROWS]
    ]
    return Table("The largest generators", rows)


def _binding(flow: PowerFlow, best: OpfResult) -> Table:
    """Up to half of the rows are for each of branches and buses."""
    net, table = flow.network, best.binding
    saved = "Saved per hour" if "cost" in best.weights else "MW saved"
    names: dict[str, Callable[[int], str]] = {
        "branch": partial(branch_name, net),
        "bus": lambda bus: f"bus {bus_label(net, net.bus_rows(bus)[0])}",
    }
    shown = table[table["element"] != "generator"].groupby("element", sort=False).head(TABLE_ROWS // 2)
    rows = []
    for element, index, limit, allowed, unit, price in shown.iloc[:, :6].itertuples(index=False):
        step = 0.01 if unit == "p.u." else 1
        rows.append(
            {
                "Where": names[element](index) if element in names else f"{element} {index}",
                "Limit": f"{limit} {amount(allowed)} {unit}",
                "Eased by": f"{step} {unit}",
                saved: amount(price * step),
            }
        )
    return Table("The limits that bind, and their shadow prices", rows, words=3)


def dispatch_section(flow: PowerFlow) -> Section:
    net = flow.network
    if len(net.bus) > _MOST_DISPATCHED_BUSES:
        return Section(
            "skipped",
            f"It is left out above {_MOST_DISPATCHED_BUSES:,} buses; the opf command will try it anyway.",
        )

    best, notes = _best(flow)
    if not best.converged:
        verdict, *details = (line.strip() for line in str(best).removeprefix(f"{net.name}: ").splitlines())
        notes += [" ".join(details[:1]) + " " + "; ".join(details[1:])] if details else []
        return Section(
            _STATES.get(best.status, "unsolved"), f"{verdict[0].upper()}{verdict[1:]}.", best, notes
        )

    view = price_view(net, best.price_per_mw, best.shadow_price_per_mva)
    worth = "cost" if "cost" in best.weights else "add to the losses"
    caption = f"What one more MW of load at each bus would {worth}: {view.subject}"
    prices = Plot(partial(best.plot, show="network"), caption, size_inches(view))
    tables = [table for table in (_generators(flow, best), _binding(flow, best)) if table.rows]
    return Section("good", _finding(flow, best), best, notes, tables, best.plot, more_plots=[prices])
