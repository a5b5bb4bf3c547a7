"""The user's frames, checked, numbered, and cleared of readings that cannot be right."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from gridlane import _core
from gridlane._base.arguments import floats
from gridlane._base.errors import InputError, listed
from gridlane._base.types import Bools, Floats, Ints
from gridlane.detection.model import AngleModel
from gridlane.detection.settings import LEAST_NOISE_DEG
from gridlane.detection.stream.history import ANGLE, MAGNITUDE
from gridlane.network.names import bus_name

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

_LIVE_PU = 0.01, 2.0  # a PMU at a dead bus, or one that fills its gaps with zeros, reads less
_LARGEST_ANGLE = 1e9  # radians; a larger number has no digits left for the phase


class Screening:
    """Each kind of bad data is reported once for each PMU, through `take_notes`."""

    def __init__(self, model: AngleModel, rate_hz: float) -> None:
        self._net, self._rows, self._rate_hz = model.net, model.settings.pmu_rows, rate_hz
        noiseless = model.settings.weights >= np.radians(1.01 * LEAST_NOISE_DEG) ** -2
        self._stuck_watch = _core.detection.StuckWatch(
            noiseless | (model.reference[self._rows] == self._rows)
        )
        self.next_frame = 0
        self._last_time_s: float | None = None
        self._last_frame = -1
        self._unreported = {"missing": model.live[self._rows], "stuck": model.live[self._rows]}
        self._dropped_reported = False
        self._has_magnitude = np.zeros(len(self._rows), bool)
        self._bad_data: dict[str, list[tuple[int, int]]] = {"missing": [], "stuck": []}
        self._dropped: list[int] = []

    def number(self, length: int, times_s: ArrayLike | None) -> Ints:
        """The frames' numbers. Each step is rounded alone, so that a clock's drift never drops a frame."""
        steps = np.ones(length, np.int64)
        if times_s is not None:
            times = np.atleast_1d(floats("times_s", times_s))
            if times.shape != (length,) or not (abs(times) < 1e12).all():
                raise InputError(
                    f"times_s must hold one finite time in seconds for each of the {length} frames"
                )
            if length:
                period = 1 / self._rate_hz
                before = times[0] - period if self._last_time_s is None else self._last_time_s
                gaps = np.diff(times, prepend=before)
                steps = np.rint(gaps / period).astype(np.int64)
                if steps.min() < 1:
                    row = int(np.argmax(steps < 1))
                    raise InputError(
                        f"times_s[{row}] lies {gaps[row]:.6g} s after the frame before it, but at "
                        f"rate_hz={self._rate_hz:g} frames are {period:.6g} s apart"
                    )
                self._last_time_s = float(times[-1])
        elif self._last_time_s is not None:
            self._last_time_s += length / self._rate_hz
        frames = self.next_frame - 1 + np.cumsum(steps)
        self.next_frame += int(steps.sum())
        return frames

    def readings(self, angles: Floats, vm_pu: Floats | None, frames: Ints) -> Floats:
        """Pairs (angle in radians, ln |V|) of shape (frames, PMUs, 2), NaN where missing or stuck."""
        readings = np.full((*angles.shape, 2), np.nan)
        read = abs(angles) < _LARGEST_ANGLE
        lacking = ~read
        if vm_pu is not None:
            live = (_LIVE_PU[0] < vm_pu) & (vm_pu < _LIVE_PU[1])
            read &= ~(vm_pu <= _LIVE_PU[0])
            np.log(vm_pu, out=readings[:, :, MAGNITUDE], where=live)
            expected = np.logical_or.accumulate(~np.isnan(vm_pu)) | self._has_magnitude
            self._has_magnitude = expected[-1]
            lacking = ~read | (expected & ~live)
        np.copyto(readings[:, :, ANGLE], angles, where=read)

        sticking = self._stuck_watch.scan(readings)
        if sticking.suspect.any():
            readings[sticking.suspect] = np.nan
            self._record("stuck", sticking.stuck[:, :, ANGLE] | sticking.stuck[:, :, MAGNITUDE], frames)
        came = np.count_nonzero(read, axis=1) > 0
        self._record("missing", lacking & came[:, None], frames)
        if not self._dropped_reported:
            steps = np.diff(frames, prepend=self._last_frame)
            self._dropped += (frames - steps + 1)[~came | (steps > 1)][:1].tolist()
            self._dropped_reported, self._last_frame = bool(self._dropped), int(frames[-1])
        return readings

    def take_notes(self) -> list[str]:
        """Messages about the bad data that has begun since the last call."""
        notes = [f"frames are dropped for all PMUs, first at frame {frame:,}" for frame in self._dropped]
        self._dropped = []
        for kind, words in (
            ("missing", "readings are missing from"),
            ("stuck", "readings are stuck, and left out, in"),
        ):
            if found := self._bad_data[kind]:
                named = (
                    f"{bus_name(self._net, self._rows[channel])} at frame {frame:,}"
                    for frame, channel in sorted(found)
                )
                notes.append(f"{words} the PMU{'s' * (len(found) > 1)} at {listed(named, 10)}")
                found.clear()
        return notes

    def _record(self, kind: str, affected: Bools, frames: Ints) -> None:
        channels = np.flatnonzero(affected.any(0) & self._unreported[kind])
        if len(channels):
            self._unreported[kind][channels] = False
            self._bad_data[kind] += zip(
                frames[affected[:, channels].argmax(0)].tolist(), channels.tolist(), strict=True
            )


def require_per_unit(vm_pu: Floats) -> None:
    read = vm_pu[vm_pu > 0]
    if 2 * np.count_nonzero(read >= _LIVE_PU[1]) > len(read):
        raise InputError(
            f"vm_pu must be in per unit, but its median is {np.median(read):.6g}; divide it by the base kV"
        )
