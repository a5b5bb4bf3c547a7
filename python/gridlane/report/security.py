"""Does the network hold? The power flow, the outages and the margin to collapse."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from gridlane._plotting import ORANGE, canvas
from gridlane._types import Ints
from gridlane.flow import PowerFlow
from gridlane.margin import continuation
from gridlane.network import Network
from gridlane.network import columns as col
from gridlane.outages import Outage, contingency_analysis
from gridlane.outages.result import Contingencies
from gridlane.quantities import branch_name, ratings_mva
from gridlane.report.limits import loop_count, outside_limits, overloaded, voltage_room
from gridlane.report.section import (
    Q_LIMITS_COST,
    TABLE_ROWS,
    Section,
    State,
    Table,
    amount,
    bus_label,
    counted,
    per_unit,
    percent,
    series,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_BARS = 40
_MOST_OUTAGE_VALUES = 2e7  # outages times buses
_LEAST_OUTAGES = 200
_THIN_MARGIN = 0.1
_SECURE = (
    "An outage is secure if it solves, cuts off no load, breaks no limit that holds in the base case, "
    "and makes no violation clearly worse."
)


def flow_section(flow: PowerFlow) -> Section:
    net, findings = flow.network, list(flow.diagnosis.findings)
    if not flow.converged:
        cause = " ".join(findings[:1])
        return Section("unsolved", f"No solution was found ({flow.status}). {cause}", flow, findings[1:])

    low, high = np.nanargmin(flow.vm_pu), np.nanargmax(flow.vm_pu)
    finding = (
        f"Voltages run from {per_unit(flow.vm_pu[low])} p.u. at bus {bus_label(net, low)} "
        f"to {per_unit(flow.vm_pu[high])} p.u. at bus {bus_label(net, high)}. "
    )
    if np.isfinite(flow.loading).any():
        worst = int(np.nanargmax(flow.loading))
        finding += f"The heaviest loading is {percent(flow.loading[worst])}, on {branch_name(net, worst)}."
    else:
        finding += "No branch has a rating, so overloads cannot be judged."
    if flow.unserved_load_mw > 0:
        finding += f" {amount(flow.unserved_load_mw)} MW of load has no supply."
    findings.append(f"Settings: {flow._options.words()}.")
    findings = [*(f"{line[0].upper()}{line[1:]}." for line in flow.broken_limits.sentences()), *findings]
    state: State = "trouble" if base_troubles(flow) else "good"
    return Section(state, finding, flow, findings, (_bus_table(flow), _branch_table(flow)), flow.plot)


def base_troubles(flow: PowerFlow) -> list[str]:
    """What is wrong with a solved case, as clauses."""
    buses, branches = outside_limits(flow).sum(), overloaded(flow).sum()
    clauses = (
        (flow.low_voltage, "the solution is a low-voltage one"),
        (flow.unserved_load_mw > 0, f"{amount(flow.unserved_load_mw)} MW of load has no supply"),
        (buses, counted(buses, "bus is outside its", "buses are outside their") + " voltage limits"),
        (branches, counted(branches, "branch is", "branches are") + " overloaded"),
    )
    return [clause for present, clause in clauses if present]


def _bus_table(flow: PowerFlow) -> Table:
    net, outside = flow.network, outside_limits(flow)
    # A bus that is pinned between equal limits has no room, and is no news.
    shown = flow.energized & (outside | (net.bus[:, col.VMIN] != net.bus[:, col.VMAX]))
    order = voltage_room(net, flow.vm_pu, flow.vm_pu).argsort(kind="stable")
    rows = [
        {
            "Bus": bus_label(net, row),
            "Voltage, p.u.": f"{flow.vm_pu[row]:.4f}",
            "Limits": f"{net.bus[row, col.VMIN]:.4g} to {net.bus[row, col.VMAX]:.4g}",
            "Within": "no" if outside[row] else "yes",
        }
        for row in order[shown[order]][:TABLE_ROWS]
    ]
    return Table("Buses with the least room to a limit", rows)


def _branch_table(flow: PowerFlow) -> Table:
    net, ratings = flow.network, ratings_mva(flow.network)
    rated = np.isfinite(flow.loading).any()
    order = _heaviest_first(flow)
    if rated:
        order = order[np.argsort(-flow.loading[order], kind="stable")]
    rows = [
        {
            "Branch": branch_name(net, row).removeprefix("branch "),
            **(
                {
                    "Flow, MVA": amount(flow.loading[row] * ratings[row]),
                    "Rating, MVA": amount(ratings[row]),
                    "Loading": percent(flow.loading[row]),
                }
                if rated
                else {"Sent, MW": amount(flow.p_from_mw[row]), "Sent, MVAr": amount(flow.q_from_mvar[row])}
            ),
        }
        for row in order[:TABLE_ROWS]
    ]
    return Table("The most loaded branches" if rated else "The largest flows", rows)


def _heaviest_first(flow: PowerFlow) -> Ints:
    """The branches in service, by apparent power."""
    rows = np.flatnonzero(flow.network.branch_in_service)
    return rows[np.argsort(-np.hypot(flow.p_from_mw, flow.q_from_mvar)[rows], kind="stable")]


def listed_outage_section(flow: PowerFlow, outages: Sequence[Outage], **options: Any) -> Section:
    if not outages:
        return Section("skipped", "The list of outages is empty.")
    result = contingency_analysis(flow.network, outages=outages, **options)
    notes = [f"After each outage of the list, the AC power flow is solved again. {_SECURE}"]
    return _outage_findings(flow, result, counted(len(result), "listed outage"), notes)


def outage_section(flow: PowerFlow, *, every: bool, **options: Any) -> Section:
    net, branches = flow.network, _heaviest_first(flow)
    if not len(branches):
        return Section("skipped", "No branch is in service.")
    cost = len(net.bus) * (Q_LIMITS_COST if options["q_limits"] else 1)
    most = len(branches) if every else max(int(_MOST_OUTAGE_VALUES / cost), _LEAST_OUTAGES)
    result = contingency_analysis(net, branches=np.sort(branches[:most]), **options)

    notes = [f"Each branch is taken out alone and the AC power flow is solved again. {_SECURE}"]
    which = counted(len(result), "branch outage")
    if len(result) < len(branches):
        which = f"the {len(result):,} outages tried (out of {len(branches):,})"
        notes.append(
            f"Only the {len(result):,} branches that carry the most power were tried, "
            f"of {len(branches):,} in service. --all-outages tries every one."
        )
    return _outage_findings(flow, result, which, notes)


def _outage_findings(flow: PowerFlow, result: Contingencies, which: str, notes: list[str]) -> Section:
    net = flow.network
    unsolved, violating = (~result.converged).sum(), result.converged & result.violating
    cutting = (result.converged & ~result.secure & ~violating).sum()
    further = ", or one further" if (violating & (result.new_violations == 0)).any() else ""
    kinds = (
        (unsolved, counted(unsolved, "has no solution", "have no solution")),
        (violating.any(), counted(violating.sum(), "breaks", "break") + " a limit" + further),
        (cutting, counted(cutting, "cuts off load", "cut off load")),
    )
    insecure = result.ranking[~result.secure[result.ranking]]
    if not len(insecure):
        tables = [_outage_table(result, result.ranking, "The outages that load the network most")]
        return Section("good", f"Of {which}, every one is secure.", result, notes, tables, result.plot)
    finding = f"Of {which}, {series([words for present, words in kinds if present])}"
    only_cuts = cutting == len(insecure)
    finding += ", as is usual in a radial network. " if only_cuts and not loop_count(flow) else ". "
    worst = insecure[0]
    finding += f"The worst is {result.outages[worst].describe(net)}: {result._consequence(worst)}."
    tables = [_outage_table(result, insecure, "The worst outages")]
    if only_cuts:
        return Section("caution", finding, result, notes, tables, partial(_plot_lost_load, result))
    return Section("trouble", finding, result, notes, tables, result.plot)


def _plot_lost_load(result: Contingencies, ax: Axes) -> None:
    canvas(ax, title="", xlabel="Outage (its name, or its branch's buses)", ylabel="Load cut off (MW)")
    rows = np.argsort(-result.lost_load_mw, kind="stable")[
        : min(np.count_nonzero(~result.secure), _MOST_BARS)
    ]
    ax.bar(range(len(rows)), result.lost_load_mw[rows], color=ORANGE)
    labels = [_short_name(result.network, result.outages[row]) for row in rows]
    ax.set_xticks(range(len(rows)), labels, rotation=60, fontsize=8, parse_math=False)


def _short_name(net: Network, outage: Outage) -> str:
    ends = (f"{net.bus_ids[net.from_bus_rows[k]]}-{net.bus_ids[net.to_bus_rows[k]]}" for k in outage.branches)
    return (outage.name or " + ".join(ends) or outage.describe(net))[:24]


def _outage_table(result: Contingencies, order: Ints, caption: str) -> Table:
    rated = np.isfinite(result.max_loading).any()
    rows = [
        {
            "Outage": result.outages[row].describe(result.network),
            "Consequence": result._consequence(row) or "secure",
            "Lowest voltage, p.u.": per_unit(result.min_vm_pu[row]),
            **({"Heaviest loading": percent(result.max_loading[row])} if rated else {}),
        }
        for row in order[:TABLE_ROWS]
    ]
    return Table(caption, rows, words=2)


def margin_section(flow: PowerFlow, **controls: Any) -> Section:
    net, q_limits = flow.network, controls["q_limits"]
    curve = continuation(net, **controls)
    if curve.critical_bus is None:
        return Section("unsolved", f"There is no curve: it ended at {curve.end}.", curve)

    growth = f"{percent(curve.lambda_max)} ({amount(curve.margin_mw)} MW)"
    weakest = f"The weakest bus is {bus_label(net, net.bus_rows([curve.critical_bus])[0])}."
    state: State
    if curve.converged:
        state = "good" if curve.lambda_max >= _THIN_MARGIN else "trouble"
        ignored = "" if q_limits else ", reactive limits aside"
        finding = f"Load can grow by {growth} before the voltages collapse{ignored}. {weakest}"
    else:
        state, finding = "unsolved", f"Load can grow by at least {growth}; the curve ended at {curve.end}."
    notes = [
        f"All loads and all generators' MW grow in proportion, up to {curve.end}. Voltage limits and ratings "
        f"may be broken well before that. A margin under {percent(_THIN_MARGIN)} counts as trouble."
    ]
    if not q_limits:
        notes.append(
            "Generators have unlimited reactive power here. With --q-limits the margin is often much smaller."
        )
    weak = curve.bus.head(TABLE_ROWS).dropna(subset="weakness")
    rows = [
        {
            "Bus": bus_label(net, row),
            "Weakness": f"{bus.weakness:.2f}",
            "Now, p.u.": per_unit(bus.base_vm_pu),
            "At the end, p.u.": per_unit(bus.peak_vm_pu),
        }
        for row, bus in zip(net.bus_rows(weak.index), weak.itertuples(), strict=True)
    ]
    caption = "Weak buses: those whose voltage falls fastest at the end of the curve"
    return Section(state, finding, curve, notes, [Table(caption, rows)], curve.plot)
