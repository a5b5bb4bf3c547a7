"""Arguments and options that several subcommands take."""

import math
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Annotated, Any

import typer

import gridlane as gl
from gridlane._types import Bools

_LEAST_PERCENTAGE = 3

Case = Annotated[str, typer.Argument(help="A .m, .mat or .raw file, or the name of a standard case.")]
Json = Annotated[bool, typer.Option("--json", help="Print the summary and the tables as JSON.")]
Out = Annotated[Path | None, typer.Option(help="Write the tables: to a folder, a .csv or an .xlsx file.")]
Plot = Annotated[Path | None, typer.Option(help="Draw the result into a .png, .svg or .pdf file.")]
Threads = Annotated[int | None, typer.Option(help="The most threads to use.", show_default="all cores")]
Scheduler = Annotated[
    str | None,
    typer.Option(
        metavar="ADDRESS", help="Work on the Dask cluster of this scheduler; --threads is then per task."
    ),
]
Seed = Annotated[int, typer.Option(help="Seed of the random draws.")]
QLimits = Annotated[
    bool | None,
    typer.Option(
        "--q-limits/--no-q-limits", help="Enforce the generators' reactive limits.", show_default="on for RAW"
    ),
]
Taps = Annotated[bool, typer.Option("--taps", help="Let transformer taps move.")]
Shunts = Annotated[bool, typer.Option("--shunts", help="Let switched shunts move.")]
PhaseShifters = Annotated[bool, typer.Option("--phase-shifters", help="Let phase shifters move.")]
DistributedSlack = Annotated[
    bool, typer.Option("--distributed-slack", help="Share the imbalance among generators, by their MW.")
]
PLimits = Annotated[
    bool, typer.Option("--p-limits", help="With a shared slack, stop each generator at its PMIN and PMAX.")
]
InjectDclines = Annotated[bool, typer.Option("--inject-dclines", help="Apply DC lines as injections.")]


def per_unit(text: str, *flags: str, show_default: bool | str = True) -> Any:
    """An option for a share or a per-unit value, which warns if it is given what looks like a percentage."""
    return typer.Option(*flags, help=text, show_default=show_default, callback=_warn_of_percentage)


def _warn_of_percentage(param: typer.CallbackParam, value: Any) -> Any:
    try:
        number = float(value)
    except (TypeError, ValueError):
        return value
    if _LEAST_PERCENTAGE <= number < math.inf:
        meaning = f"{param.opts[0]} {number:g} means {100 * number:,.0f} %"
        typer.echo(f"warning: {meaning}; for {number:g} %, write {number / 100:g}", err=True)
    return value


def load_case(case: str, *, distributed_slack: bool = False, inject_dclines: bool = False) -> gl.Network:
    net = gl.load(case, dclines="inject" if inject_dclines else "ignore")
    return net.with_distributed_slack() if distributed_slack else net


def check_dc(dc: bool, **flags: bool | None) -> None:
    if dc and (given := [f"--{name.replace('_', '-')}" for name, on in flags.items() if on]):
        raise gl.InputError(f"the DC model is linear, so it cannot honour {' or '.join(given)}")


def cluster_client(scheduler: str | None) -> AbstractContextManager[Any]:
    """A `distributed.Client`, or None without an address."""
    if scheduler is None:
        return nullcontext()
    try:
        from gridlane.cluster.tasks import connect
    except ModuleNotFoundError as error:
        raise gl.InputError(f"--scheduler: {error}") from None
    return connect(scheduler)


def whole_numbers(option: str, text: str) -> list[int]:
    """'3,8,10-12' as [3, 8, 10, 11, 12]."""
    numbers: list[int] = []
    for part in text.replace(",", " ").split():
        first, dash, last = part.partition("-")
        if not first.isdecimal() or (dash and not (last.isdecimal() and 0 <= int(last) - int(first) < 10**7)):
            raise gl.InputError(f"{option}: {part!r} is neither a whole number nor a range such as 10-12")
        numbers += range(int(first), int(last or first) + 1)
    return numbers


Branches = Annotated[
    str | None,
    typer.Option(help="Branch outages by 0-based row, such as 0,5,10-12; 3+4 loses two at once; or all."),
]
Generators = Annotated[str | None, typer.Option(help="Generator outages, written in the same way.")]


def outage_rows(option: str, text: str | None, in_service: Bools) -> list[tuple[int, ...]] | None:
    """'0,3+4' as [(0,), (3, 4)]."""
    if text is None:
        return None
    if text.strip() == "all":
        return [(row,) for row in in_service.nonzero()[0].tolist()]
    outages: list[tuple[int, ...]] = []
    for part in text.replace(",", " ").split():
        if "" in part.split("+"):
            raise gl.InputError(f"{option}: {part!r} needs a row on each side of the +, as in 3+4")
        rows = whole_numbers(option, part.replace("+", " "))
        outages += [tuple(rows)] if "+" in part else zip(rows)
    return outages
