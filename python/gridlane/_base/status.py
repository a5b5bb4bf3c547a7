"""How a power flow ended."""

from enum import IntEnum
from typing import Any

import numpy as np
from numpy.typing import NDArray


class Status(IntEnum):
    """Results with many rows hold these as small integers, which compare equal to the members."""

    SOLVED = 0
    SOLVED_TO_ROUNDING = 1
    """Solved, but at a near-zero impedance rounding alone keeps the mismatch above the tolerance."""
    DIVERGED = 2
    """No step lowers the mismatch any more: most likely there is no solution."""
    ITERATION_LIMIT = 3
    SINGULAR = 4
    LIMITS_UNSETTLED = 5
    """Some generator neither holds its voltage nor rests at a reactive limit on the proper side."""
    NO_SOURCE = 6
    INVALID_INPUT = 7
    """The scenario holds NaN or infinity."""
    DEVICES_UNSETTLED = 8
    """A feeder's regulators or capacitors hunt: they return to a position that they have left."""
    LOADS_UNSETTLED = 9
    """A feeder's load whose model jumps at a voltage limit has no solution on either side of it."""

    @property
    def converged(self) -> bool:
        return self <= Status.SOLVED_TO_ROUNDING

    def __str__(self) -> str:
        return self.name.lower().replace("_", " ")


def status_names(codes: NDArray[Any]) -> NDArray[np.object_]:
    return np.array([status.name.lower() for status in Status], dtype=object)[codes]


def failure_counts(codes: NDArray[Any]) -> str:
    """'3 diverged, 1 invalid input'."""
    counts = np.bincount(codes.ravel(), minlength=len(Status))
    return ", ".join(f"{counts[s]:,} {s}" for s in Status if counts[s] and not s.converged)
