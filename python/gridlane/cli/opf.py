"""gridlane opf"""

import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from typing import Annotated, Any

import numpy as np
import typer

import gridlane as gl
from gridlane._base.arguments import choice, finite, positive
from gridlane.cli import options
from gridlane.cli.criteria import Judging
from gridlane.cli.options import Case, Json, Out, Plot, per_unit
from gridlane.cli.output import finish, progress_bar
from gridlane.io.profiles import read_profiles
from gridlane.network import columns as col
from gridlane.opf import OpfBatch, add_generators
from gridlane.opf.batch import ROW_INPUTS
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


def _dispatch_profile(net: gl.Network, profile: Path, problem: dict[str, Any]) -> OpfBatch:
    inputs, labels = read_profiles(profile, net, takes=ROW_INPUTS)
    keywords: dict[str, Any] = problem | inputs | {"method": problem["method"].replace("auto", "ac")}
    with progress_bar("Dispatch") as progress:
        return replace(gl.optimal_power_flow_batch(net, **keywords, progress=progress), index=labels)


def command(
    case: Case,
    objective: Annotated[
        str | None,
        typer.Option(
            help="cost, loss, voltage, voltage_drop, voltage_level, or a mix: cost=1,loss=50. "
            "The default is cost if the case has costs, and else loss."
        ),
    ] = None,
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
    outage_loading: Annotated[
        float | None, per_unit("The loading allowed after an outage: 1.2 is 120 %.", show_default="1")
    ] = None,
    secure_voltages: Annotated[
        bool | None,
        typer.Option(
            "--secure-voltages/--no-secure-voltages",
            help="Keep the voltage limits after each outage too.",
            show_default="on",
        ),
    ] = None,
    profile: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="Dispatch each row of this table of loads, units' limits, commitment and topology.",
        ),
    ] = None,
    *,
    judging: Judging,
    solver: options.Solver,
    load: options.Loader,
    loop_constraints: Annotated[
        bool, typer.Option("--loop-constraints", help="Close the loops of a mesh with linear angles.")
    ] = False,
    max_recovery_steps: Annotated[
        int, typer.Option(help="Convex steps allowed from an inexact relaxation to a feasible dispatch.")
    ] = 60,
    save: Annotated[Path | None, typer.Option(help="Write the dispatched network to a case file.")] = None,
    threads: options.Threads = None,
    as_json: Json = False,
    out: Out = None,
    plot: Plot = None,
    show: Annotated[
        str | None, typer.Option(help="What --plot draws: voltage, angle, price or network.")
    ] = None,
) -> None:
    """Find the best dispatch and its prices, secure against outages if asked.

    With outages, the exit status is 1 unless every one is secured. The solver's options are for the power
    flows after them, but --max-iterations is the interior-point method's, which is 500 by default.
    """
    if show is not None:
        choice("--show", show, VIEWS)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r".*DC lines \(.* are ignored")  # by power flows, but not here
        net = _with_voltage_limits(load(case), vm_min_pu, vm_max_pu)
    if substation_cost is not None:
        net = _with_substation_cost(net, substation_cost)
    if generators is not None:
        net = add_generators(net, generators)
    problem: dict[str, Any] = {
        "objective": None if objective is None else _objective(objective),
        "method": method,
        "vm_target_pu": vm_target_pu,
        "flow_limit": flow_limit,
        "threads": threads,
    }
    listed = _outages(net, branches, generator_outages, judging.outages(net, outages, subsystems))
    criteria = judging.read(net, subsystems)
    if profile is not None:
        of_one = listed, criteria, outage_loading, secure_voltages, show
        if any(given is not None for given in of_one) or solver.keys() - {"max_iterations"}:
            raise gl.InputError(
                "--profile takes no outages, no options for them, and no --show; "
                "write the dispatch with --out, and give that to contingency --profile"
            )
        day = _dispatch_profile(net, profile, problem | solver)
        if save is not None:
            gl.save(day.network, save)
        finish(day, solved=bool(day.converged.all()), as_json=as_json, out=out, plot=plot)

    with progress_bar("Dispatch") as progress:
        result = gl.optimal_power_flow(
            net,
            **problem,
            **solver,
            outages=listed,
            criteria=criteria,
            outage_loading=outage_loading,
            secure_voltages=secure_voltages,
            loop_constraints=loop_constraints,
            max_recovery_steps=max_recovery_steps,
            progress=progress,
        )
    if save is not None and result.converged:
        gl.save(result.network, save)
    elif save is not None:
        typer.echo(f"warning: there is no dispatch, so {save} was not written", err=True)
    drawn: Any = SimpleNamespace(plot=partial(result.plot, show=show))
    solved = result.converged if listed is None else result.secure
    finish(result, solved=solved, as_json=as_json, out=out, plot=plot, drawn=drawn)
