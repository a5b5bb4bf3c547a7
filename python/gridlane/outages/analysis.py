"""Contingency analysis."""

from collections.abc import Iterable
from typing import Literal

import numpy as np

from gridlane import _core
from gridlane._arguments import choice, count, reporter, thread_count
from gridlane._types import Progress
from gridlane.errors import InputError
from gridlane.flow._options import MAX_ITERATIONS, TOLERANCE, QLimits, solve_options
from gridlane.flow._quantities import Summaries
from gridlane.network.model import Network, require_network
from gridlane.outages.lists import Elements, Outage, outage_list
from gridlane.outages.result import Contingencies
from gridlane.status import Status


def contingency_analysis(
    net: Network,
    *,
    branches: Elements | None = None,
    generators: Elements | None = None,
    outages: Iterable[Outage] | None = None,
    model: Literal["ac", "dc"] = "ac",
    q_limits: QLimits = False,
    keep_voltages: bool = False,
    max_violations: int = 100,
    tolerance: float = TOLERANCE,
    max_iterations: int = MAX_ITERATIONS,
    threads: int | None = None,
    progress: Progress | None = None,
) -> Contingencies:
    """Solve the network after each outage: by default, that of every branch in service.

    Args:
        branches, generators: one outage per entry, which is a 0-based row or a tuple of rows.
        outages: outages of branches and generators together. The result has a row per entry of
            `branches`, then of `generators`, then of these.
        model: "dc" screens for overloads with the linear model, and gives no voltages' magnitudes or losses.
        keep_voltages: keep the (outages, buses) array of voltages.
        max_violations: how many violations to list per outage, the new and the worst first. All are counted.
    """
    require_network(net)
    options = solve_options(q_limits, tolerance, max_iterations)
    dc = choice("model", model, ("ac", "dc")) == "dc"
    if dc and q_limits:
        raise InputError("the DC model has no reactive power, so it cannot honour q_limits")
    listed = outage_list(net, branches, generators, outages)
    voltage = np.empty((len(listed), len(net.bus)), np.complex128) if keep_voltages else None
    base, (status, iterations, mismatch, in_lanes), summaries, split, lost, counts, violations = (
        _core.contingency_analysis(
            *(
                net._engine,
                listed.start,
                listed.elements,
                options,
                dc,
                count("max_violations", max_violations, least=0),
            ),
            *(voltage, thread_count(threads), reporter(progress, len(listed))),
        )
    )
    return Contingencies(
        network=net,
        outages=listed,
        model=model,
        base_status=Status(base),
        status=status,
        iterations=iterations,
        mismatch_pu=mismatch,
        islanded=split.view(np.bool_),
        lost_load_mw=lost["load"] * net.base_mva,
        lost_generation_mw=lost["generation"] * net.base_mva,
        new_violations=counts["count"],
        severity=counts["severity"],
        voltage=voltage,
        _summaries=Summaries(*summaries),
        _violations=violations,
        _in_lanes=in_lanes,
    )
