"""The secure dispatch: solve, check every outage, add the limits that break, and solve again.

The limits after outages may be broken at a penalty, so every round has a solution.
"""

from __future__ import annotations

from collections.abc import Callable
from copy import copy
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from gridlane import _core
from gridlane._base.types import Bools, Floats, Ints
from gridlane.opf.interior import InteriorPoint
from gridlane.opf.problem.grid import Grid
from gridlane.opf.problem.objective import Objective
from gridlane.opf.problem.operation import Dispatch, dispatched_network
from gridlane.opf.problem.outcome import OpfStatus, Outcome
from gridlane.opf.secure.requirement import Requirement
from gridlane.opf.secure.result import Security
from gridlane.opf.secure.watchlist import WIDEST_MARGIN, Watchlist
from gridlane.outages import Contingencies
from gridlane.outages.violations import ACTIVE_LIMIT, INTERFACE, OVERLOAD

if TYPE_CHECKING:
    from numpy.typing import NDArray

MOST_ROUNDS = 40
# Per p.u. of violation, in prices of power. Where they conflict, the network's limits win over a unit's.
_NETWORK_PENALTY, _UNIT_PENALTY, _RELAXED_PENALTY = 300, 40, 1
_MARGIN, _DC_MARGIN = 1e-5, 1e-7  # inside each limit, as a share of it
_EXACT_ROUNDS = 8  # after these, the margin and the tolerance of the objective double every other round
_FRUITLESS_ROUNDS = 15  # the search ends after so many that secure no further outage
_SLOW = 0.7  # a round that leaves more than this share of an excess has gained little
_NEAR = 0.02  # the severity up to which a relaxed outage is tried again


class _Priorities:
    """Which outages are still enforced. One that cannot be secured is relaxed, so that it blocks no other.

    An outage's ratings are judged apart from its other limits, and stay enforced if only those fail.
    """

    def __init__(self, outages: int) -> None:
        # Place 2 r is for the ratings of outage r, and 2 r + 1 for the rest. The intact network is outage -1.
        self._relaxed = np.zeros(2 * outages + 2, bool)
        self._excess, self._retried = np.zeros(2 * outages + 2), False

    @staticmethod
    def _places(outage: Ints, kind: Ints) -> Ints:
        return 2 * outage + (kind != OVERLOAD)

    def enforced(self, outage: Ints, kind: Ints) -> Bools:
        return ~self._relaxed[self._places(outage, kind)]

    def retry(self, broken: NDArray[np.void]) -> bool:
        """Enforce once more those that now miss by little: what blocked them may have been relaxed since."""
        severity = np.zeros(len(self._excess))
        np.maximum.at(severity, self._places(broken["scenario"], broken["kind"]), broken["severity"])
        near = self._relaxed & (severity < _NEAR) & (severity > 0) & (not self._retried)
        near[1::2] &= near[::2] | ~self._relaxed[::2]
        self._relaxed &= ~near
        self._retried = True
        return bool(near.any())

    def learn(self, limits: NDArray[np.void], excess: Floats, rounds: int) -> bool:
        """Whether the high penalty failed to keep a limit. The worst of those that fail again are relaxed."""
        now = np.zeros(len(self._excess))
        np.maximum.at(now, self._places(limits["outage"], limits["kind"]), excess)
        now[self._relaxed | (now < _MARGIN / 10)] = 0
        stuck = (self._excess > 0) & (now > _SLOW * self._excess)
        self._relaxed |= stuck & (now > now[stuck].max(initial=0) / (3 + rounds / 2))
        self._relaxed[1::2] |= self._relaxed[::2]
        self._excess = now
        return bool(now.any())


class _Damping:
    """The linearised limits lack their curvature in the voltages, so set-points would swing from round to
    round. A cost on each move stands in for it: it grows with the limits' shadow prices, and where a voltage
    has turned back."""

    def __init__(self, grid: Grid, price: float, bus_load: float) -> None:
        self._buses, self._price, self._bus_load = len(grid.buses.rows), price, bus_load
        self._factor, self._move, self._shadow = np.ones(self._buses), np.zeros(self._buses), 0.0

    def weights(self, unknowns: int) -> Floats:
        weights = np.zeros(unknowns)
        weights[self._buses : 2 * self._buses] = (
            0.3 * self._factor * self._bus_load * (self._price + self._shadow)
        )
        return weights

    def learn(self, move: Floats, shadow_prices: Floats) -> None:
        self._factor = (self._factor * np.where(move * self._move < 0, 3, 2 / 3)).clip(0.1, 1e4)
        self._move, self._shadow = move, float(shadow_prices.sum())


class _Round(NamedTuple):
    dispatch: Dispatch
    value: float
    analysis: Contingencies
    watchlist: Watchlist
    """With the shadow prices of the limits that shaped this dispatch."""

    @property
    def broken(self) -> NDArray[np.void]:
        """The analysis's records, less those of the intact network that the problem itself constrains."""
        records = self.analysis.records
        return records[(records["scenario"] >= 0) | (records["kind"] == INTERFACE)]

    @property
    def failures(self) -> int:
        """The outages that break limits. One that overloads a branch or has no solution counts twice."""
        found, broken = self.analysis, self.broken
        severe = (broken["kind"] == OVERLOAD) | (broken["scenario"] < 0)
        return int(found.violating.sum() + 2 * (~found.converged).sum()) + len(
            np.unique(broken["scenario"][severe])
        )


def _usual_offer(objective: Objective, size: float) -> float:
    """The median marginal cost of the units that have one. Free wind can leave nodal prices far below it."""
    if (costs := objective.costs.get("p")) is None:
        return 0.0
    offers = costs.prices(np.full(len(costs.polynomial), size))
    return objective.weights["cost"] * float(np.median(offers[offers > 0])) if offers.any() else 0.0


class _Search:
    """The dispatch of the present round, and what the rounds so far have learnt."""

    def __init__(self, first: Dispatch, objective: Objective, requirement: Requirement) -> None:
        grid = first.operation.grid
        price, bus_load = (float(np.abs(of).mean()) or 1.0 for of in (first.prices.load.real, grid.dc_load))
        self._solver, self._requirement, self._price = InteriorPoint(grid, objective), requirement, price
        self._watchlist, self._damping = (
            Watchlist(grid, requirement, bus_load),
            _Damping(grid, price, bus_load),
        )
        self._dear_price = max(price, _usual_offer(objective, bus_load))
        self._priorities = _Priorities(len(requirement.outages))
        self._solution: _core.opf.Dispatch | None = None
        self._settled = True
        self.rounds = self.iterations = 0
        self.now = self._analysed(first)

    def _analysed(self, dispatch: Dispatch) -> _Round:
        analysis = self._requirement.analyse(dispatched_network(dispatch.operation))
        return _Round(
            dispatch, self._solver.objective.value(dispatch.operation), analysis, copy(self._watchlist)
        )

    def finished(self) -> bool:
        """Whether the objective has settled, and only outages that were relaxed for good break limits."""
        broken, priorities = self.now.broken, self._priorities
        enforced = priorities.enforced(broken["scenario"], broken["kind"])
        return self._settled and not enforced.any() and not priorities.retry(broken)

    def advance(self, max_iterations: int) -> bool:
        """Take one more round. False if its problem could not be solved."""
        last, watchlist, enforced, dc = (
            self.now,
            self._watchlist,
            self._priorities.enforced,
            self._requirement.dc,
        )
        x, broken = last.dispatch.operation.unknowns, last.broken
        watchlist.drop_slack(enforced(watchlist.limits["outage"], watchlist.limits["kind"]))
        watchlist.take_up(broken, enforced(broken["scenario"], broken["kind"]))
        watchlist.linearise(last.analysis.network, x)

        limits = watchlist.limits
        margin = min(_MARGIN * 2 ** (max(self.rounds - _EXACT_ROUNDS, 0) / 2), WIDEST_MARGIN)
        high = self._dear_price * np.where(limits["kind"] == ACTIVE_LIMIT, _UNIT_PENALTY, _NETWORK_PENALTY)
        penalties = np.where(enforced(limits["outage"], limits["kind"]), high, self._price * _RELAXED_PENALTY)
        added = watchlist.constraints(x, _DC_MARGIN if dc else margin, penalties)
        self._solution = solution = self._solver.solve_again(
            max_iterations, x, self._solution, added, limits["price"], self._damping.weights(len(x))
        )
        self.iterations += solution.iterations
        if (found := self._solver.outcome(solution).dispatch) is None:
            return False

        self._damping.learn(found.operation.vm - last.dispatch.operation.vm, solution.dense_prices)
        excess = watchlist.learn(found.operation.unknowns, solution.dense_prices)
        unkept = self._priorities.learn(limits, excess, self.rounds)
        self.now, self.rounds = self._analysed(found), self.rounds + 1
        self._settled = not unkept and (
            dc or abs(self.now.value - last.value) <= 10 * margin * abs(last.value)
        )
        return True


def secure_dispatch(
    outcome: Outcome,
    objective: Objective,
    requirement: Requirement,
    max_iterations: int,
    report: Callable[[int], object],
) -> tuple[Outcome, Security]:
    """From the outcome of the problem without outages, which must have a dispatch.

    The answer is the last of the rounds that fail the fewest outages.
    """
    assert outcome.dispatch is not None
    search = _Search(outcome.dispatch, objective, requirement)
    first = best = search.now
    last_round = _FRUITLESS_ROUNDS
    while (
        not (finished := search.finished()) and search.rounds < last_round and search.advance(max_iterations)
    ):
        report(search.rounds)
        if search.now.failures < best.failures:
            last_round = min(search.rounds + _FRUITLESS_ROUNDS, MOST_ROUNDS)
        if search.now.failures <= best.failures:
            best = search.now

    if best is not first:
        prices, buses = best.dispatch.prices, best.dispatch.operation.grid.buses.rows
        prices = replace(prices, load=prices.load + best.watchlist.load_prices(best.analysis.network)[buses])
        dispatch, method = replace(best.dispatch, prices=prices), "dc" if requirement.dc else "ac"
        outcome = replace(outcome, status=OpfStatus.FEASIBLE, method=method, dispatch=dispatch)
        if requirement.dc and finished and not best.failures:
            outcome = replace(outcome, status=OpfStatus.OPTIMAL, lower_bound=best.value)
    binding = best.watchlist.limits[best.watchlist.limits["price"] > 0]
    security = Security(best.analysis, best.value - first.value, first.value, search.rounds, binding)
    return replace(outcome, iterations=outcome.iterations + search.iterations), security
