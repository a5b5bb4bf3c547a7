"""Arief and Nappu's loop: add a unit at the weakest low bus, solve again, and repeat."""

from __future__ import annotations

from typing import TYPE_CHECKING, Literal, Unpack

import numpy as np

from gridlane._base.arguments import choice, mvar_per_mw, positive, reporter, thread_count
from gridlane._base.errors import listed
from gridlane._base.types import Bools, Floats, Ints, Progress
from gridlane._study.criteria import breaks, real_buses
from gridlane._study.options import (
    SolverKeywords,
    takes_solver_options,
)
from gridlane.flow import power_flow
from gridlane.flow.injection import Injector, bus_rows
from gridlane.network.model import Network, require_network
from gridlane.placement.result import Placement, PlacementEnd
from gridlane.placement.stages import Solved, Stage, StageSolver

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

_MOST_UNITS = 2000
# In a larger network, sensitivities pick a few candidates for the trial, and a unit must be worth its MW:
# some bus far away always raises a voltage a little, so the loop would otherwise never end.
_MOST_BUSES_ALL_TRIED = 600
_SHORTLIST = 8
_KEPT_GAIN = 0.85  # the winner of a trial gets the next units too, until they gain less than this share
_LEAST_GAIN_PU_PER_MW = 1e-5
_ROUNDING_PU = 1e-9  # a smaller gain is the solver's own error
_TIE = 1e-11  # closer scores differ by rounding alone, and the first bus in the file wins


@takes_solver_options
def place_generation(
    net: Network,
    *,
    unit_mw: float,
    vm_min_pu: float = 0.95,
    power_factor: float = 1.0,
    rule: Literal["tangent", "nose", "trial"] = "tangent",
    candidates: ArrayLike | None = None,
    max_per_bus_mw: float | None = None,
    budget_mw: float | None = None,
    threads: int | None = None,
    progress: Progress | None = None,
    **solver: Unpack[SolverKeywords],
) -> Placement:
    """Add generators of `unit_mw` one at a time, until no bus is under `vm_min_pu`.

    Args:
        power_factor: positive supplies reactive power, negative absorbs it.
        rule: "tangent" takes the low bus with the largest |dV/dP| at the operating point, and "nose" that at
            the nose. "trial" solves a power flow for every candidate and takes the one that helps most.
        candidates: the bus numbers that may get units, or a mask; by default, all.
        progress: is told how many of the buses that were low no longer are.
    """
    require_network(net)
    unit_mw, target = positive("unit_mw", unit_mw), positive("vm_min_pu", vm_min_pu)
    ratio, workers = mvar_per_mw(power_factor), thread_count(threads)
    choice("rule", rule, ("tangent", "nose", "trial"))
    reporter(progress, 0)  # refuses what cannot be called
    sites = np.flatnonzero(real_buses(net)) if candidates is None else bus_rows(net, "candidates", candidates)
    room = np.zeros(len(net.bus), np.int64)
    room[sites] = _units_in("max_per_bus_mw", max_per_bus_mw, unit_mw)
    budget = _units_in("budget_mw", budget_mw, unit_mw)

    base = power_flow(net, **solver)
    injector = Injector(base, np.arange(len(net.bus)), workers)
    room[~injector.base.energized] = 0
    if ratio and candidates is None:
        room[injector.loses_reactive(np.arange(len(room)))] = 0
    elif ratio:
        injector.check_reactive(sites, "a power factor other than 1")
    staged = StageSolver(injector, ratio)
    loop = _Loop(staged, unit_mw, target, rule)
    stages, rows, end, reason = loop.run(room, budget, progress)

    total_mw, low = len(rows) * unit_mw, loop.low(stages[0].vm_pu)
    placed = staged.with_generation(stages[-1].dg_mw)
    return Placement(
        network=placed,
        buses=net.bus_ids[rows],
        total_mw=total_mw,
        end=end,
        reason=reason,
        vm_min_pu=target,
        stages=tuple(stages),
        even_split=staged.solve(low * total_mw / low.sum()).stage if rows else None,
        _flows=(
            base,
            power_flow(placed, start=loop.last.voltage, **injector.solver) if rows else base,
        ),
    )


def round_unit_mw(net: Network) -> float:
    """A unit size for users who give none: 2 % of the load to one digit, and at most the paper's 50 MW."""
    return min(float(f"{0.02 * np.abs(net.load_p_mw).sum():.0e}"), 50.0) or 1.0


def _units_in(name: str, limit_mw: float | None, unit_mw: float) -> int:
    if limit_mw is None:
        return _MOST_UNITS
    return int(min(positive(name, limit_mw, or_zero=True) / unit_mw * (1 + 1e-12), _MOST_UNITS))


class _Loop:
    def __init__(self, solver: StageSolver, unit_mw: float, vm_min_pu: float, rule: str) -> None:
        self.solver, self.unit_mw, self.vm_min_pu, self.rule = solver, unit_mw, vm_min_pu, rule
        self.net = solver.net
        self.lowest = np.where(real_buses(self.net), vm_min_pu, -np.inf)
        self.large = len(self.net.bus) > _MOST_BUSES_ALL_TRIED
        # What a large network keeps from step to step.
        self.spent = np.zeros(len(self.net.bus), np.bool_)  # low buses where a unit did not help
        self.winner, self.winning_gain = -1, 0.0  # of the last trial
        self.last = solver.solve(np.zeros(len(self.net.bus)))

    def low(self, vm_pu: Floats) -> Bools:
        return breaks(vm_pu, low=self.lowest)

    def shortfalls(self, vm_pu: Floats) -> Floats:
        return np.fmax(self.lowest - vm_pu, 0)

    def run(
        self, room: Ints, budget: int, progress: Progress | None
    ) -> tuple[list[Stage], list[int], PlacementEnd, str]:
        stages = [self.last.stage]
        rows: list[int] = []
        if obstacle := self.obstacle():
            return stages, rows, *obstacle
        at_first = int(self.low(stages[0].vm_pu).sum())
        while (low := self.low(stages[-1].vm_pu)).any():
            if progress is not None:
                progress(max(at_first - int(low.sum()), 0), at_first)
            if len(rows) >= budget:
                end, cause = PlacementEnd.BUDGET_SPENT, f"the budget of {budget} units is spent"
            elif not room.any():
                end, cause = PlacementEnd.NO_ROOM, "no candidate bus has room for a unit"
            elif not (step := self.step(room > 0)):
                end, cause = PlacementEnd.NO_GAIN, "no further unit raises the voltages"
                if self.large:
                    cause += f" by {100 * _LEAST_GAIN_PU_PER_MW:g} p.u. per 100 MW"
            else:
                row, self.last = step
                rows.append(row)
                stages.append(self.last.stage)
                room[row] -= 1
                continue
            return stages, rows, end, f"{cause}, and bus {listed(self.net.bus_ids[low])} is still low"
        return stages, rows, PlacementEnd.LIMIT_MET, f"no bus is under {self.vm_min_pu:g} p.u."

    def obstacle(self) -> tuple[PlacementEnd, str] | None:
        flow = self.solver.injector.base
        if not flow.converged:
            return (
                PlacementEnd.BASE_UNSOLVED,
                f"the power flow does not converge. {flow.diagnosis.findings[0]}",
            )
        if (held := self.low(flow.vm_pu) & flow.magnitude_held).any():
            return PlacementEnd.HELD_LOW, (
                f"generators hold bus {listed(self.net.bus_ids[held])} under the limit (down to "
                f"{flow.vm_pu[held].min():.4g} p.u.), which no placement changes; raise their set-points"
            )
        return None

    def step(self, allowed: Bools) -> tuple[int, Solved] | None:
        """Where the tangent names no allowed bus, or its unit does not help, the trial rule decides."""
        stage = self.last.stage
        eligible = allowed & self.low(stage.vm_pu) & ~self.spent
        if self.rule != "trial" and eligible.any():
            score = stage.weakness if self.rule == "nose" else np.abs(self.solver.growth_response(self.last))
            score = np.where(eligible, np.nan_to_num(score), -1)
            row = int((score >= score.max() * (1 - _TIE)).argmax())
            after = self.solver.solve(self.with_unit(row))
            if self.helps(after.stage.vm_pu):
                return row, after
            self.spent[row] = self.large
        if self.large and self.winner >= 0 and allowed[self.winner]:
            after = self.solver.solve(self.with_unit(self.winner))
            if self.helps(after.stage.vm_pu) and self.gain(after) >= _KEPT_GAIN * self.winning_gain:
                return self.winner, after
        self.winner, after = self.best_by_trial(self.shortlist(allowed))
        self.winning_gain = self.gain(after)
        return (self.winner, after) if self.helps(after.stage.vm_pu) else None

    def gain(self, after: Solved) -> float:
        before, now = (np.linalg.norm(self.shortfalls(at.stage.vm_pu)) for at in (self.last, after))
        return float(before - now)

    def with_unit(self, row: int) -> Floats:
        dg_mw = self.last.stage.dg_mw.copy()
        dg_mw[row] += self.unit_mw
        return dg_mw

    def helps(self, vm_pu: Floats) -> Bools:
        """For each row: it is a solution, and has less shortfall than the last stage."""
        before, after = self.shortfalls(self.last.stage.vm_pu), self.shortfalls(vm_pu)
        solved = np.isfinite(vm_pu).any(axis=-1)
        if not self.large:
            return solved & (after.sum(axis=-1) < before.sum() - _ROUNDING_PU)
        least = self.least_gain(before)
        worthwhile = (after.sum(axis=-1) < before.sum() - least) | (after.max(axis=-1) < before.max() - least)
        return solved & worthwhile & ((after**2).sum(axis=-1) < (before**2).sum())

    def least_gain(self, shortfalls: Floats) -> float:
        return min(_LEAST_GAIN_PU_PER_MW * self.unit_mw, shortfalls.max() / 2)

    def shortlist(self, allowed: Bools) -> Ints:
        """To first order, the best of the units that are worth their MW."""
        rows = np.flatnonzero(allowed)
        if not self.large or len(rows) <= _SHORTLIST:
            return rows
        shortfalls = self.shortfalls(self.last.stage.vm_pu)
        of_squares, of_sum, of_lowest = (
            self.unit_mw * self.solver.gain_per_mw(self.last, weights.astype(float))[rows]
            for weights in (shortfalls, shortfalls > 0, shortfalls == shortfalls.max())
        )
        worthwhile = np.maximum(of_sum, of_lowest) >= self.least_gain(shortfalls)
        return np.sort(rows[np.lexsort([-of_squares, ~worthwhile])[:_SHORTLIST]])

    def best_by_trial(self, rows: Ints) -> tuple[int, Solved]:
        """The least sum of squared shortfalls, which favours the lowest buses; then the best minimum."""
        batch = self.solver.try_each(
            self.last.stage.dg_mw, rows, self.unit_mw, np.inf if self.large else _TIE
        )
        usable = self.helps(batch.vm_pu) if self.large else batch.converged
        size = np.where(usable, np.linalg.norm(self.shortfalls(batch.vm_pu), axis=1), np.inf)
        lowest = np.where(usable & (size <= size.min() + _TIE), np.fmin.reduce(batch.vm_pu, axis=1), -np.inf)
        best = int((lowest >= lowest.max() - _TIE).argmax())
        return int(rows[best]), self.solver.pick(batch, best, self.with_unit(rows[best]))
