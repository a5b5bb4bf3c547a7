"""A set of lines as a network, and how that fares in AC: at the highest peak, and over the draws."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gridlane._base.types import Bools, Floats, Ints
from gridlane._study.criteria import breaks
from gridlane._study.quantities import VoltageQuantities
from gridlane.flow import PowerFlow, power_flow, power_flow_batch
from gridlane.network import Network
from gridlane.network import columns as col
from gridlane.planning.area import Area, chain, node_names
from gridlane.planning.costs import Prices
from gridlane.planning.operation import (
    BASE_MVA,
    Demand,
    Operation,
    VoltageLimits,
    beyond,
    line_network,
    operate,
    peak_demand,
)

_SHARES = np.linspace(0.01, 1, 100)


class Terms(NamedTuple):
    """What every plan of an area is judged by."""

    demand: Demand
    limits: VoltageLimits
    capacity_mva: Floats
    """Per node; infinite except at a substation that has one."""
    prices: Prices
    threads: int


@dataclass(frozen=True, eq=False)
class Built:
    area: Area
    terms: Terms
    corridors: Ints
    conductors: Ints
    closed: Bools
    is_trunk: Bools
    nodes: Ints
    """The area's rows of the network's buses."""

    @cached_property
    def network(self) -> Network:
        ends = self.nodes.searchsorted(self.area.corridor_ends[self.corridors])
        net = line_network(self.area, self.nodes, ends, self.corridors, self.conductors, self.terms.limits)
        names = node_names(self.area, self.nodes)
        # Numbered nodes keep their numbers. Named ones are numbered by their row in the area, from 1.
        numbers = np.array(names) if all(isinstance(name, int) for name in names) else self.nodes + 1
        bus, gen, branch = net.bus.copy(), net.gen.copy(), net.branch.copy()
        bus[:, col.BUS_I], gen[:, col.GEN_BUS] = numbers, numbers[net.gen_bus_rows]
        branch[:, col.F_BUS], branch[:, col.T_BUS] = numbers[net.from_bus_rows], numbers[net.to_bus_rows]
        branch[:, col.BR_STATUS] = self.closed
        most = self.terms.capacity_mva[self.nodes[net.gen_bus_rows], None]
        columns = [col.PMAX, col.QMAX, col.PMIN, col.QMIN]
        gen[:, columns] = np.where(np.isfinite(most), most * [1, 1, -1, -1], gen[:, columns])
        # A substation can also feed its own load.
        own = np.where(np.isfinite(most), 0, bus[net.gen_bus_rows][:, [col.PD, col.QD]])
        gen[:, [col.PMAX, col.QMAX]] += own
        return Network(BASE_MVA, bus, gen, branch, name=net.name, bus_names=tuple(map(str, names)))

    @cached_property
    def peak(self) -> PowerFlow:
        return power_flow(self.network)

    @cached_property
    def operation(self) -> Operation:
        """Over every draw and, last, the highest peak without DG."""
        demand = Demand(*map(np.vstack, zip(self.terms.demand, peak_demand(self.area), strict=True)))
        return operate(self.network, self.nodes, demand, self.terms.threads)

    @property
    def line_costs(self) -> Floats:
        return self.area.length_km[self.corridors] * self.area.cost_per_km[self.conductors]

    @property
    def lifetime_cost(self) -> float:
        return float(self.line_costs.sum() + self.terms.prices.per_mw_of_peak_loss * self.peak.loss_mw)

    @property
    def substations(self) -> Ints:
        return self.nodes[self.network.gen_bus_rows]

    @property
    def supply_mva(self) -> Floats:
        """Of each substation at peak."""
        return np.hypot(self.peak.gen_p_mw, self.peak.gen_q_mvar)

    @property
    def excess(self) -> float:
        """How far the limits are broken, where 0.01 p.u. counts as 10 %; infinite if unsolved."""
        lines = self.operation.excess(self.terms.limits, voltage_weight=10)
        return lines + beyond(self.supply_mva / self.terms.capacity_mva[self.substations], high=1)

    def broken_limits(self) -> list[str]:
        """Each kind with its worst element and by how much, at the peak or in the worst draw."""
        area, run, limits = self.area, self.operation, self.terms.limits
        if not self.excess:
            return []
        if not self.peak.converged:
            return ["voltage collapse: the power flow has no solution at peak"]
        sentences = ["voltage collapse: some draws have no solution"] if np.isnan(run.min_vm_pu).any() else []
        low, high = limits
        for kind, extremes, pick, limit, past in (
            ("undervoltage", run.min_vm_pu[0], np.nanargmin, low, beyond(run.min_vm_pu, low=low)),
            ("overvoltage", run.max_vm_pu[0], np.nanargmax, high, beyond(run.max_vm_pu, high=high)),
        ):
            if past:
                vm_pu = self._case(int(pick(extremes))).vm_pu
                sentences.append(
                    f"{kind}: node {area.nodes[self.nodes[pick(vm_pu)]]} is at "
                    f"{vm_pu[pick(vm_pu)]:.4f} p.u., {past:.2g} p.u. past the limit of {limit:g}"
                )
        if beyond(run.max_loading, high=1):
            flow = self._case(int(np.nanargmax(run.max_loading[0])))
            line = int((self.current_a(flow) / area.ampacity_a[self.conductors]).argmax())
            amperes, wire = self.current_a(flow)[line], self.conductors[line]
            sentences.append(
                f"overload: line {chain(node_names(area, area.corridor_ends[self.corridors[line]]))} carries "
                f"{amperes:,.1f} A, {amperes / area.ampacity_a[wire] - 1:.1%} over the "
                f"{area.ampacity_a[wire]:,g} A of {area.conductors[wire]}"
            )
        sentences += [
            f"substation capacity: {area.nodes[node]} supplies {mva:.4g} MVA, "
            f"{mva - most:.3g} MVA over its {most:.4g}"
            for node, mva, most in zip(
                self.substations, self.supply_mva, self.terms.capacity_mva[self.substations], strict=True
            )
            if breaks(mva / most, high=1)
        ]
        return sentences

    def share_carried(self) -> float:
        """The largest share of the peak, in whole per cent, that it carries within all limits."""
        net, limits = self.network, self.terms.limits
        loads = np.outer(_SHARES, net.load_p_mw), np.outer(_SHARES, net.load_q_mvar)
        batch = power_flow_batch(net, load_p_mw=loads[0], load_q_mvar=loads[1], threads=self.terms.threads)
        supplied = loads[0] + 1j * loads[1]
        np.add.at(supplied.T, net.from_bus_rows, (batch.p_from_mw + 1j * batch.q_from_mvar).T)
        np.add.at(supplied.T, net.to_bus_rows, (batch.p_to_mw + 1j * batch.q_to_mvar).T)
        loadings = np.hstack(
            [
                np.abs(supplied) / self.terms.capacity_mva[self.nodes],
                self.current_a(batch) / self.area.ampacity_a[self.conductors],
            ]
        )
        holds = (
            batch.converged
            & ~breaks(loadings, high=1).any(axis=1)
            & ~breaks(batch.min_vm_pu, limits.vm_min_pu)
        )
        return float(_SHARES[holds].max(initial=0))

    def current_a(self, flow: VoltageQuantities) -> Floats:
        mva = np.hypot(flow.p_from_mw, flow.q_from_mvar) / flow.vm_pu[..., self.network.from_bus_rows]
        return 1000 * mva / (np.sqrt(3) * self.area.voltage_kv)

    def _case(self, draw: int) -> PowerFlow:
        if draw == len(self.terms.demand.p_mw):
            return self.peak
        bus = self.network.bus.copy()
        bus[:, col.PD], bus[:, col.QD] = (power[draw, self.nodes] for power in self.terms.demand)
        return power_flow(self.network.replace(bus=bus))
