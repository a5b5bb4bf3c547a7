import math
from typing import Annotated, Any

import typer

import gridlane as gl
from gridlane._base.arguments import thread_count
from gridlane.cli import options
from gridlane.cli.output import finish, progress_bar


def _number_or_word(text: str | None) -> Any:
    try:
        return None if text is None else float(text)
    except ValueError:
        return text


def command(
    case: options.Case,
    target: Annotated[
        str | None, typer.Option(help="The case at lambda = 1.", show_default="all doubled")
    ] = None,
    stop_at: Annotated[
        str, typer.Option(help="nose, a value of lambda, or full for the lower branch too.")
    ] = "nose",
    vm_min_pu: Annotated[
        str | None, options.per_unit("Stop at this voltage, or at each bus's own limit: own.")
    ] = None,
    max_loading: Annotated[
        float | None, options.per_unit("Stop where a branch reaches this share of its rating.")
    ] = None,
    branches: options.Branches = None,
    generators: options.Generators = None,
    outages: options.Outages = None,
    subsystems: options.Subsystems = None,
    *,
    solver: options.Solver,
    load: options.Loader,
    threads: options.Threads = None,
    scheduler: options.Scheduler = None,
    as_json: options.Json = False,
    out: options.Out = None,
    plot: options.Plot = None,
) -> None:
    """Trace the PV curve to voltage collapse, or rank the margins after outages."""
    net = load(case)
    settings: dict[str, Any] = {
        "target": None if target is None else load(target),
        **solver,
        "vm_min_pu": _number_or_word(vm_min_pu),
        "max_loading": max_loading,
    }
    if all(given is None for given in (branches, generators, outages, subsystems)):
        if scheduler is not None:
            raise gl.InputError(
                "--scheduler spreads outages, so it needs --branches, --generators or --outages"
            )
        thread_count(threads)  # one curve takes one thread, which is within any limit
        curve = gl.continuation(net, stop_at=_number_or_word(stop_at), **settings)
        finish(curve, solved=curve.converged, as_json=as_json, out=out, plot=plot)
    if stop_at != "nose":
        raise gl.InputError(
            "--stop-at is for a single curve; it cannot go with --branches, --generators or --outages"
        )
    with options.cluster_client(scheduler) as client, progress_bar("Outages") as progress:
        margins = gl.outage_margins(
            net,
            branches=options.outage_rows(net, "branch", branches),
            generators=options.outage_rows(net, "generator", generators),
            outages=options.listed_outages(net, outages, subsystems),
            threads=threads,
            progress=progress,
            client=client,
            **settings,
        )
    finish(margins, solved=not math.isnan(margins.base_lambda_max), as_json=as_json, out=out, plot=plot)
