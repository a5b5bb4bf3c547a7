"""The outages of SINGLE BRANCH IN SUBSYSTEM and its like."""

from itertools import combinations
from math import comb

import numpy as np

from gridlane._memory import require_memory
from gridlane._types import Bools
from gridlane.io.psse.contingencies import Automatic
from gridlane.io.psse.subsystems import Selector, Subsystem
from gridlane.network import Network
from gridlane.network import columns as col
from gridlane.outages.lists import Outage

_BYTES_PER_OUTAGE = 600


def _selected(net: Network, selector: Selector) -> Bools:
    values = {
        "AREA": net.bus[:, col.BUS_AREA],
        "ZONE": net.bus[:, col.ZONE],
        "OWNER": np.zeros(len(net.bus)) if net.bus_owners is None else net.bus_owners,
        "BUS": net._directory.bus_numbers,
        "KV": net.bus[:, col.BASE_KV],
    }[selector.kind]
    return (values >= selector.low - 1e-6) & (values <= selector.high + 1e-6)


def subsystem_buses(net: Network, subsystem: Subsystem) -> tuple[set[int], list[str]]:
    """Their numbers; and the lines that select nothing, or are not understood."""
    problems = [f"line {line.number}, {line.text[:120]}: not supported" for line in subsystem.unknown]
    inside = np.zeros(len(net.bus), bool)
    for group in filter(None, subsystem.groups):
        by_kind: dict[str, Bools] = {}
        for selector in group:
            if not (found := _selected(net, selector)).any():
                problems.append(f"line {selector.line.number}, {selector.line.text[:120]}: it selects no bus")
            by_kind[selector.kind] = found | by_kind.get(selector.kind, False)
        inside |= np.all(list(by_kind.values()), 0)
    if net.auxiliary_buses is not None:
        inside &= net.auxiliary_buses == 0
    return set(net._directory.bus_numbers[inside].tolist()), problems


def _singles(net: Network, form: Automatic, inside: set[int]) -> list[Outage]:
    """Of what is in service."""
    directory, closed, running = net._directory, net.branch_in_service, net.gen_in_service
    if form.kind == "UNIT":
        units = (unit for unit in directory.units if unit.buses[0] in inside and running[unit.rows[0]])
        return [Outage((), unit.rows, f"UNIT {unit}") for unit in units]
    if form.kind == "BUS":
        buses = (bus for bus in sorted(inside) if closed[directory.branches_at(bus)].any())
        return [
            Outage(tuple(directory.branches_at(bus)), tuple(directory.generators_at(bus)), f"BUS {bus}")
            for bus in buses
        ]
    found = []
    for circuit in directory.circuits:
        if not (rows := tuple(row for row in circuit.rows if closed[row])):
            continue
        has_three = len(circuit.rows) == 3
        ends = [bus in inside for k, bus in enumerate(circuit.buses) if closed[circuit.rows[k * has_three]]]
        is_within = any(ends) if has_three and form.any_winding else all(ends)
        if (any(ends) and not all(ends)) if form.kind == "TIE" else is_within:
            found.append(Outage(rows, (), f"BRANCH {circuit}"))
    return found


def expanded(net: Network, form: Automatic, inside: set[int], skipped: Outage) -> list[Outage]:
    branches, generators = set(skipped.branches), set(skipped.generators)
    singles = _singles(net, form, inside)
    if form.kind != "BUS":
        singles = [
            one
            for one in singles
            if branches.isdisjoint(one.branches) and generators.isdisjoint(one.generators)
        ]
    if form.at_once == 1:
        return singles
    pairs = comb(len(singles), 2)
    what = f"line {form.line.number}: a list of {pairs:,} double outages"
    require_memory(what, _BYTES_PER_OUTAGE * pairs, "choose a smaller subsystem")
    return [
        Outage(
            tuple(dict.fromkeys(first.branches + second.branches)),
            tuple(dict.fromkeys(first.generators + second.generators)),
            f"{first.name} + {second.name}",
        )
        for first, second in combinations(singles, 2)
    ]
