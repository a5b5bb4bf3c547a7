"""Is a line that was reported out still out? Later frames are set against those before its trip."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gridlane.detection.belief import MEAN_FRAMES, Belief
from gridlane.detection.causes import Cause, Evidence, Explanation, explanations, ranked
from gridlane.detection.comparison import DRIFT_WIDTHS, Comparison
from gridlane.detection.events import NO_LEAD, OutageEvent
from gridlane.detection.history import Span
from gridlane.detection.prelude import Prelude

_FIRST_WAIT, _LONGEST_WAIT = 30, 900
# Logarithms of odds: against a cause in the line's place, against one beside it, and against any change.
_REPLACEMENT, _ADDITION, _LEAD = 5.0, 15.0, 12.0


class Acquittal(NamedTuple):
    score: float
    culprit: OutageEvent | None
    """The trip that happened in its place."""


class OpenLine:
    def __init__(self, branch: int, event: OutageEvent, prelude: Prelude, now: int) -> None:
        self.branch, self.event, self.prelude = branch, event, prelude
        self._wait = _FIRST_WAIT
        self.due = now + self._wait

    def review(self, belief: Belief, start: int, stop: int, now: int) -> Acquittal | None:
        """By the mean of the calm frames between these indices. None unless the line is in service."""
        self._wait = min(2 * self._wait, _LONGEST_WAIT)
        self.due = now + self._wait
        region = self.prelude.region
        if self.branch not in region.branches or len(region.channels) < 2:
            return None
        line = int(np.searchsorted(region.branches, self.branch))
        after = belief.history.excerpt(stop, stop - 1, region.channels).mean(start, stop)
        after[np.isin(region.channels, belief.shifted_channels)] = np.nan
        span = Span(self.prelude.frames, range(min(stop - start, MEAN_FRAMES)))
        comparison = Comparison(self.prelude, span, after, DRIFT_WIDTHS, unknown_buses=belief.changed_buses)
        closed = belief.closed[region.branches]
        closed[line] = True

        def weigh(switched: list[int], prior: float) -> tuple[float, list[Explanation]]:
            evidence = Evidence([comparison], closed, switched)
            others = np.where(np.arange(len(closed)) == line, -np.inf, 0)
            found = explanations(evidence, Cause.SWITCHING, others - prior)
            for cause in (Cause.LOAD, Cause.MACHINE, Cause.CHANNEL):
                found += explanations(evidence, cause, -prior, most=1)
            found = ranked(found)
            return evidence.log_likelihood + max(0.0, found[0].odds if found else 0.0), found

        (in_service, found), (out, _) = weigh([], _REPLACEMENT), weigh([line], _ADDITION)
        if not in_service - out > _LEAD or not found or found[0].excess > belief.rules.threshold:
            return None
        return Acquittal(in_service - out, self._culprit(belief, found, now))

    def _culprit(self, belief: Belief, found: list[Explanation], now: int) -> OutageEvent | None:
        branches = self.prelude.region.branches
        plausible = [each for each in found if found[0].odds - each.odds < NO_LEAD]
        if found[0].score < belief.rules.threshold or any(
            each.cause is not Cause.SWITCHING for each in plausible
        ):
            return None
        lines = [
            ((int(branches[each.elements[0]]),), each.score)
            for each in found
            if each.cause is Cause.SWITCHING
        ]
        return belief.rules.event(
            belief.model,
            lines,
            [rows for rows, _ in lines[1 : len(plausible)]],
            onset_frame=self.event.onset_frame,
            frame=belief.history.frame(now),
        )
