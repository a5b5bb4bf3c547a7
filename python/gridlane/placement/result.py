"""The result of a placement."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from gridlane._base.errors import listed
from gridlane._base.types import Ints
from gridlane._study.criteria import BrokenLimits, breaks, network_limits, real_buses
from gridlane._study.plotting import (
    BLUE,
    GREEN,
    GREY,
    ORANGE,
    RED,
    canvas,
    dot_size,
    label_buses,
    leave_empty,
    legend,
)
from gridlane._study.quantities import bus_table, kilovolts, optional_integers
from gridlane._study.result import Result
from gridlane._study.supply import Unserved
from gridlane.flow import PowerFlow
from gridlane.network import Network
from gridlane.placement.stages import Stage

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


_MOST_STEPS_SHOWN = 30


class PlacementEnd(IntEnum):
    LIMIT_MET = 0
    BUDGET_SPENT = 1
    NO_ROOM = 2
    NO_GAIN = 3
    HELD_LOW = 4
    BASE_UNSOLVED = 5


@dataclass(frozen=True, eq=False, repr=False)
class Placement(Result):
    network: Network
    """With one new generator row per bus that got units."""
    buses: Ints
    """One entry per unit, in order."""
    total_mw: float
    end: PlacementEnd
    reason: str
    vm_min_pu: float
    stages: tuple[Stage, ...]
    """Before any unit, and after each."""
    even_split: Stage | None
    """The same total, shared evenly among the buses that were low."""
    _flows: tuple[PowerFlow, PowerFlow]

    @property
    def converged(self) -> bool:
        """Whether every bus now meets the limit."""
        return self.end == PlacementEnd.LIMIT_MET

    @property
    def before(self) -> Stage:
        return self.stages[0]

    @property
    def after(self) -> Stage:
        return self.stages[-1]

    @property
    def broken_limits(self) -> BrokenLimits:
        """The upper voltage limits and the ratings that the units break, or break further."""
        before, after = self._flows
        limits = network_limits(self.network)
        edges = limits.edges(before.vm_pu, before.loading)
        return limits.broken(
            vm_pu=np.where(after.vm_pu > edges.vm_max_pu, after.vm_pu, np.nan),
            loading=np.where(after.loading > edges.loading, after.loading, np.nan),
        )

    @cached_property
    def table(self) -> pd.DataFrame:
        """A row per step. Each takes a curve for its margin."""
        import pandas as pd

        table = pd.DataFrame([self._figures(stage) for stage in self.stages]).rename_axis("step")
        table.insert(0, "bus", optional_integers(np.r_[-1, self.buses]))
        return table

    @cached_property
    def bus(self) -> pd.DataFrame:
        even = {} if self.even_split is None else {"even_split_vm_pu": self.even_split.vm_pu}
        return bus_table(
            self.network,
            dg_mw=self.after.dg_mw,
            before_vm_pu=self.before.vm_pu,
            after_vm_pu=self.after.vm_pu,
            **even,
            before_vm_kv=kilovolts(self.network, self.before.vm_pu),
            after_vm_kv=kilovolts(self.network, self.after.vm_pu),
        )

    def tables(self) -> dict[str, pd.DataFrame]:
        return {"steps": self.table, "bus": self.bus}

    def _shown_tables(self) -> dict[str, pd.DataFrame]:
        return self.tables() if len(self.stages) <= _MOST_STEPS_SHOWN else {"bus": self.bus}

    def summary(self) -> dict[str, Any]:
        return {
            "network": self.network.name,
            "converged": self.converged,
            "end": self.end,
            "reason": self.reason,
            "buses": self.buses,
            "total_mw": self.total_mw,
            **self.broken_limits.summary(),
            **Unserved.of(self.network).summary(),
            **self._flows[0].options.keywords(),
            **{name.replace(" ", "_"): self._figures(stage) for name, stage in self._compared().items()},
        }

    def plot(self, ax: Axes | None = None) -> Figure:
        """The voltage profile before, after, and with the even split."""
        title = f"{self.network.name}: {self.total_mw:g} MW of generation placed"
        figure, ax = canvas(ax, title=title, xlabel="Bus", ylabel="Voltage (p.u.)")
        if not self.before.converged:
            leave_empty(ax, "The base case has no solution")
            return figure
        label_buses(ax, self.network.bus_ids)
        size = dot_size(len(self.network.bus))
        for (name, stage), colour, marker in zip(
            self._compared().items(), (GREY, BLUE, ORANGE), "oox", strict=False
        ):
            ax.plot(stage.vm_pu, marker, ms=size, color=colour, label=name, zorder=2 + (name == "after"))
        if (rows := np.flatnonzero(self.after.dg_mw)).size:
            ax.plot(
                rows,
                self.after.vm_pu[rows],
                "o",
                ms=size + 6,
                mfc="none",
                color=GREEN,
                label="new generation",
            )
        ax.axhline(self.vm_min_pu, color=RED, linewidth=0.9, label="limit")
        if "overvoltage" in (broken := self.broken_limits.kinds):
            rows = broken["overvoltage"].rows
            ax.plot(
                rows, broken["overvoltage"].limits, "_", ms=size + 6, color=RED, label="upper limit, broken"
            )
        legend(ax)
        return figure

    def __str__(self) -> str:
        lines = [f"{self.network.name}: {self.total_mw:g} MW placed; {self.reason.rstrip('.')}."]
        if broken := self.broken_limits:
            lines[0] += " But the units break other limits, or break them further:"
            lines += broken.lines()
        lines += Unserved.of(self.network).lines()
        if len(self.buses):
            units = (f"{count} at bus {bus}" for bus, count in Counter(self.buses.tolist()).items())
            lines += [f"  units  {listed(units, 10)}", f"  order  {listed(self.buses, 20)}"]
        if self.before.converged:
            lines.append(
                f"  {'':10}  {'lowest p.u.':>11}  {'low buses':>9}  {'loss MW':>10}  {'margin MW':>10}"
            )
            for name, stage in self._compared().items():
                if not stage.converged:
                    lines.append(f"  {name:10}  has no power-flow solution")
                    continue
                low = self._figures(stage)["low_buses"]
                lines.append(
                    f"  {name:10}  {stage.min_vm_pu:11.4f}  {low:9}  "
                    f"{stage.loss_mw:10.5g}  {stage.margin_mw:10.5g}"
                )
        return "\n".join([*lines, f"  settings  {self._flows[0].options.words()}"])

    def _compared(self) -> dict[str, Stage]:
        return {"before": self.before, "after": self.after} | (
            {} if self.even_split is None else {"even split": self.even_split}
        )

    def _figures(self, stage: Stage) -> dict[str, float]:
        return {
            "total_mw": stage.dg_mw.sum(),
            "min_vm_pu": stage.min_vm_pu,
            "low_buses": int(breaks(stage.vm_pu, low=self.vm_min_pu)[real_buses(self.network)].sum()),
            "loss_mw": stage.loss_mw,
            "lambda_max": stage.lambda_max,
            "margin_mw": stage.margin_mw,
        }
