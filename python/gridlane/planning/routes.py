"""Single routes between two substations.

With the whole transfer on one route of one conductor, the loss is proportional to the length. So the best
routes are the shortest paths over the corridors that can carry the transfer.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.cluster.hierarchy import DisjointSet
from scipy.sparse.csgraph import yen

from gridlane._base.types import Bools, Floats, Ints
from gridlane.planning.area import Area, graph

_MOST_ROUTES_WITHOUT_LOAD = 64


class Route(NamedTuple):
    nodes: Ints
    corridors: Ints


def open_to(area: Area, source: int, sink: int) -> Bools:
    """The corridors that a feeder may use: it touches no third substation, and passes at least one node."""
    ends = area.corridor_ends
    at_substation = area.is_substation[ends]
    return ~(at_substation & (ends != source) & (ends != sink)).any(axis=1) & ~at_substation.all(axis=1)


def shortest_routes(area: Area, source: int, sink: int, usable: Bools, wanted: int) -> list[Route]:
    """The shortest routes that serve some load, best first."""
    lengths = graph(area, usable)
    corridor_between = {frozenset(ends): row for row, ends in enumerate(area.corridor_ends.tolist())}
    for asked in (wanted, wanted + _MOST_ROUTES_WITHOUT_LOAD):
        found = yen(lengths, source, sink, asked, return_predecessors=True)[1]
        paths = [_path(predecessors.tolist(), source, sink) for predecessors in found]
        serving = [path for path in paths if area.max_peak_kva[path[1:-1]].any()]
        if len(serving) >= wanted or len(paths) < asked:
            break
    return [
        Route(np.array(path), np.array([corridor_between[frozenset(step)] for step in pairwise(path)]))
        for path in serving[:wanted]
    ]


def _path(predecessors: list[int], source: int, sink: int) -> list[int]:
    path = [sink]
    while path[-1] != source:
        path.append(predecessors[path[-1]])
    return path[::-1]


def bottleneck(area: Area, source: int, sink: int, usable: Bools, capacity_mw: Floats) -> int | None:
    """The weakest corridor on the strongest route, or None if there is no route at all."""
    joined = DisjointSet(range(len(area.nodes)))
    for corridor in np.lexsort((area.length_km, -capacity_mw)):
        if usable[corridor]:
            joined.merge(*area.corridor_ends[corridor].tolist())
            if joined.connected(source, sink):
                return int(corridor)
    return None
