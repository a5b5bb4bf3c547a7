"""Keeping the terminals of node-breaker data in step with the equipment."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from gridlane.io.psse.substations import Key, equipment_ends, terminal_keys
from gridlane.io.psse.writing.draft import Draft, quoted
from gridlane.network import columns as col
from gridlane.network.fields import Element


def _bus_bars(draft: Draft) -> dict[float, tuple[float, float]]:
    """For each bus with nodes: the substation, and the node in service with the most closed switches."""
    nodes, switches = draft.raw["node"], draft.raw["switch"].where(draft.raw["switch"].in_service())
    degree = Counter(
        node
        for end in ("NI", "NJ")
        for node in zip(switches.numbers("OF"), switches.numbers(end), strict=True)
    )
    nodes = nodes.where(nodes.in_service())
    found = zip(nodes.numbers("I"), zip(nodes.numbers("OF"), nodes.numbers("NI"), strict=True), strict=True)
    return dict(sorted(found, key=lambda item: degree[item[1]]))


def _refuse_edits_of_parts(draft: Draft, changed: set[Key]) -> None:
    """Which part of a split bus a load, a shunt or a new branch is at, the network alone does not say."""
    net, numbers = draft.net, draft.now.numbers
    is_split = np.isin(numbers, draft.was.numbers[draft.was.field("split_from", "bus") != 0])
    columns = [col.BUS_TYPE, col.PD, col.QD, col.GS, col.BS]
    edited = (net.bus[:, columns] != draft.as_it_was("bus", draft.old.bus[:, columns])).any(axis=1)
    edited |= np.isin(numbers, [key[1] for key in changed])
    ends: tuple[tuple[Element, str], ...] = (
        ("gen", "gen_bus_rows"),
        ("branch", "from_bus_rows"),
        ("branch", "to_bus_rows"),
    )
    for element, end in ends:
        rows = getattr(net, end)
        edited[rows[draft.former["bus"][rows] != draft.as_it_was(element, getattr(draft.old, end))]] = True
    what = "this edit in its node-breaker data, at a bus that open switches split"
    draft.refuse("substations", "bus", is_split & edited, what, "")


@contextmanager
def following_terminals(draft: Draft) -> Iterator[None]:
    """Equipment that the block adds at a bus with nodes gets a terminal; what it removes loses its own."""
    raw = draft.raw
    if not raw["node"]:
        yield
        return
    before = {key for key, _ in equipment_ends(raw)}
    yield
    after = dict(equipment_ends(raw))
    _refuse_edits_of_parts(draft, before ^ after.keys())
    gone = before - after.keys()
    draft.keep("terminal", np.array([key not in gone for key in terminal_keys(raw["terminal"])], bool))
    bars = _bus_bars(draft)
    for (letter, bus, others, name), end in after.items():
        if (letter, bus, others, name) not in before and bus in bars:
            letter = str(len(others) + 1) if end.kind == "transformer" else letter
            station, node, *buses = (f"{number:.0f}" for number in (*bars[bus], bus, *others, 0, 0))
            raw["terminal"].add([station, buses[0], node, quoted(letter), *buses[1:3], quoted(name)], 0)
