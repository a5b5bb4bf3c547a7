"""How far a feeder's voltages can move if powers miss their forecasts."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from gridlane._base.arguments import positive
from gridlane._base.errors import InputError
from gridlane._base.types import Bools, Floats, Ints, Progress
from gridlane._study.criteria import BrokenLimits
from gridlane._study.options import TOLERANCE
from gridlane._study.result import Result
from gridlane._study.run import Call, run
from gridlane._study.scenarios import Scenarios
from gridlane.feeder import plots
from gridlane.feeder.demand import Demand, Feeds, given_demand
from gridlane.feeder.flow import FeederFlow, feeder_flow
from gridlane.feeder.limits import FeederLimits, feeder_limits
from gridlane.feeder.places import nodes_at, place_names, with_places
from gridlane.feeder.solving import CAUSES, Items, Options, in_parts, solve
from gridlane.network.feeder import Feeder

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from numpy.typing import ArrayLike

_NUDGE, _NUDGE_TOLERANCE = 1e-3, 1e-10  # of a half-width, for a derivative; in p.u.
_ROWS_PER_PART = 256  # few enough to share one anchor, whose rounding then cancels in a difference


class _Box(NamedTuple):
    """Independent errors, each in one column of the forecast's P and Q, which stand side by side."""

    feeder: Feeder
    """With a unit for each place."""
    forecast: Floats
    columns: Ints
    half_widths: Floats
    state: Floats

    def magnitudes(self, points: Any, options: Options, call: Call) -> Floats:
        """(points, nodes), for errors in shares of the half-widths."""
        table, units = np.tile(self.forecast, (len(points), 1)), np.arange(len(self.forecast) // 2)
        np.add.at(table.T, self.columns, (points * self.half_widths).T)
        demand = Demand(
            len(points), (table,), *(Feeds(first + units, np.ones(len(units))) for first in (0, len(units)))
        )
        return np.abs(np.asarray(solve(self.feeder, demand, options, "voltages", call, self.state).voltage))


def feeder_bounds(
    feeder: Feeder,
    *,
    p_mw: Mapping[str, float] | None = None,
    q_mvar: Mapping[str, float] | None = None,
    vm_min_pu: ArrayLike | None = None,
    vm_max_pu: ArrayLike | None = None,
    ac: bool = True,
    buses: Any = None,
    taps: bool | None = True,
    shunts: bool | None = True,
    tolerance: float = TOLERANCE,
    threads: int | None = None,
    progress: Progress | None = None,
) -> FeederBounds:
    """For a `Feeder`, nothing is proved. An error is at a node, a bus, or a unit: "load.671" or "gen.pv1"."""
    forecast = feeder_flow(feeder, taps=taps, shunts=shunts, tolerance=tolerance)
    judge = feeder_limits(feeder, vm_min_pu, vm_max_pu)
    box = _box(forecast, p_mw, q_mvar)
    judged = feeder.is_phase
    if buses is not None:
        judged = np.isin(
            np.arange(len(judged)), np.concatenate(nodes_at(feeder, "buses", place_names("buses", buses)))
        )
        judge = judge._replace(
            vm_min_pu=np.where(judged, judge.vm_min_pu, -np.inf),
            vm_max_pu=np.where(judged, judge.vm_max_pu, np.inf),
        )
    unknown = np.full(len(judged), np.nan)
    if not forecast.converged:
        return FeederBounds(forecast, judge, unknown, unknown, unknown, bool(ac), 0)

    slopes = in_parts(partial(_slopes, box), _ROWS_PER_PART, merge={"reach": _summed})
    found = run(
        slopes, Items(np.arange(len(box.columns))), threads=threads, progress=None if ac else progress
    )
    if not ac or np.isnan(found["reach"]).any() or not judged.any():
        return FeederBounds(forecast, judge, found["reach"], unknown, unknown, bool(ac), 0)

    # Each node's own corner of the box, the one opposite, and the two in which all injections err alike.
    signs = np.vstack([found["rises"].T[judged], _feeds_in(feeder, box)])
    corners = np.unique(np.packbits(np.vstack([signs, ~signs]), axis=1), axis=0)
    search = in_parts(
        partial(_extremes, box, forecast.options), _ROWS_PER_PART, merge={"low": _least, "high": _most}
    )
    seen = run(search, Items(corners), threads=threads, progress=progress)
    low, high = np.fmin(seen["low"], forecast.vm_pu), np.fmax(seen["high"], forecast.vm_pu)
    return FeederBounds(forecast, judge, found["reach"], low, high, True, int(seen["unsolved"].sum()))


def shares_of_power(feeder: Feeder, load: float, generation: float = 0) -> dict[str, dict[str, float]]:
    """The keywords for loads that miss their MW and Mvar by one share, and generators their MW by another."""

    def widths(kind: str, names: tuple[str, ...], powers: Floats) -> dict[str, float]:
        return {
            f"{kind}.{name}": abs(power) for name, power in zip(names, powers.tolist(), strict=True) if power
        }

    return {
        "p_mw": widths("load", feeder.load_names, load * feeder.load_p_mw)
        | widths("gen", feeder.gen_names, generation * feeder.gen_p_mw),
        "q_mvar": widths("load", feeder.load_names, load * feeder.load_q_mvar),
    }


def _box(forecast: FeederFlow, p_mw: Any, q_mvar: Any) -> _Box:
    feeder, errors = forecast.feeder, list[tuple[str, int, float]]()
    for reactive, (argument, given) in enumerate({"p_mw": p_mw, "q_mvar": q_mvar}.items()):
        if given is not None and not hasattr(given, "items"):
            raise InputError(f'{argument} must map places to half-widths, as in {{"652.1": 0.05}}')
        for key, width in () if given is None else given.items():
            errors.append(
                (
                    place_names(argument, [key])[0],
                    reactive,
                    positive(f"{argument}[{key!r}]", width, or_zero=True),
                )
            )
    if not errors:
        raise InputError("say what is uncertain: give p_mw or q_mvar")
    names = [f"load.{name}" for name in feeder.load_names] + [f"gen.{name}" for name in feeder.gen_names]
    units = {name: unit for unit, name in enumerate(names)}
    places = list(dict.fromkeys(name for name, _, _ in errors if name not in units))
    units |= {name: unit for unit, name in enumerate(places, len(names))}
    powers = np.pad(np.vstack(given_demand(feeder, Scenarios(1)).powers()), [(0, 0), (0, len(places))])
    return _Box(
        with_places(feeder, nodes_at(feeder, "p_mw or q_mvar", places)),
        powers.ravel(),
        np.array([units[name] + reactive * powers.shape[1] for name, reactive, _ in errors]),
        np.array([width for _, _, width in errors]),
        forecast.found.state[0],
    )


def _feeds_in(feeder: Feeder, box: _Box) -> Bools:
    return np.asarray(box.columns % box.feeder.circuit.units >= feeder.circuit.loads)


def _slopes(box: _Box, errors: Items, call: Call) -> dict[str, Any]:
    """By differences to both sides, with the devices held. If a load jumps on one side, the other counts."""
    count = len(errors)
    nudges = np.zeros((count, len(box.columns)))
    nudges[np.arange(count), errors.items] = _NUDGE
    still = Options(_NUDGE_TOLERANCE, taps=False, shunts=False)
    quiet = call._replace(report=call.report and partial(_halved, call.report))
    vm = box.magnitudes(np.vstack([nudges, -nudges, 0 * nudges[:1]]), still, quiet)
    up, down = (vm[:count] - vm[-1]) / _NUDGE, (vm[-1] - vm[count:-1]) / _NUDGE
    agree = abs(up - down) <= np.minimum(abs(up), abs(down))
    slopes = np.where(agree, (up + down) / 2, np.where(abs(up) < abs(down), up, down))
    return {"reach": abs(slopes).sum(axis=0), "rises": slopes > 0}


def _extremes(box: _Box, options: Options, corners: Items, call: Call) -> dict[str, Any]:
    points = 2.0 * np.unpackbits(corners.items, axis=1, count=len(box.columns)) - 1
    vm = box.magnitudes(points, options, call)
    return {"low": np.fmin.reduce(vm), "high": np.fmax.reduce(vm), "unsolved": np.isnan(vm[:, 0])}


def _halved(report: Any, done: int) -> None:
    report(done // 2)


def _summed(parts: Any, _: Any) -> Any:
    return np.sum(parts, axis=0)


def _least(parts: Any, _: Any) -> Any:
    return np.fmin.reduce(parts)


def _most(parts: Any, _: Any) -> Any:
    return np.fmax.reduce(parts)


@dataclass(frozen=True, eq=False, repr=False)
class FeederBounds(Result):
    """Arrays are by node. Nothing here is proved: a voltage may go further than the search found."""

    forecast: FeederFlow
    limits: FeederLimits
    linear_half_width_pu: Floats
    """To first order, with the devices held where the forecast leaves them."""
    vm_min_pu: Floats
    """The lowest in any AC power flow of the search, like `vm_max_pu`. NaN with `ac=False`."""
    vm_max_pu: Floats
    ac: bool
    unsolved: int
    """How many corners of the box have no solution."""

    proved = False

    @property
    def feeder(self) -> Feeder:
        return self.forecast.feeder

    @property
    def linear_min_pu(self) -> Floats:
        return self.forecast.vm_pu - self.linear_half_width_pu

    @property
    def linear_max_pu(self) -> Floats:
        return self.forecast.vm_pu + self.linear_half_width_pu

    @property
    def converged(self) -> bool:
        return not (self.unsolved or np.isnan(self._band).any())

    @cached_property
    def broken_limits(self) -> BrokenLimits:
        return self.limits.broken(*self._band)

    @property
    def within_limits(self) -> bool:
        """Every power flow was solved, and no voltage that was found breaks a limit."""
        return self.converged and not self.broken_limits

    @cached_property
    def table(self) -> pd.DataFrame:
        import pandas as pd

        names = "linear_min_pu", "linear_max_pu", *["vm_min_pu", "vm_max_pu"] * self.ac
        columns = {"forecast_pu": self.forecast.vm_pu} | {name: getattr(self, name) for name in names}
        return pd.DataFrame(columns, pd.Index(self.feeder.node_names, name="node"))

    def tables(self) -> dict[str, pd.DataFrame]:
        return {"bounds": self.table}

    def summary(self) -> dict[str, Any]:
        low, high = (
            side[np.isfinite(self.limits.vm_min_pu) | np.isfinite(self.limits.vm_max_pu)]
            for side in self._band
        )
        return {
            "network": self.feeder.name,
            "converged": self.converged,
            "proved": self.proved,
            "within_limits": self.within_limits,
            "min_vm_pu": np.fmin.reduce(low, initial=np.nan),
            "max_vm_pu": np.fmax.reduce(high, initial=np.nan),
            "unsolved": self.unsolved,
            **self.broken_limits.summary(),
            **self.forecast.options.keywords(),
        }

    def plot(self, ax: Axes | None = None) -> Figure:
        """Each phase's band against the distance from the source."""
        return plots.profile(self.feeder, self.forecast.vm_pu, ax, band=self._band, limits=self.limits[1:3])

    def __str__(self) -> str:
        name, figures = self.feeder.name, self.summary()
        if not self.forecast.converged:
            return f"{name}: no bounds, since the forecast is not solved: {CAUSES[self.forecast.status]}."
        if self.broken_limits:
            verdict = "a voltage can leave its limits"
        else:
            verdict = (
                "no voltage was found outside its limits"
                if self.converged
                else "not every case has a solution"
            )
        how = "in the AC search, which is no proof" if self.ac else "to first order"
        lines = [
            f"{name}: {verdict}.",
            f"  voltage   {figures['min_vm_pu']:.4f} to {figures['max_vm_pu']:.4f} p.u. {how}",
        ]
        lines += [f"  not solved {self.unsolved:,} of the corners of the box"] * bool(self.unsolved)
        return "\n".join(
            [*lines, f"  settings  {self.forecast.options.words()}", *self.broken_limits.lines()]
        )

    @property
    def _band(self) -> tuple[Floats, Floats]:
        return (self.vm_min_pu, self.vm_max_pu) if self.ac else (self.linear_min_pu, self.linear_max_pu)
