"""The streaming detector."""

from __future__ import annotations

import threading
from collections.abc import Mapping
from functools import cache, partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from gridlane._base.arguments import choice, count, positive, reporter
from gridlane._base.errors import InputError, listed, warn
from gridlane._base.types import Floats, Ints, Progress
from gridlane.detection.findings import Disturbance, OutageEvent, Rules
from gridlane.detection.model import AngleModel, coverage_table
from gridlane.detection.plots import traces_of
from gridlane.detection.result import DetectionReport
from gridlane.detection.settings import alarm_threshold, frames_of, make_settings, radians_per
from gridlane.detection.stream.screening import Screening, require_per_unit
from gridlane.detection.swing.region import BaseCase
from gridlane.detection.tracker import Tracker
from gridlane.network import Network
from gridlane.network.names import branch_name, bus_name

if TYPE_CHECKING:
    import pandas as pd
    from numpy.typing import ArrayLike

_BUS_FRAMES_PER_CALL = 100_000  # Ctrl-C is reporting between calls to the core
_LARGEST_BLOCK = 1000


class _Stream(NamedTuple):
    angles: Floats
    vm_pu: Floats | None
    to_radians: float


class OutageDetector:
    """Names the lines that open and close in a stream of PMU voltages, and tells other events from them.

    `pmu_buses` gives the bus of each column of the stream; None means every bus, in the file's order.
    `injection_std_mw` and `reactive_std_mvar` are the fluctuation from frame to frame: one number, one per
    bus, or a mapping from bus numbers. `angle_noise_deg` is one number or one per PMU. The mean time between
    false alarms is at least `false_alarm_interval_s`.

    `model` is "ac" or "dc". Each frame is compared with the mean of about `memory_frames` earlier ones. While
    several lines fit an alarm, the report waits up to `max_wait_frames` from the onset; in a grid that swings
    it always waits 7 to 13 frames. `search` is "scan", "spider", or "auto" for whichever is cheaper.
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
            count("memory_frames", memory_frames, least=2),
            count("max_wait_frames", max_wait_frames, least=0),
            choice("search", search, ("auto", "scan", "spider")),
            count("seed", seed, least=0),
        )
        self._initial = AngleModel(net, settings)
        self._case = cache(partial(BaseCase, self._initial))
        self._block = int(np.clip(_BUS_FRAMES_PER_CALL // len(net.bus), 1, _LARGEST_BLOCK))
        self._lock = threading.RLock()
        self.reset()

    @property
    def network(self) -> Network:
        """The network after the trips and reclosings that have been found."""
        return self._tracker.topology.model.net

    @property
    def pmu_buses(self) -> Ints:
        return self._initial.net.bus_ids[self._initial.settings.pmu_rows]

    @property
    def threshold(self) -> float:
        return self._rules.threshold

    @property
    def disturbances(self) -> tuple[Disturbance, ...]:
        """The latest thousand faults, generator trips, load steps, jumps of a PMU and corrections."""
        return tuple(self._tracker.disturbances)

    def reset(self) -> None:
        """Forget all frames, and return to the network as it was given."""
        with self._lock:
            self._screening = Screening(self._initial, self._rules.rate_hz)
            self._tracker = Tracker(self._initial, self._case, self._rules, self._block)

    def process(
        self,
        angles_deg: ArrayLike,
        vm_pu: ArrayLike | None = None,
        *,
        times_s: ArrayLike | None = None,
        unit: str = "deg",
        progress: Progress | None = None,
    ) -> list[OutageEvent]:
        """Take the next frames, of shape (frames, PMUs), and return the switchings that they confirm.

        The magnitudes are optional. A table goes by the bus numbers in its headings. NaN marks a missing
        reading. A dropped frame is a row of NaN, or a gap in `times_s`, and keeps its number. With
        `unit="rad"` the angles are in radians.
        """
        with self._lock:
            self._run(self._checked(angles_deg, vm_pu, unit), times_s, progress)
            return self._take_findings()[0]

    def flush(self) -> list[OutageEvent]:
        """At the end of a stream: decide on an alarm that is still waiting for frames."""
        with self._lock:
            self._tracker.flush()
            return self._take_findings()[0]

    def analyze(
        self,
        angles_deg: ArrayLike,
        vm_pu: ArrayLike | None = None,
        *,
        times_s: ArrayLike | None = None,
        unit: str = "deg",
        progress: Progress | None = None,
    ) -> DetectionReport:
        """Reset, process one whole recording, and return its findings with the scores of its frames."""
        with self._lock:
            stream = self._checked(angles_deg, vm_pu, unit)
            self.reset()
            coverage = self.coverage()
            frames, scores = self._run(stream, times_s, progress)
            self._tracker.flush()
            events, notes = self._take_findings()
            named = [bus for event in events for ends in event.buses for bus in ends]
            named += [bus for item in self.disturbances for bus in item.buses]
            traces = traces_of(stream.angles, stream.to_radians, stream.vm_pu, self.pmu_buses, named)
            rate_hz = self._rules.rate_hz
            return DetectionReport(
                events=tuple(events),
                disturbances=self.disturbances,
                times_s=frames / rate_hz,
                scores=scores,
                threshold=self.threshold,
                coverage=coverage,
                warnings=tuple(notes),
                _traces=traces,
                _rate_hz=rate_hz,
            )

    def coverage(self) -> pd.DataFrame:
        """For each branch, whether these PMUs can name its outage, and its parallel twins."""
        with self._lock:
            return coverage_table(self._tracker.topology.model, self.threshold)

    def __repr__(self) -> str:
        return (
            f"<OutageDetector on {self.network.name}: {len(self.pmu_buses):,} PMUs, "
            f"threshold {self.threshold:.1f}, at frame {self._screening.next_frame:,}>"
        )

    def _checked(self, angles_deg: ArrayLike, vm_pu: ArrayLike | None, unit: str) -> _Stream:
        net, rows = self._initial.net, self._initial.settings.pmu_rows
        angles = frames_of("the angles", angles_deg, net, rows)
        if vm_pu is None:
            return _Stream(angles, None, radians_per(unit))
        magnitudes = frames_of("vm_pu", vm_pu, net, rows, fill=np.nan)
        if len(magnitudes) != len(angles):
            raise InputError(f"vm_pu has {len(magnitudes):,} frames, but the angles have {len(angles):,}")
        require_per_unit(magnitudes)
        return _Stream(angles, magnitudes, radians_per(unit))

    def _run(
        self, stream: _Stream, times_s: ArrayLike | None, progress: Progress | None
    ) -> tuple[Ints, Floats]:
        """Feeds the stream to the tracker in blocks. Returns each frame's number and score."""
        report = reporter(progress, len(stream.angles))
        frames = self._screening.number(len(stream.angles), times_s)
        scores = np.empty(len(frames))
        for start in range(0, len(frames), self._block):
            rows = slice(start, start + self._block)
            vm_pu = None if stream.vm_pu is None else stream.vm_pu[rows]
            readings = self._screening.readings(stream.angles[rows] * stream.to_radians, vm_pu, frames[rows])
            scores[rows] = self._tracker.feed(readings, frames[rows])
            if report is not None:
                report(start + len(readings))
        return frames, scores

    def _take_findings(self) -> tuple[list[OutageEvent], list[str]]:
        """Returns the events and the warnings since the last call, and issues those warnings."""
        net, notes = self._initial.net, self._screening.take_notes()
        new_findings, self._tracker.new_findings = self._tracker.new_findings, []
        jumped = set()
        for item in new_findings:
            if item.kind == "correction":
                notes.append(
                    f"{branch_name(net, item.branches[0])} was reported out, but is in service by frame "
                    f"{item.frame:,}; it is back in the model"
                )
            elif isinstance(item, Disturbance) and item.kind == "pmu_jump" and item.bus not in jumped:
                jumped.add(item.bus)
                pmus = listed(bus_name(net, row) for row in net.bus_rows(item.buses))
                notes.append(
                    f"the PMUs at {pmus} move together from frame {item.frame:,}; check their clock"
                    if item.same_clock
                    else f"the PMU at {pmus} jumps alone at frame {item.frame:,}; check its clock"
                )
        for note in notes:
            warn(note)
        return [item for item in new_findings if isinstance(item, OutageEvent)], notes
