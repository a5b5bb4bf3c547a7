"""The network with nothing out: its key figures, and the limits that it breaks."""

from __future__ import annotations

from functools import partial

import numpy as np

from gridlane.network import Network
from gridlane.network.equipment import element_label
from gridlane.report.base_case import BaseCase
from gridlane.report.grid import draw_first_view, drawings
from gridlane.report.outages import figure
from gridlane.report.section import (
    TABLE_ROWS,
    Plot,
    Section,
    Subject,
    Table,
    amount,
    bus_label,
    counted,
    location,
    per_unit,
    percent,
    sentence,
    series,
)

_BROKEN = {
    "overload": ("branch is overloaded", "branches are overloaded"),
    "voltage": ("bus is outside its voltage limits", "buses are outside their voltage limits"),
    "active limit": ("generator is outside its MW range", "generators are outside their MW ranges"),
    "reactive limit": ("generator is outside its Mvar range", "generators are outside their Mvar ranges"),
}


def subject_of(base: BaseCase, before: Network | None) -> Subject:
    net, flow = base.network, base.flow
    figures = {"Load": f"{amount(net.load_p_mw.sum())} MW"}
    if flow.converged:
        figures["Losses"] = f"{amount(flow.loss_mw)} MW"
    if np.isfinite(base.vm_pu).any():
        figures["Lowest voltage"] = f"{per_unit(np.nanmin(base.vm_pu))} p.u."
    if np.isfinite(base.loading).any():
        figures["Heaviest loading"] = percent(np.nanmax(base.loading))
    options = flow.options
    still = [] if options.moves_devices else ["taps and switched shunts stay as in the file"]
    slack = "the reference bus takes" if net.slack_weights is None else "the generators share"
    basis = {
        "Case": net.file_name or net.name,
        "Its title": " / ".join(net.title_lines),
        "Without the project": "" if before is None else before.file_name or before.name,
        "Its own title": ""
        if before is None or before.title_lines == net.title_lines
        else " / ".join(before.title_lines),
        "Intact network": "RATE_A; the file's voltage limits; the generators' ranges",
        "After an outage": base.criteria.describe(net),
        "Solver": "; ".join(["balanced AC power flow", options.words(), *still, f"{slack} the imbalance"]),
    }
    size = (
        counted(len(net.bus), "bus", "buses"),
        counted(net.branch_in_service.sum(), "branch", "branches"),
        counted(net.gen_in_service.sum(), "generator"),
    )
    return Subject(
        net.name, size, figures, flow.converged, partial(draw_first_view, base), drawings(base), basis
    )


def flow_section(base: BaseCase) -> Section:
    net, flow, remarks = base.network, base.flow, list(base.flow.diagnosis.findings)
    if not flow.converged:
        cause = " ".join(remarks[:1])
        return Section("unsolved", f"No solution was found ({flow.status}). {cause}", flow, remarks[1:])

    troubles = ["the solution is a low-voltage one"] * flow.low_voltage
    troubles += [f"{amount(flow.unserved_load_mw)} MW of load has no supply"] * (flow.unserved_load_mw > 0)
    counts = {kind: len(found.rows) for kind, found in base.broken.kinds.items()}
    counts["voltage"] = int(base.outside_limits.sum())
    troubles += [counted(counts[kind], *words) for kind, words in _BROKEN.items() if counts.get(kind)]
    finding = [sentence(series(troubles))] if troubles else []
    if np.isfinite(base.vm_pu).any():
        low, high = (
            f"{per_unit(base.vm_pu[row])} p.u. at bus {bus_label(net, row)}"
            for row in (np.nanargmin(base.vm_pu), np.nanargmax(base.vm_pu))
        )
        finding.append(f"Voltages run from {low} to {high}.")
    if rated := np.isfinite(base.loading).any():
        worst = int(np.nanargmax(base.loading))
        branch = element_label(net, "branch", worst)
        finding.append(f"The heaviest loading is {percent(base.loading[worst])}, on {branch}.")
    whole = base.criteria.buses is None and base.criteria.branches is None
    unrated = [] if rated else [f"no {'' if whole else 'monitored '}branch has a rating"]
    finding += [sentence(f"{words}, so overloads cannot be judged") for words in unrated]
    network = "the network" if whole else "the monitored part of the network"
    return Section(
        "trouble" if troubles else "good",
        " ".join(finding),
        flow,
        remarks,
        [_bus_table(base), _branch_table(base), _generator_table(base)],
        [Plot(flow.plot)],
        worry=f"the power flow solves, but {series(troubles)}" if troubles else "",
        assurance=""
        if troubles
        else f"{network} is within its {'' if rated else 'voltage '}limits as it stands",
        gap="".join(unrated),
    )


def _bus_table(base: BaseCase) -> Table:
    net, low, high = base.network, base.limits.vm_min_pu, base.limits.vm_max_pu
    outside, room = base.outside_limits, base.voltage_room(base.vm_pu, base.vm_pu)
    # A bus that is pinned between equal limits has no room, and is no news.
    shown, order = np.isfinite(base.vm_pu) & (outside | (low != high)), room.argsort(kind="stable")
    rows = [
        {
            "Bus": bus_label(net, row),
            **location(net.base_kv[row], net.areas[row]),
            "Voltage, p.u.": per_unit(base.vm_pu[row], np.clip(base.vm_pu[row], low[row], high[row])),
            "Limits": base.voltage_band(row),
            "Within": "no" if outside[row] else "yes",
        }
        for row in order[shown[order]][:TABLE_ROWS]
    ]
    return Table("The buses nearest to a limit, or farthest past one", rows)


def _branch_table(base: BaseCase) -> Table:
    net, flow, ratings = base.network, base.flow, base.limits.rating_mva
    rated = np.isfinite(base.loading).any()
    sizes = np.where(
        net.branch_in_service, base.loading if rated else np.hypot(flow.p_from_mw, flow.q_from_mvar), np.nan
    )
    order = np.argsort(-sizes, kind="stable")[: min(TABLE_ROWS, np.isfinite(sizes).sum())]
    scale = np.max(sizes[order] * (ratings[order] if rated else 1), initial=0)

    def figures(row: int) -> dict[str, str]:
        if not rated:
            return {"MW": amount(flow.p_from_mw[row], scale), "Mvar": amount(flow.q_from_mvar[row], scale)}
        return {
            "MVA": amount(sizes[row] * ratings[row], scale),
            "Rating": amount(ratings[row]),
            "Loading": percent(sizes[row]),
        }

    rows = [
        {"Branch": element_label(net, "branch", row).removeprefix("branch "), **figures(row)}
        for row in order.tolist()
    ]
    return Table("The most loaded branches" if rated else "The largest flows", rows)


def _generator_table(base: BaseCase) -> Table:
    rows = [
        {
            "Generator": element_label(base.network, "generator", row),
            "Output": figure(kind, value),
            "Limit": figure(kind, limit),
        }
        for kind in ("active limit", "reactive limit")
        if kind in base.broken.kinds
        for row, value, limit in zip(*(column.tolist() for column in base.broken.kinds[kind]), strict=True)
    ]
    return Table("Generators outside their ranges", rows, shown=TABLE_ROWS)
