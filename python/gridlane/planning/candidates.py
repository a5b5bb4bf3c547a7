"""The feeders worth a closer look: a few routes for each pair of substations and each conductor."""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from gridlane._base.types import Floats
from gridlane.planning.area import Area, Node, capacity_mw, chain, loss_kw_per_mw2, node_names
from gridlane.planning.routes import Route, bottleneck, open_to, shortest_routes
from gridlane.planning.transfer import Transfers


class Candidate(NamedTuple):
    route: Route
    conductor: int
    transfer_loss_kw: float
    transfer_bound_kw: float


class Blocked(NamedTuple):
    source: Node
    sink: Node
    conductor: str
    corridor: tuple[Node, ...] | None
    capacity_mw: float
    reason: str


def find_candidates(
    area: Area, routes: int, transfer_mw: float, max_drop_pu: float
) -> tuple[list[Candidate], list[Blocked]]:
    capacity = capacity_mw(area, max_drop_pu)
    transfers = Transfers(area, transfer_mw, max_drop_pu)
    candidates, blocked = [], []
    for ends in combinations(np.flatnonzero(area.is_substation).tolist(), 2):
        source, sink = (area.nodes[end] for end in ends)
        allowed = open_to(area, *ends)
        for conductor, name in enumerate(area.conductors):
            found = shortest_routes(area, *ends, allowed & (capacity[conductor] >= transfer_mw), routes)
            if not found:
                weakest = bottleneck(area, *ends, allowed, capacity[conductor])
                blocked.append(
                    Blocked(source, sink, name, *_cause(area, weakest, capacity[conductor], transfer_mw))
                )
                continue
            bound = transfers.solve(np.array(ends), conductor)
            loss_kw = loss_kw_per_mw2(area, conductor) * transfer_mw**2
            candidates += [
                Candidate(route, conductor, loss_kw[route.corridors].sum(), bound.loss_kw) for route in found
            ]
    return candidates, blocked


def _cause(
    area: Area, weakest: int | None, capacity_mw: Floats, transfer_mw: float
) -> tuple[tuple[Node, ...] | None, float, str]:
    if weakest is None:
        return None, np.nan, "every route passes another substation, or no node at all"
    corridor, most_mw = node_names(area, area.corridor_ends[weakest]), capacity_mw[weakest]
    if most_mw >= transfer_mw:
        return None, np.nan, "the routes that can carry the transfer pass no load"
    return corridor, most_mw, f"corridor {chain(corridor)} carries {most_mw:.4g} of {transfer_mw:.4g} MW"
