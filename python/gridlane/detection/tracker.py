"""Follows one stream: which test watches each frame, and what each finding changes.

The paper's quickest-change test watches while the grid is calm. If the stream is a series of power flows, an
`Inquiry` takes up its alarms. Otherwise the jumps are gathered into an `Episode`, which a `Diagnosis`
explains.
"""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from gridlane import _core
from gridlane._types import Floats, Ints
from gridlane.detection.belief import MEAN_FRAMES, Belief
from gridlane.detection.diagnosis import FRAMES_AFTER, Diagnosis
from gridlane.detection.episode import Episode, sags
from gridlane.detection.events import Disturbance, OutageEvent
from gridlane.detection.history import ANGLE, LAG, SETTLING, History
from gridlane.detection.inquiry import Inquiry, Verdict
from gridlane.detection.model import AngleModel
from gridlane.detection.prelude import Prelude
from gridlane.detection.region import Case
from gridlane.detection.review import OpenLine
from gridlane.detection.rules import Rules
from gridlane.detection.steadiness import is_steady

if TYPE_CHECKING:
    from gridlane._core.detection import Alarm

_DISTURBANCES_KEPT = 1000
_DISMISSALS_UNTIL_LASTING = 5
_REST = 30  # frames for which a swing stops the quickest-change test
_LINES_UNDER_REVIEW = 8


class Tracker:
    def __init__(self, model: AngleModel, case: Callable[[], Case], rules: Rules, block: int) -> None:
        self._history = History(model, rules.rate_hz, block)
        self.belief = Belief(model, case, self._history, rules)
        self._rules = rules
        self._frames_after = min(max(rules.max_wait_frames - LAG, SETTLING + 2), FRAMES_AFTER)
        self.disturbances: deque[Disturbance] = deque(maxlen=_DISTURBANCES_KEPT)
        self.news: list[OutageEvent | Disturbance] = []
        """The findings since the caller last emptied it."""
        self._tuning = _core.detection.Tuning()
        self._watch(model)
        self._inquiry: Inquiry | None = None
        self._episode: Episode | None = None
        self._open_lines: dict[int, OpenLine] = {}
        self._dismissals = 0
        # Indices of the history: the latest frame, the latest explained, and the latest without the test.
        self._now = self._explained = self._rested = -1
        self._restless_frame = -math.inf

    def feed(self, readings: Floats, frames: Ints) -> Floats:
        """Takes at most a block of frames, and returns their scores."""
        first = self._history.length
        kept = self._history.extend(readings, frames)
        flagged = first + np.flatnonzero(
            self._history.scores(first - LAG, self._history.length - LAG) > self._history.least_jump_score
        )
        angles, scores = np.ascontiguousarray(readings[:, :, ANGLE]), np.full(len(frames), np.nan)
        row = 0
        while row < len(frames):
            due = self._next_due(flagged) - first
            stop = int(kept[due]) + 1 if due < len(kept) else len(frames)
            alarm = None
            if self._inquiry is not None:
                self._inquiry.add(angles[row], int(frames[row]))
                stop = row + 1
            elif self._episode is None and self._now >= self._rested:
                scanned = self._monitor.scan(angles[row:stop], frames[row:stop])
                stop, alarm = row + len(scanned), self._monitor.alarm()
                scores[row:stop] = scanned
            earlier, self._now = self._now, first + int(np.searchsorted(kept, stop)) - 1
            if alarm is not None:
                self._take_up(alarm)
            if (inquiry := self._inquiry) is not None:
                self._settle(inquiry, now=False)
                scores[stop - 1] = np.fmax(scores[stop - 1], inquiry.score)
            if self._now > earlier:
                self._follow_jumps()
                self._review_due_line()
            row = stop
        return scores

    def flush(self) -> None:
        if self._inquiry is not None:
            self._settle(self._inquiry, now=True)
        if self._episode is not None:
            self._conclude(self._episode, self._now + 1)

    def _next_due(self, flagged: Ints) -> int:
        """The next index at which more than the quickest-change test has work."""
        if self._episode is not None:
            return self._now + 1
        dues = [line.due for line in self._open_lines.values()]
        dues += [self._rested] if self._rested > self._now else []
        dues += flagged[np.searchsorted(flagged, self._now + 1) :][:1].tolist()
        return max(self._now + 1, min(dues, default=self._history.length))

    def _watch(self, model: AngleModel) -> None:
        self.belief.model = model
        self._monitor = _core.detection.Monitor(
            model.estimator, model.pmu_angles, self._rules.threshold, self._rules.memory_frames, self._tuning
        )

    def _take_up(self, alarm: Alarm) -> None:
        history, now, model = self._history, self._now, self.belief.model
        steady = is_steady(model, history, now)
        # The jumps of the last frames are not known yet, and a fault may lie among them.
        calm = max(now - LAG - 1, self._explained, 0)
        if steady and not any(sags(history, calm, index) for index in range(calm + 1, now + 1)):
            self._inquiry = Inquiry(model, alarm, self._rules, list(self._open_lines), history.heard(now))
            return
        # After a calm, even a jump that noise might have made is worth a look.
        if steady or alarm.frames[-1] - self._restless_frame > self._rules.memory_frames:
            self._open_episode(max(history.index(int(alarm.frames[0]), now), now - MEAN_FRAMES), now)
        self._restless_frame = int(alarm.frames[-1])
        self._rested = now + (0 if steady else _REST)
        self._monitor.rebase(alarm.baseline, alarm.baseline_variance if steady else math.inf)

    def _settle(self, inquiry: Inquiry, *, now: bool) -> None:
        if (verdict := inquiry.verdict(now=now)) is None:
            return
        self._inquiry, self._tuning = None, inquiry.alarm.tuning
        if isinstance(verdict.finding, Disturbance):
            self._dismiss(verdict.finding, verdict)
            return
        self._explained = self._now
        self._switch(verdict.finding, verdict.model)
        self._monitor.rebase(verdict.baseline, verdict.baseline_variance)

    def _dismiss(self, disturbance: Disturbance, verdict: Verdict) -> None:
        """A disturbance that comes back frame after frame is one lasting change: the baseline starts anew."""
        if (
            self._dismissals
            and disturbance.frame - self.disturbances[-1].frame <= 4 * _DISMISSALS_UNTIL_LASTING
        ):
            self._dismissals += 1
        elif verdict.puzzling:
            first = max(self._history.index(disturbance.frame, self._now), self._now - FRAMES_AFTER)
            self._open_episode(first, self._now, unexplained=True)
        else:
            self._dismissals = 1
            self._note(disturbance)
        if self._episode is None:
            self._explained = self._now
        lasting = self._dismissals >= _DISMISSALS_UNTIL_LASTING
        self._monitor.rebase(verdict.baseline, math.inf if lasting else verdict.baseline_variance)

    def _open_episode(self, first: int, last: int, *, unexplained: bool = False) -> None:
        floor = max(self._explained, 0)
        if last > floor:
            self._episode = Episode(max(first, floor + 1), last, floor, unexplained)

    def _follow_jumps(self) -> None:
        history, index = self._history, self._now - LAG
        if (episode := self._episode) is not None:
            if episode.is_ended_by(history, index):
                self._conclude(episode, index)
                self._open_episode(index, index)
            elif episode.is_complete(history, index, self._frames_after):
                self._conclude(episode, index + 1)
        elif index > max(self._explained, 0) and history.is_jump(index):
            watched = index > self._rested and is_steady(self.belief.model, history, index)
            if not watched or sags(history, index - 1, index):
                self._open_episode(index, index)
                if self._inquiry is not None:
                    self._monitor.rebase(self._inquiry.alarm.baseline, math.inf)
                    self._inquiry = None

    def _conclude(self, episode: Episode, stop: int) -> None:
        """The frames before `stop` are this episode's."""
        history, now = self._history, self._now
        self._episode, self._explained, self._rested = None, stop - 1, max(self._rested, now)
        if not (jumps := episode.jumps(history, min(stop - 1, now - LAG))):
            return
        if history.frame(jumps[0]) - history.frame(jumps[0] - 1) > self._rules.memory_frames * history.stride:
            return
        sure = episode.unexplained or history.scores(episode.first, stop).max() > 2 * history.least_jump_score
        diagnosis = Diagnosis(self.belief, jumps, stop, now, sure=bool(sure))
        passing, lasting = diagnosis.findings()
        for disturbance in passing:
            self._note(disturbance)
        for finding in lasting:
            if isinstance(finding, OutageEvent):
                self._switch(finding, self.belief.model.switched(finding.branches), diagnosis.prelude)
            elif len(lasting) > 1 or not self._recloses(finding, diagnosis.prelude, jumps[-1], stop):
                self._note(finding)
                self._watch(self.belief.model)
        if passing or lasting:
            self._restless_frame = history.frame(now)

    def _recloses(self, disturbance: Disturbance, prelude: Prelude, onset: int, stop: int) -> bool:
        """A reclosing that its jump does not prove, or that brings dead buses back, shows in a review."""
        for line in reversed(self._open_lines.values()):
            if not np.isin(self.belief.case().ends[line.branch], prelude.region.buses).any():
                continue
            acquittal = line.review(self.belief, min(onset + SETTLING, stop - 1), stop, self._now)
            if acquittal is not None and acquittal.culprit is None:
                model, ranking = self.belief.model, [((line.branch,), acquittal.score)]
                frame = self._history.frame(self._now)
                event = self._rules.event(model, ranking, [], onset_frame=disturbance.frame, frame=frame)
                self._switch(event, model.switched(event.branches))
                return True
        return False

    def _review_due_line(self) -> None:
        history, stop = self._history, self._now + 1 - LAG
        line = next((line for line in self._open_lines.values() if line.due <= self._now), None)
        if line is None or self._episode is not None or self._inquiry is not None:
            return
        start = stop - MEAN_FRAMES
        if (history.scores(start - SETTLING, stop) > history.least_jump_score).any():
            return
        if (acquittal := line.review(self.belief, start, stop, self._now)) is None:
            return
        del self._open_lines[line.branch]
        self._note(self._rules.disturbance("correction", history.frame(self._now), None, (line.branch,)))
        self._watch(self.belief.model.switched([line.branch]))
        self._rested = max(self._rested, self._now)
        if (event := acquittal.culprit) is not None:
            self._switch(event, self.belief.model.switched(event.branches), line.prelude)

    def _switch(self, event: OutageEvent, model: AngleModel, prelude: Prelude | None = None) -> None:
        """`prelude` is made here if the event came without one."""
        doubts: list[tuple[int, ...]] = []
        for branch in event.branches:
            if event.kind == "reclose" and (line := self._open_lines.pop(branch, None)) is not None:
                doubts += line.event.indistinguishable
            elif event.kind == "trip" and (onset := self._history.index(event.onset_frame, self._now)) > 0:
                if prelude is None and self._history.frame(onset - 1) >= event.onset_frame:
                    continue  # the frames before it are gone
                before = prelude or self.belief.prelude(self.belief.case().ends[branch], onset, self._now)
                self._open_lines[branch] = OpenLine(branch, event, before, self._now)
        self._open_lines = dict(list(self._open_lines.items())[-_LINES_UNDER_REVIEW:])
        # If the trip may have been another line's, so may its reclosing.
        alike = tuple(sorted({*event.indistinguishable, *doubts}))
        self.news.append(
            replace(event, indistinguishable=alike, islanding=model.islands > self.belief.model.islands)
        )
        self._watch(model)

    def _note(self, disturbance: Disturbance) -> None:
        self.disturbances.append(disturbance)
        self.news.append(disturbance)
        if disturbance.bus is not None:
            model = self.belief.model
            row = model.net.bus_rows([disturbance.bus])[0]
            if disturbance.cause == "channel":
                self.belief.shifted_channels += np.flatnonzero(model.settings.pmu_rows == row).tolist()
            elif disturbance.cause == "injection":
                self.belief.changed_buses.append(int(row))
