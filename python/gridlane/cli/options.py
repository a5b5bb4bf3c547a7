"""Arguments and options that several subcommands take."""

import math
import re
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Annotated, Any

import typer

import gridlane as gl

_LEAST_PERCENTAGE = 3
_ROWS = re.compile(r"[-+\d\s]*")

Case = Annotated[str, typer.Argument(help="A .m, .mat, .raw or .rawx file, or the name of a standard case.")]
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
    typer.Option(
        help="Branch outages: 0-based rows such as 0,5,10-12, names, or buses and circuit as in 101-102:1; "
        "3+4 loses two at once; or all."
    ),
]
Generators = Annotated[
    str | None, typer.Option(help="Generator outages, written in the same way; 7:G1 is unit G1 at bus 7.")
]
Outages = Annotated[
    Path | None,
    typer.Option(metavar="FILE", help="A list of outages: a .con file, or a .csv or .xlsx table."),
]
Subsystems = Annotated[
    Path | None,
    typer.Option(
        metavar="FILE", help="The .sub file of a .con file.", show_default="the one of the same name"
    ),
]


def listed_outages(
    net: gl.Network, outages: Path | None, subsystems: Path | None
) -> "list[gl.Outage] | None":
    if outages is None:
        if subsystems is not None:
            raise gl.InputError("--subsystems belongs to a list of outages, so it needs --outages")
        return None
    from gridlane.outages import load_outages

    return load_outages(outages, net, subsystems)


def outage_rows(net: gl.Network, element: str, text: str | None) -> list[tuple[int, ...]] | None:
    """'0,3+4,NORTH LINE' as [(0,), (3, 4), (7,)]. `element` is "branch" or "generator"."""
    option = "--branches" if element == "branch" else "--generators"
    if text is None:
        return None
    if text.strip() == "all":
        in_service = net.branch_in_service if element == "branch" else net.gen_in_service
        return [(row,) for row in in_service.nonzero()[0].tolist()]

    def rows_of(word: str) -> list[int]:
        if not word.strip():
            raise gl.InputError(f"{option}: {text!r} needs a row on each side of the +, as in 3+4")
        if _ROWS.fullmatch(word):
            return whole_numbers(option, word)
        try:
            return list(net._directory.rows(element, word))
        except gl.InputError as error:
            raise gl.InputError(f"{option}: {error}") from None

    outages: list[tuple[int, ...]] = []
    for item in [text] if net._directory.is_named(element, text) else text.split(","):
        for part in item.split() if _ROWS.fullmatch(item) else [item]:
            words = [part] if net._directory.is_named(element, part) else part.split("+")
            rows = [row for word in words for row in rows_of(word)]
            outages += zip(rows) if len(words) == 1 and _ROWS.fullmatch(part) else [tuple(rows)]
    return outages
