"""`gridlane study`: every study that suits a network, on one page."""

from dataclasses import asdict, replace
from pathlib import Path
from typing import Annotated, cast

import typer

import gridlane as gl
from gridlane._base.unmodelled import ignoring
from gridlane.cli import feeder, options
from gridlane.cli.criteria import Judging
from gridlane.cli.output import finish, progress_bar


def command(
    case: feeder.Case,
    against: Annotated[
        str | None,
        typer.Option(metavar="CASE", help="The case without the project: report what the project changes."),
    ] = None,
    out: Annotated[Path, typer.Option(help="The page to write.")] = Path("report.html"),
    outages: options.Outages = None,
    subsystems: options.Subsystems = None,
    all_outages: Annotated[
        bool, typer.Option("--all-outages", help="Try every outage, even in a very large network.")
    ] = False,
    require_secure: Annotated[
        bool,
        typer.Option(
            "--require-secure",
            help="Exit with 1 if the intact network breaks a limit, or an outage is not secure.",
        ),
    ] = False,
    load_uncertainty: Annotated[
        float, options.per_unit("For the voltage bounds: the share by which loads may be off.")
    ] = 0.1,
    vm_min_pu: Annotated[
        float, options.per_unit("In a feeder, place generation to lift buses under this voltage.")
    ] = 0.95,
    recording: Annotated[
        Path | None, typer.Option(help="A PMU recording of this network, to search for events.")
    ] = None,
    *,
    criteria: Judging,
    solver: options.Solver,
    load: feeder.Loader,
    threads: options.Threads = None,
    scheduler: options.Scheduler = None,
    as_json: options.Json = False,
    plot: Annotated[Path | None, typer.Option(help="Draw the grid into a .png, .svg or .pdf file.")] = None,
) -> None:
    """Run every study that suits the network, and write one page that opens in any browser."""
    from gridlane.report import DEFAULT_CRITERIA, study

    if out.suffix.lower() not in (".html", ".htm"):
        raise gl.InputError(f"--out {out}: the report is a web page, so the name must end in .html")
    net = load(case)
    if isinstance(net, gl.Feeder):
        feeder.refuse(**asdict(criteria), subsystems=subsystems)
    elif outages is None:
        criteria.outages(net, None, subsystems)  # refuses a --subsystems that nothing uses

    def criteria_of(network: gl.Network) -> gl.Criteria:
        with ignoring(() if network is net else "missing"):  # what the project builds may be monitored
            given = criteria.read(network, subsystems)
        return replace(
            given or DEFAULT_CRITERIA,
            min_change_pu=DEFAULT_CRITERIA.min_change_pu,
            min_change_loading=DEFAULT_CRITERIA.min_change_loading,
        )

    def outages_of(network: gl.Network) -> list[gl.Outage]:
        return criteria.outages(network, outages, subsystems) or []

    with options.cluster_client(scheduler) as client, progress_bar("Studies") as progress:
        report = study(
            net,
            against=None if against is None else cast(gl.Network, load(against)),
            criteria=None if isinstance(net, gl.Feeder) else criteria_of,
            outages=None if outages is None else outages_of,
            all_outages=all_outages,
            load_uncertainty=load_uncertainty,
            vm_min_pu=vm_min_pu,
            recording=recording,
            threads=threads,
            progress=progress,
            client=client,
            **solver,
        )
    report.save(out)
    typer.echo(f"Wrote {out}", err=as_json)
    solved = report.converged and (report.secure or not require_secure)
    finish(report, solved=solved, as_json=as_json, out=None, plot=plot)
