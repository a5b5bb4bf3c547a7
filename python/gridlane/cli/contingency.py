import inspect
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

import gridlane as gl
from gridlane.cli import options
from gridlane.cli.criteria import Judging
from gridlane.cli.output import finish, progress_bar
from gridlane.outages import Contingencies, ContingencyBatch

_ROW_INPUTS = "load_", "gen_", "branch_"


def command(
    case: options.Case,
    branches: options.Branches = None,
    generators: options.Generators = None,
    outages: options.Outages = None,
    subsystems: options.Subsystems = None,
    profile: Annotated[
        Path | None,
        typer.Option(help="Check the outages in every row of this table, which is written as for batch."),
    ] = None,
    dc: Annotated[bool, typer.Option("--dc", help="Screen for overloads with the DC model.")] = False,
    require_secure: Annotated[
        bool,
        typer.Option(
            "--require-secure",
            help="Exit with 1 if the intact network breaks a limit, or an outage is not secure.",
        ),
    ] = False,
    *,
    criteria: Judging,
    solver: options.Solver,
    load: options.Loader,
    threads: options.Threads = None,
    scheduler: options.Scheduler = None,
    as_json: options.Json = False,
    out: options.Out = None,
    plot: options.Plot = None,
) -> None:
    """Check outages, by default that of every line and transformer, and rank them."""
    options.check_dc(dc, **solver)
    net = load(case)
    settings: dict[str, Any] = {
        "branches": options.outage_rows(net, "branch", branches),
        "generators": options.outage_rows(net, "generator", generators),
        "outages": criteria.outages(net, outages, subsystems),
        "criteria": criteria.read(net, subsystems),
        "model": "dc" if dc else "ac",
        "threads": threads,
        **solver,
    }
    result: Contingencies | ContingencyBatch
    with options.cluster_client(scheduler) as client, progress_bar("Outages") as progress:
        settings |= {"progress": progress, "client": client}
        if profile is None:
            result = gl.contingency_analysis(net, **settings)
            secure = (
                result.secure.all() and not result.summary()["base_violations"] if require_secure else True
            )
        else:
            from gridlane.io.profiles import read_profiles

            takes = [
                name
                for name in inspect.signature(gl.contingency_batch).parameters
                if name.startswith(_ROW_INPUTS)
            ]
            inputs, labels = read_profiles(profile, net, takes)
            settings |= inputs
            result = replace(gl.contingency_batch(net, **settings), labels=labels)
            secure = result.secure_rows.all() or not require_secure
    # An outage without a solution is a finding of the study, not a failure of it.
    solved = np.all(result.base_status <= gl.Status.SOLVED_TO_ROUNDING)
    finish(result, solved=bool(solved and secure), as_json=as_json, out=out, plot=plot)
