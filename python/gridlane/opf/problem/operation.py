"""What every method finds: an operating point, with its prices."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from gridlane._base.types import Complexes, Floats, Ints
from gridlane.network import Network
from gridlane.network import columns as col
from gridlane.opf.problem.dclines import with_schedules
from gridlane.opf.problem.devices import at_nominal_voltage, gained
from gridlane.opf.problem.grid import Grid


@dataclass(frozen=True)
class Operation:
    """In p.u. and radians, for the elements of the grid."""

    grid: Grid
    vm: Floats
    va: Floats
    across: Floats
    """The angle across each branch. Only in a relaxed point may it differ from that of its buses."""
    gen_p: Floats
    gen_q: Floats
    into_from: Complexes
    into_to: Complexes
    rated_flow: Floats
    """What each rating limits, at the end where it is larger."""
    own_unknowns: Floats

    @property
    def loss_mw(self) -> float:
        return float((self.into_from + self.into_to).real.sum() * self.grid.net.base_mva)

    @property
    def supplied_q(self) -> Floats:
        """`gen_q`, with what fixed devices gain at their voltages."""
        return self.gen_q + gained(self.grid, self.vm)

    @property
    def va_deg(self) -> Floats:
        """Within half a turn, as a power flow gives them; those of the DC model are not."""
        return np.degrees(self.va) if self.grid.dc else np.angle(np.exp(1j * self.va), deg=True)

    @property
    def unknowns(self) -> Floats:
        """As linear constraints take them."""
        return np.concatenate([self.va, self.vm, self.gen_p, self.gen_q, self.own_unknowns])


@dataclass(frozen=True)
class Prices:
    """In units of the objective per p.u."""

    load: Complexes
    """What more active (real part) or reactive (imaginary part) load at each bus adds."""
    limits: Mapping[str, Floats]
    """By the keys of `limits_of`, what easing each limit saves: positive at an upper one, else negative."""


@dataclass(frozen=True)
class Dispatch:
    """An operating point that meets every limit."""

    operation: Operation
    prices: Prices
    mismatch: float


def dispatched(grid: Grid, voltage: Complexes, gen_p: Floats, gen_q: Floats, held: Ints) -> Network:
    """The network with these outputs and stored voltages, and with set-points at the buses that are `held`.

    The DC model sets only P and angles.
    """
    net, buses, units = grid.net, grid.buses, grid.generators.rows
    bus, gen = net.bus.copy(), net.gen.copy()
    bus[buses.rows, col.VA], gen[units, col.PG] = np.angle(voltage, deg=True), gen_p * net.base_mva
    if grid.dc:
        return net.replace(bus=bus, gen=gen)
    bus[buses.rows, col.VM] = vm = np.abs(voltage)
    gen[units, col.QG] = at_nominal_voltage(grid, gen_q, vm) * net.base_mva
    gen[units, col.VG] = bus[held[units], col.VM]
    if net.regulation is None:
        return net.replace(bus=bus, gen=gen)
    regulation = net.regulation.copy()
    regulation[units[held[units] == net.gen_bus_rows[units]], col.REGULATED_BUS] = 0
    return net.replace(bus=bus, gen=gen, regulation=regulation)


def dispatched_network(operation: Operation) -> Network:
    grid, voltage = operation.grid, operation.vm * np.exp(1j * operation.va)
    net = dispatched(grid, voltage, operation.gen_p, operation.gen_q, grid.set_point_buses)
    return with_schedules(net, grid.dc_lines) if grid.dc_lines.rows.size else net
