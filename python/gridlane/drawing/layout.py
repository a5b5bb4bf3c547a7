"""Which buses to draw, and where. Case files hold no coordinates, so both come from the graph."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from gridlane._types import Floats, Ints
from gridlane.network import Network

_MOST_BUSES = 150  # more than these cannot be read on one page
_NEIGHBOURS = 60
_MOST_LANES, _MOST_DEPTH = 20, 36
_STRESS_STEPS, _SPREADING_STEPS = 300, 60
_ASPECT = 1.9


class View(NamedTuple):
    subject: str
    buses: Ints
    points: Floats
    """(buses, 2), in units of about one branch."""
    feeder: bool
    """Drawn as a one-line diagram, with right angles."""


def view_of(net: Network, centre: int | np.integer = 0, name: str | None = None) -> View:
    """The whole network; or, if it is too large to read, the buses nearest to the row `centre`.

    `name` says what is there, as in "bus 8, the highest price".
    """
    graph = _graph(net)
    if len(net.bus) <= _MOST_BUSES:
        return _view(net, graph, "the whole network", np.arange(len(net.bus)))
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
    sources = np.flatnonzero(np.isin(buses, net._engine.references()))
    if len(sources) and graph.nnz == 2 * (len(buses) - 1) and np.isfinite(hops).all():
        points = _feeder_layout(graph, sources[0])
        if (np.ptp(points, axis=0) < (_MOST_DEPTH, _MOST_LANES)).all():
            return View(subject, buses, points, feeder=True)
    return View(subject, buses, _stress_layout(hops), feeder=False)


def _feeder_layout(graph: Any, root: int) -> Floats:
    """The longest run goes straight on, and each lateral takes the nearest lane that is free."""
    order, parent = csgraph.breadth_first_order(graph, root)
    reach = np.zeros(len(order), int)
    for bus in order[:0:-1]:
        reach[parent[bus]] = max(reach[parent[bus]], reach[bus] + 1)
    points = np.zeros((len(order), 2))
    first_used: dict[int, int] = {}  # by lane; laterals are placed from the far end backwards

    def place(bus: int, depth: int, lane: int) -> None:
        points[bus] = depth, lane
        first_used[lane] = min(first_used.get(lane, depth), depth)
        for rank, child in enumerate(sorted(np.flatnonzero(parent == bus).tolist(), key=lambda k: -reach[k])):
            if rank == 0:
                place(child, depth + 1, lane)
                continue
            in_the_way = [lane, *(k for k, first in first_used.items() if first <= depth + 2 + reach[child])]
            above, below = max(in_the_way) + 1, min(in_the_way) - 1
            place(child, depth + 1, above if lane > 0 or (lane == 0 and above < -below) else below)

    place(root, 0, 0)
    return points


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
