"""The outcome of planning an area's feeders."""

from __future__ import annotations

import math
from dataclasses import dataclass
from itertools import combinations, cycle
from typing import TYPE_CHECKING, Any

import numpy as np

from gridlane._base.errors import listed
from gridlane._base.types import Floats
from gridlane._study.plotting import BLUE, GREEN, ORANGE, PURPLE, RED, SKY, plain
from gridlane._study.result import Result
from gridlane.network import Network
from gridlane.planning.area import Area, Node, chain, sites
from gridlane.planning.maps import Map

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_COLOURS = BLUE, ORANGE, GREEN, PURPLE, SKY, RED


@dataclass(frozen=True, eq=False, repr=False)
class FeederPlan(Result):
    area: Area
    serve: str
    transfer_mw: float
    candidates: pd.DataFrame
    """Every route and conductor that was tried, with its figures, scores and flags."""
    blocked: pd.DataFrame
    """Each pair of substations and conductor without a route, and the corridor that limits it."""
    states: pd.DataFrame
    """Each candidate's switch states, and how often each open one loses least."""
    dg_sweep: pd.DataFrame
    """How often each state of a chosen feeder loses least, the closed loop included, by DG penetration."""
    plans: pd.DataFrame
    """With serve="all": each whole plan that was made, with its costs and its rank by DEA."""
    trunks: pd.DataFrame
    """The routes between substations that are built."""
    lines: pd.DataFrame
    """One row per branch of `network`."""
    substations: pd.DataFrame
    """What each supplies at peak, and its capacity."""
    network: Network | None
    """Radial, at the highest peak demand, with open lines out of service. None if no feeder was chosen."""
    unserved_nodes: tuple[Node, ...]
    """The load nodes that no chosen feeder passes. They are not in `network`."""

    within_limits: bool
    """Whether the combined network holds in every draw and at the highest peak. Its extremes follow."""
    min_vm_pu: float
    max_vm_pu: float
    max_loading: float
    broken_limits: tuple[str, ...]
    """In words: where, and by how much."""
    share_carried: float
    """Of the highest peak, within all limits."""

    peak_loss_kw: float
    lifetime_cost: float
    """The investment, `cost`, plus the present value of the losses."""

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
        """The candidates that the paper's method selects. With serve="all", `trunks` has what is built."""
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
            if tried.empty and blocked.empty:
                reasons[source, sink] = "no trunks were asked for"
            elif tried.empty:
                nearest = blocked.sort_values("capacity_mw", ascending=False).iloc[0]
                at_best = "" if nearest.corridor is None else f", even with {nearest.conductor}"
                reasons[source, sink] = nearest.reason + at_best
            elif not tried.selected.any():
                flags = dict.fromkeys(", ".join(tried.flag).split(", "))
                reasons[source, sink] = f"every candidate is flagged ({listed(flags, 4)})"
        return reasons

    def summary(self) -> dict[str, Any]:
        names = "converged", "within_limits", "transfer_mw", "cost", "min_vm_pu", "max_vm_pu", "max_loading"
        whole = "serve", "lifetime_cost", "peak_loss_kw", "broken_limits", "share_carried"
        return {
            **{name: getattr(self, name) for name in (*names, "open_points", "unserved_nodes")},
            **{name: getattr(self, name) for name in whole},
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

        names = ["candidates", "feeders", "states", "dg_sweep", "lines", "blocked", "substations"]
        if self.serve == "all":
            names = list(dict.fromkeys(["lines", "plans", "trunks", *names]))
        unserved = pd.DataFrame({"node": self.unserved_nodes})
        return {**{name: spelt(getattr(self, name)) for name in names}, "unserved_nodes": unserved}

    def plot(self, ax: Axes | None = None) -> Figure:
        """A map of the corridors, the feeders or the trunks and laterals, and the open points."""
        area, whole = self.area, self.serve == "all"
        row = {node: position for position, node in enumerate(area.nodes)}
        corridor = {tuple(ends): k for k, ends in enumerate(area.corridor_ends.tolist())}
        built = np.array(
            [corridor[row[a], row[b]] for a, b in zip(self.lines.from_node, self.lines.to_node, strict=True)],
            int,
        )
        unserved = np.isin(np.arange(len(area.nodes)), [row[node] for node in self.unserved_nodes])
        title = f"{'Trunks and laterals' if whole else 'Primary feeders'} of {area.name}"
        drawn = Map(sites(area), ax, title, unserved)
        if whole:
            for role, colour, width in (("trunk", BLUE, 3.6), ("lateral", ORANGE, 2)):
                drawn.lines(built[self.lines.role == role], color=colour, linewidth=width, label=role.title())
        else:
            # Each feeder is thinner than those under it, so that all show where they share a corridor.
            feeders = self.feeders
            widths = np.linspace(min(2 + 1.3 * len(feeders), 10), 2, len(feeders))
            for route, wire, width, colour in zip(feeders.route, feeders.conductor, widths, cycle(_COLOURS)):
                label = plain(f"Feeder {chain((route[0], route[-1]))}, {wire}")
                points = drawn.sites.points[[row[node] for node in route]]
                drawn.ax.plot(*points.T, color=colour, linewidth=width, solid_capstyle="round", label=label)
        drawn.open_points(built[~self.lines.closed])
        return drawn.finish()

    def __str__(self) -> str:
        return "\n".join(self._whole_plan() if self.serve == "all" else self._feeders_alone())

    def _whole_plan(self) -> list[str]:
        loads = np.count_nonzero(self.area.max_peak_kva[~self.area.is_substation])
        if self.within_limits:
            lines = [f"{self.area.name}: all {loads:,} load nodes are served within the limits."]
        else:
            lines = [f"{self.area.name}: no plan was found that serves every load within the limits."]
            lines += self._shortfall("The nearest")
        kinds = self.lines.groupby("role").length_km.agg(["size", "sum"]).iloc[::-1]
        wires = self.lines.groupby("conductor").length_km.sum().sort_values(ascending=False)
        lines += [
            "  lines       "
            + ", ".join(f"{n:,} {role} ({km:,.1f} km)" for role, n, km in kinds.itertuples()),
            "  conductors  " + listed((f"{name} {km:,.1f} km" for name, km in wires.items()), 6),
        ]
        if self.converged:
            lines += [
                f"  cost        {self.lifetime_cost:,.0f} over its life: {self.cost:,.0f} to build, "
                f"and the rest for losses ({self.peak_loss_kw:,.1f} kW at peak)",
                f"  extremes    {self._extremes()}",
            ]
        if self.within_limits and len(self.plans) > 1:
            chosen = self.plans[self.plans.selected].iloc[0]
            dearer = chosen.lifetime_cost > self.plans.lifetime_cost[self.plans.within_limits].min()
            lines.append(
                f"  choice      of {self.plans.within_limits.sum()} whole plans within the limits, it "
                f"{'' if dearer else 'costs least, and '}has rank {chosen['rank']} by DEA"
            )
        lines += [f"  trunk       {chain(route)}" for route in self.trunks.route]
        if len(self.candidates) or len(self.blocked):
            lines += [
                f"  no trunk for {chain(pair)}: {reason}" for pair, reason in self.unlinked_pairs.items()
            ]
        if self.open_points:
            lines.append(f"  open        {listed(map(chain, self.open_points), 12)}")
        return lines

    def _feeders_alone(self) -> list[str]:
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
            lines.append(
                f"Combined network: cost {self.cost:,.0f}, "
                + (f"{verdict} ({self._extremes()})" if self.converged else "A POWER FLOW FAILS")
            )
            lines += [] if self.within_limits else self._shortfall("It")
            lines.append(f"Open points: {listed(map(chain, self.open_points), 12)}")
        if self.unserved_nodes:
            lines.append(f"Load nodes that no feeder passes: {listed(self.unserved_nodes, 12)}")
        return lines

    def _extremes(self) -> str:
        return f"{self.min_vm_pu:.4f} to {self.max_vm_pu:.4f} p.u., loading to {self.max_loading:.0%}"

    def _shortfall(self, subject: str) -> list[str]:
        carried = (
            [f"  {subject} carries {self.share_carried:.0%} of the peak."] if self.share_carried < 1 else []
        )
        return [*(f"  {sentence}" for sentence in self.broken_limits), *carried]
