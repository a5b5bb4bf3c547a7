"""The DC power flow."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from gridlane import _core
from gridlane._types import Floats
from gridlane.flow._plots import plot_angles
from gridlane.limits import BrokenLimits, broken_limits
from gridlane.network import columns as col
from gridlane.network.model import Network, require_network
from gridlane.quantities import branch_name, branch_table, bus_table, gen_table, ratings_mva
from gridlane.result import Result
from gridlane.status import Status

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def dc_power_flow(net: Network) -> DcPowerFlow:
    """Solve the lossless linear model with every voltage at 1 p.u., as MATPOWER's `rundcpf` does."""
    require_network(net)
    regular, angles, flows = _core.dc_power_flow(net._engine)
    status = (
        Status.NO_SOURCE
        if net._engine.references().size == 0
        else Status.SOLVED
        if regular
        else Status.SINGULAR
    )
    flows *= net.base_mva
    outputs = _generator_outputs(net, flows) if status.converged else np.full(len(net.gen), np.nan)
    return DcPowerFlow(net, status, np.degrees(angles), flows, outputs)


def _generator_outputs(net: Network, flows_mw: Floats) -> Floats:
    """The schedule plus each island's imbalance: by slack weights, or else at a reference's first unit."""
    size, island = len(net.bus), net._engine.islands()
    running = net.gen_in_service & (island[net.gen_bus_rows] >= 0)
    outputs = np.where(running, net.gen_p_mw, 0)
    sent = np.bincount(net.from_bus_rows, flows_mw, size) - np.bincount(net.to_bus_rows, flows_mw, size)
    missing = sent + net.load_p_mw + net.bus[:, col.GS] - np.bincount(net.gen_bus_rows, outputs, size)

    weights = running * (0.0 if net.slack_weights is None else net.slack_weights)
    sharing = np.isin(island[net.gen_bus_rows], island[net.gen_bus_rows[weights > 0]])
    buses, first = np.unique(net.gen_bus_rows[running & ~sharing], return_index=True)
    at_reference = np.isin(buses, net._engine.references())
    weights[np.flatnonzero(running & ~sharing)[first[at_reference]]] = 1
    taking = weights > 0
    at = net.gen_bus_rows[taking]
    outputs[taking] += missing[at] * weights[taking] / np.bincount(net.gen_bus_rows, weights, size)[at]
    return outputs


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
        return broken_limits(self.network, loading=self.loading, gen_p_mw=self.gen_p_mw)

    def tables(self) -> dict[str, pd.DataFrame]:
        return {"bus": self.bus, "branch": self.branch, "gen": self.gen}

    def summary(self) -> dict[str, Any]:
        return {
            "network": self.network.name,
            "converged": self.converged,
            "status": self.status,
            "max_loading": np.fmax.reduce(self.loading, initial=np.nan),
            **self.broken_limits.summary(),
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
        return "\n".join(lines + self.broken_limits.lines())
