"""What the statements of an outage list do to a network."""

from collections import defaultdict
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from gridlane._base.errors import InputError, listed
from gridlane._base.types import Bools
from gridlane._base.unmodelled import is_ignored
from gridlane.io.psse.contingencies import Contingency, Statement
from gridlane.network import Network
from gridlane.network import columns as col
from gridlane.network.equipment import changed_bus, directory_of
from gridlane.network.identifiers import Equipment, same_identifier
from gridlane.network.outages import BusLoss, Outage, PowerChange

_SAME_SHARE = 1e-6
_AT_BUS = {
    "load": (col.LOAD,),
    "shunt": (col.FIXED_SHUNT,),
    "switched shunt": (col.LOCKED_SHUNT, col.MOVING_SHUNT),
}


class Unsupported(InputError):
    """The statement is of a kind that cannot be applied to any network."""


@dataclass
class Taken:
    """What some statements do."""

    branches: list[int] = field(default_factory=list)
    generators: list[int] = field(default_factory=list)
    losses: dict[int, BusLoss] = field(default_factory=dict)
    """By a number of their own, so that none is taken twice."""
    changes: list[PowerChange] = field(default_factory=list)
    closed: list[int] = field(default_factory=list)

    def include(self, later: "Taken") -> None:
        self.branches = [row for row in self.branches if row not in later.closed] + later.branches
        self.closed = [row for row in self.closed if row not in later.branches] + later.closed
        self.generators += later.generators
        for change in later.changes:
            if not change.of_generation:
                self._shed_first({change.bus, change.to_bus})
        self.losses |= later.losses
        self.changes += later.changes

    def _shed_first(self, buses: set[int | None]) -> None:
        """Losses act after all changes, so a load that is removed before a change must be a change too."""
        earlier = [
            key
            for key, loss in self.losses.items()
            if loss.bus in buses and (loss.load_p_share or loss.load_q_share)
        ]
        for bus in {self.losses[key].bus for key in earlier}:
            p, q = np.sum(
                [
                    self.losses.pop(key)[1:3]
                    for key in earlier
                    if key in self.losses and self.losses[key].bus == bus
                ],
                axis=0,
            )
            if q and abs(p - q) > _SAME_SHARE:
                raise Unsupported(
                    f"the load at bus {bus} cannot be changed after a part of another power factor is lost"
                )
            self.changes.append(PowerChange(bus, False, round(1 - float(p), 12)))


def _one(found: list[Equipment], in_service: Bools) -> Equipment:
    """A file may repeat an identifier, which is no matter if only one of them is in service."""
    running = [item for item in found if in_service[list(item.rows)].any()] or found[:1]
    if len(running) > 1:
        raise InputError(f"rows {listed(item.rows[0] for item in running)} are all {running[0]}")
    return running[0]


class Matcher:
    def __init__(self, net: Network) -> None:
        self.net, self.directory = net, directory_of(net)
        self.fits = False
        """Whether any statement has named what this network has, or could not be tried."""

    def outage(self, contingency: Contingency) -> Outage:
        """With a fault, unless every statement applies."""
        taken, faults = Taken(), []
        self.fits |= not contingency.statements
        for statement in contingency.statements:
            try:
                taken.include(self.taken(statement))
                self._require_machines(taken)
                self.fits = True
            except InputError as error:
                self.fits |= isinstance(error, Unsupported)
                faults.append(f"{statement.place}, {statement.text[:120]}: {error}")
                taken.changes.clear()  # so that one conflict is named once
        branches, generators, closed = (
            tuple(dict.fromkeys(rows)) for rows in (taken.branches, taken.generators, taken.closed)
        )
        losses, changes = tuple(taken.losses.values()), tuple(taken.changes)
        return Outage(branches, generators, contingency.name, losses, changes, closed, "; ".join(faults))

    def taken(self, statement: Statement) -> Taken:
        directory, kind, identifier = self.directory, statement.kind, statement.identifier
        buses = [directory.bus(bus) for bus in statement.buses]
        self.fits |= statement.amount is not None
        if kind in ("branch", "winding", "closing"):
            circuit = self.circuit(statement)
            at = circuit.buses.index(buses[0]) if kind == "winding" and len(buses) == 3 else None
            rows = list(circuit.rows if at is None else circuit.rows[at : at + 1])
            return Taken(closed=self._closable(rows)) if kind == "closing" else Taken(rows)
        if kind == "sole branch":
            return Taken(list(directory.rows("branch", "-".join(map(str, buses)))))
        if kind == "unit":
            units = directory.unit(buses[0], identifier)
            units = [_one(units, self.net.gen_in_service)] if identifier else units
            return Taken(generators=[unit.rows[0] for unit in units])
        if kind == "bus":
            return Taken(list(directory.branches_at(buses[0])), directory.generators_at(buses[0]))
        if kind in _AT_BUS:
            return Taken(losses=self._losses(buses[0], statement))
        if statement.amount is not None:
            ends = [changed_bus(self.net, bus, statement.amount.of_generation) for bus in buses]
            return Taken(changes=[PowerChange(ends[0], *statement.amount, ends[1] if ends[1:] else None)])
        if kind in col.DEVICES:
            return Taken(*directory.device(kind, identifier or ""))
        if kind == "named branch":
            return Taken(list(directory.rows("branch", identifier or "")))
        if kind == "named generator":
            return Taken(generators=list(directory.rows("generator", identifier or "")))
        if kind in ("branch row", "generator row"):
            row, total = int(identifier or 0), len(self.net.branch if kind == "branch row" else self.net.gen)
            if row >= total:
                raise InputError(f"rows count from 0, and the network has {total}")
            return Taken([row]) if kind == "branch row" else Taken(generators=[row])
        raise InputError("it names no element") if kind else Unsupported("this statement is not supported")

    def circuit(self, statement: Statement) -> Equipment:
        """The line or transformer that it names."""
        buses = [self.directory.bus(bus) for bus in statement.buses]
        return _one(self.directory.circuit(buses, statement.identifier or "1"), self.net.branch_in_service)

    def _require_machines(self, taken: Taken) -> None:
        """A change of generation falls to the machines that go on running."""
        for change in taken.changes if taken.generators else ():
            for bus in (change.bus, change.to_bus) if change.of_generation else ():
                there = set(
                    np.flatnonzero(
                        self.net.gen_in_service & (self.net.bus_ids[self.net.gen_bus_rows] == bus)
                    ).tolist()
                )
                lost = there.intersection(taken.generators)
                is_moved_away = change.to_bus is not None and bus == change.bus
                if lost and (
                    is_moved_away or (lost == there and (change.added_mw or change.to_bus is not None))
                ):
                    raise Unsupported(
                        f"the outage changes the generation at bus {bus}, and also removes its units"
                    )

    def _closable(self, rows: list[int]) -> list[int]:
        net = self.net
        ends = np.r_[net.from_bus_rows[rows], net.to_bus_rows[rows]]
        if (isolated := net.bus[ends, col.BUS_TYPE] == col.ISOLATED).any():
            raise InputError(f"bus {net.bus_ids[ends[isolated.argmax()]]} is of the isolated type")
        return rows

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
        is_inexact = (
            table is not None and statement.kind == "load" and table[chosen, col.DEVICE_INEXACT].any()
        )
        if is_inexact and len(chosen) < len(rows) and not is_ignored("loads"):
            raise Unsupported(
                f"the loads at bus {bus} cancel, or differ in how they depend on voltage; "
                'ignore="loads" (--ignore loads) takes this one as a share of their sum'
            )
        return {row: self._loss(row) for row in chosen}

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
        shunt_buses = np.empty(0) if net.switched_shunts is None else net.switched_shunts[:, col.SHUNT_BUS]
        moving = np.flatnonzero(shunt_buses == bus)
        stopped = {len(net.bus_device_ids) + int(k): BusLoss(bus, switched_shunt=int(k)) for k in moving}
        return {-2 - 2 * row: BusLoss(bus, 0, 0, *values), **stopped}
