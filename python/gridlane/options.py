"""The options that every AC solve takes, in the form that the core wants."""

from typing import Literal, TypeAlias

import numpy as np

from gridlane._arguments import count, positive
from gridlane.errors import InputError

QLimits: TypeAlias = bool | Literal["all"]
"""True enforces reactive limits except at reference buses; "all" enforces them there too."""

SolveOptions: TypeAlias = tuple[float, int, int]

TOLERANCE = 1e-8
MAX_ITERATIONS = 60


def solve_options(
    q_limits: QLimits, tolerance: float = TOLERANCE, max_iterations: int = MAX_ITERATIONS
) -> SolveOptions:
    if q_limits is False and tolerance is TOLERANCE and max_iterations is MAX_ITERATIONS:
        return tolerance, max_iterations, 0  # checking would be a tenth of a small solve
    if isinstance(q_limits, str) and q_limits == "all":
        limits = 2
    elif isinstance(q_limits, int | np.bool_) and q_limits in (0, 1):
        limits = int(q_limits)
    else:
        raise InputError(f'q_limits must be False, True or "all", not {q_limits!r}')
    return (
        positive("tolerance", tolerance),
        min(count("max_iterations", max_iterations, least=0), 10**6),
        limits,
    )
