"""`gridlane bounds`."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, cast

import typer

import gridlane as gl
from gridlane._base.arguments import count, positive
from gridlane._study.result import Result
from gridlane.bounds import Projection, Samples, VoltageBounds
from gridlane.bounds import sources as widths
from gridlane.cli import feeder, options, output

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class _Findings(Result):
    """The bounds, and whatever else was asked for."""

    bounds: VoltageBounds
    samples: Samples | None
    ellipses: Projection | None

    def summary(self) -> dict[str, Any]:
        return self.bounds.summary() | (self.samples.summary() if self.samples else {})

    def tables(self) -> dict[str, pd.DataFrame]:
        return {name: table for part in self._parts() for name, table in part.tables().items()}

    def plot(self, ax: Axes | None = None) -> Figure:
        return self.ellipses.plot(ax, samples=self.samples) if self.ellipses else self.bounds.plot(ax)

    def __str__(self) -> str:
        return "\n".join(map(str, self._parts()))

    def _parts(self) -> list[Result]:
        return [part for part in (self.bounds, self.samples, self.ellipses) if part is not None]


def _box(
    net: gl.Network, sources: Path | None, percent: float | None, load_percent: float | None
) -> tuple[widths.HalfWidths, widths.HalfWidths]:
    parts = []
    if sources is not None:
        parts.append(widths.read_sources(sources, net))
    if percent is not None:
        parts.append((widths.share_of_generation(net, positive("--percent", percent) / 100), {}))
    if load_percent is not None:
        parts.append(widths.share_of_load(net, positive("--load-percent", load_percent) / 100))
    if not parts:
        raise gl.InputError("say what is uncertain: --sources FILE, --percent or --load-percent")
    active, reactive = zip(*parts, strict=True)
    return widths.added(*active), widths.added(*reactive)


def command(
    case: feeder.Case,
    sources: Annotated[
        Path | None, typer.Option(help="A table of half-widths, with columns bus and p_mw or q_mvar.")
    ] = None,
    percent: Annotated[
        float | None, typer.Option(help="Each generator may miss its MW by this percentage.")
    ] = None,
    load_percent: Annotated[
        float | None, typer.Option(help="Each load may miss its MW and its MVAr by this percentage.")
    ] = None,
    vm_min_pu: Annotated[float | None, options.per_unit("Lower limit.", show_default="the case's")] = None,
    vm_max_pu: Annotated[float | None, options.per_unit("Upper limit.", show_default="the case's")] = None,
    linear: Annotated[bool, typer.Option("--linear", help="Skip the AC search and the proof.")] = False,
    no_proof: Annotated[bool, typer.Option("--no-proof", help="Skip the proved band.")] = False,
    search: Annotated[
        str, typer.Option(help="all buses, those that the proof leaves open, or auto: all up to 2,000 buses.")
    ] = "auto",
    buses: Annotated[str | None, typer.Option(help="Search and judge only these, as in 3,8,10-12.")] = None,
    near_limit: Annotated[
        float | None, typer.Option(help="Search only buses that come within so many p.u. of a limit.")
    ] = None,
    samples: Annotated[int, typer.Option(help="Check with so many random cases.")] = 0,
    ellipses: Annotated[
        str | None, typer.Option(help="Two buses, as in 2,34: --plot then draws their bounding ellipses.")
    ] = None,
    *,
    solver: options.Solver,
    load: feeder.Loader,
    seed: options.Seed = 0,
    threads: options.Threads = None,
    as_json: options.Json = False,
    out: options.Out = None,
    plot: options.Plot = None,
) -> None:
    """Bound the voltages when generation or load misses its forecast."""
    net = load(case)
    if isinstance(net, gl.Feeder):
        feeder.refuse(
            search=search != "auto",
            near_limit=near_limit is not None,
            samples=samples,
            seed=seed,
            ellipses=ellipses,
        )
        with output.progress_bar("Searching") as progress:
            found = gl.voltage_bounds(
                net,
                **feeder.half_widths(net, sources, percent, load_percent),
                vm_min_pu=vm_min_pu,
                vm_max_pu=vm_max_pu,
                ac=not linear,
                buses=feeder.places(buses),
                **solver,
                threads=threads,
                progress=progress,
            )
        output.finish(found, solved=found.converged, as_json=as_json, out=out, plot=plot)
        return
    p_mw, q_mvar = _box(net, sources, percent, load_percent)
    count("--samples", samples, least=0)
    if linear and (near_limit is not None or search != "auto"):
        raise gl.InputError("--linear searches no bus, so it cannot honour --near-limit or --search")
    if seed and not samples:
        raise gl.InputError("--seed draws the cases of --samples, so it needs that too")
    watched = None if buses is None else options.whole_numbers("--buses", buses)
    pair = [] if ellipses is None else options.whole_numbers("--ellipses", ellipses)
    if ellipses is not None and len(net.bus_rows(pair)) != 2:
        raise gl.InputError(f"--ellipses needs two buses, not {len(pair)}")
    with output.progress_bar("Searching") as progress:
        bounds = gl.voltage_bounds(
            net,
            p_mw=p_mw,
            q_mvar=q_mvar,
            vm_min_pu=vm_min_pu,
            vm_max_pu=vm_max_pu,
            ac=not linear,
            prove=not no_proof,
            search=cast(Any, search),
            buses=watched,
            near_limit_pu=near_limit,
            **solver,
            threads=threads,
            progress=progress,
        )
    drawn = None
    if samples and bounds.forecast.converged:
        kept = None if watched is None else list(dict.fromkeys(watched + pair))
        with output.progress_bar("Sampling") as progress:
            drawn = bounds.sample(samples, buses=kept, seed=seed, progress=progress)
    projection = bounds.project(pair) if pair and bounds.forecast.converged else None
    findings = _Findings(bounds, drawn, projection)
    output.finish(findings, solved=bounds.converged, as_json=as_json, out=out, plot=plot)
