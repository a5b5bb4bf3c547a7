"""How much generation can a feeder take?"""

from __future__ import annotations

from typing import Any

import numpy as np

from gridlane._study.criteria import real_buses
from gridlane._study.drawing import size_inches, view_of
from gridlane.flow import PowerFlow
from gridlane.hosting import hosting_capacity
from gridlane.hosting.result import HostingCapacity, rounded_down
from gridlane.network.equipment import element_label
from gridlane.report.section import TABLE_ROWS, Plot, Section, Table, bus_label, percent, sentence

_LIGHT_LOAD = 0.3
_MOST_BUSES_ASKED = 1000


def hosting_section(flow: PowerFlow, **options: Any) -> Section:
    net, scales = flow.network, np.array([[1], [_LIGHT_LOAD]])
    rows = np.flatnonzero(flow.energized & real_buses(net))
    asked = rows[
        np.unique(np.linspace(0, len(rows) - 1, min(len(rows), _MOST_BUSES_ASKED)).round().astype(int))
    ]
    loads = {"load_p_mw": scales * net.load_p_mw, "load_q_mvar": scales * net.load_q_mvar}
    room = hosting_capacity(net, net.bus_ids[asked], allow_existing=True, **loads, **options)
    if not room.converged:
        worry = f"the power flow has no solution at {percent(_LIGHT_LOAD)} of the load"
        return Section("unsolved", sentence(worry), worry=worry)
    if not len(order := room.p_mw.argsort(kind="stable")[: np.isfinite(room.p_mw).sum()]):
        return Section("skipped", "No limit stops generation at any bus.")

    notes = [
        f"Each bus is taken alone, at unity power factor, with the file's load and with "
        f"{percent(_LIGHT_LOAD)} of it; the worse counts. The capacities do not add up."
    ]
    if len(asked) < len(rows):
        notes.append(f"Only {len(asked):,} of the {len(rows):,} buses were tried, evenly spaced in the file.")
    if not np.isfinite(flow.loading).any():
        notes.append("No branch has a rating, so the lines may allow far less.")
    if room.existing_violations:
        notes.append("Some limits are broken without new generation. Those may get no worse.")
    finding = (
        f"Half the buses can each take at least {rounded_down(np.median(room.p_mw[order]))} MW of "
        f"generation. The least is {rounded_down(room.p_mw[order[0]])} MW, "
        f"at bus {bus_label(net, asked[order[0]])}, limited by {_cause(room, order[0])}."
    )
    cells = [
        {
            "Bus": bus_label(net, asked[place]),
            "First limit": _cause(room, place),
            "Load": percent(scales[room.scenario[place], 0]),
            "Capacity, MW": rounded_down(room.p_mw[place]),
        }
        for place in order[:TABLE_ROWS]
    ]
    view = view_of(net, asked[order[0]], "the bus with the least", whole_feeder=True)
    plots = [
        Plot(room.plot, f"The hosting capacity of {view.subject}.", size_inches(view)),
        Plot(room.plot_profile, "Each bus's capacity, in the colour of its first limit."),
    ]
    tables = [Table("The least capacities", cells, 2)]
    if room.existing_violations and not flow.broken_limits:
        worry = f"limits are broken at {percent(_LIGHT_LOAD)} of the load"
        return Section("caution", f"{sentence(worry)} {finding}", room, notes, tables, plots, worry)
    return Section("good", finding, room, notes, tables, plots)


def _cause(room: HostingCapacity, place: int) -> str:
    net, bus, branch = room.network, room.limit_bus[place], room.limit_branch[place]
    if branch >= 0:
        return f"the rating of {element_label(net, 'branch', branch)}"
    if bus >= 0:
        return f"{room.limit[place]} at bus {bus_label(net, net.bus_rows(bus)[0])}"
    return "voltage collapse" if room.limit[place] == "collapse" else "the generators' PMIN"
