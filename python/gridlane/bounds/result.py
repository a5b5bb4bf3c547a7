"""What `voltage_bounds` returns."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from gridlane._arguments import choice, listed
from gridlane._types import Bools, Floats, Ints, Progress
from gridlane.bounds import _plots, multiple
from gridlane.bounds.problem import ANGLE, MAGNITUDE, Problem
from gridlane.bounds.projection import Projection, project
from gridlane.bounds.sampling import Samples, sample
from gridlane.bounds.search import Range
from gridlane.bounds.uncertainty import bus_rows
from gridlane.errors import InputError
from gridlane.flow import PowerFlow
from gridlane.network import Network
from gridlane.quantities import bus_table
from gridlane.result import Result
from gridlane.status import Status

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from numpy.typing import ArrayLike

_SIDES = ("min", "max")


@dataclass(frozen=True, eq=False, repr=False)
class VoltageBounds(Result):
    """Arrays have one value per bus. Dead buses are NaN, and so is the AC range where it was not searched."""

    forecast: PowerFlow
    """The power flow without any error."""
    _problem: Problem
    _linear: Floats
    _enclosing: Floats
    _range: Range
    _ac: bool

    @property
    def network(self) -> Network:
        return self.forecast.network

    @property
    def status(self) -> Status:
        """SOLVED, or how the forecast or a case within the uncertainty failed."""
        return self._range.status

    @property
    def converged(self) -> bool:
        return self.status.converged

    @property
    def linear_min_pu(self) -> Floats:
        """The exact bound of the linearised power flow."""
        return self.forecast.vm_pu - self._linear[MAGNITUDE]

    @property
    def linear_max_pu(self) -> Floats:
        return self.forecast.vm_pu + self._linear[MAGNITUDE]

    @property
    def linear_min_deg(self) -> Floats:
        return self.forecast.va_deg - self._linear[ANGLE]

    @property
    def linear_max_deg(self) -> Floats:
        return self.forecast.va_deg + self._linear[ANGLE]

    @property
    def ellipsoid_min_pu(self) -> Floats:
        """The linear bound of the least-volume ellipsoid around the uncertainty."""
        return self.forecast.vm_pu - self._enclosing[MAGNITUDE]

    @property
    def ellipsoid_max_pu(self) -> Floats:
        return self.forecast.vm_pu + self._enclosing[MAGNITUDE]

    @property
    def ellipsoid_min_deg(self) -> Floats:
        return self.forecast.va_deg - self._enclosing[ANGLE]

    @property
    def ellipsoid_max_deg(self) -> Floats:
        return self.forecast.va_deg + self._enclosing[ANGLE]

    @property
    def vm_min_pu(self) -> Floats:
        """The lowest AC voltage that the search found. All NaN if some case has no solution."""
        return np.where(self.watched, self._range.vm_pu[0], np.nan)

    @property
    def vm_max_pu(self) -> Floats:
        return np.where(self.watched, self._range.vm_pu[1], np.nan)

    @property
    def watched(self) -> Bools:
        """The buses that have an AC range."""
        return self._range.searched

    @property
    def linearization_error_pu(self) -> Floats:
        """The larger distance between an end of the AC range and that end of the linear bound."""
        return np.maximum(abs(self.vm_min_pu - self.linear_min_pu), abs(self.vm_max_pu - self.linear_max_pu))

    @property
    def search_gap_pu(self) -> float:
        """The most by which tangent planes at the searches' ends leave room for a wider range."""
        return self._range.gap_pu

    @property
    def within_limits(self) -> bool:
        """By the AC range, or by the linear bound with `ac=False`. Never true if a case has no solution."""
        return self.converged and not len(self.violating_buses)

    @property
    def violating_buses(self) -> Ints:
        """The numbers of the buses that can leave their limits, the worst first."""
        rows = np.flatnonzero(self._room < 0)
        return self.network.bus_ids[rows[self._room[rows].argsort(kind="stable")]]

    @cached_property
    def largest_multiple(self) -> float:
        """Of the uncertainty, with every case solved and within limits; 0 if the forecast is outside.

        It takes about five more searches, of the buses near a limit. With `ac=False` it is linear.
        """
        if not self.forecast.converged:
            return np.nan
        find = multiple.ac_multiple if self._ac else multiple.linear_multiple
        return find(self._problem, self._linear[MAGNITUDE])

    @property
    def unsolved_case(self) -> pd.DataFrame | None:
        """Errors within the uncertainty at which the power flow failed, as `worst_case` gives them."""
        point = self._range.unsolved_point
        return None if point is None else self._problem.case_table(point)

    def worst_case(self, bus: int, side: Literal["min", "max"] = "min") -> pd.DataFrame:
        """The errors `p_mw` and `q_mvar` that take a bus to that end of its range; positive feeds in."""
        index = _SIDES.index(choice("side", side, _SIDES))
        rows = bus_rows(self.network, "bus", [bus])
        if not self.watched[rows[0]]:
            cause = "it was not searched" if self.converged else f"a power flow failed ({self.status})"
            raise InputError(f"bus {bus} has no worst case: {cause}")
        return self._problem.case_table(self._range.points[index][rows[0]])

    def project(
        self, buses: ArrayLike = (), *, angle_buses: ArrayLike = (), directions: ArrayLike | None = None
    ) -> Projection:
        """The bounding ellipsoids in the space of these buses' magnitudes, then `angle_buses`' angles.

        A box gets the least-volume ellipsoid, and one that is tight along each row of `directions` in that
        space (default: each axis).
        """
        return project(self._solved_problem(), buses, angle_buses, directions)

    def sample(
        self,
        count: int = 10_000,
        *,
        distribution: Literal["uniform", "normal"] = "uniform",
        buses: ArrayLike | None = None,
        seed: int = 0,
        threads: int | None = None,
        progress: Progress | None = None,
    ) -> Samples:
        """A Monte Carlo check: AC power flows at random errors.

        Args:
            distribution: "uniform" fills the set; "normal" takes its edge for three standard deviations.
            buses: keep the voltages of these only. Violations are counted at every bus that is judged.
        """
        return sample(self._solved_problem(), count, distribution, buses, seed, threads, progress)

    @cached_property
    def bus(self) -> pd.DataFrame:
        names = (
            *("vm_min_pu", "vm_max_pu", "linear_min_pu", "linear_max_pu", "ellipsoid_min_pu"),
            *("ellipsoid_max_pu", "linearization_error_pu", "linear_min_deg", "linear_max_deg"),
        )
        return bus_table(
            self.network,
            forecast_pu=self.forecast.vm_pu,
            **{name: getattr(self, name) for name in names},
            lower_limit_pu=self._problem.limits_pu[0],
            upper_limit_pu=self._problem.limits_pu[1],
            room_pu=self._room,
        )

    def tables(self) -> dict[str, pd.DataFrame]:
        tables = {"bus": self.bus}
        if (unsolved := self.unsolved_case) is not None:
            tables["unsolved_case"] = unsolved
        elif self._critical is not None and self.watched[self._critical[0]]:
            row, side = self._critical
            tables["worst_case"] = self._problem.case_table(self._range.points[side][row])
        return tables

    def summary(self) -> dict[str, Any]:
        row, side = self._critical or (None, None)
        return {
            "network": self.network.name,
            "converged": self.converged,
            "status": self.status,
            "judged_by": "ac" if self._ac else "linear",
            "within_limits": self.within_limits,
            "violating_buses": self.violating_buses,
            "critical_bus": None if row is None else self.network.bus_ids[row],
            "critical_side": None if side is None else _SIDES[side],
            "min_vm_pu": np.fmin.reduce(self._band[0]),
            "max_vm_pu": np.fmax.reduce(self._band[1]),
            "linearization_error_pu": np.fmax.reduce(self.linearization_error_pu),
            "largest_multiple": self.largest_multiple,
            "power_flows": self._range.power_flows,
            "search_gap_pu": self.search_gap_pu,
        }

    def plot(self, ax: Axes | None = None) -> Figure:
        """The band of voltages along the buses, against their limits."""
        return _plots.plot_band(self, ax)

    def __str__(self) -> str:
        net = self.network
        if not self.forecast.converged:
            return f"{net.name}: there are no bounds, because the forecast has no solution.\n{self.forecast}"
        lines = [f"{net.name}: {self._verdict()}"]
        if self._critical is not None:
            (row, side), widths = self._critical, self._band[1] - self._band[0]
            lines += [
                f"  critical   bus {net.bus_ids[row]} {('falls', 'rises')[side]} to "
                f"{self._band[side, row]:.4f} p.u., "
                f"against a limit of {self._problem.limits_pu[side, row]:.4f}",
                f"  widest     {np.nanmax(widths):.3g} p.u., at bus {net.bus_ids[np.nanargmax(widths)]}",
            ]
        if self.watched.any():
            lines.append(
                f"  searched   {self.watched.sum():,} of {len(net.bus):,} buses in "
                f"{self._range.power_flows:,} power flows; the linear bound is off by up to "
                f"{np.nanmax(self.linearization_error_pu):.2g} p.u."
            )
        if self.largest_multiple == 0:
            lines.append("  multiple   none: the forecast itself is outside the limits")
        elif np.isfinite(self.largest_multiple):
            lines.append(
                f"  multiple   the limits hold up to {self.largest_multiple:.4g} times the uncertainty"
            )
        return "\n".join(lines)

    def _verdict(self) -> str:
        if (case := self.unsolved_case) is not None:
            return (
                f"not safe: the power flow has no solution ({self.status}) at errors that total "
                f"{case.p_mw.sum():+,.6g} MW and {case.q_mvar.sum():+,.6g} MVAr."
            )
        if not self.converged:
            return "not safe: the Jacobian is singular at the forecast."
        basis, count = "" if self._ac else ", by the linear bound alone", len(self.violating_buses)
        if count:
            subject = "1 bus can leave its" if count == 1 else f"{count:,} buses can leave their"
            return f"{subject} limits{basis}: {listed(self.violating_buses)}."
        every = "every" if (self._problem.judged == self.forecast.energized).all() else "every chosen"
        return f"{every} bus stays within its limits{basis}."

    def _solved_problem(self) -> Problem:
        if not self.forecast.converged:
            raise InputError(f"the forecast itself has no power-flow solution ({self.forecast.status})")
        return self._problem

    @cached_property
    def _band(self) -> Floats:
        """(2, buses), what the verdict rests on: the AC range, and the linear bound where there is none."""
        band = np.where(self.watched, self._range.vm_pu, [self.linear_min_pu, self.linear_max_pu])
        return np.where(self._problem.judged & self.converged, band, np.nan)

    @cached_property
    def _room(self) -> Floats:
        return self._problem.room(*self._band)

    @cached_property
    def _critical(self) -> tuple[int, int] | None:
        """The row and side with the least room. A bus that cannot move counts only if it is outside."""
        if not self.converged:
            return None
        room = np.where(self._problem.held & (self._room >= 0), np.nan, self._room)
        if np.isnan(room).all():
            return None
        row = int(np.nanargmin(room))
        below, above = self._problem.limits_pu[:, row] - self._band[:, row]
        return row, int(above < -below)
