"""gridlane opf"""

from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

import gridlane as gl
from gridlane._arguments import finite, positive
from gridlane.cli.options import Case, InjectDclines, Json, Out, Plot, load_case, per_unit
from gridlane.cli.output import check_files, finish, progress_bar
from gridlane.network import columns as col
from gridlane.opf import add_generators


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


def command(
    case: Case,
    objective: Annotated[
        str, typer.Option(help="loss, cost, voltage, voltage_drop, voltage_level, or a mix: cost=1,loss=50.")
    ] = "loss",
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
    loop_constraints: Annotated[
        bool, typer.Option("--loop-constraints", help="Close the loops of a mesh with linear angles.")
    ] = False,
    max_recovery_steps: Annotated[
        int, typer.Option(help="Convex steps allowed from an inexact relaxation to a feasible dispatch.")
    ] = 60,
    save: Annotated[Path | None, typer.Option(help="Write the dispatched network to a case file.")] = None,
    inject_dclines: InjectDclines = False,
    as_json: Json = False,
    out: Out = None,
    plot: Plot = None,
) -> None:
    """Find the best dispatch, and check it by an AC power flow."""
    check_files(out=out, plot=plot, save=save)
    net = _with_voltage_limits(load_case(case, inject_dclines=inject_dclines), vm_min_pu, vm_max_pu)
    if substation_cost is not None:
        net = _with_substation_cost(net, substation_cost)
    if generators is not None:
        net = add_generators(net, generators)
    limited: Any = flow_limit  # the study checks it
    with progress_bar("Recovering a feasible dispatch") as progress:
        result = gl.optimal_power_flow(
            net,
            _objective(objective),
            vm_target_pu=vm_target_pu,
            flow_limit=limited,
            loop_constraints=loop_constraints,
            max_recovery_steps=max_recovery_steps,
            progress=progress,
        )
    if save is not None and result.converged:
        gl.save(result.network, save)
    elif save is not None:
        typer.echo(f"warning: there is no dispatch, so {save} was not written", err=True)
    finish(result, solved=result.converged, as_json=as_json, out=out, plot=plot)
