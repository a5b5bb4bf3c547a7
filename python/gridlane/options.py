"""The options that every AC solve takes, in the form that the core wants."""

from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from gridlane._arguments import count, positive
from gridlane.errors import InputError
from gridlane.network import Network

QLimits: TypeAlias = bool | Literal["all"]
"""True enforces reactive limits except at reference buses; "all" enforces them there too."""

TOLERANCE = 1e-8
MAX_ITERATIONS = 60


class SolveOptions(NamedTuple):
    tolerance: float = TOLERANCE
    max_iterations: int = MAX_ITERATIONS
    q_limits: int = 0
    """0: ignored; 1: except at references; 2: everywhere."""
    p_limits: bool = False


_DEFAULTS = SolveOptions()


def solve_options(
    net: Network,
    q_limits: QLimits,
    tolerance: float = TOLERANCE,
    max_iterations: int = MAX_ITERATIONS,
    *,
    p_limits: bool = False,
) -> SolveOptions:
    if (
        q_limits is False
        and p_limits is False
        and tolerance is TOLERANCE
        and max_iterations is MAX_ITERATIONS
    ):
        return _DEFAULTS  # checking would be a tenth of a small solve
    everywhere = isinstance(q_limits, str) and q_limits == "all"
    if _flag("p_limits", p_limits) and net.slack_weights is None:
        raise InputError(
            "p_limits must go with a shared slack, or no unit can take what another leaves: "
            "use net.with_distributed_slack() or --distributed-slack"
        )
    return SolveOptions(
        positive("tolerance", tolerance),
        min(count("max_iterations", max_iterations, least=0), 10**6),
        2 if everywhere else int(_flag("q_limits", q_limits, 'False, True or "all"')),
        bool(p_limits),
    )


def _flag(name: str, value: Any, choices: str = "False or True") -> bool:
    if not isinstance(value, int | np.bool_) or value not in (0, 1):
        raise InputError(f"{name} must be {choices}, not {value!r}")
    return bool(value)
