"""What the detector finds."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass

from gridlane.errors import listed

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
    "pmu_jump": "PMU jump",
}


@dataclass(frozen=True)
class OutageEvent:
    """One line has opened or closed, or two at once. Frames and seconds count from the last reset."""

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

    def __str__(self) -> str:
        lines = " and ".join(
            f"branch {row} ({start}-{end})"
            for row, (start, end) in zip(self.branches, self.buses, strict=True)
        )
        state = "out" if self.kind == "trip" else "back in"
        text = f"{self.time_s:.3f} s, frame {self.frame}: {lines} {state} since frame {self.onset_frame}"
        text += f", score {self.score:,.1f}"
        if self.islanding:
            text += "; it splits the grid"
        if self.indistinguishable:
            text += f"; cannot be told from branch {', '.join(map(joined, self.indistinguishable))}"
        return text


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
    def title(self) -> str:
        if self.kind == "correction":
            return f"branch {self.branches[0]} is in service"
        return f"{_WORDS[self.kind]} at bus {self.bus}" if self.kind in _WORDS else "unexplained change"

    def __str__(self) -> str:
        text = f"{self.time_s:.3f} s, frame {self.frame}: {self.title}"
        if self.kind == "correction":
            return f"{text} after all, and back in the model"
        return f"{text}; it may be branch {listed(self.branches)}" if self.branches else text


def joined(branches: Iterable[int]) -> str:
    return "+".join(map(str, branches))
