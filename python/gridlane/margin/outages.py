"""The margin after each of a list of outages."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from gridlane import _core
from gridlane._arguments import reporter, task_threads, thread_count
from gridlane._plotting import BLUE, GREY, RED, canvas, leave_empty, legend, tick_label
from gridlane._types import Bools, Floats, Ints, Progress
from gridlane.margin.curve import EVENT_NAMES, CurveEnd
from gridlane.margin.direction import Direction, Increments, direction, plainly_moves
from gridlane.margin.tracing import MAX_STEP, MAX_STEPS, Margins, Rules, curve_end, stop_rules
from gridlane.network.model import Network, require_network
from gridlane.options import TOLERANCE, QLimits, SolveOptions, solve_options
from gridlane.outages.lists import Elements, Outage, OutageList, outage_list
from gridlane.outcomes import joined, taken
from gridlane.quantities import bus_numbers, name_column, optional_integers
from gridlane.result import Result

if TYPE_CHECKING:
    import pandas as pd
    from distributed import Client
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from numpy.typing import NDArray

_ROWS_SHOWN, _MOST_BARS = 10, 15
_TASK_VALUES = 1 << 16  # outages times buses: a few seconds' work


def outage_margins(
    net: Network,
    *,
    branches: Elements | None = None,
    generators: Elements | None = None,
    outages: Iterable[Outage] | None = None,
    target: Network | None = None,
    load_p_mw: Increments = None,
    load_q_mvar: Increments = None,
    gen_p_mw: Increments = None,
    q_limits: QLimits = None,
    taps: bool = False,
    shunts: bool = False,
    phase_shifters: bool = False,
    vm_min_pu: float | Literal["own"] | None = None,
    max_loading: float | None = None,
    tolerance: float = TOLERANCE,
    threads: int | None = None,
    progress: Progress | None = None,
    client: Client | None = None,
) -> OutageMargins:
    """The margin after each outage.

    The outages and `client` are given as to `contingency_analysis`, the rest as to `continuation`.
    """
    require_network(net)
    listed = outage_list(net, branches, generators, outages)
    growth = direction(net, target, load_p_mw, load_q_mvar, gen_p_mw)
    settings = (
        solve_options(net, q_limits, taps, shunts, phase_shifters, tolerance=tolerance),
        stop_rules("nose", vm_min_pu, max_loading, MAX_STEP, MAX_STEPS),
    )
    if not plainly_moves(net, growth):  # so that a useless direction is refused before the long run
        no_steps = settings[0], stop_rules("nose", None, None, MAX_STEP, 0)
        curve_end(
            _trace(net, growth, no_steps, 1, OutageList(np.zeros(2, np.int64), listed.elements[:0])).end[0]
        )
    # The intact network is the first of the cases, so that its power flow and its curve are solved once.
    cases = OutageList(np.r_[0, listed.start], listed.elements, (), listed.bus_losses)
    report = reporter(progress, len(listed))
    counted: Progress | None = None if report is None else lambda done, _: report(max(done - 1, 0))
    if client is None:
        found = _trace(net, growth, settings, thread_count(threads), cases, counted)
    else:
        from gridlane.cluster.tasks import part_size, spread

        workers = task_threads(threads)
        size = part_size(client, len(cases), least=workers, most=_TASK_VALUES // len(net.bus))
        parts = spread(client, partial(_trace, net, growth, settings, workers), cases.split(size), counted)
        found = joined(parts)
    curve_end(found.end[0])
    lambdas, load_growth, critical, end, split = taken(found, slice(1, None))
    return OutageMargins(
        network=net,
        outages=listed,
        base_lambda_max=float(found.lambda_max[0]),
        lambda_max=lambdas,
        margin_mw=lambdas * load_growth * net.base_mva,
        critical_bus=bus_numbers(net, critical),
        end=np.minimum(end, np.int8(CurveEnd.BASE_UNSOLVED)),
        islanded=split,
        _options=settings[0],
        _stagnant=end > CurveEnd.BASE_UNSOLVED,
    )


def _trace(
    net: Network,
    growth: Direction,
    settings: tuple[SolveOptions, Rules],
    threads: int,
    listed: OutageList,
    progress: Progress | None = None,
) -> Margins:
    report = reporter(progress, len(listed))
    found = _core.outage_margins(
        settings[0].engine(net), listed, growth.as_scenario(), *settings, threads, report
    )
    return Margins(**vars(found))


@dataclass(frozen=True, eq=False, repr=False)
class OutageMargins(Result):
    """One row per outage, in the order asked. NaN where the outage leaves no solution, or nothing to grow."""

    network: Network
    outages: OutageList
    base_lambda_max: float
    lambda_max: Floats
    margin_mw: Floats
    critical_bus: Ints
    end: NDArray[np.int8]
    """Values of `CurveEnd`."""
    islanded: Bools
    _options: SolveOptions
    _stagnant: Bools | None = None
    """Whether all that should grow is cut off. `end` has no value of its own for that."""

    @property
    def converged(self) -> Bools:
        return self.end <= CurveEnd.FULL_CURVE

    @cached_property
    def ranking(self) -> Ints:
        """The rows, smallest margin first; those with none at all lead."""
        return np.nan_to_num(self.lambda_max, nan=-1).argsort(kind="stable")

    @cached_property
    def table(self) -> pd.DataFrame:
        import pandas as pd

        columns = {
            "outage": [outage.describe(self.network) for outage in self.outages],
            "lambda_max": self.lambda_max,
            "margin_mw": self.margin_mw,
            "critical_bus": optional_integers(self.critical_bus),
            "end": EVENT_NAMES[self.end],
            "islanded": self.islanded,
        }
        known = self.critical_bus >= 0
        rows = np.full(len(self), -1)
        rows[known] = self.network.bus_rows(self.critical_bus[known])
        columns |= name_column(self.network, "critical_bus_name", rows)
        return pd.DataFrame(columns).rename_axis("row")

    def tables(self) -> dict[str, pd.DataFrame]:
        return {"margins": self.table.iloc[self.ranking]}

    def summary(self) -> dict[str, Any]:
        return {
            "network": self.network.name,
            "outages": len(self),
            "converged": int(self.converged.sum()),
            "base_lambda_max": self.base_lambda_max,
            "least_lambda_max": np.fmin.reduce(self.lambda_max, initial=np.nan),
            **self._options.controls(),
        }

    def plot(self, ax: Axes | None = None) -> Figure:
        """The smallest margins, beside that of the intact network."""
        figure, ax = canvas(
            ax, title=f"{self.network.name}: the smallest margins", xlabel="Margin (lambda)", ylabel=""
        )
        if np.isnan(self.lambda_max).all():
            leave_empty(ax, "No outage leaves a margin")
            return figure
        rows = self.ranking[:_MOST_BARS]
        names = [tick_label(self.outages[row].describe(self.network), 44) for row in rows]
        bars = ax.barh(range(len(rows)), np.nan_to_num(self.lambda_max[rows]), color=BLUE, tick_label=names)
        ax.bar_label(
            bars,
            [self._lack(row) if np.isnan(self.lambda_max[row]) else "" for row in rows],
            color=RED,
            padding=3,
        )
        ax.axvline(self.base_lambda_max, color=GREY, linestyle="--", label="no outage")
        ax.invert_yaxis()
        legend(ax)
        return figure

    def _lack(self, row: int) -> str:
        return "nothing left to grow" if self._stagnant is not None and self._stagnant[row] else "no solution"

    def __len__(self) -> int:
        return len(self.end)

    def __str__(self) -> str:
        net, rows = self.network, self.ranking[:_ROWS_SHOWN]
        names = [self.outages[row].describe(net) for row in rows]
        intact = (
            "the base case itself has no solution"
            if np.isnan(self.base_lambda_max)
            else f"lambda = {self.base_lambda_max:.6g} with none"
        )
        lines = [f"{net.name}: margins after {len(self):,} outages, smallest first ({intact})."]
        for name, row in zip(names, rows, strict=True):
            margin = f"lambda {self.lambda_max[row]:.4f}, {self.margin_mw[row]:,.6g} MW"
            margin += f", critical bus {self.critical_bus[row]}"
            text = (
                self._lack(row)
                if np.isnan(self.lambda_max[row])
                else margin
                if self.converged[row]
                else f"at least {margin}"
            )
            split = "; it splits the grid" if self.islanded[row] else ""
            lines.append(f"  {name:{max(map(len, names))}}  {text}{split}")
        return "\n".join([*lines, f"  settings  {self._options.words()}"])
