"""The network with nothing out, from which every study of the report starts."""

from functools import cached_property

import numpy as np

from gridlane._base.types import Bools, Floats
from gridlane._study.criteria import Criteria
from gridlane.flow import PowerFlow
from gridlane.network import columns as col

_BUSES_PER_LOOP = 10


class BaseCase:
    """A power flow, with the limits by which the report judges it."""

    def __init__(self, flow: PowerFlow, criteria: Criteria) -> None:
        net = self.network = flow.network
        self.flow, self.criteria = flow, criteria
        self.limits = criteria.intact(net)
        self.vm_pu: Floats = np.where(self.limits.buses, flow.vm_pu, np.nan)
        """NaN where a bus is not monitored; likewise the loadings."""
        self.loading: Floats = np.where(np.isfinite(self.limits.rating_mva), flow.loading, np.nan)
        self.broken = self.limits.broken(
            vm_pu=flow.vm_pu, loading=flow.loading, gen_p_mw=flow.gen_p_mw, gen_q_mvar=flow.gen_q_mvar
        )
        self.outside_limits = self._breaking(len(net.bus), "undervoltage", "overvoltage")
        self.overloaded = self._breaking(len(net.branch), "overload")

    def _breaking(self, size: int, *kinds: str) -> Bools:
        """A mask of the elements that break these kinds of limit."""
        rows = [row for kind in kinds if kind in self.broken.kinds for row in self.broken.kinds[kind].rows]
        return np.isin(np.arange(size), rows)

    def voltage_room(self, low: Floats, high: Floats) -> Floats:
        """Per bus, the distance from a range of voltages to the nearer limit; negative outside."""
        return np.minimum(low - self.limits.vm_min_pu, self.limits.vm_max_pu - high)

    def voltage_band(self, row: int | np.integer) -> str:
        band = self.limits.vm_min_pu[row], self.limits.vm_max_pu[row]
        return " to ".join(f"{limit:.4g}" if np.isfinite(limit) else "none" for limit in band)

    @cached_property
    def loops(self) -> int:
        """Independent loops among the live buses. Parallel branches make none."""
        net, flow = self.network, self.flow
        live = net.branch_in_service & flow.energized[net.from_bus_rows]
        ends = np.sort([net.from_bus_rows[live], net.to_bus_rows[live]], axis=0)
        pairs = np.unique(ends[:, ends[0] != ends[1]], axis=1).shape[1]
        return pairs - int(flow.energized.sum()) + len(np.unique(flow.island[flow.energized]))

    @cached_property
    def is_feeder(self) -> bool:
        """Radial; or with a few loops, and no generator that holds a voltage besides the source."""
        net, flow = self.network, self.flow
        if not flow.converged or flow.energized.sum() <= len(flow.reference_buses):
            return False
        plants = np.unique(net.gen_bus_rows[net.gen_in_service])
        holding = np.count_nonzero(flow.energized[plants] & (net.bus[plants, col.BUS_TYPE] != col.PQ))
        few_loops = _BUSES_PER_LOOP * self.loops <= flow.energized.sum()
        return not self.loops or bool(holding <= len(flow.reference_buses) and few_loops)
