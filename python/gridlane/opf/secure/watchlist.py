"""The limits after outages that the dispatch is held to, out of the very many that there are."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from gridlane._base.arguments import thread_count
from gridlane._base.types import Bools, Complexes, Floats, Ints
from gridlane.network import Network
from gridlane.opf.interior import DenseLimits
from gridlane.opf.problem.grid import Grid
from gridlane.opf.secure.linearisation import Controls, Quantity, Terms
from gridlane.opf.secure.requirement import Requirement
from gridlane.outages import Contingencies
from gridlane.outages.violations import ACTIVE_LIMIT, DROP, INTERFACE, KINDS, OVERLOAD, RISE

if TYPE_CHECKING:
    from numpy.typing import NDArray

_VOLTAGE_WORTH = 20  # mean bus loads per p.u.: 1 % of voltage weighs as much as a fifth of a load in a branch
_VOLTAGE_SCALE = 0.1  # a margin of 1 % is 0.001 p.u.
_NEW_PER_OUTAGE = 4  # of each kind: neighbouring buses, and branches in series, break together
_NEW_PER_UNIT = 16  # the slack takes up every lost plant, and each of those may have to be relaxed
_IDLE_ROUNDS = 2  # a limit is dropped after so many without a shadow price, and twice as many the next time
WIDEST_MARGIN = 2e-3

_LIMIT = np.dtype(
    [
        ("key", np.int64),  # tells it from the others; odd for the lighter end of a branch
        ("outage", np.int64),  # -1 for an interface of the intact network
        ("kind", np.int64),
        ("element", np.int64),
        ("lighter_end", np.bool_),
        ("factor", float),  # from p.u. to the power in which limits are compared; negative for a lower limit
        ("bound", float),  # in that power, as are the next three
        ("scale", float),  # what margins and excesses are shares of
        ("predicted", float),  # its value at the last dispatch, by the linearisation before it
        ("constants", float, 2),  # of its rows, whose slopes are kept apart
        ("at_to_end", np.bool_),
        ("price", float),
        ("idle", np.int64),  # the rounds since it had a price
        ("patience", np.int64),  # the idle rounds after which it is dropped
    ]
)


def _ranks(groups: Ints) -> Ints:
    """How many earlier entries each one's group has."""
    order = np.argsort(groups, kind="stable")
    ranks = np.empty(len(groups), np.int64)
    ranks[order] = np.arange(len(groups)) - np.searchsorted(groups[order], groups[order])
    return ranks


class Watchlist:
    """A limit enters when it breaks, is linearised at each dispatch, and leaves once it has stayed slack.

    A rating has two rows, the P and the Q of a branch's end; any other limit has one.
    """

    def __init__(self, grid: Grid, requirement: Requirement, bus_load: float) -> None:
        self._grid, self._requirement, self._bus_load = grid, requirement, bus_load
        self._threads = thread_count(requirement.threads)
        self._judged = judged = requirement.criteria.after_outage(grid.net)
        deviations = np.isfinite(judged.max_drop_pu) | np.isfinite(judged.max_rise_pu)
        self._controls = Controls.of(grid, np.broadcast_to(deviations, len(grid.net.bus)))
        self.limits = np.zeros(0, _LIMIT)
        self._slopes = np.zeros((0, 2, len(self._controls.columns)))
        self._dropped: dict[int, int] = {}
        """By key, the patience that a limit had when it was dropped."""

    @property
    def _circle(self) -> Bools:
        return np.asarray((self.limits["kind"] == OVERLOAD) & (not self._grid.dc))

    def _keep(self, kept: Bools) -> None:
        self.limits, self._slopes = self.limits[kept], self._slopes[kept]

    def _append(self, new: NDArray[np.void]) -> None:
        new["predicted"], new["constants"], new["price"], new["idle"] = np.nan, np.nan, 0, 0
        new["patience"] = [2 * self._dropped.get(key, 0) or _IDLE_ROUNDS for key in new["key"].tolist()]
        self.limits = np.concatenate([self.limits, new])
        self._slopes = np.concatenate([self._slopes, np.zeros((len(new), *self._slopes.shape[1:]))])

    def take_up(self, records: NDArray[np.void], enforced: Bools) -> None:
        """Add each branch's or bus's worst outage, since keeping that one often keeps the rest.

        An element has one limit at most for the outages that are not `enforced`.
        """
        order = np.argsort(-records["severity"], kind="stable")
        records, enforced, net = records[order], enforced[order], self._grid.net
        outage, kind, element = (records[name].astype(np.int64) for name in ("scenario", "kind", "element"))
        above = records["value"] > records["limit"]
        side = (element * len(KINDS) + kind) * 2 + above
        key = (side * (len(self._requirement.outages) + 1) + outage + 1) * 2
        fresh = ~np.isin(key, self.limits["key"])
        at = np.flatnonzero(fresh | ~enforced)
        most = np.where(enforced & (kind == ACTIVE_LIMIT), _NEW_PER_UNIT, 1)
        at = at[_ranks(2 * side[at] + enforced[at]) < most[at]]
        at = at[_ranks(outage[at] * len(KINDS) + kind[at]) < _NEW_PER_OUTAGE]
        at = at[fresh[at]]

        new = np.zeros(len(at), _LIMIT)
        new["key"], new["outage"], new["kind"], new["element"] = key[at], outage[at], kind[at], element[at]
        rated, of_power = kind[at] == OVERLOAD, kind[at] >= ACTIVE_LIMIT
        limit = records["limit"][at] / np.where(of_power, net.base_mva, 1)
        limit[rated] *= self._judged.rating_mva[element[at][rated]] / net.base_mva
        worth = np.where(rated | of_power, 1, _VOLTAGE_WORTH * self._bus_load)
        new["factor"] = np.where(above[at], worth, -worth)
        new["bound"] = new["factor"] * limit
        new["scale"] = np.where(
            rated, limit, np.where(of_power, abs(limit) + self._bus_load, _VOLTAGE_SCALE * worth)
        )
        self._append(new)

    def _terms(self, outage_rows: Ints, weights: Complexes) -> Terms:
        """For (limits, parts) weights, of which those that are 0 are left out. A sum is a limit's part."""
        limit, part = np.nonzero(weights)
        of = self.limits[limit]
        quantity = np.where(of["kind"] == ACTIVE_LIMIT, Quantity.UNIT_OUTPUT, Quantity.MAGNITUDE)
        quantity = np.where(of["kind"] == OVERLOAD, of["lighter_end"], quantity)
        table = [
            outage_rows[limit],
            quantity,
            of["element"],
            weights[limit, part],
            limit * weights.shape[1] + part,
        ]
        pieces = [[column[of["kind"] != INTERFACE] for column in table]]
        for k in np.flatnonzero(of["kind"] == INTERFACE):
            members = self._judged.interfaces[of["element"][k]]
            pieces.append([np.full(len(members.branches), column[k]) for column in table])
            pieces[-1][1:3] = Quantity.FROM_POWER + np.array(members.at_to_end), np.array(members.branches)
        columns = [np.concatenate(column) for column in zip(*pieces, strict=True)]
        order = np.argsort(columns[0], kind="stable")
        return Terms(*(column[order] for column in columns))

    def _solve_outages(self, net: Network) -> tuple[Contingencies, Ints]:
        """With the voltages after the watched outages; and each limit's row there."""
        rows, places = np.unique(self.limits["outage"], return_inverse=True)
        outages = self._requirement.outages.take(rows)
        return self._requirement.analyse(net, outages, keep_voltages=True, max_violations=0), places

    def _values(self, x: Floats) -> Floats:
        parts = self._slopes @ x[self._controls.columns] + self.limits["constants"]
        return np.where(self.limits["kind"] == OVERLOAD, np.hypot(*parts.T), parts[:, 0])

    def linearise(self, net: Network, x: Floats) -> None:
        """At the dispatch `x`, which `net` has. A limit that has no value there keeps its old rows."""
        limits, controls, count = self.limits, self._controls, len(self.limits)
        after, outage_rows = self._solve_outages(net)
        weights = np.column_stack([limits["factor"], 1j * self._circle])
        found = controls.linearise(after, self._terms(outage_rows, weights), 2 * count, self._threads)
        values, slopes = found.values.reshape(count, 2), found.slopes.reshape(self._slopes.shape)
        if self._grid.dc:  # one row, along the flow
            turn = np.where(limits["kind"] == OVERLOAD, np.sign(values[:, 0]), 1)[:, None]
            values, slopes = values * turn, slopes * turn[..., None]
        constants = values - slopes @ x[controls.columns]
        deviation = np.flatnonzero(np.isin(limits["kind"], (DROP, RISE)))
        before = np.searchsorted(controls.set_points, limits["element"][deviation])
        slopes[deviation, 0, before] -= limits["factor"][deviation]

        solved = np.isfinite(constants).all(axis=1)
        self._slopes[solved], limits["constants"][solved] = slopes[solved], constants[solved]
        # The optimum often loads both ends of a branch alike. Once the heavier end has changed, both count.
        changed = (
            solved
            & self._circle
            & np.isfinite(limits["predicted"])
            & (limits["at_to_end"] != found.at_to_end[::2])
        )
        limits["at_to_end"] = found.at_to_end[::2]
        changed &= ~np.isin(limits["key"] | 1, limits["key"])
        if changed.any():
            other = limits[changed]
            other["key"], other["lighter_end"] = other["key"] + 1, True
            self._append(other)
            self.linearise(net, x)
        self._keep(np.isfinite(self.limits["constants"]).all(axis=1))

    def constraints(self, x: Floats, least_margin: float, penalties: Floats) -> DenseLimits:
        """Each limit is kept with a margin for the error that its last linearisation had."""
        limits, circle = self.limits, self._circle
        error = np.nan_to_num(self._values(x) - limits["predicted"]) / limits["scale"]
        margin = np.clip(error, least_margin, WIDEST_MARGIN)
        rows = np.column_stack([np.ones(len(limits), bool), circle])
        bounds = limits["bound"] - margin * limits["scale"]
        return DenseLimits(
            self._controls.columns, self._slopes[rows], limits["constants"][rows], circle, bounds, penalties
        )

    def learn(self, x: Floats, prices: Floats) -> Floats:
        """Take the solution of `constraints`. Returns by what share it breaks each limit, as linearised."""
        limits = self.limits
        limits["predicted"], limits["price"] = self._values(x), prices
        limits["idle"] = np.where(prices > 0, 0, limits["idle"] + 1)
        return np.asarray((limits["predicted"] - limits["bound"]) / limits["scale"])

    def drop_slack(self, enforced: Bools) -> None:
        """Also all but the worst of each element's limits that are not `enforced`."""
        limits = self.limits
        kept = limits["idle"] < limits["patience"]
        self._dropped |= zip(limits["key"][~kept].tolist(), limits["patience"][~kept].tolist(), strict=True)
        eased = np.flatnonzero(~enforced)
        eased = eased[np.argsort(-limits["predicted"][eased], kind="stable")]
        kept[eased] &= _ranks(limits["element"][eased] * len(KINDS) + limits["kind"][eased]) == 0
        self._keep(kept)

    def load_prices(self, net: Network) -> Complexes:
        """Load enters these limits too. The prices of the balance equations lack that part."""
        if not self.limits["price"].any():
            return np.zeros(len(net.bus), complex)
        after, outage_rows = self._solve_outages(net)
        weights = np.column_stack([self.limits["factor"], 1j * self._circle])
        found = self._controls.linearise(
            after, self._terms(outage_rows, weights), weights.size, self._threads
        )
        flow = np.nan_to_num(found.values).view(complex)
        direction = np.where(
            self.limits["kind"] == OVERLOAD, np.exp(1j * np.angle(flow)), self.limits["factor"]
        )
        weights = (direction * self.limits["price"])[:, None]
        return self._controls.by_load(after, self._terms(outage_rows, weights), self._threads)
