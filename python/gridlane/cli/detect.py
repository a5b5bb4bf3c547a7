"""`gridlane detect`: line outages in a PMU recording."""

from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

import gridlane as gl
from gridlane import detection
from gridlane._base.arguments import count
from gridlane._base.types import Ints
from gridlane._study.result import Result
from gridlane.cli.options import Case, Json, Out, Plot, Reader, Seed, Threads, whole_numbers
from gridlane.cli.output import finish, progress_bar

_SIMULATED_FRAMES, _SIMULATED_ONSET = 600, 300


def command(
    case: Case,
    recording: Annotated[
        Path | None,
        typer.Argument(
            help="A CSV or .xlsx file: a time column, then an angle, and perhaps a magnitude, per bus."
        ),
    ] = None,
    channels: Annotated[
        Path | None,
        typer.Option(help="A table with the columns channel and bus, if the headings are not buses."),
    ] = None,
    radians: Annotated[
        bool, typer.Option("--radians", help="The recording's angles are in radians.")
    ] = False,
    fit_frames: Annotated[
        int | None, typer.Option(help="Fit each bus's fluctuation to this many quiet frames at the start.")
    ] = None,
    simulate: Annotated[bool, typer.Option("--simulate", help="Try it on a simulated outage.")] = False,
    evaluate: Annotated[
        bool,
        typer.Option("--evaluate", help="Simulate every outage: delay, false alarms and false isolation."),
    ] = False,
    outage: Annotated[
        str | None, typer.Option(help="Branch rows to open in a simulation, such as 7 or 7,30.")
    ] = None,
    pmus: Annotated[
        str | None,
        typer.Option(help="Buses with a PMU in a simulation, such as 1,5,10-12.", show_default="all"),
    ] = None,
    place: Annotated[
        int | None, typer.Option(help="Choose buses for this many PMUs, beside those of --pmus.")
    ] = None,
    injection_std_mw: Annotated[
        float, typer.Option(help="Each bus's fluctuation from frame to frame.")
    ] = 3.0,
    angle_noise_deg: Annotated[float, typer.Option(help="The PMUs' noise.")] = 0.01,
    rate_hz: Annotated[
        float | None, typer.Option(help="Frames a second.", show_default="as recorded, or 30")
    ] = None,
    false_alarm_interval_s: Annotated[
        float, typer.Option(help="Wanted time between false alarms.")
    ] = 86400.0,
    model: Annotated[str, typer.Option(help="ac or dc.")] = "ac",
    *,
    load: Reader,
    seed: Seed = 0,
    threads: Threads = None,
    as_json: Json = False,
    out: Out = None,
    plot: Plot = None,
) -> None:
    """Name the lines that open and close in a PMU recording."""
    modes = (recording is not None) + simulate + evaluate
    if modes > 1 or (not modes and place is None):
        raise gl.InputError("give one of a recording, --simulate and --evaluate, or ask for --place")
    if recording is not None and (outage or pmus or place):
        raise gl.InputError("--outage, --pmus and --place do not apply to a recording")
    if recording is None and (channels or radians or fit_frames):
        raise gl.InputError("--channels, --radians and --fit-frames need a recording")
    net = load(case)
    buses: Ints | None = None if pmus is None else np.array(whole_numbers("--pmus", pmus))
    branches = None if outage is None else whole_numbers("--outage", outage)
    stream: dict[str, Any] = {
        "injection_std_mw": injection_std_mw,
        "angle_noise_deg": angle_noise_deg,
        "rate_hz": 30.0 if rate_hz is None else rate_hz,
    }
    interval = false_alarm_interval_s
    result: Result

    if place is not None:
        with progress_bar("Placing") as progress:
            result = placed = gl.place_pmus(
                net,
                count("--place", place, least=2 if buses is None else 0),
                existing=() if buses is None else buses,
                false_alarm_interval_s=interval,
                seed=seed,
                threads=threads,
                progress=progress,
                **stream,
            )
        buses = placed.buses
        if simulate or evaluate:
            typer.echo(str(placed), err=as_json)
    if recording is not None:
        read = detection.read_recording(
            recording, channels=channels, unit="rad" if radians else None, rate_hz=rate_hz, network=net
        )
        stream["rate_hz"] = read.rate_hz
        if fit_frames is not None:
            quiet = read.angles_deg[: count("--fit-frames", fit_frames)]
            stream["injection_std_mw"] = detection.fit_fluctuation(
                net, quiet, read.pmu_buses, angle_noise_deg=angle_noise_deg, model=model
            )
        detector = gl.OutageDetector(
            net, read.pmu_buses, false_alarm_interval_s=interval, model=model, seed=seed, **stream
        )
        with progress_bar("Scanning") as progress:
            result = detector.analyze(read.angles_deg, read.vm_pu, times_s=read.times_s, progress=progress)
    elif simulate:
        detector = gl.OutageDetector(
            net, buses, false_alarm_interval_s=interval, model=model, seed=seed, **stream
        )
        branches = branches or [_some_line(detector, seed)]
        angles = detection.simulate_pmus(
            net,
            _SIMULATED_FRAMES,
            buses,
            outages={_SIMULATED_ONSET: branches},
            seed=seed,
            threads=threads,
            **stream,
        )
        opened = " and ".join(map(str, branches))
        typer.echo(f"Simulated: branch {opened} out from frame {_SIMULATED_ONSET}.", err=as_json)
        result = detector.analyze(angles)
    elif evaluate:
        with progress_bar("Simulating") as progress:
            result = detection.evaluate_detection(
                net,
                buses,
                branches=branches,
                false_alarm_intervals_s=[
                    *(shorter for shorter in (1, 60, 3600) if shorter < interval),
                    interval,
                ],
                model=model,
                seed=seed,
                threads=threads,
                progress=progress,
                **stream,
            )
    solved = not isinstance(result, detection.DetectionReport) or bool(np.isfinite(result.scores).any())
    finish(result, solved=solved, as_json=as_json, out=out, plot=plot)


def _some_line(detector: detection.OutageDetector, seed: int) -> int:
    lines = detector.coverage()
    covered = lines.index[lines["status"] == "covered"]
    if covered.empty:
        raise gl.InputError("these PMUs cover no line that leaves the grid whole; choose one with --outage")
    return int(np.random.default_rng(seed).choice(covered))
