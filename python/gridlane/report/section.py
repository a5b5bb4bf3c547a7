"""What a report is made of, and how its figures are put into words."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Literal, NamedTuple, TypeAlias

import numpy as np

from gridlane._study.result import Result
from gridlane.network import Network
from gridlane.network.equipment import element_label

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

State: TypeAlias = Literal["good", "caution", "trouble", "unsolved", "skipped"]
TABLE_ROWS = 10


class Table(NamedTuple):
    caption: str
    rows: Sequence[dict[str, str]]
    """Cells by heading. A column whose cells are all empty is not shown."""
    words: int = 1
    """How many columns, from the left, hold words and not numbers."""
    shown: int | None = None
    """Further rows are folded away, for the reader to open."""


class Plot(NamedTuple):
    draw: Callable[[Axes], object]
    caption: str = ""
    inches: tuple[float, float] = (11, 3.4)
    tips: Sequence[tuple[float, float, str]] = ()
    """Texts that show when the reader points at these coordinates of the data."""


@dataclass(frozen=True)
class Section:
    """What one study contributes. The report's first sentence is made of the sections' clauses."""

    state: State
    finding: str
    """One or two sentences that stand alone."""
    result: Result | None = None
    notes: Sequence[str] = ()
    """What was assumed, and what was left out."""
    tables: Sequence[Table] = ()
    plots: Sequence[Plot] = ()
    worry: str = ""
    """A clause on what is wrong: "9 of 71 outages are not secure"."""
    gap: str = ""
    """A clause on what could not be judged: "no branch has a rating"."""
    assurance: str = ""
    """A clause on what holds: "all 71 outages are secure"."""
    opening: str = ""
    """Words that begin the first sentence, in place of any clause."""
    leads: bool = False
    """It comes before the drawings, with its tables before its plots."""


class Study(NamedTuple):
    title: str
    run: Callable[[], Section]


@dataclass(frozen=True)
class Subject:
    """The network that a report is about."""

    name: str
    size: Sequence[str]
    """Such as "14 buses"."""
    figures: Mapping[str, str]
    converged: bool
    draw: Callable[[Axes | None], Figure]
    drawings: Sequence[Plot] = ()
    basis: Mapping[str, str] = field(default_factory=dict)
    """What the findings rest on, by heading: the file, the criteria, the solver's options."""


def counted(count: int | np.integer, one: str, many: str | None = None) -> str:
    """'1 bus', '1,200 buses'."""
    return f"{count:,} {one if count == 1 else many or one + 's'}"


def series(parts: Sequence[str]) -> str:
    """'a, b and c'."""
    return f"{', '.join(parts[:-1])} and {parts[-1]}" if len(parts) > 1 else "".join(parts)


def sentence(words: str) -> str:
    return f"{words[:1].upper()}{words[1:].removesuffix('.')}."


def amount(value: float, scale: float = 0.0) -> str:
    """Four significant digits of the value, or of `scale` if that is larger, without an exponent."""
    if not np.isfinite(value):
        return "-"
    decimals = 3 - int(np.floor(np.log10(max(abs(value), abs(scale), 1e-3))))
    text = f"{round(value, max(decimals, 0)) + 0.0:,.{max(decimals, 0)}f}"
    return text.rstrip("0").rstrip(".") if "." in text and not scale else text


def per_unit(value: float, limit: float = np.inf) -> str:
    """With a further decimal or two where rounding would hide which side of the limit it is on."""
    decimals = 3 + sum(1e-6 < abs(value - limit) < step for step in (5e-4, 5e-5))
    return f"{value:.{decimals}f}" if np.isfinite(value) else "-"


def percent(share: float, limit: float = 1.0) -> str:
    """With a decimal or two where rounding would hide which side of the limit it is on."""
    decimals = sum(1e-6 < abs(share - limit) < step for step in (0.01, 5e-4))
    return f"{100 * share:,.{decimals}f}\u00a0%" if np.isfinite(share) else "-"


def bus_label(net: Network, row: int | np.integer) -> str:
    """'8', or "8 'Olive'" if the bus has a name."""
    return element_label(net, "bus", int(row)).removeprefix("bus ")


def location(kv: float, area: object) -> dict[str, str]:
    """The cells that say where an element is."""
    return {
        "kV": f"{kv:.4g}" if kv > 0 else "",
        "Area": str(area) if isinstance(area, int | np.integer) else "",
    }
