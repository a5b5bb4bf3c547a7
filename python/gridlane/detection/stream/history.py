"""The latest frames, their jumps, and the means of stretches of them.

A reading is a pair: the angle in radians, and the logarithm of the magnitude. Either may be NaN.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gridlane import _core
from gridlane._base.types import Bools, Floats, Ints
from gridlane.detection.model import AngleModel

ANGLE, MAGNITUDE = 0, 1
LAG = _core.detection.JumpMeter.lag
SETTLING = 2  # frames after a jump in which the machines' damper windings still act
_LOOK_BACK, _RECENT, _KEPT = 80, 48, 144
_RATE_HZ = 30.0
_FRAMES_PER_FALSE_JUMP = 1000  # sets the threshold of a jump; a false one costs only a diagnosis
_LEAST_MAGNITUDE_NOISE, _USUAL_MAGNITUDE_NOISE = 1e-4, 1e-3
_LONGEST_FILLED_GAP = 3


class History:
    """A faster stream is thinned to about 30 frames a second. An index counts the frames that are kept."""

    def __init__(self, model: AngleModel, rate_hz: float, block: int) -> None:
        """Up to `block` frames may be added ahead of the one that is being judged."""
        angle_weights = model.settings.weights
        least_noise = np.column_stack(
            [angle_weights**-0.5, np.full(len(angle_weights), _LEAST_MAGNITUDE_NOISE)]
        )
        self._meter = _core.detection.JumpMeter(least_noise, model.neighbouring_pmus)
        self.stride = max(1, round(rate_hz / _RATE_HZ))
        self.least_jump_score = math.log(
            (least_noise.size + len(model.neighbouring_pmus)) * _FRAMES_PER_FALSE_JUMP
        )
        self.length = 0
        self._capacity = _KEPT + block
        self._readings = np.empty((self._capacity, len(angle_weights), 2))
        self._frames = np.full(self._capacity, -self.stride)
        self._sizes, self._scores = np.zeros((2, self._capacity))

    def extend(self, readings: Floats, frames: Ints) -> Ints:
        """Appends the frames that are left after thinning, and returns their rows."""
        rows = np.flatnonzero(~np.isnan(readings[:, :, ANGLE]).all(1))
        rows = rows[
            np.diff(frames[rows] // self.stride, prepend=self.frame(self.length - 1) // self.stride) > 0
        ]
        if len(rows) < len(frames):
            readings, frames = readings[rows], frames[rows]
        indices = self.length + np.arange(len(rows))
        self._readings[indices % self._capacity], self._frames[indices % self._capacity] = readings, frames
        jumps = self._meter.scan(readings, frames // self.stride)
        # The start of a swing looks like a step between means, so that score is capped below certainty.
        scores = np.maximum(jumps.scores, np.minimum(jumps.step_scores, 1.5 * self.least_jump_score))
        for values, found in ((self._sizes, jumps.sizes), (self._scores, scores)):
            values[indices % self._capacity] = 0
            values[(indices - LAG) % self._capacity] = found
        self.length += len(rows)
        return rows

    def frame(self, index: int) -> int:
        return int(self._frames[index % self._capacity])

    def index(self, frame: int, now: int) -> int:
        """The index of this frame, or of the next one that was kept, among the recent ones up to `now`."""
        first = max(0, now - _RECENT)
        return min(now, first + int(np.searchsorted(self._frames[self._slots(first, now + 1)], frame)))

    def sizes(self, start: int, stop: int) -> Floats:
        """The jumps into these frames, in standard deviations. Each is known `LAG` frames later."""
        return self._sizes[self._slots(start, stop)]

    def scores(self, start: int, stop: int) -> Floats:
        return self._scores[self._slots(start, stop)]

    def reporting(self, now: int) -> Bools:
        """The channels that have reported lately."""
        return np.isfinite(self.readings(max(0, now - _RECENT), now + 1)[:, :, ANGLE]).sum(0) > 0

    def is_jump(self, index: int) -> bool:
        return bool(self._scores[index % self._capacity] > self.least_jump_score)

    def readings(self, start: int, stop: int, channels: Ints | None = None) -> Floats:
        slots = self._slots(start, stop)
        return self._readings[slots] if channels is None else self._readings[np.ix_(slots, channels)]

    def window(self, first: int, now: int, channels: Ints) -> Window:
        """These channels' readings from some seconds before the index `first` up to `now`."""
        start = max(0, first - _LOOK_BACK)
        jumps = self.scores(start, now + 1) > self.least_jump_score
        jumps[max(0, now + 1 - LAG - start) :] = False
        readings = self.readings(start, now + 1, channels)
        return Window(start, _filled(_unwound(readings), jumps), jumps)

    def _slots(self, start: int, stop: int) -> Ints:
        return np.arange(start, stop) % self._capacity


@dataclass(frozen=True)
class Span:
    """A comparison of the `before` frames that precede an event with a range of those that follow it."""

    before: int
    after: range


@dataclass(frozen=True, eq=False)
class Window:
    start: int
    readings: Floats
    jumps: Bools

    def mean(self, start: int, stop: int) -> Floats:
        return self.readings[start - self.start : stop - self.start].mean(0)

    def quiet_before(self, index: int, most: int) -> int:
        """The number of frames between the previous jump and this index, up to `most`."""
        earlier = np.flatnonzero(self.jumps[: index - self.start])
        return min(most, index - self.start - int(earlier.max(initial=0)))

    def quiet_changes(self, span: Span, index: int, most: int = 6) -> Floats:
        """Samples of the change that `span` measures, from stretches before `index` that hold no jump."""
        found: list[Floats] = []
        moment = index - span.after.stop
        while moment - span.before >= self.start and len(found) < most:
            if self._settling[
                moment - span.before - self.start : moment + span.after.stop - self.start
            ].any():
                moment -= 1
                continue
            after = self.mean(moment + span.after.start, moment + span.after.stop)
            found.append(difference(after, self.mean(moment - span.before, moment)))
            moment -= 4
        return np.array(found).reshape(-1, *self.readings.shape[1:])

    @cached_property
    def white_noise(self) -> Floats:
        """Each series' variance of white noise, from third differences, which leave little of a swing."""
        quiet = np.convolve(self._settling, np.ones(4))[3:-3] == 0
        thirds = np.diff(self.readings, 3, axis=0)[quiet]
        thirds[:, :, ANGLE] -= mean_of_known(thirds[:, :, ANGLE], 1)[:, None]
        variance = mean_of_known(thirds**2, 0) / 20
        known = (np.isfinite(thirds).sum(0) >= 8)[:, MAGNITUDE]
        usual = np.median(variance[known, MAGNITUDE]) if known.any() else _USUAL_MAGNITUDE_NOISE**2
        variance[:, MAGNITUDE] = np.fmax(variance[:, MAGNITUDE], max(usual, _LEAST_MAGNITUDE_NOISE**2))
        return np.nan_to_num(variance)

    @cached_property
    def _settling(self) -> Bools:
        return np.convolve(self.jumps, np.ones(SETTLING))[: len(self.jumps)] > 0


def wrapped(angles: Floats) -> Floats:
    return angles - 2 * np.pi * np.rint(angles / (2 * np.pi))


def mean_of_known(values: Floats, axis: int) -> Floats:
    """As `np.nanmean`, without its warning where all values are NaN."""
    counts = np.isfinite(values).sum(axis)
    return np.nansum(values, axis) / np.where(counts > 0, counts, np.nan)


def difference(after: Floats, before: Floats) -> Floats:
    """The change between two sets of readings, less the rotation that all angles share."""
    change = after - before
    if (read := np.isfinite(change[:, ANGLE])).any():
        angles = wrapped(change[read, ANGLE] - np.angle(np.exp(1j * change[read, ANGLE]).sum()))
        change[read, ANGLE] = angles - np.median(angles)
    return change


def _unwound(readings: Floats) -> Floats:
    """Unwraps the angles, and measures them from the channel with the fewest gaps."""
    angles = readings[:, :, ANGLE]
    angles -= angles[:, [np.isnan(angles).sum(0).argmin()]]
    origin = angles[np.isfinite(angles).argmax(0), np.arange(angles.shape[1])]
    angles[:] = origin + wrapped(angles - origin)
    return readings


def _filled(readings: Floats, jumps: Bools) -> Floats:
    """Short gaps are bridged by straight lines, unless a jump lies in them."""
    missing = np.isnan(readings)
    gappy = missing.any(0) & ~missing.all(0)
    series, rows = readings[:, gappy], np.arange(len(readings))[:, None]
    earlier = np.maximum.accumulate(np.where(missing[:, gappy], 0, rows))
    later = np.minimum.accumulate(np.where(missing[:, gappy], len(rows) - 1, rows)[::-1])[::-1]
    low, high = (np.take_along_axis(series, ends, 0) for ends in (earlier, later))
    stretch = np.cumsum(jumps)
    bridged = (stretch[earlier] == stretch[later]) & (later - earlier <= _LONGEST_FILLED_GAP + 1)
    line = low + (high - low) * (rows - earlier) / np.maximum(later - earlier, 1)
    readings[:, gappy] = np.where(bridged, line, series)
    return readings
