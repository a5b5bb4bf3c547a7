"""Follows one stream: which test watches each frame, and what each finding changes.

The paper's quickest-change test watches while the grid is quiet. If the stream is a series of power flows,
an `OutageTest` names the line after each alarm. Otherwise the readings' jumps are grouped into an `Episode`,
and a `Diagnosis` finds their cause.
"""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable
from dataclasses import replace
from itertools import takewhile
from typing import TYPE_CHECKING

import numpy as np

from gridlane import _core
from gridlane._base.types import Bools, Floats, Ints
from gridlane.detection.findings import Disturbance, OutageEvent, Rules
from gridlane.detection.model import AngleModel
from gridlane.detection.steady.outage_test import Decision, OutageTest
from gridlane.detection.steady.steadiness import is_steady
from gridlane.detection.stream.history import ANGLE, LAG, SETTLING, History
from gridlane.detection.swing.diagnosis import FRAMES_AFTER, Diagnosis
from gridlane.detection.swing.episode import Episode, sags
from gridlane.detection.swing.pre_event import MEAN_FRAMES, PreEventState, TrackedTopology
from gridlane.detection.swing.region import BaseCase
from gridlane.detection.swing.review import OpenLine

if TYPE_CHECKING:
    from gridlane._core.detection import Alarm

_DISTURBANCES_KEPT = 1000
_REPEATS_UNTIL_LASTING = 5
_PAUSE = 30  # frames for which a swing stops the quickest-change test
_LINES_UNDER_REVIEW = 8


class Tracker:
    def __init__(self, model: AngleModel, case: Callable[[], BaseCase], rules: Rules, block: int) -> None:
        self._history = History(model, rules.rate_hz, block)
        self.topology = TrackedTopology(model, case, self._history, rules)
        self._rules = rules
        self._frames_after = min(max(rules.max_wait_frames - LAG, SETTLING + 2), FRAMES_AFTER)
        self.disturbances: deque[Disturbance] = deque(maxlen=_DISTURBANCES_KEPT)
        self.new_findings: list[OutageEvent | Disturbance] = []
        """The findings since the caller last emptied it."""
        self._tuning = _core.detection.Tuning()
        self._restart_monitor(model)
        self._test: OutageTest | None = None
        self._episode: Episode | None = None
        self._open_lines: dict[int, OpenLine] = {}
        self._repeats = 0
        # Indices of the history: the latest frame, the last one with a known cause, and the end of the
        # quickest-change test's pause.
        self._now = self._explained = self._paused_until = -1
        self._last_swing_frame = -math.inf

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
            if self._test is not None:
                self._test.add(angles[row], int(frames[row]))
                stop = row + 1
            elif self._episode is None and self._now >= self._paused_until:
                scanned = self._monitor.scan(angles[row:stop], frames[row:stop])
                stop, alarm = row + len(scanned), self._monitor.alarm()
                scores[row:stop] = scanned
            earlier, self._now = self._now, first + int(np.searchsorted(kept, stop)) - 1
            if alarm is not None:
                self._handle_alarm(alarm)
            if (test := self._test) is not None:
                self._decide(test, now=False)
                scores[stop - 1] = np.fmax(scores[stop - 1], test.score)
            if self._now > earlier:
                self._follow_jumps()
                self._review_due_line()
            row = stop
        return scores

    def flush(self) -> None:
        if self._test is not None:
            self._decide(self._test, now=True)
        if self._episode is not None:
            self._diagnose(self._episode, self._now + 1)

    def _next_due(self, flagged: Ints) -> int:
        """The next index at which a jump, a review or the end of a pause interrupts the monitor's scan."""
        if self._episode is not None:
            return self._now + 1
        dues = [line.due for line in self._open_lines.values()]
        dues += [self._paused_until] if self._paused_until > self._now else []
        dues += flagged[np.searchsorted(flagged, self._now + 1) :][:1].tolist()
        return max(self._now + 1, min(dues, default=self._history.length))

    def _restart_monitor(self, model: AngleModel) -> None:
        self.topology.model = model
        self._monitor = _core.detection.Monitor(
            model.estimator, model.pmu_angles, self._rules.threshold, self._rules.memory_frames, self._tuning
        )

    def _handle_alarm(self, alarm: Alarm) -> None:
        history, now, model = self._history, self._now, self.topology.model
        steady = is_steady(model, history, now)
        # The jumps of the last frames are not known yet, and a fault may lie among them.
        quiet = max(now - LAG - 1, self._explained, 0)
        if steady and not any(sags(history, quiet, index) for index in range(quiet + 1, now + 1)):
            self._test = OutageTest(
                model,
                alarm,
                self._rules,
                list(self._open_lines),
                history.reporting(now),
                self.topology.shifted_channels,
                self._drifting_channels(int(alarm.frames[-1])),
            )
            return
        # An alarm after a long quiet stretch is diagnosed even if its jump is as small as noise.
        if steady or alarm.frames[-1] - self._last_swing_frame > self._rules.memory_frames:
            self._open_episode(max(history.index(int(alarm.frames[0]), now), now - MEAN_FRAMES), now)
        self._last_swing_frame = int(alarm.frames[-1])
        self._paused_until = now + (0 if steady else _PAUSE)
        self._monitor.rebase(alarm.baseline, alarm.baseline_variance if steady else math.inf)

    def _drifting_channels(self, frame: int) -> Bools:
        """Those of a clock whose error was found within the baseline's memory."""
        model, since = self.topology.model, frame - self._rules.memory_frames
        recent = takewhile(lambda item: item.frame > since, reversed(self.disturbances))
        buses = next((item.buses for item in recent if item.kind == "pmu_jump"), ())
        return np.isin(model.net.bus_ids[model.settings.pmu_rows], buses)

    def _decide(self, test: OutageTest, *, now: bool) -> None:
        if (decision := test.decide(now=now)) is None:
            return
        self._test, self._tuning = None, test.alarm.tuning
        if isinstance(decision.finding, Disturbance):
            self._note_no_outage(decision.finding, decision)
            return
        self._explained = self._now
        self._switch(decision.finding, decision.model)
        self._monitor.rebase(decision.baseline, decision.baseline_variance)

    def _note_no_outage(self, disturbance: Disturbance, decision: Decision) -> None:
        """A disturbance that comes back frame after frame is one lasting change: the baseline starts anew."""
        if self._repeats and disturbance.frame - self.disturbances[-1].frame <= 4 * _REPEATS_UNTIL_LASTING:
            self._repeats += 1
        elif decision.unexplained:
            first = max(self._history.index(disturbance.frame, self._now), self._now - FRAMES_AFTER)
            self._open_episode(first, self._now, unexplained=True)
        else:
            self._repeats = 1
            self._note(disturbance)
        if self._episode is None:
            self._explained = self._now
        lasting = self._repeats >= _REPEATS_UNTIL_LASTING
        self._monitor.rebase(decision.baseline, math.inf if lasting else decision.baseline_variance)

    def _open_episode(self, first: int, last: int, *, unexplained: bool = False) -> None:
        floor = max(self._explained, 0)
        if last > floor:
            self._episode = Episode(max(first, floor + 1), last, floor, unexplained)

    def _follow_jumps(self) -> None:
        history, index = self._history, self._now - LAG
        if (episode := self._episode) is not None:
            if episode.is_ended_by(history, index):
                self._diagnose(episode, index)
                self._open_episode(index, index)
            elif episode.is_complete(history, index, self._frames_after):
                self._diagnose(episode, index + 1)
        elif index > max(self._explained, 0) and history.is_jump(index):
            watched = index > self._paused_until and is_steady(self.topology.model, history, index)
            if not watched or sags(history, index - 1, index):
                self._open_episode(index, index)
                if self._test is not None:
                    self._monitor.rebase(self._test.alarm.baseline, math.inf)
                    self._test = None

    def _diagnose(self, episode: Episode, stop: int) -> None:
        """Ends the episode before the index `stop`, and applies what its diagnosis finds."""
        history, now = self._history, self._now
        self._episode, self._explained, self._paused_until = None, stop - 1, max(self._paused_until, now)
        if not (jumps := episode.jumps(history, min(stop - 1, now - LAG))):
            return
        if history.frame(jumps[0]) - history.frame(jumps[0] - 1) > self._rules.memory_frames * history.stride:
            return
        certain = (
            episode.unexplained or history.scores(episode.first, stop).max() > 2 * history.least_jump_score
        )
        diagnosis = Diagnosis(self.topology, jumps, stop, now, certain=bool(certain))
        transient, lasting = diagnosis.findings()
        for disturbance in transient:
            self._note(disturbance)
        for finding in lasting:
            if isinstance(finding, OutageEvent):
                self._switch(finding, self.topology.model.switched(finding.branches), diagnosis.pre_event)
            elif len(lasting) > 1 or not self._recloses(finding, diagnosis.pre_event, jumps[-1], stop):
                self._note(finding)
                self._restart_monitor(self.topology.model)
        if transient or lasting:
            self._last_swing_frame = history.frame(now)

    def _recloses(self, disturbance: Disturbance, pre_event: PreEventState, onset: int, stop: int) -> bool:
        """Tests whether the disturbance was the reclosing of an open line nearby, and if so reports that.

        The diagnosis misses a reclosing whose jump is small, or that brings dead buses back.
        """
        for line in reversed(self._open_lines.values()):
            if not np.isin(self.topology.case().ends[line.branch], pre_event.region.buses).any():
                continue
            in_service = line.review(self.topology, min(onset + SETTLING, stop - 1), stop, self._now)
            if in_service is not None and in_service.actual_trip is None:
                model, ranking = self.topology.model, [((line.branch,), in_service.score)]
                frame = self._history.frame(self._now)
                event = self._rules.event(model, ranking, [], onset_frame=disturbance.frame, frame=frame)
                self._switch(event, model.switched(event.branches))
                return True
        return False

    def _review_due_line(self) -> None:
        history, stop = self._history, self._now + 1 - LAG
        line = next((line for line in self._open_lines.values() if line.due <= self._now), None)
        if line is None or self._episode is not None or self._test is not None:
            return
        start = stop - MEAN_FRAMES
        if (history.scores(start - SETTLING, stop) > history.least_jump_score).any():
            return
        if (in_service := line.review(self.topology, start, stop, self._now)) is None:
            return
        del self._open_lines[line.branch]
        self._note(self._rules.disturbance("correction", history.frame(self._now), branches=(line.branch,)))
        self._restart_monitor(self.topology.model.switched([line.branch]))
        self._paused_until = max(self._paused_until, self._now)
        if (event := in_service.actual_trip) is not None:
            self._switch(event, self.topology.model.switched(event.branches), line.pre_event)

    def _switch(self, event: OutageEvent, model: AngleModel, pre_event: PreEventState | None = None) -> None:
        """Reports the event and goes on with `model`. A tripped line is kept for review."""
        alternatives: list[tuple[int, ...]] = []
        for branch in event.branches:
            if event.kind == "reclose" and (line := self._open_lines.pop(branch, None)) is not None:
                alternatives += line.event.indistinguishable
            elif event.kind == "trip" and (onset := self._history.index(event.onset_frame, self._now)) > 0:
                if pre_event is None and self._history.frame(onset - 1) >= event.onset_frame:
                    continue  # the frames before it are gone
                before = pre_event or self.topology.pre_event(
                    self.topology.case().ends[branch], onset, self._now
                )
                self._open_lines[branch] = OpenLine(branch, event, before, self._now)
        self._open_lines = dict(list(self._open_lines.items())[-_LINES_UNDER_REVIEW:])
        # If the trip may have been another line's, so may its reclosing.
        alike = tuple(sorted({*event.indistinguishable, *alternatives}))
        self.new_findings.append(
            replace(event, indistinguishable=alike, islanding=model.islands > self.topology.model.islands)
        )
        self._restart_monitor(model)

    def _note(self, disturbance: Disturbance) -> None:
        self.disturbances.append(disturbance)
        self.new_findings.append(disturbance)
        if disturbance.bus is not None:
            model = self.topology.model
            rows = model.net.bus_rows(disturbance.buses)
            if disturbance.kind == "pmu_jump":
                self.topology.shifted_channels += np.flatnonzero(
                    np.isin(model.settings.pmu_rows, rows)
                ).tolist()
            elif disturbance.kind in ("generator_trip", "load_step"):
                self.topology.changed_buses.append(int(rows[0]))
