"""The Monte Carlo check."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from gridlane._base import arguments
from gridlane._base.errors import InputError
from gridlane._base.memory import require_memory
from gridlane._base.types import Bools, Floats, Ints, Progress
from gridlane._study.access import voltages_of
from gridlane._study.plotting import BLUE, SKY, dot_size, finish_profile
from gridlane._study.quantities import name_column
from gridlane._study.result import Result
from gridlane.bounds import _plots
from gridlane.bounds.problem import MAGNITUDE, Problem
from gridlane.flow.injection import bus_rows

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from numpy.typing import ArrayLike

_DEVIATIONS_TO_EDGE = 3
_Z_95 = 1.959964
_PERCENTILES = {
    "min_pu": 0,
    "p01_pu": 1,
    "p05_pu": 5,
    "median_pu": 50,
    "p95_pu": 95,
    "p99_pu": 99,
    "max_pu": 100,
}


def sample(
    problem: Problem,
    count: int,
    distribution: str,
    buses: Any,
    seed: int,
    threads: int | None,
    progress: Progress | None,
) -> Samples:
    count, net = arguments.count("count", count), problem.network
    arguments.choice("distribution", distribution, ("uniform", "normal"))
    random = np.random.default_rng(arguments.count("seed", seed, least=0))
    report = arguments.reporter(progress, count)
    kept = np.flatnonzero(problem.judged) if buses is None else bus_rows(net, "buses", buses)
    if threads is not None:
        problem = replace(
            problem, injector=replace(problem.injector, threads=arguments.thread_count(threads))
        )
    require_memory(
        f"keeping {count:,} samples of {len(kept):,} buses",
        8 * count * (3 * len(kept) + 4 * len(problem.uncertainty.injections) + 1),
        "ask for fewer samples, or keep fewer buses",
    )

    vm_pu, va_deg = np.empty((2, count, len(kept)))
    converged, violated = np.empty((2, count), np.bool_)
    if distribution == "uniform":
        points = problem.uncertainty.uniform(random, count)
    else:
        points = random.standard_normal((count, problem.uncertainty.dimension)) / _DEVIATIONS_TO_EDGE
    for first in range(0, count, problem.injector.chunk_rows):
        span = slice(first, first + problem.injector.chunk_rows)
        batch = problem.solve(points[span])
        converged[span], vm_pu[span] = batch.converged, batch.vm_pu[:, kept]
        va_deg[span] = np.angle(voltages_of(batch)[:, kept], deg=True)
        outside = (problem.room(batch.vm_pu, batch.vm_pu) < 0) & problem.judged
        violated[span] = outside.any(axis=1) | ~batch.converged
        if report is not None:
            report(first + len(batch))
    sources, p_mw, q_mvar = problem.by_source(points)
    return Samples(
        net.bus_ids[kept], vm_pu, va_deg, converged, violated, net.bus_ids[sources], p_mw, q_mvar, problem
    )


@dataclass(frozen=True, eq=False, repr=False)
class Samples(Result):
    """One row per sample. A sample without a solution is NaN, and counts as a violation."""

    buses: Ints
    vm_pu: Floats
    """(samples, buses)"""
    va_deg: Floats
    converged: Bools
    violated: Bools
    source_buses: Ints
    p_mw: Floats
    """(samples, source_buses): the errors that were drawn."""
    q_mvar: Floats
    _problem: Problem

    @property
    def violation_probability(self) -> float:
        return float(self.violated.mean())

    @property
    def violation_interval(self) -> tuple[float, float]:
        """Wilson's 95 % confidence interval for that probability."""
        share, prior = self.violation_probability, _Z_95**2 / len(self)
        reach = np.sqrt(prior * share * (1 - share) + prior**2 / 4)
        low, high = ((share + prior / 2 + np.array([-reach, reach])) / (1 + prior)).clip(0, 1)
        return float(low), float(high)

    def percentile(self, percent: ArrayLike) -> Floats:
        """Of each bus's magnitude, over the samples that were solved."""
        percents = arguments.floats("percent", percent)
        if not ((percents >= 0) & (percents <= 100)).all():
            raise InputError(f"a percentile must lie between 0 and 100, not {percent!r}")
        if not self.converged.any():
            return np.full((*percents.shape, len(self.buses)), np.nan)
        return np.percentile(self.vm_pu[self.converged], percents, axis=0)

    @cached_property
    def bus(self) -> pd.DataFrame:
        import pandas as pd

        columns = dict(zip(_PERCENTILES, self.percentile(list(_PERCENTILES.values())), strict=True))
        outside = self._problem.room(self.vm_pu, self.vm_pu, self._rows) < 0
        columns["violation_probability"] = (outside | ~self.converged[:, None]).mean(axis=0)
        return pd.DataFrame(columns, index=pd.Index(self.buses, name="bus"))

    def tables(self) -> dict[str, pd.DataFrame]:
        return {"percentiles": self.bus.assign(**name_column(self._problem.network, "name", self._rows))}

    def summary(self) -> dict[str, Any]:
        return {
            "samples": len(self),
            "unsolved_samples": int((~self.converged).sum()),
            "violation_probability": self.violation_probability,
            "violation_interval": self.violation_interval,
        }

    def plot(self, ax: Axes | None = None) -> Figure:
        """The percentiles along the buses."""
        figure, ax = _plots.profile(ax, self._problem, f"{len(self):,} samples")
        least, low, median, high, most = self.percentile([0, 5, 50, 95, 100])
        _plots.band(ax, least, most, SKY, "all samples")
        _plots.band(ax, low, high, BLUE, "5 to 95 %")
        ax.plot(median, "o", ms=0.6 * dot_size(len(median)), color="black", label="median")
        finish_profile(ax, self._problem.network.bus_ids[self._rows], self._problem.limits_pu[:, self._rows])
        return figure

    def __len__(self) -> int:
        return len(self.converged)

    def __str__(self) -> str:
        (low, high), unsolved = self.violation_interval, (~self.converged).sum()
        return (
            f"{self.violated.sum():,} of {len(self):,} samples violate a limit"
            + (f", counting {unsolved:,} without a solution" if unsolved else "")
            + f": a chance of {self.violation_probability:.2%} ({low:.2%} to {high:.2%} at 95% confidence)."
        )

    @property
    def _rows(self) -> Ints:
        return self._problem.network.bus_rows(self.buses)

    def _coordinates(self, unknowns: Ints) -> Floats:
        columns = []
        for unknown in unknowns:
            bus = self._problem.network.bus_ids[unknown // 2]
            if bus not in self.buses:
                raise InputError(f"the samples did not keep bus {bus}")
            values = self.vm_pu if unknown % 2 == MAGNITUDE else self.va_deg
            columns.append(values[:, (self.buses == bus).argmax()])
        return np.column_stack(columns)
