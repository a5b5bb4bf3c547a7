"""What the statements of an outage list take out of a network."""

from collections import defaultdict
from functools import cached_property

import numpy as np

from gridlane.errors import InputError, listed
from gridlane.io.psse.contingencies import Contingency, Statement
from gridlane.network import Network
from gridlane.network import columns as col
from gridlane.network.identifiers import Equipment, same_identifier
from gridlane.outages.lists import BusLoss, Outage

_AT_BUS = {
    "load": (col.LOAD,),
    "shunt": (col.FIXED_SHUNT,),
    "switched shunt": (col.LOCKED_SHUNT, col.MOVING_SHUNT),
}
Taken = tuple[list[int], list[int], dict[int, BusLoss]]
"""Branch rows, generator rows, and the losses at buses by a number of their own."""


class Matcher:
    """Collects what it cannot apply, so that all of it is reported at once."""

    def __init__(self, net: Network) -> None:
        self.net, self.directory = net, net._directory
        self.problems: list[str] = []

    def outage(self, contingency: Contingency) -> Outage | None:
        """None if none of its statements applies."""
        branches: list[int] = []
        generators: list[int] = []
        losses: dict[int, BusLoss] = {}
        name, failures = contingency.name, []
        for statement in contingency.statements:
            try:
                taken = self.taken(statement)
            except InputError as error:
                failures.append((statement, error))
                continue
            branches, generators, losses = branches + taken[0], generators + taken[1], losses | taken[2]
        left_out = len(failures) == len(contingency.statements) > 0
        outcome = f"{repr(name) if name else 'the outage'} is {'left out' if left_out else 'applied in part'}"
        self.problems += [f"{at.place}, {at.text[:120]}: {error}; {outcome}" for at, error in failures]
        if left_out:
            return None
        return Outage(tuple(dict.fromkeys(branches)), tuple(dict.fromkeys(generators)), name, losses.values())

    def taken(self, statement: Statement) -> Taken:
        directory, kind, identifier = self.directory, statement.kind, statement.identifier
        buses = [directory.bus(bus) for bus in statement.buses]
        if kind in ("branch", "winding"):
            circuit = self._one(directory.circuit(buses, identifier or "1"), statement)
            at = circuit.buses.index(buses[0]) if kind == "winding" and len(buses) == 3 else None
            return list(circuit.rows if at is None else circuit.rows[at : at + 1]), [], {}
        if kind == "sole branch":
            return list(directory.rows("branch", "-".join(map(str, buses)))), [], {}
        if kind == "unit":
            units = directory.unit(buses[0], identifier)
            return [], [unit.rows[0] for unit in ([self._one(units, statement)] if identifier else units)], {}
        if kind == "bus":
            return directory.branches_at(buses[0]), directory.generators_at(buses[0]), {}
        if kind in _AT_BUS:
            return [], [], self._losses(buses[0], statement)
        if kind in col.DEVICES:
            return *directory.device(kind, identifier or ""), {}
        if kind == "named branch":
            return list(directory.rows("branch", identifier or "")), [], {}
        if kind == "named generator":
            return [], list(directory.rows("generator", identifier or "")), {}
        if kind in ("branch row", "generator row"):
            row, total = int(identifier or 0), len(self.net.branch if kind == "branch row" else self.net.gen)
            if row >= total:
                raise InputError(f"rows count from 0, and the network has {total}")
            return ([row], [], {}) if kind == "branch row" else ([], [row], {})
        raise InputError("it names no element" if kind else "this statement is not supported")

    def _one(self, found: list[Equipment], statement: Statement) -> Equipment:
        closed = self.net.gen_in_service if statement.kind == "unit" else self.net.branch_in_service
        running = [item for item in found if closed[list(item.rows)].any()] or found[:1]
        if len(running) > 1:
            rows = listed(item.rows[0] for item in running)
            self.problems.append(f"{statement.place}: rows {rows} are all {running[0]}; the first is taken")
        return running[0]

    @cached_property
    def _devices_at(self) -> dict[int, list[int]]:
        """Rows of `bus_devices`, by the file's number of their bus."""
        found, numbers = (
            defaultdict(list),
            dict(zip(self.net.bus_ids, self.directory.bus_numbers, strict=True)),
        )
        for row, bus in enumerate(
            () if self.net.bus_devices is None else self.net.bus_devices[:, col.DEVICE_BUS]
        ):
            found[numbers[bus]].append(row)
        return dict(found)

    def _losses(self, bus: int, statement: Statement) -> dict[int, BusLoss]:
        table, names, wanted = self.net.bus_devices, self.net.bus_device_ids, statement.identifier
        rows = [] if table is None else self._devices_at.get(bus, [])
        rows = [
            row
            for row in rows
            if table is not None and table[row, col.DEVICE_KIND] in _AT_BUS[statement.kind]
        ]
        if not rows:
            return self._whole_bus(bus, statement)
        chosen = [row for row in rows if wanted is None or same_identifier(names[row], wanted)]
        if not chosen:
            known = listed(repr(names[row]) for row in rows)
            raise InputError(f"bus {bus} has no {statement.kind} {wanted!r}, only {known}")
        losses = {row: self._loss(row) for row in chosen}
        if statement.kind == "load" and table is not None:
            inexact = table[chosen, col.DEVICE_INEXACT].any()
            if inexact and len(chosen) < len(rows):
                self.problems.append(
                    f"{statement.place}: the loads at bus {bus} cancel, or differ in how they depend on voltage; "
                    "this one is taken as a share of their sum"
                )
        return losses

    def _loss(self, row: int) -> BusLoss:
        table, shunts = np.asarray(self.net.bus_devices), self.net.switched_shunts
        bus, kind, real, reactive = table[row, : col.DEVICE_Q + 1].tolist()
        if kind == col.LOAD:
            return BusLoss(int(bus), real, reactive)
        if kind == col.MOVING_SHUNT and shunts is not None:
            earlier = np.count_nonzero(
                (table[:row, col.DEVICE_BUS] == bus) & (table[:row, col.DEVICE_KIND] == kind)
            )
            for moving in np.flatnonzero(shunts[:, col.SHUNT_BUS] == bus)[earlier : earlier + 1].tolist():
                return BusLoss(int(bus), 0, 0, real, float(shunts[moving, col.PRESENT_MVAR]), moving)
        return BusLoss(int(bus), 0, 0, real, reactive)

    def _whole_bus(self, bus: int, statement: Statement) -> dict[int, BusLoss]:
        """A network that does not list its loads and shunts has at most one of each per bus."""
        net, row, kind = self.net, self.directory.bus_rows(bus)[0], statement.kind
        values = net.bus[row, [col.PD, col.QD] if kind == "load" else [col.GS, col.BS]].tolist()
        is_listed = bus in self._devices_at and kind != "load"
        if not any(values) or is_listed or kind == "switched shunt":
            raise InputError(f"bus {bus} has no {kind}")
        if statement.identifier is not None and not same_identifier(statement.identifier, "1"):
            raise InputError(f"bus {bus} has no {kind} {statement.identifier!r}, only '1'")
        if kind == "load":
            return {-1 - 2 * row: BusLoss(bus, 1.0, 1.0)}
        moving = (
            []
            if net.switched_shunts is None
            else np.flatnonzero(net.switched_shunts[:, col.SHUNT_BUS] == bus)
        )
        stopped = {len(net.bus_device_ids) + int(k): BusLoss(bus, switched_shunt=int(k)) for k in moving}
        return {-2 - 2 * row: BusLoss(bus, 0, 0, *values), **stopped}
