"""Which buses to draw, and where. Case files hold no coordinates, so both come from the graph."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from gridlane._base.types import Floats, Ints
from gridlane._study.access import engine_of
from gridlane.network import Network

_MOST_BUSES = 150  # more than these cannot be read on one page
_MOST_FEEDER_BUSES = 3000  # without their numbers
_NEIGHBOURS = 60
_MOST_TRACKS, _MOST_DEPTH = 20, 36
_STRESS_STEPS, _SPREADING_STEPS = 300, 60
_ASPECT = 1.9


class View(NamedTuple):
    subject: str
    buses: Ints
    points: Floats
    """(buses, 2), in units of about one branch."""
    feeder: bool
    """Drawn as a one-line diagram, with right angles."""

    @property
    def numbered(self) -> bool:
        return len(self.buses) <= _MOST_BUSES


def view_of(
    net: Network, centre: int | np.integer = 0, name: str | None = None, *, whole_feeder: bool = False
) -> View:
    """The whole network; or, if it is too large to read, the buses nearest to the row `centre`.

    `name` says what is there, as in "bus 8, the highest price". `whole_feeder` shows all of a
    larger radial network too, with its buses as dots.
    """
    graph = _graph(net)
    if len(net.bus) <= _MOST_BUSES:
        return _view(net, graph, "the whole network", np.arange(len(net.bus)))
    if (
        whole_feeder
        and len(net.bus) <= _MOST_FEEDER_BUSES
        and (points := _radial_layout(net, graph)) is not None
    ):
        return View("the whole network", np.arange(len(net.bus)), points, feeder=False)
    near = csgraph.breadth_first_order(graph, centre, return_predecessors=False)[:_NEIGHBOURS]
    name = name or f"bus {net.bus_ids[centre]}"
    return _view(net, graph, f"{len(near)} of {len(net.bus):,} buses, around {name}", near)


def _graph(net: Network) -> Any:
    shown = net.branch_in_service & (net.from_bus_rows != net.to_bus_rows)
    ends = net.from_bus_rows[shown], net.to_bus_rows[shown]
    graph = sparse.csr_matrix((np.ones(shown.sum()), ends), shape=(len(net.bus),) * 2)
    return (graph + graph.T).sign()


def _view(net: Network, graph: Any, subject: str, buses: Ints) -> View:
    graph = graph[buses][:, buses]
    hops = csgraph.shortest_path(graph, unweighted=True)
    sources = np.flatnonzero(np.isin(buses, engine_of(net).references()))
    if len(sources) and graph.nnz == 2 * (len(buses) - 1) and np.isfinite(hops).all():
        points = _feeder_layout(graph, sources[0])
        if (np.ptp(points, axis=0) < (_MOST_DEPTH, _MOST_TRACKS)).all():
            return View(subject, buses, points, feeder=True)
    return View(subject, buses, _stress_layout(hops), feeder=False)


def _feeder_layout(graph: Any, root: int) -> Floats:
    """The longest run goes straight on, and each lateral takes the nearest track that is free."""
    order, parent = csgraph.breadth_first_order(graph, root)
    reach = np.zeros(len(order), int)
    for bus in order[:0:-1]:
        reach[parent[bus]] = max(reach[parent[bus]], reach[bus] + 1)
    points = np.zeros((len(order), 2))
    first_used: dict[int, int] = {}  # by track; laterals are placed from the far end backwards

    def place(bus: int, depth: int, track: int) -> None:
        points[bus] = depth, track
        first_used[track] = min(first_used.get(track, depth), depth)
        for rank, child in enumerate(sorted(np.flatnonzero(parent == bus).tolist(), key=lambda k: -reach[k])):
            if rank == 0:
                place(child, depth + 1, track)
                continue
            in_the_way = [track, *(k for k, first in first_used.items() if first <= depth + 2 + reach[child])]
            above, below = max(in_the_way) + 1, min(in_the_way) - 1
            place(child, depth + 1, above if track > 0 or (track == 0 and above < -below) else below)

    place(root, 0, 0)
    return points


def _radial_layout(net: Network, graph: Any) -> Floats | None:
    """Outwards from the source, with an equal angle for every feeder end. None unless it is a tree."""
    sources = engine_of(net).references()
    if len(sources) != 1 or graph.nnz >= 2 * len(net.bus):
        return None
    order, parent = csgraph.depth_first_order(graph, sources[0])
    if len(order) < len(net.bus):
        return None
    ends, depth = np.ones(len(order)), np.zeros(len(order))
    ends[parent[order[1:]]] = 0
    first_end = np.empty(len(order))
    first_end[order] = np.cumsum(ends[order]) - ends[order]
    for bus in order[:0:-1]:
        ends[parent[bus]] += ends[bus]
    for bus in order[1:]:
        depth[bus] = depth[parent[bus]] + 1
    # Most buses lie in the first rings, which the root widens.
    places = np.sqrt(depth * depth.max()) * np.exp(2j * np.pi * (first_end + ends / 2) / ends[sources[0]])
    return np.column_stack([_ASPECT * places.real, places.imag])


def _stress_layout(hops: Floats) -> Floats:
    """Make distances d match hop counts h: minimise the sum of (d / h - 1)^2, by majorisation."""
    count, connected = len(hops), np.isfinite(hops)
    if count < 3:
        return np.column_stack([np.arange(count, dtype=float), np.zeros(count)])
    hops = np.where(connected, hops, 0.6 * hops[connected].max() + 1.5)
    weights = (hops > 0) / np.maximum(hops, 1) ** 2
    inverse = np.linalg.pinv(np.diag(weights.sum(axis=1)) - weights, hermitian=True)

    # Classical scaling gives the start. Noise parts the buses that the graph cannot tell apart.
    centring = np.eye(count) - 1 / count
    values, vectors = np.linalg.eigh(-0.5 * centring @ hops**2 @ centring)
    points = vectors[:, :-3:-1] * np.sqrt(values[:-3:-1].clip(min=0))
    points += np.random.default_rng(0).normal(0, 0.05, points.shape)
    for _ in range(_STRESS_STEPS):
        pull = weights * hops / _distances(points)
        points = inverse @ (pull.sum(axis=1)[:, None] * points - pull @ points)

    points = points @ np.linalg.svd(points, full_matrices=False)[2].T  # the long axis lies flat
    width, height = np.ptp(points, axis=0)
    points[:, 0] *= np.clip(_ASPECT * height / width, 1, 1.6)
    for _ in range(_SPREADING_STEPS):  # push apart the buses whose symbols would touch
        push = (0.8 / _distances(points) - 1).clip(min=0)
        np.fill_diagonal(push, 0)
        points += 0.25 * (push.sum(axis=1)[:, None] * points - push @ points)
    return points


def _distances(points: Floats) -> Floats:
    x, y = points.T
    return np.maximum(np.hypot(x[:, None] - x, y[:, None] - y), 1e-9)
