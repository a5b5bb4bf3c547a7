"""The streaming detector."""

from __future__ import annotations

import math
import threading
from collections import deque
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from gridlane import _core
from gridlane._arguments import choice, count, floats, positive, reporter
from gridlane._types import Floats, Ints, Progress
from gridlane.detection.coverage import coverage_table
from gridlane.detection.events import DetectionReport, Disturbance, OutageEvent
from gridlane.detection.inquiry import Inquiry, Rules, Verdict
from gridlane.detection.model import AngleModel
from gridlane.detection.settings import alarm_threshold, frames_of, make_settings, radians_per
from gridlane.errors import InputError
from gridlane.network import Network

if TYPE_CHECKING:
    import pandas as pd
    from numpy.typing import ArrayLike

_BUS_FRAMES_PER_CALL = 100_000  # Ctrl-C is heard between calls to the core
_DISTURBANCES_KEPT = 1000
_DISMISSALS_UNTIL_LASTING = 5


class OutageDetector:
    """Finds and names line outages in a stream of PMU voltage angles.

    `pmu_buses` gives the bus of each column of the stream; None means every bus, in the file's order.
    `injection_std_mw` and `reactive_std_mvar` are the fluctuation from frame to frame: one number, one per
    bus, or a mapping from bus numbers. `angle_noise_deg` is one number or one per PMU. The mean time between
    false alarms is at least `false_alarm_interval_s`.

    `model` is "ac" or "dc". Each frame is compared with the mean of about `memory_frames` earlier ones. While
    several lines fit an alarm, the report waits up to `max_wait_frames` from the onset. `search` is "scan",
    "spider", or "auto" for whichever is cheaper.
    """

    def __init__(
        self,
        net: Network,
        pmu_buses: ArrayLike | None = None,
        *,
        injection_std_mw: ArrayLike | Mapping[int, float] = 3.0,
        angle_noise_deg: ArrayLike = 0.01,
        rate_hz: float = 30.0,
        false_alarm_interval_s: float = 86400.0,
        reactive_std_mvar: ArrayLike | Mapping[int, float] = 0.0,
        model: str = "ac",
        memory_frames: int = 100,
        max_wait_frames: int = 24,
        search: str = "auto",
        seed: int = 0,
    ) -> None:
        settings = make_settings(
            net,
            pmu_buses,
            injection_std_mw,
            angle_noise_deg,
            reactive_std_mvar=reactive_std_mvar,
            model=model,
        )
        self._rules = Rules(
            alarm_threshold(net, rate_hz, false_alarm_interval_s),
            positive("rate_hz", rate_hz),
            count("max_wait_frames", max_wait_frames, least=0),
            choice("search", search, ("auto", "scan", "spider")),
            count("seed", seed, least=0),
        )
        self._memory = count("memory_frames", memory_frames, least=2)
        self._initial = AngleModel(net, settings)
        self._lock = threading.RLock()
        self.reset()

    @property
    def network(self) -> Network:
        """The network without the lines that have been found out."""
        return self._model.net

    @property
    def pmu_buses(self) -> Ints:
        return self._initial.net.bus_ids[self._initial.settings.pmu_rows]

    @property
    def threshold(self) -> float:
        return self._rules.threshold

    @property
    def disturbances(self) -> tuple[Disturbance, ...]:
        """The latest alarms that no outage explained, up to a thousand."""
        return tuple(self._disturbances)

    def reset(self) -> None:
        """Forget all frames, and return to the network as it was given."""
        with self._lock:
            self._watch(self._initial, _core.detection.Tuning())
            self._inquiry: Inquiry | None = None
            self._next_frame = 0
            self._last_time_s: float | None = None
            self._disturbances: deque[Disturbance] = deque(maxlen=_DISTURBANCES_KEPT)
            self._dismissals = 0

    def process(
        self,
        angles_deg: ArrayLike,
        *,
        times_s: ArrayLike | None = None,
        unit: str = "deg",
        progress: Progress | None = None,
    ) -> list[OutageEvent]:
        """Take the next frames, of shape (frames, PMUs), and return the outages that they settle.

        NaN marks a missing reading. A dropped frame is a row of NaN, or a gap in `times_s`, and keeps its
        number. With `unit="rad"` the angles are in radians.
        """
        with self._lock:
            return self._run(angles_deg, times_s, unit, progress)[0]

    def flush(self) -> list[OutageEvent]:
        """At the end of a stream: settle an alarm that is still waiting for frames."""
        with self._lock:
            return self._settle(now=True)

    def analyze(
        self,
        angles_deg: ArrayLike,
        *,
        times_s: ArrayLike | None = None,
        unit: str = "deg",
        progress: Progress | None = None,
    ) -> DetectionReport:
        """Reset, process one whole recording, and return its events with the scores of its frames."""
        with self._lock:
            self.reset()
            coverage = self.coverage()
            events, frames, scores = self._run(angles_deg, times_s, unit, progress)
            events += self.flush()
            times = frames / self._rules.rate_hz
            return DetectionReport(tuple(events), self.disturbances, times, scores, self.threshold, coverage)

    def coverage(self) -> pd.DataFrame:
        """For each branch, whether these PMUs can name its outage, and its parallel twins."""
        with self._lock:
            return coverage_table(self._model, self.threshold)

    def __repr__(self) -> str:
        return (
            f"<OutageDetector on {self.network.name}: {len(self.pmu_buses):,} PMUs, "
            f"threshold {self.threshold:.1f}, at frame {self._next_frame:,}>"
        )

    def _run(
        self, angles: ArrayLike, times_s: ArrayLike | None, unit: str, progress: Progress | None
    ) -> tuple[list[OutageEvent], Ints, Floats]:
        stream = frames_of(angles, len(self._initial.settings.pmu_rows))
        to_radians, report = radians_per(unit), reporter(progress, len(stream))
        frames = self._number(len(stream), times_s)
        block = max(1, _BUS_FRAMES_PER_CALL // len(self.network.bus))
        events: list[OutageEvent] = []
        scores = np.full(len(stream), np.nan)
        row = 0
        while row < len(stream):
            if self._inquiry is None:
                scanned = self._monitor.scan(
                    stream[row : row + block] * to_radians, frames[row : row + block]
                )
                scores[row : row + len(scanned)] = scanned
                row += len(scanned)
                if (alarm := self._monitor.alarm()) is not None:
                    self._inquiry = Inquiry(self._model, alarm, self._rules)
            else:
                self._inquiry.add(stream[row] * to_radians, int(frames[row]))
                row += 1
            if (inquiry := self._inquiry) is not None:
                events += self._settle(now=False)
                scores[row - 1] = np.fmax(scores[row - 1], inquiry.score)
            if report is not None:
                report(row)
        return events, frames, scores

    def _number(self, length: int, times_s: ArrayLike | None) -> Ints:
        """Steps are rounded one by one, so that a clock's slow drift never drops or doubles a frame."""
        steps = np.ones(length, np.int64)
        if times_s is not None:
            times = np.atleast_1d(floats("times_s", times_s))
            if times.shape != (length,) or not (abs(times) < 1e12).all():
                raise InputError(
                    f"times_s must hold one finite time in seconds for each of the {length} frames"
                )
            if length:
                period = 1 / self._rules.rate_hz
                before = times[0] - period if self._last_time_s is None else self._last_time_s
                gaps = np.diff(times, prepend=before)
                steps = np.rint(gaps / period).astype(np.int64)
                if steps.min() < 1:
                    row = int(np.argmax(steps < 1))
                    raise InputError(
                        f"times_s[{row}] lies {gaps[row]:.6g} s after the frame before it, but at "
                        f"rate_hz={self._rules.rate_hz:g} frames are {period:.6g} s apart"
                    )
                self._last_time_s = float(times[-1])
        elif self._last_time_s is not None:
            self._last_time_s += length / self._rules.rate_hz
        frames = self._next_frame - 1 + np.cumsum(steps)
        self._next_frame += int(steps.sum())
        return frames

    def _watch(self, model: AngleModel, tuning: _core.detection.Tuning) -> None:
        self._model = model
        self._monitor = _core.detection.Monitor(
            model.estimator, model.pmu_angles, self.threshold, self._memory, tuning
        )

    def _settle(self, *, now: bool) -> list[OutageEvent]:
        if self._inquiry is None or (verdict := self._inquiry.verdict(now=now)) is None:
            return []
        tuning, self._inquiry = self._inquiry.alarm.tuning, None
        if isinstance(verdict.finding, Disturbance):
            self._dismiss(verdict.finding, verdict)
            return []
        self._watch(verdict.model, tuning)
        self._monitor.rebase(verdict.baseline, verdict.baseline_variance)
        return [verdict.finding]

    def _dismiss(self, disturbance: Disturbance, verdict: Verdict) -> None:
        """A disturbance that comes back frame after frame is one lasting change: the baseline starts anew."""
        if (
            self._dismissals
            and disturbance.frame - self._disturbances[-1].frame <= 4 * _DISMISSALS_UNTIL_LASTING
        ):
            self._dismissals += 1
        else:
            self._dismissals = 1
            self._disturbances.append(disturbance)
        lasting = self._dismissals >= _DISMISSALS_UNTIL_LASTING
        self._monitor.rebase(verdict.baseline, math.inf if lasting else verdict.baseline_variance)
