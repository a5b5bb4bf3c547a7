"""How an optimal power flow can end."""

from enum import Enum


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
