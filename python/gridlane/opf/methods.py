"""The four methods, and how "auto" joins two of them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

from gridlane._base.arguments import reporter
from gridlane._base.errors import InputError
from gridlane._base.types import Progress
from gridlane.opf.cone.search import ConeSearch
from gridlane.opf.cone.state import operation
from gridlane.opf.interior import InteriorPoint
from gridlane.opf.problem.grid import Grid
from gridlane.opf.problem.objective import Objective
from gridlane.opf.problem.operation import Operation
from gridlane.opf.problem.outcome import OpfStatus, Outcome

METHODS = ("auto", "ac", "cone", "dc")
_MOST_BOUNDED_LOOPS = 1000  # with more, "auto" leaves out the bound, which would take many seconds
_MOST_RECOVERED_LOOPS = 100  # with more, recovery steps are too slow to be a second opinion on infeasibility


@dataclass(frozen=True)
class Settings:
    max_iterations: int
    loop_constraints: bool
    max_recovery_steps: int
    progress: Progress | None

    def report(self, total: int) -> Callable[[int], object]:
        return reporter(self.progress, total) or (lambda _: None)


def _interior(
    grid: Grid, objective: Objective, settings: Settings, start: Operation | None = None
) -> Outcome:
    limit = settings.max_iterations
    return InteriorPoint(grid, objective).solve(limit, start, reporter(settings.progress, limit))


def _cone(grid: Grid, objective: Objective, settings: Settings) -> Outcome:
    if objective.fault:
        raise InputError(
            f'{objective.fault}, and a cone program needs convex quadratic costs; use method="ac"'
        )
    search = ConeSearch(grid, objective, loop_constraints=settings.loop_constraints)
    return search.finish(settings.max_recovery_steps, settings.report(settings.max_recovery_steps))


def _auto(grid: Grid, objective: Objective, settings: Settings) -> Outcome:
    """The AC method. The relaxation is solved now only if that finds no dispatch."""
    if settings.max_recovery_steps == 0:  # the caller wants the relaxation, and nothing beyond it
        return _cone(grid, objective, settings)
    local = _interior(grid, objective, settings)
    if objective.fault or (grid.loops > _MOST_BOUNDED_LOOPS and not settings.loop_constraints):
        return local
    if local.dispatch is not None and not settings.loop_constraints:
        return replace(local, bound_pending=True)

    search, tried = ConeSearch(grid, objective, loop_constraints=settings.loop_constraints), [local]
    if search.relaxed is not None and search.outcome.status is not OpfStatus.OPTIMAL:
        tried.append(_interior(grid, objective, settings, operation(search.relaxed)))
    for found in reversed(tried):
        if found.dispatch is not None:
            search.offer(found.dispatch, "ac")

    outcome = search.outcome
    if all(found.dispatch is None for found in tried):
        proved = outcome.status is OpfStatus.INFEASIBLE
        if not local.violations or (not proved and grid.loops <= _MOST_RECOVERED_LOOPS):
            outcome = search.finish(settings.max_recovery_steps, settings.report(settings.max_recovery_steps))
        if outcome.dispatch is None and local.violations:
            status = local.status if outcome.status is OpfStatus.NUMERICAL_FAILURE else outcome.status
            outcome = replace(outcome, status=status, violations=local.violations)
    return replace(outcome, iterations=sum(found.iterations for found in tried))


def solve(method: str, grid: Grid, objective: Objective, settings: Settings) -> Outcome:
    return {"auto": _auto, "ac": _interior, "cone": _cone, "dc": _interior}[method](grid, objective, settings)


def with_bound(outcome: Outcome, objective: Objective) -> Outcome:
    """Solves the relaxation that "auto" has put off."""
    assert outcome.dispatch is not None
    return ConeSearch(outcome.dispatch.operation.grid, objective, loop_constraints=False).judged(outcome)
