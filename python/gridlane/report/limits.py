"""How near a power flow comes to the network's limits."""

import numpy as np

from gridlane._types import Bools, Floats
from gridlane.flow import PowerFlow
from gridlane.limits import ALLOWANCE
from gridlane.network import Network
from gridlane.network import columns as col


def voltage_room(net: Network, low: Floats, high: Floats) -> Floats:
    """Per bus, the distance from a range of voltages to the nearer limit; negative outside."""
    return np.minimum(low - net.bus[:, col.VMIN], net.bus[:, col.VMAX] - high)


def outside_limits(flow: PowerFlow) -> Bools:
    return voltage_room(flow.network, flow.vm_pu, flow.vm_pu) < -ALLOWANCE


def overloaded(flow: PowerFlow) -> Bools:
    return flow.loading > 1 + ALLOWANCE


def loop_count(flow: PowerFlow) -> int:
    """Independent loops among the live buses. Parallel branches make none."""
    net = flow.network
    live = net.branch_in_service & flow.energized[net.from_bus_rows]
    ends = np.sort([net.from_bus_rows[live], net.to_bus_rows[live]], axis=0)
    pairs = np.unique(ends[:, ends[0] != ends[1]], axis=1).shape[1]
    return pairs - int(flow.energized.sum()) + len(np.unique(flow.island[flow.energized]))
