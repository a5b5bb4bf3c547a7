"""Demand draws, and the AC power flows of one feeder in each of its switch states."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gridlane._base.types import Bools, Floats, Ints
from gridlane._study.criteria import breaks
from gridlane.flow import power_flow_batch
from gridlane.network import Network
from gridlane.network import columns as col
from gridlane.planning.area import Area, reactive_ratio
from gridlane.planning.routes import Route

BASE_MVA = 1.0
CLOSED_LOOP = 0
# Losses closer than this are a tie: the power flow does not resolve them.
_TIE_KW = 1e-5


class VoltageLimits(NamedTuple):
    vm_min_pu: float
    vm_max_pu: float


class Demand(NamedTuple):
    """(draws, nodes)"""

    p_mw: Floats
    q_mvar: Floats


def draw_demand(area: Area, draws: int, dg_penetration: float, seed: int) -> Demand:
    """Net demand. One seed gives the same loads at every penetration, and DG in proportion to it."""
    demand, generation = np.random.default_rng(seed).random((draws, 2, len(area.nodes))).swapaxes(0, 1)
    low_mw, high_mw = (kva * area.power_factor / 1000 for kva in (area.min_peak_kva, area.max_peak_kva))
    load_mw = low_mw + demand * (high_mw - low_mw)
    return Demand(load_mw - dg_penetration * high_mw * generation, load_mw * reactive_ratio(area))


def peak_demand(area: Area) -> Demand:
    """One row: every node at its highest peak, without DG."""
    p_mw = area.max_peak_kva[None] * area.power_factor / 1000
    return Demand(p_mw, p_mw * reactive_ratio(area))


def line_network(
    area: Area, nodes: Ints, ends: Ints, corridors: Ints, conductors: Ints, limits: VoltageLimits
) -> Network:
    """Lines at peak demand, with substations at 1 p.u. Buses are numbered by their place in `nodes`."""
    bus = np.zeros((len(nodes), col.VMIN + 1))
    bus[:, col.BUS_I] = np.arange(len(nodes))
    bus[:, col.BUS_TYPE] = np.where(area.is_substation[nodes], col.REF, col.PQ)
    bus[:, col.PD], bus[:, col.QD] = (power[0, nodes] for power in peak_demand(area))
    bus[:, [col.BUS_AREA, col.VM, col.ZONE]] = 1
    bus[:, [col.BASE_KV, col.VMIN, col.VMAX]] = area.voltage_kv, *limits

    z_pu = area.impedance_ohm_per_km[conductors] * area.length_km[corridors] * BASE_MVA / area.voltage_kv**2
    rating_mva = np.sqrt(3) * area.voltage_kv * area.ampacity_a[conductors] / 1000
    branch = np.column_stack([ends, z_pu.real, z_pu.imag, np.zeros(len(ends)), rating_mva])

    # A substation can exchange whatever its lines can carry.
    sources = np.flatnonzero(area.is_substation[nodes])
    most_mva = np.bincount(ends.ravel(), rating_mva.repeat(2), len(nodes))[sources, None]
    gen = np.zeros((len(sources), col.PMIN + 1))
    gen[:, col.GEN_BUS] = sources
    gen[:, [col.VG, col.MBASE, col.GEN_STATUS]] = 1, BASE_MVA, 1
    gen[:, [col.PMAX, col.QMAX]], gen[:, [col.PMIN, col.QMIN]] = most_mva, -most_mva
    return Network(BASE_MVA, bus, gen, branch, name=area.name)


def beyond(values: Floats, low: float = -np.inf, high: float = np.inf) -> float:
    """How far the worst value that breaks a limit lies outside it; zero if none does."""
    return float(np.maximum(low - values, values - high)[breaks(values, low, high)].max(initial=0))


@dataclass(frozen=True)
class Operation:
    """Each array is (states, draws), with NaN where the power flow failed."""

    loss_kw: Floats
    mean_loading: Floats
    max_loading: Floats
    min_vm_pu: Floats
    max_vm_pu: Floats

    def within(self, limits: VoltageLimits) -> Bools:
        """(states,): solved, and within the limits, in every draw."""
        broken = (
            breaks(self.min_vm_pu, *limits)
            | breaks(self.max_vm_pu, *limits)
            | breaks(self.max_loading, high=1)
        )
        return np.asarray((np.isfinite(self.min_vm_pu) & ~broken).all(axis=1))

    def excess(self, limits: VoltageLimits, voltage_weight: float) -> float:
        """How far the worst draws break the limits, in shares of a rating; infinite if one failed."""
        if np.isnan(self.min_vm_pu).any():
            return np.inf
        low, high = (
            beyond(self.min_vm_pu, low=limits.vm_min_pu),
            beyond(self.max_vm_pu, high=limits.vm_max_pu),
        )
        return voltage_weight * (low + high) + beyond(self.max_loading, high=1)

    def wins(self, *, with_closed_loop: bool) -> Ints:
        """(states,): the draws in which each state loses least. A tie goes to the first."""
        loss_kw = np.where(np.isnan(self.loss_kw), np.inf, self.loss_kw)
        if not with_closed_loop:
            loss_kw[CLOSED_LOOP] = np.inf
        least_kw = loss_kw.min(axis=0)
        winner = (loss_kw <= least_kw + _TIE_KW).argmax(axis=0)
        return np.bincount(winner[np.isfinite(least_kw)], minlength=len(loss_kw))

    def open_state(self, limits: VoltageLimits) -> int:
        """The open point that most often loses least, among those within the limits if there are any."""
        keys = self.loss_kw.mean(axis=1), -self.wins(with_closed_loop=False), ~self.within(limits)
        return 1 + int(np.lexsort([key[1:] for key in keys])[0])


def operate(
    net: Network, nodes: Ints, demand: Demand, threads: int, closed: Bools | None = None
) -> Operation:
    """Run the network, whose buses are `nodes`, over all draws. Loading is current over ampacity.

    `closed` has a row for each switch state; by default there is one, the network's own.
    """
    states = net.branch_in_service[None] if closed is None else closed
    p_mw, q_mvar = (np.tile(power[:, nodes], (len(states), 1)) for power in demand)
    rows = None if closed is None else closed.repeat(len(demand.p_mw), axis=0)
    voltage = power_flow_batch(
        net, load_p_mw=p_mw, load_q_mvar=q_mvar, branch_in_service=rows, threads=threads
    ).voltage
    assert voltage is not None
    voltage = voltage.reshape(len(states), -1, len(nodes))
    r, x, rating_mva = net.branch[:, [col.BR_R, col.BR_X, col.RATE_A]].T
    drop = voltage[..., net.from_bus_rows] - voltage[..., net.to_bus_rows]
    current, vm = np.abs(drop) / np.hypot(r, x) * states[:, None], np.abs(voltage)
    loss_kw, loading = 1000 * BASE_MVA * current**2 @ r, current * BASE_MVA / rating_mva
    return Operation(loss_kw, loading.sum(2) / states.sum(1)[:, None], loading.max(2), vm.min(2), vm.max(2))


def operate_feeder(
    area: Area, route: Route, conductor: int, demand: Demand, limits: VoltageLimits, threads: int
) -> Operation:
    """State 0 is the closed loop. State k has line k open; the first and the last lose a substation."""
    # Both substations hold 1 p.u. at the same angle, so they are one bus and the feeder is a ring.
    nodes, lines = route.nodes[:-1], np.arange(len(route.corridors))
    ends = np.column_stack([lines, np.roll(lines, -1)])
    ring = line_network(area, nodes, ends, route.corridors, np.full(len(lines), conductor), limits)
    return operate(ring, nodes, demand, threads, np.r_[-1, lines][:, None] != lines)
