"""`gridlane hosting`."""

from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

import gridlane as gl
from gridlane._base.arguments import positive
from gridlane.cli import feeder, options
from gridlane.cli.output import finish, progress_bar


def _scenarios(
    net: "gl.Network | gl.Feeder", profiles: Path | None, load_scale: str | None
) -> dict[str, Any]:
    if profiles is None and load_scale is None:
        return {}
    import pandas as pd

    if profiles is None:
        parts = str(load_scale).replace(",", " ").split() or [""]
        scales = [positive("--load-scale", part, or_zero=True) for part in parts]
        inputs = {
            "load_p_mw": np.outer(scales, net.load_p_mw),
            "load_q_mvar": np.outer(scales, net.load_q_mvar),
        }
        labels = pd.Index([f"load x {scale:g}" for scale in scales])
    elif load_scale is not None:
        raise gl.InputError("give a table of profiles or --load-scale, not both")
    else:
        inputs, labels = feeder.read_profiles(profiles, net)
    if isinstance(net, gl.Feeder):
        return inputs
    return inputs | {
        "load_p_mw": pd.DataFrame(inputs["load_p_mw"], labels, pd.Index(net.bus_ids, name="bus"))
    }


def command(
    case: feeder.Case,
    profiles: Annotated[
        Path | None, typer.Argument(help="A table of scenarios, as for the batch command. The worst counts.")
    ] = None,
    load_scale: Annotated[
        str | None, typer.Option(help="Or scenarios as shares of the case's load, such as 0.3,1.")
    ] = None,
    buses: Annotated[str | None, typer.Option(help="Only these, as in 3,8,10-12.")] = None,
    vm_max_pu: Annotated[float | None, options.per_unit("Upper limit.", show_default="the case's")] = None,
    vm_min_pu: Annotated[float | None, options.per_unit("Lower limit.", show_default="the case's")] = None,
    max_loading: Annotated[
        float, options.per_unit("The share of its rating that a branch may carry; inf ignores ratings.")
    ] = 1.0,
    power_factor: Annotated[
        float, typer.Option(help="Positive supplies reactive power, negative absorbs it.")
    ] = 1.0,
    allow_existing: Annotated[
        bool,
        typer.Option("--allow-existing", help="Limits that are broken already may stay so, but no worse."),
    ] = False,
    *,
    solver: options.Solver,
    load: feeder.Loader,
    threads: options.Threads = None,
    as_json: options.Json = False,
    out: options.Out = None,
    plot: options.Plot = None,
) -> None:
    """Find how much generation each bus can take before the first limit."""
    net = load(case)
    if isinstance(net, gl.Feeder):
        places: Any = feeder.places(buses)
    else:
        places = None if buses is None else options.whole_numbers("--buses", buses)
    with progress_bar("Searching") as progress:
        room = gl.hosting_capacity(
            net,
            places,
            vm_max_pu=vm_max_pu,
            vm_min_pu=vm_min_pu,
            max_loading=max_loading,
            power_factor=power_factor,
            **_scenarios(net, profiles, load_scale),
            allow_existing=allow_existing,
            **solver,
            threads=threads,
            progress=progress,
        )
    finish(room, solved=room.converged, as_json=as_json, out=out, plot=plot)
