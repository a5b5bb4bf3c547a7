"""The margin after each of a list of outages."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Literal, Unpack

import numpy as np

from gridlane import _core
from gridlane._base.arguments import reporter, task_threads
from gridlane._base.types import Bools, Floats, Ints, Progress
from gridlane._study.options import (
    SolveOptions,
    SolverKeywords,
    solve_options,
    takes_solver_options,
)
from gridlane._study.outcomes import taken
from gridlane._study.plotting import BLUE, GREY, RED, canvas, leave_empty, legend, tick_label
from gridlane._study.quantities import bus_numbers, name_column, optional_integers
from gridlane._study.result import Result
from gridlane._study.run import Call, Job, run
from gridlane._study.supply import Unserved
from gridlane.margin.curve import EVENT_NAMES, CurveEnd
from gridlane.margin.direction import Direction, Increments, Moved, direction, moved_by, plainly_moves
from gridlane.margin.tracing import MAX_STEP, MAX_STEPS, Margins, Rules, curve_end, stop_rules
from gridlane.network.model import Network, require_network
from gridlane.network.outages import Elements, Outage, OutageList, outage_list
from gridlane.outages import contingency_analysis

if TYPE_CHECKING:
    import pandas as pd
    from distributed import Client
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from numpy.typing import NDArray

_ROWS_SHOWN, _MOST_BARS = 10, 15
_FLOWS_PER_CURVE = 128


@takes_solver_options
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
    vm_min_pu: float | Literal["own"] | None = None,
    max_loading: float | None = None,
    threads: int | None = None,
    progress: Progress | None = None,
    client: Client | None = None,
    **solver: Unpack[SolverKeywords],
) -> OutageMargins:
    """The margin after each outage.

    The outages and `client` are given as to `contingency_analysis`, the rest as to `continuation`.
    """
    require_network(net)
    listed = outage_list(net, branches, generators, outages)
    growth = direction(net, target, load_p_mw, load_q_mvar, gen_p_mw)
    settings = (
        solve_options(net, **solver),
        stop_rules(net, "nose", vm_min_pu, max_loading, MAX_STEP, MAX_STEPS),
    )
    if not plainly_moves(net, growth):  # so that a useless direction is refused before the long run
        no_steps = settings[0], stop_rules(net, "nose", None, None, MAX_STEP, 0)
        intact = OutageList(np.zeros(2, np.int64), listed.elements[:0])
        curve_end(_trace(net, growth, no_steps, intact, Call(1)).end[0])
    # The intact network is the first of the cases, so that its power flow and its curve are solved once.
    cases = replace(listed, start=np.r_[0, listed.start], names=())
    report = reporter(progress, len(listed))
    counted: Progress | None = None if report is None else lambda done, _: report(max(done - 1, 0))
    job = Job(
        partial(_trace, listed.ready(net), growth, settings),
        values=0,
        work=_FLOWS_PER_CURVE * len(net.bus),
        least=task_threads(threads),
    )
    found = run(job, cases, threads=threads, progress=counted, client=client)
    curve_end(found.end[0])
    lambdas, load_growth, critical, end, split, lost_load = taken(found, slice(1, None))
    moved = moved_by(net, growth)
    # The outages alone cost a hundredth of their curves, too little to send to a cluster.
    after = contingency_analysis(net, outages=listed, max_violations=0, threads=threads, **solver)
    return OutageMargins(
        network=net,
        outages=listed,
        base_lambda_max=float(found.lambda_max[0]),
        lambda_max=lambdas,
        margin_mw=lambdas * moved.mw(load_growth.real * net.base_mva),
        margin_mvar=lambdas * load_growth.imag * net.base_mva,
        critical_bus=bus_numbers(net, critical),
        end=np.minimum(end, np.int8(CurveEnd.BASE_UNSOLVED)),
        islanded=split,
        lost_load_mw=lost_load * net.base_mva,
        p_excess_mw=after.p_excess_mw,
        options=settings[0],
        _moved=moved,
        _stagnant=end > CurveEnd.BASE_UNSOLVED,
    )


def _trace(
    net: Network,
    growth: Direction,
    settings: tuple[SolveOptions, Rules],
    listed: OutageList,
    call: Call,
) -> Margins:
    found = _core.outage_margins(
        settings[0].engine(net), listed, growth.as_scenario(), *settings, call.threads, call.report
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
    """The load added, or the MW of a transfer."""
    margin_mvar: Floats
    critical_bus: Ints
    end: NDArray[np.int8]
    """Values of `CurveEnd`."""
    islanded: Bools
    lost_load_mw: Floats
    """What the outage cuts off or sheds. The margin is that of the rest."""
    p_excess_mw: Floats
    """How far the outage alone pushes a unit past PMAX or PMIN. The margin counts on that power."""
    options: SolveOptions
    _moved: Moved
    _stagnant: Bools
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
            **({"margin_mvar": self.margin_mvar} if self._moved.kind == "reactive" else {}),
            "critical_bus": optional_integers(self.critical_bus),
            "end": EVENT_NAMES[self.end],
            "islanded": self.islanded,
            "lost_load_mw": self.lost_load_mw,
            "p_excess_mw": self.p_excess_mw,
            "failure": [self._lack(row) if np.isnan(at) else "" for row, at in enumerate(self.lambda_max)],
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
            "with_lost_load": int((self.lost_load_mw > 0).sum()),
            "past_p_limit": int((abs(self.p_excess_mw) > 0).sum()),
            "base_lambda_max": self.base_lambda_max,
            "least_lambda_max": np.fmin.reduce(self.lambda_max, initial=np.nan),
            **Unserved.of(self.network).summary(),
            **self.options.keywords(),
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
        if fault := self.outages[row].fault:
            return f"not applied: {fault}"
        return "nothing left to grow" if self._stagnant[row] else "no solution"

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
            moved = self._moved.words(self.margin_mw[row], self.margin_mvar[row])
            margin = f"lambda {self.lambda_max[row]:.4f}, {moved}, critical bus {self.critical_bus[row]}"
            text = (
                self._lack(row)
                if np.isnan(self.lambda_max[row])
                else margin
                if self.converged[row]
                else f"at least {margin}"
            )
            split = "; it splits the grid" if self.islanded[row] else ""
            split += f"; {self.lost_load_mw[row]:.4g} MW of load lost" if self.lost_load_mw[row] > 0 else ""
            excess = abs(self.p_excess_mw[row])
            split += f"; a unit is {excess:.4g} MW past its limit" if excess > 0 else ""
            lines.append(f"  {name:{max(map(len, names))}}  {text}{split}")
        if count := (self.lost_load_mw > 0).sum():
            lines.append(f"  {count:,} of the outages lose load, up to {self.lost_load_mw.max():,.4g} MW")
        if count := (abs(self.p_excess_mw) > 0).sum():
            lines.append(
                f"  {count:,} of the outages are not secure even before any growth: a unit is past PMAX or "
                f"PMIN, by up to {np.nanmax(abs(self.p_excess_mw)):,.4g} MW"
            )
        return "\n".join([*lines, *Unserved.of(net).lines(), f"  settings  {self.options.words()}"])
