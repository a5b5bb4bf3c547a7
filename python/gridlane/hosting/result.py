"""What `hosting_capacity` returns."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from gridlane._base.errors import listed
from gridlane._base.types import Bools, Floats, Ints
from gridlane._study.capacities import (
    ACTIVE_LIMIT,
    COLLAPSE,
    HIGH_VOLTAGE,
    KINDS,
    LOW_VOLTAGE,
    NOT_SOLVED,
    RATING,
    Capacities,
)
from gridlane._study.criteria import element_name
from gridlane._study.drawing import Colouring, Mark, View, draw_network, view_of
from gridlane._study.options import SolveOptions
from gridlane._study.plotting import (
    BLUE,
    GREEN,
    GREY,
    ORANGE,
    PURPLE,
    canvas,
    dot_size,
    label_buses,
    leave_empty,
    legend,
)
from gridlane._study.quantities import bus_numbers, name_column, optional_integers, ratings_mva
from gridlane._study.result import Result
from gridlane._study.supply import Unserved
from gridlane.network import Network
from gridlane.network.names import bus_name

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from numpy.typing import NDArray

_COLOURS = {HIGH_VOLTAGE: ORANGE, LOW_VOLTAGE: BLUE, RATING: PURPLE, COLLAPSE: GREEN, ACTIVE_LIMIT: GREY}
_SCALE = ("#F0905A", "#FBD69A", "#F3F5C4", "#A5D8B4", "#58A9D6")
_INK = "#1C2530"
_MOST_MARKED = 3
_TOP_PERCENTILE = 85  # the buses by a substation take so much that they would use up the scale
_LOGARITHMIC_FROM = 10  # the ratio of the greatest capacity to the least


@dataclass(frozen=True, eq=False, repr=False)
class HostingCapacity(Result):
    """Arrays have one value per bus asked. Each bus is taken alone, so the capacities do not add up."""

    network: Network
    buses: Ints
    p_mw: Floats
    """Safe, and within 0.1 % of the first limit. Infinite where a reference takes any power; NaN if dead."""
    power_factor: float
    unsolved_scenarios: Ints
    """Those without a solution even before any generation is added. If there is one, all is NaN."""
    existing_violations: list[str]
    """The limits that are broken without new generation, in words."""
    p_excess_mw: Floats
    """How far a unit that gives way is under its PMIN at that capacity, as a negative number; else 0."""
    _found: Capacities
    _work: dict[str, int]
    _allow_existing: bool
    _scenarios: int
    _labels: pd.Index | None
    options: SolveOptions
    _unserved: Unserved

    @property
    def converged(self) -> bool:
        return not len(self.unsolved_scenarios)

    @property
    def limit(self) -> NDArray[np.str_]:
        """As "high voltage", "low voltage", "rating", "collapse", "active limit", "none" or "not solved"."""
        return np.array(KINDS)[self._found.kind]

    @property
    def limit_bus(self) -> Ints:
        """The number of the bus whose voltage sets the limit, or -1."""
        return bus_numbers(self.network, self._limit_rows(HIGH_VOLTAGE, LOW_VOLTAGE))

    @property
    def limit_branch(self) -> Ints:
        """The row of the branch whose rating sets the limit, or -1."""
        return self._limit_rows(RATING)

    @property
    def scenario(self) -> Ints:
        """The row of the worst scenario; -1 without a limit."""
        return self._found.scenario

    @cached_property
    def table(self) -> pd.DataFrame:
        import pandas as pd

        net, branches = self.network, self.limit_branch
        columns = name_column(net, "name", self._rows) | {
            "p_mw": self.p_mw,
            "limit": self.limit,
            "limit_bus": optional_integers(self.limit_bus),
            "limit_branch": optional_integers(branches),
            "element": [self._element(place) for place in range(len(self.buses))],
            "p_excess_mw": self.p_excess_mw,
        }
        if self._scenarios > 1:
            columns["scenario"] = optional_integers(self.scenario)
            if self._labels is not None:
                columns["scenario_label"] = [self._labels[row] if row >= 0 else None for row in self.scenario]
        return pd.DataFrame(columns, index=pd.Index(self.buses, name="bus"))

    def tables(self) -> dict[str, pd.DataFrame]:
        return {"capacity": self.table}

    def summary(self) -> dict[str, Any]:
        limited = self.p_mw[self._order]
        return {
            "network": self.network.name,
            "converged": self.converged,
            "buses": len(self.buses),
            "scenarios": self._scenarios,
            "unsolved_scenarios": self.unsolved_scenarios,
            "power_factor": self.power_factor,
            "min_p_mw": limited[0] if len(limited) else np.nan,
            "median_p_mw": np.median(limited) if len(limited) else np.nan,
            "max_p_mw": limited[-1] if len(limited) else np.nan,
            "limits": dict(Counter(self.limit.tolist())),
            **self._work,
            "broken_limits": self.existing_violations,
            "past_p_limit": int((self.p_excess_mw < 0).sum()),
            **self._unserved.summary(),
            **self.options.keywords(),
        }

    def plot(self, ax: Axes | None = None) -> Figure:
        """The network in colour; if it is too large to draw, the neighbourhood of the least capacity."""
        net, view = self.network, self._view
        if not self.converged:
            return self.plot_profile(ax)
        values = np.full(len(net.bus), np.nan)
        values[self._rows] = np.where(np.isfinite(self.p_mw), self.p_mw, np.nan)
        shown = np.isin(self._rows, view.buses)
        by_voltage = _commonest(self._limit_rows(HIGH_VOLTAGE, LOW_VOLTAGE)[shown], len(net.bus))
        by_rating = _commonest(self.limit_branch[shown], len(net.branch))
        colouring = _colouring(values, view.buses)
        missing = "no limit" if np.isinf(self.p_mw[shown]).sum() == np.isnan(values[view.buses]).sum() else ""
        return draw_network(
            net,
            view,
            ax,
            title=f"{net.name}: hosting capacity of {view.subject}",
            buses=colouring._replace(missing=missing or "no value"),
            bus_marks=[Mark("limits the most buses", by_voltage, _INK)],
            branch_marks=[Mark("limits the most buses", by_rating, _INK)],
        )

    def plot_profile(self, ax: Axes | None = None) -> Figure:
        """Each bus's capacity, in the colour of its limit."""
        title = f"{self.network.name}: hosting capacity"
        figure, ax = canvas(ax, title=title, xlabel="Bus", ylabel="Hosting capacity (MW)")
        if not len(self._order):
            leave_empty(ax, "No bus has a limit" if self.converged else "The base case has no solution")
            return figure
        for kind, colour in _COLOURS.items():
            if len(at := np.flatnonzero(self._found.kind == kind)):
                size = 1.2 * dot_size(len(self.buses))
                ax.plot(at, self.p_mw[at], "o", ms=size, color=colour, label=KINDS[kind], clip_on=False)
        if _spans_decades(self.p_mw[self._order]):
            ax.set_yscale("log")
            ax.yaxis.set_major_formatter("{x:,g}")
        else:
            ax.set_ylim(bottom=0)
        label_buses(ax, self.buses)
        legend(ax)
        return figure

    def __str__(self) -> str:
        net, order = self.network, self._order
        if not self.converged:
            which = "the base case" if self._scenarios == 1 else f"scenario {listed(self.unsolved_scenarios)}"
            return f"{net.name}: the capacity is unknown: {which} has no power-flow solution even without it."
        lines = [f"{net.name}: {self._verdict()}"]
        if len(order) and self.p_mw[order[-1]] > 0:
            lines.append(f"  least     {self._finding(order[0])}")
            if len(order) > 1:
                kinds = Counter(self.limit[order].tolist()).most_common()
                lines.append(f"  most      {self._finding(order[-1])}")
                lines.append(f"  limits    {', '.join(f'{kind} for {count:,}' for kind, count in kinds)}")
        lines.append(f"  settings  {self.options.words()}")
        if (dead := self._found.kind == NOT_SOLVED).any():
            lines.append(f"  without supply: bus {listed(self.buses[dead])}")
        if count := (self.p_excess_mw < 0).sum():
            lines.append(
                f"  at {count:,} of the capacities the slack is under its PMIN, by up to "
                f"{-np.nanmin(self.p_excess_mw):,.4g} MW: that power must be exported"
            )
        if np.isnan(ratings_mva(net)).all():
            lines.append("  No branch has a rating, so the capacities may be more than the lines can carry.")
        lines += self._unserved.lines()
        if self.existing_violations:
            lines.append(
                "  Already broken without new generation, "
                + ("and allowed to get no worse:" if self._allow_existing else "which leaves no capacity:")
            )
            lines += [f"    {line}" for line in self.existing_violations]
            if not self._allow_existing:
                lines.append(
                    "  allow_existing (--allow-existing) finds the capacity that makes these no worse."
                )
        return "\n".join(lines)

    def _verdict(self) -> str:
        p_mw = self.p_mw[self._order]
        if not len(p_mw):
            return "no limit stops generation at the buses with supply that were asked."
        if p_mw[-1] == 0:
            return (
                f"there is no room for generation: {self._cause(self._order[0])}{self._when(self._order[0])}."
            )
        takes = f"the bus can take {rounded_down(p_mw[0])} MW"
        if len(p_mw) > 1:
            takes = (
                f"{len(p_mw):,} buses can each take from {rounded_down(p_mw[0])} to "
                f"{rounded_down(p_mw[-1])} MW (median {rounded_down(np.median(p_mw))})"
            )
        over = f", in the worst of {self._scenarios:,} scenarios" if self._scenarios > 1 else ""
        return f"{takes} at power factor {self.power_factor:g}{over}."

    def _finding(self, place: int | np.intp) -> str:
        at = bus_name(self.network, self._rows[place])
        return (
            f"{rounded_down(self.p_mw[place])} MW at {at}, limited by {self._cause(place)}{self._when(place)}"
        )

    def _cause(self, place: int | np.intp) -> str:
        kind = self._found.kind[place]
        if kind == COLLAPSE:
            return "voltage collapse"
        words = {RATING: "the rating of", ACTIVE_LIMIT: "the PMIN of"}.get(kind, f"{KINDS[kind]} at")
        return f"{words} {self._element(place)}"

    def _when(self, place: int | np.intp) -> str:
        row = self.scenario[place]
        return (
            f" (scenario {row if self._labels is None else self._labels[row]})" if self._scenarios > 1 else ""
        )

    def _element(self, place: int | np.intp) -> str:
        element = {RATING: "branch", ACTIVE_LIMIT: "generator"}.get(self._found.kind[place], "bus")
        return element_name(self.network, element, row) if (row := self._found.element[place]) >= 0 else ""

    def _limit_rows(self, *kinds: int) -> Ints:
        return np.where(np.isin(self._found.kind, kinds), self._found.element, -1)

    @cached_property
    def _rows(self) -> Ints:
        return self.network.bus_rows(self.buses)

    @cached_property
    def _order(self) -> Ints:
        """The places of the buses that have a limit, the least capacity first."""
        return self.p_mw.argsort(kind="stable")[: np.isfinite(self.p_mw).sum()]

    @cached_property
    def _view(self) -> View:
        row = self._rows[self._order[0] if len(self._order) else 0]
        return view_of(
            self.network, row, f"{bus_name(self.network, row)}, the least capacity", whole_feeder=True
        )


def rounded_down(p_mw: float | np.floating[Any]) -> str:
    """Four digits, rounded down so that the printed figure is safe too."""
    if p_mw <= 0:
        return "0"
    decimals = 3 - int(np.floor(np.log10(p_mw)))
    return f"{np.floor(p_mw * 10.0**decimals) / 10.0**decimals:,.{max(decimals, 0)}f}"


def _commonest(rows: Ints, total: int) -> Bools:
    """Marks the few elements that are named most often, and more than once."""
    counts, marks = np.bincount(rows[rows >= 0], minlength=total), np.zeros(total, np.bool_)
    marks[np.argsort(-counts, kind="stable")[:_MOST_MARKED]] = True
    return marks & (counts > 1)


def _colouring(values: Floats, shown: Ints) -> Colouring:
    known, label = values[shown][np.isfinite(values[shown])], "Hosting capacity (MW)"
    if not known.any():
        return Colouring(values, label, _SCALE, (0, 1))
    top = np.percentile(known, _TOP_PERCENTILE)
    if known.max() < 2 * top:
        top = known.max()
    else:
        label += f"; blue is {top:,.{max(2 - int(np.log10(top or 1)), 0)}f} or more"
    return Colouring(
        values, label, _SCALE, (known.min(), top), logarithmic=_spans_decades(known.clip(max=top))
    )


def _spans_decades(values: Floats) -> bool:
    least = np.fmin.reduce(values, initial=np.nan)
    return bool(least > 0 and np.nanmax(values) > _LOGARITHMIC_FROM * least)
