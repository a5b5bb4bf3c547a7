"""What bounds, hosting capacity and placement share: power flows with constant power added at some buses."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from gridlane._base.arguments import require_flat_buses
from gridlane._base.errors import InputError, listed
from gridlane._base.types import Bools, Floats, Ints
from gridlane._study.options import SolverKeywords
from gridlane._study.scenarios import Scenarios, network_input
from gridlane.flow import Batch, PowerFlow
from gridlane.flow.many import solve_rows
from gridlane.network import Network
from gridlane.network import columns as col

Inputs: TypeAlias = Mapping[str, Floats]
"""Keywords of `power_flow_batch`, each with one row or with a row per case."""

_POWERS = "load_p_mw", "load_q_mvar", "gen_p_mw", "gen_q_mvar"
_CHUNK_VALUES = 1 << 21
_CHUNK_ROWS = 256, 4096


def bus_rows(net: Network, name: str, buses: Any) -> Ints:
    """The rows of a flat list of buses, with the argument's name in any refusal."""
    try:
        rows = net.bus_rows(buses)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    require_flat_buses(name, rows)
    return rows


@dataclass(frozen=True, eq=False)
class Injector:
    """Added power counts as negative load. Where the load depends on voltage, it needs a generator."""

    base: PowerFlow
    sites: Ints
    """The rows of the buses that may get power."""
    threads: int

    @property
    def chunk_rows(self) -> int:
        """So many power flows are solved and held at a time."""
        return int(np.clip(_CHUNK_VALUES // len(self.base.network.bus), *_CHUNK_ROWS))

    @property
    def solver(self) -> SolverKeywords:
        """The base case's options, which every other solve is given."""
        return self.base.options.keywords()

    @property
    def limits_act(self) -> bool:
        """A continuous shunt that may move is a source with limits too."""
        return bool(self.base.options.q_limits) or self.base.options.shunts

    @cached_property
    def network(self) -> Network:
        """It stores the base case's voltages, so that every case starts near the same solution."""
        net = self.base.network
        if self.base.converged:
            bus, live = net.bus.copy(), self.base.energized
            bus[live, col.VM], bus[live, col.VA] = self.base.vm_pu[live], self.base.va_deg[live]
            net = net.replace(bus=bus)
        rows = np.flatnonzero(self._generator >= 0)
        return net.with_generators(net.bus_ids[rows]) if len(rows) else net

    def loses_reactive(self, rows: Ints) -> Bools:
        """Where a power flow would drop added MVAr that matter: a regulating bus sets its generators' own."""
        net = self.base.network
        targets = np.zeros(len(net.gen)) if net.regulation is None else net.regulation[:, col.REGULATED_BUS]
        afar = net.gen_in_service & (targets != 0) & (targets != net.bus_ids[net.gen_bus_rows])
        remote = np.isin(rows, net.gen_bus_rows[afar])
        running = np.isin(rows, net.gen_bus_rows[net.gen_in_service])
        regulating = running & (net.bus[rows, col.BUS_TYPE] != col.PQ)
        return regulating & (self._generator[rows] >= 0) & (remote | bool(self.base.options.q_limits))

    def check_reactive(self, rows: Ints, what: str) -> None:
        net = self.base.network
        if (lost := self.loses_reactive(rows)).any():
            cause = "q_limits" if self.base.options.q_limits else "remote regulation"
            raise InputError(
                f"bus {listed(net.bus_ids[rows[lost]])}: with "
                f"{cause}, {what} is not modelled at a bus "
                "that has both a regulating generator and a voltage-dependent load"
            )

    def inputs(self, given: Inputs | None = None) -> Inputs:
        """The network's own power wherever none is given, with nothing added yet."""
        net = self.base.network
        own = {name: network_input(net, name).own for name in _POWERS}
        inputs = {name: np.atleast_2d(values) for name, values in {**own, **(given or {})}.items()}
        if extra := int(np.count_nonzero(self._generator >= 0)):
            for name in ("gen_p_mw", "gen_q_mvar"):
                inputs[name] = np.pad(inputs[name], ((0, 0), (0, extra)))
        return inputs

    def added(self, inputs: Inputs, rows: Ints, p_mw: Floats, q_mvar: Floats) -> Inputs:
        """`p_mw` and `q_mvar` are (cases, sites), and `rows` broadcasts to that, with no bus twice."""
        result, count = dict(inputs), len(p_mw)
        generator = self._generator[rows]
        for quantity, power in (("p_mw", p_mw), ("q_mvar", q_mvar)):
            for name, chosen, columns, sign in (
                (f"load_{quantity}", generator < 0, rows, -1),
                (f"gen_{quantity}", generator >= 0, generator, 1),
            ):
                cases, sites = np.nonzero(chosen & (power != 0))
                if len(cases):
                    values = result[name] = np.repeat(inputs[name], count // len(inputs[name]), axis=0)
                    values[cases, np.broadcast_to(columns, power.shape)[cases, sites]] += (
                        sign * power[cases, sites]
                    )
        # Even with nothing added, the batch has a row for each case.
        result["load_p_mw"] = np.broadcast_to(result["load_p_mw"], (count, len(self._generator)))
        return result

    def solve(self, inputs: Inputs, tolerance: float = math.inf) -> Batch:
        """`tolerance` counts where it is tighter than the base case's."""
        options = self.base.options._replace(tolerance=min(tolerance, self.base.options.tolerance))
        scenarios = Scenarios(max(map(len, inputs.values())), **dict[str, Any](inputs))
        return solve_rows(self.network, scenarios, options, threads=self.threads)

    def case(self, inputs: Inputs, row: int) -> Network:
        """One row of `inputs` as a network."""
        bus, gen = self.network.bus.copy(), self.network.gen.copy()
        values = {name: array[min(row, len(array) - 1)] for name, array in inputs.items()}
        bus[:, col.PD], bus[:, col.QD] = values["load_p_mw"], values["load_q_mvar"]
        gen[:, col.PG], gen[:, col.QG] = values["gen_p_mw"], values["gen_q_mvar"]
        return self.network.replace(bus=bus, gen=gen)

    @cached_property
    def _generator(self) -> Ints:
        """Per bus, the row of the generator that stands for its added power, or -1."""
        net = self.base.network
        needed = np.zeros(len(net.bus), np.bool_)
        if net.load_shares is not None:
            needed[self.sites] = net.load_shares[self.sites].any(axis=1)
        return np.where(needed, len(net.gen) + np.cumsum(needed) - 1, -1)
