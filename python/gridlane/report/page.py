"""From findings to HTML. The template escapes all text, and plots are images, which can run nothing."""

from __future__ import annotations

import base64
import io
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from gridlane._base.version import __version__
from gridlane.report.section import Plot, Section, Subject, Table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_BADGES = {
    "good": "Good",
    "caution": "Watch",
    "trouble": "Trouble",
    "unsolved": "Not solved",
    "skipped": "Not run",
}
_MOST_VECTOR_BYTES = 250_000  # beyond this, a plot with a mark per bus is smaller as pixels


def render(
    subject: Subject,
    titles: Mapping[str, str],
    sections: Mapping[str, Section],
    verdict: str,
    warnings: Sequence[str],
) -> str:
    import jinja2
    import matplotlib.style

    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("gridlane.report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    # The page looks the same whatever the user's own style.
    with matplotlib.style.context(["default", {"svg.hashsalt": "gridlane"}]):
        drawings = [_figure(plot) for plot in subject.drawings]
        plots = {name: [_figure(plot) for plot in part.plots] for name, part in sections.items()}
    return templates.get_template("page.html").render(
        subject=subject,
        verdict=verdict,
        state=_worst_state(subject, sections),
        warnings=warnings,
        titles=titles,
        sections=sections,
        badges=_BADGES,
        drawings=drawings,
        plots=plots,
        shown_tables={
            name: [_trimmed(table) for table in part.tables if table.rows] for name, part in sections.items()
        },
        version=__version__,
    )


def _worst_state(subject: Subject, sections: Mapping[str, Section]) -> str:
    if not subject.converged or any(part.state == "trouble" for part in sections.values()):
        return "trouble"
    doubtful = (part.gap or part.worry or part.state in ("caution", "unsolved") for part in sections.values())
    return "caution" if any(doubtful) else "good"


def _trimmed(table: Table) -> Table:
    """Without its empty columns."""
    kept = [heading for heading in table.rows[0] if any(row[heading] for row in table.rows)]
    words = sum(heading in kept for heading in list(table.rows[0])[: table.words])
    return table._replace(
        rows=[{heading: row[heading] for heading in kept} for row in table.rows], words=words
    )


def _figure(plot: Plot) -> dict[str, Any]:
    """The image, and its tips at their places in per cent from the top left."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=plot.inches, layout="constrained")
    ax = figure.add_subplot()
    plot.draw(ax)
    ax.set_title("", loc="left")
    image = _data_address(figure)
    place = (ax.transData + figure.transFigure.inverted()).transform
    tips = [(100 * place((x, y)), text) for x, y, text in plot.tips]
    return {"caption": plot.caption, "image": image, "tips": [(x, 100 - y, text) for (x, y), text in tips]}


def _data_address(figure: Figure) -> str:
    buffer, kind = io.BytesIO(), "svg+xml"
    figure.savefig(
        buffer, format="svg", dpi=150, metadata=dict.fromkeys(("Date", "Creator", "Format", "Type"))
    )
    if buffer.tell() > _MOST_VECTOR_BYTES:
        buffer, kind = io.BytesIO(), "png"
        figure.savefig(buffer, format="png", dpi=120, metadata={"Software": None})
    return f"data:image/{kind};base64,{base64.b64encode(buffer.getvalue()).decode()}"
