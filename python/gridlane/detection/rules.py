"""The detector's options for deciding, and findings in the user's terms."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from gridlane.detection.events import CAUSES, Disturbance, OutageEvent
from gridlane.detection.model import AngleModel


@dataclass(frozen=True)
class Rules:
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
        """The switching in `model` of the first of these branches, which come with their scores."""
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
        self, kind: str, frame: int, bus: int | None, branches: tuple[int, ...] = ()
    ) -> Disturbance:
        return Disturbance(frame, frame / self.rate_hz, CAUSES[kind], bus, kind, branches)
