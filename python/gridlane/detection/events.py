"""What the detector finds."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass

NO_LEAD = math.log(20)  # a rival within this of the best log-likelihood is not ruled out
CAUSES = {
    "fault": "fault",
    "generator_trip": "injection",
    "load_step": "injection",
    "pmu_jump": "channel",
    "correction": "correction",
    "unknown": "unknown",
}
_WORDS = {
    "fault": "fault",
    "generator_trip": "generator trip",
    "load_step": "load step",
    "pmu_jump": "jump of the PMU",
}


@dataclass(frozen=True)
class OutageEvent:
    """One line has opened or closed, or two at once. Frames and seconds count from the detector's last reset."""

    frame: int
    """The frame on which it was reported."""
    time_s: float
    onset_frame: int
    """The likeliest first frame after the switching."""
    branches: tuple[int, ...]
    buses: tuple[tuple[int, int], ...]
    """The two ends of each branch."""
    score: float
    """The log-likelihood ratio against no switching."""
    runners_up: tuple[tuple[tuple[int, ...], float], ...]
    """The next best values of `branches`, each with its score."""
    indistinguishable: tuple[tuple[int, ...], ...]
    """Other values of `branches` that the data do not rule out, such as a parallel circuit."""
    islanding: bool
    kind: str = "trip"
    """Or "reclose"."""

    @property
    def description(self) -> str:
        lines = " and ".join(
            f"branch {row} ({start}-{end})"
            for row, (start, end) in zip(self.branches, self.buses, strict=True)
        )
        text = f"{lines} {'out' if self.kind == 'trip' else 'back in'} since frame {self.onset_frame}"
        text += f", score {self.score:,.1f}"
        if self.islanding:
            text += "; it splits the grid"
        if self.indistinguishable:
            text += f"; cannot be told from branch {', '.join(map(joined, self.indistinguishable))}"
        return text

    def __str__(self) -> str:
        return f"{self.time_s:.3f} s, frame {self.frame}: {self.description}"


@dataclass(frozen=True)
class Disturbance:
    """Something other than the switching of a line."""

    frame: int
    """The frame on which it began."""
    time_s: float
    cause: str
    """As `kind`, but "injection" for a generator trip or a load step, and "channel" for a PMU's jump."""
    bus: int | None
    """The likeliest one."""
    kind: str = "unknown"
    """"fault", "generator_trip", "load_step", "pmu_jump" or "unknown"; or "correction", where later frames
    have shown that a line which was reported out is in service."""
    branches: tuple[int, ...] = ()
    """Lines that the data do not rule out as its cause; of a correction, the line."""

    @property
    def description(self) -> str:
        branches = ", ".join(map(str, self.branches))
        if self.kind == "correction":
            return f"branch {branches}, reported out, is in service and is back in the model"
        text = (
            f"{_WORDS[self.kind]} at bus {self.bus}" if self.kind in _WORDS else "a change of unknown cause"
        )
        return f"{text}; it may be branch {branches}" if branches else text

    def __str__(self) -> str:
        return f"{self.time_s:.3f} s, frame {self.frame}: {self.description}"


def joined(branches: Iterable[int]) -> str:
    return "+".join(map(str, branches))
