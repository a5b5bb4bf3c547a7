"""The DC power flow."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from gridlane import _core
from gridlane._base.status import Status
from gridlane._base.types import Floats
from gridlane._study.access import engine_of
from gridlane._study.criteria import BrokenLimits, network_limits
from gridlane._study.quantities import branch_table, bus_table, gen_table, ratings_mva
from gridlane._study.result import Result
from gridlane._study.supply import Unserved
from gridlane.flow._plots import plot_angles
from gridlane.network.model import Network, require_network
from gridlane.network.names import branch_name

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def dc_power_flow(net: Network) -> DcPowerFlow:
    """Solve the lossless linear model with every voltage at 1 p.u., as MATPOWER's `rundcpf` does."""
    require_network(net)
    found = _core.dc_power_flow(engine_of(net))
    status = Status(found.status)
    outputs = found.outputs_pu * (net.base_mva if status.converged else np.nan)
    return DcPowerFlow(net, status, np.degrees(found.angles), found.flows_pu * net.base_mva, outputs)


@dataclass(frozen=True, eq=False, repr=False)
class DcPowerFlow(Result):
    """Angles and active flows. Dead buses and their branches are NaN."""

    network: Network
    status: Status
    va_deg: Floats
    p_from_mw: Floats
    gen_p_mw: Floats

    @property
    def converged(self) -> bool:
        return self.status.converged

    @property
    def loading(self) -> Floats:
        return np.abs(self.p_from_mw) / ratings_mva(self.network)

    @property
    def bus(self) -> pd.DataFrame:
        return bus_table(self.network, va_deg=self.va_deg)

    @property
    def branch(self) -> pd.DataFrame:
        return branch_table(self.network, p_from_mw=self.p_from_mw, loading=self.loading)

    @property
    def gen(self) -> pd.DataFrame:
        return gen_table(self.network, p_mw=self.gen_p_mw)

    @property
    def broken_limits(self) -> BrokenLimits:
        """True if a loading or a generator's output is outside its limits."""
        return network_limits(self.network).broken(loading=self.loading, gen_p_mw=self.gen_p_mw)

    def tables(self) -> dict[str, pd.DataFrame]:
        return {"bus": self.bus, "branch": self.branch, "gen": self.gen}

    def summary(self) -> dict[str, Any]:
        return {
            "network": self.network.name,
            "converged": self.converged,
            "status": self.status,
            "max_loading": np.fmax.reduce(self.loading, initial=np.nan),
            **self.broken_limits.summary(),
            **Unserved.of(self.network).summary(),
        }

    def plot(self, ax: Axes | None = None) -> Figure:
        """The angle of each bus."""
        return plot_angles(self.network, self.status, self.va_deg, ax)

    def __str__(self) -> str:
        net = self.network
        if not self.converged:
            return f"{net.name}: the DC power flow has no solution ({self.status})."
        lines = [
            f"{net.name}: DC power flow solved.",
            f"  angles   {np.nanmin(self.va_deg):.2f} to {np.nanmax(self.va_deg):.2f} degrees",
        ]
        if np.isfinite(self.loading).any():
            worst = int(np.nanargmax(self.loading))
            lines.append(f"  loading  up to {self.loading[worst]:.1%}, on {branch_name(net, worst)}")
        return "\n".join(lines + self.broken_limits.lines() + Unserved.of(net).lines())
