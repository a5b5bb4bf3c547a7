"""The report on an unbalanced feeder."""

from __future__ import annotations

import math
from collections import Counter
from functools import partial
from typing import Any

import numpy as np

from gridlane._study.criteria import BrokenLimits
from gridlane._study.options import SolverKeywords
from gridlane.bounds import voltage_bounds
from gridlane.feeder import FeederFlow, time_series
from gridlane.feeder.bounds import shares_of_power
from gridlane.feeder.plots import has_map
from gridlane.feeder.solving import CAUSES
from gridlane.flow import power_flow
from gridlane.hosting import hosting_capacity
from gridlane.network.feeder import Feeder
from gridlane.report.section import (
    TABLE_ROWS,
    Plot,
    Section,
    Study,
    Subject,
    Table,
    amount,
    counted,
    per_unit,
    percent,
    sentence,
    series,
)

_BROKEN = {
    "undervoltage": ("node is under its voltage limit", "nodes are under their voltage limit"),
    "overvoltage": ("node is over its voltage limit", "nodes are over their voltage limit"),
    "overload": ("branch is overloaded", "branches are overloaded"),
}
_MOST_STEPS, _MOST_UNCERTAIN_LOADS, _MOST_PLACES = 8760, 50, 256
_LIGHT_LOAD = 0.3
_MAP_INCHES = 11, 5.5


def feeder_studies(
    feeder: Feeder, load_uncertainty: float, threads: int, solver: SolverKeywords
) -> tuple[Subject, dict[str, Study]]:
    flow = power_flow(feeder, **solver)
    studies = {"flow": Study("Power flow", partial(_flow_section, flow))}
    if flow.converged:
        options = {**flow.options.keywords(), "threads": threads}
        if any(len(shape.p) > 1 for shape in feeder.year.shapes):
            studies["batch"] = Study("Time series", partial(_series_section, feeder, options))
        studies["bounds"] = Study("Voltage bounds", partial(_bounds_section, flow, load_uncertainty, options))
        studies["hosting"] = Study("Hosting capacity", partial(_hosting_section, flow, options))
    return _subject(flow), studies


def _subject(flow: FeederFlow) -> Subject:
    feeder, found = flow.feeder, flow.summary()
    figures = {"Load": f"{amount(feeder.load_p_mw.sum())} MW"}
    if flow.converged:
        figures |= {
            "Losses": f"{amount(flow.loss_mw)} MW",
            "Lowest voltage": f"{per_unit(found['min_vm_pu'])} p.u.",
        }
        figures["Heaviest loading"] = percent(found["max_loading"])
    basis = {
        "Case": f"OpenDSS circuit {feeder.name}",
        "Limits": (
            f"{feeder.vm_min_pu:g} to {feeder.vm_max_pu:g} p.u. at live phases; each line's and "
            "transformer's normamps"
        ),
        "Solver": (
            f"unbalanced AC power flow; {flow.options.words()}; switches stay as the script leaves them"
        ),
    }
    drawings = [Plot(flow.plot_map, "The square is the source.", _MAP_INCHES)] * (
        has_map(feeder) and flow.converged
    )
    return Subject(
        feeder.name,
        feeder.sizes(),
        figures,
        flow.converged,
        flow.plot_map if drawings else flow.plot,
        drawings,
        basis,
    )


def _clauses(broken: BrokenLimits) -> list[str]:
    return [counted(len(found.rows), *_BROKEN[kind]) for kind, found in broken.kinds.items()]


def _nodes_outside(broken: BrokenLimits) -> set[int]:
    return {row for kind, found in broken.kinds.items() if kind != "overload" for row in found.rows.tolist()}


def _flow_section(flow: FeederFlow) -> Section:
    feeder, vm = flow.feeder, np.where(flow.feeder.is_phase, flow.vm_pu, np.nan)
    if not flow.converged:
        return Section("unsolved", f"No solution was found: {CAUSES[flow.status]}.", flow)
    troubles = [f"{amount(feeder.unserved_load_mw)} MW of load has no supply"] * (feeder.unserved_load_mw > 0)
    troubles += _clauses(flow.broken_limits)
    finding = [sentence(series(troubles))] if troubles else []
    if np.isfinite(vm).any():
        low, high = (
            f"{per_unit(vm[row])} p.u. at node {feeder.node_names[row]}"
            for row in (np.nanargmin(vm), np.nanargmax(vm))
        )
        finding.append(f"Voltages run from {low} to {high}.")
    if np.isfinite(flow.unbalance).any():
        bus = np.nanargmax(flow.unbalance)
        finding.append(
            f"The largest unbalance is {100 * flow.unbalance[bus]:.2f}\u00a0%, at bus "
            f"{feeder.bus_names[bus]}."
        )
    if rated := np.isfinite(flow.loading).any():
        worst = np.nanargmax(flow.loading)
        finding.append(
            f"The heaviest loading is {percent(flow.loading[worst])}, on {feeder.branch_names[worst]}."
        )

    nodes = [
        {
            "Node": feeder.node_names[row],
            "kV to neutral": amount(feeder.node_base_kv[row]),
            "Voltage, p.u.": per_unit(vm[row], np.clip(vm[row], feeder.vm_min_pu, feeder.vm_max_pu)),
        }
        for row in _least(np.minimum(vm - feeder.vm_min_pu, feeder.vm_max_pu - vm))
    ]
    branches = [
        {
            "Branch": feeder.branch_names[row],
            "Rating, A": amount(feeder.branch_rating_a[row]),
            "Loading": percent(flow.loading[row]),
        }
        for row in _least(-flow.loading)
    ]
    settings = [f"tap {tap:.5g}" for tap in flow.tap_ratio] + [
        "on" if on else "off" for on in flow.capacitor_on
    ]
    names = [f"regulator {name}" for name in feeder.regulator_names] + [
        f"capacitor {name}" for name in feeder.capacitor_names
    ]
    devices = [{"Device": name, "Setting": setting} for name, setting in zip(names, settings, strict=True)]
    return Section(
        "trouble" if troubles else "good",
        " ".join(finding),
        flow,
        tables=[
            Table("The nodes nearest to a limit, or farthest past one", nodes),
            Table("The most loaded branches", branches),
            Table("Regulators and capacitors", devices, words=2, shown=TABLE_ROWS),
        ],
        plots=[Plot(flow.plot)],
        worry=f"at the script's load, {series(troubles)}" if troubles else "",
        assurance="" if troubles else "at the script's load, the feeder is within its limits",
        gap="" if rated else "no branch has a rating",
    )


def _series_section(feeder: Feeder, options: dict[str, Any]) -> Section:
    """Once through the longest shape: at the finest shape's step, or a multiple of it."""
    shapes = [shape for shape in feeder.year.shapes if len(shape.p) > 1]
    hours = max(len(shape.p) * shape.interval_h or shape.hours[-1] for shape in shapes)
    finest = min(shape.interval_h or 1 for shape in shapes)
    step_h = finest * max(math.ceil(hours / finest / _MOST_STEPS - 0.01), 1)
    year = time_series(
        feeder, steps=max(round(hours / step_h), 1), step_s=3600 * step_h, keep="summary", **options
    )
    figures, failed = year.summary(), len(year) - year.converged.sum()
    troubles = [
        f"a limit is broken in {amount(year.hours_out_of_limits)} of {amount(len(year) * step_h)} hours"
    ]
    troubles = troubles * bool(year.hours_out_of_limits) + [
        counted(failed, "step is", "steps are") + " not solved"
    ] * bool(failed)
    finding = [sentence(series(troubles))] if troubles else []
    if year.converged.any():
        finding.append(
            f"Voltages run from {per_unit(figures['min_vm_pu'])} to "
            f"{per_unit(figures['max_vm_pu'])} p.u., and "
            f"{amount(year.loss_mwh)} MWh are lost. Regulators move by "
            f"{counted(figures['tap_moves'], 'tap')}, and "
            f"capacitors switch {counted(figures['capacitor_moves'], 'time')}."
        )
    return Section(
        "trouble" if troubles else "good",
        " ".join(finding),
        year,
        [
            f"It follows the script's yearly shapes for {counted(len(year), 'step')} of "
            f"{amount(60 * step_h)} minutes.",
            *map(sentence, figures["broken_limits"]),
        ],
        plots=[Plot(year.plot)],
        worry=f"over the script's shapes, {series(troubles)}" if troubles else "",
        assurance="" if troubles else "every step of the script's shapes is within the limits",
    )


def _bounds_section(flow: FeederFlow, share: float, options: dict[str, Any]) -> Section:
    feeder = flow.feeder
    largest = {
        f"load.{feeder.load_names[row]}" for row in _least(-abs(feeder.load_p_mw), _MOST_UNCERTAIN_LOADS)
    }
    widths = {
        name: {key: errors[key] for key in errors if key in largest}
        for name, errors in shares_of_power(feeder, share).items()
    }
    bounds = voltage_bounds(feeder, **widths, **options)
    figures, worry = bounds.summary(), ""
    assumed = f"if the {counted(len(largest), 'largest load')} are off by {percent(share)}"
    before = _nodes_outside(flow.broken_limits)
    if not bounds.converged:
        worry = f"{assumed}, some case has no solution"
    elif added := _nodes_outside(bounds.broken_limits) - before:
        worry = f"{assumed}, {counted(len(added), 'more node' if before else 'node')} can leave the limits"
    reach = f"Voltages run from {per_unit(figures['min_vm_pu'])} to {per_unit(figures['max_vm_pu'])} p.u."
    return Section(
        "trouble" if not bounds.converged else "caution" if worry else "good",
        f"{sentence(worry)} {reach}" if worry else f"{reach} {assumed}.",
        bounds,
        ["Each load errs on its own, in MW and in Mvar. The figures come from a search, and are not proved."],
        plots=[Plot(bounds.plot)],
        worry=worry,
    )


def _hosting_section(flow: FeederFlow, options: dict[str, Any]) -> Section:
    feeder = flow.feeder
    buses = np.unique(feeder.node_bus[feeder.is_phase])
    buses = buses[~np.isin(buses, feeder.node_bus[feeder.circuit.source_current != 0])]
    tried = buses[:: math.ceil(len(buses) / _MOST_PLACES) or 1]
    scales = np.array([[1], [_LIGHT_LOAD]])
    room = hosting_capacity(
        feeder,
        [feeder.bus_names[bus] for bus in tried],
        load_p_mw=scales * feeder.load_p_mw,
        load_q_mvar=scales * feeder.load_q_mvar,
        allow_existing=True,
        **options,
    )
    if not np.isfinite(room.p_mw).any():
        reason = (
            "No bus meets a limit."
            if room.converged
            else f"At {percent(_LIGHT_LOAD)} of the load there is no solution."
        )
        return Section("skipped", reason, room, gap="" if room.converged else "no hosting capacity was found")
    figures, elements = room.summary(), room.element
    notes = [
        f"Each bus is taken alone, at the script's load and at {percent(_LIGHT_LOAD)} of it. Its "
        "phases share the power equally.",
        *[f"{len(tried):,} of the {len(buses):,} buses were tried, spread through the script."]
        * (len(tried) < len(buses)),
        *["Limits that are broken already may stay so, but get no worse."] * bool(room.broken_limits),
    ]
    rows = [
        {"Bus": room.buses[row], "Limit": room.limit[row], "At": elements[row], "MW": amount(room.p_mw[row])}
        for row in _least(room.p_mw)
    ]
    newly_broken = bool(room.broken_limits) and not flow.broken_limits
    (limit, element), count = Counter(zip(room.limit, elements, strict=True)).most_common(1)[0]
    commonest = f" The limit is {limit} at {element} for {counted(count, 'bus', 'buses')}." * bool(element)
    return Section(
        "caution" if newly_broken else "good",
        f"A bus can take from {amount(figures['min_p_mw'])} to {amount(figures['max_p_mw'])} MW of "
        "generation; "
        f"the median is {amount(figures['median_p_mw'])} MW.{commonest}",
        room,
        notes,
        [Table("The buses that can take the least", rows, words=3)],
        [Plot(room.plot, inches=_MAP_INCHES) if has_map(feeder) else Plot(room.plot)],
        worry=f"at {percent(_LIGHT_LOAD)} of the load, {series(_clauses(room.broken_limits))}" * newly_broken,
    )


def _least(values: Any, most: int = TABLE_ROWS) -> list[int]:
    """The rows of the smallest that are finite."""
    order = np.argsort(values, kind="stable")
    return list(order[np.isfinite(values[order])][:most])
