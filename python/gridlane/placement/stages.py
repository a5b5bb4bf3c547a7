"""The network with some generation added: its power flow at once, and its margin when that is asked for."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gridlane import _core
from gridlane._base.errors import InputError
from gridlane._base.types import Complexes, Floats, Ints
from gridlane._study.access import voltages_of
from gridlane.flow import Batch
from gridlane.flow.injection import Injector, Inputs
from gridlane.margin import continuation
from gridlane.margin.direction import default_growth
from gridlane.network import Network


class _Margin(NamedTuple):
    lambda_max: float
    margin_mw: float
    dvm_dp_pu_per_mw: Floats
    weakness: Floats


@dataclass(frozen=True, eq=False)
class Stage:
    """The network with some generation added. Arrays are per bus.

    The search needs only voltages. Losses, and what takes a whole curve, are found when first read.
    """

    dg_mw: Floats
    vm_pu: Floats
    _solver: StageSolver = field(repr=False)

    @property
    def converged(self) -> bool:
        return not np.isnan(self.min_vm_pu)

    @property
    def min_vm_pu(self) -> float:
        return float(np.fmin.reduce(self.vm_pu))

    @cached_property
    def loss_mw(self) -> float:
        return self._solver.loss_mw(self.dg_mw)

    @property
    def lambda_max(self) -> float:
        return self._margin.lambda_max

    @property
    def margin_mw(self) -> float:
        return self._margin.margin_mw

    @property
    def dvm_dp_pu_per_mw(self) -> Floats:
        """|dV/dP| per MW of total load growth at the operating point: the paper's equation (6)."""
        return self._margin.dvm_dp_pu_per_mw

    @property
    def weakness(self) -> Floats:
        """|dV| at the nose, where 1 is the critical bus."""
        return self._margin.weakness

    @cached_property
    def _margin(self) -> _Margin:
        return self._solver.margin(self.dg_mw)


class Solved(NamedTuple):
    stage: Stage
    voltage: Complexes


@dataclass(frozen=True, eq=False)
class StageSolver:
    """All stages share one network, and so its ordering and its starting voltages."""

    injector: Injector
    mvar_per_mw: float

    @property
    def net(self) -> Network:
        return self.injector.base.network

    def with_generation(self, dg_mw: Floats) -> Network:
        rows = np.flatnonzero(dg_mw)
        if not len(rows):
            return self.net
        p_mw = dg_mw[rows]
        return self.net.with_generators(self.net.bus_ids[rows], p_mw=p_mw, q_mvar=self.mvar_per_mw * p_mw)

    def solve(self, dg_mw: Floats) -> Solved:
        return self.pick(self.injector.solve(self._inputs(dg_mw)), 0, dg_mw)

    def try_each(self, dg_mw: Floats, rows: Ints, unit_mw: float, tolerance: float) -> Batch:
        """A row for one more unit at each of these buses."""
        unit = np.full((len(rows), 1), unit_mw)
        return self.injector.solve(
            self.injector.added(self._inputs(dg_mw), rows[:, None], unit, self.mvar_per_mw * unit), tolerance
        )

    def pick(self, batch: Batch, row: int, dg_mw: Floats) -> Solved:
        voltage = voltages_of(batch)[row].copy()
        return Solved(Stage(dg_mw, np.abs(voltage), self), voltage)

    def loss_mw(self, dg_mw: Floats) -> float:
        return float(self.injector.solve(self._inputs(dg_mw)).loss_mw[0])

    def growth_response(self, at: Solved) -> Floats:
        """The tangent of the curve at its start: dV by lambda."""
        return _core.bounds.growth_response(
            self.injector.base.solved_point, at.voltage, default_growth(self.net), self.injector.limits_act
        )

    def gain_per_mw(self, at: Solved, weights: Floats) -> Floats:
        """How generation at each bus raises a weighted sum of the voltages, to first order."""
        rates = _core.bounds.sum_gradient(
            self.injector.base.solved_point, at.voltage, weights, self.injector.limits_act
        )
        return (rates.real + self.mvar_per_mw * rates.imag) / self.net.base_mva

    def margin(self, dg_mw: Floats) -> _Margin:
        """The new units do not grow with lambda."""
        net, unknown = self.with_generation(dg_mw), np.full(len(dg_mw), np.nan)
        growth = default_growth(self.net)
        try:
            curve = continuation(
                net,
                load_p_mw=growth.load_p_mw,
                load_q_mvar=growth.load_q_mvar,
                gen_p_mw=np.pad(growth.gen_p_mw, (0, len(net.gen) - len(self.net.gen))),
                **self.injector.solver,
            )
        except InputError:  # all load is at the slack, so there is no margin to find
            return _Margin(np.nan, np.nan, unknown, unknown)
        per_mw = np.abs(curve.base_dvm_dlambda) / (abs(curve.load_growth_mw) or 1)
        return _Margin(curve.lambda_max, curve.margin_mw, per_mw, curve.weakness)

    def _inputs(self, dg_mw: Floats) -> Inputs:
        rows = np.flatnonzero(dg_mw)
        p_mw = dg_mw[None, rows]
        return self.injector.added(self._own_inputs, rows, p_mw, self.mvar_per_mw * p_mw)

    @cached_property
    def _own_inputs(self) -> Inputs:
        return self.injector.inputs()
