"""The AC power flow at a proposed dispatch, which decides whether it is feasible."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from gridlane._base.types import Floats
from gridlane.flow import PowerFlow, power_flow
from gridlane.network import Network
from gridlane.network import columns as col
from gridlane.opf.cone.state import Point, State, angle_differences, bus_angles, operation
from gridlane.opf.problem.devices import gained
from gridlane.opf.problem.grid import Grid, Range
from gridlane.opf.problem.limits import Violation, violations
from gridlane.opf.problem.operation import Operation, dispatched

_MISMATCH_SHARE = 1e-10  # of the network's power


@dataclass(frozen=True)
class Check:
    operation: Operation
    """The power flow's own voltages, flows and outputs."""
    mismatch: float
    voltage_error: float
    """The largest distance between the proposed voltages and the power flow's."""
    violations: tuple[Violation, ...]


def _as_injections(grid: Grid, net: Network, hold_voltages: bool) -> Network:
    """Only the references balance the network, and unless `hold_voltages` only they hold a voltage."""
    bus = net.bus.copy()
    if not hold_voltages:
        bus[grid.buses.rows, col.BUS_TYPE] = col.PQ
    bus[grid.buses.rows[grid.buses.references], col.BUS_TYPE] = col.REF
    return net.replace(bus=bus, slack_weights=None)


def _allocated(grid: Grid, planned: Floats, found: Floats, limits: Range, room_at_most: float) -> Floats:
    """The planned outputs, with each bus's difference from the plan given to the units that have room."""
    bus = grid.generators.bus
    extra = np.bincount(bus, found - planned)[bus]
    room = np.where(extra > 0, limits.high - planned, planned - limits.low).clip(1e-30, room_at_most)
    room[~np.isnan(grid.generators.q_per_p)] = 1e-60  # a flexible load must keep its power factor
    return planned + extra * room / np.bincount(bus, room)[bus]


def _solved_point(plan: Point, flow: PowerFlow) -> Point:
    grid = plan.grid
    b, gens, base = grid.branches, grid.generators, grid.net.base_mva
    u = flow.vm_pu[grid.buses.rows] ** 2
    u_i = u[b.i] / b.tap**2
    p = flow.p_from_mw[b.rows] / base - b.shunt_i.real * u_i
    q = flow.q_from_mvar[b.rows] / base + b.shunt_i.imag * u_i
    outputs = flow.gen_p_mw[gens.rows] / base, flow.gen_q_mvar[gens.rows] / base - gained(grid, np.sqrt(u))
    return State(grid, u, p, q, (p**2 + q**2) / u_i, *outputs, plan.own_unknowns)


def _rebalanced(point: Point) -> Point:
    """With what each bus lacks drawn from its reference.

    Rounding leaves the flow of a closed switch, a tiny voltage over a tiny impedance, wrong by up to
    1e-7 p.u. Next to a substation that error would be read as a broken limit or a gap.
    """
    grid, u = point.grid, point.u
    buses, b, gen_bus = grid.buses, grid.branches, grid.generators.bus
    demand = buses.load + buses.current_load * np.sqrt(u) + buses.shunt_load * u
    share = np.isin(gen_bus, buses.references) / np.bincount(gen_bus)[gen_bus]

    def part(drawn: Floats, into_i: Floats, into_j: Floats, generated: Floats) -> tuple[Floats, Floats]:
        lack = drawn + np.bincount(np.r_[b.i, b.j, gen_bus], np.r_[into_i, into_j, -generated], len(u))
        return grid.forest.flows(lack), generated + share * grid.forest.subtree_sums(lack)[gen_bus]

    (p_from, q_from), (p_to, q_to) = point.power_from, point.power_to
    more_p, gen_p = part(demand.real, p_from, p_to, point.gen_p)
    more_q, gen_q = part(demand.imag, q_from, q_to, point.gen_q)
    p, q = point.p + more_p, point.q + more_q
    return State(grid, u, p, q, (p**2 + q**2) / point.u_i, gen_p, gen_q, point.own_unknowns)


def check(proposed: Point, power_size: float, *, hold_voltages: bool = False) -> Check | None:
    """None if the power flow has no solution there."""
    grid, buses, gens = proposed.grid, proposed.grid.buses, proposed.grid.generators
    if not (np.isfinite(proposed.u).all() and proposed.u.min() > 0):
        return None
    magnitude = np.sqrt(proposed.u)
    held = buses.references
    magnitude[held] = magnitude[held].clip(buses.voltage.low[held], buses.voltage.high[held])
    start = magnitude * np.exp(1j * bus_angles(grid, angle_differences(proposed)))
    plan = replace(proposed, gen_p=proposed.gen_p.clip(*gens.p), gen_q=proposed.gen_q.clip(*gens.q))

    net = _as_injections(
        grid, dispatched(grid, start, plan.gen_p, plan.gen_q, grid.net.gen_bus_rows), hold_voltages
    )
    flow = power_flow(
        net,
        start="stored",
        q_limits=False,
        taps=False,
        shunts=False,
        phase_shifters=False,
        tolerance=_MISMATCH_SHARE * power_size,
    )
    if not flow.converged:
        return None

    voltage = flow.voltage[buses.rows]
    point = _rebalanced(_solved_point(plan, flow))
    point = replace(
        point,
        gen_p=_allocated(grid, plan.gen_p, point.gen_p, gens.p, power_size),
        gen_q=_allocated(grid, plan.gen_q, point.gen_q, gens.q, power_size),
    )
    error = float(np.abs(voltage - start).max())
    found = operation(point)
    # The power flow's angles have the digits, and the forest's count the whole turns.
    found = replace(found, va=found.va + np.angle(voltage * np.exp(-1j * found.va)))
    return Check(found, float(flow.mismatch_pu), error, violations(found, power_size))
