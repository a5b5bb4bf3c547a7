"""The best dispatch for each of many loads."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

import numpy as np

from gridlane._arguments import choice, count, reporter, task_threads, thread_count
from gridlane._memory import require_memory
from gridlane._types import Progress
from gridlane.errors import InputError
from gridlane.network.model import Network, require_network
from gridlane.opf.batch_result import BY_BRANCH, BY_BUS, BY_GENERATOR, BY_ROW, OpfBatch
from gridlane.opf.grid import Grid
from gridlane.opf.interior import MAX_ITERATIONS, core_case, operation_at, statuses
from gridlane.opf.objective import Objective
from gridlane.opf.outputs import Outputs
from gridlane.opf.publishing import in_file_order, with_costs, without_source
from gridlane.opf.status import OpfStatus
from gridlane.opf.study import posed
from gridlane.quantities import ratings_mva
from gridlane.scenarios import labelled_scenarios, scenario_arrays

if TYPE_CHECKING:
    from distributed import Client
    from numpy.typing import ArrayLike, NDArray

Arrays: TypeAlias = dict[str, "NDArray[Any]"]
_CHUNK_VALUES = 1 << 20  # rows times buses in one call of the core: some 100 MB of its answers
_TASK_VALUES = 1 << 16  # the same in one task: a few seconds' work


@dataclass(frozen=True)
class _Loads:
    """Consecutive rows of P and Q, of which a single row serves all. They may still be Dask arrays."""

    p_mw: Any
    q_mvar: Any
    rows: int

    def __len__(self) -> int:
        return self.rows

    def split(self, size: int) -> list[_Loads]:
        def part(first: int) -> _Loads:
            p_mw, q_mvar = (a if len(a) == 1 else a[first : first + size] for a in (self.p_mw, self.q_mvar))
            return _Loads(p_mw, q_mvar, min(size, self.rows - first))

        return [part(first) for first in range(0, self.rows, size)]


@dataclass(frozen=True)
class _Job:
    net: Network
    grid: Grid | None
    objective: Objective
    max_iterations: int
    keep: str
    threads: int

    def widths(self) -> dict[str, tuple[int, ...]]:
        """Of each array of numbers that is kept, after its rows."""
        net, widths = self.net, dict.fromkeys(BY_ROW, tuple[int, ...]())
        if self.keep == "all":
            for names, table in (BY_GENERATOR, net.gen), (BY_BUS, net.bus), (BY_BRANCH, net.branch):
                widths |= dict.fromkeys(names, (len(table),))
        return widths

    def __call__(self, loads: _Loads, progress: Progress | None = None) -> Arrays:
        grid, rows = self.grid, len(loads)
        arrays: Arrays = {name: np.full((rows, *width), np.nan) for name, width in self.widths().items()}
        arrays |= {"status": np.full(rows, OpfStatus.LOAD_UNSERVED), "iterations": np.zeros(rows, np.int32)}
        if grid is None:
            return arrays
        case, dead = (
            core_case(grid, self.objective, Outputs(grid, self.objective)),
            without_source(self.net, grid),
        )
        first = 0
        for part in loads.split(max(_CHUNK_VALUES // len(self.net.bus), 4 * self.threads)):
            with np.errstate(invalid="ignore"):
                power = np.asarray(part.p_mw, float) + 1j * np.asarray(part.q_mvar, float)
                power = np.broadcast_to(power / self.net.base_mva, (len(part), len(dead)))
            valid = np.isfinite(power[:, grid.buses.rows]).all(axis=1)
            report = reporter(progress, rows, first + int((~valid).sum()))
            found = case.solve_scenarios(
                power[valid][:, grid.buses.rows], self.max_iterations, self.threads, report
            )
            at = first + np.flatnonzero(valid)
            arrays["status"][first + np.flatnonzero(~valid)] = OpfStatus.INVALID_INPUT
            unserved = (found.outcome == 0) & (power[valid][:, dead] != 0).any(axis=1)
            arrays["status"][at] = np.array(statuses(grid))[found.outcome]
            arrays["status"][at[unserved]] = OpfStatus.LOAD_UNSERVED
            arrays["iterations"][at] = found.iterations
            self._keep_solved(grid, found, arrays, at)
            first += len(part)
        return arrays

    def _keep_solved(self, grid: Grid, found: Any, arrays: Arrays, at: Any) -> None:
        base, costed, ratings = grid.net.base_mva, with_costs(grid, self.objective), ratings_mva(grid.net)
        for k in np.flatnonzero(found.outcome == 0):
            operation, prices = (
                operation_at(grid, found.x[k], found.into_from[k], found.into_to[k]),
                found.prices[k] / base,
            )
            loading = in_file_order(grid, "branch", operation.rated_flow * base) / ratings
            values: dict[str, Any] = {
                "objective": self.objective.value(operation),
                "cost_per_hour": costed.cost(operation) if costed else np.nan,
                "loss_mw": operation.loss_mw,
                "mismatch_pu": found.mismatch[k],
                "min_price_per_mw": prices.real.min(),
                "max_price_per_mw": prices.real.max(),
                "max_loading": np.fmax.reduce(loading, initial=np.nan),
            }
            if self.keep == "all":
                by_bus = operation.vm, operation.va_deg, prices.real, prices.imag
                values |= zip(BY_BUS, in_file_order(grid, "bus", np.array(by_bus)), strict=True)
                outputs = np.array([operation.gen_p, operation.supplied_q]) * base
                values |= zip(BY_GENERATOR, in_file_order(grid, "gen", outputs), strict=True)
                values |= {
                    "p_from_mw": in_file_order(grid, "branch", operation.into_from.real * base),
                    "loading": loading,
                }
            for name, value in values.items():
                arrays[name][at[k]] = value


def _loads(net: Network, given: dict[str, Any]) -> tuple[_Loads, Any]:
    """Checked, with the labels of their rows. Dask arrays stay as they are."""
    lazy = {name: value for name, value in given.items() if type(value).__module__.startswith("dask.array")}
    for name, value in lazy.items():
        if value.dtype.kind not in "fiu" or np.isnan(value.shape).any():
            raise InputError(f"{name} must be a Dask array of real numbers, with chunks of known size")
    inputs, index = labelled_scenarios(
        net, given | {name: np.broadcast_to(0.0, a.shape) for name, a in lazy.items()}
    )
    checked, rows = scenario_arrays(net, **inputs)
    arrays = [
        lazy[name].reshape(-1, len(own)) if name in lazy else own[None] if array is None else array
        for name, array, own in zip(given, checked, (net.load_p_mw, net.load_q_mvar), strict=True)
    ]
    return _Loads(arrays[0], arrays[1], rows), index


def _solve_rows(job: _Job, p_mw: Any, q_mvar: Any, rows: int) -> Arrays:
    return job(_Loads(p_mw, q_mvar, rows))


def _on_dask(job: _Job, loads: _Loads, client: Client | None, progress: Progress | None) -> list[Arrays]:
    from gridlane.cluster.tasks import part_size, spread

    size = max(_TASK_VALUES // len(job.net.bus), 1)
    if client is not None:
        size = part_size(client, len(loads), least=1, most=size)
    if client is not None and isinstance(loads.p_mw, np.ndarray) and isinstance(loads.q_mvar, np.ndarray):
        return spread(client, job, loads.split(size), progress)
    if progress is not None:
        raise InputError("Dask arrays take no progress: see Dask's progress bars")
    from dask.delayed import delayed

    lazily: Any = delayed
    shared = lazily(job, traverse=False)
    tasks = [lazily(_solve_rows)(shared, part.p_mw, part.q_mvar, len(part)) for part in loads.split(size)]
    return lazily(list)(tasks).compute(scheduler=client)


def optimal_power_flow_batch(
    net: Network,
    objective: str | Mapping[str, float] = "loss",
    *,
    load_p_mw: ArrayLike | None = None,
    load_q_mvar: ArrayLike | None = None,
    method: Literal["ac", "dc"] = "ac",
    vm_target_pu: float = 1.0,
    flow_limit: Literal["power", "current", "none"] = "power",
    max_iterations: int = MAX_ITERATIONS,
    keep: Literal["all", "summary"] = "all",
    threads: int | None = None,
    progress: Progress | None = None,
    client: Client | None = None,
) -> OpfBatch:
    """Solve one optimal power flow per row of loads, by the interior-point method.

    Args:
        load_p_mw, load_q_mvar: (rows, buses). What is left out keeps the network's own values, and a single
            row serves all. Dask arrays are read and solved block by block, on Dask's scheduler.
        keep: "summary" keeps only a few figures per row.
        client: spread the rows over this Dask cluster. `threads` is then per task, and 1 by default.

    The other arguments are those of `optimal_power_flow`.
    """
    require_network(net)
    choice("method", method, ("ac", "dc"))
    choice("keep", keep, ("all", "summary"))
    limit, net = min(count("max_iterations", max_iterations), 10**6), net._with_opf_limits()
    reporter(progress, 0)  # checks it
    loads, index = _loads(net, {"load_p_mw": load_p_mw, "load_q_mvar": load_q_mvar})
    grid, goal = posed(net, objective, vm_target_pu, flow_limit, method)
    job = _Job(net, grid, goal, limit, keep, thread_count(threads))

    here = client is None and isinstance(loads.p_mw, np.ndarray) and isinstance(loads.q_mvar, np.ndarray)
    row_bytes = 8 * sum(int(np.prod(width)) for width in job.widths().values())
    require_memory(
        f"keeping {len(loads):,} dispatches of {len(net.bus):,} buses",
        len(loads) * row_bytes * (1 if here else 2),
        'pass keep="summary", or solve fewer rows at a time',
    )
    if here or not loads:
        arrays = job(loads, progress)
    else:
        parts = _on_dask(replace(job, threads=task_threads(threads)), loads, client, progress)
        arrays = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    absent: dict[str, Any] = dict.fromkeys((*BY_GENERATOR, *BY_BUS, *BY_BRANCH))
    return OpfBatch(network=net, method=method, weights=goal.weights, index=index, **absent | arrays)
