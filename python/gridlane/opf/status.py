"""How an optimal power flow can end."""

from enum import Enum


class OpfStatus(Enum):
    OPTIMAL = "optimal"
    """The dispatch is AC-feasible and meets the lower bound, so no better one exists."""
    FEASIBLE = "feasible"
    """The dispatch is AC-feasible, and at most `gap` worse than the best."""
    LOAD_UNSERVED = "load_unserved"
    """Some load has no source. The dispatch is that of the rest of the network."""
    BOUND_ONLY = "bound_only"
    """The relaxation gives a lower bound, but no AC-feasible dispatch was found."""
    INFEASIBLE = "infeasible"
    """Even the relaxation has no solution, which proves that no dispatch exists."""
    UNBOUNDED = "unbounded"
    """The relaxed objective falls without end, for want of limits."""
    NUMERICAL_FAILURE = "numerical_failure"
    """The solver gave up. This says nothing about the network."""
