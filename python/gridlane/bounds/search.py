"""The search of the uncertainty for each bus's lowest and highest AC voltage.

A target is one side of one bus. Every power flow that is solved counts for all buses, so targets help each
other. Each then climbs from the worst point known to it, by projected gradient steps of Barzilai and
Borwein's length. Where the voltage curves towards worse, that length is infinite: the step goes to the
corner that the signs of the gradient pick. Where it curves back, the steps settle inside the set.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from gridlane._base.status import Status
from gridlane._base.types import Bools, Complexes, Floats, Ints, Progress
from gridlane._study.access import voltages_of
from gridlane.bounds.problem import MAGNITUDE, SIGNS, Problem
from gridlane.bounds.uncertainty import Box

Watch = Callable[[Floats, Floats], Bools]
"""Given each bus's lowest and highest voltage so far, which buses are to be searched."""
Refine = Callable[[Floats], Bools]
"""Given those voltages as (2, buses), which sides need gradient steps beyond their linear worst case."""

_GAIN_PU = 1e-7  # a climb ends when the gradient promises less than this anywhere in the set
_MOST_STEPS = 60
_MOST_PASSES = 4
_REMEMBERED_STEPS = 12  # a step may go downhill, but not below all of these
_ALWAYS_ALL_CORNERS = 10  # up to this dimension
_CHEAP_VOLTAGES = 1 << 20  # so many more are worth computing to leave a local extreme


@dataclass(frozen=True, eq=False)
class Range:
    """What a search found. If a case has no solution there is no range, and all voltages are NaN."""

    vm_pu: Floats
    """(2, buses): the lowest and highest that was seen, at searched buses and others."""
    points: list[list[Any]]
    """The point of the unit set that gave each of those."""
    searched: Bools
    power_flows: int
    gap_pu: float
    status: Status = Status.SOLVED
    unsolved_point: Floats | None = None

    @classmethod
    def unknown(
        cls, buses: int, status: Status, power_flows: int = 0, unsolved_point: Floats | None = None
    ) -> Range:
        nothing = np.full((2, buses), np.nan)
        return cls(nothing, [], np.zeros(buses, np.bool_), power_flows, np.nan, status, unsolved_point)


class _Unsolved(Exception):
    """Carries the status and the point."""


def search_range(
    problem: Problem,
    watch: Watch,
    multiple: float = 1,
    progress: Progress | None = None,
    refine: Refine | None = None,
) -> Range:
    """The AC range under `multiple` times the uncertainty."""
    search = _Search(problem, multiple, progress, refine)
    try:
        search.run(watch)
    except _Unsolved as failure:
        return Range.unknown(len(problem.judged), failure.args[0], search.power_flows, failure.args[1])
    gap = float(np.fmax.reduce(search.ceilings - search.worst, axis=None, initial=0))
    return Range(SIGNS * search.worst, search.points, search.searched, search.power_flows, gap)


def greatest(values: Floats, count: int) -> Bools:
    """Marks so many of the values; NaN comes last."""
    marks = np.zeros(len(values), np.bool_)
    marks[np.argsort(-values, kind="stable")[:count]] = True
    return marks


def _dot(a: Floats, b: Floats) -> Floats:
    return np.einsum("ij,ij->i", a, b)


def _compact(point: Floats) -> Any:
    """A copy to keep. Most are corners, which take a byte for each error."""
    whole = point.astype(np.int8)
    return whole if (whole == point).all() else point.copy()


def _distinct(points: Floats) -> tuple[Floats, Ints]:
    """The different rows, and which of them each row is. Quicker than np.unique on long rows."""
    seen: dict[bytes, int] = {}
    first = np.array([seen.setdefault(point.tobytes(), row) for row, point in enumerate(points)])
    kept, which = np.unique(first, return_inverse=True)
    return points[kept], which


class _Search:
    def __init__(
        self, problem: Problem, multiple: float, progress: Progress | None, refine: Refine | None
    ) -> None:
        self.problem, self.set, self.multiple = problem, problem.uncertainty, multiple
        self.progress, self.refine = progress, refine
        self.buses = len(problem.judged)
        self.worst = SIGNS * problem.forecast.vm_pu
        self.points: list[list[Any]] = [[np.zeros(self.set.dimension)] * self.buses for _ in SIGNS]
        self.searched = np.zeros(self.buses, np.bool_)
        self.climbed_to = np.full_like(self.worst, -np.inf)
        self.ceilings = np.full_like(self.worst, -np.inf)
        self.power_flows = 0
        self.all_corners = isinstance(self.set, Box) and (
            self.set.dimension <= _ALWAYS_ALL_CORNERS or self.buses << self.set.dimension <= _CHEAP_VOLTAGES
        )

    def run(self, watch: Watch) -> None:
        if self.set.dimension == 0:
            self.searched = watch(*(SIGNS * self.worst))
            return
        self.visit_landmarks()
        # The power flows of one bus's search may bring other buses near their limits.
        while (added := watch(*(SIGNS * self.worst)) & ~self.searched).any():
            self.searched |= added
            self.visit_linear_extremes(np.flatnonzero(added & ~self.problem.held))
            for _ in range(_MOST_PASSES):
                if not self.climb_where_improved():
                    break
                self.visit_neighbours()
        if self.progress is not None:
            self.progress(2 * int(self.searched.sum()), 2 * int(self.searched.sum()))

    def report(self) -> None:
        if self.progress is not None:
            self.progress(int(np.isfinite(self.climbed_to).sum()), 2 * int(self.searched.sum()))

    def chunks(self, count: int) -> Iterator[slice]:
        rows = self.problem.injector.chunk_rows
        return (slice(first, first + rows) for first in range(0, count, rows))

    def visit_landmarks(self) -> None:
        """Every source low and every source high, where collapse is likeliest; then all corners, if few."""
        total = self.set.pull_back(np.ones((1, len(self.set.injections))))
        self.visit(self.set.farthest(SIGNS * total))
        if self.all_corners:
            bits = np.arange(1 << self.set.dimension)[:, None] >> np.arange(self.set.dimension) & 1
            for span in self.chunks(len(bits)):
                self.visit(2.0 * bits[span] - 1)

    def visit_linear_extremes(self, rows: Ints) -> None:
        if self.all_corners:
            return
        for span in self.chunks(len(rows)):
            self.report()
            extremes = self.set.farthest(self.problem.gradients(2 * rows[span] + MAGNITUDE))
            self.visit(extremes)
            self.visit(-extremes)

    def visit_neighbours(self) -> None:
        """A corner that no small step worsens may still lie next to a worse one."""
        if self.all_corners or not isinstance(self.set, Box):
            return
        rows = np.flatnonzero(self.searched & ~self.problem.held)
        if len(rows) * self.set.dimension * self.buses > 4 * _CHEAP_VOLTAGES:
            return
        points, _ = _distinct(np.array([side[row] for side in self.points for row in rows], float))
        count = len(points) * self.set.dimension
        for span in self.chunks(count):
            point, flipped = np.divmod(np.arange(count)[span], self.set.dimension)
            neighbours = points[point]
            neighbours[np.arange(len(point)), flipped] *= -1
            self.visit(neighbours)

    def visit(self, points: Floats) -> tuple[Complexes, Ints]:
        """Solve, and note each new extreme. Returns the solutions, and which belongs to each point."""
        points, which = _distinct(points)
        batch = self.problem.solve(self.multiple * points)
        self.power_flows += len(points)
        if not batch.converged.all():
            row = batch.converged.argmin()
            raise _Unsolved(Status(batch.status[row]), self.multiple * points[row])
        vm_pu = batch.vm_pu
        for side, extreme in enumerate((-vm_pu.min(axis=0), vm_pu.max(axis=0))):
            buses = np.flatnonzero(extreme > self.worst[side])
            self.worst[side, buses] = extreme[buses]
            causes = (SIGNS[side] * vm_pu[:, buses]).argmax(axis=0).tolist()
            kept = {row: _compact(points[row]) for row in set(causes)}
            for bus, row in zip(buses.tolist(), causes, strict=True):
                self.points[side][bus] = kept[row]
        return voltages_of(batch), which

    def climb_where_improved(self) -> bool:
        """Climb for each target that has not yet climbed from its worst point. False if there is none."""
        due = self.searched & ~self.problem.held & (self.worst > self.climbed_to + _GAIN_PU)
        if self.refine is not None:
            due &= self.refine(SIGNS * self.worst)
        rows, sides = np.nonzero(due.T)
        for span in self.chunks(len(rows)):
            self.climb(sides[span], rows[span])
            self.climbed_to[sides[span], rows[span]] = self.worst[sides[span], rows[span]]
        return len(rows) > 0

    def measure(self, sides: Ints, rows: Ints, points: Floats) -> tuple[Floats, Floats]:
        """Each target's signed voltage and its gradient, at its own point."""
        self.report()
        voltages, which = self.visit(points)
        gradients = self.problem.gradients(2 * rows + MAGNITUDE, voltages, which)
        if (singular := np.isnan(gradients).any(axis=1)).any():
            raise _Unsolved(Status.SINGULAR, self.multiple * points[singular.argmax()])
        return SIGNS[sides, 0] * np.abs(voltages[which, rows]), self.multiple * SIGNS[sides] * gradients

    def climb(self, sides: Ints, rows: Ints) -> None:
        point = np.array([self.points[side][row] for side, row in zip(sides, rows, strict=True)], float)
        value, gradient = self.measure(sides, rows, point)
        at_forecast = self.multiple * SIGNS[sides] * self.problem.gradients(2 * rows + MAGNITUDE)
        # A source's curvature goes roughly with the square of its effect. Only a box can be scaled by that.
        metric = np.ones_like(point)
        if isinstance(self.set, Box):
            metric = (np.abs(at_forecast) + np.abs(gradient) + 1e-3 * _GAIN_PU) ** 2
        length = _step_length(point, gradient - at_forecast, metric)
        recent = np.tile(value[:, None], _REMEMBERED_STEPS)

        for steps in range(_MOST_STEPS + 1):
            farthest = self.set.farthest(gradient)
            gains = _dot(gradient, farthest - point)
            self.note_ceilings(sides, rows, value + gains)
            going = gains > _GAIN_PU
            if steps == _MOST_STEPS or not going.any():
                return
            sides, rows, trial = sides[going], rows[going], farthest[going]
            point, value, gradient = point[going], value[going], gradient[going]
            metric, length, recent = metric[going], length[going], recent[going]
            short = np.isfinite(length)
            trial[short] = self.set.nearest(
                point[short] + length[short, None] * gradient[short] / metric[short]
            )
            new_value, new_gradient = self.measure(sides, rows, trial)
            step = trial - point
            length = _step_length(step, new_gradient - gradient, metric)
            taken = new_value > recent.min(axis=1) - 0.1 * _GAIN_PU
            halved = _step_length(step, -2 * gradient, metric)
            length = np.where(taken, length, np.minimum(length, halved))
            point[taken], value[taken], gradient[taken] = trial[taken], new_value[taken], new_gradient[taken]
            recent[:, steps % _REMEMBERED_STEPS] = value

    def note_ceilings(self, sides: Ints, rows: Ints, tangent_tops: Floats) -> None:
        """Keep each target's least upper bound from a tangent plane, unless a solution has exceeded it."""
        old = self.ceilings[sides, rows]
        standing = old >= self.worst[sides, rows]
        self.ceilings[sides, rows] = np.where(standing, np.minimum(old, tangent_tops), tangent_tops)


def _step_length(step: Floats, gradient_change: Floats, metric: Floats) -> Floats:
    """The inverse of the curvature along `step`; infinite unless the slope falls."""
    fall = -_dot(step, gradient_change)
    return np.divide(_dot(step, metric * step), fall, out=np.full_like(fall, np.inf), where=fall > 0)
