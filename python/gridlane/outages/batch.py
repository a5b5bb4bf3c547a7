"""Every outage in every scenario."""

from __future__ import annotations

from collections.abc import Iterable
from functools import partial
from typing import TYPE_CHECKING, Any, Literal, Unpack

import numpy as np

from gridlane import _core
from gridlane._base.arguments import choice
from gridlane._base.errors import InputError
from gridlane._base.types import Complexes, Progress
from gridlane._study.batches import BatchStudy, run_batch
from gridlane._study.criteria import Criteria
from gridlane._study.options import (
    SolverKeywords,
    takes_solver_options,
)
from gridlane._study.outcomes import ROW_FIELDS, ROW_VALUES, Outcomes
from gridlane._study.quantities import FLOW_FIELDS, Summaries
from gridlane._study.run import Call, Job, renumbered
from gridlane._study.scenarios import FLOW_INPUTS, Scenarios, ever_in_service, read_scenarios, ready_for
from gridlane.network import columns as col
from gridlane.network.model import Network, require_network
from gridlane.network.outages import Elements, Outage, OutageList, outage_list
from gridlane.outages.analysis import OutageSettings, outage_settings
from gridlane.outages.batch_result import ContingencyBatch
from gridlane.outages.effects import Effects

if TYPE_CHECKING:
    import pandas as pd
    from distributed import Client
    from numpy.typing import ArrayLike

_STORED = *ROW_FIELDS, "base_status", "secure", "secure_rows", "new_violations", "severity"
_VALUES_PER_BUS = 8  # the core keeps each scenario's solution while it works on a part
_CELL_BYTES = 250  # with one violation


@takes_solver_options
def contingency_batch(
    net: Network,
    *,
    load_p_mw: ArrayLike | None = None,
    load_q_mvar: ArrayLike | None = None,
    gen_p_mw: ArrayLike | None = None,
    gen_q_mvar: ArrayLike | None = None,
    gen_vm_pu: ArrayLike | None = None,
    gen_in_service: ArrayLike | None = None,
    branch_in_service: ArrayLike | None = None,
    branches: Elements | None = None,
    generators: Elements | None = None,
    outages: Iterable[Outage] | None = None,
    criteria: Criteria | None = None,
    model: Literal["ac", "dc"] = "ac",
    keep_voltages: bool = False,
    keep: Literal["voltages", "summary", "flows"] | None = None,
    out: Complexes | None = None,
    max_violations: int = 1,
    threads: int | None = None,
    progress: Progress | None = None,
    client: Client | None = None,
    **solver: Unpack[SolverKeywords],
) -> ContingencyBatch:
    """Solve each outage in each scenario, such as N-1 for every hour of a year.

    The scenarios are given as to `power_flow_batch`, and the rest as to `contingency_analysis`. Each outage
    is judged against its own scenario's base case. If an input is a Dask array, the result is a `LazyBatch`.

    Args:
        keep_voltages: keep the (rows, outages, buses) array of voltages. So do `keep="voltages"` and
            `keep="flows"`, and `out`, which is an array of that shape, such as a memory map.
        max_violations: how many violations to list for each outage in each row, the worst first.
        progress: is told how many of the rows times outages are done.
    """
    require_network(net)
    if keep is None:
        keep = "voltages" if keep_voltages else "summary"
    elif choice("keep", keep, ("voltages", "summary", "flows")) == "summary" and keep_voltages:
        raise InputError('keep="summary" and keep_voltages=True contradict each other')
    settings = outage_settings(
        net, solver, criteria, model, max_violations, keep != "summary" or out is not None
    )
    given = load_p_mw, load_q_mvar, gen_p_mw, gen_q_mvar, gen_vm_pu, gen_in_service, branch_in_service
    scenarios = read_scenarios(net, dict(zip(FLOW_INPUTS, given, strict=True)))
    # By default, the outages are those of every branch that some row has in service.
    ever = net if scenarios.branch_in_service is None else _with_every_branch_used(net, scenarios)
    listed, buses = outage_list(ever, branches, generators, outages), len(net.bus)
    net = listed.ready(ready_for(net, scenarios))
    job = Job(
        partial(_solve, net, listed, settings),
        values=max(len(listed) * (ROW_VALUES + 2 * buses * settings.keep_voltages), _VALUES_PER_BUS * buses),
        work=len(listed) * buses,
        items=len(listed),
        merge={"_worst_of_base": renumbered, "records": partial(renumbered, per_row=len(listed))},
    )
    study = BatchStudy(
        job,
        partial(_result, net, listed, settings, keep == "flows"),
        kept=f"the {keep} of {len(listed):,} outages",
        row_bytes=len(listed) * _CELL_BYTES,
        stored=(*_STORED, *["voltage"] * settings.keep_voltages, *FLOW_FIELDS * (keep == "flows")),
        voltage_shape=(len(listed), buses) if settings.keep_voltages else None,
    )
    return run_batch(study, scenarios, threads=threads, progress=progress, client=client, out=out)


def _with_every_branch_used(net: Network, scenarios: Scenarios) -> Network:
    branch = net.branch.copy()
    branch[:, col.BR_STATUS] = ever_in_service(scenarios.branch_in_service, net.branch_in_service)
    return net.replace(branch=branch)


def _solve(
    net: Network, listed: OutageList, settings: OutageSettings, part: Scenarios, call: Call
) -> dict[str, Any]:
    """The fields of the result that have a line per scenario, or that list violations."""
    options, dc, most_violations, keep_voltages, _, limits = settings
    part, shape = part.loaded(net), (len(part), len(listed))
    voltage = call.output("voltage", (*shape, len(net.bus)), np.complex128) if keep_voltages else None
    flat = None if voltage is None else voltage.reshape(-1, len(net.bus))
    found = _core.contingency_batch(
        options.engine(net),
        part,
        listed,
        limits,
        options,
        dc,
        most_violations,
        flat,
        call.threads,
        call.report,
    )

    def cells(columns: object) -> dict[str, Any]:
        return {name: values.reshape(shape) for name, values in vars(columns).items()}

    return {
        "voltage": voltage,
        "base_status": found.base_status,
        "base_violations": found.base_violations,
        "base_islanded": found.base_effects.islanded,
        "base_lost_load_mw": found.base_effects.lost_load_mw,
        "_closed": part.closed_branches() if keep_voltages else None,
        "_worst_of_base": found.worst_of_base,
        "records": found.violations,
        "_settings": None
        if found.settings is None
        else found.settings.reshape(*shape, found.settings.shape[1]),
        "_outcomes": Outcomes(**cells(found.outcomes)),
        "_summaries": Summaries(**cells(found.summaries)),
        "_effects": Effects(**cells(found.effects)),
    }


def _result(
    net: Network,
    listed: OutageList,
    settings: OutageSettings,
    with_flows: bool,
    found: dict[str, Any],
    labels: pd.Index | None,
) -> ContingencyBatch:
    model = "dc" if settings.dc else "ac"
    result = ContingencyBatch(
        net,
        listed,
        model,
        settings.criteria,
        labels=labels,
        _limits=settings.limits,
        _options=settings.options,
        **found,
    )
    if with_flows:
        result.p_from_mw  # noqa: B018 (computes and keeps the flows)
    return result
