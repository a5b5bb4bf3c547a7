"""The AC power flow of one scenario."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from gridlane import _core
from gridlane._arguments import choice
from gridlane._types import Bools, Complexes, Floats, Ints
from gridlane.errors import InputError
from gridlane.flow import matrices
from gridlane.flow._options import MAX_ITERATIONS, TOLERANCE, QLimits, SolveOptions, solve_options
from gridlane.flow._quantities import VoltageQuantities, branch_name, branch_table, bus_table
from gridlane.flow.diagnosis import LOW_VOLTAGE_PU, Diagnosis, diagnose, remarks
from gridlane.network.model import Network, require_network
from gridlane.result import Result
from gridlane.status import Status

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from numpy.typing import ArrayLike, NDArray

_STARTS = {"auto": 0, "stored": 1, "flat": 2}
_STATUSES = tuple(Status)


def power_flow(
    net: Network,
    *,
    start: Literal["auto", "stored", "flat"] | ArrayLike = "auto",
    q_limits: QLimits = False,
    tolerance: float = TOLERANCE,
    max_iterations: int = MAX_ITERATIONS,
) -> PowerFlow:
    """Solve the AC power flow.

    Args:
        start: "stored" begins at the file's voltages, "flat" takes only the reference angle from them, and
            "auto" tries the one and then the other. Or give one complex voltage per bus.
        q_limits: True lets generators leave their set-points at their reactive limits, and return;
            "all" limits the reference buses too.
        tolerance: the largest power mismatch, in p.u.
        max_iterations: the most steps from one start, or in one round of limits.
    """
    require_network(net)
    options = solve_options(q_limits, tolerance, max_iterations)
    if isinstance(start, str):
        ended = _core.power_flow(net._engine, _STARTS[choice("start", start, _STARTS)], None, options)
    else:
        ended = _core.power_flow(net._engine, 0, _start_voltages(net, start), options)
    status, iterations, mismatch, last, controls = ended
    voltage = last if status <= Status.SOLVED_TO_ROUNDING else np.full_like(last, complex(np.nan, np.nan))
    return PowerFlow(net, _STATUSES[status], voltage, iterations, mismatch, (last, controls, options))


def _start_voltages(net: Network, start: ArrayLike) -> Complexes:
    try:
        voltage = np.asarray(start, dtype=np.complex128)
    except (TypeError, ValueError):
        raise InputError('start must be "auto", "stored", "flat" or one complex voltage per bus') from None
    if voltage.shape != net.bus_ids.shape:
        raise InputError(
            f"start must have one voltage for each of {len(net.bus)} buses, not shape {voltage.shape}"
        )
    if not np.isfinite(voltage.sum()):
        unusable = ~np.isfinite(voltage) & (net._engine.islands() >= 0)
        if unusable.any():
            raise InputError(f"start: the voltage of bus {net.bus_ids[unusable.argmax()]} is not finite")
    return voltage


@dataclass(frozen=True, eq=False, repr=False)
class PowerFlow(VoltageQuantities, Result):
    """One power flow. Dead buses are NaN, and so is everything if it did not converge."""

    network: Network
    status: Status
    voltage: Complexes
    iterations: int
    mismatch_pu: float
    _end: tuple[Complexes, bytes, SolveOptions]

    @property
    def converged(self) -> bool:
        return self.status.converged

    @property
    def low_voltage(self) -> bool:
        """Whether some bus is under 0.5 p.u., which is most likely no state that a grid can stay in."""
        return bool((self.vm_pu < LOW_VOLTAGE_PU).any())

    @cached_property
    def island(self) -> Ints:
        """Each bus's island, counted from 0; -1 on a dead bus."""
        return self.network._engine.islands()

    @property
    def energized(self) -> Bools:
        return self.island >= 0

    @property
    def dead_buses(self) -> Ints:
        return self.network.bus_ids[~self.energized]

    @property
    def reference_buses(self) -> Ints:
        """The buses that served as references, which differ from the file's if one has no generator."""
        return self.network.bus_ids[self.network._engine.references()]

    @property
    def unserved_load_mw(self) -> float:
        return float(self.network.load_p_mw[~self.energized].sum())

    @cached_property
    def loss_mw(self) -> float:
        """In the branches; the shunts' consumption is not counted, as in MATPOWER."""
        return float(np.nansum(self.p_from_mw + self.p_to_mw)) if self.converged else np.nan

    @property
    def gen_p_mw(self) -> Floats:
        return self._at_buses[0].real

    @property
    def gen_q_mvar(self) -> Floats:
        return self._at_buses[0].imag

    @property
    def gen_q_limit(self) -> NDArray[np.int8]:
        """Per generator: 1 if its bus is held at the upper reactive limit, -1 at the lower, else 0."""
        return self._at_buses[2][self.network.gen_bus_rows] * self.network.gen_in_service

    @cached_property
    def diagnosis(self) -> Diagnosis:
        """Why it did not converge, or what is odd about the solution. This may take further solves."""
        return diagnose(self)

    def jacobian(self, *, reduced: bool = True) -> matrices.LabelledMatrix:
        """dP and dQ (p.u.) by angle (radians) and magnitude (p.u.) at the solution.

        `reduced` leaves out what is held, as Newton's method does; otherwise every bus has all four.
        """
        if not self.converged:
            raise InputError(f"there is no Jacobian: the power flow did not converge ({self.status})")
        return matrices.jacobian(self.network, self._point(), self.vm_pu, reduced)

    @cached_property
    def bus(self) -> pd.DataFrame:
        _, load, _ = self._at_buses
        net = self.network
        return bus_table(
            net,
            vm_pu=self.vm_pu,
            va_deg=self.va_deg,
            load_p_mw=load.real,
            load_q_mvar=load.imag,
            gen_p_mw=np.bincount(net.gen_bus_rows, self.gen_p_mw, len(net.bus)),
            gen_q_mvar=np.bincount(net.gen_bus_rows, self.gen_q_mvar, len(net.bus)),
            island=self.island,
        )

    @cached_property
    def branch(self) -> pd.DataFrame:
        return branch_table(
            self.network,
            p_from_mw=self.p_from_mw,
            q_from_mvar=self.q_from_mvar,
            p_to_mw=self.p_to_mw,
            q_to_mvar=self.q_to_mvar,
            loss_mw=self.p_from_mw + self.p_to_mw,
            loading=self.loading,
        )

    @cached_property
    def gen(self) -> pd.DataFrame:
        import pandas as pd

        columns = {
            "bus": self.network.bus_ids[self.network.gen_bus_rows],
            "in_service": self.network.gen_in_service,
            "p_mw": self.gen_p_mw,
            "q_mvar": self.gen_q_mvar,
            "q_limit": np.array(["", "upper", "lower"])[self.gen_q_limit],
        }
        return pd.DataFrame(columns).rename_axis("generator")

    def tables(self) -> dict[str, pd.DataFrame]:
        return {"bus": self.bus, "branch": self.branch, "gen": self.gen}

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
            "diagnosis": self.diagnosis.findings,
        }

    def plot(self, ax: Axes | None = None) -> Figure:
        """The voltage profile, against each bus's limits."""
        from gridlane.flow._plots import plot_profile

        return plot_profile(self, ax)

    def __str__(self) -> str:
        net = self.network
        if not self.converged:
            return f"{net.name}: the power flow did not converge ({self.status}).\n{self.diagnosis}"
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
        if limited := np.count_nonzero(self.gen_q_limit):
            lines.append(f"  generators at a reactive limit: {limited}")
        return "\n".join(lines + [f"  {remark}" for remark in remarks(self)])

    def _voltages(self) -> Complexes:
        return self.voltage

    def _point(self) -> _core.OperatingPoint:
        return _core.OperatingPoint(self.network._engine, *self._end[:2])

    def _magnitude_held(self) -> Bools:
        """The buses whose magnitude is no unknown of this solution."""
        return self._point().held() & matrices.MAGNITUDE_HELD > 0

    @cached_property
    def _at_buses(self) -> tuple[Complexes, Complexes, NDArray[np.int8]]:
        """Generator outputs and bus loads in MVA, and each bus's reactive limit."""
        net, unknown = self.network, complex(np.nan, np.nan)
        if not self.converged:
            return (
                np.full(len(net.gen), unknown),
                np.full(len(net.bus), unknown),
                np.zeros(len(net.bus), np.int8),
            )
        point = self._point()
        return point.generator_outputs() * net.base_mva, point.loads() * net.base_mva, point.limits()
