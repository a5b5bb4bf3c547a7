"""The best dispatch for each of many scenarios."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

import numpy as np

from gridlane import _core
from gridlane._base.arguments import choice, count, thread_count
from gridlane._base.errors import InputError
from gridlane._base.types import Bools, Floats, Progress
from gridlane._base.unmodelled import Ignore, ignoring
from gridlane._study.access import engine_of
from gridlane._study.batches import BatchStudy, run_batch
from gridlane._study.run import Call, Job
from gridlane._study.scenarios import Scenarios, network_input, read_scenarios
from gridlane.network import columns as col
from gridlane.network.model import Network, require_network
from gridlane.opf.batch_result import BY_ROW, INPUTS, OpfBatch
from gridlane.opf.interior import MAX_ITERATIONS, InteriorPoint
from gridlane.opf.problem.case import build_problem
from gridlane.opf.problem.grid import Grid
from gridlane.opf.problem.objective import Objective
from gridlane.opf.problem.outcome import OpfStatus
from gridlane.opf.quantities import ARRAYS, quantities, reference_rows, with_costs, without_source

if TYPE_CHECKING:
    import pandas as pd
    from distributed import Client
    from numpy.typing import ArrayLike, NDArray

Arrays: TypeAlias = dict[str, "NDArray[Any]"]
_EDITS = {
    "gen_p_min_mw": ("gen", col.PMIN),
    "gen_p_max_mw": ("gen", col.PMAX),
    "gen_in_service": ("gen", col.GEN_STATUS),
    "branch_in_service": ("branch", col.BR_STATUS),
}
ROW_INPUTS = "load_p_mw", "load_q_mvar", *_EDITS
_VALUES_PER_BUS = 500  # that a row's own problem holds while it waits to be solved
_POWER_FLOWS = 100  # that take as long as a dispatch


def _without_cut_off_units(net: Network, row: Network) -> Network:
    """As after an outage, a part that the row cuts off from its island's reference is dead.

    Where no part keeps a reference, the largest stays live.
    """
    before, after = engine_of(net).islands(), engine_of(row).islands()
    both = (before >= 0) & (after >= 0)
    (island, part), size = np.unique([before[both], after[both]], axis=1, return_counts=True)
    anchored = np.isin(
        part,
        after[engine_of(row).references()][net.bus[engine_of(row).references(), col.BUS_TYPE] == col.REF],
    )
    best_first = np.lexsort([-size, ~anchored])
    live = np.r_[part[anchored], part[best_first][np.unique(island[best_first], return_index=True)[1]]]
    dead = np.isin(after[row.gen_bus_rows], np.setdiff1d(part, live))
    return row.without(generators=dead) if dead.any() else row


@dataclass(frozen=True)
class _Rows:
    """Solves some of the rows. Those that differ only in their loads share one problem."""

    net: Network
    solved: Network
    """With the generators that stand for the ends of DC lines."""
    problem: partial[tuple[Grid | None, Objective]]
    max_iterations: int
    keep: str

    def widths(self) -> dict[str, tuple[int, ...]]:
        """Of each array of numbers that is kept, after its rows."""
        widths = dict.fromkeys(BY_ROW, tuple[int, ...]())
        for table, names in ARRAYS.items() if self.keep == "all" else ():
            widths |= dict.fromkeys(names, (len(getattr(self.solved, table)),))
        return widths

    def _solver(self, edits: Mapping[str, Floats]) -> InteriorPoint | None:
        """For the network with these edits. None if no bus has a source."""
        net, tables = self.net, dict[str, Floats]()
        for name, values in edits.items():
            table, column = _EDITS[name]
            tables.setdefault(table, getattr(net, table).copy())[:, column] = values
        if tables:
            net = net.replace(**tables)
        if "branch" in tables:
            net = _without_cut_off_units(self.net, net)
        with ignoring("all"):  # the batch has refused what it was not told to ignore
            grid, objective = self.problem(net)
        return None if grid is None else InteriorPoint(grid, objective)

    def __call__(self, part: Scenarios, call: Call) -> Arrays:
        net, rows, given = self.net, len(part), part.loaded(self.net).arrays
        own = {name: network_input(net, name).own for name in ROW_INPUTS}
        inputs = {name: np.broadcast_to(given.get(name, of), (rows, len(of))) for name, of in own.items()}
        arrays: Arrays = {name: np.full((rows, *width), np.nan) for name, width in self.widths().items()}
        if self.keep == "all":
            arrays |= {name: inputs[name].astype(own[name].dtype) for name in INPUTS}
            arrays["references"] = np.zeros((rows, len(net.bus)), np.int32)
        arrays |= {
            "status": np.full(rows, OpfStatus.LOAD_UNSERVED),
            "iterations": np.zeros(rows, np.int32),
            "failure": np.full(rows, "", object),
        }
        with np.errstate(invalid="ignore"):
            loads = (inputs["load_p_mw"] + 1j * inputs["load_q_mvar"]) / net.base_mva

        solvers: dict[bytes, InteriorPoint | None] = {}
        posed: dict[int, InteriorPoint] = {}
        for row in range(rows):
            edits = {name: inputs[name][row] for name in _EDITS if (inputs[name][row] != own[name]).any()}
            key = b"".join(name.encode() + values.tobytes() for name, values in edits.items())
            try:
                if not np.isfinite(loads[row, net.bus[:, col.BUS_TYPE] != col.ISOLATED]).all():
                    raise InputError("a load or a status is not a finite number")
                if key not in solvers:
                    solvers[key] = self._solver(edits)
            except InputError as error:
                arrays["status"][row], arrays["failure"][row] = OpfStatus.INVALID_INPUT, str(error)
                continue
            if (solver := solvers[key]) is not None:
                posed[row] = solver

        report, skipped = call.report, rows - len(posed)
        solutions = _core.opf.solve_rows(
            [solver.case for solver in posed.values()],
            [loads[row, solver.grid.buses.rows] for row, solver in posed.items()],
            self.max_iterations,
            call.threads,
            report and (lambda done: report(skipped + done)),
        )
        costed = {solver: with_costs(solver.grid, solver.objective) for solver in set(posed.values())}
        for (row, solver), solution in zip(posed.items(), solutions, strict=True):
            unserved = (loads[row] != 0) & without_source(net, solver.grid)
            self._keep(arrays, row, solver, solution, costed[solver], unserved)
        return arrays

    def _keep(
        self,
        arrays: Arrays,
        row: int,
        solver: InteriorPoint,
        solution: Any,
        costed: Objective,
        unserved: Bools,
    ) -> None:
        outcome = solver.outcome(solution)
        arrays["status"][row], arrays["iterations"][row] = outcome.status, outcome.iterations
        if outcome.dispatch is None:
            limits = [limit for limit in outcome.violations if limit.limit not in ("PD", "QD")]
            arrays["failure"][row] = str(limits[0]) if limits else ""
            return
        if unserved.any():
            arrays["status"][row] = OpfStatus.LOAD_UNSERVED
            arrays["failure"][row] = f"bus {self.net.bus_ids[unserved.argmax()]} has no source"
        values = quantities(costed, outcome.dispatch) | {"references": reference_rows(solver.grid)}
        values["min_price_per_mw"], values["max_price_per_mw"], values["max_loading"] = (
            pick.reduce(values[name], initial=np.nan)
            for pick, name in ((np.fmin, "price_per_mw"), (np.fmax, "price_per_mw"), (np.fmax, "loading"))
        )
        for name in values.keys() & arrays.keys():
            arrays[name][row] = values[name]


def _result(
    rows: _Rows, method: str, weights: Mapping[str, float], found: Arrays, labels: pd.Index | None
) -> OpfBatch:
    return OpfBatch(rows.solved, method, weights, labels, len(rows.net.gen), found)


def optimal_power_flow_batch(
    net: Network,
    objective: str | Mapping[str, float] | None = None,
    *,
    load_p_mw: ArrayLike | None = None,
    load_q_mvar: ArrayLike | None = None,
    gen_p_min_mw: ArrayLike | None = None,
    gen_p_max_mw: ArrayLike | None = None,
    gen_in_service: ArrayLike | None = None,
    branch_in_service: ArrayLike | None = None,
    method: Literal["ac", "dc"] = "ac",
    vm_target_pu: float = 1.0,
    flow_limit: Literal["power", "current", "none"] = "power",
    ignore: Ignore = (),
    max_iterations: int = MAX_ITERATIONS,
    keep: Literal["all", "summary"] = "all",
    threads: int | None = None,
    progress: Progress | None = None,
    client: Client | None = None,
) -> OpfBatch:
    """Solve one optimal power flow per row, by the interior-point method.

    Each input is (rows, elements). What is left out keeps the network's own values, and a single row serves
    all. With a Dask array among them, the result is lazy, as that of `power_flow_batch` is.

    Args:
        gen_p_min_mw, gen_p_max_mw: each row's PMIN and PMAX, such as the wind that is available.
        gen_in_service, branch_in_service: each row's commitment and topology. A part that a row cuts off
            is dead, as after an outage.
        keep: "summary" keeps only a few figures per row.
        client: spread the rows over this Dask cluster. `threads` is then per task, and 1 by default.

    The other arguments are those of `optimal_power_flow`.
    """
    require_network(net)
    choice("method", method, ("ac", "dc"))
    choice("keep", keep, ("all", "summary"))
    given = load_p_mw, load_q_mvar, gen_p_min_mw, gen_p_max_mw, gen_in_service, branch_in_service
    scenarios = read_scenarios(net, dict(zip(ROW_INPUTS, given, strict=True)))
    problem = partial(
        build_problem, objective=objective, vm_target_pu=vm_target_pu, flow_limit=flow_limit, method=method
    )
    with ignoring(ignore, at_once=True):
        grid, goal = problem(net)
    limit = min(count("max_iterations", max_iterations), 10**6)
    rows = _Rows(net, net if grid is None else grid.net, problem, limit, keep)
    widths = rows.widths()
    study = BatchStudy(
        Job(
            rows,
            values=_VALUES_PER_BUS * len(net.bus),
            work=_POWER_FLOWS * len(net.bus),
            least=1 if client else 2 * thread_count(threads),
        ),
        partial(_result, rows, method, goal.weights),
        kept=f"the dispatches of {len(net.bus):,} buses",
        row_bytes=8 * sum(int(np.prod(width)) for width in widths.values())
        + 20 * len(net.bus) * (keep == "all"),
        stored=("converged", *widths),
    )
    return run_batch(study, scenarios, threads=threads, progress=progress, client=client)
