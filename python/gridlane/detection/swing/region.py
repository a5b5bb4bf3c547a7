"""The part of the network around an event. Its size is bounded, so an event costs no more in a large grid."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gridlane import _core
from gridlane._base.types import Bools, Complexes, Floats, Ints
from gridlane._study.access import engine_of
from gridlane.detection.model import SHORTEST_LINE, AngleModel, solve_ac, switched
from gridlane.network import columns as col

ENOUGH_BUSES = 400
_ENOUGH_PMUS = 60
_LEAST_RATING = 0.3  # of the mean: a condenser, or a unit at low output, is larger than it seems
_LEAK = 1e-4  # to earth at every bus, so that a dead one has a voltage: zero
_RATING_PER_CUT_ADMITTANCE = 0.05


class BaseCase:
    """The network as it was given, with every branch that could be closed."""

    def __init__(self, model: AngleModel) -> None:
        net = self.net = model.net
        self.settings = model.settings
        self.voltage = model.voltage
        if not self.settings.ac and (flow := solve_ac(net)).converged:
            self.voltage = np.where(model.live, flow.voltage, 1)
        self.ends: Ints = np.column_stack([net.from_bus_rows, net.to_bus_rows])
        impedance = net.branch[:, col.BR_R] + 1j * net.branch[:, col.BR_X]
        self.usable: Bools = model.closable | np.isin(np.arange(len(self.ends)), model.branches)
        whole = switched(net, np.flatnonzero(model.closable))
        branches = engine_of(whole).branch_model(
            np.where(abs(impedance) >= SHORTEST_LINE, impedance, 1j * SHORTEST_LINE)
        )
        self.admittance: Complexes = np.stack(
            [branches.ff, branches.ft, branches.tf, branches.tt], 1
        ).reshape(-1, 2, 2)
        flows = engine_of(net).branch_flows(self.voltage[None])
        self.flows: Complexes = np.nan_to_num(np.vstack([flows.into_from, flows.into_to]).T) / net.base_mva
        self.shunt = phasors(net.bus[:, [col.GS, col.BS]] / net.base_mva) + _LEAK
        self.load = phasors(net.bus[:, [col.PD, col.QD]] / net.base_mva)
        self.has_machine: Bools = (
            np.bincount(net.gen_bus_rows[net.gen_in_service], minlength=len(net.bus)) > 0
        )
        self.is_reference: Bools = np.isin(np.arange(len(net.bus)), engine_of(net).references())
        self.holds_voltage = model.holds_voltage

    def around(self, seeds: Ints, closed: Bools) -> Ints:
        """The buses nearest to the seeds, within the island of the first."""
        ends = self.ends[closed & self.usable]
        pmus = np.bincount(self.settings.pmu_rows, minlength=len(self.voltage))
        island = reach(ends, seeds[:1], len(pmus))
        inside = island & np.isin(np.arange(len(pmus)), seeds)
        while (inside.sum() < ENOUGH_BUSES or pmus[inside].sum() < _ENOUGH_PMUS) and (inside != island).any():
            inside[ends[inside[ends].any(1)]] = True
        return np.flatnonzero(inside)


class Region:
    """It numbers its own elements. `buses`, `branches` and `channels` give their rows in the whole case."""

    def __init__(self, case: BaseCase, buses: Ints) -> None:
        self.case, self.buses, self.size = case, buses, len(buses)
        place = np.full(len(case.voltage), -1)
        place[buses] = np.arange(self.size)
        inside = place[case.ends] >= 0
        self.branches: Ints = np.flatnonzero(inside.all(1) & case.usable)
        self.channels: Ints = np.flatnonzero(place[case.settings.pmu_rows] >= 0)
        self.ends: Ints = place[case.ends[self.branches]]
        self.pmu_buses: Ints = place[case.settings.pmu_rows[self.channels]]
        self.admittance, self.shunt = case.admittance[self.branches], case.shunt[buses]
        self.voltage, self.has_machine = case.voltage[buses], case.has_machine[buses]

        cut = inside & ~inside[:, ::-1] & (case.usable & case.net.branch_in_service)[:, None]
        beyond = np.bincount(place[case.ends[cut]], abs(case.admittance[:, [0, 1], [0, 1]][cut]), self.size)
        self.on_border: Bools = beyond > 0
        self.nominal_load = case.load[buses]
        self.injection = self.at_buses(case.flows[self.branches]) + self.shunt.conj() * abs(self.voltage) ** 2
        self.generation: Complexes = self.split(self.injection)[0]
        # A file's ratings are often placeholders, so a machine's output stands for its size.
        output = abs(self.generation[self.has_machine & ~self.on_border])
        loads = abs(self.nominal_load)
        self.usual_load = float(loads[loads > 0].mean()) if loads.any() else 0.1
        least = _LEAST_RATING * max(output.mean() if len(output) else 0.0, 0.1 * self.usual_load)
        self.rating: Floats = np.where(
            self.on_border,
            _RATING_PER_CUT_ADMITTANCE * beyond,
            self.has_machine * np.maximum(abs(self.generation), least),
        )

    @cached_property
    def graph(self) -> _core.detection.BlockGraph:
        return _core.detection.BlockGraph(self.size, self.ends)

    @cached_property
    def self_admittance(self) -> Floats:
        """|Y_ii| of each bus, without its shunt."""
        return abs(self.at_buses(self.admittance[:, [0, 1], [0, 1]]))

    def split(self, injection: Complexes) -> tuple[Complexes, Complexes]:
        """Splits injections into generation and load. Power that crosses the border counts as generation."""
        generating = self.has_machine | self.on_border
        return np.where(generating, injection + self.nominal_load, 0), np.where(
            generating, self.nominal_load, -injection
        )

    def at_buses(self, at_ends: NDArray[Any]) -> NDArray[Any]:
        """Each bus's sum of values at the branches' ends, which have shape (branches, 2, ...)."""
        sums = np.zeros((self.size, *at_ends.shape[2:]), at_ends.dtype)
        np.add.at(sums, self.ends, at_ends)
        return sums

    def flow_terms(self, voltage: Complexes) -> Complexes:
        """V_a conj(y_ab V_b) for both ends a and b of each branch, as if it were closed."""
        at_ends = voltage[self.ends]
        return at_ends[:, :, None] * (self.admittance * at_ends[:, None, :]).conj()

    def injection_at(self, voltage: Complexes, closed: Bools) -> Complexes:
        flows = self.flow_terms(voltage).sum(2) * closed[:, None]
        return self.at_buses(flows) + self.shunt.conj() * abs(voltage) ** 2


def phasors(pairs: Floats) -> Complexes:
    """Complex numbers, from real and imaginary parts along the last axis."""
    return np.dot(pairs, [1, 1j])


def reach(ends: Ints, seeds: Ints, buses: int) -> Bools:
    """The buses that these branches join to the seeds."""
    from scipy.sparse import coo_array, csgraph

    graph = coo_array((np.ones(len(ends)), tuple(ends.T.astype(np.int32))), (buses, buses))
    island = csgraph.connected_components(graph, directed=False)[1]
    return np.isin(island, island[seeds])
