"""From findings to HTML. The template escapes all text, and plots are images, which can run nothing."""

from __future__ import annotations

import base64
import io
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from gridlane import __version__
from gridlane.drawing import View, size_inches
from gridlane.flow import PowerFlow
from gridlane.report.grid import draw_flow, views
from gridlane.report.section import Plot, Section, amount, bus_label, counted, per_unit, percent

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_BADGES = {
    "good": "Good",
    "caution": "Watch",
    "trouble": "Trouble",
    "unsolved": "Not solved",
    "skipped": "Not run",
}
_MOST_VECTOR_BUSES = 300  # beyond this, a plot with a mark per bus is smaller as pixels


def render(flow: PowerFlow, sections: Mapping[str, Section], verdict: str, *, q_limits: bool) -> str:
    import jinja2
    import matplotlib.style

    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("gridlane.report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    net, states = flow.network, {section.state for section in sections.values()}
    # The page looks the same whatever the user's own style, and the same input gives the same bytes.
    with matplotlib.style.context(["default", {"svg.hashsalt": "gridlane"}]):
        grids = [_grid(flow, view) for view in views(flow)]
        plots = {name: [_plot(plot, len(net.bus)) for plot in part.plots] for name, part in sections.items()}
    size = (
        counted(len(net.bus), "bus", "buses"),
        counted(net.branch_in_service.sum(), "branch", "branches"),
        counted(net.gen_in_service.sum(), "generator"),
    )
    return templates.get_template("page.html").render(
        name=net.name,
        size=size,
        verdict=verdict,
        state=next((state for state in ("trouble", "caution") if state in states), "good")
        if flow.converged
        else "trouble",
        figures=_key_figures(flow),
        sections=sections,
        badges=_BADGES,
        grids=grids,
        plots=plots,
        q_limits=q_limits,
        distributed_slack=net.slack_weights is not None,
        version=__version__,
    )


def _key_figures(flow: PowerFlow) -> dict[str, str]:
    figures = {"Load": f"{amount(flow.network.load_p_mw.sum())} MW"}
    if flow.converged:
        figures["Losses"] = f"{amount(flow.loss_mw)} MW"
        figures["Lowest voltage"] = f"{per_unit(np.nanmin(flow.vm_pu))} p.u."
    if np.isfinite(flow.loading).any():
        figures["Heaviest loading"] = percent(np.nanmax(flow.loading))
    return figures


def _axes(inches: tuple[float, float]) -> tuple[Figure, Axes]:
    from matplotlib.figure import Figure

    figure = Figure(figsize=inches, layout="constrained")
    return figure, figure.add_subplot()


def _image(figure: Figure, *, vector: bool) -> str:
    """A data: address."""
    buffer = io.BytesIO()
    if vector:
        figure.savefig(
            buffer, format="svg", dpi=150, metadata=dict.fromkeys(("Date", "Creator", "Format", "Type"))
        )
    else:
        figure.savefig(buffer, format="png", dpi=120, metadata={"Software": None})
    return (
        f"data:image/{'svg+xml' if vector else 'png'};base64,{base64.b64encode(buffer.getvalue()).decode()}"
    )


def _plot(plot: Plot, buses: int) -> dict[str, str]:
    figure, ax = _axes(plot.inches)
    plot.draw(ax)
    ax.set_title("", loc="left")
    return {"caption": plot.caption, "image": _image(figure, vector=buses <= _MOST_VECTOR_BUSES)}


def _grid(flow: PowerFlow, view: View) -> dict[str, Any]:
    """The drawing, and a tip for each bus at its place in per cent from the top left."""
    figure, ax = _axes(size_inches(view))
    image = _image(draw_flow(flow, view, ax), vector=True)
    places = 100 * (ax.transData + figure.transFigure.inverted()).transform(view.points)
    net, tips = flow.network, []
    for row, (x, y) in zip(view.buses, places, strict=True):
        voltage = f"{flow.vm_pu[row]:.4f} p.u., " if np.isfinite(flow.vm_pu[row]) else ""
        tips.append(
            (x, 100 - y, f"Bus {bus_label(net, row)}: {voltage}{amount(net.load_p_mw[row])} MW of load")
        )
    return {"subject": view.subject, "image": image, "tips": tips}
