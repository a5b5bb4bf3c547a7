"""The look that all plots share."""

from __future__ import annotations

import textwrap
from typing import TYPE_CHECKING, cast

import numpy as np

if TYPE_CHECKING:
    from collections.abc import Sequence

    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from gridlane._base.types import Floats, Ints

# Okabe and Ito's palette, which colour-blind readers can tell apart.
BLUE, ORANGE, GREEN, RED, PURPLE, SKY = "#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9"
GREY = "#8A8F98"
_TITLE_WIDTH = 80
_WIDEST_LIMIT_PU = 0.35  # from 1 p.u.; files write 0, 0.5 or 9999 for no limit


def plain(text: object) -> str:
    """A user's text, safe from matplotlib's mathematics markup."""
    return str(text).replace("$", r"\$")


def tick_label(text: object, longest: int) -> str:
    """A user's text, cut in the middle if it would crowd out the axes."""
    whole, half = str(text), longest // 2
    return plain(whole if len(whole) <= longest else f"{whole[: half - 1]}\u2026{whole[-half:]}")


def dot_size(count: int) -> float:
    return float(np.clip(40 / np.sqrt(max(count, 1)), 1.2, 5))


def canvas(ax: Axes | None, *, title: str, xlabel: str, ylabel: str) -> tuple[Figure, Axes]:
    """Label and style `ax`, or the axes of a new figure."""
    if ax is None:
        import matplotlib.pyplot as plt

        _, ax = plt.subplots(figsize=(8, 4.2), layout="constrained")
    ax.set_title(plain(textwrap.fill(title, _TITLE_WIDTH)), loc="left", fontsize=11)
    ax.set(xlabel=xlabel, ylabel=ylabel, axisbelow=True)
    ax.grid(alpha=0.25)
    ax.spines[["top", "right"]].set_visible(False)
    return cast("Figure", ax.figure), ax


def legend(ax: Axes) -> None:
    """Beside the axes, where it covers no data."""
    ax.legend(fontsize=9, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)


def leave_empty(ax: Axes, reason: str) -> None:
    """Say why there is nothing to draw, in place of scales that mean nothing."""
    ax.set(xticks=[], yticks=[])
    ax.text(0.5, 0.5, plain(reason), ha="center", va="center", color=GREY, transform=ax.transAxes)


def count_along_x(ax: Axes) -> None:
    """Ticks at whole numbers only."""
    from matplotlib.ticker import MaxNLocator

    ax.xaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True, min_n_ticks=1))
    ax.xaxis.set_major_formatter("{x:,.0f}")


def draw_limits(ax: Axes, low: Floats, high: Floats) -> None:
    """Each bus's voltage limits. Call it after the data: limits far from 1 p.u. do not widen the view."""
    limits = np.concatenate([low, high])
    place = np.tile(np.arange(len(low)), 2)
    # One line for each run of equal limits. Its projecting ends show a lone bus among thousands.
    first = np.flatnonzero((place == 0) | (limits != np.roll(limits, 1)))
    last = np.append(first[1:], len(limits)) - 1
    x = np.column_stack([place[first] - 0.5, place[last] + 0.5, np.full(len(first), np.nan)])
    level = limits[first]
    near = np.abs(level - 1) <= _WIDEST_LIMIT_PU
    ax.update_datalim(np.column_stack([x[near, 0], level[near]]))
    ax.autoscale_view()
    bottom, top = ax.get_ylim()
    seen = (bottom <= level) & (level <= top)
    label = "limits" if seen.all() else "limits (some off scale)" if seen.any() else "limits (off scale)"
    ax.plot(x[seen].ravel(), level[seen].repeat(3), color=GREY, linewidth=0.9, zorder=1.9, label=label)


def finish_profile(ax: Axes, bus_ids: Ints, limits: Floats) -> None:
    """After the voltages have been drawn by bus. `limits` is (2, buses)."""
    label_buses(ax, bus_ids)
    draw_limits(ax, *limits)
    legend(ax)


def label_buses(ax: Axes, bus_ids: Ints | Sequence[int]) -> None:
    """Show the user's bus numbers on an x axis that runs over 0, 1, 2..."""
    from matplotlib.ticker import FuncFormatter

    count_along_x(ax)
    border = 0.5 + 0.01 * len(bus_ids)
    ax.set_xlim(-border, len(bus_ids) - 1 + border)
    ax.xaxis.set_major_formatter(
        FuncFormatter(lambda x, _: str(bus_ids[round(x)]) if 0 <= round(x) < len(bus_ids) else "")
    )
