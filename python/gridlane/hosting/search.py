"""Many searches side by side: the core proposes each one's next trial, and a batch solves them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gridlane import _core
from gridlane._base.types import Floats, Ints
from gridlane._study.access import engine_of, settings_of, voltages_of
from gridlane._study.capacities import ACTIVE_LIMIT, COLLAPSE, NONE, Capacities
from gridlane._study.criteria import Limits, breaks
from gridlane.flow import Batch
from gridlane.flow.injection import Injector, Inputs
from gridlane.margin import continuation
from gridlane.margin.curve import CurveEnd

_ENDLESS_PU = 1e9  # a bus that takes this much has no limit
_PROBE_SHARE, _LEAST_PROBE_PU = 0.01, 1e-4  # of the load, or of 1 p.u. if that is less


def rows_of(inputs: Inputs, rows: Ints | slice) -> Inputs:
    return {name: values if len(values) == 1 else values[rows] for name, values in inputs.items()}


@dataclass
class Search:
    injector: Injector
    scenarios: Inputs
    limits: Limits
    mvar_per_mw: float
    rows: Ints
    """Of the buses that are asked."""
    found: Capacities
    p_excess_mw: Floats
    """At each capacity, as a batch has it."""
    report: Callable[[int], object] | None
    done: int = 0
    power_flows: int = 0
    curves: int = 0

    def run(self, places: Ints, order: Ints) -> None:
        """The first scenario goes alone. Most others then need only be shown safe at its capacities."""
        size = self.injector.chunk_rows
        for first in range(0, len(places), size):
            part = places[first : first + size]
            step = max(size // len(part), 1)
            for scenarios in np.split(order, range(1, len(order), step)):
                self.solve(part, scenarios)

    def solve(self, places: Ints, scenarios: Ints) -> None:
        net, injector = self.injector.network, self.injector
        base = injector.solve(rows_of(self.scenarios, scenarios))
        which, place = np.repeat(np.arange(len(scenarios)), len(places)), np.tile(places, len(scenarios))
        ceilings = np.minimum(self.found.p_mw[place] / net.base_mva, _ENDLESS_PU)
        probe = max(_PROBE_SHARE * min(np.abs(net.load_p_mw).sum() / net.base_mva, 1), _LEAST_PROBE_PU)
        low, high, loading = self.limits.edges(base.vm_pu, base.loading)
        ratings = loading * self.limits.rating_mva / net.base_mva
        searches = _core.bounds.CapacitySearches(
            engine_of(net), voltages_of(base), settings_of(base), low, high, ratings, which, probe, ceilings
        )
        # With `p_limits`, a trial is unsafe once every unit that gives way has stopped at its PMIN.
        before = np.minimum(base.p_excess_mw[which], 0)
        excess, stopped_unit = np.zeros(len(place)), np.full(len(place), -1)
        while len(going := np.flatnonzero(np.isfinite((state := searches.state()).trial))):
            if self.report is not None:
                self.report(self.done + len(place) - len(going))
            batch, noses = self.trials(
                scenarios[which[going]], self.rows[place[going]], state.trial[going] * net.base_mva
            )
            stopped = breaks(batch.p_excess_mw, low=before[going]) & batch.options.p_limits
            noses[stopped] = np.inf
            searches.observe(voltages_of(batch), settings_of(batch), noses / net.base_mva, injector.threads)
            safe = searches.state().safe[going] == state.trial[going]
            excess[going[safe]] = batch.p_excess_mw[safe]
            ended = ~np.isnan(noses)
            stopped_unit[going[ended]] = np.where(stopped, batch.p_excess_generator, -1)[ended]
        self.done += len(place)

        p_mw = np.where(state.limit == NONE, np.inf, state.safe * net.base_mva).reshape(-1, len(places))
        worst = p_mw.argmin(axis=0) * len(places) + np.arange(len(places))
        worst = worst[p_mw.min(axis=0) < self.found.p_mw[places]]
        self.p_excess_mw[place[worst]] = excess[worst]
        at_pmin = (state.limit == COLLAPSE) & (stopped_unit >= 0)
        kind, element = (
            np.where(at_pmin, ACTIVE_LIMIT, state.limit),
            np.where(at_pmin, stopped_unit, state.element),
        )
        self.found.set(
            place[worst], p_mw.ravel()[worst], kind[worst], element[worst], scenarios[which[worst]]
        )

    def trials(self, scenarios: Ints, rows: Ints, p_mw: Floats) -> tuple[Batch, Floats]:
        """The trials, and for each that has no solution the MW at which the solutions end."""
        before = rows_of(self.scenarios, scenarios)
        after = self.injector.added(before, rows[:, None], p_mw[:, None], self.mvar_per_mw * p_mw[:, None])
        batch = self.injector.solve(after)
        self.power_flows += len(batch)
        noses = np.where(batch.converged, np.nan, np.inf)
        if batch.options.moves_devices:  # a curve would move them along another path than a power flow does
            return batch, noses
        # A failed solve does not show that there is no solution, so the curve is followed to it.
        for row in np.flatnonzero(~batch.converged).tolist():
            start, target = self.injector.case(before, row), self.injector.case(after, row)
            curve = continuation(start, target=target, stop_at=1.0, **self.injector.solver)
            self.curves += 1
            if curve.end is CurveEnd.TARGET_REACHED:
                voltages_of(batch)[row], noses[row] = curve.voltage[-1], np.nan
            elif curve.converged:
                noses[row] = curve.lambda_max * p_mw[row]
        return batch, noses
