"""A region in the last frames before some moment: its state, and how restless it was."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gridlane._types import Bools, Floats
from gridlane.detection.equations import MACHINE_ADMITTANCE, Equations, Response, State
from gridlane.detection.history import ANGLE, Excerpt, Span, difference
from gridlane.detection.region import Region
from gridlane.detection.state_fit import StateFit, Variances

_FREE = 1e4  # the variance of what comes over the region's border
_LEAST_SHARE_OF_STATED_VARIANCE = 1e-4
_LEARNING_ROUNDS, _SETTLING_ROUNDS = 4, 2


class Suspicions(NamedTuple):
    """What earlier findings have left in doubt, as rows of the case and of its PMUs."""

    buses: Sequence[int]
    channels: Sequence[int]


class Estimate(NamedTuple):
    state: State
    covariance: Floats
    """Of the angles and magnitudes at the ends of each branch."""


class Prelude:
    def __init__(
        self,
        region: Region,
        closed: Bools,
        excerpt: Excerpt,
        moment: int,
        frames: int,
        suspicions: Suspicions,
    ) -> None:
        """The `frames` before the `moment` hold no jump."""
        self.region, self.closed, self.frames = region, closed[region.branches], frames
        self.excerpt, self._moment, self._suspicions = excerpt, moment, suspicions
        self._noise = excerpt.roughness.copy()
        self._noise[:, ANGLE] = 1 / region.case.settings.weights[region.channels]
        self._stated = region.case.settings.variance_pu[region.buses, :1]
        floor = _LEAST_SHARE_OF_STATED_VARIANCE * self._stated + _FREE * region.on_border[:, None]
        self._floor = np.repeat(floor, 2, axis=1)
        self._loads, self._machines = abs(region.nominal_load[:, None]) ** 2, region.rating[:, None] ** 2
        self._estimates: dict[int, Estimate] = {}
        self._errors_of_case: tuple[Variances, Variances] | None = None

    def readings(self, frames: int) -> Floats:
        return self.excerpt.mean(self._moment - frames, self._moment)

    def unknown_power(self, buses: Sequence[int]) -> Floats:
        """A variance for those of these buses that are in the region."""
        region = self.region
        size = abs(region.nominal_load) + abs(region.generation) + region.usual_load
        return (np.isin(region.buses, buses) * size**2)[:, None]

    def estimate(self, frames: int) -> Estimate:
        """In the mean of the last frames.

        The readings are set against the case. Where they differ from it, the likelihood decides how much is
        other load and generation, and how much is the PMUs' own constant error.
        """
        if frames not in self._estimates:
            self._estimates[frames] = self._fit_to_case(frames)
        return self._estimates[frames]

    def background(self, span: Span, response: Response) -> tuple[Floats, Floats]:
        """The variances of the readings and of the buses' power that this comparison has when all is calm."""
        share = 1 / span.before + 1 / len(span.after)
        noise = Variances(share * self._noise, [share * self.excerpt.roughness * [1, 0]], [0.1])
        shapes = [self._stated, self._loads, MACHINE_ADMITTANCE**2 * self._machines]
        power = Variances(self._floor, shapes, [0.3 * share, 0.003**2, 1e-7])
        if len(rehearsals := self.excerpt.rehearsals(span, self._moment)):
            # A series that few of them lack is kept, as if it had not changed there.
            rehearsals[np.isnan(rehearsals) & (np.isnan(rehearsals).mean(0) < 0.5)] = 0
            start, still = self.estimate(span.before).state, np.zeros((self.region.size, 2))
            equations = Equations(self.region, self.closed, start, still, response)
            for _ in range(_LEARNING_ROUNDS):
                StateFit(equations, rehearsals, noise.total, power.total).teach(noise, power)
        return noise.total, power.total

    def _fit_to_case(self, frames: int) -> Estimate:
        region = self.region
        case = State(region.voltage, *region.split(region.injection))
        readings, expected = self.readings(frames), np.log(region.voltage[region.pmu_buses])
        readings[np.isin(region.channels, self._suspicions.channels)] = np.nan
        change = difference(readings, np.column_stack([expected.imag, expected.real]))
        learning = _LEARNING_ROUNDS if self._errors_of_case is None else 0
        noise, power = self._errors_of_case = self._errors_of_case or self._first_guesses(change, frames)
        shift = np.zeros((region.size, 2))
        for done in range(learning + _SETTLING_ROUNDS):
            equations = Equations(region, self.closed, case, shift, Response.MEAN)
            fit = StateFit(equations, change[None], noise.total, power.total)
            shift = fit.recentre(change)
            if done < learning:
                fit.teach(noise, power)
        voltage = case.moved(shift)
        state = State(voltage, *region.split(region.injection_at(voltage, self.closed)))
        return Estimate(state, fit.end_blocks[:, :4, :4])

    def _first_guesses(self, change: Floats, frames: int) -> tuple[Variances, Variances]:
        """Of the PMUs' constant errors, and of the errors in the case's powers."""
        offsets = np.nan_to_num(change**2).mean(0) / 100
        floor = self._floor + self.unknown_power(self._suspicions.buses)
        loads = self._loads + (0.02 * self.region.usual_load) ** 2
        return (
            Variances(self._noise / frames, [[1, 0], [0, 1]], offsets.tolist()),
            Variances(floor, [loads, self._stated, self._machines], [0.02**2, 0.1, 0.1**2]),
        )
