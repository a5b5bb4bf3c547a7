"""The readings before and after a moment, set against the network's equations.

Two comparisons see different things. Across the instant of switching the rotors stand still, so even a line
between two machines shows. Between means over a third of a second the noise is small, but the machines have
moved. How far they stray from their `Response` is not known, so each comparison is made at several widths,
and a cause is judged by its likelihood summed over them.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gridlane._types import Bools, Floats, Ints
from gridlane.detection.equations import MACHINE_ADMITTANCE, Equations, Response, parts
from gridlane.detection.history import MAGNITUDE, Span, difference
from gridlane.detection.prelude import Prelude
from gridlane.detection.state_fit import StateFit

_EXPONENT_DOUBT = 0.6  # of the loads' dependence on voltage
_IMPEDANCE_DOUBT = 0.02
_MOST_DOUBTED_ADMITTANCE = 200.0  # across a shorter line, the PMUs' noise would pass for a change of flow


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
        self._start, self._covariance = prelude.estimate(span.before)
        self._noise, calm = prelude.background(span, widths[0].response)
        calm = stretch * calm + prelude.unknown_power(unknown_buses)
        self._change = difference(after, prelude.readings(span.before))
        self._shift = self._interpolate(prelude.closed, calm)
        self._variance = calm + self._errors_of_model()
        self._machines = ((MACHINE_ADMITTANCE * region.rating) ** 2 * self._movements())[:, None]
        sizes = abs(region.nominal_load) ** 2 + region.rating**2 + (0.05 * region.usual_load) ** 2
        self._loads = sizes[:, None]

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
        at_ends = np.diagonal(doubts[switched], axis1=1, axis2=2).reshape(-1, 2, 2)
        np.add.at(variance, self.region.ends[switched], at_ends)
        for response, machines, loads in self._widths:
            total = variance + machines**2 * self._machines + loads**2 * self._loads
            fit = StateFit(equations[response], self._change[None], self._noise, total)
            fits.append((fit, fit.switchings(doubts)))
        return fits

    def _interpolate(self, closed: Bools, calm: Floats) -> Floats:
        """A trial voltage that follows the readings, whatever has happened."""
        region = self.region
        size = np.nan_to_num(self._change**2).sum(1).max()
        # Without magnitudes, the reactive balances must give them.
        shares = [0.01, 0.01 if np.isfinite(self._change[:, MAGNITUDE]).any() else 1e-4]
        loose = (
            np.outer(region.stiffness**2, shares) + 0.1 * (MACHINE_ADMITTANCE * region.rating[:, None]) ** 2
        )
        equations = Equations(region, closed, self._start, np.zeros((region.size, 2)), Response.INSTANT)
        return StateFit(equations, self._change[None], self._noise, calm + size * loose).recentre(
            self._change
        )

    def _errors_of_model(self) -> Floats:
        """The variances that come with a change, as impedances and loads are not quite the case's."""
        region, start = self.region, self._start
        flows = (region.flow_terms(start.moved(self._shift)) - region.flow_terms(start.voltage)).sum(2)
        doubted = abs(flows) * np.minimum(1, _MOST_DOUBTED_ADMITTANCE / abs(region.admittance[:, :1, 1]))
        loads = _EXPONENT_DOUBT * parts(start.load) * self._shift[:, [MAGNITUDE]]
        return _IMPEDANCE_DOUBT**2 * region.at_buses(doubted**2)[:, None] + loads**2

    def _movements(self) -> Floats:
        """Squared, at each bus. A stiff machine keeps its own bus still, so the others count too."""
        region, own = self.region, (self._shift**2).sum(1)
        coupling = abs(region.admittance[:, [0, 1], [1, 0]])
        nearby = region.at_buses(coupling * own[region.ends[:, ::-1]]) / region.at_buses(coupling)
        general = own[region.rating > 0].mean() if region.rating.any() else 0
        return own + nearby / 2 + general / 10
