"""One power flow of a feeder."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from gridlane._base.arguments import thread_count
from gridlane._base.status import Status
from gridlane._base.types import Bools, Complexes, Floats
from gridlane._study.criteria import BrokenLimits
from gridlane._study.options import TOLERANCE
from gridlane._study.result import Result
from gridlane._study.run import Call
from gridlane._study.scenarios import Scenarios
from gridlane.feeder import plots
from gridlane.feeder.demand import given_demand
from gridlane.feeder.limits import feeder_limits
from gridlane.feeder.solving import CAUSES, Found, Options, feeder_options, solve
from gridlane.network.feeder import Feeder

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def feeder_flow(
    feeder: Feeder,
    *,
    taps: bool | None = True,
    shunts: bool | None = True,
    tolerance: float = TOLERANCE,
    threads: int | None = None,
) -> FeederFlow:
    """For a `Feeder`, taps and shunts act by default, and `tolerance` is the largest error of a voltage."""
    thread_count(threads)  # one flow takes one thread
    return solve_row(feeder, Scenarios(1), feeder_options(tolerance, taps, shunts))


def solve_row(feeder: Feeder, row: Scenarios, options: Options) -> FeederFlow:
    return FeederFlow(feeder, options, solve(feeder, given_demand(feeder, row), options, "flows", Call(1)))


def unbalance_of(feeder: Feeder, voltage: Complexes) -> Floats:
    """By bus: the negative sequence over the positive, whichever way the phases turn. NaN without three."""
    nodes = feeder.circuit.three_phase_nodes.reshape(-1, 3)
    turn = np.exp(2j * np.pi / 3 * np.arange(3))
    sequences = abs(voltage[..., nodes] @ np.column_stack([turn, turn.conj()]))
    found = np.full((*voltage.shape[:-1], len(feeder.bus_names)), np.nan)
    found[..., feeder.node_bus[nodes[:, 0]]] = sequences.min(axis=-1) / sequences.max(axis=-1)
    return found


@dataclass(frozen=True, eq=False, repr=False)
class FeederFlow(Result):
    """Arrays are in the order of the feeder's names. They are NaN if it has not `converged`."""

    feeder: Feeder
    options: Options
    found: Found

    @property
    def status(self) -> Status:
        return Status(self.found.status[0])

    @property
    def converged(self) -> bool:
        return self.status.converged

    @property
    def iterations(self) -> int:
        return int(self.found.iterations[0])

    @property
    def voltage(self) -> Complexes:
        """By node, in p.u. of its bus's line-to-neutral base. A node without supply is at 0."""
        return self._row("voltage")

    @property
    def vm_pu(self) -> Floats:
        return np.abs(self.voltage)

    @property
    def va_deg(self) -> Floats:
        return np.degrees(np.angle(self.voltage))

    @property
    def unbalance(self) -> Floats:
        """By bus: the negative-sequence voltage over the positive. NaN without three live phases."""
        return unbalance_of(self.feeder, self.voltage)

    @property
    def loading(self) -> Floats:
        """By branch: the largest phase current at its first terminal, over `normamps`. NaN if that is 0."""
        return self._row("loading").real

    @property
    def loss_mw(self) -> float:
        return float(self.found.loss_mw[0])

    @property
    def source_mva(self) -> complex:
        return complex(self.found.source_mva[0])

    @property
    def load_mva(self) -> Complexes:
        """What each load takes at its voltage."""
        return self._row("power_mva")[: self.feeder.circuit.loads]

    @property
    def gen_mva(self) -> Complexes:
        """What each generator and PV system gives."""
        return self._row("power_mva")[self.feeder.circuit.loads :]

    @property
    def tap_ratio(self) -> Floats:
        return np.asarray(self.found.tap_ratio(self.feeder)[0])

    @property
    def capacitor_on(self) -> Bools:
        """By capacitor: all its steps are closed."""
        return np.asarray(self.found.capacitor_on(self.feeder)[0])

    @cached_property
    def broken_limits(self) -> BrokenLimits:
        return feeder_limits(self.feeder).broken(self.vm_pu, self.vm_pu, self.loading)

    def tables(self) -> dict[str, pd.DataFrame]:
        import pandas as pd

        feeder, buses = self.feeder, np.array(self.feeder.bus_names, object)
        start, end = buses[feeder.branch_buses.T]
        tables = {
            "node": (
                feeder.node_names,
                {
                    "bus": buses[feeder.node_bus],
                    "conductor": feeder.node_conductor,
                    "base_kv": feeder.node_base_kv,
                    "vm_pu": self.vm_pu,
                    "va_deg": self.va_deg,
                    "bus_unbalance": self.unbalance[feeder.node_bus],
                },
            ),
            "branch": (
                feeder.branch_names,
                {
                    "from_bus": start,
                    "to_bus": end,
                    "rating_a": feeder.branch_rating_a,
                    "loading": self.loading,
                },
            ),
            "load": (feeder.load_names, {"p_mw": self.load_mva.real, "q_mvar": self.load_mva.imag}),
            "gen": (feeder.gen_names, {"p_mw": self.gen_mva.real, "q_mvar": self.gen_mva.imag}),
            "regulator": (
                feeder.regulator_names,
                {"stored_tap_ratio": feeder.tap_ratio, "tap_ratio": self.tap_ratio},
            ),
            "capacitor": (
                feeder.capacitor_names,
                {"stored_on": feeder.capacitor_on, "on": self.capacitor_on},
            ),
        }
        return {
            kind: pd.DataFrame(cast(Any, columns), pd.Index(names, name=kind))
            for kind, (names, columns) in tables.items()
            if names
        }

    def summary(self) -> dict[str, Any]:
        return {
            "network": self.feeder.name,
            "converged": self.converged,
            "status": self.status.name.lower(),
            "iterations": self.iterations,
            **{
                name: float(getattr(self.found, name)[0])
                for name in ("min_vm_pu", "max_vm_pu", "max_loading", "max_unbalance", "loss_mw")
            },
            "source_p_mw": self.source_mva.real,
            "source_q_mvar": self.source_mva.imag,
            "unserved_load_mw": self.feeder.unserved_load_mw,
            **self.broken_limits.summary(),
            **self.options.keywords(),
        }

    def plot(self, ax: Axes | None = None) -> Figure:
        """Each phase's voltage against the distance from the source."""
        return plots.profile(self.feeder, self.vm_pu, ax)

    def plot_map(self, ax: Axes | None = None) -> Figure:
        """The feeder at the script's coordinates, in the colour of each bus's voltage farthest from 1 p.u."""
        return plots.voltage_map(self.feeder, self.vm_pu, ax)

    def __str__(self) -> str:
        feeder = self.feeder
        if not self.converged:
            return f"{feeder.name}: not solved: {CAUSES[self.status]}.\n  settings  {self.options.words()}"
        verdict = "solved, with limits broken" if self.broken_limits else "solved, within its limits"
        return "\n".join(
            [
                f"{feeder.name}: {verdict}.",
                f"  source    {self.source_mva.real:,.5g} MW and {self.source_mva.imag:,.5g} MVAr; "
                f"losses {self.loss_mw:,.4g} MW",
                *extreme_lines(feeder, self.found, lambda _: ""),
                f"  settings  {self.options.words()}",
                *self.broken_limits.lines(),
            ]
        )

    def _row(self, name: str) -> Complexes:
        return np.asarray(getattr(self.found, name)[0])


def extreme_lines(feeder: Feeder, found: Found, when: Callable[[int], str]) -> list[str]:
    """For a result's `__str__`. `when` says which row that is."""
    lines = []
    if unserved := feeder.unserved_load_mw:
        lines.append(f"  unserved  {unserved:,.4g} MW of load has no supply")
    if np.isfinite(found.min_vm_pu).any():
        low, high = int(np.nanargmin(found.min_vm_pu)), int(np.nanargmax(found.max_vm_pu))
        lines.append(
            f"  voltage   {found.min_vm_pu[low]:.4f} p.u. (node "
            f"{feeder.node_names[found.min_vm_node[low]]}{when(low)}) "
            f"to {found.max_vm_pu[high]:.4f} p.u. (node "
            f"{feeder.node_names[found.max_vm_node[high]]}{when(high)})"
        )
    if np.isfinite(found.max_unbalance).any():
        row = int(np.nanargmax(found.max_unbalance))
        lines.append(f"  unbalance up to {found.max_unbalance[row]:.2%}{when(row)}")
    if np.isfinite(found.max_loading).any():
        row = int(np.nanargmax(found.max_loading))
        lines.append(
            f"  loading   up to {found.max_loading[row]:.1%}, on "
            f"{feeder.branch_names[found.max_loading_branch[row]]}{when(row)}"
        )
    return lines
