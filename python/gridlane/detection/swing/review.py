"""Is a line that was reported out still out? Later frames are set against those before its trip."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gridlane.detection.findings import RULED_OUT, OutageEvent
from gridlane.detection.stream.history import Span
from gridlane.detection.swing.causes import Candidate, Cause, Likelihoods, candidates, ranked
from gridlane.detection.swing.comparison import DRIFT_MODELS, Comparison
from gridlane.detection.swing.pre_event import MEAN_FRAMES, PreEventState, TrackedTopology

_FIRST_WAIT, _LONGEST_WAIT = 30, 900
# Logarithms of odds: against a cause in the line's place, against one beside it, and against any change.
_REPLACEMENT, _ADDITION, _LEAD = 5.0, 15.0, 12.0


class LineInService(NamedTuple):
    score: float
    actual_trip: OutageEvent | None
    """The line that really tripped, if the first report named the wrong one."""


class OpenLine:
    """A line that was reported out. It is reviewed at doubling intervals, next at the index `due`."""

    def __init__(self, branch: int, event: OutageEvent, pre_event: PreEventState, now: int) -> None:
        self.branch, self.event, self.pre_event = branch, event, pre_event
        self._wait = _FIRST_WAIT
        self.due = now + self._wait

    def review(self, topology: TrackedTopology, start: int, stop: int, now: int) -> LineInService | None:
        """Tests the mean of the quiet frames between these indices. Returns None if the line is still out."""
        self._wait = min(2 * self._wait, _LONGEST_WAIT)
        self.due = now + self._wait
        region = self.pre_event.region
        if self.branch not in region.branches or len(region.channels) < 2:
            return None
        line = int(np.searchsorted(region.branches, self.branch))
        after = topology.history.window(stop, stop - 1, region.channels).mean(start, stop)
        after[np.isin(region.channels, topology.shifted_channels)] = np.nan
        span = Span(self.pre_event.frames, range(min(stop - start, MEAN_FRAMES)))
        comparison = Comparison(
            self.pre_event, span, after, DRIFT_MODELS, unknown_buses=topology.changed_buses
        )
        closed = topology.closed[region.branches]
        closed[line] = True

        def weigh(switched: list[int], prior: float) -> tuple[float, list[Candidate]]:
            likelihoods = Likelihoods([comparison], closed, switched)
            others = np.where(np.arange(len(closed)) == line, -np.inf, 0)
            found = candidates(likelihoods, Cause.SWITCHING, others - prior)
            for cause in (Cause.LOAD, Cause.MACHINE, Cause.CHANNEL):
                found += candidates(likelihoods, cause, -prior, most=1)
            found = ranked(found)
            return likelihoods.log_likelihood + max(0.0, found[0].odds if found else 0.0), found

        (in_service, found), (out, _) = weigh([], _REPLACEMENT), weigh([line], _ADDITION)
        if not in_service - out > _LEAD or not found or found[0].excess > topology.rules.threshold:
            return None
        return LineInService(in_service - out, self._actual_trip(topology, found, now))

    def _actual_trip(self, topology: TrackedTopology, found: list[Candidate], now: int) -> OutageEvent | None:
        branches = self.pre_event.region.branches
        plausible = [each for each in found if found[0].odds - each.odds < RULED_OUT]
        if found[0].score < topology.rules.threshold or any(
            each.cause is not Cause.SWITCHING for each in plausible
        ):
            return None
        lines = [
            ((int(branches[each.elements[0]]),), each.score)
            for each in found
            if each.cause is Cause.SWITCHING
        ]
        return topology.rules.event(
            topology.model,
            lines,
            [rows for rows, _ in lines[1 : len(plausible)]],
            onset_frame=self.event.onset_frame,
            frame=topology.history.frame(now),
        )
