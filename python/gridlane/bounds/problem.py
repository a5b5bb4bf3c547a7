"""A network at its forecast, with its uncertainty and limits: all that the core is asked about it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from gridlane import _core
from gridlane._types import Bools, Complexes, Floats, Ints
from gridlane.bounds.uncertainty import ACTIVE, REACTIVE, Box, Uncertainty
from gridlane.flow import Batch, PowerFlow, power_flow_batch
from gridlane.network import Network
from gridlane.network import columns as col
from gridlane.options import QLimits

if TYPE_CHECKING:
    import pandas as pd

ANGLE, MAGNITUDE = 0, 1
SIGNS = np.array([[-1.0], [1.0]])
"""Arrays of (2, buses) hold the low side, then the high. Times these, worse is always larger."""

LIMIT_TOLERANCE_PU = 1e-7  # a bus that is held exactly at its limit is within it
_CHUNK_VALUES = 1 << 21
_CHUNK_ROWS = 256, 4096


@dataclass(frozen=True, eq=False)
class Problem:
    forecast: PowerFlow
    uncertainty: Uncertainty
    limits_pu: Floats
    judged: Bools
    """The energized buses that the verdict is about."""
    q_limits: QLimits
    threads: int

    @property
    def network(self) -> Network:
        return self.forecast.network

    @property
    def chunk_rows(self) -> int:
        """So many power flows are solved and held at a time."""
        return int(np.clip(_CHUNK_VALUES // len(self.network.bus), *_CHUNK_ROWS))

    @cached_property
    def held(self) -> Bools:
        """The buses whose magnitude no injection can move."""
        return self.forecast._magnitude_held() & (not self.q_limits)

    def room(self, low: Floats, high: Floats, rows: Ints | slice = slice(None)) -> Floats:
        """How far each voltage stays from its nearer limit; negative beyond it."""
        lower, upper = self.limits_pu[:, rows]
        return np.minimum(low - lower, upper - high) + LIMIT_TOLERANCE_PU

    def linear_half_widths(self) -> tuple[Floats, Floats]:
        """Of the set itself and of its least-volume ellipsoid: each (2, buses), in degrees and in p.u."""
        net, uncertainty = self.network, self.uncertainty
        sums = np.full((len(net.bus), 4), np.nan)
        if self.forecast.converged:
            injections, columns, values = uncertainty.entries()
            sums = _core.bounds.spread(
                net._engine, *self.forecast._end[:2], injections, columns, values / net.base_mva, self.threads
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
        voltage, controls, _ = self.forecast._end
        find_limits = voltages is not None and bool(self.q_limits)
        if voltages is None or which is None:
            voltages, which = voltage[None], np.zeros_like(unknowns)
        order = np.argsort(which, kind="stable")
        injections = self.uncertainty.injections
        rows = np.empty((len(unknowns), len(injections)))
        base = self.network._engine, voltage, controls
        rows[order] = _core.bounds.gradients(
            *base, voltages, which[order], unknowns[order], injections, find_limits, self.threads
        )
        return self.uncertainty.pull_back(rows / self.network.base_mva)

    def solve(self, points: Floats) -> Batch:
        """The AC power flow at each point of the unit set."""
        net, errors = self._batch_network, self.uncertainty.errors(points)
        rows, halves = np.divmod(self.uncertainty.injections, 2)
        as_generator = self.at_dependent_load
        added = len(self.network.gen) + np.cumsum(as_generator) - 1
        inputs: dict[str, Any] = {"load_p_mw": np.broadcast_to(net.load_p_mw, (len(points), len(net.bus)))}
        for name, own, chosen, columns, sign in (
            ("load_p_mw", net.load_p_mw, ~as_generator & (halves == ACTIVE), rows, -1),
            ("load_q_mvar", net.load_q_mvar, ~as_generator & (halves == REACTIVE), rows, -1),
            ("gen_p_mw", net.gen_p_mw, as_generator & (halves == ACTIVE), added, 1),
            ("gen_q_mvar", net.gen[:, col.QG], as_generator & (halves == REACTIVE), added, 1),
        ):
            if chosen.any():
                inputs[name] = np.tile(own, (len(points), 1))
                _add_columns(inputs[name], columns[chosen], sign * errors[:, chosen])
        return power_flow_batch(net, **inputs, q_limits=self.q_limits, threads=self.threads)

    def by_source(self, points: Floats) -> tuple[Ints, Floats, Floats]:
        """The buses with a source, and the errors there at each point, in MW and in MVAr."""
        rows, halves = np.divmod(self.uncertainty.injections, 2)
        sources, source = np.unique(rows, return_inverse=True)
        errors = np.zeros((len(points), 2 * len(sources)))
        _add_columns(errors, 2 * source + halves, self.uncertainty.errors(points))
        return self.network.bus_ids[sources], errors[:, ACTIVE::2], errors[:, REACTIVE::2]

    def case_table(self, point: Floats) -> pd.DataFrame:
        import pandas as pd

        buses, p_mw, q_mvar = self.by_source(point[None])
        return pd.DataFrame({"p_mw": p_mw[0], "q_mvar": q_mvar[0]}, index=pd.Index(buses, name="bus"))

    @cached_property
    def at_dependent_load(self) -> Bools:
        """An error is constant power, so where the load depends on voltage it cannot count as load."""
        shares, rows = self.network.load_shares, self.uncertainty.injections // 2
        return np.zeros(len(rows), np.bool_) if shares is None else np.count_nonzero(shares[rows], axis=1) > 0

    @cached_property
    def _batch_network(self) -> Network:
        """It stores the forecast's voltages, so that every case starts near the same solution."""
        bus, live = self.network.bus.copy(), self.forecast.energized
        bus[live, col.VM], bus[live, col.VA] = self.forecast.vm_pu[live], self.forecast.va_deg[live]
        net, rows = self.network.replace(bus=bus), self.uncertainty.injections[self.at_dependent_load] // 2
        return net.with_generators(net.bus_ids[rows]) if len(rows) else net


def _add_columns(target: Floats, columns: Ints, values: Floats) -> None:
    if len(np.unique(columns)) == len(columns):
        target[:, columns] += values
    else:
        np.add.at(target.T, columns, values.T)
