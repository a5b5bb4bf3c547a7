"""Arguments and options that several subcommands take."""

import math
import re
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

import gridlane as gl
from gridlane._base.unmodelled import unmodelled
from gridlane._study.options import MAX_ITERATIONS, TOLERANCE
from gridlane.network.equipment import directory_of

_LEAST_PERCENTAGE = 3
_ROWS = re.compile(r"[-+\d\s]*")

Case = Annotated[
    str,
    typer.Argument(
        help="A .m, .mat, .raw, .rawx, .json, .xiidm, .uct or CGMES .zip file, or a standard case."
    ),
]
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
DistributedSlack = Annotated[
    bool, typer.Option("--distributed-slack", help="Share the imbalance among generators, by their MW.")
]
InjectDclines = Annotated[bool, typer.Option("--inject-dclines", help="Apply DC lines as injections.")]


@dataclass(frozen=True)
class Group:
    """Marks a command's parameter that stands for several flags: the parameters of `read`.

    `Annotated[T, Group(read)]` shows those flags in the parameter's place, and gives it what `read` returns.
    """

    read: Callable[..., Any]


def _switch(name: str, text: str) -> Any:
    return typer.Option(
        f"--{name}/--no-{name}", help=text, show_default="the file's", rich_help_panel="Solver"
    )


def _solver(
    q_limits: Annotated[bool | None, _switch("q-limits", "Enforce the generators' reactive limits.")] = None,
    taps: Annotated[bool | None, _switch("taps", "Let transformer taps move.")] = None,
    shunts: Annotated[bool | None, _switch("shunts", "Let switched shunts move.")] = None,
    phase_shifters: Annotated[bool | None, _switch("phase-shifters", "Let phase shifters move.")] = None,
    p_limits: Annotated[
        bool | None, _switch("p-limits", "With a shared slack, stop each unit at PMIN and PMAX.")
    ] = None,
    tolerance: Annotated[
        float | None,
        typer.Option(
            help="The largest power mismatch, in p.u.",
            show_default=f"{TOLERANCE:g}",
            rich_help_panel="Solver",
        ),
    ] = None,
    max_iterations: Annotated[
        int | None,
        typer.Option(
            help="The most steps of one solve.", show_default=str(MAX_ITERATIONS), rich_help_panel="Solver"
        ),
    ] = None,
) -> dict[str, Any]:
    return {name: value for name, value in locals().items() if value is not None}


def is_script(case: str) -> bool:
    return case.lower().endswith(".dss")


def reader(inject_dclines: InjectDclines = False) -> Callable[[str], gl.Network]:
    return partial(gl.load, dclines="inject" if inject_dclines else None)


Solver = Annotated[dict[str, Any], Group(_solver)]
"""The solver's options that the user gave, as the keywords of a study."""
Reader = Annotated[Callable[[str], gl.Network], Group(reader)]
"""Reads a case as the flags say."""


def loader(read: Reader, distributed_slack: DistributedSlack = False) -> Callable[[str], gl.Network]:
    return (lambda case: read(case).with_distributed_slack()) if distributed_slack else read


Loader = Annotated[Callable[[str], gl.Network], Group(loader)]
"""As `Reader`, for a study whose slack may be shared."""


def per_unit(text: str, *flags: str, show_default: bool | str = True) -> Any:
    """An option for a share or a per-unit value, which refuses what looks like a percentage."""
    return typer.Option(*flags, help=text, show_default=show_default, callback=_refuse_percentage)


def _refuse_percentage(param: typer.CallbackParam, value: Any) -> Any:
    try:
        number = float(value)
    except (TypeError, ValueError):
        return value
    if _LEAST_PERCENTAGE <= number < math.inf:
        meaning = f"{param.opts[0]} {number:g} means {100 * number:,.0f} %"
        unmodelled("percent", f"{meaning}; for {number:g} %, write {number / 100:g}", "taken as written")
    return value


def check_dc(dc: bool, **flags: object) -> None:
    given = [name for name, value in flags.items() if value is not None and value is not False]
    if dc and given:
        names = " or ".join(f"--{name.replace('_', '-')}" for name in given)
        raise gl.InputError(f"the DC model is linear and is solved in one step, so it cannot honour {names}")


def cluster_client(scheduler: str | None) -> AbstractContextManager[Any]:
    """A `distributed.Client`, or None without an address."""
    if scheduler is None:
        return nullcontext()
    try:
        from gridlane._study.cluster import connect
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
    from gridlane.io.outages import load_outages

    return load_outages(outages, net, subsystems)


def outage_rows(net: gl.Network, element: str, text: str | None) -> list[tuple[int, ...]] | None:
    """'0,3+4,NORTH LINE' as [(0,), (3, 4), (7,)]. `element` is "branch" or "generator"."""
    option = "--branches" if element == "branch" else "--generators"
    if text is None:
        return None
    if text.strip() == "all":
        from gridlane.network.outages import every_branch, every_unit

        return (every_branch if element == "branch" else every_unit)(net)

    names = directory_of(net)

    def rows_of(word: str) -> list[int]:
        if not word.strip():
            raise gl.InputError(f"{option}: {text!r} needs a row on each side of the +, as in 3+4")
        if _ROWS.fullmatch(word):
            return whole_numbers(option, word)
        try:
            return list(names.rows(element, word))
        except gl.InputError as error:
            raise gl.InputError(f"{option}: {error}") from None

    outages: list[tuple[int, ...]] = []
    for item in [text] if names.is_named(element, text) else text.split(","):
        for part in item.split() if _ROWS.fullmatch(item) else [item]:
            words = [part] if names.is_named(element, part) else part.split("+")
            rows = [row for word in words for row in rows_of(word)]
            outages += zip(rows) if len(words) == 1 and _ROWS.fullmatch(part) else [tuple(rows)]
    return outages
