"""What the detector reports: switchings of lines, and other disturbances."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from gridlane._base.errors import listed
from gridlane.detection.model import AngleModel

RULED_OUT = math.log(20)  # a cause whose log-likelihood is this far below the best one's is ruled out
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
    kind: str
    """"fault", "generator_trip", "load_step", "pmu_jump" or "unknown"; or "correction", where later frames
    have shown that a line which was reported out is in service."""
    bus: int | None
    """The likeliest bus."""
    branches: tuple[int, ...] = ()
    """Lines that the data do not rule out as its cause. For a correction, the line that is in service."""
    same_clock: tuple[int, ...] = ()
    """For a PMU's jump, the other buses whose angles moved with it, as they do when they share its clock."""

    @property
    def buses(self) -> tuple[int, ...]:
        """`bus`, if it is known, and those on the same clock."""
        return () if self.bus is None else (self.bus, *self.same_clock)

    @property
    def title(self) -> str:
        if self.kind == "correction":
            return f"branch {self.branches[0]} is in service"
        if self.same_clock:
            return f"clock error at buses {listed(self.buses)}"
        return f"{_WORDS[self.kind]} at bus {self.bus}" if self.kind in _WORDS else "unexplained change"

    def __str__(self) -> str:
        text = f"{self.time_s:.3f} s, frame {self.frame}: {self.title}"
        if self.kind == "correction":
            return f"{text} after all, and back in the model"
        return f"{text}; it may be branch {listed(self.branches)}" if self.branches else text


def joined(branches: Iterable[int]) -> str:
    return "+".join(map(str, branches))


@dataclass(frozen=True)
class Rules:
    """The detector's checked options, with which both tests turn what they find into reports."""

    threshold: float
    rate_hz: float
    memory_frames: int
    max_wait_frames: int
    search: str
    seed: int

    def event(
        self,
        model: AngleModel,
        ranking: Sequence[tuple[tuple[int, ...], float]],
        close: Sequence[tuple[int, ...]],
        *,
        onset_frame: int,
        frame: int,
    ) -> OutageEvent:
        """The event of the first (branches, score) in `ranking`. Those that are `close` are not ruled out."""
        (branches, score), net = ranking[0], model.net
        return OutageEvent(
            frame=frame,
            time_s=frame / self.rate_hz,
            onset_frame=onset_frame,
            branches=branches,
            buses=tuple(
                (int(net.bus_ids[net.from_bus_rows[row]]), int(net.bus_ids[net.to_bus_rows[row]]))
                for row in branches
            ),
            score=score,
            runners_up=tuple(ranking[1:4]),
            indistinguishable=tuple(sorted({*close, *model.twin_outages(branches)})),
            islanding=False,
            kind="trip" if net.branch_in_service[branches[0]] else "reclose",
        )

    def disturbance(
        self, kind: str, frame: int, buses: Sequence[int] = (), branches: tuple[int, ...] = ()
    ) -> Disturbance:
        """`buses` holds one bus number, or none; or those of the PMUs on one clock."""
        buses = sorted(set(buses))
        return Disturbance(
            frame, frame / self.rate_hz, kind, min(buses, default=None), branches, tuple(buses[1:])
        )
