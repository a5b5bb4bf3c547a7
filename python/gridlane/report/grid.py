"""The base case as a diagram: buses coloured by voltage, and branches by loading."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from gridlane.drawing import Colouring, Mark, View, draw_network, view_of
from gridlane.flow import PowerFlow
from gridlane.quantities import branch_name
from gridlane.report.limits import outside_limits, overloaded, voltage_room
from gridlane.report.section import bus_label

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_VOLTAGE_COLOURS = ("#E8743B", "#F8C291", "#F7F7F2", "#A9D2EE", "#4A9BD4")
_LOADING_COLOURS = ("#B3BDC8", "#8A9DB3", "#7B6FB0", "#5B1A78")


def views(flow: PowerFlow) -> list[View]:
    """The whole grid; or the neighbourhoods of the worst bus and of the worst overload."""
    net = flow.network
    row, reason = _worst_bus(flow)
    found = [view_of(net, row, f"bus {bus_label(net, row)}, {reason}")]
    if len(found[0].buses) < len(net.bus) and overloaded(flow).any():
        branch = int(np.nanargmax(flow.loading))
        if (end := net.from_bus_rows[branch]) != row:
            found.append(view_of(net, end, f"{branch_name(net, branch)}, the worst overload"))
    return found


def _worst_bus(flow: PowerFlow) -> tuple[int, str]:
    net = flow.network
    if not flow.converged:
        worst = flow.diagnosis.worst_buses
        return (
            (int(net.bus_rows(worst)[0]), "the largest mismatch") if worst else (0, "the first in the file")
        )
    if outside_limits(flow).any():
        return int(np.nanargmin(voltage_room(net, flow.vm_pu, flow.vm_pu))), "the farthest outside its limits"
    return int(np.nanargmin(flow.vm_pu)), "the lowest voltage"


def draw_flow(flow: PowerFlow, view: View, ax: Axes | None, title: str = "") -> Figure:
    net = flow.network
    if not flow.converged:
        suspects = Mark("large mismatch", np.isin(net.bus_ids, flow.diagnosis.worst_buses))
        return draw_network(net, view, ax, title=title, bus_marks=[suspects])
    farthest = np.fmax.reduce(np.abs(flow.vm_pu[view.buses] - 1), initial=0)
    reach = float(np.clip(np.ceil(50 * farthest) / 50, 0.04, 0.2))
    return draw_network(
        net,
        view,
        ax,
        title=title,
        buses=Colouring(
            flow.vm_pu, "Bus voltage (p.u.)", _VOLTAGE_COLOURS, (1 - reach, 1 + reach), "without supply"
        ),
        branches=Colouring(100 * flow.loading, "Branch loading (%)", _LOADING_COLOURS, (0, 100)),
        power=np.hypot(flow.p_from_mw, flow.q_from_mvar),
        bus_marks=[Mark("outside its limits", outside_limits(flow))],
        branch_marks=[Mark("overloaded", overloaded(flow))],
    )
