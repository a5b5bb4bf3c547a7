"""The base case as a diagram: buses coloured by voltage, and branches by loading."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from gridlane._study.drawing import Colouring, Mark, View, draw_network, size_inches, view_of
from gridlane.network.equipment import element_label
from gridlane.report.base_case import BaseCase
from gridlane.report.section import Plot, amount, bus_label

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_VOLTAGE_COLOURS = ("#E8743B", "#F8C291", "#F7F7F2", "#A9D2EE", "#4A9BD4")
_LOADING_COLOURS = ("#B3BDC8", "#8A9DB3", "#7B6FB0", "#5B1A78")


def views(base: BaseCase) -> list[View]:
    """The whole grid; or the neighbourhoods of the worst bus and of the worst overload."""
    net = base.network
    row, reason = _worst_bus(base)
    found = [view_of(net, row, f"bus {bus_label(net, row)}, {reason}")]
    if len(found[0].buses) < len(net.bus) and base.overloaded.any():
        branch = int(np.nanargmax(base.loading))
        if (end := net.from_bus_rows[branch]) != row:
            found.append(view_of(net, end, f"{element_label(net, 'branch', branch)}, the worst overload"))
    return found


def drawings(base: BaseCase) -> list[Plot]:
    net, vm_pu = base.network, base.flow.vm_pu

    def tip(row: int) -> str:
        voltage = f"{vm_pu[row]:.4f} p.u., " if np.isfinite(vm_pu[row]) else ""
        return f"Bus {bus_label(net, row)}: {voltage}{amount(net.load_p_mw[row])} MW of load"

    return [
        Plot(
            partial(draw_flow, base, view),
            f"A drawing of {view.subject}. No outage is applied, and the layout is not geographic. "
            "Point at a bus for its figures.",
            size_inches(view),
            [(x, y, tip(row)) for row, (x, y) in zip(view.buses, view.points, strict=True)],
        )
        for view in views(base)
    ]


def draw_first_view(base: BaseCase, ax: Axes | None) -> Figure:
    view = views(base)[0]
    return draw_flow(base, view, ax, f"{base.network.name}: {view.subject}")


def _worst_bus(base: BaseCase) -> tuple[int, str]:
    net, flow = base.network, base.flow
    if base.outside_limits.any():
        return int(np.nanargmin(base.voltage_room(base.vm_pu, base.vm_pu))), "the farthest outside its limits"
    if np.isfinite(base.vm_pu).any():
        return int(np.nanargmin(base.vm_pu)), "the lowest voltage"
    worst = flow.diagnosis.worst_buses
    return (int(net.bus_rows(worst)[0]), "the largest mismatch") if worst else (0, "the first in the file")


def draw_flow(base: BaseCase, view: View, ax: Axes | None, title: str = "") -> Figure:
    net, flow = base.network, base.flow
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
        bus_marks=[Mark("outside its limits", base.outside_limits)],
        branch_marks=[Mark("overloaded", base.overloaded)],
    )
