"""What would the best dispatch gain, and what is power worth at each bus?"""

from __future__ import annotations

from functools import partial

import numpy as np

from gridlane._study.drawing import size_inches
from gridlane.flow import PowerFlow
from gridlane.network import Network
from gridlane.network.equipment import element_label
from gridlane.opf import OpfResult, OpfStatus, optimal_power_flow
from gridlane.opf.plots import price_view
from gridlane.report.base_case import BaseCase
from gridlane.report.section import (
    TABLE_ROWS,
    Plot,
    Section,
    State,
    Table,
    amount,
    counted,
    percent,
    sentence,
)

_MOST_DISPATCHED_BUSES = 15_000
_MOST_BOUNDED_BUSES, _MOST_BOUNDED_LOOPS = 3000, 200
_RECOVERY_STEPS, _ITERATIONS = 20, 300
_FAILURES: dict[OpfStatus, tuple[State, str]] = {
    OpfStatus.INFEASIBLE: ("trouble", "no dispatch meets every limit"),
    OpfStatus.LOCALLY_INFEASIBLE: ("caution", "no dispatch was found that meets every limit"),
}


def _best(base: BaseCase) -> tuple[OpfResult, str]:
    """Least loss in a feeder, and least cost elsewhere; with a note that says so."""
    net, goal = base.network, "loss" if base.is_feeder else "cost"
    bounded = len(net.bus) <= _MOST_BOUNDED_BUSES and base.loops <= _MOST_BOUNDED_LOOPS
    best = optimal_power_flow(
        net,
        goal,
        method="auto" if bounded else "ac",
        max_iterations=_ITERATIONS,
        max_recovery_steps=_RECOVERY_STEPS,
    )
    return best, (
        f"These are the generator outputs with the least {goal} within the file's limits, in AC. "
        "No generation is added, and outages are not considered."
    )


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
    scale = np.nanmax(abs(best.gen_p_mw))
    rows = [
        {
            "Generator": element_label(net, "generator", row),
            "Now, MW": amount(flow.gen_p_mw[row], scale),
            "Best, MW": amount(best.gen_p_mw[row], scale),
            "Now, Mvar": amount(flow.gen_q_mvar[row], scale),
            "Best, Mvar": amount(best.gen_q_mvar[row], scale),
        }
        for row in running[np.argsort(-best.gen_p_mw[running].round(3), kind="stable")][:TABLE_ROWS].tolist()
    ]
    return Table("The largest generators", rows)


def _where(net: Network, element: str, index: int) -> str:
    """A limit's `index` is a bus's number, and a row for any other element."""
    if element not in ("bus", "branch", "generator"):
        return f"{element} {index}"
    return element_label(net, element, int(net.bus_rows(index)[0]) if element == "bus" else index)


def _binding(flow: PowerFlow, best: OpfResult) -> Table:
    """Up to half of the rows are for each of branches and buses."""
    net, table = flow.network, best.binding
    saved = "Saved per hour" if "cost" in best.weights else "MW saved"
    shown = table[table["element"] != "generator"].groupby("element", sort=False).head(TABLE_ROWS // 2)
    rows = []
    for element, index, limit, allowed, unit, price in shown.iloc[:, :6].itertuples(index=False):
        step = 0.01 if unit == "p.u." else 1
        rows.append(
            {
                "Where": _where(net, element, index),
                "Limit": f"{limit} {amount(allowed)} {unit}",
                "Eased by": f"{step} {unit}",
                saved: amount(price * step),
            }
        )
    return Table("The limits that bind, and their shadow prices", rows, words=3)


def dispatch_section(base: BaseCase) -> Section:
    net, flow = base.network, base.flow
    if len(net.bus) > _MOST_DISPATCHED_BUSES:
        return Section(
            "skipped", f"It is left out above {_MOST_DISPATCHED_BUSES:,} buses; gridlane opf tries it."
        )

    best, note = _best(base)
    if not best.converged:
        state, worry = _FAILURES.get(best.status, ("unsolved", "the search for the best dispatch failed"))
        broken = [
            {
                "Where": _where(net, limit.element, limit.index),
                "Limit": f"{limit.limit} {amount(limit.allowed)} {limit.unit}",
                "Reached": f"{amount(limit.value)} {limit.unit}",
            }
            for limit in best.violations[:TABLE_ROWS]
        ]
        table = Table("The limits that the nearest dispatch breaks", broken, words=2)
        return Section(state, sentence(worry), best, [note], [table], worry=worry)

    view = price_view(net, best.price_per_mw, best.shadow_price_per_mva)
    worth = "cost" if "cost" in best.weights else "add to the losses"
    caption = f"What one more MW of load at each bus would {worth}: {view.subject}"
    prices = Plot(partial(best.plot, show="network"), caption, size_inches(view))
    tables = [_generators(flow, best), _binding(flow, best)]
    shown = best, [note], tables, [Plot(best.plot), prices]
    if best.at_collapse:
        worry = "the best dispatch lies at the point of voltage collapse"
        return Section("caution", f"{sentence(worry)} {_finding(flow, best)}", *shown, worry=worry)
    return Section("good", _finding(flow, best), *shown)
