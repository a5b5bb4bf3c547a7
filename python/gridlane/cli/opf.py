"""gridlane opf"""

import warnings
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from typing import Annotated, Any

import numpy as np
import typer

import gridlane as gl
from gridlane._arguments import choice, finite, positive
from gridlane.cli import options
from gridlane.cli.options import Case, Json, Out, Plot, per_unit
from gridlane.cli.output import check_files, finish, progress_bar
from gridlane.network import columns as col
from gridlane.opf import add_generators
from gridlane.opf.interior import MAX_ITERATIONS
from gridlane.opf.result import VIEWS


def _objective(text: str) -> str | dict[str, float]:
    """'cost', or 'cost=1,loss=50' as weights."""
    if "=" not in text and "," not in text:
        return text
    parts = (part.partition("=") for part in text.split(","))
    return {
        term.strip(): finite(f"--objective: the weight of {term.strip()}", weight if equals else 1)
        for term, equals, weight in parts
    }


def _with_voltage_limits(net: gl.Network, low: float | None, high: float | None) -> gl.Network:
    bus = net.bus.copy()
    for option, column, limit in ("--vm-min-pu", col.VMIN, low), ("--vm-max-pu", col.VMAX, high):
        if limit is not None:
            bus[bus[:, col.BUS_TYPE] != col.REF, column] = positive(option, limit)
    return net.replace(bus=bus)


def _with_substation_cost(net: gl.Network, price: float) -> gl.Network:
    free = np.tile([col.POLYNOMIAL, 0, 0, 2, 0.0, 0.0], (len(net.gen), 1))
    costs = free if net.gencost is None else net.gencost
    costs = np.pad(costs, ((0, 0), (0, max(0, free.shape[1] - costs.shape[1]))))
    rows = np.flatnonzero(net.bus[net.gen_bus_rows[: len(costs)], col.BUS_TYPE] == col.REF)
    costs[rows] = 0
    costs[rows, : free.shape[1]] = free[rows]
    costs[rows, col.COST] = finite("--substation-cost", price)
    return net.replace(gencost=costs)


def _outages(
    net: gl.Network, branches: str | None, generators: str | None, listed: list[gl.Outage] | None
) -> list[gl.Outage] | None:
    if branches is None and generators is None:
        return listed
    lines = options.outage_rows(net, "branch", branches) or []
    try:
        units = options.outage_rows(net, "generator", generators) or []
    except gl.InputError as error:  # here --generators is the table of units to add
        raise gl.InputError(str(error).replace("--generators", "--generator-outages", 1)) from None
    return [
        *(gl.Outage(branches=rows) for rows in lines),
        *(gl.Outage(generators=rows) for rows in units),
        *(listed or []),
    ]


def command(
    case: Case,
    objective: Annotated[
        str, typer.Option(help="loss, cost, voltage, voltage_drop, voltage_level, or a mix: cost=1,loss=50.")
    ] = "loss",
    method: Annotated[
        str,
        typer.Option(help="ac: a local optimum, quickly. cone: a bound. auto: both. dc: the linear model."),
    ] = "auto",
    generators: Annotated[
        Path | None,
        typer.Option(
            "--generators",
            "--dgs",
            help="A table of units to add: bus, p_min_mw, p_max_mw, q_min_mvar, q_max_mvar, cost_per_mwh.",
        ),
    ] = None,
    substation_cost: Annotated[
        float | None, typer.Option(help="Cost per MWh of the generators at reference buses.")
    ] = None,
    vm_min_pu: Annotated[float | None, per_unit("Lower limit at all but reference buses.")] = None,
    vm_max_pu: Annotated[float | None, per_unit("Upper limit at all but reference buses.")] = None,
    vm_target_pu: Annotated[float, per_unit("Aim of the voltage objective.")] = 1.0,
    flow_limit: Annotated[str, typer.Option(help="What a rating limits: power, current or none.")] = "power",
    branches: options.Branches = None,
    generator_outages: options.Generators = None,
    outages: options.Outages = None,
    subsystems: options.Subsystems = None,
    outage_loading: Annotated[float, per_unit("The loading allowed after an outage: 1.2 is 120 %.")] = 1.0,
    secure_voltages: Annotated[
        bool, typer.Option("--secure-voltages", help="Keep the voltage limits after each outage too.")
    ] = False,
    q_limits: options.QLimits = None,
    taps: options.Taps = False,
    shunts: options.Shunts = False,
    phase_shifters: options.PhaseShifters = False,
    distributed_slack: options.DistributedSlack = False,
    max_iterations: Annotated[int, typer.Option(help="Of the interior-point method.")] = MAX_ITERATIONS,
    loop_constraints: Annotated[
        bool, typer.Option("--loop-constraints", help="Close the loops of a mesh with linear angles.")
    ] = False,
    max_recovery_steps: Annotated[
        int, typer.Option(help="Convex steps allowed from an inexact relaxation to a feasible dispatch.")
    ] = 60,
    save: Annotated[Path | None, typer.Option(help="Write the dispatched network to a case file.")] = None,
    inject_dclines: Annotated[
        bool, typer.Option("--inject-dclines", help="Hold DC lines at their schedules; do not dispatch them.")
    ] = False,
    threads: options.Threads = None,
    as_json: Json = False,
    out: Out = None,
    plot: Plot = None,
    show: Annotated[
        str | None, typer.Option(help="What --plot draws: voltage, angle, price or network.")
    ] = None,
) -> None:
    """Find the best dispatch and its prices, secure against outages if asked.

    With outages, the dispatch keeps the ratings after each. --q-limits, --taps, --shunts and
    --phase-shifters are for the power flows after them.
    """
    check_files(out=out, plot=plot, save=save)
    if show is not None:
        choice("--show", show, VIEWS)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r".*DC lines \(.* are ignored")  # by power flows, but not here
        net = options.load_case(case, distributed_slack=distributed_slack, inject_dclines=inject_dclines)
    net = _with_voltage_limits(net, vm_min_pu, vm_max_pu)
    if substation_cost is not None:
        net = _with_substation_cost(net, substation_cost)
    if generators is not None:
        net = add_generators(net, generators)
    chosen: dict[str, Any] = {"method": method, "flow_limit": flow_limit}  # the study checks them
    with progress_bar("Dispatch") as progress:
        result = gl.optimal_power_flow(
            net,
            _objective(objective),
            vm_target_pu=vm_target_pu,
            **chosen,
            outages=_outages(
                net, branches, generator_outages, options.listed_outages(net, outages, subsystems)
            ),
            outage_loading=outage_loading,
            secure_voltages=secure_voltages,
            q_limits=q_limits,
            taps=taps,
            shunts=shunts,
            phase_shifters=phase_shifters,
            max_iterations=max_iterations,
            threads=threads,
            loop_constraints=loop_constraints,
            max_recovery_steps=max_recovery_steps,
            progress=progress,
        )
    if save is not None and result.converged:
        gl.save(result.network, save)
    elif save is not None:
        typer.echo(f"warning: there is no dispatch, so {save} was not written", err=True)
    # An outage that cannot be secured is a finding of the study, not a failure of it.
    drawn: Any = SimpleNamespace(plot=partial(result.plot, show=show))
    finish(result, solved=result.converged, as_json=as_json, out=out, plot=plot, drawn=drawn)
