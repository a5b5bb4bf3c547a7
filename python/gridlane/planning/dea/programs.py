"""The envelopment programs, solved by column generation, many units to one call of HiGHS.

With one column a_j = (x_j, -y_j) per unit, and a last row of ones under variable returns, unit o solves

    sum_j lambda_j a_j + slack = fixed_o + t radial_o,    lambda >= 0,  slack >= 0,

where `radial` is the part of a_o that the orientation scales by t, and `fixed` is the rest. An optimum uses
no more peers than there are rows. So each program starts with a few likely peers and admits those that its
prices show to be better, until there are none: that proves the optimum of the full program.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from gridlane._base.types import Bools, Floats, Ints

TOLERANCE = 1e-9
_ADMITTED_PER_ROUND = 4
_HIGHS = {"presolve": False, "primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9}


class Goal(NamedTuple):
    """The costs and bounds that tell the programs apart. A bound is one number, or one per unit."""

    factor_cost: float = 0.0
    own_cost: float = 0.0
    slack_cost: float = 0.0
    factor: Floats | None = None
    """Holds t at these values."""
    most_own: Floats | None = None
    """Caps each unit's weight on itself."""

    def of(self, part: Ints) -> "Goal":
        return self._replace(
            factor=None if self.factor is None else self.factor[part],
            most_own=None if self.most_own is None else self.most_own[part],
        )


class Solution(NamedTuple):
    """One row per program, NaN where HiGHS failed."""

    factor: Floats
    peers: Floats
    slack: Floats
    prices: Floats


@dataclass(frozen=True)
class Technology:
    columns: Floats
    """(units, rows)"""
    scales: Floats
    """(units, rows): each program divides its rows by these, which frees it of units and of size."""
    radial: Bools
    """(rows,)"""
    measures: int
    """The rows that have a slack: inputs and outputs."""

    @classmethod
    def of(cls, inputs: Floats, outputs: Floats, *, variable: bool, input_oriented: bool) -> "Technology":
        columns = np.hstack([inputs, -outputs, np.ones((len(inputs), int(variable)))])
        size, row = np.abs(columns), np.arange(columns.shape[1])
        measures, is_input = inputs.shape[1] + outputs.shape[1], row < inputs.shape[1]
        # A zero input bars every peer that uses any; a zero output asks for nothing.
        smallest = size.min(axis=0, where=size > 0, initial=np.inf)
        for_zero = np.where(size.any(axis=0), np.where(is_input, smallest, size.max(axis=0)), 1.0)
        radial = is_input if input_oriented else ~is_input & (row < measures)
        return cls(columns, np.where(size > 0, size, for_zero), radial, measures)

    def merit(self, prices: Floats, units: Ints | slice = slice(None)) -> Floats:
        """(prices, units): minus each column's reduced cost, relative to the size of its terms."""
        columns = self.columns[units].T
        return prices @ columns / (np.abs(prices) @ np.abs(columns) + np.finfo(float).tiny)

    def solve(self, units: Ints, goal: Goal, likely_peers: Bools) -> Solution:
        """The optimum over all peers. `likely_peers` (programs, units) must make each program feasible."""
        admitted = likely_peers.copy()
        admitted[np.arange(len(units)), units] = True
        solution = self._solve_among(units, goal, admitted)
        pending = np.arange(len(units))
        while True:
            merit = self.merit(solution.prices[pending])
            merit[admitted[pending]] = 0
            improvable = (merit > TOLERANCE).any(axis=1)
            pending, merit = pending[improvable], merit[improvable]
            if not pending.size:
                return solution
            best = largest(merit, _ADMITTED_PER_ROUND)
            admitted[pending[:, None], best] |= np.take_along_axis(merit, best, axis=1) > TOLERANCE
            better = self._solve_among(units[pending], goal.of(pending), admitted[pending])
            for whole, part in zip(solution, better, strict=True):
                whole[pending] = part

    def _solve_among(self, units: Ints, goal: Goal, admitted: Bools) -> Solution:
        """One block-diagonal program. Its variables are every t, then every slack, then every lambda."""
        count, height = len(units), self.columns.shape[1]
        program, peer = np.nonzero(admitted)
        scales = self.scales[units]
        own = self.columns[units] / scales
        entries = self.columns[peer] / scales[program]
        size = np.exp(np.log(np.abs(entries), where=entries != 0, out=np.zeros_like(entries)).mean(axis=1))

        values = np.vstack(
            [-own * self.radial, np.tile(np.eye(self.measures, height), (count, 1)), entries / size[:, None]]
        )
        block = np.concatenate([np.arange(count), np.arange(count).repeat(self.measures), program])
        variable, row = np.nonzero(values)
        matrix = sparse.csc_array(
            (values[variable, row], (block[variable] * height + row, variable)),
            shape=(count * height, len(values)),
        )
        first_peer = count * (1 + self.measures)
        itself = first_peer + np.flatnonzero(peer == units[program])
        cost, bounds = np.zeros(len(values)), np.tile([0, np.inf], (len(values), 1))
        cost[:count], cost[count:first_peer], cost[itself] = goal.factor_cost, goal.slack_cost, goal.own_cost
        bounds[:count] = (-np.inf, np.inf) if goal.factor is None else goal.factor[:, None]
        if goal.most_own is not None:
            bounds[itself, 1] = goal.most_own

        found = linprog(cost, A_eq=matrix, b_eq=(own * ~self.radial).ravel(), bounds=bounds, options=_HIGHS)
        if not found.success:
            return self._solve_apart(units, goal, admitted)
        x = np.where(found.x > TOLERANCE, found.x, 0)
        peers = np.zeros(admitted.shape)
        peers[program, peer] = x[first_peer:] / size
        slack = x[count:first_peer].reshape(count, -1) * scales[:, : self.measures]
        return Solution(found.x[:count], peers, slack, found.eqlin.marginals.reshape(count, -1) / scales)

    def _solve_apart(self, units: Ints, goal: Goal, admitted: Bools) -> Solution:
        """Halve a batch that failed, so that one bad program spoils no other."""
        if len(units) == 1:
            shapes = (1,), admitted.shape, (1, self.measures), (1, self.columns.shape[1])
            return Solution(*(np.full(shape, np.nan) for shape in shapes))
        halves = np.array_split(np.arange(len(units)), 2)
        parts = [self._solve_among(units[half], goal.of(half), admitted[half]) for half in halves]
        return Solution(*map(np.concatenate, zip(*parts, strict=True)))


def largest(values: Floats, count: int) -> Ints:
    """The columns of the `count` largest values in each row, in no order."""
    count = min(count, values.shape[1])
    return np.argpartition(values, -count, axis=1)[:, -count:]
