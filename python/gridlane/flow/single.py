"""The AC power flow of one scenario."""

from __future__ import annotations

import cmath
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal, Unpack

import numpy as np

from gridlane import _core
from gridlane._base.arguments import choice
from gridlane._base.errors import InputError
from gridlane._base.labels import aligned
from gridlane._base.status import Status
from gridlane._base.types import Complexes
from gridlane._study.access import engine_of, labels_of
from gridlane._study.criteria import BrokenLimits, network_limits
from gridlane._study.devices import AT_LIMIT, IN_BAND, OFF, OUT_OF_BAND, OVERRULED
from gridlane._study.options import (
    SolverKeywords,
    solve_options,
    takes_solver_options,
)
from gridlane._study.quantities import branch_fields, branch_table, bus_fields, bus_table, gen_table
from gridlane._study.result import Result
from gridlane.feeder.flow import feeder_flow
from gridlane.feeder.handover import hands_feeders_to
from gridlane.flow._plots import plot_profile
from gridlane.flow.areas import area_table
from gridlane.flow.diagnosis import Diagnosis, diagnose, remarks
from gridlane.flow.sensitivity import sensitivity
from gridlane.flow.solution import Solution
from gridlane.network.model import Network, require_network
from gridlane.network.names import branch_name

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from numpy.typing import ArrayLike

_STARTS = {"auto": 0, "stored": 1, "flat": 2}
_STATUSES = tuple(Status)
_LAST_CONVERGED = int(Status.SOLVED_TO_ROUNDING)


@hands_feeders_to(feeder_flow)
@takes_solver_options
def power_flow(
    net: Network,
    *,
    start: Literal["auto", "stored", "flat"] | ArrayLike = "auto",
    **solver: Unpack[SolverKeywords],
) -> PowerFlow:
    """Solve the AC power flow.

    Args:
        start: "stored" begins at the file's voltages, "flat" takes only the reference angle from them, and
            "auto" tries the one and then the other. Or give one complex voltage per bus.
    """
    require_network(net)
    options = solve_options(net, **solver)
    engine = options.engine(net)
    if isinstance(start, str):
        ended = _core.power_flow(engine, _STARTS[choice("start", start, _STARTS)], None, options)
    else:
        ended = _core.power_flow(engine, 0, _start_voltages(net, start), options)
    status, last = ended.status, ended.voltage
    voltage = last if status <= _LAST_CONVERGED else np.full_like(last, complex(np.nan, np.nan))
    return PowerFlow(
        net, _STATUSES[status], voltage, ended.iterations, ended.mismatch_pu, (last, ended.controls, options)
    )


def _start_voltages(net: Network, start: ArrayLike) -> Complexes:
    if type(start) is not np.ndarray:  # an edited network would have to make its labels anew
        fill = None if net.auxiliary_buses is None else np.nan
        start = aligned("start", start, labels_of(net, "bus"), fill=fill)
    try:
        voltage = np.asarray(start, dtype=np.complex128)
    except (TypeError, ValueError):
        raise InputError('start must be "auto", "stored", "flat" or one complex voltage per bus') from None
    if voltage.shape != net.bus_ids.shape:
        raise InputError(
            f"start must have one voltage for each of {len(net.bus)} buses, not shape {voltage.shape}"
        )
    if not cmath.isfinite(np.vdot(voltage, voltage)):
        if net.auxiliary_buses is not None:
            voltage = _from_neighbours(net, voltage)
        unusable = ~np.isfinite(voltage) & (engine_of(net).islands() >= 0)
        if unusable.any():
            raise InputError(f"start: the voltage of bus {net.bus_ids[unusable.argmax()]} is not finite")
    return voltage


def _from_neighbours(net: Network, voltage: Complexes) -> Complexes:
    """An auxiliary bus without a voltage starts at that of a bus beside it."""
    ends = np.r_[net.from_bus_rows, net.to_bus_rows], np.r_[net.to_bus_rows, net.from_bus_rows]
    known = np.isfinite(voltage)
    taken = (np.asarray(net.auxiliary_buses) != 0)[ends[0]] & ~known[ends[0]] & known[ends[1]]
    voltage = voltage.copy()
    voltage[ends[0][taken]] = voltage[ends[1][taken]]
    return voltage


@dataclass(frozen=True, eq=False, repr=False, init=False)
class PowerFlow(Solution, Result):
    """One power flow. Dead buses are NaN, and so is everything if it did not converge."""

    @cached_property
    def diagnosis(self) -> Diagnosis:
        """Why it did not converge, or what is odd about the solution. This may take further solves."""
        return diagnose(self)

    @cached_property
    def broken_limits(self) -> BrokenLimits:
        """True if a voltage, a loading or a generator's output is outside its limits."""
        return network_limits(self.network).broken(
            vm_pu=self.vm_pu,
            loading=self.loading,
            gen_p_mw=self.gen_p_mw,
            gen_q_mvar=self.gen_q_mvar,
        )

    @cached_property
    def bus(self) -> pd.DataFrame:
        _, load, _ = self._at_buses
        net = self.network
        return bus_table(
            net,
            **bus_fields(self),
            load_p_mw=load.real,
            load_q_mvar=load.imag,
            gen_p_mw=np.bincount(net.gen_bus_rows, self.gen_p_mw, len(net.bus)),
            gen_q_mvar=np.bincount(net.gen_bus_rows, self.gen_q_mvar, len(net.bus)),
            island=self.island,
        )

    @cached_property
    def branch(self) -> pd.DataFrame:
        return branch_table(self.network, **branch_fields(self))

    @cached_property
    def gen(self) -> pd.DataFrame:
        return gen_table(
            self.network,
            in_service=self.network.gen_in_service,
            p_mw=self.gen_p_mw,
            q_mvar=self.gen_q_mvar,
            q_limit=np.array(["", "upper", "lower"])[self.gen_q_limit],
        )

    @cached_property
    def areas(self) -> pd.DataFrame:
        """By area: its load, generation, losses and export, with each tie metered at its from end."""
        return area_table(self, self._at_buses[1].real)

    def sensitivity(
        self,
        of: str = "vm_pu",
        to: str = "load_q_mvar",
        rows: ArrayLike | None = None,
        columns: ArrayLike | None = None,
        *,
        threads: int | None = None,
    ) -> pd.DataFrame:
        """The derivative of each result by each input, in the units of their names.

        The slack is shared and voltages are held as in this solution. Generators at a limit stay there, and
        taps, phase shifters and stepped shunts stand still.

        Args:
            of: "vm_pu", "va_deg", "p_from_mw", "q_from_mvar", "loading", "loss_mw" or "gen_q_mvar".
            to: "load_p_mw", "load_q_mvar", "gen_p_mw", "gen_q_mvar", "gen_vm_pu", "tap_ratio" or "shift_deg".
            rows, columns: bus numbers, rows or names of branches or generators, or a mask; None is all.
        """
        return sensitivity(self, of, to, rows, columns, threads)

    @cached_property
    def controls(self) -> pd.DataFrame:
        """Every tap, phase shifter and switched shunt, free or not: its setting, and what it controls."""
        import pandas as pd

        devices, states = self._devices, self._device_states
        values = states.values if self.converged else np.full(len(states.values), np.nan)
        final = self._final_settings()
        columns = devices.columns(np.arange(len(final)), devices.stored, final)
        columns |= devices.duties(values, np.where(self.converged, states.standings, OFF))
        return pd.DataFrame(columns | {"free": devices.free(self._options)})

    @property
    def moves(self) -> pd.DataFrame:
        """The lines of `controls` whose devices have moved."""
        moved = self._devices.moved(self._final_settings(), self._devices.stored)
        return self.controls[moved].drop(columns="free")

    def tables(self) -> dict[str, pd.DataFrame]:
        tables = {"bus": self.bus, "branch": self.branch, "gen": self.gen}
        if len(np.unique(self.network.areas)) > 1:
            tables["areas"] = self.areas
        if self._options.moves_devices:
            tables |= {"moves": self.moves, "controls": self.controls}
        return tables

    def summary(self) -> dict[str, Any]:
        return {
            "network": self.network.name,
            "converged": self.converged,
            "status": self.status,
            "iterations": self.iterations,
            "mismatch_pu": self.mismatch_pu,
            "loss_mw": self.loss_mw,
            "min_vm_pu": np.fmin.reduce(self.vm_pu),
            "max_vm_pu": np.fmax.reduce(self.vm_pu),
            "max_loading": np.fmax.reduce(self.loading, initial=np.nan),
            "low_voltage": self.low_voltage,
            "reference_buses": self.reference_buses,
            "dead_buses": self.dead_buses,
            "unserved_load_mw": self.unserved_load_mw,
            "diagnosis": self.diagnosis.findings,
            **self.broken_limits.summary(),
            **self._options.keywords(),
        }

    def plot(self, ax: Axes | None = None) -> Figure:
        """The voltage profile, against each bus's limits."""
        return plot_profile(self, ax)

    def __str__(self) -> str:
        net = self.network
        if not self.converged:
            verdict = f"{net.name}: the power flow did not converge ({self.status})."
            return f"{verdict}\n{self.diagnosis}\n  settings {self._options.words()}"
        low, high = np.nanargmin(self.vm_pu), np.nanargmax(self.vm_pu)
        lines = [
            f"{net.name}: solved in {self.iterations} steps, to a mismatch of {self.mismatch_pu:.1e} p.u.",
            f"  voltage  {self.vm_pu[low]:.4f} p.u. (bus {net.bus_ids[low]}) "
            f"to {self.vm_pu[high]:.4f} p.u. (bus {net.bus_ids[high]})",
            f"  power    {self.gen_p_mw.sum():,.6g} MW generated, {self.loss_mw:,.6g} MW lost in branches",
        ]
        if np.isfinite(self.loading).any():
            worst = int(np.nanargmax(self.loading))
            lines.append(f"  loading  up to {self.loading[worst]:.1%}, on {branch_name(net, worst)}")
        lines.append(f"  settings {self._options.words()}")
        if self._options.moves_devices:
            lines.append(f"  devices  {self._device_counts()}")
        if limited := np.count_nonzero(self.gen_q_limit):
            lines.append(f"  generators at a reactive limit: {limited}")
        return "\n".join(lines + self.broken_limits.lines() + [f"  {remark}" for remark in remarks(self)])

    def _device_counts(self) -> str:
        free = self._devices.free(self._options)
        if not free.any():
            return "the network has none of those"
        counts = np.bincount(self._device_states.standings[free], minlength=OFF)
        places = {
            IN_BAND: "in band",
            AT_LIMIT: "at a limit",
            OVERRULED: "overruled by a generator",
            OUT_OF_BAND: "out of band",
        }
        moved = self._devices.moved(self._final_settings(), self._devices.stored).sum()
        standings = ", ".join(f"{counts[code]:,} {words}" for code, words in places.items() if counts[code])
        return f"{moved:,} of {free.sum():,} moved; {standings or 'none is energized'}"
