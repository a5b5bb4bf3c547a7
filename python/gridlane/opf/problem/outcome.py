"""How a search for a dispatch ended."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from enum import Enum
from typing import NamedTuple

import numpy as np

from gridlane.opf.problem.limits import Violation
from gridlane.opf.problem.operation import Dispatch


class OpfStatus(Enum):
    OPTIMAL = "optimal"
    """The dispatch is AC-feasible and meets the lower bound, so no better one exists."""
    FEASIBLE = "feasible"
    """The dispatch is AC-feasible. It is at most `gap` worse than the best, if there is a bound."""
    LOAD_UNSERVED = "load_unserved"
    """Some load has no source. The dispatch is that of the rest of the network."""
    BOUND_ONLY = "bound_only"
    """The relaxation gives a lower bound, but no AC-feasible dispatch was found."""
    INFEASIBLE = "infeasible"
    """Even the relaxation has no solution, or the DC model has none, which proves that no dispatch exists."""
    UNBOUNDED = "unbounded"
    """The objective falls without end, for want of limits."""
    NUMERICAL_FAILURE = "numerical_failure"
    """The solver gave up. This says nothing about the network."""
    LOCALLY_INFEASIBLE = "locally_infeasible"
    """The least violation of the limits that the AC method can reach is not zero. That is no proof."""
    ITERATION_LIMIT = "iteration_limit"
    """`max_iterations` ran out. This says nothing about the network."""
    INVALID_INPUT = "invalid_input"
    """A row of a batch holds NaN or infinity."""


class Relaxation(NamedTuple):
    """The cone program's solution, and how far it is from an AC power flow. NaN if it was not solved."""

    objective: float = np.nan
    cone_gap_mva: float = np.nan
    loop_gap_deg: float = np.nan
    voltage_error_pu: float = np.nan


@dataclass(frozen=True)
class Outcome:
    status: OpfStatus
    method: str
    dispatch: Dispatch | None = None
    violations: tuple[Violation, ...] = ()
    iterations: int = 0
    recovery_steps: int = 0
    lower_bound: float = np.nan
    relaxation: Relaxation = field(default_factory=Relaxation)
    bound_pending: bool = False
    """Whether the relaxation is still to be solved, once someone asks for the bound."""

    def against_bound(self, value: float, bound: float, tolerance: float) -> Outcome:
        """With the status that a dispatch of this objective `value` has."""
        if abs(value - bound) <= tolerance:
            return replace(self, status=OpfStatus.OPTIMAL, lower_bound=min(bound, value))
        # A bound above a feasible dispatch means that the solver lost its accuracy, so it proves nothing.
        return replace(self, status=OpfStatus.FEASIBLE, lower_bound=bound if bound < value else np.nan)
