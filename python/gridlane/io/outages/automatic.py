"""The outages of SINGLE BRANCH IN SUBSYSTEM and its like."""

from itertools import combinations
from math import comb

from gridlane._base.memory import require_memory
from gridlane.io.outages.scopes import ties, within
from gridlane.io.psse.contingencies import Automatic
from gridlane.network import Network
from gridlane.network.equipment import directory_of
from gridlane.network.outages import Outage

_BYTES_PER_OUTAGE = 600


def _singles(net: Network, form: Automatic, inside: set[int]) -> list[Outage]:
    """Of what is in service."""
    directory, closed, running = directory_of(net), net.branch_in_service, net.gen_in_service
    if form.kind == "UNIT":
        units = (unit for unit in directory.units if unit.buses[0] in inside and running[unit.rows[0]])
        return [Outage((), unit.rows, f"UNIT {unit}") for unit in units]
    if form.kind == "BUS":
        buses = (bus for bus in sorted(inside) if closed[directory.branches_at(bus)].any())
        return [
            Outage(tuple(directory.branches_at(bus)), tuple(directory.generators_at(bus)), f"BUS {bus}")
            for bus in buses
        ]
    crosses = form.kind == "TIE"
    circuits = ties(net, inside, None, closed) if crosses else within(net, inside, closed, form.any_winding)
    return [Outage(tuple(row for row in one.rows if closed[row]), (), f"BRANCH {one}") for one in circuits]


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
