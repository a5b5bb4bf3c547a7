"""The readings before and after a moment, set against the network's equations.

Two comparisons see different things. Across the instant of switching the rotors stand still, so even a line
between two machines shows. Between means over a third of a second the noise is small, but the machines have
moved. How far they stray from their `Response` is not known, so each comparison is made under several
`MachineModel`s, and a cause is judged by its likelihood summed over them.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gridlane._base.types import Bools, Floats, Ints
from gridlane.detection.stream.history import MAGNITUDE, Span, difference
from gridlane.detection.swing.equations import MACHINE_ADMITTANCE, Equations, Response, parts
from gridlane.detection.swing.pre_event import PreEventState
from gridlane.detection.swing.state_fit import StateFit

_EXPONENT_ERROR = 0.6  # standard deviation of the exponent in the loads' dependence on voltage
_IMPEDANCE_ERROR = 0.02  # relative standard deviation of the case's impedances
_LARGEST_UNCERTAIN_ADMITTANCE = (
    200.0  # across a shorter line, the PMUs' noise would pass for a change of flow
)


class MachineModel(NamedTuple):
    response: Response
    machines: float
    """The standard deviation of a machine's power, as a share of its admittance times its voltage change."""
    loads: float = 0.0
    """The standard deviation of a load's drift, as a share of its size."""


JUMP_MODELS = (
    *(MachineModel(Response.INSTANT, share) for share in (0.25, 0.6, 1.5, 4)),
    MachineModel(Response.POWER_FLOW, 0),
)
MEAN_MODELS = (
    *(MachineModel(Response.MEAN, share) for share in (0.1, 0.25, 0.6, 1.5)),
    MachineModel(Response.POWER_FLOW, 0),
)
DRIFT_MODELS = tuple(
    MachineModel(response, share, drift)
    for response, share in ((Response.MEAN, 0.2), (Response.MEAN, 1), (Response.POWER_FLOW, 0))
    for drift in (0.005, 0.03, 0.2)
)


class Comparison:
    def __init__(
        self,
        pre_event: PreEventState,
        span: Span,
        after: Floats,
        models: Sequence[MachineModel],
        *,
        stretch: float = 1.0,
        unknown_buses: Sequence[int] = (),
    ) -> None:
        """`after` holds the mean readings over `span.after`.

        `stretch` scales the loads' wander, where more time lies between the two sides than `span` says.
        """
        region = self.region = pre_event.region
        self._models = models
        self._start, self._covariance = pre_event.estimate(span.before)
        self._noise, wander = pre_event.background(span, models[0].response)
        wander = stretch * wander + pre_event.unknown_power(unknown_buses)
        self._change = difference(after, pre_event.readings(span.before))
        self._shift = self._interpolate(pre_event.closed, wander)
        self._variance = wander + self._errors_of_model()
        self._machines = ((MACHINE_ADMITTANCE * region.rating) ** 2 * self._movements())[:, None]
        sizes = abs(region.nominal_load) ** 2 + region.rating**2 + (0.05 * region.usual_load) ** 2
        self._loads = sizes[:, None]

    def fits(self, closed: Bools, switched: Ints) -> list[tuple[StateFit, Floats]]:
        """For each model, the fit with the branches `switched`, and the score of each further switching."""
        fits = []
        equations = {
            response: Equations(self.region, closed, self._start, self._shift, response)
            for response in {model.response for model in self._models}
        }
        jacobian = equations[self._models[0].response].flow_jacobian
        covariances = jacobian @ self._covariance @ jacobian.swapaxes(1, 2)
        variance = self._variance.copy()
        at_ends = np.diagonal(covariances[switched], axis1=1, axis2=2).reshape(-1, 2, 2)
        np.add.at(variance, self.region.ends[switched], at_ends)
        for response, machines, loads in self._models:
            total = variance + machines**2 * self._machines + loads**2 * self._loads
            fit = StateFit(equations[response], self._change[None], self._noise, total)
            fits.append((fit, fit.switchings(covariances)))
        return fits

    def _interpolate(self, closed: Bools, wander: Floats) -> Floats:
        """A trial voltage that follows the readings, whatever has happened."""
        region = self.region
        size = np.nan_to_num(self._change**2).sum(1).max()
        # Without magnitudes, the reactive balances must give them.
        shares = [0.01, 0.01 if np.isfinite(self._change[:, MAGNITUDE]).any() else 1e-4]
        loose = (
            np.outer(region.self_admittance**2, shares)
            + 0.1 * (MACHINE_ADMITTANCE * region.rating[:, None]) ** 2
        )
        equations = Equations(region, closed, self._start, np.zeros((region.size, 2)), Response.INSTANT)
        return StateFit(equations, self._change[None], self._noise, wander + size * loose).recentre(
            self._change
        )

    def _errors_of_model(self) -> Floats:
        """The variances that come with a change, as impedances and loads are not quite the case's."""
        region, start = self.region, self._start
        flows = (region.flow_terms(start.moved(self._shift)) - region.flow_terms(start.voltage)).sum(2)
        uncertain = abs(flows) * np.minimum(
            1, _LARGEST_UNCERTAIN_ADMITTANCE / abs(region.admittance[:, :1, 1])
        )
        loads = _EXPONENT_ERROR * parts(start.load) * self._shift[:, [MAGNITUDE]]
        return _IMPEDANCE_ERROR**2 * region.at_buses(uncertain**2)[:, None] + loads**2

    def _movements(self) -> Floats:
        """Each bus's squared voltage change. A large machine holds its bus still, so neighbours count too."""
        region, own = self.region, (self._shift**2).sum(1)
        coupling = abs(region.admittance[:, [0, 1], [1, 0]])
        nearby = region.at_buses(coupling * own[region.ends[:, ::-1]]) / region.at_buses(coupling)
        general = own[region.rating > 0].mean() if region.rating.any() else 0
        return own + nearby / 2 + general / 10
