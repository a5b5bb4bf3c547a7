"""Many power flows of one network."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Literal, Unpack

import numpy as np

from gridlane import _core
from gridlane._base.arguments import choice
from gridlane._base.types import Complexes, Progress
from gridlane._study.batches import BatchStudy, run_batch
from gridlane._study.options import SolveOptions, SolverKeywords, solve_options, takes_solver_options
from gridlane._study.outcomes import ROW_FIELDS, ROW_VALUES, Outcomes
from gridlane._study.quantities import FLOW_FIELDS, Summaries
from gridlane._study.run import Call, Job
from gridlane._study.scenarios import FLOW_INPUTS, Scenarios, read_scenarios, ready_for
from gridlane.feeder.handover import hands_feeders_to
from gridlane.feeder.many import feeder_batch
from gridlane.flow.batch import Batch, SolvedRows
from gridlane.flow.gradient import GradientInputs
from gridlane.flow.row_limits import extremes_suffice, tightest_buses
from gridlane.network import columns as col
from gridlane.network.model import Network, require_network

if TYPE_CHECKING:
    import pandas as pd
    from distributed import Client
    from numpy.typing import ArrayLike

_STORED = {
    "summary": ROW_FIELDS,
    "voltages": (*ROW_FIELDS, "voltage"),
    "flows": (*ROW_FIELDS, "voltage", *FLOW_FIELDS),
}
_ROW_BYTES = 150  # of a row's summary
_LEAST_ROWS = 256  # each part solves an anchor of its own


@hands_feeders_to(feeder_batch)
@takes_solver_options
def power_flow_batch(
    net: Network,
    *,
    load_p_mw: ArrayLike | None = None,
    load_q_mvar: ArrayLike | None = None,
    gen_p_mw: ArrayLike | None = None,
    gen_q_mvar: ArrayLike | None = None,
    gen_vm_pu: ArrayLike | None = None,
    gen_in_service: ArrayLike | None = None,
    branch_in_service: ArrayLike | None = None,
    keep: Literal["voltages", "summary", "flows"] = "voltages",
    out: Complexes | None = None,
    threads: int | None = None,
    progress: Progress | None = None,
    client: Client | None = None,
    **solver: Unpack[SolverKeywords],
) -> Batch:
    """Solve one power flow per row.

    If an input is a Dask array, nothing is solved yet, and the result is a `LazyBatch`.

    Args:
        load_p_mw, load_q_mvar: (rows, buses). What is left out keeps the network's own values, and a single
            row serves all. A DataFrame's columns are bus numbers, and its index goes into the result.
        gen_p_mw, gen_q_mvar: (rows, generators). Reactive power counts only for generators on PQ buses.
        gen_vm_pu: (rows, generators), the voltage set-points.
        gen_in_service, branch_in_service: (rows, generators) and (rows, branches), True or False. A row may
            switch on what the network has off. A part that it cuts off is dead, as after an outage.
        keep: "summary" keeps only a few figures per row. "voltages" also keeps those, and works out flows
            when they are asked for; "flows" does so at once.
        out: a complex array of (rows, buses), such as a memory map, that receives the voltages.
        client: spread the rows over this Dask cluster. `threads` is then per task, and 1 by default.
    """
    require_network(net)
    choice("keep", keep, _STORED)
    options = solve_options(net, **solver)
    given = load_p_mw, load_q_mvar, gen_p_mw, gen_q_mvar, gen_vm_pu, gen_in_service, branch_in_service
    scenarios = read_scenarios(net, dict(zip(FLOW_INPUTS, given, strict=True)))
    net = ready_for(net, scenarios)
    return solve_rows(
        net, scenarios, options, keep, threads=threads, progress=progress, client=client, out=out
    )


def solve_rows(
    net: Network,
    scenarios: Scenarios,
    options: SolveOptions,
    keep: str = "voltages",
    *,
    threads: int | None,
    progress: Progress | None = None,
    client: Client | None = None,
    out: Complexes | None = None,
) -> Batch:
    """`power_flow_batch`, for a study whose inputs are checked already."""
    kept, buses = keep != "summary" or out is not None, len(net.bus)
    # Where the buses' limits differ, the voltages are needed to judge them, if only for a moment.
    fixed = (
        scenarios.gen_vm_pu is scenarios.gen_in_service is scenarios.branch_in_service is None
        and options.q_limits < 2
    )
    needed = kept or not extremes_suffice(net, references_fixed=fixed)
    in_place = kept and (not isinstance(out, np.ndarray) or (out.dtype == np.complex128 and out.flags.carray))
    job = Job(
        partial(_solve, net, options, kept, needed, keep == "summary" or out is not None),
        values=ROW_VALUES + scenarios.copied_values + 2 * buses * (needed and not in_place),
        work=buses,
        least=_LEAST_ROWS,
    )
    inputs = GradientInputs(net, options, scenarios) if kept else None
    branch_bytes = 32 * (keep == "flows") + (kept and scenarios.branch_in_service is not None)
    study = BatchStudy(
        job,
        partial(_result, net, options, inputs, keep == "flows"),
        kept=f"the {keep} of {buses:,} buses",
        row_bytes=_ROW_BYTES + branch_bytes * len(net.branch),
        stored=_STORED[keep],
        voltage_shape=(buses,) if kept else None,
    )
    return run_batch(study, scenarios, threads=threads, progress=progress, client=client, out=out)


def _solve(
    net: Network, options: SolveOptions, kept: bool, needed: bool, judge: bool, part: Scenarios, call: Call
) -> SolvedRows:
    """With `judge`, all that a summary needs is found now, since the voltages may not last."""
    part = part.loaded(net)
    voltage = call.output("voltage", (len(part), len(net.bus)), np.complex128) if needed else None
    switched = part.branch_in_service is not None or part.gen_in_service is not None
    summarize = judge or switched or options.moves_devices  # the voltages alone would not tell the flows
    found = _core.power_flow_batch(
        options.engine(net), part, options, voltage, summarize, call.threads, call.report
    )
    summaries = None if found.summaries is None else Summaries(**vars(found.summaries))
    lost_load = found.effects.lost_load_mw
    if np.count_nonzero(
        isolated := net.bus[:, col.BUS_TYPE] == col.ISOLATED
    ):  # which the core does not count
        lost_load += np.fmax(part.arrays.get("load_p_mw", net.load_p_mw[None])[:, isolated], 0).sum(axis=1)
    return SolvedRows(
        Outcomes(**vars(found.outcomes)),
        found.effects.islanded,
        lost_load,
        part.closed_branches() if kept else None,
        voltage if kept else None,
        found.settings if kept else None,
        summaries,
        tightest_buses(net, summaries, voltage) if judge and summaries is not None else None,
    )


def _result(
    net: Network,
    options: SolveOptions,
    inputs: GradientInputs | None,
    with_flows: bool,
    found: SolvedRows,
    labels: pd.Index | None,
) -> Batch:
    batch = Batch(net, options, found.voltage, found._replace(voltage=None), inputs, labels)
    if with_flows:
        batch.p_from_mw  # noqa: B018 (computes and keeps the flows)
    return batch
