"""The look that all plots share."""

from __future__ import annotations

from typing import TYPE_CHECKING, cast

if TYPE_CHECKING:
    from collections.abc import Sequence

    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from gridlane._types import Ints

# Okabe and Ito's palette, which colour-blind readers can tell apart.
BLUE, ORANGE, GREEN, RED, PURPLE, SKY = "#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9"
GREY = "#8A8F98"


def plain(text: object) -> str:
    """A user's text, safe from matplotlib's mathematics markup."""
    return str(text).replace("$", r"\$")


def canvas(ax: Axes | None, *, title: str, xlabel: str, ylabel: str) -> tuple[Figure, Axes]:
    """Label and style `ax`, or the axes of a new figure."""
    if ax is None:
        import matplotlib.pyplot as plt

        _, ax = plt.subplots(figsize=(8, 4.2), layout="constrained")
    ax.set_title(plain(title), loc="left", fontsize=11)
    ax.set(xlabel=xlabel, ylabel=ylabel, axisbelow=True)
    ax.grid(alpha=0.25)
    ax.spines[["top", "right"]].set_visible(False)
    return cast("Figure", ax.figure), ax


def label_buses(ax: Axes, bus_ids: Ints | Sequence[int]) -> None:
    """Show the user's bus numbers on an x axis that runs over 0, 1, 2..."""
    from matplotlib.ticker import FuncFormatter, MaxNLocator

    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.xaxis.set_major_formatter(
        FuncFormatter(lambda x, _: str(bus_ids[round(x)]) if 0 <= round(x) < len(bus_ids) else "")
    )
