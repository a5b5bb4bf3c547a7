"""What `voltage_bounds` returns."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from gridlane._base.arguments import choice
from gridlane._base.errors import InputError, listed
from gridlane._base.status import Status
from gridlane._base.types import Bools, Floats, Ints, Progress
from gridlane._study.criteria import BrokenLimits
from gridlane._study.plotting import BLUE, GREEN, RED, SKY, dot_size, finish_profile, leave_empty
from gridlane._study.quantities import bus_table, kilovolts, name_column
from gridlane._study.result import Result
from gridlane._study.supply import Unserved
from gridlane.bounds import _plots, multiple
from gridlane.bounds.problem import ANGLE, MAGNITUDE, Problem
from gridlane.bounds.projection import Projection, project
from gridlane.bounds.proof import Proof, largest_share, prove
from gridlane.bounds.sampling import Samples, sample
from gridlane.bounds.search import Range, search_range
from gridlane.flow import PowerFlow
from gridlane.flow.injection import bus_rows
from gridlane.network import Network
from gridlane.network.names import bus_name

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from numpy.typing import ArrayLike

_SIDES = ("min", "max")
_WIDEST_DRAWN = 3
_OF_PROOF = ("proved", "proved_within_limits", "proved_share", "proof_obstacle")


@dataclass(frozen=True, eq=False, repr=False)
class VoltageBounds(Result):
    """Arrays have one value per bus. Dead buses are NaN, and so is the AC range where it was not searched."""

    forecast: PowerFlow
    """The power flow without any error."""
    _problem: Problem
    _range: Range
    _sought_proof: Proof | None
    _ac: bool
    _only_open: bool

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
    def proved(self) -> bool:
        """Whether every error is proved to have a solution between `proved_min_pu` and `proved_max_pu`."""
        return not self._proof.obstacle

    @property
    def proved_min_pu(self) -> Floats:
        """All NaN without a proof."""
        return self._proof.vm_pu[0].copy()

    @property
    def proved_max_pu(self) -> Floats:
        return self._proof.vm_pu[1].copy()

    @property
    def proved_within_limits(self) -> bool:
        """Whether the proved band keeps the limits at every bus that is judged."""
        return bool((self._problem.room(*self._proof.vm_pu) >= 0)[self._problem.judged].all()) and self.proved

    @property
    def proof_obstacle(self) -> str:
        """Why there is no proof, in words; empty if there is one."""
        return self._proof.obstacle

    @cached_property
    def proved_share(self) -> float:
        """The largest multiple of the uncertainty, up to 1, that has a proof."""
        if self.proved or not self._proof.covered:
            return float(self.proved)
        return largest_share(self._problem)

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
        if not self._ac:
            return multiple.linear_multiple(self._problem, self._linear[MAGNITUDE])
        return multiple.ac_multiple(self._problem, self._linear[MAGNITUDE], few=self._only_open)

    @property
    def unsolved_case(self) -> pd.DataFrame | None:
        """Errors within the uncertainty at which the power flow failed, as `worst_case` gives them."""
        point = self._range.unsolved_point
        return None if point is None else self._problem.case_table(point)

    def worst_case(self, bus: int, side: Literal["min", "max"] = "min") -> pd.DataFrame:
        """The errors `p_mw` and `q_mvar` that take a bus to that end of its range; positive feeds in."""
        index = _SIDES.index(choice("side", side, _SIDES))
        rows = bus_rows(self.network, "bus", [bus])
        found, asked = self._range, np.arange(len(self.watched)) == rows[0]
        if self._only_open and self.converged and (asked & self._problem.judged & ~self.watched).any():
            found = search_range(self._problem, lambda *_: asked)
        if not found.searched[rows[0]]:
            cause = (
                "it was not searched" if found.status.converged else f"a power flow failed ({found.status})"
            )
            raise InputError(f"bus {bus} has no worst case: {cause}")
        return self._problem.case_table(found.points[index][rows[0]])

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
            *(("proved_min_pu", "proved_max_pu") if self._ac else ()),
        )
        return bus_table(
            self.network,
            forecast_pu=self.forecast.vm_pu,
            **{name: getattr(self, name) for name in names},
            lower_limit_pu=self._problem.limits_pu[0],
            upper_limit_pu=self._problem.limits_pu[1],
            room_pu=self._room,
            vm_min_kv=kilovolts(self.network, self.vm_min_pu),
            vm_max_kv=kilovolts(self.network, self.vm_max_pu),
        )

    def tables(self) -> dict[str, pd.DataFrame]:
        net, name, case = self.network, "unsolved_case", self.unsolved_case
        if case is None and self._critical is not None and self.watched[self._critical[0]]:
            row, side = self._critical
            name, case = "worst_case", self._problem.case_table(self._range.points[side][row])
        if case is None:
            return {"bus": self.bus}
        return {"bus": self.bus, name: case.assign(**name_column(net, "name", net.bus_rows(case.index)))}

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
            **{name: getattr(self, name) for name in _OF_PROOF if self._ac},
            **self._broken.summary(),
            **Unserved.of(self.network).summary(),
            **self._problem.injector.solver,
        }

    def plot(self, ax: Axes | None = None) -> Figure:
        """The band of voltages along the buses, against their limits."""
        title = "voltage bounds" if self.converged else "not safe, some case has no solution"
        figure, ax = _plots.profile(ax, self._problem, title)
        if not self.forecast.converged:
            leave_empty(ax, "The forecast has no solution")
            return figure
        size, outside = dot_size(len(self.watched)), self._room < 0
        # The ellipsoid's band grows with the root of the number of errors, and soon hides all else.
        if np.nanmax(self._enclosing[MAGNITUDE]) <= _WIDEST_DRAWN * np.nanmax(self._linear[MAGNITUDE]):
            _plots.band(ax, self.ellipsoid_min_pu, self.ellipsoid_max_pu, SKY, "least-volume ellipsoid")
        _plots.band(ax, self.linear_min_pu, self.linear_max_pu, BLUE, "linear bound")
        if self._ac:
            _plots.outline(ax, self.proved_min_pu, self.proved_max_pu, GREEN, "proved band", 1.4)
        for shown, colour, label in ((~outside, "black", "AC range"), (outside, RED, "AC range, outside")):
            if (at := np.flatnonzero(shown & self.watched)).size:
                ax.vlines(at, self.vm_min_pu[at], self.vm_max_pu[at], color=colour, lw=size / 4, label=label)
        ax.plot(self.forecast.vm_pu, "o", ms=0.6 * size, color="black", label="forecast")
        finish_profile(ax, self._problem.network.bus_ids, self._problem.limits_pu)
        return figure

    def __str__(self) -> str:
        net = self.network
        if not self.forecast.converged:
            return f"{net.name}: there are no bounds, because the forecast has no solution.\n{self.forecast}"
        lines = [f"{net.name}: {self._verdict()}", *self._broken.lines(), *Unserved.of(net).lines()]
        if self._critical is not None:
            (row, side), widths = self._critical, self._band[1] - self._band[0]
            bounded = self._ac and self.proved and not self.watched[row]
            moves = (("falls to", "rises to"), ("stays above", "stays below"))[bounded][side]
            lines += [
                f"  critical   {bus_name(net, row)} {moves} "
                f"{self._band[side, row]:.4f} p.u., "
                f"against a limit of {self._problem.limits_pu[side, row]:.4f}",
                f"  widest     {np.nanmax(widths):.3g} p.u., at bus {net.bus_ids[np.nanargmax(widths)]}",
            ]
        lines.append(f"  settings   {self.forecast.options.words()}")
        if self._ac:
            lines.append(f"  proof      {self._proof.standing(self.proved_share)}")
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
            failure = (
                "unsettled: the solver missed a proved" if self.proved else "not safe: the power flow has no"
            )
            return (
                f"{failure} solution ({self.status}) at errors that total "
                f"{case.p_mw.sum():+,.6g} MW and {case.q_mvar.sum():+,.6g} MVAr."
            )
        if not self.converged:
            return "not safe: the Jacobian is singular at the forecast."
        basis, count = "" if self._ac else ", by the linear bound alone", len(self.violating_buses)
        if count:
            subject = "1 bus can leave its" if count == 1 else f"{count:,} buses can leave their"
            return f"{subject} limits{basis}: {listed(self.violating_buses)}."
        every = "every" if (self._problem.judged == self.forecast.energized).all() else "every chosen"
        if self._ac:
            basis = (
                ", and that is proved" if self.proved_within_limits else " in every case that was searched"
            )
        return f"{every} bus stays within its limits{basis}."

    @cached_property
    def _proof(self) -> Proof:
        return self._sought_proof or prove(self._problem)

    @property
    def _linear(self) -> Floats:
        return self._problem.linear_half_widths[0]

    @property
    def _enclosing(self) -> Floats:
        return self._problem.linear_half_widths[1]

    @property
    def _broken(self) -> BrokenLimits:
        return self._problem.limits.broken(vm_pu=self._band)

    def _solved_problem(self) -> Problem:
        if not self.forecast.converged:
            raise InputError(f"the forecast itself has no power-flow solution ({self.forecast.status})")
        return self._problem

    @cached_property
    def _band(self) -> Floats:
        """(2, buses), what the verdict rests on: the AC range, else the proved band, else the linear."""
        unsearched = np.array([self.linear_min_pu, self.linear_max_pu])
        if self._ac and self.proved:
            unsearched = self._proof.vm_pu
        band = np.where(self.watched, self._range.vm_pu, unsearched)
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
