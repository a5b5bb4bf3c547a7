"""How a search for a dispatch ended."""

from dataclasses import dataclass

import numpy as np

from gridlane.opf.limits import Violation
from gridlane.opf.operation import Dispatch
from gridlane.opf.state import Point
from gridlane.opf.status import OpfStatus


@dataclass(frozen=True)
class Outcome:
    status: OpfStatus
    method: str
    dispatch: Dispatch | None = None
    violations: tuple[Violation, ...] = ()
    iterations: int = 0

    # From the cone program alone.
    lower_bound: float = np.nan
    relaxed: Point | None = None
    relaxed_objective: float = np.nan
    voltage_error: float = np.nan
    steps: int = 0
