"""The outcome of planning an area's primary feeders."""

from __future__ import annotations

import math
from dataclasses import dataclass
from itertools import combinations
from typing import TYPE_CHECKING, Any

from gridlane._arguments import listed
from gridlane._types import Floats
from gridlane.network import Network
from gridlane.planning.area import Area, Node, chain
from gridlane.result import Result

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class FeederPlan(Result):
    area: Area
    transfer_mw: float
    candidates: pd.DataFrame
    """Every route and conductor that was tried, with its figures, scores and flags."""
    blocked: pd.DataFrame
    """Each pair of substations and conductor without a route, and the corridor that limits it."""
    states: pd.DataFrame
    """Each candidate's switch states, and how often each open one loses least."""
    dg_sweep: pd.DataFrame
    """How often each state of a chosen feeder loses least, the closed loop included, by DG penetration."""
    lines: pd.DataFrame
    """The combined network, one row per branch of `network`."""
    network: Network | None
    """Radial, at the highest peak demand, with open lines out of service. None if no feeder was chosen."""
    unserved_nodes: tuple[Node, ...]
    """The load nodes that no chosen feeder passes. They are not in `network`."""

    within_limits: bool
    """Whether the combined network holds in every draw and at the highest peak. Its extremes follow."""
    min_vm_pu: float
    max_vm_pu: float
    max_loading: float

    load_p_mw: Floats
    """(draws, nodes): the net demand that every candidate saw."""
    load_q_mvar: Floats
    scenario_loss_kw: tuple[Floats, ...]
    """Per candidate, (states, draws); NaN where the power flow failed."""

    @property
    def converged(self) -> bool:
        """There is a combined network, and all its power flows were solved."""
        return not math.isnan(self.min_vm_pu)

    @property
    def feeders(self) -> pd.DataFrame:
        """The selected candidates."""
        return self.candidates[self.candidates.selected]

    @property
    def table(self) -> pd.DataFrame:
        return self.candidates

    @property
    def cost(self) -> float:
        """Of the combined network, in which a shared corridor is built once."""
        return float(self.lines.cost.sum())

    @property
    def open_points(self) -> tuple[tuple[Node, Node], ...]:
        """The lines that are open in the combined network."""
        lines = self.lines[~self.lines.closed]
        return tuple(zip(lines.from_node, lines.to_node, strict=True))

    @property
    def unlinked_pairs(self) -> dict[tuple[Node, Node], str]:
        """The pairs of substations that got no feeder, each with the reason."""
        reasons = {}
        for source, sink in combinations(self.area.substations, 2):
            tried, blocked = (
                t[(t.source == source) & (t.sink == sink)] for t in (self.candidates, self.blocked)
            )
            if tried.empty:
                nearest = blocked.sort_values("capacity_mw", ascending=False).iloc[0]
                at_best = "" if nearest.corridor is None else f", even with {nearest.conductor}"
                reasons[source, sink] = nearest.reason + at_best
            elif not tried.selected.any():
                flags = dict.fromkeys(", ".join(tried.flag).split(", "))
                reasons[source, sink] = f"every candidate is flagged ({listed(flags, 4)})"
        return reasons

    def summary(self) -> dict[str, Any]:
        names = "converged", "within_limits", "transfer_mw", "cost", "min_vm_pu", "max_vm_pu", "max_loading"
        return {
            **{name: getattr(self, name) for name in (*names, "open_points", "unserved_nodes")},
            "feeders": len(self.feeders),
            "candidates": len(self.candidates),
            "unlinked_pairs": list(self.unlinked_pairs),
        }

    def tables(self) -> dict[str, pd.DataFrame]:
        """Routes and lines are spelt as text here, so that the tables can be saved."""
        import pandas as pd

        def spelt(table: pd.DataFrame) -> pd.DataFrame:
            names = table.columns.intersection(["route", "open_point", "corridor"])
            return table.assign(**{name: table[name].map(chain, na_action="ignore") for name in names})

        names = "candidates", "feeders", "states", "dg_sweep", "lines", "blocked"
        unserved = pd.DataFrame({"node": self.unserved_nodes})
        return {**{name: spelt(getattr(self, name)) for name in names}, "unserved_nodes": unserved}

    def plot(self, ax: Axes | None = None) -> Figure:
        """A map of the corridors, the chosen feeders and the open points."""
        from gridlane.planning.maps import plan_map

        return plan_map(self, ax)

    def __str__(self) -> str:
        pairs, flagged = math.comb(len(self.area.substations), 2), (self.candidates.flag != "").sum()
        lines = [
            f"{self.area.name}: feeders for {len(self.feeders)} of {pairs} pairs of substations, "
            f"from {len(self.candidates):,} candidates ({flagged:,} flagged)"
        ]
        for feeder in self.feeders.itertuples():
            lines += [
                f"  {chain(feeder.route)}",
                f"      {feeder.conductor}, cost {feeder.cost:,.0f}, P99 loss {feeder.loss_p99_kw:,.1f} kW, "
                f"loading {feeder.loading:.0%}, score {feeder.super_efficiency:.3f}",
            ]
        lines += [f"No feeder for {chain(pair)}: {reason}" for pair, reason in self.unlinked_pairs.items()]
        if self.network is not None:
            verdict = "within limits" if self.within_limits else "BREAKS A LIMIT"
            extremes = f"{self.min_vm_pu:.4f} to {self.max_vm_pu:.4f} p.u., loading to {self.max_loading:.0%}"
            lines += [
                f"Combined network: cost {self.cost:,.0f}, "
                + (f"{verdict} ({extremes})" if self.converged else "A POWER FLOW FAILS"),
                f"Open points: {listed(map(chain, self.open_points), 12)}",
            ]
        if self.unserved_nodes:
            lines.append(f"Load nodes that no feeder passes: {listed(self.unserved_nodes, 12)}")
        return "\n".join(lines)
