"""Criteria from a .mon file."""

from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from gridlane._base.errors import InputError, warn
from gridlane._base.types import Bools, FilePath, Floats
from gridlane._base.unmodelled import Ignore, ignoring, unmodelled
from gridlane._study.criteria import Criteria, Interface
from gridlane.io.outages.scopes import Scopes, UnknownScope, parsed, ties, within
from gridlane.io.outages.statements import Matcher
from gridlane.io.psse.contingencies import Statement
from gridlane.io.psse.monitors import Branches, InterfaceBlock, Ties, Voltages, parse_monitors
from gridlane.io.psse.statements import Line
from gridlane.io.psse.subsystems import Scope
from gridlane.network import Network
from gridlane.network import columns as col
from gridlane.network.equipment import directory_of
from gridlane.network.identifiers import Equipment
from gridlane.network.model import require_network


def load_criteria(
    path: FilePath, net: Network, subsystems: FilePath | None = None, *, ignore: Ignore = ()
) -> Criteria:
    """Read what to monitor, with its voltage limits and interfaces, from a PSS/E .mon file.

    What no statement names is not monitored. `subsystems` is the .sub file that it refers to; by default, the
    one of the same name. For another rating, use `dataclasses.replace(criteria, rating="B")`.

    A statement is refused if it is not supported, or names what the network lacks. `ignore="statements"` and
    `ignore="missing"` go on without those.
    """
    require_network(net)
    if not isinstance(path, str | PathLike):
        raise InputError(f"criteria are read from the path of a .mon file, not from a {type(path).__name__}")
    path = Path(path).expanduser()
    found = parsed(path, parse_monitors)
    monitor = _Monitor(net, path, Scopes(net, path, subsystems, found.subsystems))
    with ignoring(ignore):
        for line, reason in found.unread:
            unmodelled("statements", f"{path}: {line.place}: {reason}")
        branches = np.zeros(len(net.branch), bool)
        branches[[row for named in found.branches for one in monitor.circuits(named) for row in one.rows]] = (
            True
        )
        voltages = monitor.voltage_limits(found.voltages)
        interfaces = tuple(map(monitor.interface, found.interfaces))
    if not (branches.any() or voltages["buses"].any() or interfaces):
        raise InputError(f"{path} monitors nothing in {net.name}")
    if monitor.scopes.remarks:
        warn("\n  ".join([str(path), *dict.fromkeys(monitor.scopes.remarks)]))
    return Criteria(branches=branches, interfaces=interfaces, **voltages)


class _Monitor:
    """Matches the statements of one file with a network."""

    def __init__(self, net: Network, path: Path, scopes: Scopes) -> None:
        self.net, self.path, self.scopes, self._matcher = net, path, scopes, Matcher(net)

    def circuits(self, named: Branches) -> list[Equipment]:
        """Open ones too, as an outage may close them."""
        if isinstance(named, Statement):
            try:
                return [self._matcher.circuit(named)]
            except InputError as error:
                unmodelled("missing", f"{self.path}: {named.place}, {named.text[:120]}: {error}")
                return []
        every, inside = np.ones(len(self.net.branch), bool), self._buses(named.scope, named.line)
        if isinstance(named, Ties):
            return ties(
                self.net,
                inside,
                None if named.to_scope is None else self._buses(named.to_scope, named.line),
                every,
            )
        return within(self.net, inside, every, named.any_winding)

    def interface(self, block: InterfaceBlock) -> Interface:
        """Each branch counts the MW that enter it at its first bus, or from the first scope."""
        numbers, measured = directory_of(self.net).bus_numbers, {}
        for member in block.members:
            circuits = self.circuits(member)
            if isinstance(member, Ties):
                near = self._buses(member.scope, member.line)
            else:
                near = {directory_of(self.net).bus(member.buses[0])} if circuits else set()
            for row in (row for circuit in circuits for row in circuit.rows):
                if near & {numbers[self.net.from_bus_rows[row]], at_to := numbers[self.net.to_bus_rows[row]]}:
                    measured[row] = at_to in near
        return Interface(block.name, tuple(measured), tuple(measured.values()), block.ratings_mw)

    def voltage_limits(self, statements: list[Voltages]) -> dict[str, Any]:
        """Keywords of `Criteria`. Where several statements name a bus, it must meet them all."""
        net = self.net
        low, high, drop, rise = np.outer([-1, 1, 1, 1], np.full(len(net.bus), np.inf))
        monitored, has_own = np.zeros((2, len(net.bus)), bool)
        for line, kind, scope, values in statements:
            inside = np.isin(directory_of(net).bus_numbers, list(self._buses(scope, line)))
            first, second = (*values, np.inf, np.inf)[:2]
            monitored |= inside
            if kind == "RANGE":
                low[inside], high[inside] = low[inside].clip(min=first), high[inside].clip(max=second)
            elif kind == "DEVIATION":
                drop[inside], rise[inside] = drop[inside].clip(max=first), rise[inside].clip(max=second)
            else:
                has_own |= inside

        def or_own(limits: Floats, column: int, tighter: np.ufunc) -> Any:
            """A bus's own limit goes with the rating, so a bus with no other is left out of the labels."""
            limits = np.where(has_own & np.isfinite(limits), tighter(limits, net.bus[:, column]), limits)
            given: Bools = ~has_own | np.isfinite(limits)
            if not given[monitored].any():
                return None
            return (
                limits
                if given.all()
                else dict(zip(net.bus_ids[given].tolist(), limits[given].tolist(), strict=True))
            )

        return {
            "buses": monitored,
            "vm_min_pu": or_own(low, col.VMIN, np.fmax),
            "vm_max_pu": or_own(high, col.VMAX, np.fmin),
            "max_drop_pu": drop if np.isfinite(drop).any() else None,
            "max_rise_pu": rise if np.isfinite(rise).any() else None,
        }

    def _buses(self, scope: Scope, line: Line) -> set[int]:
        try:
            if buses := self.scopes.buses(scope, line):
                return buses
            unmodelled("missing", f"{self.path}: {line.place}: it selects no bus")
        except UnknownScope as error:
            unmodelled("statements", f"{self.path}: {line.place}: {error}")
        return set()
