"""How much generation can a feeder take?"""

from __future__ import annotations

from typing import Any

import numpy as np

from gridlane.drawing import size_inches
from gridlane.flow import PowerFlow
from gridlane.hosting import hosting_capacity
from gridlane.hosting.result import rounded_down
from gridlane.injection import real_buses
from gridlane.report.limits import loop_count
from gridlane.report.section import TABLE_ROWS, Plot, Section, Table, bus_label, percent

_LIGHT_LOAD = 0.3
_MOST_BUSES_ASKED = 1000
_BUSES_PER_LOOP = 10


def is_feeder(flow: PowerFlow) -> bool:
    """Radial; or with a few loops, and no generator that holds a voltage besides the source."""
    if not flow.converged or flow.energized.sum() <= len(flow.reference_buses):
        return False
    loops, holding = loop_count(flow), np.count_nonzero(flow._magnitude_held() & flow.energized)
    return not loops or bool(
        holding <= len(flow.reference_buses) and _BUSES_PER_LOOP * loops <= flow.energized.sum()
    )


def hosting_section(flow: PowerFlow, **options: Any) -> Section:
    net, scales = flow.network, np.array([[1], [_LIGHT_LOAD]])
    rows = np.flatnonzero(flow.energized & real_buses(net))
    asked = rows[
        np.unique(np.linspace(0, len(rows) - 1, min(len(rows), _MOST_BUSES_ASKED)).round().astype(int))
    ]
    loads = {"load_p_mw": scales * net.load_p_mw, "load_q_mvar": scales * net.load_q_mvar}
    room = hosting_capacity(net, net.bus_ids[asked], allow_existing=True, **loads, **options)
    if not room.converged:
        return Section("unsolved", f"At {percent(_LIGHT_LOAD)} of the load, the power flow has no solution.")
    if not len(order := room._order):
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
        notes.append(
            "These limits are broken without new generation, and may get no worse: "
            f"{'; '.join(room.existing_violations)}."
        )
    finding = (
        f"Half the buses can each take over {rounded_down(np.median(room.p_mw[order]))} MW of "
        f"generation. The least is {rounded_down(room.p_mw[order[0]])} MW, "
        f"at bus {bus_label(net, asked[order[0]])}, limited by {room._cause(order[0])}."
    )
    cells = [
        {
            "Bus": bus_label(net, asked[place]),
            "First limit": room._cause(place),
            "Load": percent(scales[room.scenario[place], 0]),
            "Capacity, MW": rounded_down(room.p_mw[place]),
        }
        for place in order[:TABLE_ROWS]
    ]
    plots = [
        Plot(room.plot, f"The hosting capacity of {room._view.subject}.", size_inches(room._view)),
        Plot(room.plot_profile, "Each bus's capacity, in the colour of its first limit."),
    ]
    return Section("good", finding, room, notes, [Table("The least capacities", cells, 2)], more_plots=plots)
