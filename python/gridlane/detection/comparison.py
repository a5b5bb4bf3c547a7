"""The readings before and after a moment, set against the network's equations.

Two comparisons see different things. Across the instant of switching the rotors stand still, so even a line
between two machines shows. Between means over a third of a second the noise is small, but the machines have
moved. How far they stray from their `Response` is not known, so each comparison is made at several widths,
and a cause is judged by its likelihood summed over them.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gridlane._types import Bools, Floats, Ints
from gridlane.detection.equations import MACHINE_ADMITTANCE, Equations, Response, State, parts
from gridlane.detection.history import ANGLE, MAGNITUDE, Excerpt, Span, difference
from gridlane.detection.region import Region
from gridlane.detection.state_fit import StateFit, Variances

_EXPONENT_DOUBT = 0.6  # of the loads' dependence on voltage
_IMPEDANCE_DOUBT = 0.02
_MOST_DOUBTED_ADMITTANCE = 200.0
_FREE = 1e4  # the variance of what comes over the region's border


class Width(NamedTuple):
    response: Response
    machines: float
    """Their deviation, as a share of what their admittance would draw for their bus's movement."""
    loads: float = 0.0
    """Their drift, as a share of their size."""


JUMP_WIDTHS = (
    *(Width(Response.INSTANT, share) for share in (0.25, 0.6, 1.5, 4)),
    Width(Response.POWER_FLOW, 0),
)
MEAN_WIDTHS = (
    *(Width(Response.MEAN, share) for share in (0.1, 0.25, 0.6, 1.5)),
    Width(Response.POWER_FLOW, 0),
)
DRIFT_WIDTHS = tuple(
    Width(response, share, drift)
    for response, share in ((Response.MEAN, 0.2), (Response.MEAN, 1), (Response.POWER_FLOW, 0))
    for drift in (0.005, 0.03, 0.2)
)


@dataclass(frozen=True, eq=False)
class Suspicions:
    """What earlier findings have left in doubt, as rows of the case and of its PMUs."""

    buses: Sequence[int] = ()
    channels: Sequence[int] = ()


class Prelude:
    """A region in the last frames before some moment: its state, and how restless it was."""

    def __init__(
        self,
        region: Region,
        closed: Bools,
        excerpt: Excerpt,
        moment: int,
        frames: int,
        suspicions: Suspicions,
    ) -> None:
        self.region, self.closed, self.frames = region, closed[region.branches], frames
        self._excerpt, self._moment, self._suspicions = excerpt, moment, suspicions
        self._noise = excerpt.roughness.copy()
        self._noise[:, ANGLE] = 1 / region.case.settings.weights[region.channels]
        self._stated = region.case.settings.variance_pu[region.buses, :1]
        self._floor = np.repeat(1e-4 * self._stated + _FREE * region.on_border[:, None], 2, axis=1)
        self._load_shape = abs(region.nominal_load[:, None]) ** 2
        self._states: dict[int, tuple[State, Floats]] = {}
        self._spreads: tuple[Variances, Variances] | None = None

    def readings(self, frames: int) -> Floats:
        return self._excerpt.mean(self._moment - frames, self._moment)

    def unknown_power(self, buses: Sequence[int]) -> Floats:
        """A variance for those of these buses that are in the region."""
        region = self.region
        size = abs(region.nominal_load) + abs(region.generation) + region.usual_load
        return (np.isin(region.buses, buses) * size**2)[:, None]

    def state(self, frames: int) -> tuple[State, Floats]:
        """In the mean of the last frames, with the covariance at the ends of each branch.

        The readings are set against the case. Where they differ from it, the likelihood decides how much is
        other load and generation, and how much is the PMUs' own constant error.
        """
        if frames not in self._states:
            self._states[frames] = self._estimate(frames)
        return self._states[frames]

    def background(self, span: Span, response: Response) -> tuple[Floats, Floats]:
        """The variances of the readings and of the buses' power that this comparison has when all is calm."""
        region, share = self.region, 1 / span.before + 1 / len(span.after)
        noise = Variances(share * self._noise, [share * self._excerpt.roughness * [1, 0]], [0.1])
        machines = (MACHINE_ADMITTANCE * region.rating[:, None]) ** 2
        power = Variances(
            self._floor, [self._stated, self._load_shape, machines], [0.3 * share, 0.003**2, 1e-7]
        )
        if len(rehearsals := self._excerpt.rehearsals(span, self._moment)):
            rehearsals[:, np.isnan(rehearsals).mean(0) < 0.5] = np.nan_to_num(
                rehearsals[:, np.isnan(rehearsals).mean(0) < 0.5]
            )
            still = np.zeros((region.size, 2))
            equations = Equations(region, self.closed, self.state(span.before)[0], still, response)
            for _ in range(4):
                _learn(StateFit(equations, rehearsals, noise.total, power.total), noise, power)
        return noise.total, power.total

    def _estimate(self, frames: int) -> tuple[State, Floats]:
        region = self.region
        case = State(region.voltage, *region.split(region.injection))
        expected = np.log(region.voltage[region.pmu_buses])
        readings = self.readings(frames)
        readings[np.isin(region.channels, self._suspicions.channels)] = np.nan
        change = difference(readings, np.column_stack([expected.imag, expected.real]))
        rounds = 2
        if self._spreads is None:
            rounds, errors = 6, np.nan_to_num(change**2).mean(0) / 100
            self._spreads = (
                Variances(self._noise / frames, [np.eye(2)[ANGLE], np.eye(2)[MAGNITUDE]], errors.tolist()),
                Variances(
                    self._floor + self.unknown_power(self._suspicions.buses),
                    [
                        self._load_shape + (0.02 * region.usual_load) ** 2,
                        self._stated,
                        region.rating[:, None] ** 2,
                    ],
                    [0.02**2, 0.1, 0.1**2],
                ),
            )
        noise, power = self._spreads
        shift = np.zeros((region.size, 2))
        for done in range(rounds):
            equations = Equations(region, self.closed, case, shift, Response.MEAN)
            fit = StateFit(equations, change[None], noise.total, power.total)
            shift = _recentred(fit, change)
            if done < rounds - 2:
                _learn(fit, noise, power)
        voltage = region.voltage * np.exp(shift @ [1j, 1])
        return State(voltage, *region.split(region.injection_at(voltage, self.closed))), fit.end_blocks[
            :, :4, :4
        ]


class Comparison:
    def __init__(
        self,
        prelude: Prelude,
        span: Span,
        after: Floats,
        widths: Sequence[Width],
        *,
        stretch: float = 1.0,
        unknown_buses: Sequence[int] = (),
    ) -> None:
        """`after` holds the mean readings over `span.after`. They came `stretch` times later than it says."""
        region = self.region = prelude.region
        self._widths = widths
        self._start, self._covariance = prelude.state(span.before)
        self._noise, calm = prelude.background(span, widths[0].response)
        calm = stretch * calm + prelude.unknown_power(unknown_buses)
        self.change = difference(after, prelude.readings(span.before))
        self._shift = self._interpolate(prelude.closed, calm)

        flows = (
            region.flow_terms(self._start.voltage * moved).sum(2)
            for moved in (np.exp(self._shift @ [1j, 1]), 1)
        )
        coupling = abs(region.admittance[:, :1, 1])
        flow_change = abs(np.subtract(*flows)) * np.minimum(1, _MOST_DOUBTED_ADMITTANCE / coupling)
        self._variance = (
            calm
            + _IMPEDANCE_DOUBT**2 * region.at_buses(flow_change**2)[:, None]
            + (_EXPONENT_DOUBT * parts(self._start.load) * self._shift[:, [MAGNITUDE]]) ** 2
        )
        # A stiff machine keeps its own bus still, so its neighbours' movement counts too.
        movement = (self._shift**2).sum(1)
        nearby = region.at_buses(coupling * movement[region.ends[:, ::-1]]) / region.at_buses(
            coupling * [1, 1]
        )
        general = movement[region.rating > 0].mean() if region.rating.any() else 0
        self._machines = ((MACHINE_ADMITTANCE * region.rating) ** 2 * (movement + nearby / 2 + general / 10))[
            :, None
        ]
        self._loads = (abs(region.nominal_load) ** 2 + region.rating**2 + (0.05 * region.usual_load) ** 2)[
            :, None
        ]

    def fits(self, closed: Bools, switched: Ints) -> list[tuple[StateFit, Floats]]:
        """At each width, with those branches `switched` since the start; and the scores of one more."""
        fits = []
        equations = {
            response: Equations(self.region, closed, self._start, self._shift, response)
            for response in {width.response for width in self._widths}
        }
        jacobian = equations[self._widths[0].response].flow_jacobian
        doubts = jacobian @ self._covariance @ jacobian.swapaxes(1, 2)
        variance = self._variance.copy()
        np.add.at(
            variance,
            self.region.ends[switched],
            np.diagonal(doubts[switched], axis1=1, axis2=2).reshape(-1, 2, 2),
        )
        for response, machines, loads in self._widths:
            total = variance + machines**2 * self._machines + loads**2 * self._loads
            fit = StateFit(equations[response], self.change[None], self._noise, total)
            fits.append((fit, fit.switchings(doubts)))
        return fits

    def _interpolate(self, closed: Bools, calm: Floats) -> Floats:
        """A trial voltage that follows the readings, whatever has happened."""
        region = self.region
        size = np.nan_to_num(self.change**2).sum(1).max()
        stiffness = abs(region.at_buses(region.admittance[:, [0, 1], [0, 1]]))[:, None]
        shares = [0.01, 0.01 if np.isfinite(self.change[:, MAGNITUDE]).any() else 1e-4]
        loose = size * (0.1 * (MACHINE_ADMITTANCE * region.rating[:, None]) ** 2 + stiffness**2 * shares)
        equations = Equations(region, closed, self._start, np.zeros((region.size, 2)), Response.INSTANT)
        fit = StateFit(equations, self.change[None], self._noise, calm + loose)
        return _recentred(fit, self.change)


def _recentred(fit: StateFit, change: Floats) -> Floats:
    """The fit's shift, with angles from the machines' centre. `change` is turned to match."""
    rating = fit.equations.region.rating
    centre = np.average(fit.shift[:, ANGLE], weights=rating if rating.any() else None)
    change[:, ANGLE] -= fit.rotation + centre
    return (fit.shift - [centre, 0]).clip([-np.pi, -4], [np.pi, 1])


def _learn(fit: StateFit, noise: Variances, power: Variances) -> None:
    noise.learn(fit.whitened, fit.offsets)
    power.learn(fit.multipliers, fit.injections)
