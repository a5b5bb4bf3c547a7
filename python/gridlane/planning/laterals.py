"""Plans that serve every load: trunks between the substations, and laterals to the rest.

For a given set of trunk routes, the core finds the radial network of least lifetime cost by branch exchange
(planning/exchange.hpp). The sets that are tried are the paper's choice, the shortest routes, and then each
pair's other routes in turn, against the best set so far, from whose tree each further search starts.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeAlias

import numpy as np

from gridlane import _core
from gridlane._base.types import Bools, Complexes
from gridlane.planning.area import Area, reactive_ratio
from gridlane.planning.building import Built, Terms
from gridlane.planning.candidates import Candidate
from gridlane.planning.operation import BASE_MVA, peak_demand

TrunkSet: TypeAlias = tuple[int, ...]
"""A candidate's row for each linked pair of substations. Only its route counts."""
_LOSS_WEIGHTS = 0.1, 0.25, 0.5, 1, 2, 5, 30, 1000  # the extra price of all losses, in lifetime costs


class WholePlan(NamedTuple):
    trunks: TrunkSet
    built: Built

    @property
    def merit(self) -> tuple[float, float]:
        return self.built.excess, float(np.nan_to_num(self.built.lifetime_cost, nan=np.inf))


class Planner:
    def __init__(
        self,
        area: Area,
        terms: Terms,
        found: list[Candidate],
        carries: Bools,
        dg_penetration: float,
        seed: int,
    ) -> None:
        """`carries` is (conductors, corridors): whether that line can take the transfer, as a trunk must."""
        self.area, self.terms, self.found, self.carries, self.seed = area, terms, found, carries, seed
        self.demands = _extreme_demands(area, terms, dg_penetration)
        self.plans: dict[TrunkSet, WholePlan] = {}

    def explore(
        self, chosen: list[int], usable: list[int], report: Callable[[int], object] | None
    ) -> list[WholePlan]:
        """`chosen` are the paper's feeders, and `usable` all candidates that could be one."""
        options = [self._routes_like(row, usable) for row in chosen]
        paper = [
            next(r for r in rows if self._same_route(r, row))
            for row, rows in zip(chosen, options, strict=True)
        ]
        self._lay_out([tuple(paper), tuple(rows[0] for rows in options)])
        for pair, rows in enumerate(options):
            if report is not None:
                report(pair + 1)
            best = self.best.trunks
            self._lay_out([(*best[:pair], row, *best[pair + 1 :]) for row in rows])
        self._cut_losses()
        if report is not None:
            report(len(options) + 1)
        return list(self.plans.values())

    @property
    def best(self) -> WholePlan:
        return min(self.plans.values(), key=lambda plan: plan.merit)

    def _cut_losses(self) -> None:
        """Losses load lines and substations too, so a plan just past a limit may keep it by losing less."""
        trunks, built = self.best
        may_bind = built.excess > 0 or np.isfinite(self.terms.capacity_mva).any()
        if not (may_bind and built.peak.loss_mw > 0):
            return
        extra = (built.lifetime_cost or 1) / built.peak.loss_mw
        for weight in _LOSS_WEIGHTS:
            (plan,) = self._layouts([trunks], self.terms.prices.per_mw_of_peak_loss + weight * extra)
            if not plan.built.excess and plan.merit < self.plans[trunks].merit:
                self.plans[trunks] = plan

    def _same_route(self, first: int, second: int) -> bool:
        return np.array_equal(self.found[first].route.nodes, self.found[second].route.nodes)

    def _routes_like(self, feeder: int, usable: list[int]) -> list[int]:
        """One candidate for each route between the same substations, the shortest first."""
        ends = self.found[feeder].route.nodes[[0, -1]].tolist()
        routes = {
            self.found[row].route.nodes.tobytes(): row
            for row in usable
            if self.found[row].route.nodes[[0, -1]].tolist() == ends
        }
        return sorted(
            routes.values(), key=lambda row: self.area.length_km[self.found[row].route.corridors].sum()
        )

    def _lay_out(self, trunk_sets: list[TrunkSet]) -> None:
        new = [trunks for trunks in dict.fromkeys(trunk_sets) if trunks not in self.plans]
        self.plans |= {
            plan.trunks: plan for plan in self._layouts(new, self.terms.prices.per_mw_of_peak_loss)
        }

    def _layouts(self, new: list[TrunkSet], per_mw_of_loss: float) -> Iterator[WholePlan]:
        area, terms = self.area, self.terms
        is_trunk = np.zeros((len(new), len(area.length_km)), np.bool_)
        for marks, trunks in zip(is_trunk, new, strict=True):
            for row in trunks:
                marks[self.found[row].route.corridors] = True
        start = np.zeros(0, np.bool_)
        if self.plans:
            built = self.best.built
            start = np.isin(np.arange(len(area.length_km)), built.corridors[built.closed])
        layouts = _core.bounds.best_layouts(
            area.corridor_ends.ravel(),
            area.length_km,
            area.impedance_ohm_per_km * BASE_MVA / area.voltage_kv**2,
            np.sqrt(3) * area.voltage_kv * area.ampacity_a / 1000 / BASE_MVA,
            area.cost_per_km,
            np.where(area.is_substation, terms.capacity_mva / BASE_MVA, np.nan),
            self.demands / BASE_MVA,
            *terms.limits,
            per_mw_of_loss * BASE_MVA,
            is_trunk,
            ~is_trunk[:, :, None] | self.carries.T,
            start,
            self.seed,
            terms.threads,
        )
        loaded = np.flatnonzero(self.demands.any(axis=0))
        for trunks, marks, conductor, closed in zip(
            new, is_trunk, layouts.conductor, layouts.closed, strict=True
        ):
            lines = np.flatnonzero(conductor >= 0)
            nodes = np.union1d(area.corridor_ends[lines], loaded)
            built = Built(area, terms, lines, conductor[lines], closed[lines], marks[lines], nodes)
            yield WholePlan(trunks, built)


def _extreme_demands(area: Area, terms: Terms, dg_penetration: float) -> Complexes:
    """The peak; and the lowest demand with full DG, unless whatever carries the peak carries that too."""
    peak = peak_demand(area)
    low_mw = area.min_peak_kva * area.power_factor / 1000
    highest = peak.p_mw[0] + 1j * peak.q_mvar[0]
    lowest = low_mw - dg_penetration * peak.p_mw[0] + 1j * low_mw * reactive_ratio(area)
    rise_per_drop = (terms.limits.vm_max_pu - 1) / (1 - terms.limits.vm_min_pu)
    export = np.maximum(-lowest.real, 0) + np.maximum(-lowest.imag, 0)
    harmless = (export <= 0.8 * min(rise_per_drop, 1) * highest.real) & (np.abs(lowest) <= np.abs(highest))
    return np.array([highest] if harmless.all() else [highest, lowest])
