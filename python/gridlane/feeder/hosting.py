"""A feeder's hosting capacity, by bus and by phase."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from gridlane._base.arguments import mvar_per_mw
from gridlane._base.errors import InputError
from gridlane._base.types import Floats, Ints, Progress
from gridlane._study.capacities import HIGH_VOLTAGE, KINDS, LOW_VOLTAGE, NOT_SOLVED, RATING, Capacities
from gridlane._study.criteria import WORSE_LOADING, WORSE_PU, BrokenLimits, upper_edge
from gridlane._study.options import TOLERANCE
from gridlane._study.result import Result
from gridlane._study.run import Call, run
from gridlane._study.scenarios import Scenarios
from gridlane.feeder import plots
from gridlane.feeder.demand import Demand, given_demand, read_inputs
from gridlane.feeder.flow import FeederFlow, solve_row
from gridlane.feeder.limits import FeederLimits, element_name, feeder_limits
from gridlane.feeder.places import nodes_at, place_names, with_places
from gridlane.feeder.solving import Items, Options, feeder_options, in_parts
from gridlane.network.feeder import Feeder

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from numpy.typing import ArrayLike

_OF_BREACH = {"overvoltage": HIGH_VOLTAGE, "undervoltage": LOW_VOLTAGE, "overload": RATING}
_PLACES_PER_PART = 128  # each place of a part lengthens every iteration


def feeder_hosting(
    feeder: Feeder,
    buses: Any = None,
    *,
    vm_max_pu: ArrayLike | None = None,
    vm_min_pu: ArrayLike | None = None,
    max_loading: float = 1.0,
    power_factor: float = 1.0,
    load_p_mw: ArrayLike | None = None,
    load_q_mvar: ArrayLike | None = None,
    gen_p_mw: ArrayLike | None = None,
    gen_q_mvar: ArrayLike | None = None,
    allow_existing: bool = False,
    taps: bool | None = True,
    shunts: bool | None = True,
    tolerance: float = TOLERANCE,
    threads: int | None = None,
    progress: Progress | None = None,
) -> FeederHosting:
    """For a `Feeder`, `buses` has names: of a node, "652.1", or of a bus, whose phases share the power."""
    live_buses = (feeder.bus_names[bus] for bus in np.unique(feeder.node_bus[feeder.is_phase]))
    names = place_names("buses", live_buses if buses is None else buses)
    places = nodes_at(feeder, "buses", names)
    options, ratio = feeder_options(tolerance, taps, shunts), mvar_per_mw(power_factor)
    judge = feeder_limits(feeder, vm_min_pu, vm_max_pu, max_loading)
    given = read_inputs(feeder, load_p_mw, load_q_mvar, gen_p_mw, gen_q_mvar)
    rows = Scenarios(1) if given is None else given
    if not len(rows):
        raise InputError("the scenarios have no rows; give at least one")

    # Without added generation: each element's extremes, and the first limit that is broken.
    lowest = highest = np.full(len(feeder.node_bus), np.nan)
    loading, unsolved, blocked = np.full(len(feeder.branch_names), np.nan), [], None
    for number, row in enumerate(rows.split(1)):
        base = solve_row(feeder, row, options)
        unsolved += [number] * (not base.converged)
        lowest, highest, loading = (
            np.fmin(lowest, base.vm_pu),
            np.fmax(highest, base.vm_pu),
            np.fmax(loading, base.loading),
        )
        if blocked is None and (broken := judge.broken(base.vm_pu, base.vm_pu, base.loading)):
            kind, breach = next(iter(broken.kinds.items()))
            blocked = _OF_BREACH[kind], breach.rows[0], number

    found = Capacities.endless(len(places))
    if blocked is not None and not allow_existing:
        found.set(..., 0, *blocked)
    elif not unsolved:
        search = partial(_search, judge, rows, options, ratio, base if len(rows) == 1 else None)
        job = in_parts(search, _PLACES_PER_PART, items=len(rows))
        found = run(job, Items(places), threads=threads, progress=progress)
    found.set([bool(unsolved) or not nodes for nodes in places], np.nan, NOT_SOLVED)
    existing = judge.broken(lowest, highest, loading)
    return FeederHosting(
        feeder,
        options,
        tuple(names),
        np.array(unsolved, np.int64),
        existing,
        bool(allow_existing),
        found,
        len(rows),
    )


def _search(
    limits: FeederLimits,
    rows: Scenarios,
    options: Options,
    ratio: float,
    only: FeederFlow | None,
    places: Items,
    call: Call,
) -> Capacities:
    """`only` is the flow without added generation, if there is just one scenario."""
    feeder, count = limits.feeder, len(places)
    engine, least = with_places(feeder, places.items).engine, Capacities.endless(count)
    for number, row in enumerate(rows.split(1)):
        base, own = only or solve_row(feeder, row, options), given_demand(feeder, row)
        columns = sum(table.shape[1] for table in own.tables) + np.arange(count)
        demand = Demand(
            1, (*own.tables, np.zeros((1, count))), own.p.extended(columns, 1), own.q.extended(columns, ratio)
        )
        found = engine.capacities(
            demand,
            options,
            base.found.state[0],
            -upper_edge(-base.vm_pu, -limits.vm_min_pu, WORSE_PU),
            upper_edge(base.vm_pu, limits.vm_max_pu, WORSE_PU),
            upper_edge(base.loading, limits.max_loading, WORSE_LOADING),
            call.threads,
            call.report and partial(_after, call.report, number * count),
        )
        lower = ~(found.p_mw >= least.p_mw) & ~np.isnan(least.p_mw)
        least.set(lower, found.p_mw[lower], found.limit[lower], found.element[lower], number)
    return least


def _after(report: Any, earlier: int, done: int) -> None:
    report(earlier + done)


@dataclass(frozen=True, eq=False, repr=False)
class FeederHosting(Result):
    """Arrays have one value per place asked. Each is taken alone, so the capacities do not add up."""

    feeder: Feeder
    options: Options
    buses: tuple[str, ...]
    """The places: buses, or nodes."""
    unsolved_scenarios: Ints
    """Those without a solution even before any generation is added. If there is one, all is NaN."""
    broken_limits: BrokenLimits
    """Without new generation."""
    allow_existing: bool
    _found: Capacities
    _scenarios: int

    @property
    def converged(self) -> bool:
        return not len(self.unsolved_scenarios)

    @property
    def p_mw(self) -> Floats:
        """Safe, and within 0.1 % of the first limit. Infinite if there is none; NaN at a dead place."""
        return self._found.p_mw

    @property
    def limit(self) -> NDArray[np.str_]:
        """One of "high voltage", "low voltage", "rating" and "collapse"; or "none", or "not solved".

        "collapse" also stands for devices that begin to hunt.
        """
        return np.array(KINDS)[self._found.kind]

    @property
    def element(self) -> list[str]:
        """The node or the branch that sets the limit, or ""."""
        pairs = zip(self._found.kind, self._found.element, strict=True)
        return [
            element_name(self.feeder, "branch" if limit == RATING else "bus", row) if row >= 0 else ""
            for limit, row in pairs
        ]

    @property
    def scenario(self) -> Ints:
        """The row of the worst scenario; -1 without a limit."""
        return self._found.scenario

    @property
    def existing_violations(self) -> list[str]:
        return self.broken_limits.sentences()

    @cached_property
    def table(self) -> pd.DataFrame:
        import pandas as pd

        columns = {"p_mw": self.p_mw, "limit": self.limit, "element": self.element}
        return pd.DataFrame(
            columns | ({"scenario": self.scenario} if self._scenarios > 1 else {}),
            pd.Index(self.buses, name="bus"),
        )

    def tables(self) -> dict[str, pd.DataFrame]:
        return {"capacity": self.table}

    def summary(self) -> dict[str, Any]:
        limited = self.p_mw[np.isfinite(self.p_mw)]
        least, median, most = np.quantile(limited, [0, 0.5, 1]) if len(limited) else [np.nan] * 3
        return {
            "network": self.feeder.name,
            "converged": self.converged,
            "buses": len(self.buses),
            "scenarios": self._scenarios,
            "unsolved_scenarios": self.unsolved_scenarios,
            "min_p_mw": least,
            "median_p_mw": median,
            "max_p_mw": most,
            "limits": dict(Counter(self.limit.tolist())),
            **self.broken_limits.summary(),
            **self.options.keywords(),
        }

    def plot(self, ax: Axes | None = None) -> Figure:
        """On the map; or, if the script has no coordinates, against the distance from the source."""
        rows = {name: row for row, name in enumerate(self.feeder.bus_names)}
        buses = np.array([rows[place.partition(".")[0]] for place in self.buses])
        return plots.capacities(self.feeder, buses, self.p_mw, self.limit, ax)

    def __str__(self) -> str:
        name, figures = self.feeder.name, self.summary()
        if not self.converged:
            return (
                f"{name}: no hosting capacity, since scenario {self.unsolved_scenarios[0]} has no "
                "solution as it stands."
            )
        if self.broken_limits and not self.allow_existing:
            lines = [
                f"{name}: no room, since limits are broken already; allow_existing "
                "(--allow-existing) lets them stay so."
            ]
        elif np.isnan(figures["min_p_mw"]):
            lines = [f"{name}: no limit was met at any of {len(self.buses):,} places."]
        else:
            least = int(np.nanargmin(self.p_mw))
            at = f" at {self.element[least]}" if self.element[least] else ""
            lines = [
                f"{name}: each of {len(self.buses):,} places can take {figures['min_p_mw']:,.4g} to "
                f"{figures['max_p_mw']:,.4g} MW, one at a time.",
                f"  least     {self.buses[least]}, limited by {self.limit[least]}{at}",
                "  limits    "
                + ", ".join(f"{limit} at {count:,}" for limit, count in figures["limits"].items()),
            ]
        return "\n".join([*lines, f"  settings  {self.options.words()}", *self.broken_limits.lines()])
