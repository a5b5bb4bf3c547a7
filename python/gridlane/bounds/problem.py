"""A network at its forecast, with its uncertainty and limits: all that the core is asked about it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from gridlane import _core
from gridlane._base.types import Bools, Complexes, Floats, Ints
from gridlane._study.criteria import ALLOWANCE, Limits
from gridlane.bounds.uncertainty import ACTIVE, REACTIVE, Box, Uncertainty
from gridlane.flow import Batch, PowerFlow
from gridlane.flow.injection import Injector
from gridlane.network import Network

if TYPE_CHECKING:
    import pandas as pd

ANGLE, MAGNITUDE = 0, 1
SIGNS = np.array([[-1.0], [1.0]])
"""Arrays of (2, buses) hold the low side, then the high. Times these, worse is always larger."""


@dataclass(frozen=True, eq=False)
class Problem:
    injector: Injector
    uncertainty: Uncertainty
    limits: Limits
    judged: Bools
    """The energized buses that the verdict is about."""

    @property
    def forecast(self) -> PowerFlow:
        return self.injector.base

    @property
    def network(self) -> Network:
        return self.forecast.network

    @cached_property
    def limits_pu(self) -> Floats:
        """(2, buses)"""
        return np.array([self.limits.vm_min_pu, self.limits.vm_max_pu])

    @cached_property
    def held(self) -> Bools:
        """The buses whose magnitude no injection can move."""
        return self.forecast.magnitude_held & (not self.injector.limits_act)

    def room(self, low: Floats, high: Floats, rows: Ints | slice = slice(None)) -> Floats:
        """How far each voltage stays from its nearer limit; negative beyond it."""
        lower, upper = self.limits_pu[:, rows]
        return np.minimum(low - lower, upper - high) + ALLOWANCE

    def beyond(self, band: Floats) -> Floats:
        """(2, buses): how far each end of a band lies past its limit; negative within it."""
        return SIGNS * (band - self.limits_pu) - ALLOWANCE

    @cached_property
    def linear_half_widths(self) -> tuple[Floats, Floats]:
        """Of the set itself and of its least-volume ellipsoid: each (2, buses), in degrees and in p.u."""
        net, uncertainty = self.network, self.uncertainty
        sums = np.full((len(net.bus), 4), np.nan)
        if self.forecast.converged:
            injections, columns, values = uncertainty.entries()
            sums = _core.bounds.linear_bound(
                self.forecast.solved_point,
                injections,
                columns,
                values / net.base_mva,
                self.injector.threads,
            )
        units = np.array([np.where(self.forecast.energized, np.degrees(1), np.nan), self.forecast.vm_pu])
        of_box, of_ball = sums.T[:2] * units, np.sqrt(sums.T[2:]) * units
        if isinstance(uncertainty, Box):
            return of_box, np.sqrt(uncertainty.dimension) * of_ball
        return of_ball, of_ball

    def gradients(
        self, unknowns: Ints, voltages: Complexes | None = None, which: Ints | None = None
    ) -> Floats:
        """(unknowns, dimension), in radians or p.u.: at the forecast, or each at row `which` of `voltages`.

        An unknown is twice its bus's row, plus ANGLE or MAGNITUDE.
        """
        base = self.forecast.solved_point
        find_limits = voltages is not None and self.injector.limits_act
        if voltages is None or which is None:
            voltages, which = base.voltage[None], np.zeros_like(unknowns)
        order = np.argsort(which, kind="stable")
        injections = self.uncertainty.injections
        rows = np.empty((len(unknowns), len(injections)))
        rows[order] = _core.bounds.gradients(
            base, voltages, which[order], unknowns[order], injections, find_limits, self.injector.threads
        )
        return self.uncertainty.pull_back(rows / self.network.base_mva)

    def solve(self, points: Floats) -> Batch:
        """The AC power flow at each point of the unit set."""
        rows, p_mw, q_mvar = self.by_source(points)
        return self.injector.solve(self.injector.added(self.injector.inputs(), rows, p_mw, q_mvar))

    def by_source(self, points: Floats) -> tuple[Ints, Floats, Floats]:
        """The rows of the buses with a source, and the errors there at each point, in MW and in MVAr."""
        rows, halves = np.divmod(self.uncertainty.injections, 2)
        sources, source = np.unique(rows, return_inverse=True)
        errors = np.zeros((len(points), 2 * len(sources)))
        _add_columns(errors, 2 * source + halves, self.uncertainty.errors(points))
        return sources, errors[:, ACTIVE::2], errors[:, REACTIVE::2]

    def case_table(self, point: Floats) -> pd.DataFrame:
        import pandas as pd

        rows, p_mw, q_mvar = self.by_source(point[None])
        columns = {"p_mw": p_mw[0], "q_mvar": q_mvar[0]}
        return pd.DataFrame(columns, index=pd.Index(self.network.bus_ids[rows], name="bus"))


def _add_columns(target: Floats, columns: Ints, values: Floats) -> None:
    if len(np.unique(columns)) == len(columns):
        target[:, columns] += values
    else:
        np.add.at(target.T, columns, values.T)
