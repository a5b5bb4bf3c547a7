"""How far can the voltages move, and what would improve them? Bounds and placement."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from gridlane._base.types import Ints
from gridlane._study.criteria import breaks, real_buses
from gridlane.bounds import VoltageBounds, voltage_bounds
from gridlane.flow import PowerFlow
from gridlane.network.equipment import element_label
from gridlane.placement import place_generation
from gridlane.placement.loop import round_unit_mw
from gridlane.placement.result import Placement, PlacementEnd
from gridlane.report.base_case import BaseCase
from gridlane.report.section import (
    TABLE_ROWS,
    Plot,
    Section,
    Table,
    amount,
    bus_label,
    counted,
    per_unit,
    percent,
)

_MOST_UNCERTAIN_LOADS = 50
_ALL_SEARCHED_BUSES = 300
_SEARCHED_BUSES = 30
_MOST_PROVED_BUSES = 3000
_MOST_PLACEMENT_VALUES = 150_000  # units times buses: the table of steps takes a PV curve for each
_Q_LIMITS_COST = 10  # reactive limits make placement this many times slower on a large network
_MOST_CANDIDATES = 200  # a step may take a power flow for each
_LEAST_UNITS, _MOST_UNITS = 5, 100
_MOST_PLOTTED_BUSES = 600  # with more, a change at a few buses cannot be seen


def bounds_section(base: BaseCase, *, share: float, **options: Any) -> Section:
    net, flow = base.network, base.flow
    limits = base.limits.vm_min_pu, base.limits.vm_max_pu
    size = np.where(flow.energized, np.hypot(net.load_p_mw, net.load_q_mvar), 0)
    loads = np.argsort(-size, kind="stable")[: min(np.count_nonzero(size), _MOST_UNCERTAIN_LOADS)]
    if not len(loads):
        return Section("skipped", "There is no load whose forecast could be wrong.")
    for name, load in (("p_mw", net.load_p_mw), ("q_mvar", net.load_q_mvar)):
        options[name] = {int(net.bus_ids[row]): share * abs(load[row]) for row in loads if load[row]} or None

    which = "every load is" if len(loads) == np.count_nonzero(size) else f"the {len(loads)} largest loads are"
    premise = f"If {which} off by up to {amount(100 * share)}\u00a0%"
    errors = f"if loads are off by {amount(100 * share)}\u00a0%"
    notes = [
        "Each load's MW and Mvar may be off on their own. AC power flows search for each bus's worst case."
    ]
    inside = np.isfinite(base.vm_pu) & ~base.outside_limits
    if len(net.bus) > _ALL_SEARCHED_BUSES:
        linear = voltage_bounds(net, ac=False, **options)
        room = base.voltage_room(linear.linear_min_pu, linear.linear_max_pu)
        moving = inside & (linear.linear_max_pu > linear.linear_min_pu)
        searched = np.lexsort((room, ~moving, ~flow.energized))[: min(_SEARCHED_BUSES, flow.energized.sum())]
        options["buses"] = net.bus_ids[searched]
        notes.append(
            f"Only the {len(searched)} buses with the least room to a limit were searched. "
            "The others are judged by a linear estimate."
        )
    bounds = voltage_bounds(net, prove=len(net.bus) <= _MOST_PROVED_BUSES, **options)
    notes.append(_proof_note(bounds))
    if not bounds.converged:
        finding = f"{premise}, some cases have no solution ({bounds.status})."
        return Section("trouble", finding, bounds, notes, worry=f"there may be no solution {errors}")

    low = np.where(bounds.watched, bounds.vm_min_pu, bounds.linear_min_pu)
    high = np.where(bounds.watched, bounds.vm_max_pu, bounds.linear_max_pu)
    room, swing = base.voltage_room(low, high), np.nanmax(np.maximum(high - flow.vm_pu, flow.vm_pu - low))
    leaving = np.count_nonzero(inside & (breaks(low, *limits) | breaks(high, *limits)))
    further = "further " if base.outside_limits.any() else ""
    outcome = (
        counted(leaving, f"{further}bus can leave its", f"{further}buses can leave their")
        if leaving
        else f"no {further}bus leaves its"
    )
    finding = f"{premise}, voltages move by up to {swing:.3f} p.u., and {outcome} limits."
    proved_band = np.array([bounds.proved_min_pu, bounds.proved_max_pu])
    if bounds.proved and not leaving and not breaks(proved_band, *limits)[:, inside].any():
        finding += " That is proved."
    order = room.argsort(kind="stable")
    table = _bounds_table(
        base, bounds, order[(bounds.watched & base.limits.buses & (high - low > 1e-9))[order]]
    )
    plots = [Plot(bounds.plot)] * (len(net.bus) <= _MOST_PLOTTED_BUSES)
    worry = f"{outcome} voltage limits {errors}" if leaving else ""
    return Section("caution" if leaving else "good", finding, bounds, notes, [table], plots, worry)


def _proof_note(bounds: VoltageBounds) -> str:
    if len(bounds.network.bus) > _MOST_PROVED_BUSES:
        return f"No proof is sought above {_MOST_PROVED_BUSES:,} buses; the bounds command seeks one."
    if bounds.proved:
        return "Every such case is proved to have a power-flow solution within the proved band."
    share = f" One is, for errors of {percent(np.floor(100 * bounds.proved_share) / 100)} of this size."
    return f"No band is proved: {bounds.proof_obstacle}.{share if bounds.proved_share >= 0.01 else ''}"


def _bounds_table(base: BaseCase, bounds: VoltageBounds, order: Ints) -> Table:
    net = bounds.network
    rows = [
        {
            "Bus": bus_label(net, row),
            "Lowest, p.u.": f"{bounds.vm_min_pu[row]:.4f}",
            "Forecast": f"{bounds.forecast.vm_pu[row]:.4f}",
            "Highest": f"{bounds.vm_max_pu[row]:.4f}",
            **({"Proved band": _proved_band(bounds, row)} if bounds.proved else {}),
            "Limits": base.voltage_band(row),
        }
        for row in order[:TABLE_ROWS]
    ]
    return Table("Of the voltages that move, those with the least room to a limit", rows)


def _proved_band(bounds: VoltageBounds, row: int) -> str:
    """Rounded outwards."""
    low, high = np.floor(1e4 * bounds.proved_min_pu[row]), np.ceil(1e4 * bounds.proved_max_pu[row])
    return f"{low / 1e4:.4f} to {high / 1e4:.4f}"


def buses_under(flow: PowerFlow, vm_min_pu: float) -> int:
    return int(np.count_nonzero(breaks(flow.vm_pu, vm_min_pu) & real_buses(flow.network)))


def placement_section(flow: PowerFlow, *, vm_min_pu: float, **options: Any) -> Section:
    net, low = flow.network, buses_under(flow, vm_min_pu)
    unit_mw = round_unit_mw(net)
    cost = len(net.bus) * (_Q_LIMITS_COST if options["q_limits"] else 1)
    units = min(_MOST_PLACEMENT_VALUES // cost, _MOST_UNITS)
    worry = f"{counted(low, 'bus is', 'buses are')} under the target of {vm_min_pu:g} p.u."
    finding = f"{worry} "
    if units < _LEAST_UNITS:
        return Section(
            "caution",
            f"{finding}Placing generation takes long at this size; the place command does it.",
            worry=worry,
        )
    if bounded := len(net.bus) > _MOST_CANDIDATES:
        options["candidates"] = net.bus_ids[
            np.lexsort((flow.vm_pu, ~real_buses(net)))[: min(_MOST_CANDIDATES, real_buses(net).sum())]
        ]
    placed = place_generation(net, unit_mw=unit_mw, vm_min_pu=vm_min_pu, budget_mw=units * unit_mw, **options)

    sites = np.flatnonzero(placed.after.dg_mw)
    added = f"Adding {amount(placed.total_mw)} MW at {counted(len(sites), 'bus', 'buses')}"
    if placed.converged:
        finding += (
            f"{added} lifts {'it' if low == 1 else 'them all'}, and takes the losses from "
            f"{amount(placed.before.loss_mw)} to {amount(placed.after.loss_mw)} MW."
        )
    else:
        left = np.count_nonzero(breaks(placed.after.vm_pu, vm_min_pu))
        outcome = f"{added} leaves {left:,} there" if len(sites) else "Nothing was placed"
        spent = placed.end is PlacementEnd.BUDGET_SPENT
        reason = f"the report stops at {units} units" if spent else placed.reason.rstrip(".")
        finding += f"{outcome}: {reason}."
    if broken := replace(placed.broken_limits, name=partial(element_label, net)).sentences():
        finding += f" Other limits are then broken ({'; '.join(broken)})."
    notes = [
        f"Units of {amount(unit_mw)} MW at unity power factor go to the weakest low bus, one at a time. "
        f"The report places at most {units}"
        + (f", among the {_MOST_CANDIDATES} lowest buses" if bounded else "")
        + "; gridlane place can go further."
    ]
    tables = _placement_tables(placed) if len(sites) else ()
    plots = [Plot(placed.plot)] * (len(sites) > 0 and len(net.bus) <= _MOST_PLOTTED_BUSES)
    return Section("caution", finding, placed, notes, tables, plots, worry)


def _placement_tables(placed: Placement) -> tuple[Table, Table]:
    before, after = placed.before, placed.after
    largest = np.argsort(-after.dg_mw, kind="stable")[: min(np.count_nonzero(after.dg_mw), TABLE_ROWS)]
    sites = [
        {
            "Bus": bus_label(placed.network, row),
            "Added, MW": amount(after.dg_mw[row]),
            "Before, p.u.": per_unit(before.vm_pu[row]),
            "After, p.u.": per_unit(after.vm_pu[row]),
        }
        for row in largest
    ]
    stages = [
        {
            "Case": name,
            "Lowest, p.u.": f"{stage.min_vm_pu:.4f}",
            "Losses, MW": amount(stage.loss_mw),
            "Margin, MW": amount(stage.margin_mw),
        }
        for name, stage in (("Before", before), ("After", after), ("Split evenly", placed.even_split))
        if stage is not None and stage.converged
    ]
    return Table("The largest sites", sites), Table(
        "Against the same total, split among the low buses", stages
    )
