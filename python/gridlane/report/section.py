"""What one study contributes to the report, and how its figures are put into words."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal, NamedTuple, TypeAlias

import numpy as np

from gridlane.network import Network
from gridlane.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

State: TypeAlias = Literal["good", "caution", "trouble", "unsolved", "skipped"]
TABLE_ROWS = 10
Q_LIMITS_COST = 10  # reactive limits make a study at least this many times slower on a large network


class Table(NamedTuple):
    caption: str
    rows: Sequence[dict[str, str]]
    """Cells by heading."""
    words: int = 1
    """How many columns, from the left, hold words and not numbers."""


class Plot(NamedTuple):
    draw: Callable[[Axes], object]
    caption: str = ""
    inches: tuple[float, float] = (11, 3.4)


@dataclass(frozen=True)
class Section:
    state: State
    finding: str
    """One or two sentences that stand alone."""
    result: Result | None = None
    notes: Sequence[str] = ()
    """What was assumed, and what was left out."""
    tables: Sequence[Table] = ()
    plot: Callable[[Axes], object] | None = None
    more_plots: Sequence[Plot] = ()
    """Those that follow `plot`, or that need a caption or a size of their own."""
    title: str = ""
    """In place of the study's usual one."""
    worry: str = ""
    """What the verdict says of this finding. It completes "the network ..."."""

    @property
    def plots(self) -> list[Plot]:
        return [*([] if self.plot is None else [Plot(self.plot)]), *self.more_plots]


def counted(count: int | np.integer, one: str, many: str | None = None) -> str:
    """'1 bus', '1,200 buses'."""
    return f"{count:,} {one if count == 1 else many or one + 's'}"


def series(parts: Sequence[str]) -> str:
    """'a, b and c'."""
    return f"{', '.join(parts[:-1])} and {parts[-1]}" if len(parts) > 1 else "".join(parts)


def amount(value: float) -> str:
    """Four significant digits, without an exponent."""
    if not np.isfinite(value):
        return "-"
    return (
        f"{value:,.0f}"
        if abs(value) >= 1000
        else np.format_float_positional(value, 4, fractional=False, trim="-")
    )


def per_unit(value: float) -> str:
    return f"{value:.3f}" if np.isfinite(value) else "-"


def percent(share: float) -> str:
    """With a decimal where rounding would hide which side of 100 % it is on."""
    return f"{100 * share:,.{int(abs(share - 1) < 0.01)}f}\u00a0%" if np.isfinite(share) else "-"


def bus_label(net: Network, row: int | np.integer) -> str:
    """'8', or '8 (Olive)' if the bus has a name."""
    name = " ".join(net.bus_names[row].split())[:40] if net.bus_names else ""
    return f"{net.bus_ids[row]} ({name})" if name else str(net.bus_ids[row])
