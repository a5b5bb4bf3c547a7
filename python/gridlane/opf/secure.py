"""The secure dispatch: solve, check every outage, add the limits that break, and solve again.

A limit that has broken is watched from then on, as cuts that are linearised at each new dispatch. The cuts
may be broken at a high price, so every round has a solution.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from gridlane._types import Bools, Complexes, Floats
from gridlane.network import Network
from gridlane.network import columns as col
from gridlane.opf.grid import Grid
from gridlane.opf.objective import Objective
from gridlane.opf.operation import Dispatch, Operation, Prices, dispatched_network
from gridlane.opf.outage_cuts import ELEMENT, Cut, Limit, Linearised, broken_limits, ends
from gridlane.opf.outcome import Outcome
from gridlane.opf.security import Requirement, Security
from gridlane.opf.status import OpfStatus

MOST_ROUNDS = 40
_PATIENT_ROUNDS = 10  # after these, the margin and the tolerance double every other round
_MARGIN, _WIDEST_MARGIN = 1e-5, 2e-3  # inside each rating, as a share of it
_INSISTING, _RESIGNED = 300, 1  # what a unit beyond a limit costs, in usual nodal prices
_VOLTAGE_WORTH = 20  # 1 % of voltage is as bad as a fifth of a bus's load in a branch
_SLOW = 0.9  # a round that leaves more than this share of an excess has gained little
_NEW_DIRECTION, _DIRECTIONS_KEPT = 0.02, 3


@dataclass
class _Watch:
    """What is known of one limit."""

    directions: dict[int, list[complex]] = field(default_factory=dict)
    """By end, those in which its power has pointed."""
    failures: int = 0
    """The rounds in a row that could not keep it, and came little nearer."""
    excess: float = np.inf
    """By what share the last round missed it."""
    given_up: bool = False


class _Damping:
    """The cuts have no curvature, so set-points would swing from round to round. A cost on each move stands
    in for it: in proportion to the cuts' shadow prices, and greater where a voltage has turned back."""

    def __init__(self, buses: int, price: float, power: float) -> None:
        self._price, self._power, self._shadow = price, power, 0.0
        self._factor, self._move = np.ones(buses), np.zeros(buses)

    def about(self, vm: Floats) -> Floats:
        return np.array([0.3 * self._factor * self._power * (self._price + self._shadow), vm])

    def learn(self, move: Floats, shadow_prices: Floats) -> None:
        self._factor = (self._factor * np.where(move * self._move < 0, 3, 2 / 3)).clip(0.1, 1e4)
        self._move, self._shadow = move, float(np.abs(shadow_prices).sum())


class _Watchlist:
    def __init__(self, grid: Grid, requirement: Requirement, price: float, power: float) -> None:
        self._grid, self._requirement, self._price, self._power = grid, requirement, price, power
        self._watched: dict[Limit, _Watch] = {}

    def take_up(self, broken: list[Limit]) -> bool:
        """Whether any of these, the worst first, is still to be mended.

        Each branch or bus adds only its worst new outage, since keeping that one often keeps the rest.
        """
        new: dict[tuple[str, int], Limit] = {}
        for limit in broken:
            if limit not in self._watched:
                new.setdefault((limit.kind, limit.element), limit)
        self._watched |= {limit: _Watch() for limit in new.values()}
        return any(limit in self._watched and not self._watched[limit].given_up for limit in broken)

    def _allowed(self, limit: Limit, margin: float) -> float:
        net = self._grid.net
        if limit.kind == "overload":
            rating = net.branch[limit.element, col.RATE_A] / net.base_mva
            return rating * self._requirement.max_loading * (1 - margin)
        low, high = net.bus[limit.element, [col.VMIN, col.VMAX]]
        return low + margin / 10 if limit.kind == "undervoltage" else high - margin / 10

    def _breach_price(self, limit: Limit) -> float:
        worth = 1 if limit.kind == "overload" else _VOLTAGE_WORTH * self._power
        return self._price * worth * (_RESIGNED if self._watched[limit].given_up else _INSISTING)

    def linearise(self, net: Network, operation: Operation, margin: float) -> tuple[Linearised, Grid]:
        """The cuts at this dispatch, and the grid that has them as its last constraints."""
        grid, requirement = self._grid, self._requirement
        cuts = [
            Cut(limit, bus, direction)
            for limit, watch in sorted(self._watched.items())
            for bus in ends(net, limit)[: 1 if grid.dc else 2]
            for direction in (0j, *watch.directions.get(bus, ()))
        ]
        rows, outage_rows = np.unique([cut.limit.outage for cut in cuts], return_inverse=True)
        after = requirement.analyse(net, rows, keep_voltages=True, max_violations=0)
        linearised = Linearised(cuts, after, outage_rows, requirement.threads)
        allowed = np.array([self._allowed(cut.limit, margin) for cut in cuts])
        prices = np.array([self._breach_price(cut.limit) for cut in cuts])
        constraints, values = linearised.constraints(operation, allowed, prices)
        kept = self._worth_keeping(cuts, values)
        return linearised.only(kept), grid.with_constraints(constraints.only(kept))

    def _worth_keeping(self, cuts: list[Cut], values: Complexes) -> Bools:
        """Those at a branch's heavier end, and not in nearly its present direction, which is noted."""
        sizes, heavier = np.abs(values), dict[Limit, float]()
        for cut, size in zip(cuts, sizes.tolist(), strict=True):
            heavier[cut.limit] = max(size, heavier.get(cut.limit, 0))
        kept = sizes >= 0.98 * np.array([heavier[cut.limit] for cut in cuts])
        for k in np.flatnonzero(sizes > 0):
            (limit, bus, direction), now = cuts[k], values[k] / sizes[k]
            earlier = self._watched[limit].directions.setdefault(bus, [])
            if direction:
                kept[k] &= abs(direction - now) > _NEW_DIRECTION
            elif all(abs(other - now) > _NEW_DIRECTION for other in earlier):
                earlier[:] = [*earlier[1 - _DIRECTIONS_KEPT :], now]
        return kept

    def give_up_the_worst(self, cuts: list[Cut], operation: Operation) -> bool:
        """Whether the high price failed to keep some limit. If that happens twice running, the worst of them
        get a low price, so that they stand in the way of no others."""
        rows = operation.grid.constraints[-1]
        excess = (rows.matrix @ operation.unknowns + rows.constant - rows.limits.high) / np.abs(
            rows.limits.high
        )
        beyond: dict[Limit, float] = {}
        for cut, amount in zip(cuts, excess.tolist(), strict=True):
            if amount > _MARGIN and not self._watched[cut.limit].given_up:
                beyond[cut.limit] = max(amount, beyond.get(cut.limit, 0))
        worst = max(beyond.values(), default=0)
        for limit, watch in self._watched.items():
            nearing = _SLOW * watch.excess > beyond.get(limit, 0) and watch.excess < np.inf
            watch.failures = watch.failures + 1 if limit in beyond and not nearing else 0
            watch.excess = beyond.get(limit, np.inf)
            watch.given_up |= watch.failures >= 2 and beyond[limit] > worst / 4
        return bool(beyond)


def _with_cuts_priced(dispatch: Dispatch, linearised: Linearised) -> tuple[Dispatch, dict[Limit, float]]:
    """The dispatch with its whole nodal prices, and each binding limit's shadow price."""
    of_cuts, of_limits = dispatch.prices.limits[ELEMENT], dict[Limit, float]()
    for k in np.flatnonzero(of_cuts):
        limit = linearised.cuts[k].limit
        of_limits[limit] = of_limits.get(limit, 0) + of_cuts[k]
    load = dispatch.prices.load + linearised.load_prices(of_cuts, dispatch.operation.grid.buses.rows)
    return replace(dispatch, prices=Prices(load, dispatch.prices.limits)), of_limits


def secure_dispatch(
    first: Outcome,
    objective: Objective,
    requirement: Requirement,
    solve: Callable[[Grid, Objective, Operation], Outcome],
    report: Callable[[int], object],
) -> tuple[Outcome, Security]:
    """From the outcome of the problem without outages, which must have a dispatch."""
    assert first.dispatch is not None
    dispatch, grid, iterations = first.dispatch, first.dispatch.operation.grid, first.iterations
    price, power = (float(np.abs(of).mean()) or 1.0 for of in (dispatch.prices.load.real, grid.dc_load))
    watchlist, damping = (
        _Watchlist(grid, requirement, price, power),
        _Damping(len(grid.dc_load), price, power),
    )
    first_value = value = objective.value(dispatch.operation)
    linearised: Linearised | None = None
    best, fewest, settled = None, np.inf, True

    for rounds in range(MOST_ROUNDS + 1):
        report(rounds)
        operation = dispatch.operation
        probe = requirement.probe(dispatched_network(operation))
        found = requirement.analyse(probe)
        unmended = watchlist.take_up(broken_limits(found))
        done = settled and not unmended
        # If the rounds do not settle, the answer is the last of those that secured the most outages.
        if (insecure := int((found.violating | ~found.converged).sum())) <= fewest:
            best, fewest = (dispatch, linearised, found, value), insecure
        if done or rounds == MOST_ROUNDS:
            break

        margin = min(_MARGIN * 2 ** (max(rounds - _PATIENT_ROUNDS, 0) / 2), _WIDEST_MARGIN)
        linearised, constrained = watchlist.linearise(probe, operation, 1e-7 if grid.dc else margin)
        outcome = solve(constrained, replace(objective, damping=damping.about(operation.vm)), operation)
        iterations += outcome.iterations
        if outcome.dispatch is None:
            break
        dispatch, previous, value = outcome.dispatch, value, objective.value(outcome.dispatch.operation)
        damping.learn(dispatch.operation.vm - operation.vm, dispatch.prices.limits[ELEMENT])
        unkept = watchlist.give_up_the_worst(linearised.cuts, dispatch.operation)
        settled = not unkept and (grid.dc or abs(value - previous) <= margin * abs(value))

    assert best is not None
    dispatch, linearised, found, value = best
    shadow_prices: dict[Limit, float] = {}
    if linearised is not None:
        dispatch, shadow_prices = _with_cuts_priced(dispatch, linearised)
        optimal = grid.dc and done and fewest == 0
        status, bound = (OpfStatus.OPTIMAL, value) if optimal else (OpfStatus.FEASIBLE, first.lower_bound)
        first = replace(
            first, status=status, method="dc" if grid.dc else "ac", dispatch=dispatch, lower_bound=bound
        )
    security = Security(
        contingencies=requirement.analyse(dispatched_network(dispatch.operation)),
        secured=found.converged & ~found.violating,
        price=value - first_value,
        objective_without=first_value,
        rounds=rounds,
        _against_requirement=found,
        _requirement=requirement,
        _shadow_prices=shadow_prices,
    )
    return replace(first, iterations=iterations), security
