"""DC distribution factors, at one sparse solve per row or column asked for."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from gridlane import _core
from gridlane._arguments import rows, thread_count
from gridlane._types import Floats, Ints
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

    Branches go by row and buses by number; None is all of them. NaN if the DC model is singular.
    """
    require_network(net)
    bus_rows = np.arange(len(net.bus)) if buses is None else net.bus_rows(buses)
    return _core.ptdf(net._engine, _branch_rows(net, branches), bus_rows, thread_count(threads))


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
    return _core.lodf(
        net._engine, _branch_rows(net, branches), _branch_rows(net, outages), thread_count(threads)
    )
