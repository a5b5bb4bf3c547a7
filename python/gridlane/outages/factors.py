"""DC distribution factors, at one sparse solve per row or column asked for."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from gridlane import _core
from gridlane._base.arguments import rows, thread_count
from gridlane._base.memory import require_memory
from gridlane._base.types import Floats, Ints
from gridlane._study.access import engine_of
from gridlane.network.model import Network, require_network

if TYPE_CHECKING:
    from numpy.typing import ArrayLike


def _branch_rows(net: Network, given: ArrayLike | None) -> Ints:
    return np.arange(len(net.branch)) if given is None else rows("branch", given, len(net.branch))


def ptdf(
    net: Network,
    *,
    branches: ArrayLike | None = None,
    buses: ArrayLike | None = None,
    threads: int | None = None,
) -> Floats:
    """(branches, buses): the MW that each branch takes of 1 MW injected at each bus and drawn by the slack.

    Branches go by row and buses by number, or either by a mask; None is all. NaN if the DC model is singular.
    """
    require_network(net)
    bus_rows = np.arange(len(net.bus)) if buses is None else net.bus_rows(buses)
    watched = _branch_rows(net, branches)
    require_memory(
        f"a PTDF of {len(watched):,} branches by {len(bus_rows):,} buses",
        8 * len(watched) * len(bus_rows),
        "ask for some of them at a time, with branches= or buses=",
    )
    return _core.ptdf(engine_of(net), watched, bus_rows, thread_count(threads))


def lodf(
    net: Network,
    *,
    branches: ArrayLike | None = None,
    outages: ArrayLike | None = None,
    threads: int | None = None,
) -> Floats:
    """(branches, outages): the share of each lost branch's flow that moves to each branch.

    Both go by row; None is all of them. The column of a branch whose loss splits the network is NaN.
    """
    require_network(net)
    watched, lost = _branch_rows(net, branches), _branch_rows(net, outages)
    require_memory(
        f"an LODF of {len(watched):,} branches by {len(lost):,} outages",
        8 * len(watched) * len(lost),
        "ask for some of them at a time, with branches= or outages=",
    )
    return _core.lodf(engine_of(net), watched, lost, thread_count(threads))
