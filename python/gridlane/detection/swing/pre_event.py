"""A region's estimated voltages and noise variances before an event, in the topology that is tracked."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from gridlane._base.types import Bools, Floats, Ints
from gridlane.detection.findings import Rules
from gridlane.detection.model import AngleModel
from gridlane.detection.stream.history import ANGLE, MAGNITUDE, History, Span, Window, difference
from gridlane.detection.swing.equations import MACHINE_ADMITTANCE, Equations, Response, State
from gridlane.detection.swing.region import ENOUGH_BUSES, BaseCase, Region
from gridlane.detection.swing.state_fit import StateFit, Variances

MEAN_FRAMES = 8  # averaged on either side of an event
_STEPS_KEPT = 16
_SEED_LINES, _SEED_PMUS = 12, 4
_FREE = 1e4  # the variance of what comes over the region's border
_LEAST_SHARE_OF_STATED_VARIANCE = 1e-4
_LEARNING_ROUNDS, _SETTLING_ROUNDS = 4, 2


class EarlierSteps(NamedTuple):
    """The buses whose power, and the channels whose reading, have stepped: they no longer match the case."""

    buses: Sequence[int]
    channels: Sequence[int]


class Estimate(NamedTuple):
    state: State
    covariance: Floats
    """The covariance of the angles and magnitudes at the ends of each branch."""


class PreEventState:
    def __init__(
        self,
        region: Region,
        closed: Bools,
        window: Window,
        moment: int,
        frames: int,
        earlier_steps: EarlierSteps,
    ) -> None:
        """`moment` is the event's index in the history. The `frames` before it hold no jump."""
        self.region, self.closed, self.frames = region, closed[region.branches], frames
        self.window, self._moment, self._earlier_steps = window, moment, earlier_steps
        self._noise = window.white_noise.copy()
        self._noise[:, ANGLE] = 1 / region.case.settings.weights[region.channels]
        self._stated = region.case.settings.variance_pu[region.buses, :1]
        floor = _LEAST_SHARE_OF_STATED_VARIANCE * self._stated + _FREE * region.on_border[:, None]
        self._floor = np.repeat(floor, 2, axis=1)
        self._loads, self._machines = abs(region.nominal_load[:, None]) ** 2, region.rating[:, None] ** 2
        self._estimates: dict[int, Estimate] = {}
        self._errors_of_case: tuple[Variances, Variances] | None = None

    def readings(self, frames: int) -> Floats:
        return self.window.mean(self._moment - frames, self._moment)

    def unknown_power(self, buses: Sequence[int]) -> Floats:
        """Variances of P and Q that leave these buses' power free, and are zero at the other buses."""
        region = self.region
        size = abs(region.nominal_load) + abs(region.generation) + region.usual_load
        return (np.isin(region.buses, buses) * size**2)[:, None]

    def estimate(self, frames: int) -> Estimate:
        """The state that fits the mean of the last `frames` before the event.

        The readings are set against the case. Where they differ from it, the likelihood decides how much is
        other load and generation, and how much is the PMUs' own constant error.
        """
        if frames not in self._estimates:
            self._estimates[frames] = self._fit_to_case(frames)
        return self._estimates[frames]

    def background(self, span: Span, response: Response) -> tuple[Floats, Floats]:
        """The variances of the readings and of the buses' power over this span, without an event."""
        share = 1 / span.before + 1 / len(span.after)
        noise = Variances(share * self._noise, [share * self.window.white_noise * [1, 0]], [0.1])
        shapes = [self._stated, self._loads, MACHINE_ADMITTANCE**2 * self._machines]
        power = Variances(self._floor, shapes, [0.3 * share, 0.003**2, 1e-7])
        if len(quiet_changes := self.window.quiet_changes(span, self._moment)):
            # A series that is missing from only a few samples is kept, with no change in those.
            quiet_changes[np.isnan(quiet_changes) & (np.isnan(quiet_changes).mean(0) < 0.5)] = 0
            start, still = self.estimate(span.before).state, np.zeros((self.region.size, 2))
            equations = Equations(self.region, self.closed, start, still, response)
            for _ in range(_LEARNING_ROUNDS):
                StateFit(equations, quiet_changes, noise.total, power.total).update_variances(noise, power)
        return noise.total, power.total

    def _fit_to_case(self, frames: int) -> Estimate:
        region = self.region
        case = State(region.voltage, *region.split(region.injection))
        readings, expected = self.readings(frames), np.log(region.voltage[region.pmu_buses])
        readings[np.isin(region.channels, self._earlier_steps.channels)] = np.nan
        change = difference(readings, np.column_stack([expected.imag, expected.real]))
        learning = _LEARNING_ROUNDS if self._errors_of_case is None else 0
        noise, power = self._errors_of_case = self._errors_of_case or self._first_guesses(change, frames)
        shift = np.zeros((region.size, 2))
        for done in range(learning + _SETTLING_ROUNDS):
            equations = Equations(region, self.closed, case, shift, Response.MEAN)
            fit = StateFit(equations, change[None], noise.total, power.total)
            shift = fit.recentre(change)
            if done < learning:
                fit.update_variances(noise, power)
        voltage = case.moved(shift)
        state = State(voltage, *region.split(region.injection_at(voltage, self.closed)))
        return Estimate(state, fit.end_blocks[:, :4, :4])

    def _first_guesses(self, change: Floats, frames: int) -> tuple[Variances, Variances]:
        """Starting variances of the PMUs' constant errors, and of the errors in the case's powers."""
        offsets = np.nan_to_num(change**2).mean(0) / 100
        floor = self._floor + self.unknown_power(self._earlier_steps.buses)
        loads = self._loads + (0.02 * self.region.usual_load) ** 2
        return (
            Variances(self._noise / frames, [[1, 0], [0, 1]], offsets.tolist()),
            Variances(floor, [loads, self._stated, self._machines], [0.02**2, 0.1, 0.1**2]),
        )


class TrackedTopology:
    """The network after the switchings found so far, with the recent frames and the other steps found."""

    def __init__(
        self, model: AngleModel, case: Callable[[], BaseCase], history: History, rules: Rules
    ) -> None:
        """The `case` is made when it is first needed."""
        self.model, self.case, self.history, self.rules = model, case, history, rules
        self.changed_buses: deque[int] = deque(maxlen=_STEPS_KEPT)
        self.shifted_channels: deque[int] = deque(maxlen=_STEPS_KEPT)

    @property
    def closed(self) -> Bools:
        return self.model.net.branch_in_service

    def pre_event(self, seeds: Ints, first: int, now: int) -> PreEventState:
        """The state of the region around the buses `seeds`, before the frame of index `first`."""
        region = Region(self.case(), self.case().around(seeds, self.closed))
        window = self.history.window(first, now, region.channels)
        earlier_steps = EarlierSteps(tuple(self.changed_buses), tuple(self.shifted_channels))
        frames = window.quiet_before(first, MEAN_FRAMES)
        return PreEventState(region, self.closed, window, first, frames, earlier_steps)

    def buses_near(self, jumps: Sequence[int]) -> Ints:
        """Buses near the cause of these jumps. In a large network, the lines' rank-one tests find them."""
        model, seeds = self.model, []
        for jump in jumps:
            before, after = self.history.readings(jump - 1, jump + 1)
            change = difference(after, before)
            moved = np.nan_to_num(abs(change)) * model.live[model.settings.pmu_rows, None]
            if len(model.live) > ENOUGH_BUSES or model.islands > 1:
                transfers = model.estimator.line_evidence(change[None, :, ANGLE]).transfer[0]
                seeds += [model.ends[np.argsort(-abs(transfers))[:_SEED_LINES]].ravel()]
            quantity = MAGNITUDE if moved[:, MAGNITUDE].any() else ANGLE
            seeds += [model.settings.pmu_rows[np.argsort(-moved[:, quantity])[:_SEED_PMUS]]]
        return np.concatenate(seeds)
