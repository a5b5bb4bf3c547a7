"""The result of a continuation."""

from __future__ import annotations

from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from gridlane._base.errors import listed
from gridlane._base.types import Bools, Complexes, Floats, Ints
from gridlane._study.criteria import BrokenLimits, network_limits
from gridlane._study.devices import DeviceSettings
from gridlane._study.options import SolveOptions
from gridlane._study.plotting import BLUE, GREEN, GREY, ORANGE, PURPLE, RED, SKY, canvas, leave_empty, legend
from gridlane._study.quantities import State, bus_table, kilovolts, name_column, optional_integers
from gridlane._study.result import Result
from gridlane._study.supply import Unserved
from gridlane.margin.direction import Direction, Moved, moved_by
from gridlane.network import Network
from gridlane.network import columns as col
from gridlane.network.names import branch_name, bus_name

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from numpy.typing import ArrayLike, NDArray


class CurveEnd(IntEnum):
    """Why a curve ended."""

    NOSE = 0
    LIMIT_INDUCED = 1
    TARGET_REACHED = 2
    VOLTAGE_LIMIT = 3
    FLOW_LIMIT = 4
    FULL_CURVE = 5
    STEP_LIMIT = 6
    CORRECTOR_FAILED = 7
    LIMITS_UNSETTLED = 8
    BASE_UNSOLVED = 9

    @property
    def converged(self) -> bool:
        """Whether it ended where it was meant to. If not, its highest lambda is only a lower bound."""
        return self <= CurveEnd.FULL_CURVE

    def __str__(self) -> str:
        return _REASONS[self]


_REASONS = (
    "the nose of the curve, a saddle-node collapse",
    "a collapse induced by a reactive limit",
    "the value of lambda that was asked for",
    "a voltage limit",
    "a flow limit",
    "the end of the lower branch",
    "the limit on the number of steps",
    "a point past which the corrector fails",
    "reactive limits that switch back and forth",
    "a base case with no solution",
)
EVENT_NAMES = np.array(
    [
        *(end.name.lower() for end in CurveEnd),
        "no_direction",
        "upper_q_limit",
        "lower_q_limit",
        "q_limit_released",
    ],
    dtype=object,
)


class Events(NamedTuple):
    lambdas: Floats
    kinds: NDArray[np.int8]
    elements: Ints


class _Axis(NamedTuple):
    """What is moved along a curve."""

    column: str
    label: str
    scale: float
    """Per unit of lambda."""


def _active_outputs(state: State, growth: Direction, at: float) -> Floats:
    """Each generator's MW at lambda = `at`: its schedule, and its share of what else its bus supplies."""
    net, vm, buses = state.network, state.vm_pu, len(state.network.bus)
    drawn = net.load_p_mw + at * growth.load_p_mw
    if (shares := net.load_shares) is not None:
        drawn = drawn * (1 + shares[:, col.CURRENT_P] * (vm - 1) + shares[:, col.ADMITTANCE_P] * (vm**2 - 1))
    supplied = drawn + net.bus[:, col.GS] * vm**2
    supplied += np.bincount(net.from_bus_rows, state.p_from_mw, buses)
    supplied += np.bincount(net.to_bus_rows, state.p_to_mw, buses)
    schedule = np.where(net.gen_in_service, net.gen_p_mw + at * growth.gen_p_mw, 0)
    beyond = supplied - np.bincount(net.gen_bus_rows, schedule, buses)
    if net.slack_weights is None:  # the first unit of a bus is its slack
        able = np.flatnonzero(net.gen_in_service & (True if net.gen_roles is None else net.gen_roles == 0))
        weights = np.zeros(len(net.gen))
        weights[able[np.unique(net.gen_bus_rows[able], return_index=True)[1]]] = 1
    else:
        weights = net.slack_weights * net.gen_in_service
    at_bus = np.bincount(net.gen_bus_rows, weights, buses)[net.gen_bus_rows]
    return np.asarray(schedule + beyond[net.gen_bus_rows] * weights / np.where(at_bus > 0, at_bus, 1))


@dataclass(frozen=True, eq=False, repr=False)
class Curve(DeviceSettings, Result):
    """Solved points along the curve, as far as it could be followed. "The peak" has the highest lambda.

    The devices' settings are those at the peak.
    """

    network: Network
    end: CurveEnd
    lambdas: Floats
    voltage: Complexes
    """(points, buses)"""
    tangent_lambda: Floats
    """Tangents are scaled to a largest relative change of magnitude, or tenth of an angle, of 1."""
    load_growth_mw: float
    """Per unit of lambda."""
    critical_bus: int | None
    """The bus whose voltage moves fastest at the peak."""
    _options: SolveOptions
    _growth: Direction
    _all_settings: Floats | None
    _peak: int
    _tangents: Complexes
    _events: Events

    @property
    def converged(self) -> bool:
        return self.end.converged

    @property
    def lambda_max(self) -> float:
        return float(self.lambdas[self._peak]) if self._peak >= 0 else np.nan

    @property
    def margin_mw(self) -> float:
        """The load added at the peak, or the MW of a transfer."""
        return self.lambda_max * float(self._moved.mw(self.load_growth_mw))

    @property
    def margin_mvar(self) -> float:
        """The reactive load added at the peak."""
        return self.lambda_max * self._moved.load_mvar

    @cached_property
    def vm_pu(self) -> Floats:
        return np.abs(self.voltage)

    @cached_property
    def va_deg(self) -> Floats:
        return np.angle(self.voltage, deg=True)

    @property
    def tangent_vm_pu(self) -> Floats:
        """(points, buses); over `tangent_lambda` it is dV/dlambda."""
        return self._tangents.real

    @property
    def tangent_va_deg(self) -> Floats:
        return np.degrees(self._tangents.imag)

    @property
    def base_dvm_dlambda(self) -> Floats:
        """Per bus, at lambda = 0."""
        return self._at(0, self.tangent_vm_pu[:1] / self.tangent_lambda[:1, None])

    @cached_property
    def weakness(self) -> Floats:
        """Per bus: how fast its voltage moves at the peak, where 1 is the critical bus."""
        rates = np.abs(self._at(self._peak, self.tangent_vm_pu))
        return rates / (np.fmax.reduce(rates) or 1)

    @property
    def weak_buses(self) -> Ints:
        """The live buses' numbers, weakest first."""
        order = np.argsort(-self.weakness, kind="stable")
        return self.network.bus_ids[order[np.isfinite(self.weakness[order])]]

    @cached_property
    def table(self) -> pd.DataFrame:
        """A row per point."""
        import pandas as pd

        rows = np.nanargmin(self.vm_pu, axis=1)
        columns = {
            "lambda": self.lambdas,
            "added_load_mw": self.lambdas * self.load_growth_mw,
            **{self._axis.column: self.lambdas * self._axis.scale},
            "min_vm_pu": self.vm_pu[np.arange(len(rows)), rows],
            "min_vm_bus": self.network.bus_ids[rows],
            "critical_vm_pu": self.vm_pu[:, np.nan_to_num(self.weakness).argmax()],
            **name_column(self.network, "min_vm_bus_name", rows),
        }
        return pd.DataFrame(columns).rename_axis("point")

    @cached_property
    def bus(self) -> pd.DataFrame:
        """Weakest first."""
        table = bus_table(
            self.network,
            weakness=self.weakness,
            base_vm_pu=self._at(0, self.vm_pu),
            peak_vm_pu=self._at(self._peak, self.vm_pu),
            base_dvm_dlambda=self.base_dvm_dlambda,
            base_vm_kv=kilovolts(self.network, self._at(0, self.vm_pu)),
            peak_vm_kv=kilovolts(self.network, self._at(self._peak, self.vm_pu)),
        )
        return table.sort_values("weakness", ascending=False, kind="stable")

    @cached_property
    def events(self) -> pd.DataFrame:
        """Switches of reactive limits, the collapse and the end, in order."""
        import pandas as pd

        lambdas, kinds, elements = self._events
        on_branch = kinds == CurveEnd.FLOW_LIMIT
        buses = np.where(
            on_branch | (elements < 0), -1, self.network.bus_ids[np.where(on_branch, 0, elements)]
        )
        branches = np.where(on_branch, elements, -1)
        return pd.DataFrame(
            {
                "lambda": lambdas,
                "event": EVENT_NAMES[kinds],
                "bus": optional_integers(buses),
                "branch": optional_integers(branches),
                **name_column(self.network, "bus_name", np.where(on_branch, -1, elements)),
            }
        )

    @cached_property
    def moves(self) -> pd.DataFrame:
        """A line for each device that is away from its stored setting at the peak."""
        return self._moves(self._devices.stored)

    def tables(self) -> dict[str, pd.DataFrame]:
        moves = {} if self._all_settings is None else {"moves": self.moves}
        return {"curve": self.table, "bus": self.bus, "events": self.events, **moves}

    def summary(self) -> dict[str, Any]:
        return {
            "network": self.network.name,
            "converged": self.converged,
            "end": self.end,
            "lambda_max": self.lambda_max,
            "margin_mw": self.margin_mw,
            "margin_mvar": self.margin_mvar,
            "margin_of": self._moved.kind,
            "critical_bus": self.critical_bus,
            "weak_buses": self.weak_buses[:10],
            **self._broken_limits(self._peak).summary(),
            "base_broken_limits": self._broken_limits(0).sentences(),
            **Unserved.of(self.network).summary(),
            **self._options.keywords(),
        }

    def plot(self, ax: Axes | None = None, *, buses: ArrayLike | None = None) -> Figure:
        """The PV curves of `buses`, by default the five weakest."""
        _, xlabel, scale = self._axis
        title = f"{self.network.name}: {'QV' if self._moved.kind == 'reactive' else 'PV'} curve" + (
            f", to {self.end}" if self._peak >= 0 else ""
        )
        figure, ax = canvas(ax, title=title, xlabel=xlabel, ylabel="Voltage (p.u.)")
        if self._peak < 0:
            leave_empty(ax, f"There is no curve: it ended at {self.end}")
            return figure
        colours = (RED, ORANGE, GREEN, BLUE, PURPLE, SKY)
        for k, row in enumerate(self.network.bus_rows(self.weak_buses[:5] if buses is None else buses)):
            lambdas, vm = self._smoothed(row)
            colour = colours[k % len(colours)]
            ax.plot(
                scale * lambdas, vm, color=colour, linewidth=1.4, label=f"bus {self.network.bus_ids[row]}"
            )
            ax.plot(scale * self.lambdas, self.vm_pu[:, row], "o", color=colour, ms=2.5)
        peak = self._moved.words(self.margin_mw, self.margin_mvar)
        ax.axvline(scale * self.lambda_max, color=GREY, linewidth=0.8, linestyle="--", label=f"margin {peak}")
        legend(ax)
        return figure

    def __str__(self) -> str:
        net = self.network
        if self._peak < 0:
            return f"{net.name}: there is no curve; it ended at {self.end} ({self._options.words()})."
        _, kinds, elements = self._events
        where = "" if elements[-1] < 0 else f" ({self._element_name(kinds[-1], elements[-1])})"
        margin = (
            f"{'' if self.converged else 'at least '}{self._moved.words(self.margin_mw, self.margin_mvar)}"
        )
        vm = self.vm_pu[self._peak, net.bus_rows(self.weak_buses[:1])[0]]
        lines = [
            f"{net.name}: the margin is {margin} (lambda = {self.lambda_max:.6g}).",
            f"  ended at      {self.end}{where}",
            f"  critical bus  {self.critical_bus}, at {vm:.4f} p.u.",
            f"  weakest       {listed(self.weak_buses[:8], 8)}",
            f"  settings      {self._options.words()}",
        ]
        if switches := np.count_nonzero(kinds > max(CurveEnd)):
            lines.append(f"  switches of reactive limits on the way: {switches}")
        for place, point in ("base case", 0), ("at the margin,", self._peak):
            lines += [f"  {place} {sentence}" for sentence in self._broken_limits(point).sentences()]
        return "\n".join(lines + Unserved.of(net).lines())

    @cached_property
    def _moved(self) -> Moved:
        return moved_by(self.network, self._growth)

    @property
    def _axis(self) -> _Axis:
        return {
            "load": _Axis("added_load_mw", "Added load (MW)", self.load_growth_mw),
            "transfer": _Axis("transfer_mw", "Transfer (MW)", self._moved.transfer_mw),
            "reactive": _Axis("added_load_mvar", "Added reactive load (MVAr)", self._moved.load_mvar),
        }[self._moved.kind]

    def _broken_limits(self, point: int) -> BrokenLimits:
        limits = network_limits(self.network)
        if self._peak < 0:
            return limits.broken()
        settings = None if self._all_settings is None else self._all_settings[point]
        state = State(self.network, self.voltage[point], settings)
        outputs = _active_outputs(state, self._growth, self.lambdas[point])
        return limits.broken(vm_pu=state.vm_pu, loading=state.loading, gen_p_mw=outputs)

    def _solved(self) -> Bools:
        return np.array(self._peak >= 0)

    @property
    def _settings(self) -> Floats | None:  # type: ignore[override]
        if self._all_settings is None:
            return None
        return self._all_settings[self._peak] if self._peak >= 0 else self._devices.stored

    def _element_name(self, kind: int, row: int) -> str:
        net = self.network
        return branch_name(net, row) if kind == CurveEnd.FLOW_LIMIT else bus_name(net, row)

    def _at(self, point: int, values: Floats) -> Floats:
        return values[point] if len(values) else np.full(len(self.network.bus), np.nan)

    def _smoothed(self, row: int) -> tuple[Floats, Floats]:
        """Lambda and one bus's voltage along cubics that match the tangents, except across a limit's kink."""
        points = np.column_stack([self.lambdas, self.vm_pu[:, row]])
        if len(points) < 2:
            return points[:, 0], points[:, 1]
        extent = np.maximum(np.ptp(points, axis=0), 1e-12)
        chords = np.diff(points, axis=0) / extent
        tangents = np.column_stack([self.tangent_lambda, self.tangent_vm_pu[:, row]]) / extent
        tangents /= np.maximum(np.hypot(*tangents.T), 1e-300)[:, None]
        length = np.hypot(*chords.T)[:, None]
        kink = np.isin(self.lambdas, self._events.lambdas[self._events.kinds > max(CurveEnd)])[:, None]
        first = np.where(kink[:-1], chords, length * tangents[:-1])
        last = np.where(kink[1:], chords, length * tangents[1:])
        t = np.linspace(0, 1, 12)[:, None, None]
        along = t * t * (3 - 2 * t) * chords + t * (1 - t) ** 2 * first - t * t * (1 - t) * last
        smooth = (points[:-1] + extent * along).transpose(1, 0, 2).reshape(-1, 2)
        return np.minimum(smooth[:, 0], self.lambda_max), smooth[:, 1]
